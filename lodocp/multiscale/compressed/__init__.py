"""The initial guess of the multigrid cycle comes from a lean moment space, compressed cell by cell.

`build` has the steps and their budget, `compression` shrinks the basis, and `compressed_space`
solves in what is left. `in_time` does so for a problem in time. It may import `moments` and `lod`.
"""
