"""Judging whether an unsymmetric or indefinite form is coercive as a whole.

The form is coercive if the symmetric part H of its matrix is positive definite on the free nodes.
Conjugate gradients on H either converge, or meet a direction d with d . H d <= 0.
"""

import numpy as np

from lodocp.arrays import Reals
from lodocp.systems.solver import LinearSolver
from lodocp.systems.system import Equation, System
from lodocp.systems.tolerance import Tolerance

# The iteration has converged when its residual has fallen by this factor, and ends after so many
# steps in any case.
_REDUCED = 1e-8
_MOST_STEPS = 60
# The tolerance of the preconditioner, which is a solve with the energy matrix.
_ROUGH = 0.1


def lacks_coercivity(solver: LinearSolver) -> bool:
    """Return whether a function v with a(v, v) <= 0 was found. Collective."""
    fine = solver.fine
    system = System.of(fine, Equation.ENERGY)
    form = fine.matrices(fine.forms.operator)
    halo = fine.halo

    def dot(load: Reals, values: Reals) -> float:
        return fine.comm.allreduce(float(np.vdot(load, values)))

    noise = np.random.default_rng(fine.comm.rank).standard_normal((halo.owned, 1))
    residual = halo.padded(1 + noise) * fine.equation.domain.weights
    direction = np.zeros_like(residual)
    image = np.zeros_like(residual)
    curvature = 1.0
    first = None
    for _ in range(_MOST_STEPS):
        step = solver.correction(system, 1j * residual, Tolerance(fine, _ROUGH)).w.imag
        size = dot(residual, step)
        first = first or size
        if size <= _REDUCED**2 * first:
            break
        direction = step - dot(image, step) / curvature * direction
        image = (form @ direction + form.transposed @ direction) / 2
        curvature = dot(image, direction)
        if curvature <= 0:
            return True
        residual = residual - dot(residual, direction) / curvature * image
    return False
