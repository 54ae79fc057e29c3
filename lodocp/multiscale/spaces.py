"""The spaces of one multiscale solver, and the multigrid solver that starts from them."""

from dataclasses import replace
from typing import Self

from lodocp.arrays import Reals
from lodocp.meshes.nested_hierarchy import NestedHierarchy
from lodocp.multiscale.compressed.build import (
    Compressed,
    build_compressed,
    updated_compressed,
    with_initial_guess,
)
from lodocp.multiscale.compressed.in_time import CompressedStart
from lodocp.multiscale.lod.kernel import Localization
from lodocp.multiscale.lod.options import Options
from lodocp.multiscale.moments.cell_moments import number_moments
from lodocp.multiscale.moments.moment_space import MomentSpace
from lodocp.multiscale.whole_space import WholeSpace, build_space
from lodocp.problem.fine import FineProblem
from lodocp.substructure.coarse_cells import CoarseCells
from lodocp.substructure.cutting import cut_into_parts, usual_parts
from lodocp.substructure.decomposition import Decomposition
from lodocp.substructure.partition import Partition
from lodocp.systems.multigrid import InitialGuess, MultigridSolver
from lodocp.systems.space import Space


class Spaces:
    """A compressed space, a whole space or both. All methods are collective.

    Solves with a tolerance begin in the compressed space, or in the whole space if there is no
    compressed space. Plain Galerkin answers come from a whole space, which has the compressed
    space's moments and is built on demand.

    Attributes:
        fine: The problem.
        cells: The parts that both are built on.
        options: What was asked for.
        solver: The multigrid solver, with its initial guess in the compressed space or the whole
            space.
        compressed: The compressed space, if there is one.
        whole: The whole space of the options, if it has been built.
        points: `(basis functions, d)`, where each function of the whole space sits.
    """

    def __init__(
        self,
        solver: MultigridSolver,
        cells: Decomposition,
        gamma: float,
        options: Options,
        compressed: Compressed | None,
        whole: WholeSpace | None,
    ) -> None:
        self.fine = solver.fine
        self._gamma = gamma
        self.options = options
        self.solver = solver
        self.cells = cells
        self.compressed = compressed
        self.whole = whole
        if compressed is not None:
            self.points = number_moments(cells, options.degree or 0, compressed.modes)[1]
        else:
            assert whole is not None
            self.points = whole.points
            self.solver = solver.starting_from(InitialGuess(whole.space))

    @classmethod
    def build(
        cls, fine: FineProblem, gamma: float, options: Options, in_time: bool = False
    ) -> Self:
        """Run the offline stage of a solver.

        The moment space with a tolerance gets a compressed space, and its whole space is left for
        later. The paper's space, the ideal method and an infinite tolerance get a whole space at
        once. A problem in time has an initial guess of its own, so the steady one is left out.
        """
        solver = MultigridSolver(fine)
        cells = _decompose(fine, options.parts)
        if options.is_compressed:
            compressed = build_compressed(cells, gamma, options, solver)
            solver = solver if in_time else with_initial_guess(solver, compressed, gamma)
            return cls(solver, cells, gamma, options, compressed, None)
        whole = build_space(cells, gamma, options, solver)
        return cls(solver, cells, gamma, options, None, whole)

    def updated(self, fine: FineProblem, gamma: float, in_time: bool = False) -> Self:
        """Return the spaces of a problem on the same meshes, and keep the basis if it serves.

        Args:
            fine: The new problem, whose coefficient differs in places.
            gamma: The gamma of the new problem, for which the coarse matrix is factored.
            in_time: Whether the spaces are for a problem in time.
        """
        options = self.options
        if in_time:
            options = replace(options, coupled=options.coupled and fine.has_complex_form)
        compressed = self.compressed and updated_compressed(
            self.compressed, self.fine, fine, self.options.degree or 0
        )
        if compressed is None:
            return self.build(fine, gamma, options, in_time)
        solver = MultigridSolver(fine)
        solver = solver if in_time else with_initial_guess(solver, compressed, gamma)
        return type(self)(solver, self.cells, gamma, options, compressed, None)

    def start_in_time(self) -> CompressedStart | None:
        """Return the compressed space as the initial guess of the cycle in time, if any."""
        basis = self.compressed and self.compressed.basis
        return CompressedStart(basis) if basis else None

    @property
    def modes(self) -> list[Reals] | None:
        """The eigenfunctions of each owned cell; None for the paper's space. Not collective."""
        if self.compressed is not None:
            return self.compressed.modes
        space = self.whole and self.whole.space
        return space.coordinates.modes if isinstance(space, MomentSpace) else None

    @property
    def localization(self) -> Localization | None:
        """What the correctors took: in the compressed space, or else in the whole space."""
        built = self.compressed or self.whole
        return built.localization if built else None

    def whole_space(self) -> Space:
        """Return the whole space of the options, building it if need be.

        It takes the compressed space's eigenfunctions, so that both spaces have the same basis
        functions.
        """
        if self.whole is None:
            self.whole = build_space(self.cells, self._gamma, self.options, self.solver, self.modes)
        return self.whole.space

    def decoupled_space(self) -> Space:
        """Build the whole space that a(., .) alone gives, for a solver whose own is coupled."""
        options = replace(self.options, coupled=False)
        return build_space(self.cells, self._gamma, options, self.solver).space


def _decompose(fine: FineProblem, parts: int | None) -> Decomposition:
    """Return the coarse cells of nested meshes, or else a partition. Collective.

    Args:
        fine: The problem.
        parts: How many a partition should have; None for the usual number.
    """
    hierarchy = fine.hierarchy
    fixed = fine.boundary.nodes
    if isinstance(hierarchy, NestedHierarchy):
        return CoarseCells(fine)
    layout = cut_into_parts(hierarchy, fixed, parts or usual_parts(hierarchy))
    return Partition(hierarchy, fixed, layout)
