"""The space of the paper: coarse hats, corrected in the kernel of the quasi-interpolation Pi_H.

`projection_kernel` joins its parts for `lod`. The `nodal` modules keep the paper's own iterates,
the `condensed` ones are the fast route, and `probe` chooses the accuracy. It may import `lod`
and what that does, but not `moments`.
"""
