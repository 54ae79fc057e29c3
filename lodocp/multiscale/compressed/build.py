"""Building the compressed space of the default solver: its offline stage, from top to bottom."""

import logging
import math
from dataclasses import dataclass, replace

from mpi4py import MPI

import numpy as np

from lodocp.arrays import Complexes, Indices, Reals
from lodocp.memory import memory_at_hand, release_freed_memory
from lodocp.multiscale.compressed.compressed_space import CompressedBasis, CompressedSpace, thinned
from lodocp.multiscale.compressed.compression import compress, wave_loads
from lodocp.multiscale.lod.basis import Basis
from lodocp.multiscale.lod.correctors import Accuracy
from lodocp.multiscale.lod.footprint import Footprint
from lodocp.multiscale.lod.kernel import Localization, compute_correctors
from lodocp.multiscale.lod.options import Options
from lodocp.multiscale.moments.cell_moments import MeshMoments, polynomial_counts
from lodocp.multiscale.moments.moment_coordinates import MomentCoordinates
from lodocp.multiscale.moments.moment_kernel import MomentKernel, corrector_accuracy
from lodocp.parallel import collective
from lodocp.problem.fine import FineProblem
from lodocp.substructure.condensation import CondensedSystem
from lodocp.substructure.decomposition import Decomposition
from lodocp.systems.multigrid import InitialGuess, MultigridSolver
from lodocp.systems.system import Equation, System
from lodocp.systems.tolerance import Tolerance

logger = logging.getLogger("lodocp")

# The tolerances of the solutions that give the POD vectors, and of the answer to the problem's
# data. Both only shape an initial guess, which the cycle corrects anyway.
_SAMPLE_RTOL = 0.1
_OFFSET_RTOL = 1e-4
# The seed of the targets on which the compressed space is tried. Those of the POD vectors count
# from 0.
_TRIAL_SEED = 2
# On hexahedra the correctors are half of a build, and their residual need only fall by this.
# That saves one MINRES step in three, and leaves the cycles on a random field as they are.
_RESIDUAL_ON_HEXAHEDRA = 0.12
# An update builds a new space once this share of the nodes has changed since the last build. With
# changes by a factor 300, a solve takes 2 cycles at 1% of the nodes, and 4 at 3%.
_STALE = 0.05
# A build may take 70% of the free memory, but no more than 5.5 kB for each fine node or 2 GB,
# whichever is larger. More would keep more eigenfunctions, and save cycles.
_SHARE = 0.7
_BYTES_A_NODE = 5500
_ALWAYS = 2e9
# The most eigenfunctions that a cell may have on average, by dimension. The build's time grows with
# their number, and the coarse solve's with its square, until that costs more than the cycles that
# it saves.
_MODES_A_CELL = {1: 3.0, 2: 3.0, 3: 1.0}
# A space that keeps less than this share of its eigenfunctions saves no more cycles than one with
# none, as on all of SPE10.
_LEAST_KEPT = 0.5


@dataclass(frozen=True)
class Compressed:
    """All that the build of a compressed space leaves. The condensed cells are not among it.

    Attributes:
        modes: For each owned cell, all local eigenfunctions; the basis may have left some out.
        basis: The compressed basis; None if no space fits in the memory.
        localization: The steps and layers that the correctors took.
        stale: The share of the fine nodes at which a(., .) has changed since.
    """

    modes: list[Reals]
    basis: CompressedBasis | None
    localization: Localization | None
    stale: float = 0.0


def build_compressed(
    cells: Decomposition, gamma: float, options: Options, solver: MultigridSolver
) -> Compressed:
    """Build the lean multiscale space from which solves start. Collective.

    The space is decoupled, and as rich as a `Budget` allows. docs/method.md has these steps under
    "One construction" and "The initial guess".

    Args:
        cells: The coarse cells or parts.
        gamma: The problem's, for which the basis is compressed and the coarse matrix factored.
        options: The options of the solver.
        solver: The multigrid solver of the problem, which finds the POD vectors.
    """
    fine = solver.fine
    degree = options.degree or 0
    operator = System.of(fine, Equation.ENERGY)
    options = replace(
        options, coupled=False, layers=1 if options.layers == "auto" else options.layers
    )

    # Coarsen for the cycle, which refuses a problem that is too large, and see what memory is left.
    system = _sampled_system(fine, gamma)
    solver.prepare(system)
    if fine.controlled_wall is not None:  # No basis function could follow the control on its wall.
        return _without_basis(cells)
    layers = options.layers if isinstance(options.layers, int) else cells.graph.count
    budget = Budget(operator, cells, degree, layers)
    if budget.needed(0) > budget.limit:
        _log(fine, f"No space fits in {budget.limit / 1e9:.3g} GB, so the cycle starts from zero")
        return _without_basis(cells)

    # Condense every cell, find its moments, and keep as many eigenfunctions as the budget allows.
    coordinates = MomentCoordinates(CondensedSystem(operator, cells), degree)
    modes = coordinates.modes
    counts = np.array(list(map(len, coordinates.modes)), dtype=int)
    most = budget.most_modes(counts)
    if fine.comm.allreduce(int((counts > most).any())):
        _log(
            fine,
            f"The space keeps at most {most} eigenfunctions a cell, so solves take more cycles",
        )
        coordinates = MomentCoordinates(coordinates.condensed, degree, [m[:most] for m in modes])

    # Correct the lifts tile by tile, by MINRES with the Schwarz shell, and sum them into the basis.
    kernel = MomentKernel(coordinates, operator.dtype)
    accuracy = _accuracy(options, fine, cells)
    summands, localization = compute_correctors(kernel, accuracy)
    basis = Basis(coordinates, summands)

    # Assemble the coarse stiffness matrix, on the true basis.
    with collective(fine.comm):
        stiffness = basis.stiffness() if fine.is_symmetric else basis.hermitian(fine.stiffness)
    stiffness = thinned(fine.comm, stiffness, coordinates.constant)

    # Compress the basis to the POD vectors that the solutions for some smooth targets have.
    loads = (_sample_loads(system, seed) for seed in range(2 if degree else 1))
    tolerance = Tolerance(fine, _SAMPLE_RTOL)
    samples = [solver.correction(system, load, tolerance).w for load in loads]
    compressed = Compressed(modes, compress(basis, stiffness, system, samples), localization)
    del coordinates, kernel, basis, samples  # The condensed cells are gigabytes in 3D.
    release_freed_memory()
    return compressed


def _without_basis(cells: Decomposition) -> Compressed:
    return Compressed([np.empty((0, b)) for b in cells.widths[cells.graph.owned]], None, None)


def with_initial_guess(
    solver: MultigridSolver, compressed: Compressed, gamma: float
) -> MultigridSolver:
    """Return a solver whose solves begin in a new, updated or loaded compressed space. Collective.

    This answers the problem's data, factors the coarse matrix for gamma, and measures what one
    cycle leaves of the error of a Galerkin solution.
    """
    fine = solver.fine
    system = _sampled_system(fine, gamma)
    solver.prepare(system)
    if compressed.basis is None:
        return solver
    space = CompressedSpace(fine, compressed.basis)
    if not fine.equation.is_homogeneous:
        state = System(fine, 0)
        stop = Tolerance(fine, _OFFSET_RTOL)
        space.offset = solver.solve(state, state.load(None), None, stop).w.copy()
    if gamma and space.serves(optimality := System(fine, 1 / math.sqrt(gamma))):
        space.factored(optimality)
    if not fine.acts_everywhere:
        return solver.starting_from(InitialGuess(space))
    loads = system.load(None) + wave_loads(fine, _TRIAL_SEED)
    return solver.starting_from(solver.tried(space, system, loads))


def updated_compressed(
    old: Compressed, before: FineProblem, fine: FineProblem, degree: int
) -> Compressed | None:
    """Return the old space for a coefficient that differs in places; None if in too many.

    The basis stays as it is, since the cycle mends what is wrong with it. The changed cells get
    new eigenfunctions, which the whole space would need. Collective.
    """
    if before.is_symmetric != fine.is_symmetric or fine.controlled_wall is not None:
        return None
    differs = before.stiffness.row_sizes() != fine.stiffness.row_sizes()
    stale = old.stale + fine.comm.allreduce(int(differs.sum())) / fine.comm.allreduce(differs.size)
    if stale > _STALE or old.basis is None:
        return None
    cells = old.basis.decomposition
    changed = cells.having((before.stiffness.entries != fine.stiffness.entries).any(axis=1))
    fresh = iter(
        MeshMoments(CondensedSystem(System.of(fine, Equation.ENERGY), cells, changed), degree).modes
    )
    modes = [next(fresh) if is_new else own for own, is_new in zip(old.modes, changed, strict=True)]
    return replace(old, modes=modes, stale=stale)


class Budget:
    """What a compressed space may take, fixed before its build begins. All is collective.

    Args:
        operator: The state equation.
        decomposition: The cells.
        degree: The degree of the polynomial moments.
        layers: The layers of the correctors' windows.

    Attributes:
        limit: The bytes, on all ranks together.
    """

    def __init__(
        self, operator: System, decomposition: Decomposition, degree: int, layers: int
    ) -> None:
        self._fine = operator.fine
        self._layers = layers
        self._cells = decomposition.graph.count
        self._footprint = Footprint(operator, decomposition)
        self._least = self._fine.comm.allreduce(int(polynomial_counts(decomposition, degree).sum()))
        nodes = self._fine.hierarchy.node_count
        self.limit = min(
            _SHARE * memory_at_hand(self._fine.comm), max(_BYTES_A_NODE * nodes, _ALWAYS)
        )

    def needed(self, modes: int) -> float:
        """Estimate the peak memory of a build with this many eigenfunctions in all."""
        return self._footprint.compressed(self._least + modes, self._layers)

    def most_modes(self, counts: Indices) -> int:
        """Return the most eigenfunctions that any one cell may keep within the budget.

        Args:
            counts: `(owned cells,)`, how many each has.

        Returns:
            That number; 0 if so few could be kept that they would save no cycle.
        """
        comm = self._fine.comm
        hierarchy = self._fine.hierarchy
        allowed = _MODES_A_CELL[hierarchy.dimension] * self._cells
        found = comm.allreduce(int(counts.sum()))
        for most in range(comm.allreduce(int(counts.max(initial=0)), MPI.MAX), 0, -1):
            modes = comm.allreduce(int(np.minimum(counts, most).sum()))
            if modes <= allowed and self.needed(modes) <= self.limit:
                return most if modes >= _LEAST_KEPT * found else 0
        return 0


def _accuracy(options: Options, fine: FineProblem, cells: Decomposition) -> Accuracy:
    """Return the accuracy of the correctors. It is looser for the usual space on hexahedra."""
    accuracy = corrector_accuracy(options, fine, cells.graph.count)
    is_usual = accuracy.layers == 1 and not options.degree
    if is_usual and fine.hierarchy.lattice.vertex_count == 8:
        return replace(accuracy, residual=_RESIDUAL_ON_HEXAHEDRA)
    return accuracy


def _sampled_system(fine: FineProblem, gamma: float) -> System:
    """Return the optimality system if control and observation cover the domain, or the state's."""
    return System(fine, 1 / math.sqrt(gamma) if fine.acts_everywhere else 0)


def _sample_loads(system: System, seed: int) -> Complexes:
    """Return the additive `(local dofs, LANES)` loads of smooth targets, drawn from a seed.

    The state equation is solved twice in one complex vector, so it gets other loads in its second
    copy.
    """
    loads = wave_loads(system.fine, seed)
    return loads if system.shift else loads + 1j * wave_loads(system.fine, 100 + seed)


def _log(fine: FineProblem, message: str) -> None:
    if fine.comm.rank == 0:
        logger.info(message)
