"""Quadratic programs in stages, whose unknowns drive a small linear recursion.

A dense solver would take the cube of the number of stages. Here the work grows linearly with it.

`interior_point.solve` is the way in. It takes a `program`, and finds each step by `riccati`.
"""
