"""The solutions for many targets."""

import operator
import os
from collections.abc import Callable, Iterable, Sequence
from functools import cached_property
from typing import NoReturn, overload

from mpi4py import MPI

import numpy as np

from lodocp.arrays import Reals
from lodocp.io.results.writer import write_series
from lodocp.loops import LANES
from lodocp.memory import require_batch_memory
from lodocp.optimization.coarse_costs import CoarseCosts
from lodocp.optimization.misfit import warn_if_idle
from lodocp.optimization.model import Model
from lodocp.optimization.online import find_optima
from lodocp.optimization.optima import Optima
from lodocp.optimization.solve_options import SolveOptions
from lodocp.optimization.streamed_targets import StreamedTargets
from lodocp.optimization.targets import Targets
from lodocp.solvers.call import Calls
from lodocp.solvers.solution import Solution, result_of


class Solutions(Sequence[Solution]):
    """A sequence of `Solution`, with arrays that have one row for each. `solve_many` makes these.

    Reading `costs`, `rates` and `readings` needs no communication. The other arrays and the items
    are computed when they are first read, and that is collective.
    """

    def __init__(
        self,
        model: Model,
        options: SolveOptions,
        calls: Calls,
        targets: Targets | StreamedTargets,
        shortcut: CoarseCosts | None,
    ) -> None:
        self._model = model
        self._options = options
        self._calls = calls
        self._targets = targets
        self._shortcut = shortcut
        self._width = LANES if options.is_linear else 1
        self._starts = range(0, targets.count, self._width)
        self._items: dict[int, Solution] = {}
        self._chunks: dict[int, Optima] = {}
        self._solve_all()

    def _solve_all(self) -> None:
        options = self._options
        # The fields of coarse targets would take far more memory than they do, so they can wait.
        if self._targets.coarse is None or options.named or not options.is_linear:
            self._chunks = {start: self._solve(self._run(start)) for start in self._starts}
        if options.has_default_gamma and self._chunks:
            warn_if_idle(self._chunks[0])
        if self._model.fine.comm.size > 1:  # Take the sums now, so that one rank may print them.
            _ = self.costs, self.rates, self.readings

    def _run(self, start: int) -> Sequence[int]:
        return range(start, min(start + self._width, len(self)))

    def _solve(self, indices: Sequence[int]) -> Optima:
        with self._model.working():
            optima = find_optima(self._model, self._options, self._targets.take(indices))
            if optima.failure:
                worst = int(optima.iterations.argmax())
                self._options.report(
                    optima.failure, self._solution(optima.column(worst), indices[worst])
                )
        return optima

    def _chunk(self, start: int) -> Optima:
        if start not in self._chunks:
            self._chunks[start] = self._solve(self._run(start))
        return self._chunks[start]

    def __len__(self) -> int:
        return self._targets.count

    @overload
    def __getitem__(self, index: int) -> Solution: ...

    @overload
    def __getitem__(self, index: slice) -> list[Solution]: ...

    def __getitem__(self, index: int | slice) -> Solution | list[Solution]:
        if isinstance(index, slice):
            return [self[i] for i in range(len(self))[index]]
        if not -len(self) <= operator.index(index) < len(self):
            raise IndexError(f"There is no solution {index}: there are {len(self)}.")
        index %= len(self)
        return self._items.setdefault(index, self._item(index))

    def _item(self, index: int) -> Solution:
        """Return one solution, without keeping it."""
        if index in self._items:
            return self._items[index]
        column = index % self._width
        return self._solution(self._chunk(index - column).column(column), index)

    def _solution(self, optimum: Optima, index: int) -> Solution:
        return Solution(optimum, self._calls.of(index, optimum))

    @cached_property
    def costs(self) -> Reals:
        """The costs, `(count,)`."""
        with (self._shortcut.model if self._shortcut else self._model).working():
            if self._shortcut is None and len(self._chunks) == len(self._starts):
                return np.concatenate(
                    [[], *(self._chunks[start].costs() for start in self._starts)]
                )
            costs = np.full(len(self), np.nan)
            if self._shortcut is not None and self._targets.coarse is not None and len(self):
                costs = self._shortcut.costs(self._options, self._targets.coarse)
            open_ones = np.flatnonzero(np.isnan(costs))
            for start in range(0, len(open_ones), self._width):
                indices = open_ones[start : start + self._width]
                costs[indices] = self._solve(indices.tolist()).costs()
        return costs

    def _rows(self, field: Callable[[Optima, Reals], Reals]) -> Reals:
        fine = self._model.fine
        if len(self._chunks) < len(self._starts):
            require_batch_memory(fine.comm, 24 * len(self) * fine.hierarchy.node_count, len(self))
        else:  # All is solved, so one rank alone may be reading.
            require_batch_memory(MPI.COMM_SELF, 8 * len(self) * fine.halo.size, len(self))
        rows = np.empty((len(self), self._model.fine.halo.size))
        for start in self._starts:
            field(self._chunk(start), rows[start : start + self._width].T)
        return rows

    @cached_property
    def states(self) -> Reals:
        """The states' nodal values, `(count, local dofs)`."""
        return self._rows(lambda optima, out: optima.states(out))

    @cached_property
    def controls(self) -> Reals:
        """The controls' nodal values, `(count, local dofs)`."""
        return self._rows(lambda optima, out: optima.controls(out))

    def _at_points(self, parts: Iterable[Reals], count: int) -> Reals:
        return np.vstack([np.empty((0, count)), *(part.T for part in parts)])

    def _rates_in(self, parts: Iterable[Reals]) -> Reals | None:
        """Return the rates, given `control_values` of all optima. Only actuators read those."""
        columns = self._model.fine.control.columns
        return None if columns is None else self._at_points(parts, len(columns))

    def _readings_in(self, parts: Iterable[Reals]) -> Reals | None:
        """Return the readings, given `observed` of all optima. Only sensors read those."""
        fine = self._model.fine
        if (sensors := fine.observation.columns) is None:
            return None
        relative = self._at_points(parts, len(sensors))
        return fine.equation.absolute(relative.T, fine.observation.unit).T

    @cached_property
    def rates(self) -> Reals | None:
        """The rates of the actuators, `(count, actuators)`; None for a distributed control."""
        return self._rates_in(self._chunk(start).control_values() for start in self._starts)

    @cached_property
    def readings(self) -> Reals | None:
        """The readings of the sensors, `(count, sensors)`; None without sensors."""
        return self._readings_in(self._chunk(start).observed() for start in self._starts)

    @cached_property
    def error_estimates(self) -> Reals:
        """Each solution's `error_estimate`, `(count,)`."""
        return np.array([self._item(index).error_estimate for index in range(len(self))])

    def write(self, path: str | os.PathLike[str]) -> None:
        """Write all to one series, which ParaView steps through as times 0, 1, ... Collective.

        Args:
            path: Ends in `.xdmf`. The arrays go to a `.h5` file of the same name.
        """
        results = (result_of(self._item(index)) for index in range(len(self)))
        write_series(self._model.fine, results, len(self), path)

    def __reduce__(self) -> NoReturn:
        raise TypeError(
            "Solutions cannot be pickled, since they refer to meshes on MPI ranks. Keep their "
            "arrays .costs, .states and .controls."
        )

    def __repr__(self) -> str:
        return f"Solutions({len(self)} targets, gamma={self._options.gamma:g})"
