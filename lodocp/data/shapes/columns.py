"""From the user's actuators or sensors to their columns."""

from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Integral, Real
from operator import length_hint
from typing import Any

import dolfinx
import numpy as np
import scipy.sparse
import ufl

from lodocp.arrays import Mask, Reals
from lodocp.data.boundary import boundary_facets
from lodocp.data.columns import Columns, require_room_for_responses
from lodocp.data.data_types import is_ufl
from lodocp.data.points import Points
from lodocp.data.regions import names_facets, present_tags
from lodocp.data.shapes.kinds import Screen, ShapeSet, WallFlux, WallValue
from lodocp.data.shapes.loads import Load, Setting, form_load, region_load, wall_load
from lodocp.data.shapes.screen import screen_load
from lodocp.errors import warn_user
from lodocp.meshes.hierarchy import Hierarchy
from lodocp.parallel import collective, require_same, summed


@dataclass(frozen=True)
class ShapeLoads:
    """The loads of some shapes, as this rank has them and as a saved space holds them.

    Attributes:
        names: One for each shape.
        moments: `(owned fine cells * vertices, n)`, the load on each corner of each cell.
        on_walls: `(facets of the walls, n)`, the part of the load that enters through each.
        is_value: `(n,)`, the mask of the shapes that set the state on some facets. Such a shape has
            the load of a `WallFlux`, which only says where the shape is.
    """

    names: list[str]
    moments: scipy.sparse.csc_array
    on_walls: scipy.sparse.csc_array
    is_value: Mask


class Shapes(Columns):
    """The columns of some shapes that are not all points. Collective.

    Attributes:
        parts: The loads by cell and by facet.
    """

    def __init__(self, name: str, parts: ShapeLoads, setting: Setting) -> None:
        hierarchy = setting.hierarchy
        self.parts = parts
        entries = parts.moments.tocoo()
        places = (hierarchy.cell_dofs.ravel()[entries.row], entries.col)
        shape = (hierarchy.halo.size, len(parts.names))
        loads = scipy.sparse.csc_array((entries.data, places), shape=shape)
        super().__init__(name, loads, hierarchy, setting.fixed, parts.names)
        self.is_value = parts.is_value
        if parts.is_value.any():
            values = np.flatnonzero(parts.is_value)
            is_set = hierarchy.halo.assemble(loads[:, values].toarray(order="C")) > 0
            shares = is_set / np.maximum(is_set.sum(axis=1, keepdims=True), 1)
            chosen = scipy.sparse.eye_array(len(self), format="csr")[values]
            self.lifting = scipy.sparse.csc_array(scipy.sparse.csr_array(shares) @ chosen)
        sizes = abs(loads).T
        x = hierarchy.points[: hierarchy.dimension].T
        self._centres = summed(hierarchy.comm, sizes @ x) / np.maximum(self.sizes[:, None], 1e-300)
        free_part = summed(hierarchy.comm, sizes @ (1.0 * ~setting.fixed))
        for index in np.flatnonzero(~self.is_value & (free_part <= 1e-12 * self.sizes)).tolist():
            cause = "lies on the Dirichlet boundary" if self.sizes[index] else "is zero everywhere"
            raise ValueError(
                f"{self.label(index)} {cause}, so it has no effect. Move it, or leave it out."
            )

    @property
    def positions(self) -> Reals:
        """`(n, dimension)`, the centre of each load."""
        return self._centres


def _by_name(name: str, given: ShapeSet) -> dict[str, Any] | None:
    """Return the shapes by name, or by number from 0; or None if they are an array of points."""
    if isinstance(given, Mapping):
        shapes = {str(key): shape for key, shape in given.items()}
        if len(shapes) < len(given):
            raise ValueError(f"{name} must have one whole point or shape under each distinct name.")
        return shapes
    if isinstance(given, np.ndarray) or (name != "actuators" and _is_numeric(given)):
        return None
    if isinstance(given, list | tuple) and not any(isinstance(each, float) for each in given):
        return {str(number): shape for number, shape in enumerate(given)}
    return None if _is_numeric(given) else {"0": given}


def _is_numeric(value: object) -> bool:
    if isinstance(value, list | tuple):
        return all(map(_is_numeric, value))
    return isinstance(value, Real | complex) or (hasattr(value, "__array__") and not is_ufl(value))


def _is_point(name: str, shape: object, hierarchy: Hierarchy) -> bool:
    """Return whether a shape is a point. Whole numbers are tags unless they fit a point."""
    if not _is_numeric(shape):
        return False
    numbers = np.asarray(shape, dtype=object)
    if not all(isinstance(number, Integral) for number in numbers.ravel()):
        return True
    if not numbers.ndim:  # In 1D, a well or a sensor at a bare number has always been a point.
        return hierarchy.dimension == 1 and name != "actuators"
    return numbers.size in (hierarchy.dimension, 3)


def clamped_facets(name: str, given: ShapeSet | ShapeLoads, hierarchy: Hierarchy) -> Mask:
    """Return the `(owned blocks, facets)` on which a `WallValue` sets the state. Collective."""
    facets = np.zeros_like(hierarchy.on_boundary)
    if isinstance(given, ShapeLoads):  # The stored boundary has them already.
        return facets
    for key, shape in (_agreed(name, given, hierarchy) or {}).items():
        if isinstance(shape, WallValue):
            label = f"{name}[{key!r}]"
            own = boundary_facets(label, shape.facets, hierarchy)
            if hierarchy.comm.allreduce(int((own & facets).any())):
                raise ValueError(
                    f"{label} sets the state on facets that an earlier WallValue has. Give each "
                    "facet to one of them."
                )
            facets |= own
    return facets


def _agreed(name: str, given: ShapeSet, hierarchy: Hierarchy) -> dict[str, Any] | None:
    """Return the shapes by name, or None if all are points. The ranks must agree. Collective."""
    with collective(hierarchy.comm):
        shapes = _by_name(name, given)
        if shapes is not None and not shapes:
            raise ValueError(f"{name} is empty. Pass one or more points or shapes.")
        kinds = {
            key: "a point" if _is_point(name, shape, hierarchy) else type(shape).__name__
            for key, shape in (shapes or {}).items()
        }
    require_same(hierarchy.comm, **{f"The names of {name}": list(kinds), name: kinds})
    return shapes if set(kinds.values()) - {"a point"} else None


def columns_of(name: str, given: ShapeSet | ShapeLoads, setting: Setting) -> Columns:
    """Return the columns of the argument `name`: "actuators", "wells" or "sensors". Collective."""
    if isinstance(given, ShapeLoads):
        return Shapes(name, given, setting)
    hierarchy = setting.hierarchy
    active = setting.samples.active
    shapes = _agreed(name, given, hierarchy)
    if name == "actuators":
        require_room_for_responses(hierarchy, length_hint(shapes or given, 1), name)
    if isinstance(given, Mapping):
        _warn_of_tags(name, given, hierarchy)
    if shapes is None:
        return Points(name, given, hierarchy, setting.fixed, active)  # type: ignore[arg-type]

    places = {key: shape for key, shape in shapes.items() if _is_point(name, shape, hierarchy)}
    loads = {}
    if places:
        points = Points(name, places, hierarchy, setting.fixed, active)
        loads = {key: Load(*points.in_cell(index)) for index, key in enumerate(places)}
    for key, shape in shapes.items():
        if key not in places:
            loads[key] = _load_of(f"{name}[{key!r}]", shape, setting, name == "sensors")
    is_value = np.array([isinstance(shape, WallValue) for shape in shapes.values()])
    moments, on_walls = _as_matrices([loads[key] for key in shapes], setting)
    return Shapes(name, ShapeLoads(list(shapes), moments, on_walls, is_value), setting)


def _warn_of_tags(name: str, shapes: Mapping[str, Any], hierarchy: Hierarchy) -> None:
    """Warn of a list such as [1, 2], which is taken for a point but could be tags. Collective."""
    if hierarchy.cell_tags is None or hierarchy.dimension == 1:
        return
    tags = present_tags(hierarchy.cell_tags, hierarchy).tolist()
    for key, shape in shapes.items():
        is_list = isinstance(shape, list) and _is_point(name, shape, hierarchy)
        if is_list and all(isinstance(each, Integral) and each in tags for each in shape):
            warn_user(
                f"{name}[{key!r}] is {shape}, which is taken for a point, but these are also cell "
                f"tags. For the region write the set {set(shape)}, and for the point a tuple."
            )


def _load_of(label: str, shape: Any, setting: Setting, is_sensor: bool) -> Load:
    """Return the load of one shape that is not a point. Collective."""
    if shape is None:
        raise TypeError(f"{label} is None. Give a point or another shape, or leave that name out.")
    if isinstance(shape, ufl.Form):
        return form_load(label, shape, setting)
    if isinstance(shape, Screen):
        return screen_load(label, shape, setting)
    if isinstance(shape, WallValue):
        if is_sensor:
            raise ValueError(f"{label} is a WallValue, which reads nothing. Use WallFlux.")
        facets = boundary_facets(label, shape.facets, setting.hierarchy)
        return wall_load(setting.walls.inherit(facets), setting)
    if isinstance(shape, WallFlux):
        return wall_load(setting.walls.select(label, shape.facets), setting)
    if is_ufl(shape) or isinstance(shape, dolfinx.fem.Form):
        raise TypeError(f"{label} must be a UFL form such as f * z * dx, with no fem.form() on it.")
    if not names_facets(shape, setting.hierarchy):
        return region_load(label, shape, setting)
    if not is_sensor:
        raise ValueError(
            f"{label} names a wall. Say what the rate is there: lodocp.WallFlux(...) for a flux, "
            "or lodocp.WallValue(...) for the value of the state."
        )
    return wall_load(setting.walls.select(label, shape), setting)


def _as_matrices(loads: list[Load], setting: Setting) -> list[scipy.sparse.csc_array]:
    """Return the moments and the inflows of some loads, with a column for each load."""
    cells, vertices = setting.hierarchy.cell_dofs.shape
    corners = [(load.cells[:, None] * vertices + np.arange(vertices)).ravel() for load in loads]
    layouts = [
        (corners, [load.moments.ravel() for load in loads], cells * vertices),
        ([x.facets for x in loads], [x.inflows for x in loads], len(setting.walls.nodes)),
    ]
    matrices = []
    for rows, values, size in layouts:
        columns = np.repeat(np.arange(len(loads)), list(map(len, rows)))
        entries = (np.concatenate(values), (np.concatenate(rows), columns))
        matrices.append(scipy.sparse.csc_array(entries, shape=(size, len(loads))))
    return matrices
