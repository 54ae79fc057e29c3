"""The arrays of a compressed space in a saved space. See docs/file-format.md."""

import numpy as np
import scipy.sparse

from lodocp.io.saved.space_format import Arrays
from lodocp.linalg.matrix import share_of
from lodocp.linalg.ragged import Ragged
from lodocp.multiscale.compressed.compressed_space import CompressedBasis
from lodocp.substructure.decomposition import Decomposition

_STIFFNESS = ("stiffness_values", "stiffness_columns", "stiffness_starts")


def shared_arrays(basis: CompressedBasis) -> Arrays:
    """Return the arrays that every rank will read whole. Collective."""
    comm = basis.decomposition.graph.comm
    whole = scipy.sparse.csr_array(comm.allreduce(basis.stiffness))
    counts = np.concatenate([[0], *comm.allgather(basis.functions.lengths)])
    arrays = dict(zip(_STIFFNESS, (whole.data, whole.indices, whole.indptr), strict=True))
    return arrays | {"constant": basis.constant, "amplitude_starts": np.cumsum(counts)}


def cell_arrays(basis: CompressedBasis, position: int) -> Arrays:
    """Return the arrays of one owned cell."""
    nodes = basis.decomposition.nodes[position]
    homes = basis.decomposition.homes[position]
    return {
        "cells/profiles": basis.pod_vectors[nodes] * homes[:, None],
        "amplitudes/functions": basis.functions[position],
        "amplitudes/values": basis.amplitudes_of(position),
    }


def restore_basis(
    cells: Decomposition, shared: Arrays, records: list[Arrays], count: int
) -> CompressedBasis:
    """Put a basis together from the shared and the owned arrays, with `count` POD vectors."""
    pod_vectors = np.zeros((cells.hierarchy.halo.size, count), np.float32)
    for nodes, homes, record in zip(cells.nodes, cells.homes, records, strict=True):
        pod_vectors[nodes[homes]] = record["cells/profiles"][homes]
    functions = Ragged.of([record["amplitudes/functions"] for record in records])
    amplitudes = np.vstack([pod_vectors[:0], *(record["amplitudes/values"] for record in records)])

    size = len(shared["constant"])
    whole = scipy.sparse.csr_array(tuple(shared[name] for name in _STIFFNESS), shape=(size, size))
    is_mine = np.zeros(size)
    is_mine[share_of(cells.graph.comm, size)] = 1
    share = scipy.sparse.csr_array(scipy.sparse.diags_array(is_mine) @ whole)
    return CompressedBasis(cells, pod_vectors, functions, amplitudes, share, shared["constant"])
