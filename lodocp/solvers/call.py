"""What a solver was asked, so that the same can be asked on a refined mesh."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, cast

from lodocp.data.checksums import data_checksum
from lodocp.data.refined_data import RefinedData, cannot_refine
from lodocp.meshes.refinement import Refinement
from lodocp.optimization.bounds import as_pair
from lodocp.optimization.model import Model
from lodocp.optimization.optima import Optima
from lodocp.problem.control import data_of
from lodocp.problem.refined import refined_problem, require_refinable
from lodocp.problem.transient import (
    AnyProblem,
    evolution_of,
    for_gamma,
    has_changed,
    steady_part,
)
from lodocp.raster import Raster
from lodocp.solvers.forecast import forecasts, job_of, size_of
from lodocp.solvers.request import Pair, Request
from lodocp.systems.direct import DirectSolver
from lodocp.systems.in_time.solver import SolverInTime
from lodocp.systems.multigrid import MultigridSolver
from lodocp.systems.tolerance import DEFAULT_RTOL

# The refined problem is solved to this share of the first answer's tolerance, but no tighter than
# the second number.
_SHARE = 0.1
_TIGHTEST = 1e-6


@dataclass(frozen=True)
class Call:
    """One call of `solve` or `simulate`. It refers to the user's data, and copies nothing.

    Attributes:
        problem: The problem.
        request: The keywords.
        datum: The target, or the control of `simulate`.
        make_solver: The class `Solver`.
        is_forward: Whether the call was `simulate`.
        checksum: The checksum of the data, at the time of the call.
    """

    problem: AnyProblem
    request: Request
    datum: Any
    make_solver: Callable[..., Any]
    is_forward: bool = False
    checksum: int = 0

    def sealed(self) -> "Call":
        """Return this call with the present checksum of its data. Not collective."""
        hierarchy = data_of(steady_part(self.problem)).hierarchy
        end = getattr(self.problem, "times", [0.0])[-1]
        data = (self.datum, vars(self.request))
        return replace(self, checksum=data_checksum(data, hierarchy, float(end)))

    def refined(self, gamma: float, rtol: float) -> tuple[Any, Refinement]:
        """Return the answer on the mesh refined once, and the two meshes. Collective.

        Args:
            gamma: The gamma of the first answer.
            rtol: The tolerance of the first answer; infinity if it had none.
        """
        fine = data_of(steady_part(self.problem))
        require_refinable(self.problem)
        fine.hierarchy.require_unmoved()
        is_changed = has_changed(self.problem) or self.sealed().checksum != self.checksum
        if fine.comm.allreduce(int(is_changed)):
            raise cannot_refine(
                "an array, a Function or the values of a function of x have changed since they "
                "were given. Call mesh_error before you change them"
            )
        evolution = evolution_of(self.problem)
        data = RefinedData(Refinement(fine.hierarchy), evolution.timeline if evolution else None)
        problem = for_gamma(refined_problem(self.problem, data), gamma)
        keywords = self._keywords(data)
        rtol = _TIGHTEST if rtol == math.inf else max(_SHARE * min(rtol, DEFAULT_RTOL), _TIGHTEST)
        operator = fine.control if self.is_forward else fine.observation
        datum = data.in_time(self.datum, operator.column_count)
        with self._solver(problem, keywords, rtol) as solver:
            method = solver.simulate if self.is_forward else solver.solve
            return method(datum, **keywords), data.refinement

    def _keywords(self, data: RefinedData) -> dict[str, Any]:
        """Return the keywords that were given, for the refined mesh."""
        fine = data_of(steady_part(self.problem))
        rates = fine.control.column_count
        readings = fine.observation.column_count
        counts = {"total": 1, "state_bounds": None, "noise": readings}
        keywords = {}
        for name in filter(self.request.gives, Request.keywords()):
            value = getattr(self.request, name)
            count = counts.get(name, rates)
            if name in ("bounds", "state_bounds", "total"):
                sides = cast(Pair, as_pair(name, value))
                value = tuple(data.in_time(side, count) for side in sides)
            elif name == "initial_state" or (name == "final_target" and not readings):
                value = data.field(value)
            elif name in ("desired_control", "price", "sparsity", "noise", "ramp"):
                value = data.in_time(value, count)
            keywords[name] = value
        return {name: value for name, value in keywords.items() if name not in ("gamma", "rtol")}

    def _solver(self, problem: AnyProblem, keywords: dict[str, Any], rtol: float) -> Any:
        """Return the quicker of the cycle and the factorization."""
        fine = data_of(steady_part(problem))
        evolution = evolution_of(problem)
        job = job_of(1, keywords | {"rtol": rtol})._replace(may_build=False)
        size = size_of(fine)._replace(steps=len(evolution.steps) if evolution else 0)
        iterates = forecasts(size, job)[0].method != "direct"
        cycle = MultigridSolver(fine)
        in_time = evolution and SolverInTime(evolution, cycle, iterates)
        model = Model(cycle if iterates else DirectSolver(fine))
        return self.make_solver(problem, model, 0, rtol if iterates else None, in_time)


class Calls:
    """The call behind each solution of a batch. Nothing is collective.

    Args:
        call: The call, without a target.
        targets: What the user passed. Only a list or a tuple still has the targets afterwards.
    """

    def __init__(self, call: Call, targets: object) -> None:
        self._plain = call.sealed()
        given = targets if isinstance(targets, list | tuple) else ()
        # For nodal values, the samples are as good as the user's own array.
        self._own = {
            index: replace(call, datum=target).sealed()
            for index, target in enumerate(given)
            if callable(target) or isinstance(target, Raster | Mapping)
        }

    def of(self, index: int, optimum: Optima) -> Call:
        """Return the call of one solution, given its place in the batch and its optimum."""
        if index in self._own:
            return self._own[index]
        fine = optimum.model.fine
        target = fine.equation.absolute(optimum.targets.values, fine.observation.unit)[:, 0]
        is_unchanged = self._plain.sealed().checksum == self._plain.checksum
        call = replace(self._plain, datum=target)
        return call.sealed() if is_unchanged else call
