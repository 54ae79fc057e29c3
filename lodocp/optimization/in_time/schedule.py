"""The rates of some actuators at all steps: one quadratic or linear program in stages.

The unknowns of a step are the rates u, and then a bound e >= |u| for each rate that has a sparsity.
To find the least relaxation t of the bounds on the state, t is a last unknown of the first step.
A further state carries t to all other steps. Each row of `cumulative` has a state too, which sums
that row over the steps.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from lodocp.arrays import Indices, Mask, Reals
from lodocp.linalg.quadratic import program as dense
from lodocp.linalg.quadratic.scaling import scales
from lodocp.linalg.stagewise.interior_point import solve
from lodocp.linalg.stagewise.program import Program, Recursion, Rows
from lodocp.optimization.bounds import Bounds, is_far
from lodocp.optimization.in_time.dynamics import Dynamics
from lodocp.optimization.in_time.options import OptionsInTime
from lodocp.optimization.in_time.state_rows import StateInequalities

# A linear program gets this share of each price as a curvature, so that its steps are finite.
_RIDGE = 1e-10
# A rate this near to a bound, beside its unit, is set to the bound.
_AT_BOUND = 1e-7
# A curvature or a singular value below this, beside 1, is lost in rounding.
_ROUNDING = 1e-13


class Limits(NamedTuple):
    """The limits `lower[n] <= now @ u_n - before @ u_(n-1) <= upper[n]` on the rates."""

    lower: Reals
    now: Reals
    upper: Reals
    before: Reals | None = None


class _Units(NamedTuple):
    """A unit for each rate, for the state, and for the cost of a step of the mean length."""

    rates: Reals
    state: float
    cost: float


class Schedule(NamedTuple):
    """What one program has given.

    Attributes:
        rates: `(steps, actuators)`.
        units: `(actuators,)`, the units that the program was solved in.
        error: The estimated relative error of the rates; infinite if no rates were found.
        is_endless: Whether the cost falls without end.
        multipliers: The shadow prices of `total`, `constraints` and `cumulative`.
        relaxation: t, if the program has sought it.
        is_tied: Whether some actuators do the same at the same price, and gamma is positive but
            too small to share the work among them.
    """

    rates: Reals
    units: Reals
    error: float
    is_endless: bool
    multipliers: dict[str, Any]
    relaxation: float
    is_tied: bool


class SchedulePrograms:
    """The programs of one call on one reduced model. They differ in their bounds on the state.

    Args:
        dynamics: The model.
        options: The prices and the limits.
        weights: `(steps, terms or 1)`, the weights of the tracking terms.
        data: `(steps, terms)`, their data.
    """

    def __init__(
        self, dynamics: Dynamics, options: OptionsInTime, weights: Reals, data: Reals
    ) -> None:
        self._dynamics = dynamics
        self._options = options
        self._steps = steps = dynamics.evolution.steps
        self._modes, self._count = dynamics.recursion.inputs.shape[1:]
        self._weights = weights
        self._data = data
        self._root: Reals = np.zeros((0, self._modes + self._count))
        if data.shape[1]:
            self._root = dynamics.observed @ dynamics.coefficients

        def by_step(history: Reals | None) -> Reals:
            return np.zeros((len(steps), self._count)) if history is None else steps.rows(history)

        bounds = options.bounds or Bounds.none(self._count)
        self._lower, self._upper = map(by_step, (bounds.lower, bounds.upper))
        self._desired = by_step(options.desired_history)
        # The sparsity of a rate that has one sign is a price.
        sparsity = by_step(options.sparsity)
        signs = 1.0 * (self._lower >= 0) - (self._upper <= 0)
        self._price = by_step(options.price) + signs * sparsity
        self._sparsity = sparsity * ((self._lower < 0) & (self._upper > 0))
        self._is_sparse: Mask = self._sparsity.any(axis=0)
        self._limits = self._all_limits()
        self._on_means = _on_means(options, steps.duration, self._count)

    def _all_limits(self) -> list[Limits]:
        """Return the bounds, `total`, the `constraints` and the ramp, as far as there are any."""
        options = self._options
        steps = self._steps
        identity = np.eye(self._count)
        limits = [Limits(self._lower, identity, self._upper)]
        if options.totals is not None:
            lower, upper = steps.rows(options.totals).T[..., None]
            limits.append(Limits(lower, np.ones((1, self._count)), upper))
        for each in options.constraints:
            lower, upper = (np.tile(side, (len(steps), 1)) for side in (each.lower, each.upper))
            limits.append(Limits(lower, each.matrix, upper))
        if options.ramp is not None:
            most = steps.rows(options.ramp) * steps.lengths[:, None]
            most[0] = np.inf
            limits.append(Limits(-most, identity, most, identity))
        return limits

    def _held_responses(self) -> Reals:
        """Return `(steps, modes + actuators, actuators)`, (x_n, u_n) for each rate held at 1."""
        recursion = self._dynamics.recursion
        held = np.zeros((len(self._steps), self._modes + self._count, self._count))
        held[:, self._modes :] = np.eye(self._count)
        held[:, : self._modes] = recursion.accumulated(recursion.inputs.copy())
        return held

    def _units(self, on_state: StateInequalities) -> _Units:
        """Return the units of a small program in which the rates are the same at all steps."""
        steps = self._steps
        shares = steps.lengths / steps.duration
        held = self._held_responses()
        roots = np.sqrt(self._weights / steps.duration)
        tracked = (roots[..., None] * (self._root @ held)).reshape(-1, self._count)
        root = math.sqrt(self._options.gamma)
        effects = on_state.rows @ (self._dynamics.coefficients @ held[-1])

        rows = [effects]
        limits = [on_state.limits]
        for each in (each for each in [*self._limits[1:], self._on_means] if each.before is None):
            for sign, side in ((-1, each.lower), (1, each.upper)):
                tightest = (sign * side).min(axis=0)
                rows.append(sign * each.now[~is_far(tightest)])
                limits.append(tightest[~is_far(tightest)])
        lower = self._lower.min(axis=0)
        upper = self._upper.max(axis=0)
        program = dense.Program(
            matrix=np.vstack([tracked, root * np.eye(self._count)]),
            data=np.append(roots * self._data, root * shares @ abs(self._desired)),
            price=shares @ self._price,
            lower=np.where(is_far(lower), -np.inf, lower),
            upper=np.where(is_far(upper), np.inf, upper),
            rows=np.vstack(rows),
            limits=np.concatenate(limits),
        )
        rates, _ = scales(program)

        state = abs(effects * rates).max(initial=0) or abs(on_state.limits).max(initial=0)
        curvatures = ((program.matrix * rates) ** 2).sum(axis=0)
        prices = shares @ (abs(self._price) + self._sparsity) * rates
        cost = float(np.max([curvatures, prices])) or 1.0
        return _Units(rates, float(state) or 1.0, cost * float(steps.lengths.mean()))

    def solve(self, on_state: StateInequalities, rtol: float, relaxes: bool = False) -> Schedule:
        """Return the optimal rates within some bounds on the state.

        Args:
            on_state: The bounds on the state.
            rtol: The relative error allowed.
            relaxes: Whether to minimise the violation t of those bounds in the place of the cost.
        """
        units = self._units(on_state)
        count = self._count
        sparse = np.flatnonzero(self._is_sparse & (not relaxes))
        extra = len(sparse) + relaxes
        shares = self._steps.lengths / self._steps.lengths.mean()
        sums = relaxes + len(self._on_means.now)

        def on_stages(matrix: Reals) -> Reals:
            """Return a matrix on (x, u) as one on the stage vectors."""
            between = np.zeros((len(matrix), sums + count + extra))
            on_rates = np.pad(matrix[:, self._modes :] * units.rates, [(0, 0), (0, extra)])
            return np.hstack([matrix[:, : self._modes], between, on_rates])

        known = self._dynamics.recursion
        inputs = np.pad(known.inputs * units.rates, [(0, 0), (0, 0), (0, extra)])
        terms, on_sums, sizes_of_sums = self._sums(units.rates, extra, relaxes)
        recursion = Recursion(known.decays, inputs).with_sums(terms)
        rows = on_stages(on_state.rows @ self._dynamics.coefficients) / units.state
        root = on_stages(self._root[:0] if relaxes else self._root)
        price, curvature = self._terms_in_unknowns(units, sparse, relaxes)
        if relaxes:
            rows[:, self._modes] = -1

        least = float(curvature[0, :count].min() / shares[0])
        on_rates, sizes = self._rows_on_rates(units.rates, sparse, relaxes)
        program = Program(
            recursion=recursion,
            root=root,
            weights=self._weights / units.cost if len(root) else np.zeros((len(shares), 1)),
            data=self._data[:, : len(root)],
            curvature=np.where(curvature > 0, curvature, shares[:, None] * _ridge(least, price)),
            price=price,
            inequalities=[
                on_rates,
                on_sums,
                Rows(rows, on_state.limits / units.state, on_state.steps),
            ],
            shares=shares,
        )
        point = solve(program, rtol, least)
        unknowns = point.z[:, -count - extra :]
        forces = program.split(point.multipliers * units.cost * (not relaxes))
        return Schedule(
            rates=self._at_bounds(unknowns[:, :count] * units.rates, units.rates),
            units=units.rates,
            error=point.error,
            is_endless=point.is_endless,
            multipliers=self._multipliers(
                _in_table(forces[0], sizes), _in_table(forces[1], sizes_of_sums)
            ),
            relaxation=units.state * unknowns[0, -1] * relaxes,
            is_tied=self._is_tied(units.rates, price[:, :count], curvature[0, :count] / shares[0]),
        )

    def _is_tied(self, units: Reals, prices: Reals, curvatures: Reals) -> bool:
        """Return whether the cost cannot tell apart some combinations of the rates but by rounding.

        Args:
            units: `(actuators,)`, the units of the rates.
            prices: `(steps, actuators)`, in the program's units.
            curvatures: `(actuators,)`, the curvatures that gamma gives, in the program's units.
        """
        is_flat = (curvatures > 0) & (curvatures < _ROUNDING)
        if is_flat.sum() < 2:
            return False
        states = (self._dynamics.coefficients @ self._held_responses()[-1] * units)[:, is_flat]
        effects = np.vstack([states / (abs(states).max() or 1), prices[:, is_flat]])
        return bool(np.linalg.matrix_rank(effects, rtol=_ROUNDING) < is_flat.sum())

    def _terms_in_unknowns(self, units: _Units, sparse: Indices, relaxes: bool) -> Reals:
        """Return `(2, steps, unknowns)`, the prices and the curvatures in the program's units."""
        count = self._count
        gamma = self._options.gamma
        terms = np.zeros((2, len(self._steps), count + len(sparse) + relaxes))
        price, curvature = terms
        if relaxes:
            price[0, -1] = len(self._steps)
            return terms
        price[:, :count] = (self._price - gamma * self._desired) * units.rates
        price[:, count:] = (self._sparsity * units.rates)[:, sparse]
        curvature[:, :count] = gamma * units.rates**2
        return terms * self._steps.lengths[:, None] / units.cost

    def _rows_on_rates(self, units: Reals, sparse: Indices, relaxes: bool) -> tuple[Rows, Reals]:
        """Return the rows on (v_(n-1), v_n), and a table of their sizes.

        The table is `(steps, rows of a step)`: each of `_limits` below and then above, and then the
        rows of e and t. It is zero where there is no limit.
        """
        steps = len(self._steps)
        count = self._count
        extra = len(sparse) + relaxes
        matrices = []
        limits = []
        for each in self._limits:
            before = 0 * each.now if each.before is None else -each.before
            both = np.hstack([np.pad(x * units, [(0, 0), (0, extra)]) for x in (before, each.now)])
            matrices += [-both, both]
            limits += [-each.lower, each.upper]
        own = np.eye(count + extra)
        on_sizes = [sign * own[sparse] - own[count : count + len(sparse)] for sign in (-1, 1)]
        bounding = np.vstack([*on_sizes, -own[len(own) - relaxes :]])
        matrix = np.vstack([*matrices, np.pad(bounding, [(0, 0), (len(own), 0)])])
        table = np.hstack([*limits, np.zeros((steps, len(bounding)))])

        lengths = np.linalg.norm(matrix, axis=1)
        lengths[lengths == 0] = 1
        at, row = np.nonzero(~is_far(table))
        rows = Rows(matrix[row] / lengths[row, None], table[at, row] / lengths[row], at)
        return rows, lengths * ~is_far(table)

    def _sums(self, units: Reals, extra: int, relaxes: bool) -> tuple[Reals, Rows, Reals]:
        """Return the terms of the states that carry t and the sums, and the limits on the sums.

        The last result is `(2, sums)`, the sizes of the lower and of the upper rows. It is zero
        where there is no limit.
        """
        lower, matrix, upper, _ = self._on_means
        steps = self._steps
        count = len(steps)
        lengths = np.linalg.norm(matrix * units, axis=1)
        lengths[lengths == 0] = 1
        terms = np.zeros((count, relaxes + len(matrix), self._count + extra))
        terms[0, :relaxes, -1] = 1
        shares = steps.lengths[:, None, None] / steps.duration
        terms[:, relaxes:, : self._count] = shares * matrix * units / lengths[:, None]

        # A row acts on all steps. With their number as its factor, its multiplier has the size 1.
        table = np.vstack([-lower, upper])
        side, row = np.nonzero(~is_far(table))
        on_sums = count * (2 * side - 1.0)[:, None] * np.eye(len(matrix))[row]
        on_sums = np.pad(on_sums, [(0, 0), (0, 2 * terms.shape[2])])
        last = np.full(len(row), count - 1)
        rows = Rows(on_sums, count * table[side, row] / lengths[row], last)
        return terms, rows, steps.duration / count * lengths * ~is_far(table)

    def _at_bounds(self, rates: Reals, units: Reals) -> Reals:
        """Return rates that are exactly at the bounds, or at zero, where the method nears those."""
        rates = np.clip(rates, self._lower, self._upper)
        for end in (np.where(self._sparsity > 0, 0, np.inf), self._lower, self._upper):
            rates = np.where(abs(rates - end) <= _AT_BOUND * units, end, rates)
        return rates

    def _multipliers(self, forces: Reals, on_sums: Reals) -> dict[str, Any]:
        """Return the derivatives of the least cost by the limits, given the tables of forces."""
        ends = np.cumsum([len(each.now) for each in self._limits for _ in "lu"])
        parts = np.split(forces, ends, axis=1)[2:]
        prices = (below - above for below, above in zip(parts[::2], parts[1::2], strict=False))
        multipliers: dict[str, Any] = {}
        if self._options.totals is not None:
            multipliers["total"] = next(prices)[:, 0]
        if self._options.constraints:
            multipliers["constraints"] = [next(prices) for _ in self._options.constraints]
        if cumulative := self._options.cumulative:
            ends = np.cumsum([len(each.matrix) for each in cumulative])
            multipliers["cumulative"] = np.split(on_sums[0] - on_sums[1], ends[:-1])
        return multipliers


def _ridge(least: float, prices: Reals) -> Reals:
    """Return a curvature for the unknowns that have none, since the method needs one for each.

    Args:
        least: The least curvature of a rate. The result is far below it.
        prices: `(steps, unknowns)`. If `least` is zero, the result is far below the prices.
    """
    typical = abs(prices).mean(axis=0)
    typical[typical == 0] = typical[typical > 0].min(initial=1e-3)
    return _RIDGE * np.asarray(min(least, 1e-6) or typical)


def _on_means(options: OptionsInTime, duration: float, count: int) -> Limits:
    """Return `cumulative` as limits on the rates' means over the time, with one row of sides."""
    given = options.cumulative
    lower = np.concatenate([[], *(each.lower for each in given)])
    upper = np.concatenate([[], *(each.upper for each in given)])
    matrix = np.vstack([np.zeros((0, count)), *(each.matrix for each in given)])
    return Limits(lower[None] / duration, matrix, upper[None] / duration)


def _in_table(multipliers: Reals, sizes: Reals) -> Reals:
    """Return the multipliers of some scaled rows over their sizes, and zero where there is none."""
    forces = np.zeros(sizes.shape)
    forces[sizes > 0] = multipliers / sizes[sizes > 0]
    return forces
