"""The distance between two solutions, on one mesh or on two."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from lodocp.arrays import Complexes, Reals
from lodocp.data.transfer import interpolation_between
from lodocp.meshes.refinement import Refinement
from lodocp.multigrid.block_system import relative
from lodocp.optimization.in_time.trajectory import Trajectory
from lodocp.optimization.optima import Optima
from lodocp.problem.fine import FineProblem
from lodocp.progress import shown

# The error of a solution, over its distance from the solution on the mesh refined once. For an
# error that falls like h^p, that is 1 / (1 - 2^-p): 1.33 for smooth solutions, 2 for the time
# steps, and more where conducting cells touch at a corner. benchmarks/mesh_error.py checks this.
_BEYOND_ONE_REFINEMENT = 1.5
# The steps whose fields are formed together.
_BATCH = 8

# Takes `(local dofs, columns)` values of one mesh to those of the mesh where the norms are taken.
type Transfer = Callable[[Reals], Reals]


class Errors(NamedTuple):
    """Errors relative to a reference.

    Attributes:
        energy: In the energy norm of the pair (p, s y).
        l2: In the L2 norm of that pair.
        state: In the L2 norm of the state alone.
        control: In the norm of the control alone: L2, or for rates the Euclidean norm.
    """

    energy: float
    l2: float
    state: float
    control: float


class ErrorsInTime(NamedTuple):
    """Errors relative to a reference, in norms over space and time.

    Attributes:
        energy: Of the state, in the norm of a(., .) without any convection.
        state: Of the state, in L2.
        control: Of the control: in L2, or for rates in the Euclidean norm.
    """

    energy: float
    state: float
    control: float


class MeshError(NamedTuple):
    """The estimated errors of a solution, relative to the answer on an infinitely fine mesh.

    Attributes:
        state: Of the state, in L2.
        control: Of the control: in L2, or for rates in the Euclidean norm.
        cost: Of the cost.
    """

    state: float
    control: float
    cost: float

    @classmethod
    def of(cls, state: float, control: float, cost: float, finer_cost: float) -> "MeshError":
        """Extrapolate from the distances to the solution on the mesh refined once."""
        distances = (state, control, _ratio(cost - finer_cost, finer_cost))
        return cls(*(_BEYOND_ONE_REFINEMENT * each for each in distances))


class Comparison:
    """The norms of the finer of two problems, with the way of both problems' fields there.

    All methods are collective.

    Args:
        ours: The problem of the solution that is judged.
        theirs: The problem of the reference.
        refinement: The two meshes, if the reference's is known to be ours refined once.
    """

    def __init__(
        self, ours: FineProblem, theirs: FineProblem, refinement: Refinement | None = None
    ) -> None:
        if ours.control.column_count != theirs.control.column_count:
            raise ValueError("reference has other actuators. Solve both with the same ones.")
        self._is_one_mesh = ours.hierarchy.same_as(theirs.hierarchy)
        self._fine = ours
        self._transfers: list[Transfer] = [np.asarray, np.asarray]
        if refinement is not None:
            self._fine = theirs
            self._transfers[0] = refinement.prolongation.dot
        elif not self._is_one_mesh:
            is_finer = theirs.hierarchy.node_count >= ours.hierarchy.node_count
            coarser, self._fine = (ours, theirs) if is_finer else (theirs, ours)
            between = interpolation_between("reference", coarser.hierarchy, self._fine.hierarchy)
            self._transfers[0 if is_finer else 1] = between

    def _control(self, side: int, fine: FineProblem, control: Reals, states: Reals) -> Reals:
        """Return a control where the norms are taken, given its values and the carried states."""
        if fine.control.columns:
            return control
        if self._is_one_mesh:
            return fine.control.as_field(control.copy())
        # The formula for u holds outside its region too, except beside a wall whose value it is.
        return self._transfers[side](control) if fine.controlled_wall is None else states

    def state_and_control(self, ours: Optima, theirs: Optima) -> tuple[float, float]:
        """Return the errors of one optimum's state and control, relative to another's."""
        fields = []
        for side, optimum in enumerate((ours, theirs)):
            own = optimum.model.fine
            state = self._transfers[side](optimum.states(np.empty((own.halo.size, 1))))
            fields.append((state, self._control(side, own, optimum.control_values(), state)))
        states, controls = (np.hstack([x - y, y]) for x, y in zip(*fields, strict=True))
        return (
            _ratio(*np.sqrt(self._fine.equation.domain.squares(states))),
            _ratio(*np.sqrt(self._fine.control.squares(controls))),
        )

    def steady(self, ours: Optima, theirs: Optima) -> Errors:
        """Return the errors of one optimum relative to another."""
        fine = self._fine
        scale = ours.options.scale
        baseline = fine.equation.absolute(0.0)
        pairs = []
        for side, optimum in enumerate((ours, theirs)):
            own = optimum.model.fine
            w: Complexes = own.equation.unscaled(optimum.w)
            parts = np.hstack([w.real, scale / optimum.options.scale * w.imag])
            adjoint, state = np.hsplit(self._transfers[side](parts), 2)
            # The pair has the state less the baseline, which would cost the energy its digits.
            state = state + scale * (own.equation.absolute(0.0) - baseline)
            pairs.append(adjoint + 1j * state)
        w = np.hstack([pairs[0] - pairs[1], pairs[1]])
        return Errors(
            _ratio(*np.sqrt(fine.energy.squares(w))),
            _ratio(*np.sqrt(fine.mass.squares(w + np.array([0, 1j * scale * baseline])))),
            *self.state_and_control(ours, theirs),
        )

    def in_time(self, ours: Trajectory, theirs: Trajectory) -> ErrorsInTime:
        """Return the errors of one trajectory relative to another. Both are constant in a step."""
        fine = self._fine
        numbers, lengths = _common_steps(*(x.evolution.timeline.times for x in (ours, theirs)))
        squares = np.zeros((2, 3))
        for first in shown(fine.comm, range(0, len(lengths), _BATCH), "errors"):
            some = slice(first, first + _BATCH)
            fields = []
            for side, trajectory in enumerate((ours, theirs)):
                own = trajectory.evolution.fine
                steps = numbers[side][some]
                which = slice(steps[0], steps[-1] + 1)
                states = self._transfers[side](own.equation.as_field(trajectory.states(which).T))
                controls = self._control(side, own, trajectory.controls(which).T, states)
                fields.append([x[:, steps - steps[0]] for x in (states, states, controls)])
            norms = (fine.energy.squares, fine.mass.squares, fine.control.squares)
            for number, (norm, mine, exact) in enumerate(zip(norms, *fields, strict=True)):
                squares[:, number] += [norm(mine - exact), norm(exact)] @ lengths[some]
        return ErrorsInTime(*relative(*np.sqrt(squares)).tolist())


def _common_steps(ours: Reals, theirs: Reals) -> tuple[list[np.ndarray], Reals]:
    """Cut the time at both sets of times. Return each piece's two steps, and its length."""
    slack = 1e-9 * (ours[-1] - ours[0])
    if abs(ours[[0, -1]] - theirs[[0, -1]]).max() > slack:
        raise ValueError(
            f"reference runs from t = {theirs[0]:g} to {theirs[-1]:g}, and this solution from "
            f"{ours[0]:g} to {ours[-1]:g}. Solve both over the same time."
        )
    cuts = np.union1d(ours, theirs)
    is_piece = np.diff(cuts) > 1e-9 * min(np.diff(ours).min(), np.diff(theirs).min())
    middles = ((cuts[:-1] + cuts[1:]) / 2)[is_piece]
    return [times[1:-1].searchsorted(middles) for times in (ours, theirs)], np.diff(cuts)[is_piece]


def _ratio(error: float, size: float) -> float:
    return float(abs(error / size)) if size else math.inf if error else 0.0
