"""Building the start of the default solver: its offline stage, from top to bottom."""

import logging
import math
from dataclasses import dataclass, replace

from mpi4py import MPI

import numpy as np

from lodocp.arrays import Complexes, Indices, Reals
from lodocp.memory import memory_at_hand, release_freed_memory
from lodocp.multiscale.lod.basis import Basis
from lodocp.multiscale.lod.correctors import Accuracy
from lodocp.multiscale.lod.footprint import Footprint
from lodocp.multiscale.lod.kernel import Localization, compute_correctors
from lodocp.multiscale.lod.options import Options
from lodocp.multiscale.moments.cell_moments import MeshMoments, polynomial_counts
from lodocp.multiscale.moments.moment_coordinates import MomentCoordinates
from lodocp.multiscale.moments.moment_kernel import MomentKernel, corrector_accuracy
from lodocp.multiscale.start.compressed_space import CompressedBasis, CompressedSpace, thinned
from lodocp.multiscale.start.compression import compress, wave_loads
from lodocp.parallel import collective
from lodocp.problem.fine import FineProblem
from lodocp.substructure.condensation import CondensedSystem
from lodocp.substructure.decomposition import Decomposition
from lodocp.systems.multigrid import InitialGuess, MultigridSolver
from lodocp.systems.system import System
from lodocp.systems.tolerance import Tolerance

logger = logging.getLogger("lodocp")

# The tolerance of the solutions that give the profiles, and of the answer to the problem's data.
# Tighter ones lengthen the builds of benchmarks/run.py, for a start that the cycle corrects anyway.
_SAMPLE_RTOL, _OFFSET_RTOL = 0.1, 1e-4
# The seed of the targets on which the start is tried. Those of the profiles count from 0.
_TRIAL_SEED = 2
# On hexahedra the correctors are half of a build, and their residual need only fall by this.
# That saves one MINRES step in three, and leaves the cycles of random-48 as they are.
_RESIDUAL_ON_HEXAHEDRA = 0.12
# An update builds a new start once this share of the nodes has changed since the last build. More
# saves builds and costs cycles; benchmarks/updates.py shows both.
_STALE = 0.05
# A build may take this share of the free memory, but no more than these bytes for each fine node
# unless that is less than the last figure in all. More would keep more slow modes, and save cycles;
# the 3D fields of benchmarks/run.py give the peaks.
_SHARE, _BYTES_A_NODE, _ALWAYS = 0.7, 5500, 2e9
# The most slow modes that a cell may have on average, by dimension. The build's time grows with
# their number, and the coarse solve's with its square, until it costs more than the cycles that it
# saves. benchmarks/run.py has the cases on either side: spe10-layer, and stretched and spe10.
_MODES_A_CELL = {1: 3.0, 2: 3.0, 3: 1.0}
# A space that keeps less than this share of its slow modes saves no more cycles than one with none,
# as on spe10 of benchmarks/run.py.
_LEAST_KEPT = 0.5


@dataclass(frozen=True)
class Start:
    """All that the build of a start leaves. The condensed cells are not among it.

    Attributes:
        modes: For each owned cell, all its slow modes; the basis may have left some out.
        basis: The compressed basis; None if no space fits in the memory.
        localization: What its correctors took.
        stale: The share of the fine nodes at which a(., .) has changed since.
    """

    modes: list[Reals]
    basis: CompressedBasis | None
    localization: Localization | None
    stale: float = 0.0


def build_start(
    cells: Decomposition, gamma: float, options: Options, solver: MultigridSolver
) -> Start:
    """Build the lean multiscale space from which solves start. Collective.

    The space is decoupled, and as rich as a `Budget` allows. docs/method.md has these steps under
    "One construction" and "The start".

    Args:
        cells: The coarse cells or parts.
        gamma: The problem's, for which the basis is compressed and the coarse matrix factored.
        options: The solver's.
        solver: The multigrid solver of the problem, which finds the profiles.
    """
    fine, degree = solver.fine, options.degree or 0
    operator = System(fine, 0)
    options = replace(
        options, coupled=False, layers=1 if options.layers == "auto" else options.layers
    )

    # Coarsen for the cycle, which refuses a problem that is too large, and see what memory is left.
    system = _sampled_system(fine, gamma)
    solver.prepare(system)
    layers = options.layers if isinstance(options.layers, int) else cells.graph.count
    budget = Budget(operator, cells, degree, layers)
    if budget.needed(0) > budget.limit:
        _log(fine, f"No space fits in {budget.limit / 1e9:.3g} GB, so the cycle starts from zero")
        return Start([np.empty((0, b)) for b in cells.widths[cells.graph.owned]], None, None)

    # Condense every cell, find its moments, and keep as many slow modes as the budget allows.
    coordinates = MomentCoordinates(CondensedSystem(operator, cells), degree)
    modes, counts = coordinates.modes, np.array(list(map(len, coordinates.modes)), dtype=int)
    most = budget.most_modes(counts)
    if fine.comm.allreduce(int((counts > most).any())):
        _log(fine, f"The space keeps at most {most} slow modes a cell, so solves take more cycles")
        coordinates = MomentCoordinates(coordinates.condensed, degree, [m[:most] for m in modes])

    # Correct the lifts tile by tile, by MINRES with the Schwarz shell, and sum them into the basis.
    kernel, accuracy = MomentKernel(coordinates, operator.dtype), _accuracy(options, fine, cells)
    summands, localization = compute_correctors(kernel, accuracy)
    basis = Basis(coordinates, summands)

    # Assemble the coarse stiffness matrix, on the true basis.
    with collective(fine.comm):
        stiffness = basis.stiffness()
    stiffness = thinned(fine.comm, stiffness, coordinates.constant)

    # Compress the basis to the profiles that the solutions for some smooth targets have.
    loads = (_sample_loads(system, seed) for seed in range(2 if degree else 1))
    tolerance = Tolerance(fine, _SAMPLE_RTOL)
    samples = [solver.correction(system, load, tolerance).w for load in loads]
    start = Start(modes, compress(basis, stiffness, system, samples), localization)
    del coordinates, kernel, basis, samples  # The condensed cells are gigabytes in 3D.
    release_freed_memory()
    return start


def started(solver: MultigridSolver, start: Start, gamma: float) -> MultigridSolver:
    """Return a solver whose solves begin in a new, updated or loaded start. Collective.

    This answers the problem's data, factors the coarse matrix for gamma, and measures what one
    cycle leaves of the error of a Galerkin solution.
    """
    fine = solver.fine
    system = _sampled_system(fine, gamma)
    solver.prepare(system)
    if start.basis is None:
        return solver
    space = CompressedSpace(fine, start.basis)
    if not fine.equation.is_homogeneous:
        state = System(fine, 0)
        stop = Tolerance(fine, _OFFSET_RTOL)
        space.offset = solver.solve(state, state.load(None), None, stop).w.copy()
    if space.serves(optimality := System(fine, 1 / math.sqrt(gamma))):
        space.factored(optimality)
    if not fine.has_complex_form:
        return solver.starting_from(InitialGuess(space))
    loads = system.load(None) + wave_loads(fine, _TRIAL_SEED)
    return solver.starting_from(solver.tried(space, system, loads))


def updated_start(old: Start, before: FineProblem, fine: FineProblem, degree: int) -> Start | None:
    """Return the old start for a coefficient that differs in places, or None if too many do.

    Its basis stays as it is, since the cycle mends what is wrong with it. The changed cells get
    their own slow modes, which the whole space would need. Collective.
    """
    differs = before.stiffness.diagonal() != fine.stiffness.diagonal()
    stale = old.stale + fine.comm.allreduce(int(differs.sum())) / fine.comm.allreduce(differs.size)
    if stale > _STALE or old.basis is None:
        return None
    cells = old.basis.decomposition
    changed = cells.having((before.stiffness.entries != fine.stiffness.entries).any(axis=1))
    fresh = iter(MeshMoments(CondensedSystem(System(fine, 0), cells, changed), degree).modes)
    modes = [next(fresh) if is_new else own for own, is_new in zip(old.modes, changed, strict=True)]
    return replace(old, modes=modes, stale=stale)


class Budget:
    """What a start may take, fixed before its build begins. All is collective.

    Args:
        operator: The state equation.
        decomposition: The cells.
        degree: That of their polynomial moments.
        layers: Those of the correctors' windows.

    Attributes:
        limit: The bytes, on all ranks together.
    """

    def __init__(
        self, operator: System, decomposition: Decomposition, degree: int, layers: int
    ) -> None:
        self._fine, self._layers, self._cells = operator.fine, layers, decomposition.graph.count
        self._footprint = Footprint(operator, decomposition)
        self._least = self._fine.comm.allreduce(int(polynomial_counts(decomposition, degree).sum()))
        nodes = self._fine.hierarchy.node_count
        self.limit = min(
            _SHARE * memory_at_hand(self._fine.comm), max(_BYTES_A_NODE * nodes, _ALWAYS)
        )

    def needed(self, modes: int) -> float:
        """Estimate the peak memory of a build with this many slow modes in all."""
        return self._footprint.start(self._least + modes, self._layers)

    def most_modes(self, counts: Indices) -> int:
        """Return the most slow modes that any one cell may keep within the budget.

        Args:
            counts: `(owned cells,)`, how many each has.

        Returns:
            That number; 0 if so few could be kept that they would save no cycle.
        """
        comm, hierarchy = self._fine.comm, self._fine.hierarchy
        allowed = _MODES_A_CELL[hierarchy.dimension] * self._cells
        found = comm.allreduce(int(counts.sum()))
        for most in range(comm.allreduce(int(counts.max(initial=0)), MPI.MAX), 0, -1):
            modes = comm.allreduce(int(np.minimum(counts, most).sum()))
            if modes <= allowed and self.needed(modes) <= self.limit:
                return most if modes >= _LEAST_KEPT * found else 0
        return 0


def _accuracy(options: Options, fine: FineProblem, cells: Decomposition) -> Accuracy:
    """Return that of the moment space, but looser for the usual start on hexahedra."""
    accuracy = corrector_accuracy(options, fine, cells.graph.count)
    is_usual = accuracy.layers == 1 and not options.degree
    if is_usual and fine.hierarchy.lattice.vertex_count == 8:
        return replace(accuracy, residual=_RESIDUAL_ON_HEXAHEDRA)
    return accuracy


def _sampled_system(fine: FineProblem, gamma: float) -> System:
    """Return the optimality system if control and observation cover the domain, or the state's."""
    return System(fine, 1 / math.sqrt(gamma) if fine.has_complex_form else 0)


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
