"""Proving that no admissible distributed control keeps the state within the state bounds.

The proof is Farkas's. Give the bounds on the state some weights m >= 0, and let q solve the
adjoint equation with the load m. For every control u, the weighted sum of the violations is

    sum of m (y(u) - bound) = (q, u) + a constant.

That is least where u is at its lower bound wherever q > 0, and at its upper bound elsewhere. If the
least is positive, every control violates some bound. The multipliers of the interior point method
grow towards such weights whenever there are any.
"""

import math
from typing import NamedTuple

import numpy as np

from lodocp.arrays import Complexes, Reals
from lodocp.optimization.bounds import Bounds, is_far
from lodocp.optimization.model import Model
from lodocp.optimization.solve_options import SolveOptions
from lodocp.optimization.state_check import largest_violation, state_of
from lodocp.parallel import maximum_norm, summed
from lodocp.problem import compatibility
from lodocp.systems.solver import Failure, Status
from lodocp.systems.system import Equation, System
from lodocp.systems.tolerance import Tolerance

# The tolerances of q: for a first look, and for the proof.
_ROUGH = 1e-2
_TIGHT = 1e-9
# The tolerance of the state in the nearest answer.
_NEAREST = 1e-7
# A least violation below this share of the terms that it is summed from is rounding.
_ROUNDING = 1e-7
# Where the control is unbounded, q must vanish. It counts as zero if the control there would have
# to be a million times as large as elsewhere, or if q is only rounding beside its largest value.
_OUTWEIGHED = 1e-6
_NO_EFFECT = 1e-9


class Proof(NamedTuple):
    """What some weights show.

    Attributes:
        violation: A lower bound on how far the state of any control passes its bounds.
        control: `(local dofs, 1)`, the control that makes the weighted violation least.
    """

    violation: float
    control: Reals


class Feasibility:
    """The test for one solve with bounds on the state. Collective.

    Args:
        model: The problem and its linear solver.
        options: Gamma, the bounds and the tolerance of this solve.
    """

    def __init__(self, model: Model, options: SolveOptions) -> None:
        self._model = model
        self._fine = model.fine
        self._options = options
        self._on_state = options.state_bounds or Bounds.none(model.fine.halo.size)
        self._on_control = options.bounds or Bounds.none(model.fine.halo.size)

    def disproved_by(self, multipliers: Reals, w: Complexes) -> Proof | None:
        """Return the proof that some multipliers give, or None if they give none.

        Args:
            multipliers: `(2, local dofs, 1)`, additive weights of the lower and the upper bounds.
            w: `(local dofs, 1)`, the iterate that they belong to.
        """
        fine = self._fine
        weights = compatibility.balanced_forces(fine.equation, multipliers)
        system = System.of(fine, Equation.ADJOINT)
        load = 1j * (weights[1] - weights[0])
        # If A is singular, q is not unique. The adjoint tends to -q, and so shows which one is
        # meant.
        constants = fine.equation.centred(w.real) - w.real
        found = np.zeros_like(load)
        for rtol in (_ROUGH, _TIGHT):
            found = self._model.solver.solve(system, load, found, Tolerance(fine, rtol)).w
            q = found.imag + constants
            proof = self._proof(weights, q, doubt=rtol if rtol == _ROUGH else 0)
            if proof is None:
                break
        return proof

    def _proof(self, weights: Reals, q: Reals, doubt: float) -> Proof | None:
        """Return the least weighted violation, if that is positive.

        Args:
            weights: `(2, local dofs, 1)`, additive.
            q: `(local dofs, 1)`, the solution of A^T q = weights.
            doubt: The relative error of q, by which the signs of q may be wrong.
        """
        fine = self._fine
        gradient = fine.halo.assemble(fine.control.load(q))  # The derivatives of (q, u) by u.
        control = np.where(gradient > 0, self._on_control.lower, self._on_control.upper)
        is_open = is_far(control)
        control = np.where(is_open, self._options.clip(0 * q + self._options.origin), control)

        load = System(fine, 0).load(None, control).imag
        if fine.equation.lifting is not None:
            load -= fine.stiffness @ fine.equation.lifting
        limits = np.where(weights > 0, [-self._on_state.lower, self._on_state.upper], 0)
        terms = np.concatenate([(q * load).ravel(), -(weights * limits).ravel()])
        sizes = abs(gradient[: fine.halo.owned])
        mine = [terms.sum(), abs(terms).sum(), weights.sum(), sizes.sum()]
        mine.append(sizes[is_open[: fine.halo.owned]].sum())
        least, gross, total_weight, all_gradient, open_gradient = summed(fine.comm, np.array(mine))

        largest = maximum_norm(
            fine.comm, q[fine.set_by_control] if fine.controlled_wall is not None else q
        )
        allowed = _OUTWEIGHED * all_gradient + (_NO_EFFECT + doubt) * largest * fine.control.measure
        if least > _ROUNDING * gross and open_gradient <= allowed:
            return Proof(least / total_weight, control)
        return None

    def failure(self, proof: Proof, w: Complexes) -> tuple[Complexes, Failure]:
        """Return the nearest answer to an infeasible problem, given the last iterate w."""
        answer, violation = self.nearest(w, proof.control)
        message = (
            "No control within its bounds keeps the state within state_bounds. Every one misses "
            f"them by {proof.violation:.3g} or more, and the best that was found by "
            f"{violation:.3g}. Widen the bounds, or the region of control."
        )
        return answer, Failure(Status.INFEASIBLE, message)

    def nearest(self, w: Complexes, *others: Reals) -> tuple[Complexes, float]:
        """Return the answer whose state passes its bounds least, and by how much it does.

        In that answer y = y(u), and p is one that gives u.

        Args:
            w: `(local dofs, 1)`, an iterate, whose control is one candidate.
            *others: `(local dofs, 1)`, further controls.
        """
        fine = self._fine
        options = self._options
        scale = math.sqrt(options.gamma)
        answers = []
        equation = fine.equation
        project = self._on_control.project
        lower = self._on_state.lower
        upper = self._on_state.upper
        for candidate in (options.clip(options.unclipped(w.real)), *others):
            control = project(candidate)
            shift = compatibility.balancing_constants(equation, fine.control, control, project)
            control = project(control + shift)
            state = 0 * control if equation.lifting is None else equation.lifting
            state = state_of(self._model, control, state, _NEAREST)
            state = compatibility.levelled_state(equation, state, lower, upper)
            answer = options.adjoint_of(control) + 1j * scale * state
            answers.append((answer, largest_violation(fine, self._on_state, state)))
        return min(answers, key=lambda answer: answer[1])
