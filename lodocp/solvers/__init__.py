"""The public solvers, and the solutions that they return.

`base` has the methods that `multiscale_solver` and the two `standard` ones share. `first_answer`
chooses among them by a `forecast`. They check arguments and hand the work to `optimization`;
`in_time` does so for a problem in time. It may import every folder but `plotting` and `cli`.
"""
