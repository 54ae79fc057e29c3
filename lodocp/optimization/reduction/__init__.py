"""The state equation as small matrices, where the control or the observation is a few numbers.

`responses` solves the state equation once for each number, and `reduced_model` makes the matrices
of those solutions. `tikhonov` decomposes them, and `sensitivity` bounds what their errors do.
"""
