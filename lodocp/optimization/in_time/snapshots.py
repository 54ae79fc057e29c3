"""The responses of some actuators or sensors to random signals in time, for a reduced model.

With steps of one length, the states that answer any one signal span the states of all signals.
With uneven steps they nearly do, and each level of the basis draws another signal.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from lodocp.arrays import Reals
from lodocp.data.columns import Columns
from lodocp.multigrid.in_time.system import STATE, Loads
from lodocp.multigrid.in_time.time_steps import TimeSteps
from lodocp.parallel import summed
from lodocp.progress import shown
from lodocp.systems.in_time.solver import BYTES_A_NODE_AND_STEP, SolverInTime, ToleranceInTime
from lodocp.systems.system import Equation


def snapshots(
    solver: SolverInTime, equation: Equation, columns: Columns, lifts: Reals, seed: int, rtol: float
) -> Iterator[tuple[Reals, float]]:
    """Yield the states of each column in turn. Collective.

    Args:
        solver: The linear solver in time.
        equation: The state equation for actuators, and the adjoint equation for sensors.
        columns: The actuators or the sensors.
        lifts: `(local dofs, k)`, a state for each column that sets Dirichlet values.
        seed: The seed of the signal.
        rtol: The tolerance of the solves.

    Yields:
        `(local dofs, steps)` states that vanish on the Dirichlet part and have a mean square
        length of 1; and the bound on their error if it misses the tolerance, or else zero.
    """
    evolution = solver.evolution
    evolution.require_room(BYTES_A_NODE_AND_STEP, "A reduced model with a flow")
    steps = evolution.steps
    halo = solver.fine.halo
    system = solver.single_equation(equation)
    if equation is Equation.ADJOINT:  # The adjoint runs from the last step to the first.
        steps = TimeSteps(steps.lengths[::-1].copy())
        system = replace(system, steps=steps)
    signal = steps.history(_signal(len(steps), seed))
    for index in shown(halo.comm, range(len(columns)), "responses in time"):
        load = halo.collect(columns.inflows[:, [index]].toarray() * signal)
        w = None
        lift: Reals | float = 0.0
        if columns.is_value[index]:
            lift = lifts[:, [int(columns.is_value[:index].sum())]] * signal
            w = solver.extended(np.stack([0 * lift, lift], axis=1))
        found = solver.solve(
            system,
            Loads.zero(halo.owned)._replace(state=load),
            w,
            ToleranceInTime(rtol),
            is_near=True,
        )
        states = found.w[: halo.size, STATE]
        size = np.sqrt(
            summed(halo.comm, np.array([(states[: halo.owned] ** 2).sum()]))[0] / len(steps)
        )
        yield (
            (states - lift)[:, steps.columns] / (size or 1),
            found.error_bound if found.failure else 0.0,
        )


def _signal(steps: int, seed: int) -> Reals:
    """Return a pulse at the first step and a constant, with noise that has all frequencies."""
    signal = np.random.default_rng(seed).standard_normal(steps)
    signal[0] = np.sqrt(steps)
    return signal + 1
