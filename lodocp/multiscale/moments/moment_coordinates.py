"""A function in a cell as moments and boundary values, and the way back to fine nodes."""

from collections.abc import Iterator, Sequence

import numpy as np
import scipy.sparse

from lodocp.arrays import Complexes, Indices, Numbers, Reals
from lodocp.linalg.blocks import BlockOperator
from lodocp.linalg.ragged import Ragged
from lodocp.multiscale.lod.coordinates import Coordinates
from lodocp.multiscale.lod.details import Details
from lodocp.multiscale.moments.cell_moments import MeshMoments, number_moments
from lodocp.parallel import summed
from lodocp.substructure.condensation import CondensedSystem


class MomentCoordinates(MeshMoments, Coordinates):
    """A function in each owned cell as moments and boundary values. Collective.

    Lists and arrays by cell go by position among the owned ones.

    Args:
        condensed: The operator, with the cells' interiors eliminated.
        degree: The degree of the polynomial moments.
        modes: The eigenfunctions of each owned cell, if they are known already.

    Attributes:
        of_cell: The basis functions of the moments of every cell of the mesh.
        points: `(functions, dimension)`, the centre of each function's cell, sorted by z, y, x.
    """

    def __init__(
        self, condensed: CondensedSystem, degree: int, modes: Sequence[Reals] | None = None
    ) -> None:
        super().__init__(condensed, degree, modes)
        cells = self.decomposition
        self._owned = cells.graph.owned
        self.detail_nodes = cells.skeleton
        self.detail_counts = cells.widths[self._owned]
        self.of_cell, self.points = number_moments(cells, degree, self.modes)
        self.functions = len(self.points)
        self.constant = np.zeros(self.functions)
        for cell, penalties in zip(self._owned, self.penalties, strict=True):
            self.constant[self.of_cell[cell]] = penalties.moments_of_one()
        self.constant = summed(self.fine.comm, self.constant)

    def multipliers(self, position: int) -> Numbers:
        """Return the matrix that takes an owned cell's coordinates to its multipliers.

        It is `(polynomials, coordinates)`. The multipliers are the lambda of `cell_moments`: the
        polynomial load under which the interior takes the cell's moments.
        """
        penalties = self.penalties[position]
        return penalties.stiffness[: len(self.functionals[position])] @ penalties.mismatch

    def to_nodes(self, cell: int, x: Numbers) -> Numbers:
        """Return the `(nodes, columns)` values of `(coordinates, columns)` in an owned cell."""
        position = cell - self._owned[0]
        load = self.functionals[position].T @ (self.multipliers(position) @ x)
        values = np.zeros_like(load)
        values[: self.detail_counts[position]] = x[len(self.penalties[position].mismatch) :]
        self.condensed.solve_stacked(np.array([position]), values[None], load[None])
        return values

    def from_nodes(self, cell: int, load: Numbers) -> Numbers:
        """Return the `(coordinates, columns)` action of an owned cell's `(nodes, columns)` load."""
        return next(self.from_nodes_of(np.array([cell - self._owned[0]]), load[None]))

    def from_nodes_of(self, positions: Indices, loads: Numbers) -> Iterator[Numbers]:
        """Yield, cell by cell, a load's action on each coordinate.

        Args:
            positions: `(cells,)`, owned cells of one shape, whose interiors are solved together.
            loads: `(cells, nodes, columns)`.

        Yields:
            `(coordinates, columns)` for each.
        """
        loads = np.ascontiguousarray(loads, dtype=np.result_type(loads, self.operator.dtype))
        bubbles = np.zeros_like(loads)
        reactions = self.condensed.solve_stacked(positions, bubbles, loads)
        rests = loads[:, : reactions.shape[1]] + reactions
        for position, bubble, rest in zip(positions.tolist(), bubbles, rests, strict=True):
            action = self.multipliers(position).T @ (self.functionals[position] @ bubble)
            action[-len(rest) :] += rest
            yield action

    def own_response(self, position: int, load: Reals) -> Numbers:
        """Test some loads with their responses among the functions that have no coordinates.

        These functions vanish on the cell's boundary and have no moments, so the space leaves them
        out.

        Args:
            position: The position of an owned cell.
            load: `(nodes, n)`.

        Returns:
            `(n, n)`.
        """
        source = load.astype(self.operator.dtype)
        bubble = np.zeros_like(source)
        penalties = self.penalties[position]
        self.condensed.solve_stacked(np.array([position]), bubble[None], source[None])
        moments = self.functionals[position] @ bubble
        count = len(self.functionals[position])
        tested = penalties.stiffness[:count, :count] @ moments
        return load.T @ bubble - tested.T @ np.linalg.solve(penalties.kept[:count, :count], tested)

    def image(self, cell: int, x: Numbers) -> Numbers:
        """Return the form of an owned cell, with a trace of its penalties, times `x`."""
        penalties = self.penalties[cell - self._owned[0]]
        form = penalties.mismatch.T @ penalties.kept @ penalties.mismatch
        count = len(penalties.mismatch)
        form[count:, count:] += self.condensed.schur[cell]
        return form @ x

    def leading(self, details: Details) -> tuple[scipy.sparse.csr_array, Ragged]:
        """Return the moments of the owned cells: each is 1 for one function, and 0 for the rest."""
        own = self.of_cell.take(self._owned)
        rows = np.arange(len(own.values))
        ones = (np.ones(len(rows)), (rows, own.values))
        return scipy.sparse.csr_array(ones, shape=(len(rows), self.functions)), Ragged(
            own.starts, rows
        )

    def extension(self, slots: Ragged) -> "MomentExtension":
        """Return the way to the fine values of all owned cells."""
        return MomentExtension(self, slots)


class MomentExtension:
    """The map from a vector of moments and skeleton values to fine values, and its transpose.

    Args:
        coordinates: The condensed cells, with their moments.
        slots: Where each owned cell's moments and then boundary values stand in the
            vector; -1 for a fixed node.
    """

    def __init__(self, coordinates: MomentCoordinates, slots: Ragged) -> None:
        self._condensed = coordinates.condensed
        cells = coordinates.decomposition
        widths = coordinates.detail_counts
        functionals = coordinates.functionals
        rows = slots.values[Ragged.ranges(slots.starts[1:] - widths, widths).values]
        self._rows, first = np.unique(rows[rows >= 0], return_index=True)
        self._nodes: Indices = Ragged.trimmed(cells.nodes, widths).values[rows >= 0][first]
        starts = np.cumsum([0, *map(len, functionals)])
        own = Ragged(starts, np.arange(starts[-1]))
        self._count = starts[-1]
        multipliers = [coordinates.multipliers(position) for position in range(len(own))]
        self._multipliers = BlockOperator.of(multipliers, own, slots, coordinates.operator.dtype)
        interior = [matrix[:, width:] for matrix, width in zip(functionals, widths, strict=True)]
        nodes = [cells.nodes[at, widths[at] : L.shape[1]] for at, L in enumerate(functionals)]
        self._moments = BlockOperator.of(interior, own, nodes)

    def values(self, x: Complexes, rows: int) -> Complexes:
        """Return the fine values of the coordinates `x`, in an array of this many rows."""
        multipliers = self._multipliers.add(x, np.zeros((self._count, x.shape[1]), complex))
        load = np.zeros((rows, x.shape[1]), complex)
        return self.values_for(x, self._moments.add(multipliers, load, transposed=True))

    def values_for(self, x: Complexes, load: Numbers) -> Complexes:
        """Return the fine functions with some skeleton values, whose interiors answer a load.

        Args:
            x: `(coordinates, columns)`, of which only the skeleton values are read.
            load: `(local dofs, columns)`, of which only the interiors are read.

        Returns:
            `(local dofs, columns)`, consistent.
        """
        values = np.zeros(load.shape, complex)
        values[self._nodes] = x[self._rows]
        self._condensed.extend(values, np.ascontiguousarray(load))
        return values

    def loads(self, load: Complexes, rows: int) -> Complexes:
        """Return a fine load's action on each coordinate, in an array of this many rows."""
        bubbles, rest = self._condensed.condense(np.ascontiguousarray(load))
        loads = np.zeros((rows, load.shape[1]), complex)
        loads[self._rows] = rest[self._nodes]
        moments = self._moments.add(bubbles, np.zeros((self._count, load.shape[1]), complex))
        return self._multipliers.add(moments, loads, transposed=True)
