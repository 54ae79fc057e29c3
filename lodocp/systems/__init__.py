"""The linear systems of a problem, and the three solvers for them.

`system` is the optimality system or the state equation, in the blocks of `Forms.kkt`. A
`LinearSolver` of `solver` solves one to a `Tolerance`. The three are:

- `direct`, which factors the system;
- `multigrid`, which gives its `assembled` matrices to the multigrid cycle;
- the Galerkin solver of `space`, which stays in a subspace.

`in_time` has the systems of a problem in time.

It may import `problem`, `multigrid` and the folders below them.
"""
