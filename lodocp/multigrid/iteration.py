"""The iteration by which every solver reaches the fine solution."""

import logging
from collections.abc import Callable, Iterator
from functools import cached_property

import numpy as np

from lodocp.arrays import Complexes, Reals
from lodocp.loops import LANES, multigrid_loops
from lodocp.memory import release_freed_memory
from lodocp.multigrid.acceleration import FirstStep
from lodocp.multigrid.error_factors import ErrorFactors, KnownFactors, measure_error_factors
from lodocp.multigrid.fine_level import FineLevel
from lodocp.multigrid.run import MOST_STEPS, Run
from lodocp.multigrid.steps import PreparedSystem, Workspace
from lodocp.parallel import collective
from lodocp.problem.fine import FineProblem
from lodocp.systems.fine_space import Direct, factors_fit, is_affordable
from lodocp.systems.iteration import Failure, Iterates, Iteration, Status, Tolerance, missed
from lodocp.systems.space import Space
from lodocp.systems.system import Products, System, kept_beside

logger = logging.getLogger("lodocp")

# This many right-hand sides are faster side by side than one after another: in benchmarks/run.py a
# step for all lanes takes about as long as three single ones.
_WORTH_LANES = 3
# A backward error below this is rounding.
_ROUNDING = 1e-12
# Where a factorization is affordable, it takes over if the cycle's test needs more steps than this.
# A solve takes about as many steps as the test, and a factorization in 2D as long as 70.
_WORTH_FACTORING = 24


class MultigridIteration(Iteration):
    """Accelerated V-cycles, from zero or from a Galerkin solution. Collective.

    The levels are made when they are first needed, and the cycle is then tested. Where it fails
    that test or stalls later, the fine system is factored instead, and the log says so.

    Attributes:
        start: The space whose Galerkin solutions are the first iterates, if any.
    """

    def __init__(self, fine: FineProblem) -> None:
        super().__init__(fine)
        self.start: Space | None = None
        self._systems: list[tuple[System, PreparedSystem]] = []
        self._known_factors = KnownFactors()
        self._workspaces: dict[int, Workspace] = {}
        self._measured: tuple[System, FirstStep] | None = None
        self._factoring: Direct | None = None
        self._factored_kinds: set[tuple[float, bool, bool]] = set()

    @cached_property
    def _top(self) -> FineLevel:
        with collective(self.fine.comm):
            multigrid_loops(1)
        return FineLevel(self.fine)

    def prepare(self, system: System) -> None:
        """Coarsen, lay out and test a system's cycle, and factor its matrix in the start."""
        if self._cycle_serves(system) and self.start is not None and self.start.serves(system):
            self.start.factored(system)

    def _prepared(self, system: System) -> PreparedSystem:
        """Return a system's cycle. The few that `kept_beside` names are kept."""
        for known, prepared in self._systems:
            if known.same_as(system):
                return prepared
        levels = [prepared.levels for _, prepared in self._systems]
        self._systems = kept_beside(system, self._systems)
        prepared = PreparedSystem(system, self._top, levels)
        self._systems.append((system, prepared))
        if not levels:
            release_freed_memory()
        return prepared

    def _factors(self, system: System) -> ErrorFactors:
        """Return a system's error factors. Measuring them overwrites the load of a single lane."""
        return self._known_factors.serving(self._prepared(system)) or self._tested(system)

    def _tested(self, system: System) -> ErrorFactors:
        """Measure a system's own error factors, and factor it from now on if there are none."""
        prepared = self._prepared(system)
        ((_, work),) = self._groups(1)
        most_steps = _WORTH_FACTORING if is_affordable(self.fine) else MOST_STEPS
        factors = measure_error_factors(prepared, work, most_steps)
        self._known_factors.add(prepared, factors)
        if self.fine.comm.rank == 0:
            logger.debug("The cycle's test gives %s", factors)
        if not factors.is_conclusive and factors_fit(self.fine):
            self._give_up(system, f"barely reduces some errors in {most_steps} steps")
        return factors

    def _cycle_serves(self, system: System) -> bool:
        """Return whether the cycle solves a system, and test it if that is still to be done."""
        if not self._is_factored(system):
            self._factors(system)
        return not self._is_factored(system)

    def confirm(self, system: System) -> bool:
        """Test the cycle of a system that has borrowed its error factors, and compare."""
        if self._is_factored(system):
            return True
        used = self._factors(system)
        has_own = self._known_factors.has_own(self._prepared(system))
        return used.covers(used if has_own else self._tested(system))

    def _run(
        self,
        system: System,
        work: Workspace,
        w: Complexes | None,
        tolerance: Tolerance,
        first_step: FirstStep | None = None,
    ) -> Run:
        return Run(self._prepared(system), self._factors(system), work, w, tolerance, first_step)

    def _groups(self, count: int) -> Iterator[tuple[slice, Workspace]]:
        """Yield the columns that are solved together, with the workspace for them.

        They go in groups of `LANES`, and the last one or two singly.
        """
        first = 0
        while first < count:
            lanes = LANES if count - first >= _WORTH_LANES else 1
            if lanes not in self._workspaces:
                with collective(self.fine.comm):
                    multigrid_loops(lanes)
                self._workspaces[lanes] = Workspace(self._top.nodes.size, lanes)
            yield slice(first, min(first + lanes, count)), self._workspaces[lanes]
            first += lanes

    def solve(self, system: System, load: Complexes, tolerance: Tolerance) -> Iterates:
        """Iterate from the start's Galerkin solutions, or without a start from the boundary values.

        Args:
            system: The optimality system or the state equation.
            load: `(local dofs, columns)`, additive right-hand sides.
            tolerance: When to stop.
        """
        return self._solve(system, load.shape[1], self._copying(load), tolerance)

    def optima(self, system: System, targets: Reals, tolerance: Tolerance) -> Iterates:
        """Solve for `(rows, columns)` targets, forming their loads a group at a time."""
        if not self._cycle_serves(system):
            return super().optima(system, targets, tolerance)

        def form_loads(columns: slice, work: Workspace) -> None:
            self._prepared(system).matrix.load(targets[:, columns], work.targets, work.load)

        return self._solve(system, targets.shape[1], form_loads, tolerance)

    def improve(
        self, system: System, load: Complexes, w: Complexes, tolerance: Tolerance
    ) -> Iterates:
        """Iterate on every column until it meets the tolerance."""
        return self._solve(system, load.shape[1], self._copying(load), tolerance, w)

    def _copying(self, load: Complexes) -> Callable[[slice, Workspace], None]:
        """Return what puts some columns of an additive load into a workspace."""

        def copy_loads(columns: slice, work: Workspace) -> None:
            work.load.fill(0)
            work.load[: len(load), : columns.stop - columns.start] = load[:, columns]
            self.fine.halo.collect(work.load)

        return copy_loads

    def _solve(
        self,
        system: System,
        count: int,
        fill: Callable[[slice, Workspace], None],
        tolerance: Tolerance,
        near: Complexes | None = None,
    ) -> Iterates:
        """Solve for some right-hand sides, a group at a time.

        Args:
            system: The system.
            count: The number of columns.
            fill: Puts the loads of some columns into a workspace.
            tolerance: When to stop.
            near: `(local dofs, count)`, consistent first iterates; None for the usual ones.
        """
        parts = []
        for columns, work in self._groups(count):
            cycle_serves = self._cycle_serves(system)
            fill(columns, work)
            load = work.load[: self.fine.halo.size, : columns.stop - columns.start]
            first = None if near is None else near[:, columns]
            found = self._cycled(system, work, load, first, tolerance) if cycle_serves else None
            parts.append(found or self._factored(system, load, first, tolerance))
        return Iterates.joined(parts)

    def _cycled(
        self,
        system: System,
        work: Workspace,
        load: Complexes,
        near: Complexes | None,
        tolerance: Tolerance,
    ) -> Iterates | None:
        """Take steps for the group of loads in a workspace.

        Args:
            system: The system.
            work: The workspace, with the loads in its lanes.
            load: `(local dofs, columns)`, a view of the lanes that are used.
            near: `(local dofs, columns)`, consistent first iterates; None for the usual ones.
            tolerance: When to stop.

        Returns:
            What the cycle reaches, or None if it stalls and a factorization can take over.
        """
        count, first_step = load.shape[1], None
        if near is None and self._measured and self._measured[0].same_as(system):
            first_step = self._measured[1]
        w = self._first_iterates(system, work) if near is None else self._in_lanes(near, work)
        run = self._run(system, work, w, tolerance, first_step)
        stalled = run.converge(tolerance.rtol, np.arange(work.lanes) < count)
        w, steps = run.w[: len(load), :count], run.steps[:count]
        if not self._factors(system).is_conclusive:
            return Iterates(w, steps, _unbounded(tolerance.rtol))
        if not stalled.any():
            return Iterates(w, steps)

        errors = np.where(stalled, self._final_errors(run, tolerance), 0)[:count]
        if (errors <= tolerance.rtol).all():
            return Iterates(w, steps)
        if not self._is_rounding(system, load, w) and factors_fit(self.fine):
            self._give_up(system, f"stalls with a bound of {errors.max():.1e} on the error")
            return None
        worst = int(errors.argmax())
        return Iterates(w, steps, missed(tolerance.rtol, steps[worst], errors[worst]))

    def _first_iterates(self, system: System, work: Workspace) -> Complexes | None:
        """Return the start's Galerkin solutions, or else the boundary values; None for zero."""
        if self.start is not None and self.start.serves(system):
            return self._in_lanes(
                self.start.solve(system, work.load[: self.fine.halo.size]), work, True
            )
        state = self.fine.boundary_state
        return (
            None
            if state is None
            else self._in_lanes((system.scale * state).repeat(work.lanes, 1), work)
        )

    def _in_lanes(self, values: Complexes, work: Workspace, may_change: bool = False) -> Complexes:
        """Return some values as a vector `(local nodes, lanes)` that a run can change.

        Args:
            values: `(local dofs, columns)`, consistent.
            work: The workspace, which gives the shape.
            may_change: Whether `values` itself may be returned, if it has that shape.
        """
        fits = values.shape == work.load.shape and values.flags.c_contiguous
        if not (may_change and fits):
            values, given = work.fresh(), values
            values[: len(given), : given.shape[1]] = given
        return self._top.nodes.spread(values)

    def _final_errors(self, run: Run, tolerance: Tolerance) -> Reals:
        """Return `(lanes,)` bounds on a stalled run's errors; a negligible field is met."""
        sizes = tolerance.sizes(Products(run.w[: self.fine.halo.size]))
        return np.nan_to_num(tolerance.final_errors(run.distances, sizes), nan=np.inf)

    def _is_rounding(self, system: System, load: Complexes, w: Complexes) -> bool:
        """Return whether the residuals are as small as any method could make them."""
        return bool((system.pinned.backward_errors(load, w) <= _ROUNDING).all())

    def _is_factored(self, system: System) -> bool:
        """Return whether a factorization has taken over for systems of this kind.

        It always does for an optimality system with sensors. With a wall's control the cycle
        diverges there, and at high contrast it can settle with errors of 50% that no step shows.
        """
        if system.shift and self.fine.sensors and _kind(system) not in self._factored_kinds:
            self._give_up(system, "cannot be trusted with these sensors")
        return _kind(system) in self._factored_kinds

    def _give_up(self, system: System, reason: str) -> None:
        self._factored_kinds.add(_kind(system))
        self._factoring = self._factoring or Direct(self.fine)
        if self.fine.comm.rank == 0:
            logger.info("The multigrid cycle %s; factoring the fine system instead", reason)

    def _factored(
        self, system: System, load: Complexes, near: Complexes | None, tolerance: Tolerance
    ) -> Iterates:
        assert self._factoring is not None
        if near is None:
            return self._factoring.solve(system, load, tolerance)
        return self._factoring.improve(system, load, np.ascontiguousarray(near), tolerance)

    def estimate(self, system: System, load: Complexes, w: Complexes) -> float:
        """Return how far `w` moves when the iteration goes on until little is left of its error."""
        fine, ((columns, work),) = self.fine, self._groups(1)
        if not self._cycle_serves(system):
            best = self._factored(system, load, w, Tolerance(fine, 0)).w
        else:
            self._copying(load)(columns, work)
            run = self._run(system, work, self._in_lanes(w, work), Tolerance(fine, 0))
            run.step(everything := np.ones(1, dtype=bool))
            run.converge(max(min(run.moves[0], 1) / 30, 1e-14), everything)
            best = run.w[: len(w)]
        size = fine.energy(best)
        return fine.energy(best - w) / size if size else 0.0

    def try_start(self, system: System, load: Complexes) -> None:
        """Learn what the first step from the start leaves, so that a solve may stop after it.

        Args:
            system: The one system for which this is learnt.
            load: `(local dofs, LANES)`, additive loads like those to come.
        """
        if not self._cycle_serves(system) or not self._factors(system).is_good:
            return  # The trial's few steps would not come near the solution.
        ((columns, work),) = self._groups(LANES)
        self._copying(load)(columns, work)
        first = self._first_iterates(system, work)
        first_step = self._run(system, work, first, Tolerance(self.fine, 0)).trial()
        logger.debug("A first step from the start, stretched by %.2f, may leave %.2f", *first_step)
        self._measured = system, first_step

    def close(self) -> None:
        """Release the factorizations, the levels and the workspaces. Any can be made again."""
        for owner in (self.start, self._factoring):
            if owner is not None:
                owner.close()
        self._systems, self._workspaces = [], {}
        vars(self).pop("_top", None)


def _unbounded(rtol: float) -> Failure:
    """Return the `failure` of a solve whose cycle has failed its test, where nothing else fits."""
    return Failure(
        Status.INACCURATE,
        f"rtol={rtol:g} cannot be vouched for: the multigrid cycle barely reduces some errors, "
        "and a factorization does not fit in the memory. Slivers, sheared cells and strong tensors "
        "that are tilted against the mesh cause this. Improve the mesh, or use more memory.",
    )


def _kind(system: System) -> tuple[float, bool, bool]:
    return system.shift, system.slopes is None, system.springs is None
