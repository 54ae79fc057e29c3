"""The public solvers, and the solutions that they return.

`base` has the methods that `multiscale_solver` and the two `standard` ones share. `first_answer`
chooses among them by a `forecast`. They check arguments and hand the work to `optimization`. It may
import every folder but `plotting` and `cli`.
"""
