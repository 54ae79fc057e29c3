"""The one iteration on the fine problem: algebraic multigrid on the optimality system.

`levels` coarsens a problem once, by `coarsening`. `cycle` is the V-cycle of one system on those
levels, in single precision, with the smoother `gauss_seidel`. `fine_matrix` has the residuals and
norms, in double. `run` takes the steps, which `acceleration` combines, and `iteration` gives them
to the solvers. The inner loops are C, in `loops/`. It may import `systems` and the folders below
that, and knows of no LOD space.
"""
