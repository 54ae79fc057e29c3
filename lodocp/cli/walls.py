"""The options that name parts of the boundary: sides of a box, facet tags or their names."""

from argparse import Namespace
from typing import Any

import numpy as np

import lodocp
from lodocp.arrays import Mask, Reals
from lodocp.cli.values import Domain, Names, table_of, tag_of
from lodocp.meshes.nested import hierarchy_of
from lodocp.problem.boundary import Boundary
from lodocp.problem.data_types import BoundaryField, ScalarField, Selection

_SIDES = ("left", "right", "bottom", "top", "front", "back")


class BoundaryParts:
    """The boundary of some meshes, as the command line names it. All is collective."""

    def __init__(self, meshes: lodocp.NestedMeshes, names: Names, domain: Domain) -> None:
        self._hierarchy, self._names, self._domain = hierarchy_of(meshes), names, domain

    def arguments(self, options: Namespace) -> dict[str, Any]:
        """Return the arguments of `ControlProblem` that concern the boundary."""
        dirichlet, values = self._dirichlet(options)
        return {
            "dirichlet": dirichlet,
            "boundary_values": values,
            "flux": self._field("--flux", options.flux, options),
            "robin": self._field("--robin", options.robin, options),
            "control_boundary": options.control_boundary
            and self._selection("--control-boundary", options.control_boundary),
        }

    def _are_sides(self, parts: list[str]) -> bool:
        sides = _SIDES[: 2 * self._hierarchy.dimension]
        return all(part in sides and part not in self._names for part in parts)

    def _on_side(self, side: str, x: Reals) -> Mask:
        axis, upper = divmod(_SIDES.index(side), 2)
        along = self._hierarchy.coarse.points[:, axis]
        return abs(x[axis] - (along.max() if upper else along.min())) <= 1e-9 * np.ptp(along)

    def _tag(self, option: str, part: str) -> int:
        return tag_of(option, part, self._names, self._hierarchy.dimension - 1)

    def _selection(self, option: str, parts: list[str]) -> Selection:
        if self._are_sides(parts):
            return lambda x: np.any([self._on_side(part, x) for part in parts], axis=0)
        return [self._tag(option, part) for part in parts]

    def _dirichlet(self, options: Namespace) -> tuple[Selection | None, ScalarField | None]:
        """Return the Dirichlet part and its values."""
        values, hierarchy = self._domain.number_or_field(options.boundary_values), self._hierarchy
        if not options.dirichlet:
            return None, values
        if options.dirichlet == ["none"] and "none" not in self._names:
            return False, values
        parts = [item.partition("=")[0] for item in options.dirichlet]
        table = table_of("--dirichlet", [item for item in options.dirichlet if "=" in item])
        if not table:
            return self._selection("--dirichlet", parts), values
        if values is not None:
            raise ValueError(
                "Give values with --dirichlet PART=VALUE or --boundary-values, not both."
            )
        nodal = np.zeros(hierarchy.halo.size)
        for part, value in table.items():
            if self._are_sides(parts):
                nodal[self._on_side(part, hierarchy.points)] = value
            else:
                nodal[Boundary(self._selection("--dirichlet", [part]), hierarchy).nodes] = value
        return self._selection("--dirichlet", parts), nodal

    def _field(
        self, option: str, items: list[str] | None, options: Namespace
    ) -> BoundaryField | None:
        """Return one value for all walls, or PART=VALUE pairs."""
        if not items or (len(items) == 1 and "=" not in items[0]):
            return items and self._domain.number_or_field(items[0])
        table = table_of(option, items)
        if not self._are_sides(list(table)):
            return {self._tag(option, part): value for part, value in table.items()}
        for side in set(table) & {item.partition("=")[0] for item in options.dirichlet or _SIDES}:
            raise ValueError(
                f"{option} names {side}, which is on the Dirichlet boundary. List the other sides "
                "with --dirichlet, or give --dirichlet none."
            )
        return lambda x: sum(value * self._on_side(side, x) for side, value in table.items())
