"""The optima of a reduced model, with a quick bound on their errors."""

import math
from dataclasses import replace

import numpy as np

from lodocp.arrays import Reals
from lodocp.optimization.finite_rank.dual_newton import DualNewton
from lodocp.optimization.finite_rank.optima import Coefficients, FiniteRankOptima
from lodocp.optimization.finite_rank.rates import RateProgram
from lodocp.optimization.model import Model
from lodocp.optimization.reduction.reduced_model import ReducedModel
from lodocp.optimization.reduction.sensitivity import Sensitivity, Solved
from lodocp.optimization.solve_options import SolveOptions
from lodocp.optimization.targets import SampledTargets


class FiniteRankProblem:
    """One solve with a reduced model. Collective.

    Args:
        model: The problem and its linear solver.
        reduced: The small matrices of that problem.
        options: Gamma, the other terms of the cost, and the inequalities.
        targets: The y_d; with inequalities, only one.
    """

    def __init__(
        self, model: Model, reduced: ReducedModel, options: SolveOptions, targets: SampledTargets
    ) -> None:
        self._model = model
        self._fine = model.fine
        self._reduced = reduced
        self._options = options
        self._targets = targets
        self._fit = reduced.fit(options.observation)
        self._data, rest = self._fit.split(targets.values - reduced.uncontrolled_seen)
        self._unreached = options.observation.squares(rest)

    def solve(self) -> FiniteRankOptima:
        """Return the optima."""
        return self._for_rates() if self._fine.control.columns else self._for_field()

    def _coefficients_of(self, control: Reals | None) -> Reals:
        """Return the `(n, 1)` coefficients in V of a `(rows, 1)` control, or of zero."""
        if control is None:
            return np.zeros((self._reduced.controls.shape[1], 1))
        return self._fine.control.products(self._reduced.controls, control)

    def _optima(self, coefficients: Coefficients, offset: Solved) -> FiniteRankOptima:
        return FiniteRankOptima(
            model=self._model,
            options=self._options,
            targets=self._targets,
            iterations=np.zeros(self._data.shape[1], dtype=int),
            reduced=self._reduced,
            coefficients=coefficients,
            offset=offset,
            unreached=self._unreached,
        )

    def _for_rates(self) -> FiniteRankOptima:
        """Return the optima of a control that is a few numbers."""
        options = self._options
        problem = self._fit.problem
        uncontrolled = self._reduced.responses.uncontrolled
        desired = self._coefficients_of(options.desired_values)
        if options.is_linear:
            price = self._coefficients_of(options.price)
            a, residual = problem.solve(self._data, options.gamma, desired, price)
            gradient = options.gamma * (a - desired) + price
            coefficients = Coefficients(
                control=a,
                state=a,
                constants=problem.free_unknowns(self._data, a),
                residual=residual,
                adjoint_constants=problem.multipliers(gradient, residual),
                wanted=self._reduced.controls @ a,
                bound_multipliers=np.zeros_like(a),
            )
            optima = self._optima(coefficients, uncontrolled)
            return replace(optima, error_bound=self._bound(optima))

        free = problem.solve(self._data, options.gamma, desired, 0 * desired)[0]
        program = RateProgram(self._reduced, self._fit, options, self._data, free)
        found = program.solve()
        optima = replace(
            self._optima(found.coefficients, uncontrolled),
            forces=found.forces,
            multipliers=found.multipliers,
            newton_steps=found.rounds,
            failure=found.failure,
        )
        bound = math.inf if found.failure else self._bound(optima, program.perturbation())
        return replace(optima, error_bound=bound)

    def _for_field(self) -> FiniteRankOptima:
        """Return the optima of a distributed control: u = clip(origin + V z)."""
        options = self._options
        reduced = self._reduced
        problem = self._fit.problem
        given = options.origin_values  # The part of the control that is not V times a coefficient.
        origin = self._coefficients_of(given)
        a, residual = problem.solve(self._data, options.gamma, origin, 0 * origin)
        z: Reals = a - origin
        of_state = z
        newton = None
        if options.is_clipped:
            newton = DualNewton(self._fine.control, reduced.controls, problem, options, self._data)
            z, residual = newton.solve(z)
            given = options.clip(options.origin + reduced.controls @ z)
            a = self._coefficients_of(given)
            of_state = 0 * z
        offset = reduced.responses.uncontrolled
        if given is not None:
            own = reduced.responses.to(self._fine.control.load(given))
            offset = Solved(offset.values + own.values, offset.errors + own.errors)
        coefficients = Coefficients(
            control=a,
            state=of_state,
            constants=problem.free_unknowns(self._data, a),
            residual=residual,
            adjoint_constants=problem.multipliers(options.gamma * z, residual),
            wanted=z,
            bound_multipliers=0 * z,
        )
        optima = self._optima(coefficients, offset)
        if newton is not None:
            optima = replace(optima, newton_steps=newton.steps, failure=newton.failure)
        return replace(optima, error_bound=self._bound(optima))

    def _bound(self, optima: FiniteRankOptima, perturbation: Reals | None = None) -> float:
        """Return the quick bound on the relative errors of some optima.

        Args:
            optima: The optima.
            perturbation: `(n, 1)`, how far errors in the responses move the optimum of a program.
        """
        options = self._options
        reduced = self._reduced
        responses = reduced.responses
        coefficients = optima.coefficients
        squared_misfits = (coefficients.residual**2).sum(axis=0)
        if self._fine.control.columns:
            operator_error = options.observation.gain * reduced.states.error
            squared_misfits = squared_misfits + self._unreached
        else:
            weight = options.observation.largest_weight
            operator_error = self._fine.control.gain * responses.of_observations.error * weight**0.5
        squared_controls = (coefficients.control**2).sum(axis=0)
        if not self._fine.control.columns and optima.offset is not responses.uncontrolled:
            squared_controls = self._fine.control.squares(optima.control_values())
        sensitivity = Sensitivity(
            self._fit.problem.values,
            options.gamma,
            operator_error,
            options.observation.gain * responses.uncontrolled.error,
            np.sqrt(squared_controls),
            np.sqrt(squared_misfits),
        )
        states = reduced.state_sizes
        return sensitivity.bound(
            states, reduced.states, optima.offset, coefficients.state, perturbation
        )
