"""The moment space: one function for each moment of a coarse cell.

`cell_moments` has the mathematics of one cell, `moment_window` the corrector equation, and
`moment_kernel` joins them for `lod`. It may not import `paper`.
"""
