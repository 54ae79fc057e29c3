"""The optimal rates of a few wells.

The state is y_0 + Y x, where x holds the rates and then the level of each floating piece. The cost
is thus a small least-squares problem in x, and every bound on a rate or on the state at a node is a
linear inequality. Of the nodes, only those that turn out to be violated are taken in.
"""

import math
from dataclasses import replace
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
import scipy.linalg

from lodocp.arrays import Indices, Reals
from lodocp.linalg.least_distance import least_distance, root_of, solutions_of
from lodocp.solvers.bounds import Bounds
from lodocp.solvers.low_rank.well_optima import WellOptima
from lodocp.solvers.model import Model
from lodocp.solvers.solve_options import SolveOptions
from lodocp.solvers.targets import SampledTargets

_MOST_ROUNDS = 200
# A violation below this, relative to the state, is rounding.
_ROUNDING = 1e-9
# The rank under which the bounds on the rates are listed.
_NO_RANK = -1


class Inequalities(NamedTuple):
    """`rows @ x <= limits`, with each row's sign (1 for an upper bound), rank, and well or node."""

    rows: Reals
    limits: Reals
    signs: Reals
    ranks: Indices
    places: Indices

    @classmethod
    def of(
        cls, bounds: Bounds, matrix: Reals, offset: Reals, rank: int, places: Indices
    ) -> "Inequalities":
        """Return the finite bounds on some rows of `offset + matrix @ x`."""
        limits = np.hstack(
            [offset[places] - bounds.lower[places], bounds.upper[places] - offset[places]]
        )
        at, side = np.nonzero(np.isfinite(limits))
        signs = 2.0 * side - 1
        rows = signs[:, None] * matrix[places[at]]
        return cls(rows, limits[at, side], signs, np.full(len(at), rank), places[at])

    @classmethod
    def joined(cls, parts: list["Inequalities"]) -> "Inequalities":
        """Return all of several."""
        return cls._make(map(np.concatenate, zip(*parts, strict=True)))

    def forces(self, multipliers: Reals, rank: int, size: int) -> Reals:
        """Return the `(size, 1)` downward forces of the rows of one rank."""
        mine = self.ranks == rank
        return 1.0 * np.bincount(self.places[mine], (self.signs * multipliers)[mine], size)[:, None]


class WellProblem:
    """The problem in x for one gamma. Collective."""

    def __init__(self, model: Model, options: SolveOptions) -> None:
        fine = self._fine = model.fine
        self._model, self._options, self._responses = model, options, model.responses(options.rtol)
        self._count = count = len(fine.control_site.rows)
        self._uncontrolled, self._seen, gram = self._responses.wells_observed
        # Up to a constant, the cost is half of |stacked x - goal|^2.
        root, self._whitening = root_of(gram)
        self._stacked = np.vstack([root, math.sqrt(options.gamma) * np.eye(count, len(gram))])
        # The rates must balance each floating piece, which leaves x = balancing + free z. The
        # columns of `stacked @ free` are then made orthonormal.
        balance = np.zeros((fine.floating.count, len(gram)))
        if fine.floating.count:
            balance[:, :count] = fine.control_site.trace(self._responses.of_wells[:, count:]).T
        self._balancing, free = solutions_of(balance, -fine.inflows()[0])
        self._q, r = np.linalg.qr(self._stacked @ free)
        self._free = scipy.linalg.solve_triangular(r, free.T, trans="T").T

    def solve(self, targets: SampledTargets) -> WellOptima:
        """Return the optima; with inequalities, for one target."""
        fine, options = self._fine, self._options
        wanted = targets.values - fine.level - self._uncontrolled
        pushes = np.zeros((self._count, wanted.shape[1]))
        observed = self._whitening @ fine.observed_site.products(self._seen, wanted)
        goal = np.vstack([observed, math.sqrt(options.gamma) * (options.origin + pushes)])
        z = self._q.T @ (goal - self._stacked @ self._balancing)
        optima = WellOptima(
            model=self._model,
            options=options,
            targets=targets,
            iterations=np.zeros(z.shape[1], dtype=int),
            failure=self._responses.failure(options.rtol),
            bound=None if options.rtol == math.inf else self._responses.accuracy,
            x=self._balancing + self._free @ z,
            pushes=pushes,
        )
        return optima if options.is_linear else self._constrained(optima)

    def _constrained(self, optima: WellOptima) -> WellOptima:
        """Move the optimum for one target to the nearest x, in the cost's norm, that is allowed."""
        fine, options, count, start = self._fine, self._options, self._count, optima.x[:, 0]
        unlimited = np.full((count, 1), np.inf)
        bounds, rates = options.bounds or Bounds(-unlimited, unlimited), np.eye(count, len(start))
        known = Inequalities.of(bounds, rates, np.zeros((count, 1)), _NO_RANK, np.arange(count))
        rounds, failure = 1, optima.failure
        x, multipliers = self._nearest(start, known)
        while options.state_bounds and len((new := self._violated(x, options.state_bounds)).rows):
            if rounds == _MOST_ROUNDS:
                failure = f"The state still violates its bounds after {rounds} rounds."
                break
            known, rounds = Inequalities.joined([known, new]), rounds + 1
            x, multipliers = self._nearest(start, known)
        pushes = known.forces(multipliers, _NO_RANK, count)
        held = np.where(pushes > 0, bounds.upper, bounds.lower)
        x[:count] = np.where(pushes == 0, bounds.project(x[:count]), held)
        forces = None
        if options.state_bounds:
            forces = known.forces(multipliers, fine.comm.rank, fine.halo.size)
        return replace(
            optima, x=x, pushes=pushes, forces=forces, newton_steps=rounds, failure=failure
        )

    def _nearest(self, start: Reals, known: Inequalities) -> tuple[Reals, Reals]:
        """Return the `(n, 1)` nearest point that obeys some inequalities, and their multipliers."""
        z, multipliers = least_distance(known.rows @ self._free, known.limits - known.rows @ start)
        x = start + self._free @ z
        sizes = abs(x) + 1e-6 * abs(start)
        sizes[: self._count] = sizes[: self._count].max()
        if (known.rows @ x - known.limits > 1e-6 * (abs(known.rows) @ sizes)).any():
            raise ValueError(
                "No rates of the wells keep the state within state_bounds. Widen those or the "
                "bounds on the rates, or add wells."
            )
        return x[:, None], multipliers

    def _violated(self, x: Reals, bounds: Bounds) -> Inequalities:
        """Return the state bounds at some of the nodes that violate them, the worst among these."""
        comm, owned = self._fine.comm, self._fine.halo.owned
        offset, states = self._responses.uncontrolled, self._responses.of_wells
        state = offset + states @ x
        excess = abs(state - bounds.project(state))[:owned, 0]
        size = comm.allreduce(float((abs(state) + abs(offset)).max(initial=0)), MPI.MAX)
        nodes = np.flatnonzero(excess > _ROUNDING * size)
        if len(nodes):  # The very worst lie side by side, so others are drawn from further down.
            picks = np.unique(np.geomspace(1, len(nodes), 2 * len(x) + 8).astype(int) - 1)
            nodes = nodes[np.argsort(-excess[nodes])[picks]]
        return Inequalities.joined(
            comm.allgather(Inequalities.of(bounds, states, offset, comm.rank, nodes))
        )
