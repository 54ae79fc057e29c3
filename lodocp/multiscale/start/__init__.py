"""The start of the multigrid cycle: a lean moment space, compressed cell by cell.

`build` has the steps. `budget` says how rich a space the memory and the time allow, `compression`
shrinks its basis, `thinning` its matrices, and `compressed_space` solves in what is left.
"""
