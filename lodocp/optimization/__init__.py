"""From linear solves to optima: inequalities, problems of finite rank, and the choice of gamma.

`online.find_optima` is a solve from top to bottom. It chooses one method, and runs it on a
`model.Model`, which is a problem with one linear solver.

- In the full space, `newton` meets bounds on the control, and `interior_point` bounds on the state.
- If the control or the observation is a few numbers, `reduction` makes a small dense problem, and
  `finite_rank` solves it.

`bounds` and `terms` check the keywords of a call, and `solve_options` holds them. `total` and
`gamma_search` repeat a solve, to meet a total or a misfit. `in_time` has the methods for a problem
in time. It may import `multiscale` and the folders below that.
"""
