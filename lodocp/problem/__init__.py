"""The problem: what the user has stated, its UFL forms, and the three objects that solvers see.

`control` is the public class, `statement` has its data sampled and checked, and `forms` the UFL.
`fine.FineProblem` then holds the `state_equation` with its `null_space`, the control operator and
the observation operator. Both are `operators` on cells or facets, or of `finite_rank`. `applied`
is the control as a density. `transient` is the public problem in time, and `evolution` its state
equation. It may import `data` and the folders below that.
"""
