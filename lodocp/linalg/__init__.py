"""Linear algebra that knows nothing of meshes.

`blocks` and `interiors` hold many small matrices, and `stencils` many small sparse ones.
`halo` and `distributed` share rows between ranks. `krylov` wraps PETSc's KSP,
and `direct` the factorizations. `coarse_solver` chooses among the factorizations, `gmres` and
`band` for a space. `quadratic` and `stagewise` solve quadratic programs. It may import `loops` and
`compilers`.
"""
