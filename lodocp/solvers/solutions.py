"""The solutions for many targets."""

import operator
from collections.abc import Sequence
from functools import cached_property
from typing import Any, overload

import numpy as np

from lodocp.solvers.coarse_targets import CoarseTargets
from lodocp.solvers.request import Request
from lodocp.solvers.solution import Answer, Solution
from lodocp.solvers.targets import CHUNK, Targets


class Solutions(Sequence[Solution]):
    """A sequence of `Solution`, with arrays that have one row for each. `solve_many` makes these.

    Each array, and each item, is computed when it is first read, and that is collective.
    """

    def __init__(self, request: Request, targets: Targets, shortcut: CoarseTargets | None) -> None:
        self._request, self._targets, self._shortcut = request, targets, shortcut
        self._core, self._system = request.core, request.system
        self._items: dict[int, Solution] = {}
        self._coefficients: dict[int, np.ndarray] = {}
        self._iterated = request.bounds is not None or request.rtol is not None
        if self._iterated:
            self._items = {
                i: request.solve(targets.column(i), None, targets.remainders[i])
                for i in range(targets.count)
            }
        elif shortcut is None:
            for number in range(len(targets.parts())):
                self._chunk(number)

    def _chunk(self, number: int) -> np.ndarray:
        """Return the coefficients of one chunk of targets."""
        if number not in self._coefficients:
            core, system, part = self._core, self._system, self._targets.parts()[number]
            with core.working(), core.space.reopened():
                if self._shortcut is not None and self._targets.coarse is not None:
                    found = self._shortcut.coefficients(system, self._targets.coarse[:, part])
                else:
                    found = core.space.row_coefficients(system, self._targets.rows(part))
                self._coefficients[number] = (
                    found if core.data.is_homogeneous else found + self._offset
                )
        return self._coefficients[number]

    @cached_property
    def _offset(self) -> np.ndarray:
        """The coefficients for the target zero."""
        core, request = self._core, self._request
        load = core.load(np.zeros((core.data.halo.size, 1)), request.gamma)
        return core.space.coefficients(self._system, core.lifted(self._system, load, request.scale))

    def __len__(self) -> int:
        return self._targets.count

    @overload
    def __getitem__(self, index: int) -> Solution: ...

    @overload
    def __getitem__(self, index: slice) -> list[Solution]: ...

    def __getitem__(self, index: Any) -> Solution | list[Solution]:
        if isinstance(index, slice):
            return [self[i] for i in range(len(self))[index]]
        if not -len(self) <= operator.index(index) < len(self):
            raise IndexError(f"There is no solution {index}: there are {len(self)}.")
        index %= len(self)
        if index not in self._items:
            core, gamma, target = self._core, self._request.gamma, self._targets.column(index)
            coefficients = self._chunk(index // CHUNK)[:, [index % CHUNK]]
            with core.working():
                w = core.values(coefficients, self._request.scale)
                self._items[index] = Solution(
                    core,
                    gamma,
                    target,
                    None,
                    Answer(w, self._system),
                    float(self._targets.remainders[index]),
                )
        return self._items[index]

    @cached_property
    def costs(self) -> np.ndarray:
        """The costs, `(count,)`."""
        if self._iterated or not len(self):
            return np.array([solution.cost for solution in self])
        core, gamma = self._core, self._request.gamma
        with core.working(), core.space.reopened():
            if self._shortcut is not None and self._targets.coarse is not None:
                return self._shortcut.costs(self._system, self._targets.coarse)
            costs = []
            for number, part in enumerate(self._targets.parts()):
                w = core.values(self._chunk(number), self._request.scale)
                costs.append(core.data.costs(w, None, self._targets.rows(part).T, gamma))
        return np.concatenate(costs) + self._targets.remainders / 2

    @cached_property
    def _fields(self) -> np.ndarray:
        """The states and the controls, which one pass over the basis gives together."""
        data, request = self._core.data, self._request
        fields = np.empty((2, len(self), data.halo.size))
        if self._iterated:
            for index, solution in enumerate(self):
                fields[:, index] = solution._state_values(), solution._control_values()
            return fields
        with self._core.working():
            for number, part in enumerate(self._targets.parts()):
                self._core.space.prolong_rows(self._chunk(number), fields[::-1, part])
        if (lift := self._core.space.lift) is not None:
            fields += request.scale * np.array([lift.imag.T, lift.real.T])
        if request.gamma != 1:
            fields /= np.array([request.scale, request.gamma])[:, None, None]
        data.hierarchy.completed(fields.T)
        fields[1][:, ~data.control_nodes] = 0
        return fields

    @property
    def states(self) -> np.ndarray:
        """The states' nodal values, `(count, local dofs)`."""
        return self._fields[0]

    @property
    def controls(self) -> np.ndarray:
        """The controls' nodal values, `(count, local dofs)`."""
        return self._fields[1]

    @cached_property
    def error_estimates(self) -> np.ndarray:
        """Each solution's `error_estimate`, `(count,)`."""
        return np.array([solution.error_estimate for solution in self])

    def __repr__(self) -> str:
        return f"Solutions({len(self)} targets, gamma={self._request.gamma:g})"
