"""Linear algebra that knows nothing of meshes.

`blocks` and `interiors` hold many small matrices, with their Numba loops in `loops` and
`block_products`. `halo` and `distributed` share rows between ranks. `krylov` wraps PETSc's KSP,
`direct` the factorizations, and `coarse_solver` chooses one of them for a space. It may import only
`compilers`.
"""
