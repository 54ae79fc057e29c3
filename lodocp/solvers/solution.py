"""One optimal state and control."""

import math
import os
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import dolfinx
import numpy as np

from lodocp.io.results import Result, write_result
from lodocp.parallel import numerical_work
from lodocp.problem.system import System
from lodocp.solvers.core import Core
from lodocp.solvers.newton import Bounds


class Norms(NamedTuple):
    """The product norms of the pair (p, s y), with s = sqrt(gamma).

    Attributes:
        energy: The norm in a(., .).
        l2: The norm in L2.
    """

    energy: float
    l2: float


class Errors(NamedTuple):
    """Errors relative to a reference.

    Attributes:
        energy: In the energy norm of the pair (p, s y).
        l2: In its L2 norm.
        state: In the L2 norm of the state alone.
        control: In the L2 norm of the control alone.
    """

    energy: float
    l2: float
    state: float
    control: float


@dataclass(frozen=True)
class Answer:
    """What a solve has found: `(local dofs, 1)` values w = p + i s y with `system @ w = load`.

    The load is None where it is the target's own and was never formed.
    """

    w: np.ndarray
    system: System
    load: np.ndarray | None = None
    krylov_steps: int = 0
    newton_steps: int | None = None


class Solution:
    """The optimal state and control for one target. Solvers make these.

    It stays valid after later solves and after its solver is closed. Reading its fields and its
    cost needs no communication.
    """

    def __init__(
        self,
        core: Core,
        gamma: float,
        target: np.ndarray,
        bounds: Bounds | None,
        answer: Answer,
        remainder: float = 0.0,
    ) -> None:
        self._core, self._data, self._gamma = core, core.data, gamma
        self._bounds, self._answer, self._w = bounds, answer, answer.w
        self._target, self._remainder = target, remainder
        core.data.hierarchy.completed(self._w)
        if self._data.comm.size > 1:  # Take the sum now, so that one rank alone may print it.
            _ = self.cost

    def _control_values(self) -> np.ndarray:
        data, values = self._data, self._w.real[:, 0] / self._gamma
        values = values if self._bounds is None else self._bounds.project(values)
        return values if data.control_region is None else np.where(data.control_nodes, values, 0.0)

    def _state_values(self) -> np.ndarray:
        return self._w.imag[:, 0] / math.sqrt(self._gamma)

    @cached_property
    def state(self) -> dolfinx.fem.Function:
        """The state y, on the fine space."""
        return self._data.hierarchy.function("state", self._state_values())

    @cached_property
    def control(self) -> dolfinx.fem.Function:
        """The control u: p / gamma, clipped to the bounds, and zero off the control region."""
        return self._data.hierarchy.function("control", self._control_values())

    @cached_property
    def adjoint(self) -> dolfinx.fem.Function:
        """The adjoint state p."""
        return self._data.hierarchy.function("adjoint", self._w.real[:, 0])

    @cached_property
    def cost(self) -> float:
        """The cost of this state and control."""
        control = None if self._bounds is None else self._control_values()[:, None]
        return (
            float(self._data.costs(self._w, control, self._target, self._gamma)[0])
            + self._remainder / 2
        )

    @property
    def gamma(self) -> float:
        """The gamma that was solved for."""
        return self._gamma

    @property
    def iterations(self) -> int:
        """The Newton steps of a solve with `bounds`; otherwise `krylov_iterations`."""
        steps = self._answer.newton_steps
        return self.krylov_iterations if steps is None else steps

    @property
    def krylov_iterations(self) -> int:
        """The GMRES steps on the fine problem that `rtol` took; 0 without it."""
        return self._answer.krylov_steps

    @property
    def active_set(self) -> np.ndarray:
        """For each local dof, -1 at the lower bound, 1 at the upper one and 0 elsewhere."""
        if self._bounds is None:
            return np.zeros(len(self._w), dtype=np.int8)
        return self._bounds.active_set(self._w.real[:, 0] / self._gamma)

    @cached_property
    def error_estimate(self) -> float:
        """The estimated energy error relative to the fine solution. Collective when first read."""
        load = self._answer.load
        load = self._core.load(self._target, self._gamma) if load is None else load
        return self._core.estimate(self._answer.system, load, self._w)

    def _norms(self, w: np.ndarray) -> Norms:
        data = self._data
        return Norms(data.energy(w), math.sqrt(data.squares(data.mass, w)[0]))

    def norm(self) -> Norms:
        """Return the energy and L2 norms of the pair (p, s y). Collective."""
        with numerical_work():
            return self._norms(self._w)

    def relative_error(self, reference: "Solution") -> Errors:
        """Return the errors relative to another solution on the same meshes. Collective."""
        if not isinstance(reference, Solution):
            raise TypeError(
                f"reference must be a Solution, not {type(reference).__name__}. Get one from "
                "FineSolver(problem).solve(target)."
            )
        data = self._data
        if reference._data.hierarchy is not data.hierarchy:
            raise ValueError(
                "reference belongs to other meshes. Solve both on one NestedMeshes, for example "
                "with FineSolver(solver.problem)."
            )
        theirs = (
            reference._w.real + 1j * math.sqrt(self._gamma / reference._gamma) * reference._w.imag
        )
        errors, sizes = [*self._norms(self._w - theirs)], [*self._norms(theirs)]
        for field, mass in (
            (Solution._state_values, data.mass),
            (Solution._control_values, data.controlled),
        ):
            pair = np.column_stack([field(self) - field(reference), field(reference)])
            error, size = np.sqrt(data.squares(mass, pair)).tolist()
            errors.append(error)
            sizes.append(size)
        return Errors(
            *(e / n if n else math.inf if e else 0.0 for e, n in zip(errors, sizes, strict=True))
        )

    def write(self, path: str | os.PathLike[str]) -> None:
        """Write state, control, adjoint and coefficient to a file. Collective.

        Args:
            path: Ends in `.xdmf` or `.bp` (VTX) for ParaView, or in `.npz` for NumPy.
        """
        write_result(result_of(self), path)

    def __repr__(self) -> str:
        steps = f", iterations={self.iterations}" if self.iterations else ""
        return f"Solution(cost={self.cost:.10g}, gamma={self._gamma:g}{steps})"


def result_of(solution: Solution) -> Result:
    """Return the record from which a solution is written or drawn."""
    y, u, p = (field.x.array for field in (solution.state, solution.control, solution.adjoint))
    return Result(solution._data, y, u, p, solution.cost, solution.gamma)
