"""The targets of a call, checked and copied."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from operator import length_hint
from typing import Any, NamedTuple

from mpi4py import MPI

import numpy as np

from lodocp.arrays import Reals
from lodocp.buffers import aligned
from lodocp.data.data_types import Field, ScalarField
from lodocp.data.expressions import values_in
from lodocp.data.loads import filled
from lodocp.data.sampling import is_ufl, real_array, require_finite
from lodocp.linalg.halo import Halo
from lodocp.memory import require_batch_memory
from lodocp.meshes.nested_hierarchy import nested
from lodocp.parallel import collective, require_same
from lodocp.problem.fine import FineProblem
from lodocp.problem.finite_rank import FiniteRank
from lodocp.problem.operators import Operator

_END = object()


class SampledTargets(NamedTuple):
    """Some targets, in the space of the observation.

    Attributes:
        values: `(rows, columns)`, relative as the states are.
        unsampled: `(columns,)`, each target's squared distance from them where it is observed.
    """

    values: Reals
    unsampled: Reals

    @classmethod
    def of(
        cls, name: str, target: Field, fine: FineProblem, observation: Operator
    ) -> "SampledTargets":
        """Sample what the user gave as the argument `name`. Collective."""
        equation = fine.equation
        values, unsampled, _ = observation.sample(name, target, equation.absolute(0.0))
        return cls(equation.relative(values[:, None], observation.unit), np.array([unsampled]))

    @classmethod
    def none(cls, observation: Operator) -> "SampledTargets":
        """Return what stands for the target of a cost that has no tracking term."""
        return cls(np.zeros((len(observation.rows), 1)), np.zeros(1))

    def column(self, index: int) -> "SampledTargets":
        """Return the target in one column, with its arrays' shapes kept."""
        return SampledTargets(self.values[:, [index]], self.unsampled[[index]])


class Targets:
    """The targets of one call. Collective.

    Args:
        targets: What the user passed.
        on: The space of the targets' nodal values, "fine" or "coarse".
        fine: The problem.
        observation: C, with the weights of the call.
        keeps_fields: Whether the solution for each target will be kept as a fine vector.

    Raises:
        MemoryError: If the targets and their solutions cannot fit, before they are copied.

    Attributes:
        count: The number of targets.
        coarse: The targets' values `(coarse vertices, count)` on every rank, if they are coarse.
    """

    def __init__(
        self, targets: Any, on: str, fine: FineProblem, observation: Operator, keeps_fields: bool
    ) -> None:
        self._hierarchy = fine.hierarchy
        self._equation = fine.equation
        stacked = stacked_targets(targets, on, fine)
        count = None if stacked is None or not stacked.ndim else len(stacked)
        copied = fine.hierarchy.node_count * (on == "fine" and not fine.observation.columns)
        self._bytes = 8 * copied, 16 * fine.hierarchy.node_count * keeps_fields
        length = fine.comm.allreduce(
            count or (0 if stacked is not None else length_hint(targets)), MPI.MAX
        )
        self._require_room(length, length)
        self.coarse: Reals | None = None
        self._fine: Sequence[Reals] | Reals = []
        unsampled = []
        if on == "coarse":
            self.coarse = self._from_coarse(
                self._coarse_rows(targets) if stacked is None else stacked
            )
        elif stacked is not None and isinstance(observation, FiniteRank):
            readings = observation.checked("targets", stacked)
            self._fine = fine.equation.relative(readings.T, observation.unit).T
        elif stacked is not None:
            with collective(fine.comm):
                stacked = checked_rows(stacked, "fine", fine.halo)
            self._fine = fine_values(stacked, fine)
        else:
            each: list[SampledTargets] = []
            for name, target in in_step(targets, fine.comm):
                each.append(SampledTargets.of(name, target, fine, observation))
                if len(each) > length and not len(each) % 64:  # A generator does not tell its end.
                    self._require_room(0, len(each))
            self._fine = [t.values[:, 0] for t in each]
            unsampled = [t.unsampled[0] for t in each]
        self.count = len(self._fine) if self.coarse is None else self.coarse.shape[1]
        if self.count > length:
            self._require_room(0, self.count)
        self._unsampled = np.array(unsampled) if unsampled else np.zeros(self.count)

    def _require_room(self, to_copy: int, to_solve: int) -> None:
        """Refuse a batch if so many more copies of targets and solutions cannot fit. Collective."""
        needed = to_copy * self._bytes[0] + to_solve * self._bytes[1]
        require_batch_memory(self._hierarchy.comm, needed, to_solve)

    def take(self, indices: Sequence[int]) -> SampledTargets:
        """Return some of the targets."""
        if isinstance(self._fine, np.ndarray) and isinstance(indices, range):
            values = self._fine[indices.start : indices.stop].T
        elif self.coarse is None:
            values = np.array([self._fine[index] for index in indices]).T
        else:
            values = nested(self._hierarchy).prolongation @ self.coarse[:, indices]
            values = self._equation.relative(values)
        return SampledTargets(values, self._unsampled[list(indices)])

    def _from_coarse(self, rows: Reals) -> Reals:
        hierarchy = nested(self._hierarchy)
        with collective(hierarchy.comm):
            rows = checked_rows(rows, "coarse", hierarchy.coarse_halo)
        values = hierarchy.vertex_values(rows.T)
        for index in np.flatnonzero(~np.isfinite(values).all(axis=0)):
            points = hierarchy.coarse.points.T
            require_finite(f"targets[{index}]", values[:, index], points, hierarchy.dimension)
        return values

    def _coarse_rows(self, targets: Iterable[ScalarField]) -> Reals:
        """Return the owned coarse nodal values of numbers, callables, Functions or rows."""
        hierarchy = nested(self._hierarchy)
        space = hierarchy.coarse_space
        halo = hierarchy.coarse_halo
        rows = []
        x = space.tabulate_dof_coordinates().T
        kinds = "a number, a callable, a Function of coarse_function_space or its values"
        for name, target in in_step(targets, halo.comm):
            with collective(halo.comm):
                if (own := values_in(space, target)) is not None:
                    target = own
                elif callable(target) and not is_ufl(target):
                    target = target(x.copy()) if x.size else 0
                values = real_array(f"With on='coarse', {name}", target, kinds)
                row = (
                    checked_rows(values[None], "coarse", halo)[0, : halo.owned]
                    if values.ndim
                    else values
                )
                rows.append(np.broadcast_to(row, halo.owned).copy())
        return np.reshape(rows, (len(rows), halo.owned))


def stacked_targets(targets: Any, on: str, fine: FineProblem) -> Reals | None:
    """Check that some targets are a batch, and return them if they are one array. Collective."""
    with collective(fine.comm):
        if on not in ("fine", "coarse"):
            raise ValueError(f"on must be 'fine' or 'coarse', not {on!r}.")
        if on == "coarse":
            nested(fine.hierarchy, "on='coarse'")
        if on == "coarse" and fine.observation.columns:
            raise ValueError("With sensors a target is their readings. Leave out on='coarse'.")
        if (
            is_ufl(targets)
            or isinstance(targets, str | Mapping)
            or not isinstance(targets, Iterable)
        ):
            raise TypeError(
                "targets must be a sequence of targets or an array (count, local dofs), not "
                f"{type(targets).__name__}. For a single target use solve."
            )
    stacked = targets if isinstance(targets, np.ndarray) and targets.ndim != 1 else None
    count = None if stacked is None or not stacked.ndim else len(stacked)
    require_same(fine.comm, on=on, **{"The number of targets": count})
    return stacked


def fine_values(rows: Reals, fine: FineProblem, first: int = 0) -> Reals:
    """Return `(count, local dofs)` consistent, relative copies of some targets. Collective.

    Args:
        rows: The user's nodal values, as `checked_rows` returns them.
        fine: The problem.
        first: The number of the first target, for messages.
    """
    halo = fine.halo
    equation = fine.equation
    with collective(fine.comm):
        copies = aligned((len(rows), halo.size), float, is_zero=False)
        needed = fine.observation.rows[: halo.owned]
        x = fine.hierarchy.points[: fine.hierarchy.dimension, : halo.owned]
        for index, (copy, row) in enumerate(zip(copies, rows[:, : halo.owned], strict=True), first):
            values = filled(f"targets[{index}]", row, needed, equation.absolute(0.0), x)
            copy[: halo.owned] = equation.relative(values)
    return halo.spread(copies.T).T


def in_step(targets: Iterable[ScalarField], comm: MPI.Comm) -> Iterator[tuple[str, ScalarField]]:
    """Yield each target with its name, on all ranks together. Collective.

    The next is drawn only when the last has been used, since a generator may refill one array.
    """
    source = iter(targets)
    index = 0
    while True:
        with collective(comm):
            target = next(source, _END)
        ended = comm.allreduce(int(target is _END))
        if ended == comm.size:
            return
        if ended:
            raise ValueError(
                f"The number of targets is {index} on some ranks and more on others. Pass the same "
                "on every rank."
            )
        yield f"targets[{index}]", target
        index += 1


def checked_rows(rows: Reals, on: str, halo: Halo) -> Reals:
    """Return an array of nodal values as floats, if it has a row for each target."""
    rows = real_array("targets", rows, "an array of real numbers")
    if rows.ndim != 2 or rows.shape[1] not in (halo.size, halo.owned):
        raise ValueError(
            f"targets has shape {rows.shape}, but with on={on!r} it must be (count, {halo.size}): "
            f"one row for each target, with this rank's nodal values on the {on} space."
        )
    return rows
