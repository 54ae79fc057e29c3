"""The optimal control problem in time, as users state it."""

import copy
from typing import Any

import dolfinx
from numpy.typing import ArrayLike

from lodocp.arrays import Reals
from lodocp.data.checksums import data_checksum
from lodocp.data.data_types import Coefficient, Field
from lodocp.data.timeline import FieldInTime
from lodocp.parallel import numerical_work, require_same
from lodocp.problem.control import ControlProblem, agreed_data_of, data_of, with_gamma
from lodocp.problem.evolution import Evolution


class TransientProblem:
    """A `ControlProblem` whose state evolves in time, by backward Euler. Collective.

    With tau_n = t_n - t_(n-1), the state solves

        s (y_n - y_(n-1)) / tau_n - div(A grad y_n) + c y_n = u_n + f(t_n),      n = 1, ..., N.

    The cost is the sum of tau_n times the steady cost at t_n, plus any term for the final state.

    A *datum in time* is a function of `(x, t)`, an array with a row for each of `times[1:]`, or any
    steady datum. A dict by name may hold all three. The data are sampled here, once.

    Args:
        problem: The steady problem, with the coefficient, the control and the observation.
        times: t_0 < t_1 < ... < t_N. The steps may be uneven.
        storage: s > 0, in any form that a scalar coefficient takes.
        initial_state: y_0, a field. "steady" is the equilibrium without control, for the data at
            t_0. An array has no row for t_0, so its first row stands in.
        source: f, a datum in time. It replaces the steady problem's.
        flux: g, a datum in time. It replaces the steady problem's.
        boundary_values: y on the Dirichlet part, a datum in time. It replaces the steady problem's.

    Example:
        >>> import numpy as np
        >>> import lodocp
        >>> rod = lodocp.mesh_of(lodocp.Raster([1.0] * 64))
        >>> sealed = lodocp.ControlProblem(rod, 1.0, gamma=1e-8, dirichlet=False)
        >>> warm_up = lodocp.TransientProblem(sealed, np.linspace(0, 2, 21), storage=3.0)
        >>> plan = lodocp.solve(warm_up, lambda x, t: 5 * t)
        >>> float(plan[9].at([[0.5]]).control[0].round(2))  # u = s dy/dt
        15.0
    """

    def __init__(
        self,
        problem: ControlProblem,
        times: ArrayLike,
        storage: Coefficient = 1.0,
        initial_state: Field = 0.0,
        *,
        source: FieldInTime = None,
        flux: FieldInTime = None,
        boundary_values: FieldInTime = None,
    ) -> None:
        fine = agreed_data_of(problem)
        self._problem = problem
        with numerical_work(fine.comm):
            self._data = Evolution(
                fine,
                times,
                1.0 if storage is None else storage,
                0.0 if initial_state is None else initial_state,
            )
            self._data.replace_data(source, flux, boundary_values)
        self._given = {
            "storage": storage,
            "initial_state": initial_state,
            "source": source,
            "flux": flux,
            "boundary_values": boundary_values,
        }
        self._checksum = self._present_checksum()

    def _present_checksum(self) -> int:
        return data_checksum(self._given, self._data.fine.hierarchy, float(self.times[-1]))

    @property
    def problem(self) -> ControlProblem:
        """The steady problem."""
        return self._problem

    @property
    def times(self) -> Reals:
        """t_0, ..., t_N."""
        return self._data.timeline.times

    @property
    def gamma(self) -> float:
        """The price of the control."""
        return self._problem.gamma

    @property
    def mesh(self) -> dolfinx.mesh.Mesh:
        """The fine mesh."""
        return self._problem.mesh

    @property
    def function_space(self) -> dolfinx.fem.FunctionSpace:
        """The P1 or Q1 space on the fine mesh."""
        return self._problem.function_space

    def __repr__(self) -> str:
        times = self.times
        span = f"{len(times) - 1:,} steps from t={times[0]:g} to {times[-1]:g}"
        return f"TransientProblem({self._problem!r}, {span})"


type AnyProblem = ControlProblem | TransientProblem


def steady_part(problem: AnyProblem) -> ControlProblem:
    """Return the steady problem of a problem in time, and any other argument as it is."""
    return problem.problem if isinstance(problem, TransientProblem) else problem


def evolution_of(problem: AnyProblem) -> Evolution | None:
    """Return the discrete data of a problem in time, or None for a steady one. Collective."""
    evolution = problem._data if isinstance(problem, TransientProblem) else None
    comm = agreed_data_of(steady_part(problem)).comm
    require_same(comm, problem="steady" if evolution is None else f"{len(evolution.steps)} steps")
    return evolution


def given_in_time(problem: TransientProblem) -> dict[str, Any]:
    """Return the user's own objects for the data of a problem in time, by keyword."""
    return problem._given


def has_changed(problem: AnyProblem) -> bool:
    """Return whether this rank sees that the user's objects have changed since the statement."""
    fine = data_of(steady_part(problem))
    if isinstance(problem, TransientProblem) and problem._present_checksum() != problem._checksum:
        return True
    return data_checksum(vars(fine.given), fine.hierarchy) != fine.checksum


def for_gamma(problem: AnyProblem, gamma: float) -> AnyProblem:
    """Return a problem of either kind with another gamma, which shares all its data."""
    if not isinstance(problem, TransientProblem):
        return with_gamma(problem, gamma)
    other = copy.copy(problem)
    other._problem = with_gamma(problem.problem, gamma)
    return other
