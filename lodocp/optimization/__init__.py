"""From linear solves to optima: bounds, wells and sensors, and the choice of gamma.

`online.find_optima` is a solve from top to bottom, on the linear solves of a `Model`. `newton`
meets bounds on the control, and `interior_point` those on the state. `low_rank` and `responses`
serve wells and sensors, and `gamma_search` finds the gamma of a misfit. It may import `multiscale`
and the folders below that.
"""
