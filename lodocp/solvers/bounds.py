"""Pointwise bounds on the control."""

import numpy as np
import numpy.typing as npt

from lodocp.arrays import Reals
from lodocp.meshes.coarse import format_point
from lodocp.parallel import collective
from lodocp.problem.fine import FineProblem
from lodocp.problem.sampling import nodal_values


class Bounds:
    """The bounds `(local dofs, 1)` at the fine nodes, infinite where there is none. Collective."""

    def __init__(self, bounds: object, fine: FineProblem) -> None:
        hierarchy = fine.hierarchy
        with collective(fine.comm):
            if not isinstance(bounds, tuple | list) or len(bounds) != 2:
                raise TypeError(
                    f"bounds must be a pair (lower, upper), each a number, a field or None, not "
                    f"{bounds!r:.60}."
                )
        sides = []
        for name, side, none in zip(("lower", "upper"), bounds, (-np.inf, np.inf), strict=True):
            values = nodal_values(
                f"The {name} bound", none if side is None else side, hierarchy, False
            )
            sides.append(np.where(fine.control_nodes, values, none))
        lower, upper = sides
        with collective(fine.comm):
            empty = ~((lower <= upper) & (lower < np.inf) & (upper > -np.inf))
            if empty.any():
                at = empty.argmax()
                point = format_point(hierarchy.points[: hierarchy.dimension, at])
                raise ValueError(
                    f"bounds admit no control at {point}: lower is {lower[at]:g} and upper is "
                    f"{upper[at]:g}. Pass (lower, upper), with lower <= upper."
                )
        self.lower, self.upper = lower[:, None], upper[:, None]

    def project(self, u: Reals) -> Reals:
        """Return the admissible values nearest to `(local dofs, columns)`."""
        return np.clip(u, self.lower, self.upper)

    def active_set(self, u: Reals) -> npt.NDArray[np.int8]:
        """Return -1 where `u` is below the lower bound, 1 above the upper one, and 0 between."""
        return (u > self.upper).astype(np.int8) - (u < self.lower)
