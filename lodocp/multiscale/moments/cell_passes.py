"""The two passes over the cells' interiors that a solve in a coupled moment space makes.

The first takes a target to its load on the skeleton. The second takes the solution on the skeleton
to all fine nodes, and measures it. Each does all its work on a group of cells while that group is
in the cache, so no vector of fine size is made but the answer.
"""

from typing import NamedTuple

import numpy as np

from lodocp.arrays import Complexes, Indices, Mask, Numbers, Reals
from lodocp.linalg import lanes, triangles
from lodocp.linalg.jit import compiled
from lodocp.linalg.lanes import LANES, load, store, zero
from lodocp.linalg.ragged import positions
from lodocp.linalg.triangles import Pattern
from lodocp.multiscale.condensation import batches
from lodocp.multiscale.moments.moment_coordinates import MomentCoordinates
from lodocp.problem.cell_matrices import CellMatrices

# Cells whose matrices differ by less than this share one copy.
_ALIKE = 1e-11


class Triangle(NamedTuple):
    """A symmetric matrix of every cell: `entries` has each group's, or one group for all."""

    pattern: Pattern
    entries: Reals


class Cells(NamedTuple):
    """What the compiled loops read. A cell's interior nodes are in the order of elimination.

    Attributes:
        nodes: `(cells, nodes)`, the local dofs.
        slots: `(cells, boundary nodes)`, the rows of a skeleton vector; -1 for fixed nodes.
        observed: The mass matrix, which takes a target to its load.
        couplings: K_IB and its transpose.
        factors: Those of K_II.
    """

    nodes: Indices
    slots: Indices
    observed: Triangle
    couplings: Triangle
    factors: Triangle


class CellPasses:
    """The passes over this rank's cells. Nothing communicates.

    Args:
        coordinates: The cells.
        slots: `(owned cells, boundary nodes)`, the rows of a skeleton vector.
    """

    def __init__(self, coordinates: MomentCoordinates, slots: Indices) -> None:
        self._system, fine = coordinates.operator, coordinates.fine
        lattice, boundary = fine.hierarchy.lattice, slots.shape[1]
        inner = np.minimum(lattice.rows, lattice.columns) >= boundary
        numbers, *filled = triangles.elimination(
            lattice.rows[inner] - boundary,
            lattice.columns[inner] - boundary,
            lattice.size - boundary,
        )
        numbers = np.append(np.arange(boundary), boundary + numbers)
        self._rows, self._columns = numbers[lattice.rows], numbers[lattice.columns]
        self._size, order = lattice.size, np.argsort(numbers)

        nodes = np.ascontiguousarray(fine.hierarchy.nodes[:, order], dtype=np.uint32)
        observed, couplings = self._form(fine.observed), self._couplings(boundary)
        self._cells = Cells(nodes, slots, observed, couplings, self._factors(boundary, *filled))
        self._stiffness = self._form(fine.stiffness)
        self._lumped = _shared(
            np.add.reduceat(fine.mass.entries, lattice.row_starts[:-1], 1), order
        )
        _, self._count, _ = coordinates.functionals.shape
        self._functionals = _shared(
            coordinates.functionals[:, :, order[boundary:]].reshape(
                len(nodes), self._count * (lattice.size - boundary)
            )
        )

    def _sorted(self, wanted: Mask) -> Indices:
        """Return the lattice's entries in a mask, by row and then by column."""
        at = np.flatnonzero(wanted)
        return at[np.lexsort((self._columns[at], self._rows[at]))]

    def _pattern(self, at: Indices) -> Pattern:
        return triangles.pattern_of(self._rows[at], self._columns[at], self._size)

    def _form(self, matrices: CellMatrices) -> Triangle:
        at = self._sorted(self._rows >= self._columns)
        entries = _shared(matrices.entries, at)
        entries[:, self._rows[at] == self._columns[at]] /= 2
        return Triangle(self._pattern(at), entries)

    def _of_system(self, at: Indices) -> Reals:
        """Return these entries of K in every cell; -1 stands for a zero."""
        cells = len(self._system.fine.stiffness.entries)
        entries = lanes.zeros((-(-cells // LANES), len(at)), complex)
        for groups in batches(len(entries), LANES * len(self._rows)):
            some = self._system.cell_entries(slice(groups.start * LANES, groups.stop * LANES))
            lanes.pack(np.where(at >= 0, some[:, at, 0, 0], 0), entries[groups])
        return entries

    def _couplings(self, boundary: int) -> Triangle:
        at = self._sorted((self._rows >= boundary) & (self._columns < boundary))
        return Triangle(self._pattern(at), self._of_system(at))

    def _factors(self, boundary: int, rows: Indices, columns: Indices) -> Triangle:
        at, size = self._sorted(self._rows >= self._columns), self._size
        codes = self._rows[at] * size + self._columns[at]
        found = positions(codes, (rows + boundary) * size + columns + boundary)
        entries = self._of_system(np.where(found >= 0, at[found], -1))
        pattern = triangles.pattern_of(rows, columns, size - boundary)
        for group in entries:
            triangles.factor(pattern, group, size - boundary)
        return Triangle(pattern, entries)

    def condense(self, targets: Reals, rows: int) -> tuple[Complexes, Complexes]:
        """Solve in the interiors, with zero on the skeleton, for `(columns, local dofs)` targets.

        Returns:
            The additive `(rows, columns)` load that is left on the skeleton, and the solutions'
            polynomial moments `(cells * polynomials, columns)`.
        """
        rest = np.zeros((rows, len(targets)), dtype=complex)
        moments = np.zeros((len(self._cells.nodes), self._count, len(targets)), dtype=complex)
        _condense(self._cells, self._functionals, targets, rest, moments)
        return rest, moments.reshape(-1, len(targets))

    def extend(self, targets: Reals, x: Complexes, offset: Complexes) -> tuple[Complexes, Reals]:
        """Solve in the interiors, with `(rows, columns)` values on the skeleton.

        Args:
            targets: `(columns, local dofs)`.
            x: The consistent values on the skeleton.
            offset: `(local dofs, 1)`, added to every solution; or empty.

        Returns:
            The solutions `(columns, local dofs)`, and this rank's share `(3, 2, columns)` of their
            parts' squared norms in a(., .), their squared norms in L2, and their integrals.
        """
        w, sums = np.zeros(targets.shape, dtype=complex), np.zeros((3, 2, len(targets)))
        _extend(self._cells, self._stiffness, self._lumped, targets, x, offset, w, sums)
        sums[:2] *= 2
        return w, sums


def _shared(values: Numbers, at: Indices | slice = slice(None)) -> Reals:
    """Pack some columns of `(cells, n)` values: one group for all, if the cells are alike."""
    spread = np.ptp(values, axis=0) if len(values) else np.zeros(1)
    alike = (spread <= _ALIKE * abs(values[:1]).max(initial=0)).all()
    return lanes.pack((values[:1] if alike else values)[:, at])


@compiled
def _of_group(entries: Reals, group: int) -> Reals:
    return entries[min(group, len(entries) - 1)]


@compiled
def _load(cells: Cells, group: int, target: Reals, values: Reals, out: Reals) -> None:
    """Set `out` to the load of a `(local dofs,)` target in a group; `values` is work space."""
    for lane, nodes in enumerate(cells.nodes[group * LANES : (group + 1) * LANES]):
        for i in range(len(nodes)):
            values[i, np.uint64(lane)] = target[nodes[i]]
    out.ravel()[:] = 0
    mass = _of_group(cells.observed.entries, group)
    triangles.add_product(cells.observed.pattern, mass, values, out)


@compiled
def _subtract_couplings(cells: Cells, group: int, x: Reals, loads: Reals, out: Reals) -> None:
    """Set `out` to the real `loads` less (K_IB + K_BI) x."""
    out.ravel()[:] = 0
    triangles.add_product(cells.couplings.pattern, cells.couplings.entries[group], x, out)
    for i in range(len(out)):
        store(out, i, load(loads, i) - load(out, i))


@compiled
def _weighted_sum(weights: Reals, x: Reals, out: Reals, at: int) -> None:
    total = zero(x)
    for i in range(len(x)):
        total = total + load(weights, i) * load(x, i)
    store(out, at, total)


@compiled
def _condense(
    cells: Cells, functionals: Reals, targets: Reals, rest: Complexes, moments: Complexes
) -> None:
    size, boundary, count = cells.nodes.shape[1], cells.slots.shape[1], moments.shape[1]
    values, loads = np.zeros((size, LANES)), np.zeros((size, LANES))
    x, left, sums = np.zeros((size, 2, LANES)), np.zeros((size, 2, LANES)), np.zeros((1, 2, LANES))
    for group in range(len(cells.factors.entries)):
        slots = cells.slots[group * LANES : (group + 1) * LANES]
        weights = _of_group(functionals, group).reshape(count, size - boundary, LANES)
        for column in range(len(targets)):
            _load(cells, group, targets[column], values, loads)
            for i in range(boundary, size):
                store(x, i, load(loads, i))
            triangles.substitute(cells.factors.pattern, cells.factors.entries[group], x[boundary:])
            _subtract_couplings(cells, group, x, loads, left)
            for lane in range(len(slots)):
                lanes.add_lane(left, lane, values[0, :0], rest, slots[lane], column)
            for k in range(count):
                _weighted_sum(weights[k], x[boundary:], sums, 0)
                for lane in range(len(slots)):
                    moment = complex(sums[0, 0, lane], sums[0, 1, lane])
                    moments[group * LANES + lane, k, column] = moment


@compiled
def _extend(
    cells: Cells,
    stiffness: Triangle,
    lumped: Reals,
    targets: Reals,
    skeleton: Complexes,
    offset: Complexes,
    w: Complexes,
    sums: Reals,
) -> None:
    size, boundary = cells.nodes.shape[1], cells.slots.shape[1]
    values, loads = np.zeros((size, LANES)), np.zeros((size, LANES))
    given, x = np.zeros((size, 2, LANES)), np.zeros((size, 2, LANES))
    added, parts = np.zeros((size, 2, LANES)), np.zeros((3, 2, LANES))
    for group in range(len(cells.factors.entries)):
        mine = slice(group * LANES, (group + 1) * LANES)
        nodes, slots = cells.nodes[mine], cells.slots[mine]
        for lane in range(len(nodes) if len(offset) else 0):
            lanes.read_lane(offset, nodes[lane], 0, added, lane)
        for column in range(len(targets)):
            _load(cells, group, targets[column], values, loads)
            for lane in range(len(nodes)):
                lanes.read_lane(skeleton, slots[lane], column, given, lane)
            _subtract_couplings(cells, group, given, loads, x)
            triangles.substitute(cells.factors.pattern, cells.factors.entries[group], x[boundary:])
            for i in range(size):
                store(x, i, (load(given, i) if i < boundary else load(x, i)) + load(added, i))

            for at, form in enumerate((stiffness, cells.observed)):
                triangles.half_squares(form.pattern, _of_group(form.entries, group), x, parts, at)
            _weighted_sum(_of_group(lumped, group), x, parts, 2)
            solution = w[column]
            for lane in range(len(nodes)):
                for at in range(6):
                    sums[at // 2, at % 2, column] += parts[at // 2, at % 2, lane]
                for i, node in enumerate(nodes[lane]):
                    solution[node] = complex(x[i, 0, lane], x[i, 1, lane])
