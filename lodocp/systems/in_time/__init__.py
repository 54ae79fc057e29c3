"""The linear systems of a problem in time, and their solver.

`solver.SolverInTime` states the systems and their loads. It solves them by the multigrid cycle, or
by the factorizations of `direct`.
"""
