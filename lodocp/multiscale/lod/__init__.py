"""What all LOD spaces share: the correctors, the basis and its Galerkin matrices.

A space is a `Kernel` with its `Coordinates`. `correctors` solves for one tile by MINRES with the
Schwarz shell, and `kernel` spreads the tiles over the ranks. `details` and `basis` store the
result, `galerkin` assembles the coarse matrices, and `footprint` estimates the memory. It knows
neither space.
"""
