"""The flows of a solution in time, as means over all its steps.

Multiply each step's equation by tau_n / T, and add them. The mean state then solves the steady
equation for the mean control and the mean data, with the further load -S (y_N - y_0) / T.
"""

import numpy as np

from lodocp.arrays import Reals
from lodocp.optimization.exact_flows import state_corrector
from lodocp.optimization.in_time.model import ModelInTime
from lodocp.optimization.in_time.trajectory import Trajectory
from lodocp.problem.flows import Flows, Loads

# The steps whose states are formed together.
_BATCH = 8


def mean_flows(model: ModelInTime, trajectory: Trajectory) -> Flows:
    """Return the mean of each flow over the time. Collective."""
    fine = model.fine
    steps = model.evolution.steps
    shares = steps.lengths / steps.duration
    state = np.zeros(fine.halo.size)
    control = np.zeros(len(fine.control.rows))
    for first in range(0, len(steps), _BATCH):
        some = slice(first, first + _BATCH)
        state += shares[some] @ trajectory.states(some)
        control += shares[some] @ trajectory.controls(some)
    has_steady_solver = fine.is_symmetric or not fine.equation.is_singular
    correct = state_corrector(model.steady) if has_steady_solver else np.zeros_like
    return Flows(fine, control[:, None], state[:, None], _mean_loads(trajectory), correct)


def _mean_loads(trajectory: Trajectory) -> Loads:
    evolution = trajectory.evolution
    fine = evolution.fine
    steps = evolution.steps
    scale = fine.equation.scale

    def total(load: Reals) -> float:
        return fine.comm.allreduce(float(load.sum()))

    forcing = evolution.drive.forcing / scale
    if forcing.shape[1] > 1:
        forcing = forcing @ steps.weights[:, None] / steps.duration
    flux = None if evolution.has_own_flux else fine.flux
    inner = forcing - (0 if flux is None else fine.walls.load(flux)[:, None])
    inflows = {}
    if total(abs(inner)) > 1e-12 * total(abs(forcing)):
        inflows["source and flux" if evolution.has_own_flux else "source"] = total(inner)
    gain = trajectory.states(slice(-1, None)).T - trajectory.options.initial.values
    released = -(evolution.storage @ gain) / (scale * steps.duration)
    return Loads(forcing + released, flux, inflows | {"storage": total(released)})
