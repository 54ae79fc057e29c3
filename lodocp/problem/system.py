"""The optimality system."""

from dataclasses import dataclass

import numpy as np

from lodocp.problem.fine import FineProblem


@dataclass(frozen=True, eq=False)
class System:
    """The optimality system for w = p + i s y, where s = sqrt(gamma) and shift = 1 / s.

        A p + shift M_o (s y) = M_o y_d,        A (s y) - shift M_c p = s M f.

    Where M_o = M_c = M this is the complex symmetric (A - i shift M) w = M y_d + i s M f. With no
    shift it is the state equation, for the real and imaginary parts separately.

    Attributes:
        inactive: The mask of the nodes where the control follows p, if bounds hold it elsewhere.
    """

    data: FineProblem
    shift: float
    inactive: np.ndarray | None = None

    @property
    def is_complex(self) -> bool:
        """Whether the system is linear over the complex numbers."""
        return self.shift == 0 or (self.data.has_complex_form and self.inactive is None)

    def __matmul__(self, w: np.ndarray) -> np.ndarray:
        """Take consistent `(local dofs, columns)` complex values to an additive load."""
        data = self.data
        load = data.stiffness @ w
        if not self.is_complex:
            adjoint = w.real if self.inactive is None else w.real * self.inactive[:, None]
            load.real += self.shift * (data.observed @ w.imag)
            load.imag -= self.shift * (data.controlled @ adjoint)
        elif self.shift:
            coupling = data.mass @ w
            coupling *= -1j * self.shift
            load += coupling
        return load
