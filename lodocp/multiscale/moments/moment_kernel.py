"""The moment space: the functions orthogonal to all those whose moments vanish in every cell."""

import math
from collections.abc import Sequence
from typing import Self

from mpi4py import MPI

import numpy as np

from lodocp.arrays import Complexes, Indices, Reals
from lodocp.linalg.blocks import fetch
from lodocp.multiscale.lod.basis_space import BasisSpace
from lodocp.multiscale.lod.correctors import Accuracy, Summand, Tile
from lodocp.multiscale.lod.footprint import Footprint, require_build_memory
from lodocp.multiscale.lod.kernel import Kernel
from lodocp.multiscale.lod.options import Options
from lodocp.multiscale.moments.moment_coordinates import MomentCoordinates
from lodocp.multiscale.moments.moment_space import MomentSpace
from lodocp.multiscale.moments.moment_window import KernelCells, MomentCorrectors, MomentWindow
from lodocp.parallel import collective
from lodocp.problem.fine import FineProblem
from lodocp.substructure.condensation import CondensedSystem
from lodocp.substructure.decomposition import Decomposition
from lodocp.systems.iteration import Iteration, Tolerance
from lodocp.systems.system import System

# About the factor by which the correctors fall from one layer of cells to the next.
_DECAY = 0.15
# Below this weight of mass beside stiffness in a cell, the correctors are real: a third of the
# work, for a space that gets worse above it. The coarse targets of benchmarks/run.py show both.
_WEAK_COUPLING = 1.0
# How well the boundary values and the source are answered, once for all solves.
_OFFSET_RTOL = 1e-10


def default_degree(rtol: float, fine: FineProblem) -> int:
    """Return the degree at which a solve to `rtol` takes few steps and the build is still cheap."""
    return 0 if rtol > (3e-3 if fine.hierarchy.dimension < 3 else 1e-4) else 1


class FixedTuning:
    """The `Tuning` of the moment space: fixed layers and tolerances, and no trial afterwards."""

    is_on_trial = False

    def __init__(self, footprint: Footprint, cells: KernelCells, options: Options) -> None:
        self._footprint, self._fine = footprint, cells.operator.fine
        self._functions, self._dtype = len(cells.of_cell.values), cells.forms.dtype
        # A second layer is most of a build in 3D. It is kept for a space that was asked to be
        # decoupled, whose reduced matrices have no check to lean on.
        is_asked = not options.coupled and self._fine.has_complex_form
        usual = 1 if self._fine.hierarchy.dimension == 3 and not is_asked else 2
        if options.method == "ideal":
            self.accuracy = Accuracy(cells.graph.count, None, 1e-11)
        elif options.layers is None:
            residual = min(0.3 * _DECAY**3, options.rtol or math.inf)
            self.accuracy = Accuracy(cells.graph.count, options.steps, residual)
        else:
            layers = options.layers if isinstance(options.layers, int) else usual
            self.accuracy = Accuracy(layers, options.steps, max(0.3 * _DECAY**layers, 1e-11))

    def require_memory(self, layers: int) -> None:
        """Refuse to go on if a basis with these layers cannot fit."""
        needed = self._footprint.rest(self._functions, layers, self._dtype)
        require_build_memory(self._fine, needed, layers)

    def accepts(self, space: BasisSpace) -> bool:
        """Accept any space. Only a solve with a tolerance promises an accuracy, and checks it."""
        return True


class MomentKernel(Kernel[MomentWindow]):
    """The functions whose polynomial moments and slow modes vanish in every cell.

    Args:
        coordinates: The condensed cells, with their moments.
    """

    def __init__(self, coordinates: MomentCoordinates) -> None:
        super().__init__(coordinates.operator, coordinates.decomposition.graph)
        self.coordinates, self.points = coordinates, coordinates.points
        self._cells: KernelCells | None = None
        self._patch_readers = np.zeros(len(self.graph.points), dtype=int)
        self._cell_readers = np.zeros(self.graph.count, dtype=int)

    @classmethod
    def of(
        cls,
        operator: System,
        decomposition: Decomposition,
        degree: int,
        modes: Sequence[Reals] | None = None,
    ) -> Self:
        """Condense every cell and find its moments; its slow `modes` may be known already."""
        footprint = Footprint(operator, decomposition)
        least = footprint.cells() + footprint.rest(decomposition.graph.count, 1, np.dtype(float))
        require_build_memory(operator.fine, least)
        return cls(MomentCoordinates(CondensedSystem(operator, decomposition), degree, modes))

    def tuning(self, options: Options) -> FixedTuning:
        """Prepare the cells for the windows, and return how wide these are."""
        # Correctors of the energy take a third of the work. At degree 0 they are as good as those
        # of the KKT form if the coupling is weak, and otherwise a little worse. In 3D,
        # where the correctors are most of the build, that is the better bargain.
        cells, shift = self.coordinates.decomposition, self.operator.shift
        widest = max((cells.shape(at).across for at in cells.positions), default=0)
        coupling = shift and shift * self.fine.mass_over_stiffness * widest**2
        weak = self.fine.comm.allreduce(coupling, MPI.MAX) < _WEAK_COUPLING
        cheap = weak or self.fine.hierarchy.dimension == 3
        is_real = cheap and options.degree == 0 and options.method != "ideal"
        dtype = np.dtype(float) if is_real else self.operator.dtype
        self._cells = KernelCells(self.coordinates, dtype)
        return FixedTuning(Footprint(self.operator, cells), self._cells, options)

    @property
    def _prepared(self) -> KernelCells:
        assert self._cells is not None
        return self._cells

    def lifts_on(self, number: int, cells: Indices) -> Indices:
        """Return the moments of a tile's cells and of the ring around them."""
        return np.sort(self.coordinates.of_cell.take(self.graph.grown(cells)).values)

    def borrow(self, cells: Indices) -> None:
        """Fetch what windows need of these cells."""
        comm, owners = self.fine.comm, self.graph.owner(cells)
        wanted = [cells[(owners == rank) & (rank != comm.rank)] for rank in range(comm.size)]
        lent = np.unique(np.concatenate(comm.alltoall(wanted)))
        with collective(comm):
            self._prepared.require(lent)
        fetch(comm, self._prepared.stores, cells[owners != comm.rank], self.graph.owner)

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
        self._prepared.drop(centres[self._patch_readers[centres] == 0])
        for store in self._prepared.stores:
            store.drop(cells[self._cell_readers[cells] == 0])

    def _read_by(self, tile: Tile) -> tuple[Indices, Indices]:
        """Return the centres of the patches in a tile's window, and its cells."""
        *_, inner, cells = tile.surroundings(self.graph)
        return self.graph.vertices_of(inner), cells

    def _window(self, centres: Indices, cells: Indices) -> MomentWindow:
        self._prepared.require(cells)
        return MomentWindow(self._prepared, centres, cells)

    def _corrector_problem(
        self, window: MomentWindow, tile: Tile, accuracy: Accuracy
    ) -> MomentCorrectors:
        return MomentCorrectors(window, tile, accuracy)

    def give_back(self) -> None:
        """Drop the cells' forms and the patches."""
        super().give_back()
        self._cells = None

    def span(self, summands: list[Summand]) -> MomentSpace:
        """Return the space whose basis is the sum of these summands."""
        return MomentSpace(self.coordinates, summands)

    def offset(self, iteration: Iteration) -> Complexes:
        """Return the operator's own solution for no target, to nearly full accuracy."""
        operator = self.operator
        load = operator.solvable(operator.load(None))
        found = iteration.solve(operator, load, Tolerance(self.fine, _OFFSET_RTOL))
        return found.w / operator.scale
