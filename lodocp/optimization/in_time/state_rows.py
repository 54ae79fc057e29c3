"""Choosing the nodes and the steps at which the bounds on the state become inequalities."""

from typing import NamedTuple

import numpy as np

from lodocp.arrays import Indices, Reals
from lodocp.optimization.bounds import Bounds, is_far
from lodocp.optimization.in_time.dynamics import Dynamics
from lodocp.parallel import maximum_norm
from lodocp.systems.in_time.solver import SolverInTime

# A violation below this share of the change that the rates make is left to the solver's rounding.
_ROUNDING = 1e-7
# The nodes whose states are formed together, so that they stay in the cache.
_BLOCK = 1024
# A row is given up, once, if the state keeps this share of its size away from the bound.
_DISTANT = 0.02


class StateInequalities(NamedTuple):
    """The inequalities `rows[i] @ c[steps[i]] <= limits[i]` on the combinations c, by step."""

    rows: Reals
    limits: Reals
    steps: Indices


class StateRows:
    """The bounds on the state that have been violated so far. All methods are collective.

    Args:
        solver: The linear solver, whose fine level tells which nodes are neighbours.
        bounds: The histories of the bounds at the local dofs.
        count: The number of actuators. An optimum has about that many active rows at each step.

    Attributes:
        violation: By how much the last state that was checked passes its bounds.
        size: The largest change that the rates of that state make.
    """

    def __init__(self, solver: SolverInTime, bounds: Bounds, count: int) -> None:
        self._comm = solver.fine.comm
        self._top = solver.top
        self._steps = solver.evolution.steps
        owned = solver.fine.halo.owned
        self._sides = {
            sign: side
            for sign, side in ((-1, bounds.lower), (1, bounds.upper))
            if not is_far(side).all()
        }
        has_bound = [
            ~is_far(side[:owned, self._columns(side)]).all(axis=1) for side in self._sides.values()
        ]
        self._nodes = np.flatnonzero(np.any(has_bound, axis=0)) if has_bound else np.zeros(0, int)
        self._most = 2 * count + 8
        self._taken: set[tuple[int, int, int]] = set()  # The step, the node and the sign of a row.
        self._given_up: set[tuple[int, int, int]] = set()
        self.violation = 0.0
        self.size = 0.0

    def _columns(self, history: Reals) -> Indices:
        return self._steps.columns if history.shape[1] > 1 else np.zeros(1, int)

    def _at(self, history: Reals, nodes: Indices, steps: Indices) -> Reals:
        return history[nodes, self._steps.columns[steps] * (history.shape[1] > 1)]

    def _own(self, dynamics: Dynamics, offset: Reals) -> StateInequalities:
        steps, nodes, signs = np.array(sorted(self._taken), dtype=int).reshape(-1, 3).T
        limits = -signs * self._at(offset, nodes, steps)
        for sign, side in self._sides.items():
            limits[signs == sign] += sign * self._at(side, nodes, steps)[signs == sign]
        return StateInequalities(signs[:, None] * dynamics.functions[nodes], limits, steps)

    def inequalities(self, dynamics: Dynamics, offset: Reals) -> StateInequalities:
        """Return the rows of all ranks, given a model and the state without control."""
        parts = zip(*self._comm.allgather(self._own(dynamics, offset)), strict=True)
        rows, limits, steps = map(np.concatenate, parts)
        order = np.argsort(steps, kind="stable")
        return StateInequalities(rows[order], limits[order], steps[order])

    def _excess(self, sign: int, nodes: Indices, change: Reals, offset: Reals) -> Reals:
        """Return `(nodes, steps)`, how far the states pass one side, given what the rates add."""
        room = self._sides[sign][nodes] - offset[nodes]
        room = room[:, self._columns(room)]
        return change - room if sign > 0 else room - change

    def add_violated(
        self, dynamics: Dynamics, offset: Reals, combinations: Reals, allowed: float
    ) -> bool:
        """Add some of the bounds that a state passes by more than `allowed`; return whether any."""
        count = len(combinations)
        worst = {sign: np.full(self._top.nodes.size, -np.inf) for sign in (-1, 1)}
        of_step = {sign: np.full(count, -np.inf) for sign in self._sides}
        at_step = {sign: np.zeros(count, int) for sign in self._sides}
        size = 0.0
        for first in range(0, len(self._nodes), _BLOCK):
            nodes = self._nodes[first : first + _BLOCK]
            change = dynamics.functions[nodes] @ combinations.T
            size = max(size, change.max(), -change.min())
            for sign in self._sides:
                excess = self._excess(sign, nodes, change, offset)
                worst[sign][nodes] = excess.max(axis=1)
                is_worse = (own := excess.max(axis=0)) > of_step[sign]
                at_step[sign][is_worse] = nodes[excess[:, is_worse].argmax(axis=0)]
                of_step[sign][is_worse] = own[is_worse]
        self.size = maximum_norm(self._comm, np.array(size))
        self.violation = maximum_norm(
            self._comm, np.maximum([x.max(initial=0) for x in worst.values()], 0)
        )

        least = allowed + _ROUNDING * self.size
        new: set[tuple[int, int, int]] = set()
        for sign in (-1, 1):
            nodes = self._candidates(self._top.nodes.spread(worst[sign]), least)
            if sign in self._sides:
                violated = np.flatnonzero(of_step[sign] > least)
                new |= _keys(violated, at_step[sign][violated], sign)
                change = dynamics.functions[nodes] @ combinations.T
                is_violated = self._excess(sign, nodes, change, offset) > least
                at, steps = np.nonzero(is_violated & (is_violated.cumsum(axis=0) <= self._most))
                new |= _keys(steps, nodes[at], sign)
        if not self._comm.allreduce(len(new - self._taken)):
            return False
        self._give_up_distant(dynamics, offset, combinations)
        self._taken |= new
        return True

    def _candidates(self, worst: Reals, least: float) -> Indices:
        """Return some violated nodes: the peaks of the violation first, and then others.

        The very worst lie side by side, so the others are drawn from further down too.
        """
        top = self._top
        violated = np.flatnonzero(worst[: top.nodes.owned] > least)
        if not len(violated):
            return violated
        violated = violated[np.argsort(-worst[violated])]
        around = np.maximum.reduceat(worst[top.columns], top.starts[:-1])
        peaks = violated[worst[violated] >= around[violated]][: self._most]
        others = violated[
            np.unique(np.geomspace(1, len(violated), self._most // 2).astype(int) - 1)
        ]
        return np.append(peaks, others[~np.isin(others, peaks)])

    def _give_up_distant(self, dynamics: Dynamics, offset: Reals, combinations: Reals) -> None:
        """Drop the rows that are far from active, since each row costs time in every step."""
        rows, limits, steps = self._own(dynamics, offset)
        is_distant = (
            limits - np.einsum("ij,ij->i", rows, combinations[steps]) > _DISTANT * self.size
        )
        distant = {key for key, is_so in zip(sorted(self._taken), is_distant, strict=True) if is_so}
        self._taken -= distant - self._given_up
        self._given_up |= distant


def _keys(steps: Indices, nodes: Indices, sign: int) -> set[tuple[int, int, int]]:
    return {(step, node, sign) for step, node in zip(steps.tolist(), nodes.tolist(), strict=True)}
