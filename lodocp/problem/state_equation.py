"""The state equation A y = f + load, with y given on the Dirichlet boundary.

A temperature near 300 K that varies by 0.01 K would lose its digits to the constant. So where A
does not see constants, all solvers work with the state less a constant *baseline*. `relative` and
`absolute` convert to that state and back. Every other state in the package is a relative one.
"""

from functools import cached_property

from mpi4py import MPI

import dolfinx
import numpy as np

from lodocp.arrays import Complexes, Mask, Numbers, Reals
from lodocp.problem.forms import Forms
from lodocp.problem.null_space import NullSpace
from lodocp.problem.operators import OnCells, Operator


class StateEquation:
    """The equation without gamma and without a control. Collective.

    Args:
        forms: They give A, and the matrix of the energy norm.
        domain: The mass matrix with the active cells, as an operator.
        fixed: `(local dofs,)`, the mask of the Dirichlet nodes.
        boundary_values: `(local dofs,)`, the absolute values there; None for zero.
        forcing: `(local dofs, 1)`, the additive load f of the source and the flux; None for zero.
        closed: `(local dofs,)`, the mask of further nodes, at which the absolute state is zero.

    Attributes:
        scale: The factor by which the user's equation has been multiplied; mostly 1.
        held: `(local dofs,)`, the mask of the fixed and the closed nodes.
        null_space: The constants that A does not see. Mostly there are none.
        lifting: `(local dofs, 1)`, the state on the Dirichlet nodes, and zero on all others; None
            if there are no boundary values.
        is_homogeneous: Whether a zero load gives an absolute state of zero.
        is_at_rest: Whether a zero load gives a relative state of zero.
    """

    def __init__(
        self,
        forms: Forms,
        domain: OnCells,
        fixed: Mask,
        boundary_values: Reals | None,
        forcing: Reals | None,
        closed: Mask | None = None,
    ) -> None:
        self.stiffness = stiffness = forms.matrices(forms.stiffness)
        self.scale = forms.scale
        self._energy = forms.matrices(forms.energy)
        self.domain = domain
        self.mass = domain.matrices
        self.forcing = forcing
        self._hierarchy = stiffness.hierarchy
        self._comm = stiffness.hierarchy.comm
        held = fixed if closed is None else fixed | closed
        self.held = held
        self.null_space = NullSpace(stiffness, self.mass, held, domain.region.cells)

        self._baseline = 0.0
        self.lifting: Reals | None = None
        if boundary_values is not None:
            if not self.null_space.sees_constants:
                self._baseline = self._middle(boundary_values[fixed & domain.rows])
            self.lifting = np.where(held, self.relative(boundary_values), 0)[:, None]
        self.is_homogeneous = boundary_values is None and forcing is None
        is_lifted = self.lifting is not None and self._comm.allreduce(int(self.lifting.any()))
        self.is_at_rest = forcing is None and not is_lifted

    def _middle(self, values: Reals) -> float:
        low = self._comm.allreduce(values.min(initial=np.inf), MPI.MIN)
        high = self._comm.allreduce(values.max(initial=-np.inf), MPI.MAX)
        return float(low + high) / 2

    def relative[T: (Reals, float)](self, absolute: T, unit: T | float = 1.0) -> T:
        """Return values of the user's state as the solvers have them. Not collective.

        Args:
            absolute: Values of the state, or readings of it.
            unit: What the values or readings would be for the state 1.
        """
        return absolute - self._baseline * unit if self._baseline else absolute

    def absolute[T: (Reals, float)](self, relative: T, unit: T | float = 1.0) -> T:
        """Return values of the solvers' state as the user knows them. Not collective."""
        return relative + self._baseline * unit if self._baseline else relative

    def as_field(self, state: Reals) -> Reals:
        """Make `(local dofs, columns)` states absolute and zero off the domain, in place."""
        if self._baseline:
            state += self._baseline
        return self.domain.as_field(state)

    def function(self, state: Reals, is_centred: bool = False) -> dolfinx.fem.Function:
        """Return a state as the user's Function. Not collective.

        Args:
            state: `(local dofs, 1)`, consistent.
            is_centred: Whether it has no part in the null space, and the result is to have none.
        """
        values = self.as_field(state.copy())[:, 0]
        if is_centred:
            values -= self._baseline * self.null_space.basis.sum(axis=1)
        return self._hierarchy.function("state", values)

    def adjoint_function(self, adjoint: Reals) -> dolfinx.fem.Function:
        """Return a consistent `(local dofs,)` adjoint as the user's Function. Not collective."""
        return self._hierarchy.function("adjoint", self.scale * adjoint * self.domain.rows)

    @property
    def is_singular(self) -> bool:
        """Whether the state is fixed only up to some constants. Not collective."""
        return bool(self.null_space.dimension)

    @cached_property
    def typical_stiffness(self) -> float:
        """The mean diagonal entry of the energy matrix, which is the scale of the units."""
        total = self._comm.allreduce(float(self._energy.diagonal().sum()))
        return total / self._hierarchy.node_count

    @property
    def volume(self) -> float:
        """The measure of the domain."""
        return self.domain.measure

    def unscaled(self, w: Complexes) -> Complexes:
        """Return p + i s y with the adjoint p of the user's own equation. Not collective."""
        return w if self.scale == 1 else self.scale * w.real + 1j * w.imag

    def energy(self, w: Complexes) -> float:
        """Return the energy norm of a consistent p + i s y."""
        return float(np.sqrt(self._energy.squares(self.unscaled(w)).sum()))

    def inflows(self, load: Reals | None = None) -> tuple[Reals, Reals]:
        """Return f plus a load, tested with the null space. A solution needs that to be zero.

        Args:
            load: `(local dofs, 1)`, additive, such as the load of a control; None for none.

        Returns:
            The net flow `(null space, 1)`, and the gross one, beside which the net may be rounding.
        """
        if not self.is_singular:
            return np.zeros((0, 1)), np.zeros((0, 1))
        loads = [part for part in (self.forcing, load) if part is not None]
        loads = loads or [np.zeros((self._hierarchy.halo.size, 1))]
        totals = self.null_space.totals
        return totals(np.sum(loads, axis=0)), totals(np.abs(loads).sum(axis=0))

    def centred(self, states: Numbers) -> Numbers:
        """Return consistent `(local dofs, columns)` states less their part in the null space."""
        return self.null_space.centred(states)

    def centred_in(self, operator: Operator, values: Reals) -> Reals:
        """Return controls or targets less what the null space can explain of them.

        Args:
            operator: The control or the observation, in whose norm the fit is best.
            values: `(rows, columns)`.
        """
        if not self.is_singular:
            return values
        constants = self.null_space.constants_nearest(operator, values)
        return values - operator.trace(self.null_space.basis @ constants)
