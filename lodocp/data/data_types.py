"""The forms in which users give a problem's data, and the checks that all of them pass."""

from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any

import dolfinx
import numpy as np
import ufl
from numpy.typing import ArrayLike

from lodocp.arrays import Reals
from lodocp.meshes.geometry import format_point
from lodocp.raster import Raster

# Takes `(3, n)` points to their values.
type PointFunction = Callable[[Reals], ArrayLike]
# A target, a source, a bound or boundary values. Functions and Constants are UFL expressions.
type ScalarField = ArrayLike | PointFunction | Raster | ufl.core.expr.Expr
# A tag of cells or of facets, or its name in the mesh's file.
type Tag = int | str
# A field, or a dict of them by material, by wall or by actuator.
type Field = ScalarField | Mapping[Any, Any]
type Coefficient = ScalarField | Mapping[Tag, ScalarField]
# A flux or a Robin value: one for all walls, or one for each of some facet tags.
type BoundaryField = ScalarField | Mapping[Tag, ScalarField]
type Tags = Tag | Collection[Tag]
# A part of the boundary or of the domain.
type Selection = PointFunction | Tags | dolfinx.mesh.MeshTags | tuple[dolfinx.mesh.MeshTags, Tags]
type Dirichlet = Selection | dolfinx.fem.DirichletBC | Sequence[dolfinx.fem.DirichletBC]


def real_array(name: str, value: object, kinds: str) -> Reals:
    """Return what the user passed as an array of floats, without a copy if it is one.

    Args:
        name: The argument's name, for messages.
        value: What was passed. Complex numbers and masked entries are refused.
        kinds: What the message says that it must be.
    """
    try:
        array = np.asarray(value)
    except ValueError:
        array = np.empty(0, dtype=object)
    if array.dtype.kind not in "biuf":
        found = "complex numbers" if array.dtype.kind == "c" else f"{value!r:.60}"
        raise TypeError(f"{name} must be {kinds}, not {found}.")
    if np.ma.is_masked(value):
        raise ValueError(f"{name} has masked entries. Fill them, with .filled(value).")
    return array.astype(float, copy=False)


def is_ufl(value: object) -> bool:
    """Return whether this is a UFL expression, a `Function` or a `Constant`."""
    return isinstance(value, ufl.core.expr.Expr)


def require_finite(name: str, values: Reals, x: Reals, dimension: int, hint: str = "") -> None:
    """Refuse `(n, ...)` values that are not finite, naming one of the `(3, n)` points x."""
    finite = np.isfinite(values)
    if not finite.all():
        at = np.argwhere(~finite)[0]
        raise ValueError(
            f"{name} is not finite at {format_point(x[:dimension, at[0]])}: it is "
            f"{values[tuple(at)]}. Replace missing or infinite values.{hint}"
        )
