"""The multigrid solver: its set-up for each system, and its solves in groups of lanes."""

import logging
from collections.abc import Callable, Iterator
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from lodocp.arrays import Complexes, Indices, Reals
from lodocp.buffers import aligned
from lodocp.loops import LANES, multigrid_loops
from lodocp.memory import release_freed_memory
from lodocp.multigrid.acceleration import FirstStep
from lodocp.multigrid.block_system import BlockSystem, Stop, TargetLoads
from lodocp.multigrid.error_factors import ErrorFactors, KnownFactors, measure_error_factors
from lodocp.multigrid.level import FineLevel
from lodocp.multigrid.levels import Levels
from lodocp.multigrid.run import MOST_STEPS, Run
from lodocp.multigrid.steps import PreparedSystem, Workspace
from lodocp.parallel import collective

logger = logging.getLogger("lodocp")

# This many right-hand sides are faster side by side than one after another, since a step for all
# lanes takes about as long as three single ones.
_WORTH_LANES = 3

# An array is `(at least the owned nodes, columns)` and additive.
type Loads = Complexes | TargetLoads


class Predictor(NamedTuple):
    """A cheap approximate solver, whose answers are the first iterates.

    Attributes:
        solve: Takes `(local nodes, lanes)` loads in the owned rows to consistent iterates in a new
            array of `(at least the owned nodes, lanes)`.
        first_step: What `Multigrid.trial` has shown of the first step from there, if anything.
    """

    solve: Callable[[Complexes], Complexes]
    first_step: FirstStep | None = None


# An array is `(at least the owned nodes, columns)`. None stands for zero.
type FirstIterates = Complexes | Predictor | None


class Result(NamedTuple):
    """What a solve has reached.

    Attributes:
        w: `(local nodes, columns)`, the consistent iterates.
        steps: `(columns,)`, the steps that each has taken.
        error_bounds: `(columns,)`, the bound on each one's largest relative error. It is above the
            tolerance where the iteration has stalled.
        distances: `(3, columns)`, bounds on the three norms of each one's error.
    """

    w: Complexes
    steps: Indices
    error_bounds: Reals
    distances: Reals


class Multigrid:
    """Accelerated V-cycles for any systems on one fine level. All methods are collective.

    The set-up for a system is done when it is first needed, and is kept as long as the system is.

    Args:
        top: The fine level.
        most_test_steps: The steps after which the test of a system's cycle gives up.
    """

    def __init__(self, top: FineLevel, most_test_steps: int = MOST_STEPS) -> None:
        self.top = top
        self._most_test_steps = most_test_steps
        self._prepared = WeakKeyDictionary[BlockSystem, PreparedSystem]()
        self._latest_levels: list[Levels] = []  # They outlive their system, for the next one.
        self._factors = KnownFactors()
        self._workspaces: dict[int, Workspace] = {}
        self._workspace(1)

    def solve(self, system: BlockSystem, rhs: Loads, x0: FirstIterates, stop: Stop) -> Result:
        """Iterate until each column is within the tolerance or has stalled.

        The bounds on the errors hold only if `error_factors(system).is_conclusive`.

        Args:
            system: The system.
            rhs: The right-hand sides. The rows at the fixed nodes are not read.
            x0: The first iterates. The values at the fixed nodes are kept.
            stop: The tolerance.
        """
        parts = []
        for run, count in self._runs(system, rhs, x0, stop):
            run.converge(stop.rtol, np.arange(len(run.steps)) < count)
            results = (run.w, run.steps, run.error_bounds, run.distances)
            parts.append([values[..., :count] for values in results])
        return Result(*(parts[0] if len(parts) == 1 else map(np.hstack, zip(*parts, strict=True))))

    def refined(self, system: BlockSystem, rhs: Complexes, x0: Complexes) -> Complexes:
        """Return one iterate with a thirtieth of the error that `x0` has, whatever that is."""
        ((run, _),) = self._runs(system, rhs, x0, Stop(0))
        everything = np.ones(1, dtype=bool)
        run.step(everything)
        run.converge(max(min(run.moves[0], 1) / 30, 1e-14), everything)
        return run.w

    def trial(self, system: BlockSystem, rhs: Complexes, x0: Predictor) -> FirstStep | None:
        """Measure what the first step from a predictor leaves, so that a solve may end with it.

        Args:
            system: The one system for which the result holds.
            rhs: `(at least the owned nodes, LANES)`, additive loads like the loads of later solves.
            x0: The predictor.

        Returns:
            None if the cycle is too slow for a few steps to show that.
        """
        if not self.error_factors(system).is_good:
            return None
        ((run, _),) = self._runs(system, rhs, x0, Stop(0))
        return run.trial()

    def spare_vector(self, columns: int) -> Complexes:
        """Return a `(local nodes, lanes)` vector for work, which the next solve overwrites."""
        return self._workspace(1 if columns == 1 else LANES).load

    def error_factors(self, system: BlockSystem) -> ErrorFactors:
        """Return a system's error factors, after coarsening and testing if that is still to do."""
        return self._factors.serving(self._set_up(system)) or self._tested(system)

    def confirm(self, system: BlockSystem) -> bool:
        """Return whether a provisional system's solves have been as accurate as they claimed.

        If not, later solves of the system use the error factors that were just measured.
        """
        used = self.error_factors(system)
        has_own = self._factors.has_own(self._set_up(system))
        return used.covers(used if has_own else self._tested(system))

    def levels_for(self, weights: Reals, shift: float) -> Levels:
        """Return levels for `(owned nodes,)` zero-order weights and a t. Known ones may suit."""
        known = [prepared.levels for prepared in self._prepared.values()] + self._latest_levels
        suitable = (levels for levels in known if levels.suit(weights, shift))
        self._latest_levels = [next(suitable, None) or Levels(self.top, weights, shift)]
        return self._latest_levels[0]

    def _set_up(self, system: BlockSystem) -> PreparedSystem:
        if system not in self._prepared:
            is_first = not self._latest_levels
            levels = self.levels_for(system.zero_order_weights(self.top), system.shift)
            self._prepared[system] = PreparedSystem(system, levels)
            if is_first:
                release_freed_memory()
        return self._prepared[system]

    def _tested(self, system: BlockSystem) -> ErrorFactors:
        prepared = self._set_up(system)
        work = self._workspace(1)
        work.load.fill(0)
        w = work.fresh()
        counted = self.top.counted[:, None]
        random = np.random.default_rng(self.top.nodes.comm.rank)
        noise = 1 + random.standard_normal((len(counted), 2))
        w[: len(counted)] = noise.view(complex) * counted
        prepared.project(self.top.nodes.spread(w))
        factors = measure_error_factors(prepared, work, w, self._most_test_steps)
        self._factors.add(prepared, factors)
        work.trim()
        if self.top.nodes.comm.rank == 0:
            logger.debug("The cycle's test gives %s", factors)
        return factors

    def _workspace(self, lanes: int) -> Workspace:
        if lanes not in self._workspaces:
            with collective(self.top.nodes.comm):
                multigrid_loops(lanes)
                multigrid_loops(lanes, 1 if self.top.transposed is None else 2)
            shape = (self.top.nodes.size, lanes)
            self._workspaces[lanes] = Workspace(shape, lanes, aligned(shape, np.complex128))
        return self._workspaces[lanes]

    def _runs(
        self, system: BlockSystem, rhs: Loads, x0: FirstIterates, stop: Stop
    ) -> Iterator[tuple[Run, int]]:
        """Yield a run for each group of columns, with the number of lanes that it uses.

        The columns go in groups of `LANES`, and the last one or two singly.
        """
        factors = self.error_factors(system)  # The test needs the workspace, so it comes first.
        prepared = self._set_up(system)
        count = (rhs.targets if isinstance(rhs, TargetLoads) else rhs).shape[1]
        first = 0
        while first < count:
            work = self._workspace(LANES if count - first >= _WORTH_LANES else 1)
            columns = slice(first, min(first + work.lanes, count))
            self._fill(work, prepared, rhs, columns)
            first_step = x0.first_step if isinstance(x0, Predictor) else None
            w = self._first_iterates(work, x0, columns)
            yield Run(prepared, factors, work, w, stop, first_step), columns.stop - first
            first = columns.stop

    def _fill(self, work: Workspace, prepared: PreparedSystem, rhs: Loads, columns: slice) -> None:
        """Put some columns of the right-hand sides into the owned rows of a workspace."""
        if isinstance(rhs, TargetLoads):
            some = rhs._replace(targets=rhs.targets[:, columns])
            # Targets are read before a run begins, so they can lie in its first vector.
            prepared.matrix.load(some, work.single(0).view(np.float64), work.load)
            return
        work.load.fill(0)
        work.load[: len(rhs), : columns.stop - columns.start] = rhs[:, columns]
        self.top.nodes.collect(work.load)

    def _first_iterates(
        self, work: Workspace, x0: FirstIterates, columns: slice
    ) -> Complexes | None:
        """Return a consistent `(local nodes, lanes)` vector that a run may change; None for 0."""
        if x0 is None:
            return None
        is_new = isinstance(x0, Predictor)
        values = x0.solve(work.load) if isinstance(x0, Predictor) else x0[:, columns]
        if is_new and values.shape == work.load.shape and values.flags.c_contiguous:
            return self.top.nodes.spread(values)
        w = work.fresh()
        w[: len(values), : values.shape[1]] = values
        return self.top.nodes.spread(w)
