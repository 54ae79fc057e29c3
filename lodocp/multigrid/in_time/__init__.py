"""The multigrid cycle for a problem in time. It coarsens in space alone.

It shares the levels, the V-cycle, the acceleration and the stopping rule with the steady cycle.
A vector holds each node's whole history, as `time_steps` lays it out.

`solver.MultigridInTime.solve` is the way in. It solves a `system`.

- `smoother` solves for one node's history at a time, and `riccati` solves the coarsest level.
- `cycle` puts those two on the levels.
- `fine_matrix` has the residuals and the norms, in double precision.
"""
