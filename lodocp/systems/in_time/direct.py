"""The direct solvers in time: one for the state equation, and one for the optimality system."""

import numpy as np
import scipy.sparse
from scipy.sparse import csr_array, diags_array, eye_array, kron

from lodocp.arrays import Indices, Reals
from lodocp.linalg.direct import Mumps
from lodocp.linalg.distributed import Nodes
from lodocp.linalg.matrix import Matrix
from lodocp.memory import memory_at_hand, require_memory
from lodocp.multigrid.in_time.system import ADJOINT, STATE, Loads, SystemInTime
from lodocp.multigrid.level import FineLevel
from lodocp.problem.fine import FineProblem
from lodocp.progress import shown
from lodocp.systems.direct import is_affordable, least_factor_bytes

# The work of a factorization goes with the cube of its largest separator. One of this many nodes
# takes about a minute.
_AFFORDABLE_SEPARATOR = 2500
# Steps whose lengths differ by less than this share are solved with the same factors.
_SAME_STEP = 1e-9


def _separator(fine: FineProblem, steps: int) -> float:
    """Return the nodes of the smallest cut that halves the mesh of space and time."""
    nodes = fine.hierarchy.node_count
    return min(nodes, steps * nodes ** (1 - 1 / fine.hierarchy.dimension))


def _space_time_bytes(fine: FineProblem, steps: int) -> float:
    """Estimate the memory of the factors of an optimality system, from nested dissection."""
    return fine.hierarchy.node_count * steps * (3000 + 30 * _separator(fine, steps))


def can_factor(fine: FineProblem, steps: int | None) -> bool:
    """Return whether a direct solver fits, and takes no more than about a minute. Collective.

    Args:
        fine: The problem.
        steps: The steps of an optimality system; None for the state equation.
    """
    if steps is None:
        return is_affordable(fine)
    work = fine.hierarchy.node_count * steps * _separator(fine, steps) ** 2
    fits = _space_time_bytes(fine, steps) < memory_at_hand(fine.comm)
    return fits and work <= 4 * _AFFORDABLE_SEPARATOR**3


def residual(system: SystemInTime, top: FineLevel, loads: Loads, w: Reals) -> Reals:
    """Return the residual `(owned nodes, 2, steps)` of an iterate, with the steps in order."""
    steps = system.steps
    owned = top.nodes.owned
    columns = steps.columns
    a, o, c, s = map(top.matrix, (*system.blocks[:3], system.storage))
    on_adjoint = top.matrix(system.blocks.on_adjoint(system.shift))
    rate, before, after = (x[columns] for x in (steps.rate, steps.before, steps.after))
    p, y = w[..., columns].swapaxes(0, 1)

    rest = loads.steady[..., None].repeat(len(steps), axis=2)
    rest[:, ADJOINT, -1] += loads.last_adjoint
    rest[:, STATE, 0] += loads.first_state
    for equation, load in ((ADJOINT, loads.adjoint), (STATE, loads.state)):
        rest[:, equation] += 0 if load is None else load[:owned, columns]
    lack = -system.shift * system.tracking.weights(steps)[columns] * y
    lack += 0 if loads.targets is None else loads.targets[:, columns]
    acting = p if system.inactive is None else p * system.inactive[:, columns]
    rest[:, ADJOINT] -= on_adjoint @ p + s @ (rate * p - after * np.roll(p, -1, axis=1)) - o @ lack
    rest[:, STATE] -= a @ y + s @ (rate * y - before * np.roll(y, 1, axis=1))
    rest[:, STATE] += system.shift * (c @ acting)
    return rest * ~top.fixed[:owned, None, None]


def _free(top: FineLevel, values: Reals, on_fixed: float = 0.0) -> csr_array:
    """Return a matrix's owned rows as a square share, with a diagonal in the fixed rows."""
    free = diags_array(1.0 * ~top.fixed)
    share = top.matrix(values).copy()
    share.resize(free.shape)
    is_owned = np.arange(top.nodes.size) < top.nodes.owned
    return csr_array(free @ share @ free + diags_array(on_fixed * (top.fixed & is_owned)))


def _added(nodes: Nodes, w: Reals, change: Reals, columns: Indices) -> None:
    """Add an `(owned nodes, 2, steps)` change to some columns of a consistent iterate."""
    w[: nodes.owned, :, columns] += change
    nodes.spread(w)


class SpaceTimeFactors:
    """MUMPS's factors of a whole optimality system. The owner closes them. Collective.

    Raises:
        MemoryError: If they cannot fit.
    """

    def __init__(self, fine: FineProblem, top: FineLevel, system: SystemInTime) -> None:
        steps = system.steps
        count = len(steps)
        columns = steps.columns
        what = f"Factoring {count:,} steps on {fine.hierarchy.node_count:,} fine nodes at once"
        remedy = "Use FineSolver(problem, method='multigrid'), which needs far less"
        require_memory(fine.comm, _space_time_bytes(fine, count), what, remedy)
        self.system = system
        self._top = top

        each_step = eye_array(count)
        rate = diags_array(steps.rate[columns])
        earlier = eye_array(count, k=-1, format="csr")
        forward = rate - diags_array(steps.before[columns]) @ earlier
        backward = rate - diags_array(steps.after[columns]) @ earlier.T
        transposed, stiffness = (
            kron(_free(top, values, top.typical_stiffness), each_step)
            for values in (system.blocks.on_adjoint(system.shift), system.blocks.a)
        )
        storage, observed, controlled = (
            _free(top, x) for x in (system.storage, system.blocks.o, system.blocks.c)
        )
        observed = kron(observed, diags_array(system.tracking.weights(steps)[columns]))
        controlled = kron(controlled, each_step)
        if system.inactive is not None:
            controlled = controlled @ diags_array(system.inactive[:, columns].ravel())
        blocks: list[list[scipy.sparse.sparray]] = [
            [transposed + kron(storage, backward), system.shift * observed],
            [-system.shift * controlled, stiffness + kron(storage, forward)],
        ]
        numbers = (top.nodes.keys[:, None] * count + np.arange(count)).ravel()
        self._factors = Mumps(fine.comm, Matrix.of_blocks(blocks), numbers, top.nodes.owned * count)

    def correct(self, loads: Loads, w: Reals) -> None:
        """Add the solution for an iterate's residual to the iterate."""
        p, y = residual(self.system, self._top, loads, w).swapaxes(0, 1)
        change = self._factors.solve((p + 1j * y).reshape(-1, 1)).reshape(p.shape)
        fields = np.stack([change.real, change.imag], axis=1)
        _added(self._top.nodes, w, fields, self.system.steps.columns)

    def close(self) -> None:
        """Release the factors."""
        self._factors.close()


class Marching:
    """The state equation step by step, with the factors of A + S / tau. Collective.

    It solves for p too where the steps are not coupled. Otherwise p must have no load.

    Raises:
        MemoryError: If the factors cannot fit.
    """

    def __init__(self, fine: FineProblem, top: FineLevel, system: SystemInTime) -> None:
        needed = least_factor_bytes(fine.hierarchy.dimension, fine.hierarchy.node_count)
        remedy = "Use FineSolver(problem, method='multigrid'), which needs far less"
        require_memory(fine.comm, needed, "The fine factorization", remedy)
        self.system = system
        self._top = top
        self._rate = 0.0
        self._factors: Mumps | None = None

    def _factored(self, rate: float) -> Mumps:
        top = self._top
        if self._factors is None or abs(rate - self._rate) > _SAME_STEP * rate:
            self.close()
            values = self.system.blocks.a + rate * self.system.storage
            share = _free(top, values, top.typical_stiffness)
            matrix = Matrix(share, symmetric=True)
            if self.system.blocks.transposed is not None:
                matrix = Matrix(kron(share, eye_array(2), format="csr"), symmetric=False)
            self._factors = Mumps(top.nodes.comm, matrix, top.nodes.keys, top.nodes.owned)
            self._rate = rate
        return self._factors

    def correct(self, loads: Loads, w: Reals) -> None:
        """Add the solution for an iterate's residual to the iterate."""
        top = self._top
        nodes = top.nodes
        steps = self.system.steps
        storage = _free(top, self.system.storage)[: nodes.owned]
        change = residual(self.system, top, loads, w)
        earlier = np.zeros(nodes.size)
        for step in shown(nodes.comm, range(len(steps)), "steps"):
            column = steps.columns[step]
            p, y = change[..., step].T
            y += steps.before[column] * (storage @ nodes.spread(earlier))
            both = self._factored(steps.rate[column]).solve((p + 1j * y)[:, None])[:, 0]
            p[:] = both.real
            y[:] = earlier[: nodes.owned] = both.imag
        _added(nodes, w, change, steps.columns)

    def close(self) -> None:
        """Release the factors."""
        if self._factors is not None:
            self._factors.close()
        self._factors = None
