"""A function in a cell as its moments and its boundary values, and the way back to fine nodes."""

from collections.abc import Iterator, Sequence

import numpy as np
import scipy.sparse

from lodocp.arrays import Complexes, Indices, Numbers, Reals
from lodocp.linalg.blocks import BlockOperator
from lodocp.linalg.ragged import Ragged
from lodocp.multiscale.condensation import CondensedSystem, Earlier, runs
from lodocp.multiscale.coordinates import Coordinates
from lodocp.multiscale.details import Details
from lodocp.multiscale.moments.cell_moments import Springs, polynomials, slow_modes
from lodocp.multiscale.patches import singular
from lodocp.parallel import collective, summed
from lodocp.progress import shown


class MomentCoordinates(Coordinates):
    """The moments of every owned cell. Collective.

    Lists and arrays by cell go by position among the owned ones.

    Args:
        condensed: The operator, with the cells' interiors eliminated.
        degree: That of the polynomial moments.
        modes: The slow modes of each cell, if they are known already.
        earlier: The moments of an operator that differs only in some of the owned cells.

    Attributes:
        functionals: `(cells, polynomials, nodes)`, the matrix L of each cell.
        weights: `(cells, boundary nodes)`, the diagonal of its energy.
        modes: The `(modes, boundary nodes)` functionals of its slow modes.
        springs: How its moments are tied to its boundary values.
        of_cell: For every cell of the mesh, the basis functions of its moments.
        points: `(functions, dimension)`, the centre of each function's cell, sorted by z, y, x.
    """

    def __init__(
        self,
        condensed: CondensedSystem,
        degree: int,
        modes: Sequence[Reals] | None = None,
        earlier: "Earlier[MomentCoordinates] | None" = None,
    ) -> None:
        self.condensed, self.operator, self.fine = condensed, condensed.system, condensed.fine
        self._lattice = lattice = self.fine.hierarchy.lattice
        self._owned = self.fine.hierarchy.coarse.owned
        self.details = slice(0, lattice.boundary_size)
        self.degree, basis = degree, polynomials(lattice, degree)
        self.functionals = np.empty((len(self._owned), *basis.T.shape))
        for functionals, mass in zip(self.functionals, self.fine.mass.entries, strict=True):
            functionals[:] = self.product(mass, basis).T
        diagonal = np.flatnonzero(lattice.rows == lattice.columns)[self.details]
        terms = [abs(t.weight) * t.matrices.entries[:, diagonal] for t in self.operator.terms]
        self.weights: Reals = np.sum(terms, axis=0)
        self._diagonals = self.operator.combine(terms)
        fresh, tied = np.arange(len(self._owned)), {}
        if earlier is not None:
            fresh = fresh[earlier.changed]
            tied = dict(enumerate(zip(earlier.value.modes, earlier.value.springs, strict=True)))
        with collective(self.fine.comm):
            for batch in shown(self.fine.comm, runs(fresh, basis.size), "moments"):
                tied |= zip(batch.tolist(), self._tie(batch, modes), strict=True)
        self.modes: list[Reals] = [modes for modes, _ in tied.values()]
        self.springs: list[Springs] = [springs for _, springs in tied.values()]
        self.of_cell, self.points = self._number()
        self.functions = len(self.points)
        self.constant = np.zeros(self.functions)
        for cell, springs in zip(self._owned, self.springs, strict=True):
            self.constant[self.of_cell[cell]] = springs.moments_of_one()
        self.constant = summed(self.fine.comm, self.constant)

    def _tie(
        self, batch: Indices, known: Sequence[Reals] | None
    ) -> Iterator[tuple[Reals, Springs]]:
        """Yield the slow modes and the springs of some cells."""
        cells, lattice, functionals = self._owned[batch], self._lattice, self.functionals[batch]
        load = np.ascontiguousarray(functionals.swapaxes(1, 2), dtype=self.operator.dtype)
        bubbles = np.zeros_like(load)
        reactions = self.condensed.interiors.solve_stacked(cells, bubbles, load)
        harmonic, gram = (load[:, self.details] + reactions).swapaxes(1, 2), functionals @ bubbles
        fixed = self.fine.boundary.nodes[self.fine.hierarchy.nodes[batch, self.details]]
        for at, cell in enumerate(cells):
            weights, diagonal = self.weights[batch[at]], self._diagonals[batch[at]]
            try:
                springs = Springs.of_polynomials(harmonic[at], gram[at], diagonal, lattice)
                if known is None:
                    form = springs.form(self.condensed.schur[cell])[:, len(gram[at]) :]
                    modes = slow_modes(self.operator.energy_of(form), weights, ~fixed[at], lattice)
                else:
                    modes = known[batch[at]]
            except np.linalg.LinAlgError:
                raise singular(self.fine, self.fine.hierarchy.coarse.cells[cell, 0]) from None
            yield modes, springs.with_modes(modes, diagonal / weights, lattice)

    def _number(self) -> tuple[Ragged, Reals]:
        coarse = self.fine.hierarchy.coarse
        mine = np.array([len(springs.mismatch) for springs in self.springs], dtype=int)
        counts = np.concatenate(self.fine.comm.allgather(mine))
        centres = coarse.points[coarse.cells].mean(axis=1)
        scaled = (centres - coarse.points.min(axis=0)) / np.ptp(coarse.points, axis=0)
        order = np.lexsort(np.round(scaled, 9).T)
        firsts = np.empty_like(counts)
        firsts[order] = np.cumsum(counts[order]) - counts[order]
        return Ragged.ranges(firsts, counts), centres[order].repeat(counts[order], axis=0)

    def multipliers(self, position: int) -> Numbers:
        """Return the matrix that takes an owned cell's coordinates to its multipliers."""
        springs = self.springs[position]
        return springs.stiffness[: self.functionals.shape[1]] @ springs.mismatch

    def to_nodes(self, cell: int, x: Numbers) -> Numbers:
        """Return the `(nodes, columns)` values of `(coordinates, columns)` in an owned cell."""
        position = cell - self._owned[0]
        load = self.functionals[position].T @ (self.multipliers(position) @ x)
        values = np.zeros_like(load)
        values[self.details] = x[len(self.springs[position].mismatch) :]
        self.condensed.interiors.solve_stacked(np.array([cell]), values[None], load[None])
        return values

    def from_nodes(self, cell: int, load: Numbers) -> Numbers:
        """Return the `(coordinates, columns)` action of a `(nodes, columns)` load in one."""
        position = cell - self._owned[0]
        load = np.ascontiguousarray(load, dtype=np.result_type(load, self.operator.dtype))
        bubble = np.zeros_like(load)
        reactions = self.condensed.interiors.solve_stacked(
            np.array([cell]), bubble[None], load[None]
        )
        loads = self.multipliers(position).T @ (self.functionals[position] @ bubble)
        loads[len(self.springs[position].mismatch) :] += load[self.details] + reactions[0]
        return loads

    def own_response(self, position: int, load: Reals) -> Numbers:
        """Return `(nodes, n)` loads tested with their `(n,)` responses that have no coordinates."""
        source = load.astype(self.operator.dtype)
        bubble, springs = np.zeros_like(source), self.springs[position]
        self.condensed.interiors.solve_stacked(self._owned[[position]], bubble[None], source[None])
        moments, count = self.functionals[position] @ bubble, self.functionals.shape[1]
        tested = springs.stiffness[:count, :count] @ moments
        return load.T @ bubble - tested.T @ np.linalg.solve(springs.kept[:count, :count], tested)

    def image(self, cell: int, x: Numbers) -> Numbers:
        """Return the form of an owned cell, with a trace of its springs, times `x`."""
        springs = self.springs[cell - self._owned[0]]
        form, count = springs.mismatch.T @ springs.kept @ springs.mismatch, len(springs.mismatch)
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
    """The map from a vector of moments and skeleton values to fine values, and its transpose."""

    def __init__(self, coordinates: MomentCoordinates, slots: Ragged) -> None:
        self._condensed, hierarchy = coordinates.condensed, coordinates.fine.hierarchy
        boundary = hierarchy.lattice.boundary_size
        cells, count, _ = coordinates.functionals.shape
        rows = slots.values[slots.starts[1:, None] - boundary + np.arange(boundary)]
        self._rows, first = np.unique(rows[rows >= 0], return_index=True)
        self._nodes: Indices = hierarchy.nodes[:, :boundary][rows >= 0][first]

        own, self._count = np.arange(cells * count).reshape(cells, count), cells * count
        multipliers = [coordinates.multipliers(position) for position in range(cells)]
        self._multipliers = BlockOperator.of(multipliers, own, slots, coordinates.operator.dtype)
        interior = list(coordinates.functionals[:, :, boundary:])
        self._moments = BlockOperator.of(interior, own, hierarchy.nodes[:, boundary:])

    def values(self, x: Complexes, rows: int) -> Complexes:
        """Return the fine values of the coordinates `x`, in an array of this many rows."""
        multipliers = self._multipliers.add(x, np.zeros((self._count, x.shape[1]), complex))
        load = np.zeros((rows, x.shape[1]), complex)
        return self.values_for(x, self._moments.add(multipliers, load, transposed=True))

    def values_for(self, x: Complexes, load: Numbers) -> Complexes:
        """Return the skeleton values of `x`, with each cell's interior solved for a fine load."""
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
        return self.add_moment_loads(moments, loads)

    def add_moment_loads(self, moments: Complexes, loads: Complexes) -> Complexes:
        """Add to `loads` the share of a fine load whose interior solutions have these moments."""
        return self._multipliers.add(moments, loads, transposed=True)
