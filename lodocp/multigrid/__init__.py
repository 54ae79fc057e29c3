"""Algebraic multigrid for a two-by-two block system. It takes matrices, and knows of no mesh.

`solver.Multigrid.solve` is the way in. It solves a `block_system` on a fine `level`.

- `levels` coarsens the fine level, by the steps in `coarsening`.
- `cycle` is one system's V-cycle on those levels, with the smoother `gauss_seidel`.
- `fine_matrix` has the residuals and the norms, in double precision.
- `steps` applies the cycle to the residual, and `acceleration` combines the results.
- `error_factors` measures how large an error a step may leave, and `run` stops by that.
- `in_time/` has the cycle for a problem in time.

It may import `linalg` and `loops`, and nothing that knows of meshes, UFL or DOLFINx.
"""
