"""One optimal state and control."""

import copy
import math
import os
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple, NoReturn

import dolfinx
import numpy as np
import numpy.typing as npt

from lodocp.arrays import Reals
from lodocp.data.columns import by_name
from lodocp.data.data_types import Selection
from lodocp.io.results.writer import Result, write_result
from lodocp.optimization.exact_flows import flows_of
from lodocp.optimization.misfit import misfits
from lodocp.optimization.online import estimate_error
from lodocp.optimization.optima import Optima
from lodocp.optimization.solve_options import Multipliers
from lodocp.parallel import numerical_work, require_same
from lodocp.problem.applied import applied_at_corners
from lodocp.problem.flows import Budget, Flows
from lodocp.solvers.at_points import AtPoints
from lodocp.solvers.at_points import Fields as Fields  # Its public name is in this module.
from lodocp.solvers.call import Call
from lodocp.solvers.comparison import Comparison, MeshError
from lodocp.solvers.comparison import Errors as Errors  # So is this one.


class Norms(NamedTuple):
    """The product norms of the pair (p, s y), with s = sqrt(gamma).

    Attributes:
        energy: The norm in a(., .), without any convection.
        l2: The norm in L2.
    """

    energy: float
    l2: float


class Solution(AtPoints):
    """The optimal state and control for one target. Solvers make these.

    The fields are zero at the nodes that only inactive cells have. It stays valid after later
    solves and after its solver is closed. The fields and numbers are read without communication.

    Example:
        >>> import lodocp
        >>> rod = lodocp.mesh_of(lodocp.Raster([1.0] * 64))
        >>> solution = lodocp.solve(lodocp.ControlProblem(rod, 1.0, gamma=1e-8), target=3.0)
        >>> solution.at([[0.4], [0.5]]).state.round(1)
        array([3., 3.])
    """

    def __init__(self, optimum: Optima, call: Call) -> None:
        self._optimum = optimum
        self._call = call
        self._fine = optimum.model.fine
        if self._fine.comm.size > 1:  # Take the sum now, so that one rank alone may print it.
            _ = self.cost, self.readings, self.misfit
            optimum.settle()

    def _blank(self) -> Reals:
        return np.empty((self._fine.halo.size, 1))

    def _function(self, name: str, write: Callable[[Reals], Reals]) -> dolfinx.fem.Function:
        function = self._fine.hierarchy.function(name)
        write(function.x.array[:, None])
        return function

    @cached_property
    def state(self) -> dolfinx.fem.Function:
        """The state y, on the fine space."""
        return self._function("state", self._optimum.states)

    @cached_property
    def control(self) -> dolfinx.fem.Function:
        """The control u: u_d + p / gamma, clipped to the bounds, and zero where it does not act.

        It is continuous, so it falls to zero only in the cells around a region of control. To
        integrate the control, use `applied`. With actuators, it is each rate spread over the nodes
        of its actuator, as a density.
        """
        return self._function("control", self._optimum.controls)

    @cached_property
    def applied(self) -> dolfinx.fem.Function:
        """The control as it acts, as a DG1 Function. Collective when first read.

        It equals `control` in the region of control, and is zero in all other cells. Its integral
        over the domain is all that the control puts in. A point's rate and a wall's flux are spread
        over the cells around them. A wall's value is no load, and is left out.
        """
        with numerical_work(self._fine.comm):
            corners = applied_at_corners(self._fine, self._optimum.control_values())
            return self._fine.hierarchy.corner_function("applied", corners)

    @property
    def rates(self) -> Reals | None:
        """The rate of each actuator or well, positive for an inflow; None if there are none."""
        return self._optimum.control_values()[:, 0].copy() if self._fine.control.columns else None

    @cached_property
    def readings(self) -> Reals | None:
        """The reading of each sensor; None without sensors."""
        if self._fine.observation.columns is None:
            return None
        unit = self._fine.observation.unit
        return self._fine.equation.absolute(self._optimum.observed(), unit)[:, 0]

    @property
    def actuators(self) -> dict[str, float]:
        """The `rates` by name; empty for a distributed control."""
        return by_name(self._fine.control.columns, self.rates)

    wells = actuators

    @property
    def multipliers(self) -> Multipliers:
        """The shadow prices: by how much the cost rises for each unit that a limit rises.

        If the call had them, "total" is a number, and "constraints" is a list with an array for
        each constraint. A limit that is not reached has the price zero.
        """
        return copy.deepcopy(self._optimum.multipliers)

    @cached_property
    def _flows(self) -> Flows:
        with self._optimum.model.working():
            return flows_of(self._optimum)

    def flux(self, facets: Selection) -> float:
        """Return what enters the domain through some facets of its boundary. Collective.

        It comes from the residual of the state equation, so the fluxes balance the loads exactly.
        What a flow carries across the boundary is not part of it.

        Args:
            facets: Facet tags or their names, MeshTags, facet indices, or a marker function of x.
        """
        return self._flows.through(self._fine.walls.chosen("facets", facets))

    def budget(self) -> Budget:
        """Return all that enters the domain, by actuator, source, reaction, flow and wall.

        The result is a dict that sums to zero, and prints as a table. Collective.

        Example:
            >>> import lodocp
            >>> rod = lodocp.mesh_of(lodocp.Raster([1.0] * 64))
            >>> problem = lodocp.ControlProblem(rod, 1.0, source=1.0, actuators={"pump": [0.5]})
            >>> print(lodocp.solve(problem, None, bounds=(-3, -3)).budget())
            pump    -3
            source  +1
            walls   +2
        """
        return self._flows.budget()

    @property
    def sensors(self) -> dict[str, float]:
        """The `readings` by the sensors' names; empty without sensors."""
        return by_name(self._fine.observation.columns, self.readings)

    @cached_property
    def adjoint(self) -> dolfinx.fem.Function:
        """The adjoint state p."""
        return self._fine.equation.adjoint_function(self._optimum.adjoints()[:, 0])

    @cached_property
    def cost(self) -> float:
        """The cost of this state and control, with all the terms that the call has named."""
        return float(self._optimum.costs()[0])

    @cached_property
    def misfit(self) -> float:
        """`|y - y_d| / |y_0 - y_d|`, where y_0 is the state for u = 0.

        It is 1 where the control does nothing, and 0 on the target. Without a target it is NaN.
        """
        return float(misfits(self._optimum)[0])

    @property
    def effort(self) -> float:
        """The norm of u - u_d that the cost uses."""
        return math.sqrt(self._optimum.squared_efforts[0])

    @property
    def gamma(self) -> float:
        """The gamma that was solved for."""
        return self._optimum.options.gamma

    @property
    def iterations(self) -> int:
        """The outer steps of a solve with inequalities; otherwise `krylov_iterations`."""
        steps = self._optimum.newton_steps
        return self.krylov_iterations if steps is None else steps

    @property
    def krylov_iterations(self) -> int:
        """The steps on the fine problem that the tolerance took; 0 for a Galerkin solution."""
        return int(self._optimum.iterations[0])

    @property
    def active_set(self) -> npt.NDArray[np.int8]:
        """For each local dof or rate, -1 at the control's lower bound, 1 at its upper, else 0."""
        if self._optimum.options.bounds is None:
            return np.zeros(len(self._fine.control.rows), dtype=np.int8)
        return self._optimum.active_set()[:, 0].astype(np.int8)

    @cached_property
    def error_estimate(self) -> float:
        """The estimated energy error relative to the fine solution. Collective when first read.

        Reading it takes a few more cycles, to see how far the solution still moves. With actuators
        or sensors it is a bound, and often far above the true error.
        """
        return estimate_error(self._optimum)

    def norm(self) -> Norms:
        """Return the energy and L2 norms of the pair (p, s y). Collective."""
        fine = self._fine
        with numerical_work(fine.comm):
            w = self._optimum.w
            baseline = 1j * self._optimum.options.scale * fine.equation.absolute(0.0)
            square = fine.mass.squares(fine.equation.unscaled(w) + baseline)[0]
            return Norms(fine.equation.energy(w), math.sqrt(square))

    def mesh_error(self) -> MeshError:
        """Estimate the distance from the answer on an infinitely fine mesh. Collective.

        `error_estimate` and `rtol` refer to the exact answer on the same mesh. This solves again
        with every edge halved, and returns 1.5 times the distance from that answer. That takes
        about 4 (in 3D, 8) times the work and memory of a first answer.

        Raises:
            ValueError: If the problem has a form of your own, comes from a saved space, or has
                data that you have changed since. `relative_error` compares any two meshes.

        Example:
            >>> import lodocp
            >>> rod = lodocp.mesh_of(lodocp.Raster([1.0] * 16))
            >>> solution = lodocp.solve(lodocp.ControlProblem(rod, 1.0, gamma=1e-3), target=1.0)
            >>> 0.001 < solution.mesh_error().control < 0.02
            True
        """
        options = self._optimum.options
        finer, refinement = self._call.refined(options.gamma, options.rtol)
        with numerical_work(self._fine.comm):
            comparison = Comparison(self._fine, finer._fine, refinement)
            state, control = comparison.state_and_control(self._optimum, optimum_of(finer))
        return MeshError.of(state, control, self.cost, finer.cost)

    def relative_error(self, reference: "Solution") -> Errors:
        """Return the errors relative to another solution. Collective.

        The reference may be on another mesh of the same domain. The solution with fewer nodes is
        then interpolated on the other's mesh, where the norms are taken.

        Args:
            reference: Its norms are the denominators.

        Raises:
            ValueError: If it belongs to another domain, or has other actuators.
        """
        given = repr(reference) if isinstance(reference, Solution) else type(reference).__name__
        require_same(self._fine.comm, reference=given)
        if not isinstance(reference, Solution):
            raise TypeError(
                f"reference must be a Solution, not {type(reference).__name__}. Get one from "
                "FineSolver(problem).solve(target)."
            )
        with numerical_work(self._fine.comm):
            comparison = Comparison(self._fine, reference._fine)
            return comparison.steady(self._optimum, optimum_of(reference))

    def write(self, path: str | os.PathLike[str]) -> None:
        """Write `state`, `control`, `adjoint`, `applied` and the coefficient. Collective.

        Args:
            path: Ends in `.xdmf`, `.vtu` or `.bp` (VTX) for ParaView, or in `.npz` for NumPy.
        """
        write_result(result_of(self), path)

    def __reduce__(self) -> NoReturn:
        raise TypeError(
            "A Solution cannot be pickled, since it refers to meshes on MPI ranks. Keep "
            "solution.state.x.array and solution.cost, or use solution.write('result.npz')."
        )

    def __repr__(self) -> str:
        steps = f", iterations={self.iterations}" if self.iterations else ""
        return f"Solution(cost={self.cost:.10g}, gamma={self.gamma:g}{steps})"


def optimum_of(solution: Solution) -> Optima:
    """Return the arrays behind a solution."""
    return solution._optimum


def flows_behind(solution: Solution) -> Flows:
    """Return the flows of a solution. Collective."""
    return solution._flows


def result_of(solution: Solution) -> Result:
    """Return the record from which a solution is written or drawn."""
    y, u, p = (field.x.array for field in (solution.state, solution.control, solution.adjoint))
    numbers = solution.cost, solution.gamma, solution.actuators, solution.sensors
    optimum = optimum_of(solution)
    return Result(optimum.model.fine, y, u, p, optimum.control_values(), *numbers)
