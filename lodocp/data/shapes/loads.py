"""The loads of regions, walls and linear forms, cell by cell."""

from dataclasses import dataclass, field
from functools import cached_property

import dolfinx
import numpy as np
import ufl

from lodocp.arrays import Indices, Mask, Reals
from lodocp.compilers.ffcx_cache import compile_form
from lodocp.data.agreement import require_agreement
from lodocp.data.coefficient import Samples
from lodocp.data.data_types import Selection, require_finite
from lodocp.data.own_form import require_usable_data
from lodocp.data.quadrature import corner_volumes
from lodocp.data.regions import region_mask
from lodocp.data.walls import Walls
from lodocp.meshes.hierarchy import Hierarchy
from lodocp.parallel import collective


@dataclass(frozen=True)
class Load:
    """This rank's share of one shape's load.

    Attributes:
        cells: `(n,)`, some owned fine cells. They may repeat.
        moments: `(n, vertices)`, the load on the hat of each corner of these cells.
        facets: `(m,)`, the facets of `Walls` through which some of the load enters.
        inflows: `(m,)`, how much enters through each.
    """

    cells: Indices
    moments: Reals
    facets: Indices = field(default_factory=lambda: np.zeros(0, dtype=int))
    inflows: Reals = field(default_factory=lambda: np.zeros(0))


@dataclass(frozen=True)
class Setting:
    """What a shape is placed in.

    Attributes:
        hierarchy: The meshes.
        fixed: `(local dofs,)`, the mask of the Dirichlet nodes.
        walls: The fine facets on the boundary.
        samples: The coefficient, with the mask of the active cells.
    """

    hierarchy: Hierarchy
    fixed: Mask
    walls: Walls
    samples: Samples

    @cached_property
    def corner_volumes(self) -> Reals:
        """`(owned fine cells, vertices)`, the integral of each corner's hat over its cell."""
        return corner_volumes(self.hierarchy)

    @cached_property
    def cell_boxes(self) -> Reals:
        """`(dimension, 2, owned fine cells)`, the least and the largest coordinates of each."""
        hierarchy = self.hierarchy
        corners = (axis[hierarchy.cell_dofs.T] for axis in hierarchy.points[: hierarchy.dimension])
        return np.array([[x.min(axis=0), x.max(axis=0)] for x in corners])

    def normalised(self, load: Load) -> Load:
        """Return a load with the total 1. Collective."""
        total = self.hierarchy.comm.allreduce(float(load.moments.sum()))
        return Load(load.cells, load.moments / total, load.facets, load.inflows / total)


def region_load(label: str, region: Selection, setting: Setting) -> Load:
    """Return a total load of 1, spread evenly over some cells. Collective."""
    active = setting.samples.active
    mask = region_mask(label, region, setting.hierarchy, active)
    if mask is None:
        mask = np.ones(setting.hierarchy.children.size, dtype=bool) if active is None else active
    cells = np.flatnonzero(mask)
    return setting.normalised(Load(cells, setting.corner_volumes[cells]))


def wall_load(chosen: Mask, setting: Setting) -> Load:
    """Return a total flux of 1, spread evenly over some facets of the walls. Collective."""
    walls = setting.walls
    facets = np.flatnonzero(chosen)
    areas = walls.corner_areas[facets]
    moments = np.zeros((len(facets), setting.hierarchy.cell_dofs.shape[1]))
    np.put_along_axis(moments, walls.corners[facets], areas, axis=1)
    return setting.normalised(Load(walls.cells[facets], moments, facets, areas.sum(axis=1)))


def form_load(label: str, form: ufl.Form, setting: Setting) -> Load:
    """Return the load of the user's linear form, with its `dx` and `ds` terms. Collective."""
    hierarchy = setting.hierarchy
    require_agreement(label, form, hierarchy)
    with collective(hierarchy.comm):
        _require_linear(label, form, hierarchy)
    require_usable_data(label, form, hierarchy.comm)
    inside, on_walls = (
        _moments(ufl.Form(form.integrals_by_type(kind)), setting)
        for kind in ("cell", "exterior_facet")
    )
    moments = inside + on_walls
    with collective(hierarchy.comm):
        require_finite(label, moments, hierarchy.midpoints(), hierarchy.dimension)
    nodal = np.bincount(hierarchy.cell_dofs.ravel(), on_walls.ravel(), hierarchy.halo.size)
    inflows = setting.walls.through_facets(1.0 * nodal)
    cells = np.flatnonzero(moments.any(axis=1))
    facets = np.flatnonzero(inflows)
    return Load(cells, moments[cells], facets, inflows[facets])


def _require_linear(label: str, form: ufl.Form, hierarchy: Hierarchy) -> None:
    arguments = form.arguments()
    remedy = "Write it with z = ufl.TestFunction(functionspace(mesh, ('Lagrange', 1)))."
    if len(arguments) != 1:
        raise ValueError(
            f"{label} has {len(arguments)} test and trial functions, so it is not linear. {remedy}"
        )
    element = arguments[0].ufl_element()
    if arguments[0].ufl_shape or element.embedded_superdegree != 1 or element not in ufl.H1:
        raise ValueError(f"{label} is not a form on the scalar P1 or Q1 space. {remedy}")
    terminals = [*form.coefficients(), *form.constants(), *arguments]
    domains = {*form.ufl_domains(), *map(ufl.domain.extract_unique_domain, terminals)}
    if domains != {hierarchy.fine_mesh.ufl_domain()}:
        raise ValueError(
            f"{label}, or a Function in it, is on another mesh. Define all of it on the problem's "
            "own; for NestedMeshes, that is meshes.fine."
        )
    if {term.integral_type() for term in form.integrals()} - {"cell", "exterior_facet"}:
        raise ValueError(f"{label} has a term that is not on dx or ds. Leave that term out.")


def _moments(form: ufl.Form, setting: Setting) -> Reals:
    """Return `(owned fine cells, vertices)`, the form's value for each hat in each active cell."""
    hierarchy = setting.hierarchy
    moments = np.zeros(hierarchy.cell_dofs.shape)
    if form.empty():
        return moments
    space = hierarchy.corner_function("", moments).function_space
    broken = ufl.replace(form, {form.arguments()[0]: ufl.TestFunction(space)})
    values = dolfinx.fem.assemble_vector(compile_form(broken)).array
    moments = values[space.dofmap.list[: len(moments)]]
    active = setting.samples.active
    return moments if active is None else np.where(active[:, None], moments, 0)
