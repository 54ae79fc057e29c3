"""What the user has stated, sampled on the fine mesh and checked."""

import itertools
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import ufl

from lodocp.arrays import Mask, Reals
from lodocp.data.boundary import Boundary, CoarseBoundary, StoredBoundary, boundary_facets
from lodocp.data.checksums import data_checksum
from lodocp.data.coefficient import Samples, sample, sample_reaction
from lodocp.data.columns import Columns
from lodocp.data.data_types import BoundaryField, Coefficient, Dirichlet, Field, Selection, Tag
from lodocp.data.groups import nodal_by_group, nodes_of_group
from lodocp.data.own_form import OwnForm, assembled
from lodocp.data.regions import Stored, names_facets, region_mask
from lodocp.data.sampling import AtJumps, nodal_values, require_finite
from lodocp.data.shapes.columns import ShapeLoads, clamped_facets, columns_of
from lodocp.data.shapes.kinds import ShapeSet
from lodocp.data.shapes.loads import Setting
from lodocp.data.velocity import sample_velocity
from lodocp.data.walls import Walls
from lodocp.errors import warn_user
from lodocp.memory import require_countable
from lodocp.meshes.geometry import format_point
from lodocp.meshes.hierarchy import Hierarchy
from lodocp.meshes.nested_hierarchy import NestedHierarchy, nested
from lodocp.parallel import collective, require_same

_numbers = itertools.count(1)
# The arguments of which a problem takes at most one each.
_ALTERNATIVES = {
    "control acts": (
        "control_region",
        "control_boundary",
        "control_dirichlet",
        "wells",
        "actuators",
    ),
    "state is observed": ("observation", "sensors"),
}


def quadrature_degrees(hierarchy: Hierarchy) -> tuple[int, int]:
    """Return the degrees for the stiffness form with a constant coefficient, and for the mass."""
    if hierarchy.lattice.simplex:
        return 0, 2
    return (2, 2) if hierarchy.is_affine else (4, 4)


@dataclass(frozen=True)
class Arguments:
    """The arguments of `ControlProblem`, as given or as a saved space holds them."""

    coefficient: Coefficient | ufl.Form | Samples | OwnForm
    dirichlet: Dirichlet | StoredBoundary | None
    boundary_values: Field | None
    source: Field | None
    observation: Selection | Stored | None
    control_region: Selection | Stored | None
    reaction: Coefficient | Samples | None
    flux: BoundaryField | Stored | None
    robin: BoundaryField | Stored | None
    control_boundary: Selection | Stored | None
    wells: ShapeSet | ShapeLoads | None
    actuators: ShapeSet | ShapeLoads | None
    sensors: ShapeSet | ShapeLoads | None
    velocity: Coefficient | Samples | None
    control_dirichlet: Selection | Stored | None

    @property
    def control_shapes(self) -> tuple[str, ShapeSet | ShapeLoads | None]:
        """The word "wells" or "actuators", and what was given under that name."""
        return ("actuators", self.actuators) if self.wells is None else ("wells", self.wells)


def _controlled_wall(given: Selection | Stored | None, hierarchy: Hierarchy) -> Mask | None:
    """Return the `(owned blocks, facets of a cell)` that `control_dirichlet` names. Collective."""
    if given is None or isinstance(given, Stored):
        return None if given is None else given.values.astype(bool)
    return boundary_facets("control_dirichlet", given, hierarchy)


class Statement:
    """The data that the forms are made of. What is absent or zero is None. Collective.

    Attributes:
        given: The user's own objects, for a statement on a refined mesh.
        checksum: Their checksum at the time of this statement.
        number: Counts the problems that were stated. It is the same on every rank.
        own_form: The user's, in the place of a coefficient.
        samples: The coefficient A, or the one that the user's form has.
        active: The mask of the fine cells that are in the domain.
        reaction: The coefficient c.
        velocity: The velocity w.
        boundary: The Dirichlet part.
        coarse_boundary: The Dirichlet part of the coarse mesh. Only a problem on nested meshes has
            one.
        boundary_values: `(local dofs,)`, zero off that part.
        walls: The fine facets on the boundary.
        flux: The field g on the walls.
        robin: The field beta on the walls.
        observed_cells: The mask of the observed fine cells.
        controlled_cells: The mask of the fine cells in which the control acts.
        controlled_facets: The mask of the walls on which the control acts.
        observed_facets: The mask of the walls on which the state is observed.
        clamped: `(local dofs,)`, the mask of the Dirichlet nodes whose values are controls.
        controlled_wall: `(owned blocks, facets of a cell)`, the mask of the facets on which y = u.
            They are among `boundary.facets`, but their nodes are free.
        control_columns: The loads of a control that is a few numbers.
        observation_columns: The functionals of an observation that is a few numbers.
    """

    def __init__(self, hierarchy: Hierarchy, given: Arguments) -> None:
        hierarchy.require_unmoved()
        self.hierarchy = hierarchy
        self.comm = hierarchy.comm
        self.halo = hierarchy.halo
        self.number: int = self.comm.bcast(next(_numbers))
        self._require_one_of_each(given)
        entries = len(hierarchy.nodes) * len(hierarchy.lattice.columns)
        require_countable(self.comm, entries, "The matrices of the cells")
        self.given = given
        self._is_whole_boundary = given.dirichlet is None
        self._mark_dirichlet_part()
        self._sample_coefficients()
        self.walls = Walls(hierarchy, self.boundary, self.active)
        self.flux = self.walls.sample("flux", given.flux)
        self.robin = self.walls.sample("robin", given.robin, least=0)
        self._mark_regions()
        self._place_shapes()
        self.boundary_values = self._stated_boundary_values()
        self.checksum = data_checksum(vars(given), hierarchy)

    def _mark_dirichlet_part(self) -> None:
        """Find the facets on which y is prescribed, by the data or by the control."""
        given = self.given
        hierarchy = self.hierarchy
        kind, shapes = given.control_shapes
        clamps = None if shapes is None else clamped_facets(kind, shapes, hierarchy)
        self.controlled_wall = _controlled_wall(given.control_dirichlet, hierarchy)
        if self.controlled_wall is not None:
            clamps = self.controlled_wall
        self.boundary = Boundary(given.dirichlet, hierarchy, clamps)
        if isinstance(hierarchy, NestedHierarchy):
            self.coarse_boundary = CoarseBoundary(self.boundary, hierarchy)
        elif not self.comm.allreduce(int(not self.boundary.nodes.all())):
            raise ValueError(
                "Every node of the mesh is on the Dirichlet boundary, so nothing is left to solve "
                "for. Refine the mesh, or name a smaller part with dirichlet=..."
            )

    def _sample_coefficients(self) -> None:
        """Sample A, c and w in the fine cells."""
        given = self.given
        hierarchy = self.hierarchy
        stiffness_degree, mass_degree = quadrature_degrees(hierarchy)
        coefficient = given.coefficient
        if isinstance(coefficient, ufl.Form):
            coefficient = assembled(coefficient, hierarchy)
        self.own_form = coefficient if isinstance(coefficient, OwnForm) else None
        if isinstance(coefficient, OwnForm):
            coefficient = coefficient.samples
        self.samples = sample(coefficient, hierarchy, stiffness_degree)
        self.active = self.samples.active
        self.reaction = sample_reaction(given.reaction, hierarchy, mass_degree, self.active)
        self.velocity = sample_velocity(given.velocity, hierarchy, mass_degree, self.active)

    def _mark_regions(self) -> None:
        """Find the cells or the walls on which y is observed, and on which u acts."""
        given = self.given
        hierarchy = self.hierarchy
        self.observed_cells = None
        self.observed_facets = None
        is_face = self.comm.allreduce(int(names_facets(given.observation, hierarchy)))
        if is_face and given.observation is not None:
            self.observed_facets = self.walls.select("observation", given.observation)
        else:
            self.observed_cells = region_mask(
                "observation", given.observation, hierarchy, self.active
            )
        self.controlled_cells = region_mask(
            "control_region", given.control_region, hierarchy, self.active
        )
        self.controlled_facets = None
        if given.control_boundary is not None:
            self.controlled_facets = self.walls.select("control_boundary", given.control_boundary)
        if self.controlled_wall is not None:
            self._free_controlled_wall(self.controlled_wall)

    def _place_shapes(self) -> None:
        """Assemble the loads of the actuators and of the sensors."""
        setting = Setting(self.hierarchy, self.boundary.nodes, self.walls, self.samples)
        self.control_columns: Columns | None = None
        self.observation_columns: Columns | None = None
        self.clamped = np.zeros(self.halo.size, dtype=bool)
        kind, shapes = self.given.control_shapes
        if shapes is not None:
            self.control_columns = columns_of(kind, shapes, setting)
            self.clamped[self.control_columns.lifting.indices] = True
        if self.given.sensors is not None:
            self.observation_columns = columns_of("sensors", self.given.sensors, setting)

    def _stated_boundary_values(self) -> Reals | None:
        """Return the values that `boundary_values` or some DirichletBCs give."""
        field = self.given.boundary_values
        if self.boundary.values is None:
            return self.sampled_boundary_values("boundary_values", field)
        if field is not None:
            raise ValueError(
                "boundary_values and the DirichletBCs both give the values. Pass only one of them."
            )
        return self.sampled_boundary_values("The value of a DirichletBC", self.boundary.values)

    @property
    def nested(self) -> NestedHierarchy:
        """The hierarchy, for the methods that need a coarse mesh."""
        return nested(self.hierarchy)

    def _free_controlled_wall(self, facets: Mask) -> None:
        """Let the control set all nodes of some facets, with any that the Dirichlet part shares."""
        self.controlled_facets = self.walls.inherit(facets)
        if not self.comm.allreduce(int(self.controlled_facets.any())):
            raise ValueError("control_dirichlet marks only inactive cells. Choose another wall.")
        self.boundary.nodes = self.boundary.nodes & ~self.walls.nodes_of(self.controlled_facets)

    def _require_one_of_each(self, given: Arguments) -> None:
        present = {name: "left out" if x is None else "given" for name, x in vars(given).items()}
        require_same(self.comm, **present)
        for role, names in _ALTERNATIVES.items():
            if len(both := [name for name in names if present[name] == "given"]) > 1:
                raise ValueError(
                    f"{both[0]} and {both[1]} both say where the {role}, and the cost has one "
                    "term for that. Pass only one of them."
                )

    def sampled_boundary_values(self, name: str, field: Field | None) -> Reals | None:
        """Return `(local dofs,)` values that vanish off the Dirichlet part; None if all do."""
        hierarchy = self.hierarchy
        is_given = self.boundary.nodes & ~self.clamped
        if isinstance(field, Mapping):
            values = self._values_by_wall(field)
        else:
            values = nodal_values(name, 0.0 if field is None else field, hierarchy, finite=False)
        if not self.comm.allreduce(int(is_given.any())) and self.comm.allreduce(int(values.any())):
            raise ValueError(
                "boundary_values has nowhere to act: there is no Dirichlet part. Name one with "
                "dirichlet=..., or for an ambient value T pass robin=beta and flux=beta * T."
            )
        values[~(is_given & hierarchy.nodes_of(self.active))] = 0
        with collective(self.comm):
            require_finite(name, values, hierarchy.points, hierarchy.dimension)
        return values if self.comm.allreduce(int(values.any())) else None

    def _values_by_wall(self, table: Mapping[Tag, Field]) -> Reals:
        """Return the `(local dofs,)` values of a dict by wall, and zero where it has none."""
        name = "boundary_values"
        hierarchy = self.hierarchy
        values = nodal_by_group(name, table, hierarchy, AtJumps.MEAN, tags_facets=True)
        for key in sorted(table, key=str):
            nodes = nodes_of_group(name, key, hierarchy, tags_facets=True)
            if self.comm.allreduce(int((nodes & ~self.boundary.nodes).any())):
                raise ValueError(
                    f"{name} names {key!r}, which is not in the Dirichlet part. Add it to "
                    "dirichlet=..., or give it a flux."
                )
        is_left = np.isnan(values) & self.boundary.nodes & ~self.clamped
        mine = hierarchy.points[: hierarchy.dimension, is_left & self._is_whole_boundary].T[:1]
        for place in np.concatenate(self.comm.allgather(mine))[:1]:
            warn_user(
                f"{name} leaves out some of the boundary, as at {format_point(place)}, and the "
                "state is 0 there. To fix it only on the walls that you name, pass "
                f"dirichlet={list(table)!r}."
            )
        return np.where(np.isnan(values), 0.0, values)
