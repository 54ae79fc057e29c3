"""The Galerkin solution in the compressed space, as the first iterate of the cycle in time.

The coarse system has the form of the fine one, with the basis functions for nodes. It is too large
to factor with all its steps, so the same cycle solves it, roughly. Every rank does all of that.
"""

from functools import cached_property

from mpi4py import MPI

import numpy as np
from scipy.sparse import csr_array, diags_array

from lodocp.arrays import Reals
from lodocp.buffers import aligned
from lodocp.linalg.distributed import Nodes
from lodocp.loops import LANES, loops_in_time
from lodocp.multigrid.block_system import Blocks, BlockSystem, Energy, Stop
from lodocp.multigrid.error_factors import ErrorFactors
from lodocp.multigrid.in_time.solver import MultigridInTime
from lodocp.multigrid.in_time.system import Loads, SystemInTime
from lodocp.multigrid.level import FineLevel, Level
from lodocp.multigrid.levels import Interpolation, Levels
from lodocp.multiscale.compressed.compressed_space import CompressedBasis, without_slight
from lodocp.parallel import collective, summed

# The coarse cycle stops when a step is below the first share of the solution. If that takes more
# steps than the second number, the fine cycle starts without it.
_COARSE_RTOL = 0.1
_MOST_STEPS = 12
# A basis function has no part in the function 1 if its coefficient is below this share.
_NO_PART = 1e-8


class _CoarseSystem:
    """One system's matrices on the basis, with their cycle. Making it is collective."""

    def __init__(self, basis: CompressedBasis, system: SystemInTime, top: FineLevel) -> None:
        comm = top.nodes.comm
        self.fine = system
        dofs = basis.decomposition.hierarchy.halo

        def lumped(values: Reals) -> csr_array:
            weights = dofs.spread(dofs.padded(np.maximum(top.matrix(values).sum(axis=1), 0)))
            with collective(comm):
                return basis.lumped(weights)

        masses = {
            id(values): values for values in (system.storage, system.blocks.o, system.blocks.c)
        }
        shares = {id(system.blocks.a): basis.stiffness} | {k: lumped(x) for k, x in masses.items()}
        # The coarsening takes the vector of ones for the smoothest, so that must be the function 1.
        constant = basis.constant
        sizes = np.where(
            abs(constant) > _NO_PART * abs(constant).max(), constant, np.median(abs(constant)) or 1
        )
        self._sizes = sizes[:, None, None]
        whole = {}
        for key, share in shares.items():
            matrix = without_slight(MPI.COMM_SELF, csr_array(comm.allreduce(share)), constant)
            whole[key] = csr_array(diags_array(sizes) @ matrix @ diags_array(sizes))
        nodes = Nodes(MPI.COMM_SELF, len(basis.constant))
        pattern = csr_array(sum(map(abs, whole.values())))
        level = Level(nodes, csr_array(pattern + pattern.T).sorted_indices())
        values = {key: level.values_of(matrix) for key, matrix in whole.items()}
        blocks = Blocks(*(values[id(x)] for x in system.blocks[:3]))
        energy = blocks.a
        if system.blocks.transposed is not None:
            transposed = level.values_of(csr_array(whole[id(system.blocks.a)].T))
            blocks = blocks._replace(transposed=transposed)
            energy = np.mean(level.upwinded(blocks.a, transposed), axis=0)
        self._blocks = BlockSystem(blocks, system.shift, given_energy=Energy(energy))
        self._storage = values[id(system.storage)]

        fixed = np.zeros(nodes.size, bool)
        self.top = FineLevel(
            level, blocks.a, self._storage, fixed, energy, transposed=blocks.transposed
        )
        self._system = self._like(system)
        weights = self._storage[level.diagonal] / system.steps.duration
        self._multigrid = MultigridInTime(self._system, Levels(self.top, weights, system.shift))

    def _like(self, system: SystemInTime) -> SystemInTime:
        return SystemInTime(self._blocks, self._storage, system.steps, system.tracking)

    def solve(self, system: SystemInTime, load: Reals) -> Reals:
        """Return a rough solution for a `(functions, 2, width)` load; zero if there is none."""
        adjoint, state = np.ascontiguousarray((self._sizes * load).swapaxes(0, 1))
        loads = Loads.zero(len(load))._replace(adjoint=adjoint, state=state)
        factors = ErrorFactors(1.0, 1.0, is_conclusive=True)
        run = self._multigrid.run(
            self._like(system), loads, None, _EnergyAlone(_COARSE_RTOL), factors
        )
        for _ in range(_MOST_STEPS):
            run.step(np.ones(1, dtype=bool))
            if run.error_bounds[0] <= _COARSE_RTOL:
                return self._sizes * run.w
        return 0 * load


class _EnergyAlone(Stop):
    """A tolerance on the energy. The coarse masses have no constant that a mean could refer to."""

    def sizes_of(self, norms: Reals, w: Reals) -> Reals:
        return np.array([norms[0], [1e100], [1e100]])


class CompressedStart:
    """The `StartInTime` of a compressed basis. All methods are collective."""

    def __init__(self, basis: CompressedBasis) -> None:
        self._basis = basis
        self._coarse: dict[bool, _CoarseSystem] = {}

    @cached_property
    def _factors(self) -> tuple[Interpolation, Interpolation]:
        """The POD vectors and the amplitudes, each as a matrix whose columns are POD vectors."""
        pod_vectors, amplitudes = self._basis.sparse_factors()
        return Interpolation(pod_vectors, pod_vectors.shape[0]), Interpolation(
            amplitudes, amplitudes.shape[0]
        )

    def prepare(self, system: SystemInTime, top: FineLevel) -> None:
        """Assemble and coarsen the coarse system. The state equation's and the latest are kept."""
        known = self._coarse.get(bool(system.shift))
        if known is None or known.fine.steady is not system.steady:
            self._coarse[bool(system.shift)] = _CoarseSystem(self._basis, system, top)

    def correct(self, system: SystemInTime, top: FineLevel, residual: Reals) -> float:
        """Overwrite a residual with its Galerkin solution, and return the factor left to apply."""
        self.prepare(system, top)
        pod_vectors, amplitudes = self._factors
        halo = self._basis.decomposition.hierarchy.halo
        chunks = system.steps.width // LANES
        call = loops_in_time().call

        def zeros(rows: int) -> Reals:
            return aligned((rows, *residual.shape[1:]), np.float32)

        in_cells = zeros(pod_vectors.matrix.shape[1])
        load = zeros(amplitudes.matrix.shape[0])
        call("add_restriction", pod_vectors.record, chunks, top.nodes.spread(residual), in_cells)
        call("add_correction", amplitudes.record, chunks, in_cells, load)
        solution = self._coarse[bool(system.shift)].solve(system, summed(halo.comm, load))

        factor = float(abs(solution).max()) or 1.0
        in_cells.fill(0)
        residual.fill(0)
        call(
            "add_restriction", amplitudes.record, chunks, (solution / factor).astype("f4"), in_cells
        )
        call("add_correction", pod_vectors.record, chunks, in_cells, residual)
        halo.collect(residual[: halo.size])
        top.nodes.spread(residual)
        return factor
