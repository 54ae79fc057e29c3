"""The moment space: one function for each moment of a coarse cell.

`cell_moments` has the mathematics of one cell, `moment_coordinates` the way to its fine nodes, and
`moment_window` the corrector equation. `moment_kernel` joins them for `lod`, and `moment_space`
solves in the whole space. It may import `lod` and what that does, but not `paper`.
"""
