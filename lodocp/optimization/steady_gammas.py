"""The optima of a steady call for all gammas, and the range in which gamma matters."""

import math

from mpi4py import MPI

import numpy as np

from lodocp.optimization.bounds import is_far
from lodocp.optimization.gamma_search import search_gamma
from lodocp.optimization.misfit import misfits, uncontrolled_distances
from lodocp.optimization.model import Model
from lodocp.optimization.online import find_optima
from lodocp.optimization.optima import Optima
from lodocp.optimization.solve_options import SolveOptions
from lodocp.optimization.targets import SampledTargets
from lodocp.problem.fine import FineProblem
from lodocp.systems.system import System
from lodocp.systems.tolerance import Tolerance

# At this many times the square of the largest singular value, the control does nothing any more.
_BEYOND = 1e8


def find_gamma(
    model: Model, options: SolveOptions, target: SampledTargets, goal: float, guess: Optima | None
) -> Optima:
    """Return the optimum whose misfit is the goal, or the nearest with a failure. Collective."""
    return search_gamma(_Family(model, target, _log_of_weights(options)), options, goal, guess)


class _Family:
    """The `Family` for one target, whose weights multiply sigma^2 by exp(shift)."""

    def __init__(self, model: Model, target: SampledTargets, shift: float) -> None:
        self._model = model
        self._target = target
        self._shift = shift
        self.comm = model.fine.comm

    def optimum(self, options: SolveOptions, guess: Optima | None, is_near: bool) -> Optima:
        return find_optima(self._model, options, self._target, guess, guess if is_near else None)

    def misfit(self, optimum: Optima) -> float:
        return float(misfits(optimum)[0])

    def squares(self, optimum: Optima) -> tuple[float, float]:
        return float(optimum.squared_efforts[0]), float(optimum.squared_distances[0])

    def is_final(self, optimum: Optima, misfit: float, goal: float) -> bool:
        is_on_target = misfit == 1 and not uncontrolled_distances(optimum)[0]
        return is_on_target or (misfit > goal and _is_least(optimum))

    def useful_range(self) -> tuple[float, float]:
        lowest, highest = useful_range(self._model.fine)
        return lowest + self._shift, highest + self._shift

    def measured_highest(self) -> float:
        return _measured_highest(self._model) + self._shift


def _is_least(optimum: Optima) -> bool:
    """Return whether the bounds leave no control with a misfit lower by 1%. Collective.

    The squared distance is convex, with the gradient -2 p. So no control lowers it by more than the
    tangent does, which is most for the one that is at the bound on the side of p.
    """
    options = optimum.options
    fine = optimum.model.fine
    if options.bounds is None or options.sparsity is not None or optimum.multipliers:
        return False
    adjoint = options.gamma * (optimum.unclipped() - options.origin)
    extreme = np.where(adjoint > 0, options.bounds.upper, options.bounds.lower)
    room = np.where(
        fine.control.rows[:, None] & (adjoint != 0), extreme - optimum.control_values(), 0
    )
    if fine.comm.allreduce(int(is_far(room).any())):
        return False
    gain = 2 * fine.control.products(abs(adjoint), abs(room))[0, 0]
    return bool(gain <= 0.02 * optimum.squared_distances[0])


def useful_range(fine: FineProblem) -> tuple[float, float]:
    """Return the log gamma below which the misfit stays, and a guess of that above. Collective.

    The least singular value is about min(M_ii / A_ii). The guess of the largest is max(M_ii /
    A_ii), times the square of the number of nodes, as if they all lay in one row.
    """

    def largest(values: np.ndarray) -> float:
        return float(fine.comm.allreduce(values.max(initial=-np.inf), MPI.MAX))

    mass = fine.mass.diagonal()
    log_ratios = np.log(
        mass / np.maximum(fine.stiffness.row_sizes(), 1e-100 * fine.equation.typical_stiffness)
    )
    lowest = log_of_units(fine) - 2 * largest(-log_ratios) + math.log(1e-5)
    nodes = fine.hierarchy.node_count + 10
    return lowest, log_of_units(fine) + 2 * largest(log_ratios) + 4 * math.log(nodes)


def log_of_units(fine: FineProblem) -> float:
    """Return the log of the factor on sigma^2, for walls and points. Collective."""
    return math.log(
        fine.observation.matrices.largest * fine.control.matrices.largest / fine.mass.largest**2
    )


def _log_of_weights(options: SolveOptions) -> float:
    """Return the log of the factor on sigma^2 that the sensors' noise makes."""
    return math.log(options.observation.largest_weight)


def _measured_highest(model: Model) -> float:
    """Return the log gamma above which the misfit stays, by the power method. Collective.

    The cells alone do not show the largest singular value, which is the norm of A^-1 M. A
    conducting body that loses little heat has a huge one, and so has a long domain of flat cells.
    """
    fine = model.fine
    system = System(fine, 0)
    x = fine.hierarchy.points[: fine.hierarchy.dimension].T
    low, high = fine.hierarchy.box.T
    values = 1j * np.exp(((x - low) / (high - low)).sum(axis=1, keepdims=True))
    for _ in range(2):
        values /= math.sqrt(fine.mass.squares(values)[0])
        values = model.exact.solver.correction(system, fine.mass @ values, Tolerance(fine, 0.1)).w
    return log_of_units(fine) + math.log(_BEYOND * fine.mass.squares(values)[0])
