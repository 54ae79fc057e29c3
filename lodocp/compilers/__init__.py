"""The two compilers that lodocp runs, each behind a cache that survives damage.

`ffcx_cache` compiles UFL, and `c_library` the package's own loops. `cache` has their folders and
the C compiler. It imports no other folder.
"""
