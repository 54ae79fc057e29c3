"""The optimal rates of a few wells.

The state is y_0 + Y x, where x holds the rates and then each floating piece's constant. The cost
is thus a small least-squares problem in x, which the wells' `ResponseSvd` make diagonal. Every
bound on a rate or on the state at a node is a linear inequality. A node is added only when its
bound turns out to be violated.
"""

import math
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
import scipy.linalg

from lodocp.arrays import Indices, Reals
from lodocp.linalg.least_distance import least_distance, least_relaxation
from lodocp.optimization.finite_rank.well_optima import WellOptima
from lodocp.optimization.model import Model
from lodocp.optimization.responses.responses import Responses
from lodocp.optimization.responses.sensitivity import Sensitivity
from lodocp.optimization.solve_options import Bounds, SolveOptions
from lodocp.optimization.targets import SampledTargets
from lodocp.systems.solver import Failure, Status

# The most times that violated bounds on the state are added to the small problem.
_MOST_ROUNDS = 200
# A violation below this, relative to the state, is rounding.
_ROUNDING = 1e-9
# Bounds may hold the state at zero. It is then judged beside this share of the free one.
_AT_REST = 1e-3
# The least relaxation of the bounds on the state is found to this share of itself.
_LEAST_WITHIN = 1e-4
# The rank under which the bounds on the rates are listed.
_NO_RANK = -1


class Inequalities(NamedTuple):
    """Some linear bounds `rows @ x <= limits` on the rates and the floating constants x.

    Attributes:
        rows: `(n, unknowns)`.
        limits: `(n,)`.
        signs: `(n,)`, 1 for an upper bound, and -1 for a lower one.
        ranks: `(n,)`, the rank that has the node of a bound on the state; `_NO_RANK` for a rate.
        places: `(n,)`, that node among the rank's local dofs, or the well.
    """

    rows: Reals
    limits: Reals
    signs: Reals
    ranks: Indices
    places: Indices

    @classmethod
    def of(
        cls, bounds: Bounds, matrix: Reals, offset: Reals, rank: int, places: Indices
    ) -> "Inequalities":
        """Return the finite bounds on `offset[places] + matrix @ x`.

        Args:
            bounds: The bounds of all wells, or of all local dofs.
            matrix: `(places, unknowns)`.
            offset: `(wells or local dofs, 1)`, the bounded values for x = 0.
            rank: What goes into `ranks`.
            places: The wells or the dofs that are wanted.
        """
        limits = np.hstack(
            [offset[places] - bounds.lower[places], bounds.upper[places] - offset[places]]
        )
        at, side = np.nonzero(np.isfinite(limits))
        signs = 2.0 * side - 1
        rows = signs[:, None] * matrix[at]
        return cls(rows, limits[at, side], signs, np.full(len(at), rank), places[at])

    @classmethod
    def joined(cls, parts: list["Inequalities"]) -> "Inequalities":
        """Return the rows of several sets of inequalities as one set."""
        return cls._make(map(np.concatenate, zip(*parts, strict=True)))

    def forces(self, multipliers: Reals, rank: int, size: int) -> Reals:
        """Return the `(size, 1)` downward forces of the rows of one rank."""
        mine = self.ranks == rank
        return 1.0 * np.bincount(self.places[mine], (self.signs * multipliers)[mine], size)[:, None]


class WellProblem:
    """The small problem for the wells' rates and the floating constants. Collective.

    Args:
        model: The problem and its linear solver.
        options: Gamma and the bounds of this solve.
        responses: The responses to the wells, with their singular values.
    """

    def __init__(self, model: Model, options: SolveOptions, responses: Responses) -> None:
        fine = self._fine = model.fine
        self._model = model
        self._options = options
        self._responses = responses
        svd = self._svd = responses.svd
        self._count = len(fine.control.rows)
        # The least rates that balance each floating piece. The directions keep that balance.
        self._balancing = -svd.pieces @ (
            fine.equation.inflows()[0] / svd.pieces.sum(axis=0)[:, None]
        )

    @cached_property
    def _whitened(self) -> Reals:
        """`(unknowns, n)`, the changes of x from the optimum that are orthonormal in the cost."""
        svd = self._svd
        constants = np.linalg.inv(self._svd.constants)
        rates = svd.directions / np.sqrt(svd.padded.T**2 + self._options.gamma)
        none = np.zeros((self._count, len(constants)))
        return np.block([[rates, none], [-constants @ svd.means @ rates, constants]])

    def solve(self, targets: SampledTargets) -> WellOptima:
        """Return the optima; with inequalities, for one target."""
        fine = self._fine
        options = self._options
        responses = self._responses
        svd = self._svd
        operator = fine.observation
        pieces = fine.equation.null_space.dimension

        # Expand what the wells have to add to the state, in the constants and the shapes.
        wanted = targets.values - responses.uncontrolled_seen
        if pieces:
            wanted = wanted - responses.wells_seen @ responses.combined(self._balancing)
        parts = operator.products(svd.basis, wanted)
        along = np.pad(parts[pieces:], [(0, len(svd.padded) - len(svd.values)), (0, 0)])

        # Weigh that against the price, direction by direction. The constants are free of it.
        desired = svd.directions.T @ (options.origin + np.zeros((self._count, 1)))
        amounts = svd.padded * along + options.gamma * desired
        rates = svd.directions @ (amounts / (svd.padded**2 + options.gamma))
        constants = np.linalg.solve(svd.constants, parts[:pieces] - svd.means @ rates)
        optima = WellOptima(
            model=self._model,
            options=options,
            targets=targets,
            iterations=np.zeros(rates.shape[1], dtype=int),
            responses=responses,
            x=np.vstack([self._balancing + rates, constants]),
            rate_multipliers=np.zeros_like(rates),
        )
        optima = optima if options.is_linear else self._constrained(optima)

        # The deviation is what no shape can give, and what is left of those that can.
        given = svd.padded * (svd.directions.T @ optima.control_values())
        beyond = np.maximum(operator.squares(wanted) - (parts**2).sum(axis=0), 0)
        deviations = np.sqrt(beyond + ((along - given) ** 2).sum(axis=0))
        if optima.failure:
            return replace(optima, error_bound=math.inf)
        return replace(optima, error_bound=self._bound(optima.control_values(), deviations))

    def _bound(self, rates: Reals, deviations: Reals) -> float:
        """Return the quick bound on the errors of some optima, given the norms of y_d - y."""
        responses = self._responses
        root = math.sqrt(self._svd.measure)
        states = responses.of_wells
        offset = responses.uncontrolled
        sizes = responses.state_sizes
        sensitivity = Sensitivity(
            self._svd.values,
            self._options.gamma,
            root * states.error,
            root * offset.error,
            np.linalg.norm(rates, axis=0),
            deviations,
        )
        norms = sizes(responses.combined(rates))
        root = math.sqrt(self._fine.equation.volume)
        return float(sensitivity.bounds(states, offset, sizes.norm, norms, root).max())

    def _constrained(self, optima: WellOptima) -> WellOptima:
        """Move the optimum for one target to the nearest x, in the cost's norm, that is allowed."""
        fine = self._fine
        options = self._options
        count = self._count
        start = optima.x[:, 0]
        unlimited = np.full((count, 1), np.inf)
        bounds = options.bounds or Bounds(-unlimited, unlimited)
        rates = np.eye(count, len(start))
        known = Inequalities.of(bounds, rates, np.zeros((count, 1)), _NO_RANK, np.arange(count))
        least_size = _AT_REST * float(abs(self._responses.well_states(optima.x)).max(initial=0))
        failure = None
        for rounds in range(1, _MOST_ROUNDS + 1):  # noqa: B007
            x, multipliers = self._nearest(start, known)
            if not self._obeys(x, start, known):
                return self._least_violation(optima, known, least_size)
            if not options.state_bounds or not len((new := self._violated(x, least_size)).rows):
                break
            solved = known
            known = Inequalities.joined([known, new])
        else:
            known = solved
            message = (
                f"The state still violates its bounds after {_MOST_ROUNDS} rounds. Widen them."
            )
            failure = Failure(Status.UNSOLVED, message)
        rate_multipliers = known.forces(multipliers, _NO_RANK, count)
        held = np.where(rate_multipliers > 0, bounds.upper, bounds.lower)
        x[:count] = np.where(rate_multipliers == 0, bounds.project(x[:count]), held)
        forces = None
        if options.state_bounds:
            forces = known.forces(multipliers, fine.comm.rank, fine.halo.size)
        return replace(
            optima,
            x=x,
            rate_multipliers=rate_multipliers,
            forces=forces,
            newton_steps=rounds,
            failure=failure,
        )

    def _nearest(self, start: Reals, known: Inequalities) -> tuple[Reals, Reals]:
        """Return the `(n, 1)` nearest point that obeys some inequalities, and their multipliers."""
        z, multipliers = least_distance(
            known.rows @ self._whitened, known.limits - known.rows @ start
        )
        return (start + self._whitened @ z)[:, None], multipliers

    def _obeys(self, x: Reals, start: Reals, known: Inequalities) -> bool:
        """Return whether a result of `_nearest` obeys its inequalities, but for rounding."""
        sizes = abs(x[:, 0]) + 1e-6 * abs(start)
        sizes[: self._count] = sizes[: self._count].max()
        return not (known.rows @ x[:, 0] - known.limits > 1e-6 * (abs(known.rows) @ sizes)).any()

    def _least_violation(
        self, optima: WellOptima, known: Inequalities, least_size: float
    ) -> WellOptima:
        """Return the rates whose state passes its bounds least, as a failure.

        That is a linear program. Its nodes too are taken in as they turn out violated.

        Args:
            optima: The optimum without inequalities.
            known: The inequalities so far, which `_nearest` could not meet.
            least_size: The least size of the state beside which a violation is judged.
        """
        is_soft = known.ranks != _NO_RANK
        if not is_soft.any():
            message = "Rounding keeps the rates from being found within their bounds. Raise gamma."
            return replace(optima, failure=Failure(Status.UNSOLVED, message))
        # x = start + changes @ z keeps each floating piece balanced, and z has the size 1.
        pieces = self._fine.equation.null_space.dimension
        start = np.vstack([self._balancing, np.zeros((pieces, 1))])
        balanced = np.eye(self._count)
        if pieces:
            balanced = scipy.linalg.null_space(self._svd.pieces.T)
        changes = scipy.linalg.block_diag(balanced, np.eye(pieces))
        effects = abs(known.rows[is_soft] @ changes).max(axis=0)
        needed = abs(known.limits - known.rows @ start[:, 0])[is_soft]
        changes *= (np.median(needed) or 1.0) / np.maximum(effects, 1e-6 * effects.max() or 1.0)

        for _ in range(_MOST_ROUNDS):
            slacks = known.limits - known.rows @ start[:, 0]
            z, relaxation = least_relaxation(known.rows @ changes, slacks, known.ranks != _NO_RANK)
            x = start + changes @ z[:, None]
            new = self._violated(x, least_size, relaxation * (1 + _LEAST_WITHIN))
            if not len(new.rows) or not relaxation:
                break
            known = Inequalities.joined([known, new])
        x[: self._count] = self._options.clip(x[: self._count])
        failure = Failure(
            Status.INFEASIBLE,
            "No rates of the wells keep the state within state_bounds. The least relaxation of "
            f"state_bounds that can be met is {relaxation:.4g}. Widen them by that much, or widen "
            "the bounds on the rates, or add wells.",
        )
        if not relaxation:
            message = "Rounding keeps the rates from being found within the bounds. Raise gamma."
            failure = Failure(Status.UNSOLVED, message)
        return replace(optima, x=x, failure=failure)

    def _violated(self, x: Reals, least_size: float, allowed: float = 0.0) -> Inequalities:
        """Return the bounds on the state at some nodes of every rank that violate them.

        Args:
            x: `(unknowns, 1)`, the present rates and constants.
            least_size: The least size of the state beside which a violation is judged.
            allowed: The violation that does not count.
        """
        comm = self._fine.comm
        owned = self._fine.halo.owned
        bounds = self._options.state_bounds
        assert bounds is not None
        responses = self._responses
        offset = responses.uncontrolled.values
        state = responses.well_states(x)
        excess = abs(state - bounds.project(state))[:owned, 0]
        size = comm.allreduce(float((abs(state) + abs(offset)).max(initial=least_size)), MPI.MAX)
        nodes = np.flatnonzero(excess > allowed + _ROUNDING * size)
        if len(nodes):  # The very worst lie side by side, so others are drawn from further down.
            picks = np.unique(np.geomspace(1, len(nodes), 2 * len(x) + 8).astype(int) - 1)
            nodes = nodes[np.argsort(-excess[nodes])[picks]]
        mine = Inequalities.of(bounds, responses.well_rows(nodes), offset, comm.rank, nodes)
        return Inequalities.joined(comm.allgather(mine))
