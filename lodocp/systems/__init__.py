"""The linear systems of a problem, and the two interfaces to what solves them.

`system` is the optimality system or the state equation. A `Space` gives its Galerkin solutions, and
an `Iteration` its fine ones to a `Tolerance`. `fine_space` is the direct solver. It may import
`problem` and the folders below that.
"""
