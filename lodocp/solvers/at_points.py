"""Reading a state, a control and an adjoint at the user's points, or on the user's mesh."""

from abc import ABC, abstractmethod
from typing import NamedTuple

import dolfinx
import numpy as np
import numpy.typing as npt

from lodocp.arrays import Reals
from lodocp.data.points import checked_points
from lodocp.data.transfer import values_at
from lodocp.meshes.geometry import format_point
from lodocp.parallel import collective, require_same
from lodocp.problem.fine import FineProblem


class Fields[T](NamedTuple):
    """The three fields of a solution, as arrays or as Functions.

    Attributes:
        state: y.
        control: u.
        adjoint: p. It is NaN where a solution in time has none.
    """

    state: T
    control: T
    adjoint: T


class AtPoints(ABC):
    """The three fields of a solution, or of one step of a solution in time."""

    _fine: FineProblem

    @property
    @abstractmethod
    def state(self) -> dolfinx.fem.Function:
        """The state y."""

    @property
    @abstractmethod
    def control(self) -> dolfinx.fem.Function:
        """The control u."""

    @property
    @abstractmethod
    def adjoint(self) -> dolfinx.fem.Function | None:
        """The adjoint state p."""

    def _evaluate(self, name: str, points: Reals) -> Reals:
        """Return the three fields at this rank's `(n, 3)` points. Collective."""
        known = [self.state, self.control, *[self.adjoint] * (self.adjoint is not None)]
        values = values_at(known, points)[..., 0]
        with collective(self._fine.comm):
            for point in points[np.isnan(values[0]), : self._fine.hierarchy.dimension]:
                raise ValueError(
                    f"{name} has {format_point(point)}, which is outside the solution's mesh. "
                    "Check its units and its axes."
                )
        return np.pad(values, [(0, 3 - len(known)), (0, 0)], constant_values=np.nan)

    def at(self, points: npt.ArrayLike) -> Fields[Reals]:
        """Return the fields at some points. Collective.

        Args:
            points: `(n, d)`. Each rank may pass its own, or none.
        """
        dimension = self._fine.hierarchy.dimension
        with collective(self._fine.comm):
            x = checked_points("points", points, dimension) if np.size(points) else np.empty((0, 3))
        return Fields(*self._evaluate("points", np.pad(x, [(0, 0), (0, 3 - x.shape[1])])))

    def on(
        self, space: dolfinx.mesh.Mesh | dolfinx.fem.FunctionSpace
    ) -> Fields[dolfinx.fem.Function]:
        """Return the fields interpolated on a mesh of your own. Collective.

        Args:
            space: A scalar Lagrange or DG space, or a mesh, which stands for its P1 space.
        """
        require_same(self._fine.comm, space=f"a {type(space).__name__}")
        if isinstance(space, dolfinx.mesh.Mesh):
            space = dolfinx.fem.functionspace(space, ("Lagrange", 1))
        with collective(self._fine.comm):
            if (
                not isinstance(space, dolfinx.fem.FunctionSpace)
                or space.value_shape
                or not space.element.interpolation_ident
            ):
                raise TypeError(
                    f"space must be a mesh, or a scalar Lagrange or DG space, not {space!r:.60}."
                )
        functions = [dolfinx.fem.Function(space, name=name) for name in Fields._fields]
        values = self._evaluate("space", space.tabulate_dof_coordinates())
        for function, own in zip(functions, values, strict=True):
            function.x.array[:] = own
        return Fields(*functions)
