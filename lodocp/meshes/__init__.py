"""The coarse mesh, the lattice that cuts its cells, and the fine mesh that results."""
