"""Dropping the slight entries of a large coarse matrix, which a first iterate can do without."""

from mpi4py import MPI

import numpy as np
from scipy.sparse import csr_array, diags_array

from lodocp.arrays import Reals
from lodocp.parallel import summed

# Smaller matrices are quick to factor, and stay whole: at high contrast slight entries can matter.
_LARGE = 4e6
# An entry is slight below this share of its two diagonal ones. On electrode-100 that drops five in
# six, and leaves the steps as they are; ten times as much costs spe10-layer two steps.
_SLIGHT = 1e-4
# The most, in slight entries, by which a diagonal one may change.
_MOST_CHANGE = 30


def thinned(comm: MPI.Comm, share: csr_array, constant: Reals) -> csr_array:
    """Return a rank's additive share of a symmetric matrix, less its slight entries. Collective.

    Where it can, the diagonal makes up for them in the product with `constant`, the `(size,)`
    coefficients of the function 1. That keeps the energy of smooth functions.
    """
    if comm.allreduce(share.nnz) <= _LARGE:
        return share
    diagonal = abs(summed(comm, share.diagonal()))
    roots, kept = np.sqrt(diagonal), share.copy()
    limits = (_SLIGHT * roots).repeat(np.diff(share.indptr)) * roots[share.indices]
    kept.data[abs(kept.data) < limits] = 0
    kept.eliminate_zeros()
    lost = share @ constant - kept @ constant
    can_make_up = abs(lost) < _MOST_CHANGE * _SLIGHT * diagonal * abs(constant)
    change = np.divide(lost, constant, out=np.zeros_like(lost), where=can_make_up)
    return csr_array(kept + diags_array(change))
