"""The targets of a batch that is streamed: they stay the user's, and are read a few at a time."""

from collections.abc import Iterable, Sequence, Sized
from itertools import islice
from typing import Any

import numpy as np

from lodocp.arrays import Reals
from lodocp.loops import LANES
from lodocp.optimization.targets import SampledTargets, checked_rows, fine_values, in_step
from lodocp.parallel import collective
from lodocp.problem.fine import FineProblem
from lodocp.problem.operators import Operator


class StreamedTargets:
    """Fine targets, of which nothing is kept but a checksum each. All methods are collective.

    The first pass takes the targets in their order. Any may be taken again later, if the user has
    left it as it was.

    Args:
        targets: An array `(count, local dofs)`, or any iterable of targets.
        count: How many there must be.
        fine: The problem.
        observation: C, with the weights of the call.
    """

    coarse = None

    def __init__(
        self, targets: Iterable[Any], count: int, fine: FineProblem, observation: Operator
    ) -> None:
        self.count = count
        self._fine = fine
        self._observation = observation
        self._is_array = isinstance(targets, np.ndarray) and targets.ndim != 1
        self._given: Any = targets if isinstance(targets, Sequence | np.ndarray) else None
        self._first_pass = in_step(targets, fine.comm)
        self._taken = 0
        self._has_gaps = False
        self._weights = np.random.default_rng(0).random(max(fine.halo.size, len(observation.rows)))
        self._checksums = np.empty(count)
        with collective(fine.comm):
            if isinstance(targets, Sized) and len(targets) != count:
                raise miscount(f"{len(targets):,}", count)
        if self._is_array:  # Any gap is refused now, before the first row of the output is written.
            for first in range(0, max(count, 1), LANES):
                some = range(first, min(first + LANES, count))
                self._checksums[some] = self._checksums_of(self._rows(some), some)

    def _rows(self, indices: range) -> Reals:
        with collective(self._fine.comm):
            return checked_rows(self._given[indices.start : indices.stop], "fine", self._fine.halo)

    def _checksums_of(self, rows: Reals, indices: range) -> Reals:
        """Return a weighted sum of each of some rows of the array, having refused any bad gap."""
        owned = self._fine.halo.owned
        with np.errstate(invalid="ignore", over="ignore"):
            sums = rows[:, :owned] @ self._weights[:owned]
        if self._fine.comm.allreduce(int(not np.isfinite(sums).all())):
            sums = fine_values(rows, self._fine, indices.start)[:, :owned] @ self._weights[:owned]
            self._has_gaps = True
        return sums

    def take(self, indices: Sequence[int]) -> SampledTargets:
        """Return some consecutive targets. Their values may be the user's own memory."""
        some = range(indices[0], indices[-1] + 1)
        is_new = some.start >= self._taken
        self._taken = max(self._taken, some.stop)
        if self._is_array:
            rows = self._rows(some)
            if not is_new:
                self._require_unchanged(self._checksums_of(rows, some), some)
            is_final = self._fine.comm.size == 1 and not self._fine.equation.absolute(0.0)
            if self._has_gaps or not is_final:
                rows = fine_values(rows, self._fine, some.start)
            return SampledTargets(rows.T, np.zeros(len(some)))

        named = islice(self._first_pass, len(some)) if is_new else self._again(some)
        each = [SampledTargets.of(*pair, self._fine, self._observation) for pair in named]
        if len(each) < len(some):
            raise miscount(f"{some.start + len(each):,}", self.count)
        rows = np.array([target.values[:, 0] for target in each])
        checksums = rows @ self._weights[: rows.shape[1]]
        if is_new:
            self._checksums[some] = checksums
        else:
            self._require_unchanged(checksums, some)
        return SampledTargets(rows.T, np.concatenate([target.unsampled for target in each]))

    def _again(self, indices: range) -> list[tuple[str, Any]]:
        if self._given is None:
            raise ValueError(
                "With out=, a single solution is solved again when it is read, but the targets "
                "came from an iterator. Pass a list or an array, or call solve for that target."
            )
        return [(f"targets[{index}]", self._given[index]) for index in indices]

    def _require_unchanged(self, checksums: Reals, indices: range) -> None:
        known = self._checksums[indices]
        with collective(self._fine.comm):
            for place in np.flatnonzero(~np.isclose(checksums, known, rtol=1e-13, atol=0)):
                raise ValueError(
                    f"targets[{indices[place]}] has changed since solve_many. With out=, a single "
                    "solution is solved again when it is read. Read it first, or call solve."
                )

    def finish(self) -> None:
        """End the first pass, and refuse an iterator that has more targets."""
        if not self._is_array and next(self._first_pass, None):
            raise miscount("more", self.count)


def miscount(found: str, count: int) -> ValueError:
    """Return the error for an output whose `count` rows are not the targets that were found."""
    return ValueError(
        f"out has {count:,} rows, but there are {found} targets. Give it one row for each target."
    )
