"""What all LOD spaces share: the correctors, the basis and its Galerkin matrices.

A space is a `Kernel` with its `Coordinates`. `correctors` solves for one tile by MINRES with the
Schwarz shell, and `kernel` spreads the tiles over the ranks. `details` and `basis` store the
result, and assemble forms on it. `galerkin` and `basis_space` make a whole space of that, and
`footprint` estimates the memory. It may import `substructure` and the folders below that, and knows
neither space.
"""
