"""How the error of a solve is judged."""

from collections.abc import Callable

import numpy as np

from lodocp.arrays import Complexes, Numbers, Reals
from lodocp.linalg.blocks import real_view
from lodocp.multigrid.block_system import Stop, largest_relative
from lodocp.parallel import summed
from lodocp.problem.fine import FineProblem
from lodocp.systems.system import Products

# The promise: the relative error within which every answer lies, unless the user names another.
DEFAULT_RTOL = 0.01
# The tolerance at which the multigrid cycle stands in for a factorization.
EXACT = 1e-10
# A field this small beside the other is rounding error, so it has no relative accuracy.
_NEGLIGIBLE = 1e-9
# The share of the unconstrained solution that stands for the size of a solution at rest.
_AT_REST = 1e-3


def size_at_rest[T: (Reals, float)](unconstrained: T) -> T:
    """Return the least size that an error is relative to, given the size without any bounds.

    Bounds may hold the whole solution at zero, where no relative error has a meaning. Every method
    for inequalities judges such a solution beside this size.
    """
    return _AT_REST * unconstrained


def negligible_share(rtol: float) -> float:
    """Return the share of the whole below which a field is held to an absolute error instead.

    The share is such that `rtol` times it is still above rounding, so it grows as `rtol` falls.
    """
    return _NEGLIGIBLE / min(rtol, 1e-2)


def dots(x: Numbers, y: Numbers) -> Reals:
    """Return this rank's share `(parts, columns)` of the columns' dot products, part by part.

    Complex columns have two parts, the real and the imaginary one.
    """
    x = np.ascontiguousarray(x)
    y = np.ascontiguousarray(y)
    if x.shape[1] == 1:  # BLAS takes strided columns faster than einsum does.
        sums = np.array([u @ v for u, v in zip(real_view(x).T, real_view(y).T, strict=True)])
    else:
        sums = np.einsum("ij,ij->j", real_view(x), real_view(y))
    return sums.reshape(x.shape[1], -1).T


class Tolerance(Stop):
    """A bound on three relative errors of w = p + i s y: in energy, of y, and of the control.

    The last two are taken in L2. The state's error is relative to |y - mean(y)|, so that
    a constant added to the data changes nothing. All methods are collective.

    Args:
        fine: The problem.
        rtol: The bound.
        clip: Takes `(local dofs, columns)` values of p to gamma u, if there are bounds.
    """

    def __init__(
        self, fine: FineProblem, rtol: float, clip: Callable[[Reals], Reals] | None = None
    ) -> None:
        super().__init__(rtol)
        self._fine = fine
        self._clip = clip

    def _squares(self, w: Products, control: Reals | None) -> Reals:
        fine = self._fine
        values = w.values
        adjoint, state = dots(values, w[fine.mass])
        if control is not None:
            controlled = dots(control, fine.control.matrices @ control)[0]
        else:
            same = fine.control.matrices is fine.mass
            controlled = adjoint if same else dots(values, w[fine.control.matrices])[0]
        energy = [fine.equation.scale**2, 1] @ dots(values, w[fine.energy])
        if fine.controlled_wall is not None:  # Only there does p have the size of gamma u.
            adjoint = dots(values, w[fine.control.matrices])[0]
            adjoint *= fine.equation.volume / fine.control.measure
        return np.array([energy, state, controlled, adjoint])

    def sizes(self, w: Products) -> Reals:
        """Return `(6, columns)`: the three norms of an iterate, and the *whole* beside each.

        That is what the norm would be if the field were as large as the pair, in its own units.
        """
        fine = self._fine
        control = None if self._clip is None else self._clip(w.values.real)
        integral = w[fine.mass].imag.sum(axis=0)
        sums = summed(fine.comm, np.vstack([self._squares(w, control), integral]))
        energy, state, controlled, adjoint, integral = sums
        observed_share, controlled_share = (
            np.array([fine.observation.measure, fine.control.measure]) / fine.equation.volume
        )
        whole = controlled_share * adjoint + observed_share * state
        # A constant has no energy, so it is given that of a wave as long as the domain.
        wave = fine.equation.typical_stiffness / fine.equation.volume * (adjoint + state)
        norms = [energy, state - integral**2 / fine.equation.volume, controlled]
        return np.sqrt(np.maximum([*norms, wave, whole / observed_share, whole], 0))

    def sizes_of(self, norms: Reals, w: Complexes) -> Reals:
        """Return the norms of w, with |gamma u| for the clipped u in the place of |p|.

        Args:
            norms: `(3, columns)`, the norms of w. Without bounds they are returned as they are.
            w: `(local nodes, columns)`, the consistent iterates.
        """
        if self._clip is None:
            return norms
        control = self._clip(w.real[: self._fine.halo.size])
        return np.array([*norms[:2], np.sqrt(self._fine.control.squares(control))])

    def changes(self, w: Complexes, step: Products) -> Reals:
        """Return `(3, columns)`: the norms of a step in energy, in the state and in the control.

        Args:
            w: `(local dofs, columns)`, the iterates after the step. With bounds they tell how much
                of the step in p the control has followed.
            step: The step, of the same shape.
        """
        control = None
        if self._clip is not None:
            control = self._clip(w.real) - self._clip(w.real - step.values.real)
        return np.sqrt(abs(summed(self._fine.comm, self._squares(step, control)[:3])))

    def errors(self, changes: Reals, sizes: Reals) -> Reals:
        """Return `(columns,)`, the largest of each column's three relative errors. Not collective.

        Args:
            changes: `(3, columns)`, the norms of the errors, or of a step that stands for them.
            sizes: `(3 or 6, columns)`, whose first three rows are what they are relative to.
        """
        return largest_relative(changes, sizes[:3])

    def final_errors(self, changes: Reals, sizes: Reals) -> Reals:
        """Return `(columns,)` relative errors for an iteration that has no progress left to make.

        A field that is negligible beside the pair is then held to an absolute error, and counts as
        met.

        Args:
            changes: `(3, columns)`, the norms of the errors.
            sizes: `(6, columns)`, what the method `sizes` gives for the iterate.
        """
        return self.errors(changes, self.floored(sizes))

    def floored(self, sizes: Reals) -> Reals:
        """Return `(3, columns)`, an iterate's norms, raised to what is negligible beside the pair.

        Args:
            sizes: `(6, columns)`, what the method `sizes` gives for that iterate.
        """
        floors = negligible_share(self.rtol) * sizes[3:]
        floors[0] *= sizes[0] <= negligible_share(1) * sizes[3]  # Energy has one only if constant.
        return np.maximum(sizes[:3], floors)
