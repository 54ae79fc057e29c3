"""The three compilers that lodocp runs, each behind a cache that survives damage.

`ffcx_cache` compiles UFL, `jit` Numba's loops, and `c_library` the C of the multigrid cycle.
`cache` has their folders and the C compiler. It imports no other folder.
"""
