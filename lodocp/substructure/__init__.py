"""The coarse cells that a multiscale space is built on, condensed, and their patches.

The layers above see only a `Decomposition`, and call every coarse cell or part a *cell*.
`coarse_cells` and `partition` are the two sources; `cutting` finds a partition, and `skeleton` its
vertices. `condensation` eliminates each cell's interior, and `patches` has the local solvers of the
Schwarz method. It may import `systems` and the folders below that.
"""
