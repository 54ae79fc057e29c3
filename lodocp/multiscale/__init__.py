"""The LOD spaces, from condensed cells to a basis.

`lod` is the one construction, and `moments` and `paper` are the two spaces that it serves.
`compressed` builds the lean space of the default solver, `whole_space` a space for plain Galerkin
answers, and `spaces` holds both for a solver. It may import `substructure` and the folders
below that.
"""
