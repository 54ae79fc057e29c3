"""Linear algebra that knows nothing of meshes: blocks, halos, Krylov and direct solvers."""
