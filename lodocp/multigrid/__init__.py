"""The one iteration on the fine problem: algebraic multigrid on the optimality system.

`levels` coarsens a problem once, by `coarsening`. `cycle` is the V-cycle of one system on those
levels, in single precision, and `fine_matrix` has its residuals and norms in double. `acceleration`
combines the steps and bounds their error, and `iteration` puts it all together. The inner loops are
C, in `loops/`. It may import `systems` and the folders below that, and knows of no LOD space.
"""
