"""The keywords of a solve as the user gave them, and their way to checked options."""

import math
from dataclasses import dataclass, fields

from scipy.optimize import LinearConstraint

from lodocp.data.data_types import Field
from lodocp.errors import positive
from lodocp.optimization import terms
from lodocp.optimization.bounds import checked_control_bounds, checked_state_bounds, is_absent
from lodocp.optimization.solve_options import LinearLimits, SolveOptions
from lodocp.parallel import collective, require_same
from lodocp.problem.control import ControlProblem, checked_gamma, data_of, has_default_gamma

# `(lower, upper)`, or a dict of such pairs by name.
type Pair = tuple[Field | None, Field | None] | dict[str | int, tuple[Field | None, Field | None]]
type Total = tuple[float | None, float | None]
type Constraints = LinearConstraint | list[LinearConstraint]

_IN_TIME = ("final_target", "final_weight", "ramp", "cumulative", "initial_state")


def checked_rtol(rtol: object) -> float | None:
    """Return a tolerance that is None, below 1 or infinite, or say what is wrong with it."""
    if rtol is None:
        return None
    if isinstance(rtol, float) and rtol == math.inf:
        return math.inf
    return positive("rtol", rtol, below=1)


@dataclass(frozen=True, kw_only=True)
class Request:
    """The keywords that `solve` and `solve_many` share, which `solve` explains."""

    gamma: float | None = None
    rtol: float | None = None
    bounds: Pair | None = None
    desired_control: Field | None = None
    state_bounds: Pair | None = None
    price: Field | None = None
    sparsity: Field | None = None
    total: Total | None = None
    constraints: Constraints | None = None
    noise: Field | None = None
    final_target: Field | None = None
    final_weight: float | None = None
    ramp: Field | None = None
    cumulative: Constraints | None = None
    initial_state: Field | None = None

    @classmethod
    def keywords(cls) -> list[str]:
        """Return the names of the keywords."""
        return [field.name for field in fields(cls)]

    def gives(self, name: str) -> bool:
        """Return whether a keyword has a value that changes the problem."""
        value = getattr(self, name)
        return not is_absent(value) if name.endswith(("bounds", "total")) else value is not None

    def agreed(self, problem: ControlProblem, has_target: bool) -> tuple[float, float | None]:
        """Return gamma and any tolerance, having checked that all ranks ask alike. Collective."""
        fine = data_of(problem)
        with collective(fine.comm):
            has_rates = fine.control.columns is not None
            gamma = problem.gamma if self.gamma is None else checked_gamma(self.gamma, has_rates)
            rtol = checked_rtol(self.rtol)
        given = {name: "given" if self.gives(name) else None for name in self.keywords()}
        given["target"] = "given" if has_target else None
        same = given | {"gamma": gamma, "rtol": rtol}
        require_same(fine.comm, problem=f"problem {fine.number}", **same)
        return gamma, rtol

    def options(self, problem: ControlProblem, has_target: bool = True) -> SolveOptions:
        """Check and sample all. Without a tolerance of its own, the result has none. Collective."""
        fine = data_of(problem)
        gamma, rtol = self.agreed(problem, has_target)
        for name in filter(self.gives, _IN_TIME):
            raise ValueError(
                f"{name} belongs to a problem in time, and this one is steady. State it as "
                "lodocp.TransientProblem(problem, times)."
            )
        bounds = checked_control_bounds(self.bounds, fine) if self.gives("bounds") else None
        desired = None
        if self.desired_control is not None:
            desired = fine.control.sample("desired_control", self.desired_control, absent=0.0)
        state_bounds = None
        if self.gives("state_bounds"):
            state_bounds = checked_state_bounds("state_bounds", self.state_bounds, fine)
        constraints: tuple[LinearLimits, ...] = ()
        if self.constraints is not None:
            constraints = terms.checked_constraints(self.constraints, fine)
        return SolveOptions(
            gamma=gamma,
            rtol=rtol or math.inf,
            named=rtol not in (None, math.inf),
            observation=terms.weighted_observation(self.noise, has_target, fine),
            bounds=bounds,
            desired=desired,
            state_bounds=state_bounds,
            price=None if self.price is None else terms.checked_price(self.price, fine),
            sparsity=None if self.sparsity is None else terms.checked_sparsity(self.sparsity, fine),
            total=terms.checked_total(self.total, bounds, fine) if self.gives("total") else None,
            constraints=constraints,
            has_default_gamma=self.gamma is None and has_default_gamma(problem),
        )
