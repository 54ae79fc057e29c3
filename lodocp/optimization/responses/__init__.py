"""The answers of the state equation to each well or sensor.

`responses` computes them once, `svd` decomposes them, and `sensitivity` bounds what
their errors do to an optimum. It knows nothing of targets or of gamma's choice.
"""
