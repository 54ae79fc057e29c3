"""The options that name parts of the boundary: sides of a box, facet tags or their names."""

from argparse import Namespace
from functools import partial
from typing import Any

import dolfinx
import numpy as np

from lodocp.arrays import Mask, Reals
from lodocp.cli.values import COMM, Domain, tag_of
from lodocp.cli.words import table_of
from lodocp.data.boundary import Boundary
from lodocp.data.data_types import BoundaryField, Field, Selection
from lodocp.data.regions import names_facets
from lodocp.errors import warn_user
from lodocp.io.meshes.reader import TaggedMesh
from lodocp.meshes.field_mesh import FieldMesh
from lodocp.meshes.hierarchy import Hierarchy
from lodocp.meshes.tags import make_tags
from lodocp.problem.fine import FineProblem

_SIDES = ("left", "right", "bottom", "top", "front", "back")


def _on_side(side: str, box: Reals, x: Reals) -> Mask:
    """Return the mask of those of `(3, n)` points that lie on a side of a `(dimension, 2)` box."""
    axis, end = divmod(_SIDES.index(side), 2)
    return abs(x[axis] - box[axis, end]) <= 1e-9 * np.ptp(box[axis])


def with_sides(mesh: dolfinx.mesh.Mesh, box: Reals) -> TaggedMesh:
    """Tag the facets on the sides of a box with 1, 2, ..., in the order left, right, bottom, ..."""
    dimension = mesh.topology.dim - 1
    facets = [
        dolfinx.mesh.locate_entities(mesh, dimension, partial(_on_side, side, box))
        for side in _SIDES[: 2 * len(box)]
    ]
    tags = np.arange(1, len(facets) + 1, dtype=np.int32).repeat([len(f) for f in facets])
    return TaggedMesh(mesh, None, make_tags(mesh, dimension, np.concatenate(facets), tags), {})


def sides_of(fine: FineProblem) -> dict[str, Mask] | None:
    """Return the facets on each side of the domain's box; None if the mesh has tags of its own."""
    hierarchy = fine.hierarchy
    if hierarchy.facet_tags is not None and not isinstance(hierarchy.given, FieldMesh):
        return None
    sides = {
        side: _on_side(side, hierarchy.frame, hierarchy.points)[fine.walls.nodes].all(axis=1)
        for side in _SIDES[: 2 * hierarchy.dimension]
    }
    sides["other walls"] = ~np.any(list(sides.values()), axis=0)
    return {name: facets for name, facets in sides.items() if COMM.allreduce(int(facets.any()))}


class BoundaryParts:
    """The boundary of some meshes, as the command line names it. All is collective.

    Args:
        hierarchy: The meshes.
        domain: What files are laid over.
        has_holes: Whether the mesh comes from `with_sides`. Only the sides are then walls or
            Dirichlet parts, and nothing flows through the faces of inactive cells.
    """

    def __init__(self, hierarchy: Hierarchy, domain: Domain, has_holes: bool) -> None:
        self._hierarchy = hierarchy
        self._names = hierarchy.names
        self._domain = domain
        self._side_tags: dict[str, int] | None = None
        if has_holes:
            tags = np.concatenate(COMM.allgather(np.unique(np.asarray(hierarchy.facet_tags))))
            self._side_tags = {side: tag for tag, side in enumerate(_SIDES, 1) if tag in tags}

    def arguments(self, options: Namespace) -> dict[str, Any]:
        """Return the arguments of `ControlProblem` that concern the boundary."""
        dirichlet, values = self._dirichlet(options)
        return {
            "dirichlet": dirichlet,
            "boundary_values": values,
            "flux": self._field("--flux", options.flux, options),
            "robin": self._field("--robin", options.robin, options),
            "control_boundary": options.control_boundary
            and self.selection("--control-boundary", options.control_boundary),
            "control_dirichlet": options.control_dirichlet
            and self.selection("--control-dirichlet", options.control_dirichlet),
        }

    def _are_sides(self, parts: list[str]) -> bool:
        sides = _SIDES[: 2 * self._hierarchy.dimension]
        return all(part in sides and part not in self._names for part in parts)

    def _on_side(self, side: str, x: Reals) -> Mask:
        return _on_side(side, self._domain.box, x)

    def _tag(self, option: str, part: str) -> int:
        return tag_of(option, part, self._names, self._hierarchy.dimension - 1)

    def selection(self, option: str, parts: list[str]) -> Selection:
        """Return the facets that some sides, tags or names stand for."""
        if self._are_sides(parts):
            return lambda x: np.any([self._on_side(part, x) for part in parts], axis=0)
        return [self._tag(option, part) for part in parts]

    def observed(self, parts: list[str] | None) -> Selection | None:
        """Return the walls that --observation names, or None if it does not name walls."""
        hierarchy = self._hierarchy
        if not parts or not self._are_sides(parts):
            return parts if names_facets(parts, hierarchy) else None
        mesh = hierarchy.given
        dimension = hierarchy.dimension - 1
        on_sides = [partial(self._on_side, side) for side in parts]
        facets = np.concatenate(
            [dolfinx.mesh.locate_entities(mesh, dimension, x) for x in on_sides]
        )
        return make_tags(mesh, dimension, facets, np.ones(len(facets), np.int32))

    def _default_dirichlet(self) -> Selection | None:
        """Return the sides that active cells reach. If they reach none, the whole boundary."""
        if self._side_tags is None:
            return None
        if not self._side_tags:
            warn_user(
                "No active cell reaches a side of the box, so the state is prescribed on all faces "
                "between active and inactive cells. To close those, give --dirichlet none; to "
                "prescribe it on sides, cut the margin off with --block."
            )
            return None
        sides = _SIDES[: 2 * self._hierarchy.dimension]
        if lost := [side for side in sides if side not in self._side_tags]:
            warn_user(
                f"No active cell reaches the sides {', '.join(lost)}, so the state is prescribed "
                f"only on {', '.join(self._side_tags)}. Name the sides with --dirichlet, or cut "
                "the margin off with --block."
            )
        return list(self._side_tags.values())

    def _dirichlet(self, options: Namespace) -> tuple[Selection | None, Field | None]:
        """Return the Dirichlet part and its values."""
        values = self._domain.one_of(options.boundary_values, None)
        hierarchy = self._hierarchy
        if not options.dirichlet:
            return self._default_dirichlet(), values
        if options.dirichlet == ["none"] and "none" not in self._names:
            return False, values
        parts = [item.partition("=")[0] for item in options.dirichlet]
        table = table_of("--dirichlet", [item for item in options.dirichlet if "=" in item])
        if not table:
            return self.selection("--dirichlet", parts), values
        if values is not None:
            raise ValueError(
                "Give values with --dirichlet PART=VALUE or --boundary-values, not both."
            )
        nodal = np.zeros(hierarchy.halo.size)
        for part, value in table.items():
            if self._are_sides(parts):
                nodal[self._on_side(part, hierarchy.points)] = value
            else:
                nodal[Boundary(self.selection("--dirichlet", [part]), hierarchy).nodes] = value
        return self.selection("--dirichlet", parts), nodal

    def _field(
        self, option: str, items: list[str] | None, options: Namespace
    ) -> BoundaryField | None:
        """Return one value for all walls, or PART=VALUE pairs."""
        if not items:
            return None
        fixed = {item.partition("=")[0] for item in options.dirichlet or _SIDES}
        if len(items) == 1 and "=" not in items[0]:
            value = self._domain.number_or_field(items[0])
            if value is None or self._side_tags is None:
                return value
            if free := {tag: value for side, tag in self._side_tags.items() if side not in fixed}:
                return free
            raise ValueError(
                f"{option} has nowhere to act: all sides are Dirichlet. List fewer with "
                "--dirichlet, or give --dirichlet none."
            )
        table = table_of(option, items)
        if not self._are_sides(list(table)):
            return {self._tag(option, part): value for part, value in table.items()}
        for side in set(table) & fixed:
            raise ValueError(
                f"{option} names {side}, which is on the Dirichlet boundary. List the other sides "
                "with --dirichlet, or give --dirichlet none."
            )
        return lambda x: sum(value * self._on_side(side, x) for side, value in table.items())
