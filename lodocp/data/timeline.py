"""The times of a problem, and the data that depend on them.

A datum in time is a function of `(x, t)`, a sequence with a row for each step, or a dict that holds
some of those. Anything else is a steady datum, and is the same at every step.
"""

import inspect
import zlib
from collections.abc import Callable, Mapping
from numbers import Real
from typing import Any

import numpy as np

from lodocp.arrays import Reals
from lodocp.buffers import aligned
from lodocp.data.data_types import Field, is_ufl, real_array
from lodocp.data.sampling import interpolate
from lodocp.loops import LANES
from lodocp.meshes.hierarchy import Hierarchy
from lodocp.multigrid.in_time.time_steps import TimeSteps
from lodocp.parallel import collective, require_same
from lodocp.progress import shown
from lodocp.raster import Raster

# A steady datum, a function of `(x, t)`, a row for each step, or a dict of those.
type FieldInTime = Any
# Takes the number of a step, from 0, to the steady datum at its end. -1 stands for `times[0]`.
type ByStep = Callable[[int], Any]
# Takes a name for messages and a steady datum to an array.
type Sampler = Callable[[str, Any], Reals]

# A step below this share of the times has lost most of its digits.
_ROUNDED = 1e-13


class Timeline:
    """The times t_0 < t_1 < ... < t_N on a mesh. All methods are collective.

    Attributes:
        times: `(N + 1,)`, a copy that cannot be changed.
        steps: The N steps between them.
    """

    def __init__(self, times: object, hierarchy: Hierarchy) -> None:
        self._hierarchy = hierarchy
        with collective(hierarchy.comm):
            self.times = _checked_times(times)
        require_same(hierarchy.comm, **{"The checksum of times": zlib.crc32(self.times.tobytes())})
        self.steps = TimeSteps(np.diff(self.times))

    def by_step(self, name: str, datum: FieldInTime, count: int | None = None) -> ByStep | None:
        """Return a datum step by step, or None if it is steady.

        Args:
            name: The name of the argument, for messages.
            datum: What the user gave.
            count: The number of actuators or sensors, if the datum is for those.
        """
        comm = self._hierarchy.comm
        require_same(comm, **{name: sorted(map(str, datum)) if isinstance(datum, Mapping) else ""})
        if isinstance(datum, Mapping):
            keys = sorted(datum, key=str)
            parts = {key: self.by_step(f"{name}[{key!r}]", datum[key], count and 1) for key in keys}
            if not any(parts.values()):
                return None
            return lambda n: {key: part(n) if part else datum[key] for key, part in parts.items()}

        with collective(comm):
            rows = self._rows(name, datum, count)
        is_function = takes_time(datum)
        is_sequence = rows is not None and self._is_by_step(name, rows, count)
        require_same(comm, **{name: "in time" if is_function or is_sequence else "steady"})
        if is_function:
            return lambda n: lambda x: datum(x, float(self.times[n + 1]))
        return (lambda n: rows[max(n, 0)]) if is_sequence else None

    def _rows(self, name: str, datum: FieldInTime, count: int | None) -> Any:
        """Return a sequence that may have a row for each step; None for any other datum."""
        if is_ufl(datum) or isinstance(datum, Raster | str) or not hasattr(datum, "__len__"):
            return None
        is_list = isinstance(datum, list | tuple)
        if is_list and not all(item is None or isinstance(item, Real) for item in datum):
            rows: Any = [np.reshape(row, ()) if _is_one_number(row) else row for row in datum]
        elif (array := np.asanyarray(datum)).ndim == 2:
            rows = array[:, 0] if array.shape[1] == 1 else array
        else:
            return datum if is_list else array if array.ndim == 1 else None
        self._require_length(name, len(rows), "rows")
        return _Rows(rows)

    def _is_by_step(self, name: str, rows: Any, count: int | None) -> bool:
        """Return whether a sequence has one entry for each step. A flat one may be steady."""
        comm = self._hierarchy.comm
        halo = self._hierarchy.halo
        steps = len(self.steps)
        fits = [len(rows) == steps, len(rows) in ((count,) if count else (halo.size, halo.owned))]
        is_table, fits_steps, fits_steady = np.all(
            comm.allgather([isinstance(rows, _Rows), *fits]), 0
        )
        if is_table or (fits_steps and (count == 1 or not (count or fits_steady))):
            return True
        if fits_steady and (count or not fits_steps):
            return False
        if fits_steps:
            raise ValueError(
                f"{name} has {steps} values in a row, which do not say what they belong to. For "
                f"one number at each step, pass the shape ({steps}, 1). For a row at each step, "
                f"pass the shape ({steps}, {count or halo.size})."
            )
        with collective(comm):
            if count in (None, 1):
                self._require_length(name, len(rows), "values")
        return False

    def _require_length(self, name: str, length: int, items: str) -> None:
        steps = len(self.steps)
        if length != steps:
            hint = " The first time has none." if length == steps + 1 else ""
            raise ValueError(
                f"{name} has {length:,} {items}, but there are {steps:,} steps. Give one for each "
                f"of times[1:].{hint}"
            )

    def at_end(self, name: str, datum: FieldInTime) -> Field:
        """Return a function of `(x, t)` at the final time, and any other datum as it is."""
        require_same(self._hierarchy.comm, **{name: takes_time(datum)})
        return (lambda x: datum(x, float(self.times[-1]))) if takes_time(datum) else datum

    def sampled(self, name: str, by_step: ByStep, sample: Sampler) -> Reals:
        """Return the history `(..., width)` of the samples of some steady data."""
        steps = self.steps
        chunks = steps.width // LANES
        history = None
        for chunk in shown(self._hierarchy.comm, range(chunks), name):
            numbers = range(chunk, len(steps), chunks)
            rows = np.array(
                [sample(f"{name} at t = {self.times[n + 1]:g}", by_step(n)) for n in numbers]
            )
            if history is None:
                history = aligned((*rows.shape[1:], steps.width), float)
            history[..., LANES * chunk : LANES * chunk + len(rows)] = np.moveaxis(rows, 0, -1)
        assert history is not None
        return history

    def checking_few(self, sample: Sampler) -> Sampler:
        """Return a sampler that takes most functions of x at the nodes, and checks only a few.

        Looking for features between the nodes takes longer than the sampling. It is done for the
        first call and the fifth, which `sampled` makes at the first step and near the middle one.
        """
        calls = 0

        def sample_quickly(name: str, field: Field) -> Reals:
            nonlocal calls
            calls += 1
            if calls not in (1, 5) and callable(field) and not is_ufl(field):
                field = interpolate(name, field, self._hierarchy, finite=False)
            return sample(name, field)

        return sample_quickly


class _Rows:
    """A sequence that is known to have a row for each step."""

    def __init__(self, rows: Any) -> None:
        self._rows = rows

    def __len__(self) -> int:
        return len(self._rows)

    def __getitem__(self, step: int) -> Any:
        return self._rows[step]


def _is_one_number(row: object) -> bool:
    return isinstance(row, list | tuple | np.ndarray) and len(np.atleast_1d(row)) == 1


def takes_time(datum: object) -> bool:
    """Return whether this is a function with two required arguments."""
    if is_ufl(datum) or not callable(datum):
        return False
    try:
        parameters = inspect.signature(datum).parameters.values()
    except (TypeError, ValueError):  # Some built-in functions tell no signature.
        return False
    positional = (p for p in parameters if p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD))
    return sum(p.default is p.empty for p in positional) == 2


def _checked_times(given: object) -> Reals:
    times = np.array(real_array("times", given, "real numbers, such as np.linspace(0, 1, 101)"))
    if times.ndim != 1 or len(times) < 2:
        raise ValueError(
            f"times has the shape {times.shape}. Pass the start and the end of each step in one "
            "row, such as np.linspace(0, 1, 101)."
        )
    for at in np.flatnonzero(~np.isfinite(times)).tolist():
        raise ValueError(f"times[{at}] is {times[at]}. Pass finite times.")
    lengths = np.diff(times)
    for at in np.flatnonzero(lengths <= _ROUNDED * abs(times[1:])).tolist():
        raise ValueError(
            f"times must rise, but times[{at + 1}] is {times[at + 1]:.15g} after "
            f"{times[at]:.15g}. Sort them, and remove any that come twice."
        )
    times.flags.writeable = False
    return times
