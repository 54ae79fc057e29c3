"""The moment space: the orthogonal complement of the functions whose moments all vanish."""

import math
from collections.abc import Sequence
from typing import Self

from mpi4py import MPI

import numpy as np

from lodocp.arrays import Complexes, Indices, Reals
from lodocp.linalg.blocks import fetch
from lodocp.multiscale.lod.correctors import Accuracy, Summand, Tile
from lodocp.multiscale.lod.footprint import Footprint, require_build_memory
from lodocp.multiscale.lod.kernel import Kernel, Localization, compute_correctors
from lodocp.multiscale.lod.options import Options
from lodocp.multiscale.moments.moment_coordinates import MomentCoordinates
from lodocp.multiscale.moments.moment_space import MomentSpace
from lodocp.multiscale.moments.moment_window import KernelCells, MomentCorrectors, MomentWindow
from lodocp.parallel import collective
from lodocp.problem.fine import FineProblem
from lodocp.substructure.condensation import CondensedSystem
from lodocp.substructure.decomposition import Decomposition
from lodocp.systems.solver import LinearSolver
from lodocp.systems.system import System
from lodocp.systems.tolerance import Tolerance

# About the factor by which the correctors fall from one layer of cells to the next.
_DECAY = 0.15
# Below this weight of mass beside stiffness in a cell, the correctors are real: a third of the
# work, for a space that gets worse above it.
_WEAK_COUPLING = 1.0
# How well the boundary values and the source are answered, once for all solves.
_OFFSET_RTOL = 1e-10


def default_degree(rtol: float, fine: FineProblem) -> int:
    """Return the degree at which a solve to `rtol` takes few steps and the build is still cheap.

    Degree 1 has a moment more for each axis, and saves cycles only at tight tolerances.
    """
    return 0 if rtol > (3e-3 if fine.hierarchy.dimension < 3 else 1e-4) else 1


def corrector_accuracy(options: Options, fine: FineProblem, cells: int) -> Accuracy:
    """Return the layers and the tolerance of the moment space's correctors.

    Both are fixed beforehand: only a solve with a tolerance promises an accuracy, and it checks it.

    Args:
        options: The options of the solver. Steps and layers that they name are kept.
        fine: The problem.
        cells: The number of coarse cells. So many layers always cover the domain.
    """
    if options.method == "ideal":
        return Accuracy(cells, None, 1e-11)
    if options.layers is None:
        return Accuracy(cells, options.steps, min(0.3 * _DECAY**3, options.rtol or math.inf))
    # A second layer is most of a build in 3D. It is kept for a space that was asked to be
    # decoupled, whose reduced matrices have no check to lean on.
    is_asked = not options.coupled and fine.has_complex_form
    usual = 1 if fine.hierarchy.dimension == 3 and not is_asked else 2
    layers = options.layers if isinstance(options.layers, int) else usual
    return Accuracy(layers, options.steps, max(0.3 * _DECAY**layers, 1e-11))


def _corrector_type(operator: System, cells: Decomposition, options: Options) -> np.dtype:
    """Return the type of a whole space's correctors: real wherever that is good enough. Collective.

    Correctors of the energy take a third of the work. At degree 0 they are as good as the
    correctors of the KKT form if the coupling is weak, and otherwise a little worse. In 3D, where
    the correctors are most of the build, that is the better bargain.
    """
    fine = operator.fine
    shift = operator.shift
    widest = max((cells.shape(at).across for at in cells.positions), default=0)
    coupling = shift and shift * fine.mass_over_stiffness * widest**2
    is_weak = fine.comm.allreduce(coupling, MPI.MAX) < _WEAK_COUPLING
    is_cheap = is_weak or fine.hierarchy.dimension == 3
    is_real = is_cheap and options.degree == 0 and options.method != "ideal"
    return np.dtype(float) if is_real else operator.dtype


class MomentKernel(Kernel[MomentWindow]):
    """The functions whose polynomial moments and eigenfunctions vanish in every cell.

    Args:
        coordinates: The condensed cells, with their moments.
        dtype: The type of the correctors. Real ones solve with the energy in the place of the KKT
            form.
    """

    def __init__(self, coordinates: MomentCoordinates, dtype: np.dtype) -> None:
        super().__init__(coordinates.operator, coordinates.decomposition.graph)
        self.coordinates = coordinates
        self.points = coordinates.points
        self._dtype = dtype
        self._cells = KernelCells(coordinates, dtype)
        self._patch_readers = np.zeros(len(self.graph.points), dtype=int)
        self._cell_readers = np.zeros(self.graph.count, dtype=int)

    @classmethod
    def of(
        cls,
        operator: System,
        decomposition: Decomposition,
        options: Options,
        modes: Sequence[Reals] | None = None,
    ) -> Self:
        """Condense every cell and find its moments, for a whole space. Collective.

        Args:
            operator: The system that the space is built for.
            decomposition: The cells.
            options: The solver's, which give the degree.
            modes: `(modes, boundary nodes)` for each owned cell, if they are known already.
        """
        footprint = Footprint(operator, decomposition)
        least = footprint.cells() + footprint.rest(decomposition.graph.count, 1, np.dtype(float))
        require_build_memory(operator.fine, least)
        condensed = CondensedSystem(operator, decomposition)
        coordinates = MomentCoordinates(condensed, options.degree or 0, modes)
        return cls(coordinates, _corrector_type(operator, decomposition, options))

    def corrected(self, options: Options) -> tuple[MomentSpace, Localization]:
        """Correct every lift once, in windows of fixed width.

        Returns:
            The whole moment space, and the steps and layers that its correctors took.
        """
        accuracy = corrector_accuracy(options, self.fine, self.graph.count)
        footprint = Footprint(self.operator, self.coordinates.decomposition)
        needed = footprint.rest(self.coordinates.functions, accuracy.layers, self._dtype)
        require_build_memory(self.fine, needed, accuracy.layers)
        summands, localization = compute_correctors(self, accuracy)
        return self.span(summands), localization

    def lifts_on(self, number: int, cells: Indices) -> Indices:
        """Return the moments of a tile's cells and of the ring around them."""
        return np.sort(self.coordinates.of_cell.take(self.graph.grown(cells)).values)

    def borrow(self, cells: Indices) -> None:
        """Fetch the forms and lifts of these cells, which their owners first compute."""
        comm = self.fine.comm
        owners = self.graph.owner(cells)
        wanted = [cells[(owners == rank) & (rank != comm.rank)] for rank in range(comm.size)]
        lent = np.unique(np.concatenate(comm.alltoall(wanted)))
        with collective(comm):
            self._cells.require(lent)
        fetch(comm, self._cells.stores, cells[owners != comm.rank], self.graph.owner)

    def expect(self, tiles: list[Tile]) -> None:
        """Count the windows that will read each cell and each patch."""
        for tile in tiles:
            centres, cells = self._read_by(tile)
            self._patch_readers[centres] += 1
            self._cell_readers[cells] += 1

    def correct(self, tile: Tile, accuracy: Accuracy) -> None:
        """Correct a tile, and drop what no later window reads. In 3D that is most of the memory."""
        centres, cells = self._read_by(tile)
        super().correct(tile, accuracy)
        self._patch_readers[centres] -= 1
        self._cell_readers[cells] -= 1
        self._cells.drop(centres[self._patch_readers[centres] == 0])
        for store in self._cells.stores:
            store.drop(cells[self._cell_readers[cells] == 0])

    def _read_by(self, tile: Tile) -> tuple[Indices, Indices]:
        """Return the centres of the patches in a tile's window, and the window's cells."""
        *_, inner, cells = tile.surroundings(self.graph)
        return self.graph.vertices_of(inner), cells

    def _window(self, centres: Indices, cells: Indices) -> MomentWindow:
        self._cells.require(cells)
        return MomentWindow(self._cells, centres, cells)

    def _corrector_problem(
        self, window: MomentWindow, tile: Tile, accuracy: Accuracy
    ) -> MomentCorrectors:
        return MomentCorrectors(window, tile, accuracy)

    def give_back(self) -> None:
        """Drop the cells' forms and the patches."""
        super().give_back()
        self._cells = KernelCells(self.coordinates, self._dtype)

    def span(self, summands: list[Summand]) -> MomentSpace:
        """Return the space whose basis is the sum of these summands."""
        return MomentSpace(self.coordinates, summands)

    def offset(self, solver: LinearSolver) -> Complexes:
        """Return `(local dofs, 1)`, the fine solution w / s for no target, to near rounding."""
        operator = System(self.fine, self.operator.shift)
        stop = Tolerance(self.fine, _OFFSET_RTOL)
        found = solver.solve(operator, operator.load(None), None, stop)
        return found.w / operator.scale
