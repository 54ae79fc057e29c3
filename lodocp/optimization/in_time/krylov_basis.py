"""The rational Krylov basis of some actuators or sensors: the span of (A + pole S)^-1 B.

The poles are spread evenly in the logarithm, from 1 / T to 1 / tau. A Galerkin model on that span
has the exact response at every pole, and nearly the exact one at all frequencies between them.

Level 0 has eight poles, and each further level twice as many as the one before. The bases are
nested. Many poles and columns are solved for at once, as uncoupled steps of the cycle in time.

Real poles resolve a travelling pulse badly. So with a flow each level also adds `snapshots`. The
basis of some sensors has A^T in the place of A.
"""

import itertools
from dataclasses import replace

import numpy as np
import scipy.sparse

from lodocp.arrays import Indices, Reals
from lodocp.assembly.cell_matrices import CellMatrices
from lodocp.data.columns import Columns
from lodocp.loops import LANES
from lodocp.memory import require_memory
from lodocp.multigrid.in_time.system import Loads
from lodocp.multigrid.in_time.time_steps import TimeSteps
from lodocp.optimization.in_time.dynamics import Dynamics
from lodocp.optimization.in_time.snapshots import snapshots
from lodocp.parallel import summed
from lodocp.problem.evolution import Evolution
from lodocp.problem.operators import Operator
from lodocp.progress import shown
from lodocp.systems.in_time.solver import SolverInTime, ToleranceInTime
from lodocp.systems.system import Equation

# The tolerance of the solves that each level adds. The last is about what rounding allows.
TOLERANCES = (1e-3, 1e-4, 1e-6, 1e-8, 1e-10)
# The poles of level 0 reach from the first number over T to the second over the shortest step.
_LOWEST = 0.5
_HIGHEST = 3.0
# A direction is left out if it is below the first share of the solves' tolerance. Below the second
# share of the largest new direction, a Gram matrix cannot resolve it.
_NOISE = 0.003
_RESOLVED = 1e-7
# The pairs of columns that are solved together: so many, or fewer if the pairs times the nodes
# would be more than the second number, at a kilobyte each. Five pairs at once take half as long as
# one after another.
_MOST_PAIRS = 8
_MOST_NODES = 2_500_000
# The tolerance of the first steps, which show the size of each response.
_ROUGH = 0.2
# Snapshots have this many times the noise of the responses at the poles.
_SNAPSHOT_NOISE = 30
# The arrays of the basis's size that exist at the peak.
_COPIES = 3


def require_room_for_basis(evolution: Evolution, columns: Columns, level: int) -> None:
    """Refuse a level whose basis and programs cannot fit. Collective."""
    comm = evolution.fine.comm
    nodes = evolution.fine.hierarchy.node_count
    steps = len(evolution.steps)
    count = min(len(columns) * LANES * 2**level, nodes)
    on_each_rank = 4 * steps * len(columns) + 10 * count
    what = (
        f"A reduced model for {len(columns):,} {columns.name} on {nodes:,} fine nodes and "
        f"{steps:,} steps"
    )
    size = 8 * count * (_COPIES * nodes + on_each_rank * comm.size)
    require_memory(comm, size, what, f"Use fewer {columns.name} or a coarser mesh")


class KrylovBasis:
    """The levels of the basis, each made when first needed. All methods are collective.

    Args:
        solver: The linear solver in time.
        operator: B or C, which has columns.

    Attributes:
        error_bound: The largest bound on the error of a solve that has missed its tolerance.
    """

    def __init__(self, solver: SolverInTime, operator: Operator) -> None:
        assert operator.columns is not None
        self._solver = solver
        self._fine = fine = solver.fine
        self._columns = operator.columns
        self._equation = Equation.STATE if operator is fine.control else Equation.ADJOINT
        self.error_bound = 0.0
        self._levels: list[Dynamics] = []
        # First a state for each column that sets Dirichlet values. Then orthonormal functions.
        self._functions = np.zeros((fine.halo.size, int(self._columns.is_value.sum())))
        matrices = [fine.stiffness, fine.energy, solver.evolution.storage, fine.mass]
        if operator is fine.control and fine.observation.columns is None:
            matrices.append(fine.observation.matrices)
        self._grams: dict[CellMatrices, Reals] = {each: np.zeros((0, 0)) for each in matrices}
        steps = solver.evolution.steps
        self._range = np.log([_LOWEST / steps.duration, _HIGHEST / float(steps.lengths.min())])

    def dynamics(self, level: int) -> Dynamics:
        """Return the reduced model of a level."""
        if level >= len(self._levels):
            require_room_for_basis(self._solver.evolution, self._columns, level)
        while level >= len(self._levels):
            self._add_level(len(self._levels))
        return self._levels[level]

    def _poles(self, level: int) -> Reals:
        """Return `(groups, LANES)`, the poles that a level adds. Each group spans all scales."""
        count = LANES * 2**level
        places = np.arange(count)[slice(1, None, 2) if level else slice(None)] / count
        low, high = self._range
        return np.exp(low + (high - low) * places * LANES / (LANES - 1)).reshape(LANES, -1).T

    def _add_level(self, level: int) -> None:
        responses = self._responses(self._poles(level), TOLERANCES[level])
        owned = responses[: self._fine.halo.owned]
        sizes = np.sqrt(summed(self._fine.comm, np.einsum("ijk,ijk->jk", owned, owned)))
        for lift, column in enumerate(np.flatnonzero(self._columns.is_value)):
            if not level:
                self._functions[:, lift] = responses[:, column, 0]
            responses[:, column] -= self._functions[:, [lift]]
        responses /= np.where(sizes > 0, sizes, 1)
        new = self._orthonormal(responses.reshape(len(responses), sizes.size), TOLERANCES[level])
        del responses, owned
        known = len(self._grams[self._fine.mass])
        self._functions = np.hstack([self._functions, new])
        del new
        if not self._fine.is_symmetric:
            self._add_snapshots(level)
        functions = self._functions

        self._grams = {matrices: self._grown(matrices, known) for matrices in self._grams}
        for earlier in self._levels:  # So that the old array is freed.
            earlier.functions = functions[:, : earlier.functions.shape[1]]
        lowest = float(np.exp(self._range[0]))
        self._levels.append(
            Dynamics(self._solver.evolution, self._columns, functions, dict(self._grams), lowest)
        )

    def _add_snapshots(self, level: int) -> None:
        """Add the states at all steps that answer a random signal of each column."""
        fine = self._fine
        rtol = TOLERANCES[level]
        lifts = self._functions[:, : int(self._columns.is_value.sum())]
        found = snapshots(self._solver, self._equation, self._columns, lifts, level, rtol)
        for states, error_bound in found:
            self.error_bound = max(self.error_bound, error_bound)
            require_memory(
                fine.comm,
                8
                * _COPIES
                * fine.hierarchy.node_count
                * (states.shape[1] + self._functions.shape[1]),
                f"A reduced model for the {self._columns.name}",
                "Use fewer steps or a coarser mesh",
            )
            self._functions = np.hstack(
                [self._functions, self._orthonormal(states, _SNAPSHOT_NOISE * rtol)]
            )

    def _grown(self, matrices: CellMatrices, known: int) -> Reals:
        """Return a form's matrix on all functions, given that on the first few."""
        fine = self._fine
        functions = self._functions
        new = functions[:, known:]

        def tested(form: CellMatrices) -> Reals:
            is_stiffness = matrices is fine.stiffness or matrices is fine.energy
            return summed(
                fine.comm, functions.T @ (form.by_differences(new) if is_stiffness else form @ new)
            )

        gram = np.pad(self._grams[matrices], (0, new.shape[1]))
        gram[:, known:] = tested(matrices)
        if matrices.transposed is not matrices:
            gram[known:, :known] = tested(matrices.transposed)[:known].T
            return gram
        gram[known:] = gram[:, known:].T.copy()
        return (gram + gram.T) / 2

    def _responses(self, poles: Reals, rtol: float) -> Reals:
        """Return `(local dofs, columns, poles)`, the solutions of (A + pole S) y = each column."""
        count = len(self._columns)
        responses = np.empty((self._fine.halo.size, count, *poles.shape))
        most = 2 * int(np.clip(_MOST_NODES / self._fine.hierarchy.node_count, 1, _MOST_PAIRS))
        batches = np.array_split(np.arange(count), -(-count // most))
        work = list(itertools.product(batches, range(len(poles))))
        for batch, group in shown(self._fine.comm, work, "responses"):
            responses[:, batch[0] : batch[-1] + 1, group] = self._solved(batch, poles[group], rtol)
        return responses.reshape(len(responses), count, poles.size)

    def _solved(self, batch: Indices, poles: Reals, rtol: float) -> Reals:
        """Return `(local dofs, batch, LANES)`, the responses of some columns at eight poles.

        Half of the columns take the place of p. A chunk is one column, and a lane one pole.
        """
        solver = self._solver
        halo = self._fine.halo
        pairs = -(-len(batch) // 2)
        steps = TimeSteps((1 / poles).repeat(pairs), are_coupled=False)
        system = replace(solver.single_equation(self._equation), steps=steps)

        def at_all_poles(columns: scipy.sparse.csc_array) -> Reals:
            values = np.pad(columns[:, batch].toarray(), [(0, 0), (0, len(batch) % 2)])
            return values.repeat(LANES, axis=1).reshape(halo.size, 2, steps.width)

        adjoint, state = halo.collect(at_all_poles(self._columns.inflows)).swapaxes(0, 1).copy()
        loads = Loads.zero(halo.owned)._replace(adjoint=adjoint, state=state)
        w = None
        if self._columns.is_value[batch].any():
            w = solver.extended(at_all_poles(self._columns.lifting))
        w = solver.solve(system, loads, w, ToleranceInTime(_ROUGH)).w

        # The tolerance is on all responses together, so they are scaled alike.
        sizes = np.sqrt(
            summed(halo.comm, np.einsum("ijk,ijk->jk", w[: halo.owned], w[: halo.owned]))
        )
        sizes[sizes == 0] = 1
        w /= sizes
        adjoint /= sizes[0]
        state /= sizes[1]
        found = solver.solve(system, loads, w, ToleranceInTime(rtol), is_near=True)
        if found.failure:
            self.error_bound = max(self.error_bound, found.error_bound)
        responses = np.multiply(found.w, sizes, out=found.w)[: halo.size]
        return responses.reshape(halo.size, 2 * pairs, LANES)[:, : len(batch)]

    def _orthonormal(self, new: Reals, rtol: float) -> Reals:
        """Return an orthonormal basis of what some functions of the length 1 add to the known."""
        comm = self._fine.comm
        owned = slice(self._fine.halo.owned)
        known = self._functions[:, int(self._columns.is_value.sum()) :]
        for least in (_NOISE * rtol, 0.1):  # The second pass removes the rounding of the first.
            if known.shape[1]:
                new -= known @ summed(comm, known[owned].T @ new[owned])
            squares, directions = np.linalg.eigh(summed(comm, new[owned].T @ new[owned]))
            squares, directions = comm.bcast((squares, directions))
            is_kept = squares > max(least**2, _RESOLVED**2 * squares.max(initial=0))
            new = new @ (directions[:, is_kept] / np.sqrt(squares[is_kept]))
        return new
