"""The offline stage: from cell matrices to a basis of the multiscale space."""
