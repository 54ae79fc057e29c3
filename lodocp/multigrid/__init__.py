"""The one iteration on the fine problem: algebraic multigrid on the optimality system.

`levels` coarsens the `fine_level` once, by `coarsening`. `cycle` is a system's V-cycle on those
levels, in single precision, with the smoother `gauss_seidel`. `fine_matrix` has the residuals and
norms, in double. `steps` takes the steps, which `acceleration` combines. `error_factors` measures
how large an error a step may leave, `run` stops by that, and `iteration` serves the solvers.
The inner loops are C, in `loops/`, with those that apply a compressed basis in
the same lanes. It may import `systems` and the folders below that.
"""
