"""The solutions for many targets, written into the user's arrays as they are found."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from lodocp.arrays import Reals
from lodocp.buffers import aligned, recycling
from lodocp.optimization.misfit import warn_if_idle
from lodocp.optimization.model import Model
from lodocp.optimization.optima import Optima
from lodocp.optimization.solve_options import SolveOptions
from lodocp.optimization.streamed_targets import StreamedTargets, miscount
from lodocp.optimization.targets import Targets, stacked_targets
from lodocp.parallel import collective, require_same
from lodocp.problem.fine import FineProblem
from lodocp.solvers.call import Calls
from lodocp.solvers.solutions import Solutions


class Output(NamedTuple):
    """The user's `(count, local dofs)` arrays. One of the two may be None."""

    states: Reals | None
    controls: Reals | None

    @property
    def given(self) -> dict[str, Reals]:
        """The arrays that are not None, by what messages call them."""
        return {f"out[{place}]": array for place, array in enumerate(self) if array is not None}


def checked_output(out: object, targets: object, fine: FineProblem) -> Output:
    """Return `out` if the solutions for the targets can be written into it. Collective."""
    with collective(fine.comm):
        if not isinstance(out, tuple | list) or len(out) != len(Output._fields):
            raise TypeError(
                f"out must be a pair of arrays (states, controls), not {out!r:.60}. For a field "
                "that you do not need, pass None in its place."
            )
        output = Output(*out)
        if not output.given:
            raise ValueError("out holds no array. Pass at least one, or leave out=... out.")
        for name, array in output.given.items():
            _require_writable(name, array, fine.halo.size)
        counts = {len(array) for array in output.given.values()}
        if len(counts) > 1:
            raise ValueError(
                f"The arrays of out have {min(counts):,} and {max(counts):,} rows. Give both one "
                "row for each target."
            )
        for name, array in output.given.items():
            _require_separate(name, array, output.given | _arrays_among(targets))
    require_same(fine.comm, out=list(output.given), **{"The number of rows of out": min(counts)})
    return output


def _arrays_among(targets: object) -> dict[str, Reals]:
    if isinstance(targets, tuple | list):
        return {f"targets[{i}]": x for i, x in enumerate(targets) if isinstance(x, np.ndarray)}
    return {"targets": targets} if isinstance(targets, np.ndarray) else {}


def _require_separate(name: str, array: Reals, others: dict[str, Reals]) -> None:
    for other, values in others.items():
        if other != name and np.shares_memory(array, values):
            raise ValueError(
                f"{name} and {other} share memory, so one would overwrite the other. Pass separate "
                "arrays."
            )


def _require_writable(name: str, array: object, size: int) -> None:
    if not isinstance(array, np.ndarray) or np.ma.isMaskedArray(array):
        raise TypeError(f"{name} must be a NumPy array or None, not {type(array).__name__}.")
    if array.dtype.kind != "f" or array.dtype.itemsize < np.dtype(np.float32).itemsize:
        raise TypeError(f"{name} has the type {array.dtype}. Use float64 or float32.")
    if array.shape[1:] != (size,):
        raise ValueError(
            f"{name} has shape {array.shape}, but it must be (count, {size}): one row for each "
            "target, with room for this rank's nodal values, ghosts included."
        )
    if not array.flags.writeable:
        raise ValueError(f"{name} is read-only. Pass an array that can be written.")


class StreamedSolutions(Solutions):
    """`Solutions` that keep nothing of fine size for a target. Making them is collective.

    The costs, rates and readings are taken on the way. An item is solved again when it is read.

    Args:
        model: The problem and its linear solver.
        options: The options of the call.
        calls: The call behind each solution.
        targets: What the user passed.
        on: The space of the targets' nodal values.
        out: What the user passed.
    """

    def __init__(
        self, model: Model, options: SolveOptions, calls: Calls, targets: Any, on: str, out: object
    ) -> None:
        fine = model.fine
        self._output = checked_output(out, targets, fine)
        count = len(next(iter(self._output.given.values())))
        checked: Targets | StreamedTargets
        if on == "fine" and not fine.observation.columns:
            stacked_targets(targets, on, fine)
            checked = StreamedTargets(targets, count, fine, options.observation)
        else:  # Coarse values and readings are small, so they are copied.
            checked = Targets(targets, on, fine, options.observation, keeps_fields=False)
            if checked.count != count:
                raise miscount(f"{checked.count:,}", count)
        super().__init__(model, options, calls, checked, None)

    def _solve_all(self) -> None:
        fine = self._model.fine
        costs: list[Reals] = []
        rates = []
        readings = []
        with recycling():
            for start in self._starts:
                optima = self._solve(self._run(start))
                if self._options.has_default_gamma and not start:
                    warn_if_idle(optima)
                self._write(optima, slice(start, start + self._width))
                costs.append(optima.costs())
                rates += [optima.control_values()] if fine.control.columns else []
                readings += [optima.observed()] if fine.observation.columns else []
                del optima  # The next targets take its memory.
        if isinstance(self._targets, StreamedTargets):
            self._targets.finish()
        self.costs = np.concatenate([[], *costs])
        self.rates = self._rates_in(rates)
        self.readings = self._readings_in(readings)
        for name, array in self._output._asdict().items():
            if array is not None:
                setattr(self, name, array)

    def _chunk(self, start: int) -> Optima:
        if start not in self._chunks:
            self._chunks = {}  # Only the latest is kept.
            optima = self._solve(self._run(start))
            # The values of the targets may be the user's memory, which can change.
            targets = optima.targets._replace(values=optima.targets.values.copy())
            self._chunks[start] = replace(optima, targets=targets)
        return self._chunks[start]

    def _write(self, optima: Optima, rows: slice) -> None:
        for array, field in zip(self._output, (optima.states, optima.controls), strict=True):
            if array is not None and array.dtype == float:
                field(np.asarray(array[rows]).T)
            elif array is not None:  # Round only at the end.
                array[rows] = field(aligned(array[rows].shape, float, is_zero=False).T).T
