"""The kernel of the quasi-interpolation Pi_H, whose lifts are the coarse hats."""

from abc import abstractmethod
from contextlib import ExitStack

import numpy as np

from lodocp.arrays import Complexes, Indices
from lodocp.linalg.blocks import Blocks, fetch
from lodocp.multiscale.lod.basis import Basis
from lodocp.multiscale.lod.basis_space import BasisSpace
from lodocp.multiscale.lod.correctors import Accuracy, CorrectorProblem, Summand, Tile, Window
from lodocp.multiscale.lod.footprint import interior_sizes, patch_entries, require_build_memory
from lodocp.multiscale.lod.kernel import Kernel, Localization, compute_correctors
from lodocp.multiscale.lod.options import Options
from lodocp.multiscale.paper.condensed_cells import CondensedCells, StiffnessCells
from lodocp.multiscale.paper.condensed_window import CondensedWindow
from lodocp.multiscale.paper.domain_kernel import DomainKernel
from lodocp.multiscale.paper.hat_coordinates import HatCoordinates
from lodocp.multiscale.paper.hat_correctors import HatCorrectors, WeaklyCoupledCorrectors
from lodocp.multiscale.paper.nodal_window import NodalWindow
from lodocp.multiscale.paper.probe_tuning import ProbeTuning, SingleHatTuning
from lodocp.substructure.coarse_cells import CoarseCells, EntityKeys
from lodocp.systems.solver import LinearSolver
from lodocp.systems.system import System

# Below this coupling, the real and the imaginary part of a corrector are best found in turn.
_WEAK_COUPLING = 30


class ProjectionKernel[W: Window](Kernel[W]):
    """The kernel of Pi_H, whose lifts are the hats, in condensed or in nodal coordinates.

    Attributes:
        domain: The kernel over the whole domain, which serves the probe.
    """

    def __init__(self, operator: System, kind: type[CondensedCells]) -> None:
        self.coarse = operator.fine.nested.coarse
        super().__init__(operator, self.coarse)
        lattice = self.fine.hierarchy.lattice
        size = sum(kind.sizes(lattice))
        interior = lattice.size - lattice.boundary_size
        cells = len(self.coarse.cells) * size * (8 * interior + operator.dtype.itemsize * size)
        factors = interior_sizes(CoarseCells(self.fine))[1]
        factors += patch_entries(EntityKeys(self.fine.nested, self.fine.coarse_boundary, size))
        require_build_memory(self.fine, cells + 8 * factors)
        self.cells = kind(operator)
        self.domain = DomainKernel(self.cells)
        self.points = self.coarse.points[self.fine.coarse_boundary.free_vertices]
        self._coupling = self.domain.coupling

    @property
    @abstractmethod
    def coordinates(self) -> HatCoordinates:
        """How the basis is written."""

    @abstractmethod
    def _tuning(self, options: Options) -> ProbeTuning:
        """Return what chooses the correctors' accuracy, from the error of the ideal space."""

    def corrected(self, options: Options) -> tuple[BasisSpace, Localization]:
        """Correct the hats, and again more tightly for as long as the probe finds a shortfall.

        Returns:
            The space that the probe has accepted, and what its correctors took.
        """
        tuning = self._tuning(options)
        while True:
            tuning.require_memory(tuning.accuracy.layers)
            summands, localization = compute_correctors(
                self, tuning.accuracy, tuning.require_memory
            )
            with ExitStack() as cleanup:
                space = self.span(summands)
                cleanup.callback(space.close)
                if tuning.has_probe:
                    space.factored(self.operator)  # The solves keep this, if the space is accepted.
                if tuning.accepts(space):
                    cleanup.pop_all()
                    return space, localization
            del space  # Free its memory before the next is built.

    def _stores(self) -> list[Blocks]:
        """Return what windows read of each cell."""
        return [*self.cells.forms, self.cells.averaging]

    def borrow(self, cells: Indices) -> None:
        """Fetch what windows need of these cells."""
        fetch(self.fine.comm, self._stores(), cells, self.coarse.owner)

    def give_back(self) -> None:
        """Drop the borrowed cells and the patches that other ranks own."""
        super().give_back()
        for store in self._stores():
            store.keep(self.coarse.owned)
        self.domain.patches.keep(self.domain.patches.owned())

    def span(self, summands: list[Summand]) -> BasisSpace:
        """Return the space of the hats with these corrections."""
        return BasisSpace(Basis(self.coordinates, summands))

    def offset(self, solver: LinearSolver) -> Complexes:
        """Return the boundary values plus one solve in the kernel, which takes the source too."""
        fine = self.fine
        values = np.zeros(fine.halo.size) if fine.boundary_values is None else fine.boundary_values
        load = (0 if fine.equation.forcing is None else fine.equation.forcing) - self.operator @ (
            values[:, None] + 0j
        )
        correction = self.domain.solve(load if self.operator.shift else load.real, 1e-11)
        return 1j * (fine.equation.relative(values)[:, None] + correction)


class CondensedKernel(ProjectionKernel[CondensedWindow]):
    """The hats corrected tile by tile, in condensed coordinates."""

    def __init__(self, operator: System) -> None:
        super().__init__(operator, CondensedCells)

    @property
    def coordinates(self) -> HatCoordinates:
        """The hats, the boundary values and the local projection of each cell."""
        return self.cells

    def _tuning(self, options: Options) -> ProbeTuning:
        return ProbeTuning(self.domain, self.coordinates, options)

    def lifts_on(self, number: int, cells: Indices) -> Indices:
        """Return the hats of a tile's free vertices."""
        functions = self.fine.coarse_boundary.function_of[np.unique(self.coarse.cells[cells])]
        return functions[functions >= 0]

    def _window(self, centres: Indices, cells: Indices) -> CondensedWindow:
        patches = self.domain.patches
        return CondensedWindow(patches, centres[patches.centres[centres]], cells)

    def _corrector_problem(
        self, window: CondensedWindow, tile: Tile, accuracy: Accuracy
    ) -> CorrectorProblem[CondensedWindow]:
        if 0 < self._coupling < _WEAK_COUPLING and accuracy.steps is None:
            return WeaklyCoupledCorrectors(window, tile, accuracy, self.operator)
        return HatCorrectors(window, tile, accuracy, self.operator)


class NodalKernel(ProjectionKernel[NodalWindow]):
    """The paper's method to the letter: each hat is corrected by itself, on fine nodal values."""

    margin = 1

    def __init__(self, operator: System) -> None:
        super().__init__(operator, StiffnessCells)

    @property
    def coordinates(self) -> HatCoordinates:
        """One coordinate for every node."""
        return self.cells.nodal

    def _tuning(self, options: Options) -> ProbeTuning:
        return SingleHatTuning(self.domain, self.coordinates, options)

    def tiles(self) -> list[Indices]:
        """Return the support of each hat."""
        return [
            self.coarse.stars[vertex] for vertex in self.fine.coarse_boundary.free_vertices.tolist()
        ]

    def lifts_on(self, number: int, cells: Indices) -> Indices:
        """Return the tile's one hat."""
        return np.array([number])

    def _stores(self) -> list[Blocks]:
        cells = self.cells
        terms = [term.matrices.blocks for term in self.operator.terms]
        bubbles = [cells.extensions, cells.interiors.factors, cells.gram] if cells.moments else []
        return [*super()._stores(), cells.projection, *terms, *bubbles]

    def _window(self, centres: Indices, cells: Indices) -> NodalWindow:
        patches = self.domain.patches
        coarse = self.coarse
        centres = centres[patches.centres[centres]]
        cells = coarse.around(coarse.cells[cells])
        overlaps = np.isin(coarse.cells[cells], centres).sum(axis=1)
        return NodalWindow(CondensedWindow(patches, centres, cells), overlaps)

    def _corrector_problem(
        self, window: NodalWindow, tile: Tile, accuracy: Accuracy
    ) -> CorrectorProblem[NodalWindow]:
        return HatCorrectors(window, tile, accuracy, self.operator)
