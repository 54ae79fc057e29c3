"""From linear solves to optima: inequalities, problems of finite rank, and the choice of gamma.

`online.find_optima` is a solve from top to bottom. It chooses one method, and runs it on a
`model.Model`, which is a problem with one linear solver.

- In the full space, `newton` meets bounds on the control, and `interior_point` those on the state.
- If the control or the observation is a few numbers, `finite_rank` solves a small dense problem.
  It is made of the `responses` to those numbers.

`gamma_search` finds the gamma of a misfit. It may import `multiscale` and the folders below that.
"""
