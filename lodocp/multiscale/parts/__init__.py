"""The parts that a multiscale space is built on: the cells of a coarse mesh, or a partition.

The rest of `multiscale` sees only a `Decomposition`, and calls its parts *cells* whichever they
are. `coarse_cells` and `partition` are the two sources; `cutting` finds a partition, and `skeleton`
the vertices and patches that it has. This package imports from `problem` and the layers below.
"""
