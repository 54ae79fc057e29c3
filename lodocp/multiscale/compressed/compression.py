"""Finding each cell's POD vectors from some solutions, and writing a basis in terms of them."""

from itertools import chain

import numpy as np
from scipy.sparse import csr_array

from lodocp.arrays import Complexes, Indices, Reals
from lodocp.linalg.blocks import real_view
from lodocp.loops import LANES
from lodocp.multiscale.compressed.compressed_space import CompressedBasis
from lodocp.multiscale.lod.basis import Basis
from lodocp.multiscale.lod.details import Details
from lodocp.multiscale.moments.moment_coordinates import MomentCoordinates
from lodocp.parallel import collective, summed
from lodocp.problem.fine import FineProblem
from lodocp.progress import shown
from lodocp.systems.system import System
from lodocp.threads import in_threads_if_long

# The POD vectors of a cell, by dimension; twice as many at a degree above 0. A solve in the space
# reads this many numbers at each node, so fewer make it cheaper and less accurate.
_POD_VECTORS = {1: 4, 2: 8, 3: 12}
# The wave numbers of the sample targets, over the domain's size along each axis. Shorter waves suit
# rougher targets at the expense of smooth ones.
_LONGEST_WAVE = 1.5
_SHORTEST_WAVE = 12.0


def wave_loads(fine: FineProblem, seed: int) -> Complexes:
    """Return the additive loads `(local dofs, LANES)` of smooth targets: plane waves and constants.

    They are the same on any number of ranks.
    """
    hierarchy = fine.hierarchy
    random = np.random.RandomState(seed)
    x = (
        (hierarchy.points[: hierarchy.dimension] - hierarchy.box[:, :1]) / np.diff(hierarchy.box)
    ).T
    waves = random.normal(size=(hierarchy.dimension, LANES))
    waves *= np.geomspace(_LONGEST_WAVE, _SHORTEST_WAVE, LANES) / np.linalg.norm(waves, axis=0)
    phases = x.astype(np.float32) @ waves.astype(np.float32)
    phases += random.uniform(0, 2 * np.pi, LANES).astype(np.float32)
    targets = np.sin(phases, out=phases) + random.uniform(-0.5, 0.5, LANES).astype(np.float32)
    loads = np.zeros(targets.shape, complex)
    owned = fine.halo.owned
    np.multiply(fine.equation.domain.weights[:owned], targets[:owned], out=loads.real[:owned])
    return loads


def compress(
    basis: Basis, stiffness: csr_array, system: System, samples: list[Complexes]
) -> CompressedBasis:
    """Return a real basis, projected in each cell onto that cell's POD vectors. Collective.

    Args:
        basis: The basis of a moment space.
        stiffness: This rank's additive share of a(., .) on it, which the result keeps.
        system: The system that the samples solve. Errors are weighted by the system's diagonal,
            which bounds the energy of an error.
        samples: Consistent `(local dofs, columns)` solutions, whose leading singular vectors in a
            cell are that cell's POD vectors.
    """
    fine = basis.fine
    hierarchy = basis.fine.hierarchy
    coordinates = basis.coordinates
    assert isinstance(coordinates, MomentCoordinates)
    cells = coordinates.decomposition
    diagonal = fine.energy.diagonal() + system.shift * fine.mass.diagonal()
    roots = np.sqrt(hierarchy.summed_at_nodes(diagonal) / fine.equation.typical_stiffness)
    weighted = np.hstack([real_view(np.ascontiguousarray(w)) for w in samples]) * roots[:, None]
    owned = weighted[: fine.halo.owned]
    sizes = summed(fine.comm, np.einsum("ij,ij->j", owned, owned))
    weighted *= np.where(sizes > 0, sizes, np.inf) ** -0.5

    count = _POD_VECTORS[hierarchy.dimension] * (2 if coordinates.degree else 1)
    pod_vectors = np.zeros((fine.halo.size, count), np.float32)

    def in_cells(run: Indices) -> list[Reals]:
        """Fill in the POD vectors of some cells, and return their amplitudes."""
        nodes = cells.nodes[run, : cells.shape(run[0]).size]
        at_home = cells.homes[run, : nodes.shape[1]] & ~fine.boundary.nodes[nodes]
        vectors = _leading_vectors(weighted[nodes], at_home, count)
        pod_vectors[nodes[at_home]] = vectors[at_home] / roots[nodes[at_home], None]
        return _tested(coordinates, basis.details, run, vectors * roots[nodes, None])

    with collective(fine.comm):
        runs = shown(fine.comm, cells.runs(cells.positions, weighted.shape[1]), "compressing")
        amplitudes = [pod_vectors[:0], *chain.from_iterable(in_threads_if_long(in_cells, runs))]
    functions = basis.details.functions
    constant = coordinates.constant
    return CompressedBasis(
        cells, pod_vectors, functions, np.vstack(amplitudes, dtype=np.float32), stiffness, constant
    )


def _leading_vectors(samples: Reals, counted: np.ndarray, count: int) -> Reals:
    """Return `(cells, nodes, count)` left singular vectors of `(cells, nodes, samples)`.

    Only the nodes of a `(cells, nodes)` mask count. Vectors that these have no room for are zero.
    """
    samples = samples * counted[..., None]
    directions = np.linalg.eigh(samples.swapaxes(1, 2) @ samples)[1][..., ::-1][..., :count]
    # The eigenvectors of the square are too rough at high contrast to give orthogonal vectors.
    vectors = np.linalg.qr(samples @ directions)[0] * counted[..., None]
    return np.pad(vectors, [(0, 0), (0, 0), (0, count - vectors.shape[2])])


def _tested(
    coordinates: MomentCoordinates, details: Details, cells: Indices, loads: Reals
) -> list[Reals]:
    """Test loads on some cells of one shape with the basis functions that reach each cell.

    Args:
        coordinates: The coordinates in which the basis is written.
        details: The basis.
        cells: `(cells,)`, positions among the owned cells.
        loads: `(cells, nodes, n)`.

    Returns:
        `(functions, n)` for each cell.
    """
    owned = coordinates.decomposition.graph.owned
    results = []
    for cell, load in zip(cells.tolist(), coordinates.from_nodes_of(cells, loads), strict=True):
        own = details.functions[cell].searchsorted(coordinates.of_cell[owned[cell]])
        results.append(details.of(cell).T @ load[len(own) :])
        results[-1][own] += load[: len(own)]
    return results
