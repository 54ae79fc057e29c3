"""The shapes of actuators and sensors that need a name, since no plain value says what is meant."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import ufl
from numpy.typing import ArrayLike

from lodocp.data.data_types import Selection


@dataclass(frozen=True)
class Screen:
    """The open part of a well: a straight segment with a total load of 1.

    The cells along it share the load in proportion to their coefficient times their length of the
    segment. Of a tensor, the geometric mean across the segment counts.

    Attributes:
        top: One end, as a point.
        bottom: The other end.

    Example:
        >>> import lodocp
        >>> layers = lodocp.Raster([[1.0] * 8] * 4 + [[9.0] * 8] * 4)
        >>> well = lodocp.Screen((0.5, 0.75), (0.5, 0.25))
        >>> problem = lodocp.ControlProblem(lodocp.mesh_of(layers), layers, actuators={"W1": well})
        >>> lodocp.solve(problem, None, gamma=0, price=1, bounds=(2, 5)).actuators
        {'W1': 2.0}
    """

    top: ArrayLike
    bottom: ArrayLike


@dataclass(frozen=True)
class WallFlux:
    """A total flux of 1, spread evenly over some walls. As a sensor it reads their mean.

    Attributes:
        facets: Facet tags or their names, MeshTags, facet indices, or a marker function of x.
    """

    facets: Selection


@dataclass(frozen=True)
class WallValue:
    """An actuator whose rate is the value of the state on some facets of the boundary.

    These facets join the Dirichlet part. The actuator also sets the nodes that they share with the
    rest of that part. A node between two such actuators has the mean of their values.

    Attributes:
        facets: Facet tags or their names, MeshTags, facet indices, or a marker function of x.
    """

    facets: Selection


# A point, a region, a linear form, or one of the above.
type Shape = ArrayLike | Selection | ufl.Form | Screen | WallFlux | WallValue
type ShapeSet = ArrayLike | Mapping[str, Shape] | Sequence[Shape]
