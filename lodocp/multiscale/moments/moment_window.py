"""The kernel of the moments on a set of patches, and the correctors of a tile in it.

A kernel function has free skeleton values and zero moments. A patch's local problem is thus a
principal block of the skeleton matrix, with no constraint left to impose.
"""

from collections.abc import Iterator

from mpi4py import MPI

import numpy as np
from scipy.linalg import lapack

from lodocp.arrays import Indices, Mask, Numbers, Reals
from lodocp.linalg.blocks import BlockOperator, Blocks, add_block
from lodocp.linalg.krylov import Stop, reduction
from lodocp.linalg.ragged import Ragged, positions
from lodocp.multiscale.lod.correctors import ROUNDING, Accuracy, CorrectorProblem, Summand, Tile
from lodocp.multiscale.moments.moment_coordinates import MomentCoordinates
from lodocp.substructure.decomposition import CellKeys
from lodocp.substructure.patches import Patches, invert_definite, principal_blocks, singular

# About the most, relative to themselves, by which the energy's correctors miss the KKT form's.
_REAL_ERROR = 0.1


class KernelCells(Patches[CellKeys]):
    """What windows read of each cell, with the inverses of the energy on the patches.

    Args:
        coordinates: The cells.
        dtype: The type of the correctors. Complex ones solve with the KKT form K = A - i M / s, and
            real ones with the energy A + M / s in its place.

    Attributes:
        widths: `(cells,)`, the number b of each one's boundary nodes.
        forms: `(b, b)`, that operator on the boundary values when the moments vanish.
        energies: `(b, b)`, the real energy on the boundary values when the moments vanish.
        couplings: `(b, moments)`, the operator between the boundary values and the moments.
        lifts: `(b, moments + 1)`. For each moment, the boundary values of the function of least
            energy that has that moment alone, times the weights; then the weights themselves.
    """

    def __init__(self, coordinates: MomentCoordinates, dtype: np.dtype) -> None:
        keys = coordinates.decomposition.keys
        self.widths = coordinates.decomposition.widths
        super().__init__(keys, np.ones(len(keys.graph.points), dtype=bool))
        self.operator = coordinates.operator
        self.of_cell = coordinates.of_cell
        count = self.graph.count
        self.forms = Blocks(count, dtype)
        self.couplings = Blocks(count, dtype)
        self.lifts = Blocks(count)
        self.energies = self.forms if dtype.kind == "f" else Blocks(count)
        self._coordinates = coordinates

    def require(self, cells: Indices) -> None:
        """Compute the forms, couplings and lifts of some cells, where they are still missing.

        Args:
            cells: The numbers of the cells. Any that are missing must be this rank's own.
        """
        coordinates = self._coordinates
        missing = self.lifts.missing(cells)
        for cell, free in zip(missing.tolist(), self.keys.of(missing) >= 0, strict=True):
            position = cell - self.graph.owned[0]
            rows = coordinates.penalties[position].form(coordinates.condensed.schur[cell])
            count = rows.shape[1] - len(rows)
            energy = self.operator.energy_of(rows)
            self.energies[cell] = energy[:, count:]
            if self.forms is self.energies:
                self.couplings[cell] = energy[:, :count]
            else:
                self.couplings[cell] = rows[:, :count]
                self.forms[cell] = rows[:, count:]
            lifts = self._least_energy(cell, energy[:, :count], free[: len(rows)])
            self.lifts[cell] = coordinates.weights[position][:, None] * lifts

    def _least_energy(self, cell: int, couplings: Reals, free: Mask) -> Reals:
        """Return the boundary values of least energy that have one moment each, in one cell.

        Args:
            cell: The number of the cell.
            couplings: `(b, moments)`, the energy between the cell's boundary values and moments.
            free: `(b,)`, the mask of the boundary nodes off the Dirichlet boundary.

        Returns:
            `(b, moments + 1)`, whose last column is 1.
        """
        lifts = np.zeros((len(free), couplings.shape[1] + 1))
        energy = self.energies[cell]
        if free.any():
            energy = energy if free.all() else energy[np.ix_(free, free)]
            _, lifts[free, :-1], failed = lapack.dposv(energy.T, -couplings[free])
            if failed:
                raise singular(self.graph.centres[cell])
        lifts[:, -1] = 1
        return lifts

    @property
    def stores(self) -> list[Blocks]:
        """All that is kept by cell."""
        return [self.forms, self.energies, self.couplings, self.lifts]

    def _invert(self, centres: Indices) -> Iterator[tuple[Indices, Reals]]:
        blocks = list(principal_blocks(self.keys, self.widths, self.energies, centres))
        invert_definite([matrix for _, matrix in blocks], self.graph.points[centres])
        return iter(blocks)


class MomentWindow:
    """The patches of some vertices, and the cells that they cover. Nothing communicates.

    Attributes:
        keys: The skeleton nodes in a vector, sorted.
        slots: `(cells, most boundary nodes)`, where each cell's stand in it; -1 for zero.
    """

    comm: MPI.Comm = MPI.COMM_SELF

    def __init__(self, kernel: KernelCells, centres: Indices, cells: Indices) -> None:
        self.kernel = kernel
        self.cells = cells
        self.description = f"additive Schwarz over {len(centres)} vertex patches, condensed"
        unknowns = kernel.unknowns(centres)
        self.keys, rows = np.unique(unknowns.values, return_inverse=True)
        self.slots = positions(self.keys, kernel.keys.of(cells))
        slots = self.slots_of(cells)
        self._schwarz = kernel.solver(centres, Ragged(unknowns.starts, rows))
        self._form = BlockOperator(kernel.forms, cells, slots, slots)
        self._energy = BlockOperator(kernel.energies, cells, slots, slots)

    def slots_of(self, cells: Indices) -> Ragged:
        """Return where the boundary nodes of some cells of the window stand in a vector."""
        return Ragged.trimmed(self.slots[self.cells.searchsorted(cells)], self.kernel.widths[cells])

    def operator(self, x: Numbers, y: Numbers) -> None:
        """Apply the condensed operator, cell by cell. For real vectors that is the energy.

        Args:
            x: `(keys, lifts)`, skeleton values.
            y: `(keys, lifts)`, overwritten by the conjugate of K x.
        """
        y.fill(0)
        if np.iscomplexobj(x):
            np.conjugate(self._form.add(x, y), out=y)
        else:
            self._energy.add(x, y)

    def precondition(self, x: Numbers, y: Numbers) -> None:
        """Apply additive Schwarz: the stored inverse of the energy on each patch, summed.

        Args:
            x: `(keys, lifts)`, the loads.
            y: `(keys, lifts)`, overwritten.
        """
        y.fill(0)
        self._schwarz.add(x, y)


class MomentCorrectors(CorrectorProblem[MomentWindow]):
    """K psi = K lift on the kernel in a window, for the lifts restricted to a tile.

    A moment's lift is, on the skeleton, the weighted mean over the cells around a node: of the
    least-energy function in the moment's own cell, and of zero in the others.
    """

    def __init__(self, window: MomentWindow, tile: Tile, accuracy: Accuracy) -> None:
        super().__init__(window, tile, accuracy)
        self._kernel = window.kernel

    def solve(self, grown: list[Indices]) -> None:
        """Set the tile's `summand`: the tile's share of the lifts, less the correctors."""
        window = self.window
        tile = self.tile
        keys = self._kernel.keys
        lifts = self._lifts(grown[1])
        values = -self._correctors(self._loads(lifts)) if len(lifts) else lifts
        # A node's lift is added once, by the tile of the first cell that has the node.
        own = np.isin(keys.first_cell(window.keys), tile.cells)
        values[own] += lifts[own]
        tile.summand = Summand(window.cells, tile.functions, window.slots.astype(np.int32), values)

    def _placed(self, blocks: Blocks, cells: Indices, extra: int, width: int) -> Numbers:
        """Sum one block for each of some cells into the window's rows and the tile's columns.

        Args:
            blocks: `(b, moments + extra)` for each cell.
            cells: The cells to sum.
            extra: The number of further columns, 0 or 1, which all cells share.
            width: The number of the tile's lifts.

        Returns:
            `(keys, width + extra)`.
        """
        window = self.window
        functions = self.tile.functions
        total = np.zeros((len(window.keys), width + extra), dtype=blocks.dtype)
        slots = window.slots_of(cells)
        for at, cell in enumerate(cells):
            columns = np.append(functions.searchsorted(self._kernel.of_cell[cell]), [width] * extra)
            add_block(total, slots[at], columns, blocks[cell])
        return total

    def _lifts(self, ring: Indices) -> Reals:
        """Return the tile's `(keys, lifts)`, as weighted means over the cells around each node.

        Args:
            ring: The tile and one layer around it, so that the means are complete at the tile's
                nodes.
        """
        sums = self._placed(self._kernel.lifts, ring, 1, len(self.tile.functions)).real
        return sums[:, :-1] / np.where(sums[:, -1:] > 0, sums[:, -1:], 1)

    def _loads(self, lifts: Reals) -> Numbers:
        """Return K lift, integrated over the tile."""
        window = self.window
        cells = self.tile.cells
        loads = self._placed(self._kernel.couplings, cells, 0, lifts.shape[1])
        slots = window.slots_of(cells)
        return BlockOperator(self._kernel.forms, cells, slots, slots).add(lifts, loads)

    def _correctors(self, loads: Numbers) -> Numbers:
        """Solve with the energy, and for complex loads go on from there with the KKT form.

        The real solve takes half the steps of a complex one, each at a third of the cost, and
        leaves a small residual. MINRES on the KKT form alone would also amplify the smaller part.
        """
        factor = self.accuracy.residual
        is_real = not np.iscomplexobj(loads)
        if is_real or self.accuracy.steps:
            return self.iterate(loads.conj(), self._stop(factor))
        x = self.iterate(self._kernel.operator.energy_of(loads), self._stop(factor))
        residual = np.empty_like(loads)
        self.window.operator(x.astype(complex), residual)
        return x + self.iterate(loads.conj() - residual, self._stop(factor / _REAL_ERROR))

    def _stop(self, factor: float) -> Stop:
        """Return the test that the residual has fallen by a factor, unless the steps are fixed."""
        fallen = reduction(0 if self.accuracy.steps else factor)
        return lambda step, norm, iterate: fallen(step, norm, iterate) or norm <= ROUNDING
