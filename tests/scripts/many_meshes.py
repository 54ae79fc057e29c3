"""Keep solutions on meshes of their own until MPI has no more communicators, and then go on."""

import numpy as np

import lodocp


def solved(seed):
    field = lodocp.Raster(np.random.default_rng(seed).uniform(1, 9, (3, 3)))
    return lodocp.solve(lodocp.ControlProblem(lodocp.mesh_of(field), field, 1e-3), 1.0)


kept, message = [], "none"  # Open MPI has far more communicators than MPICH.
try:
    for seed in range(600):
        kept.append(solved(seed))
except RuntimeError as error:
    message = error
print(len(kept), message, sep="\n")
first = kept[0].cost
kept.clear()
if solved(0).cost == first:
    print("solves again")
