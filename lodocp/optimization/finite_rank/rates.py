"""The optimal rates of a few actuators within inequalities: one small quadratic program.

The unknowns are the rates u and the constants c of a `ReducedModel`. A rate with a price on |u|
that may take both signs is split into u = u+ - u-. A bound on the state at a node is a linear
inequality. It is added to the program only when it turns out to be violated.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from lodocp.arrays import Reals
from lodocp.linalg.quadratic.program import Outcome, Point, Program
from lodocp.linalg.quadratic.solver import optimum_on_face, solve
from lodocp.optimization.bounds import Bounds
from lodocp.optimization.finite_rank.inequalities import NO_RANK, Inequalities
from lodocp.optimization.finite_rank.optima import Coefficients
from lodocp.optimization.finite_rank.state_rows import StateRows
from lodocp.optimization.reduction.reduced_model import Fit, ReducedModel
from lodocp.optimization.solve_options import Multipliers, SolveOptions
from lodocp.systems.solver import Failure, Status

# The most times that violated bounds on the state are added to the program.
_MOST_ROUNDS = 200
# The least relaxation of the bounds on the state is found to this share of itself.
_LEAST_WITHIN = 1e-4
# A least relaxation below this share of the state is rounding, and is granted.
_GRANTED = 1e-8
# The factor on the effect of one random draw of the responses' errors.
_MARGIN = 10


class Rates(NamedTuple):
    """What the program has found.

    Attributes:
        coefficients: The optimum, or after a failure the nearest answer.
        forces: `(local dofs, 1)`, the additive forces by which bounds hold the state down, if any.
        multipliers: The shadow prices of `total` and `constraints`.
        rounds: The number of programs that were solved.
        failure: How the solve fell short; None if it did not.
    """

    coefficients: Coefficients
    forces: Reals | None
    multipliers: Multipliers
    rounds: int
    failure: Failure | None


class RateProgram:
    """The program for one target. Every rank solves all of it. Collective.

    Args:
        reduced: The model.
        fit: The tracking term.
        options: The other terms of the cost, and the inequalities.
        data: `(m, 1)`, the target in the basis of the fit.
        free: `(n, 1)`, the coefficients of the optimum without inequalities and prices.
    """

    def __init__(
        self, reduced: ReducedModel, fit: Fit, options: SolveOptions, data: Reals, free: Reals
    ) -> None:
        self._reduced = reduced
        self._fit = fit
        self._options = options
        self._data = data
        self._fine = reduced.responses.fine
        self._count = len(reduced.controls)
        self._pieces = len(reduced.goals)
        self._state_rows = None
        if options.state_bounds is not None:
            constants = fit.problem.free_unknowns(data, free)
            self._state_rows = StateRows(reduced, options.state_bounds, free, constants)
        self._named = options.linear_limits(self._count)
        self._known = self._linear_inequalities()
        self._granted = 0.0
        self._rounds = 0
        self._base = self._split_program()

    def _linear_inequalities(self) -> Inequalities:
        """Return the equations of the model, then `total`, then the rows of `constraints`."""
        reduced = self._reduced
        goals = reduced.goals[:, 0]
        limits = [(goals, (reduced.controls @ reduced.equations).T, goals)]
        limits += [(each.lower, each.matrix, each.upper) for each in self._named]
        lower, matrix, upper = map(np.concatenate, zip(*limits, strict=True))
        matrix = np.pad(matrix, [(0, 0), (0, self._pieces)])
        self._limit_count = len(matrix)
        return Inequalities.between(lower, matrix, upper, NO_RANK, np.arange(len(matrix)))

    def _split_program(self) -> Program:
        """Return the cost and the bounds for the unknowns (u or u+, c, u-), with no rows yet."""
        options = self._options
        problem = self._fit.problem

        def padded(values: Reals | None, absent: float) -> Reals:
            given = np.full(self._count, absent) if values is None else values[:, 0]
            return np.pad(given, (0, self._pieces), constant_values=absent)

        bounds = options.bounds or Bounds.none(self._count)
        lower = padded(bounds.lower, -np.inf)
        upper = padded(bounds.upper, np.inf)
        price = padded(options.price, 0.0)
        sparsity = padded(options.sparsity, 0.0)
        is_split = (sparsity > 0) & (lower < 0) & (upper > 0)
        self._split = np.flatnonzero(is_split)

        matrix = np.hstack([problem.matrix @ self._reduced.controls.T, problem.free])
        data = self._data[:, 0]
        if options.gamma:
            root = math.sqrt(options.gamma)
            matrix = np.vstack([matrix, root * np.eye(self._count, len(price))])
            data = np.append(data, root * padded(options.desired_values, 0.0)[: self._count])
        signs = np.where(upper > 0, 1, -1)
        return Program(
            matrix=self._widened(matrix),
            data=data,
            price=np.append(price + signs * sparsity, (sparsity - price)[is_split]),
            lower=np.append(np.where(is_split, 0, lower), np.zeros(len(self._split))),
            upper=np.append(upper, -lower[is_split]),
            rows=np.zeros((0, len(price) + len(self._split))),
            limits=np.zeros(0),
        )

    def _widened(self, matrix: Reals) -> Reals:
        """Return a matrix on (u, c) as one on the unknowns of the program."""
        return np.hstack([matrix, -matrix[:, self._split]])

    def _joined(self, x: Reals) -> Reals:
        """Return the unknowns of the program as `(rates + constants,)`."""
        size = self._count + self._pieces
        joined = x[:size].copy()
        joined[self._split] -= x[size : size + len(self._split)]
        return joined

    def _parts(self, x: Reals) -> tuple[Reals, Reals]:
        """Return the `(n, 1)` coefficients a and the `(k, 1)` constants c of some unknowns."""
        rates, constants = np.split(self._joined(x)[:, None], [self._count])
        return self._reduced.controls.T @ rates, constants

    def _program(self) -> Program:
        """Return the program with the inequalities that are known so far."""
        known = self._known
        limits = known.limits + self._granted * (known.ranks != NO_RANK)
        return replace(self._base, rows=self._widened(known.rows), limits=limits)

    def solve(self) -> Rates:
        """Return the optimum, or the nearest answer with a failure.

        Raises:
            ValueError: If the cost has no lower bound.
        """
        point = self._optimum()
        failure = None
        if point.outcome is Outcome.INFEASIBLE:
            point, failure = self._infeasible()
        if point.outcome is Outcome.UNBOUNDED:
            raise self._unbounded(point)
        if point.outcome is not Outcome.OPTIMAL and failure is None:
            failure = Failure(
                Status.UNSOLVED,
                "Rounding keeps the rates from being found within the bounds. Raise gamma, or "
                f"leave out {self._columns_name} that do the same as others.",
            )
        self._point = point
        return self._result(point, failure)

    @property
    def _columns_name(self) -> str:
        return self._reduced.responses.columns.name

    def _optimum(self, relaxes: bool = False) -> Point:
        """Solve the program, and add violated bounds on the state, until there are none.

        Args:
            relaxes: Whether to minimise the violation t of the bounds on the state in the place of
                the cost. The last unknown is then t.
        """
        for _ in range(_MOST_ROUNDS):
            self._rounds += 1
            program = self._program()
            if relaxes:
                program = program.relaxed(1.0 * (self._known.ranks != NO_RANK))
            point = solve(program)
            if self._state_rows is None or point.outcome in (Outcome.INFEASIBLE, Outcome.UNSETTLED):
                return point
            if point.ray is not None:
                new = self._state_rows.blocking(*self._parts(point.ray))
            else:
                allowed = point.x[-1] * (1 + _LEAST_WITHIN) if relaxes else self._granted
                new = self._state_rows.violated(*self._parts(point.x), allowed)
            if not len(new.rows):
                return point
            self._known = Inequalities.joined([self._known, new])
        return replace(point, outcome=Outcome.UNSETTLED)

    def _infeasible(self) -> tuple[Point, Failure | None]:
        """Return the rates that miss the limits least, with the failure that says by how much."""
        if self._state_rows is not None:
            point = self._optimum(relaxes=True)
            if point.outcome is Outcome.UNSETTLED:
                return point, None
            if point.outcome is Outcome.OPTIMAL:
                violation, size = self._state_rows.largest_violation(*self._parts(point.x))
                if violation > _GRANTED * size:
                    return point, out_of_reach(self._columns_name, violation)
                self._granted = 2 * _GRANTED * size
                return self._optimum(), None

        # The limits on the rates alone cannot be met.
        known = self._known
        self._known = Inequalities._make(part[known.ranks == NO_RANK] for part in known)
        program = self._program()
        sizes = abs(program.rows).max(axis=1)
        point = solve(program.relaxed(np.where(sizes > 0, sizes, 1.0)))
        labels = ["the balance of the flows"] * self._pieces
        labels += [label for each in self._named for label in each.labels()]
        blamed = dict.fromkeys(labels[i] for i in self._known.places[point.multipliers > 0])
        return point, Failure(
            Status.INFEASIBLE,
            f"No rates of the {self._columns_name} within their bounds meet "
            f"{' together with '.join(list(blamed)[:5])}. Widen one of these, or the bounds.",
        )

    def _unbounded(self, point: Point) -> ValueError:
        assert point.ray is not None and self._options.price is not None
        ray = self._joined(point.ray)[: self._count]
        worst = int((self._options.price[:, 0] * ray).argmin())
        return ValueError(
            f"The problem is unbounded: the cost falls without end as "
            f"{self._fine.control.place(worst)} {'rises' if ray[worst] > 0 else 'falls'}. Limit "
            "that rate with bounds=, or give a positive gamma."
        )

    def _result(self, point: Point, failure: Failure | None) -> Rates:
        """Return a point in the terms of the model. After a failure its multipliers are zero."""
        options = self._options
        problem = self._fit.problem
        known = self._known
        of_rows = np.zeros(len(known.limits)) if failure else point.multipliers
        a, constants = self._parts(point.x)
        residual: Reals = self._data - problem.matrix @ a - problem.free @ constants
        if point.residual is not None and not failure:
            residual = point.residual[: len(residual), None]
        of_limits = known.forces(of_rows, NO_RANK, self._limit_count)
        coefficients = Coefficients(
            control=a,
            state=a,
            constants=constants,
            residual=residual,
            adjoint_constants=-of_limits[: self._pieces, None],
            wanted=self._joined(point.x)[: self._count, None],
            bound_multipliers=self._bound_multipliers(point)[:, None] * (failure is None),
        )
        forces = None
        if self._state_rows is not None:
            forces = known.forces(of_rows, self._fine.comm.rank, self._fine.halo.size)[:, None]
        multipliers = options.named_multipliers(0.0 - of_limits[self._pieces :])
        return Rates(coefficients, forces, multipliers, self._rounds, failure)

    def _bound_multipliers(self, point: Point) -> Reals:
        """Return `(rates,)`, the multipliers of the user's bounds, and not of u+, u- >= 0."""
        size = self._count + self._pieces
        forces = point.bound_multipliers[: size + len(self._split)].copy()
        halves = np.append(self._split, np.arange(size, len(forces)))
        forces[halves] = np.maximum(forces[halves], 0)
        return self._joined(forces)[: self._count]

    def perturbation(self) -> Reals:
        """Return `(n, 1)`, how far the errors of the responses may move the optimum a.

        That is measured: the program gets random errors of that size, and is solved again with the
        same active set.
        """
        reduced = self._reduced
        random = np.random.default_rng(0)
        loaded = reduced.controls[:, : len(reduced.states.errors)]
        errors = np.pad(abs(loaded) @ reduced.states.errors, (0, self._pieces))
        offset_error = reduced.responses.uncontrolled.error

        def noise(weights: Reals) -> tuple[Reals, Reals]:
            """Return errors for some rows that are each a weight times a value of the state."""
            draws = weights[:, None] * random.choice([-1.0, 1.0], (len(weights), len(errors) + 1))
            return self._widened(draws[:, :-1] * errors), draws[:, -1] * offset_error

        program = self._program()
        is_tracked = np.arange(len(program.data)) < len(self._data)
        in_matrix, in_data = noise(self._options.observation.gain * is_tracked)
        in_rows, in_limits = noise(1.0 * (self._known.ranks != NO_RANK))
        perturbed = replace(
            program,
            matrix=program.matrix + in_matrix,
            data=program.data + in_data,
            rows=program.rows + in_rows,
            limits=program.limits + in_limits,
        )
        change = optimum_on_face(perturbed, self._point) - self._point.x
        return _MARGIN * self._parts(change)[0]


def out_of_reach(name: str, violation: float) -> Failure:
    """Return the failure of some actuators whose state passes its bounds by at least this much."""
    digit = 10.0 ** (math.floor(math.log10(violation)) - 3)
    return Failure(
        Status.INFEASIBLE,
        f"No rates of the {name} keep the state within state_bounds. The least relaxation of "
        f"state_bounds that can be met is {math.ceil(violation / digit - 1e-6) * digit:.4g}. "
        f"Widen them by that much, or widen the limits on the rates, or add {name}.",
        relaxation=violation,
    )
