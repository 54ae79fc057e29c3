"""The optimal control problem as users state it."""

import copy
from numbers import Real

import dolfinx
import ufl

from lodocp.communicators import communicator_of
from lodocp.data.data_types import BoundaryField, Coefficient, Dirichlet, Field, Selection
from lodocp.data.own_form import space_of
from lodocp.data.shapes.kinds import ShapeSet
from lodocp.errors import positive
from lodocp.meshes.given import given_mesh
from lodocp.meshes.hierarchy import Hierarchy
from lodocp.meshes.nested import NestedMeshes, hierarchy_of
from lodocp.meshes.nested_hierarchy import nested
from lodocp.meshes.tags import MeshWithTags, attach_tags, names_of
from lodocp.parallel import collective, explained_allocations, require_same
from lodocp.problem.fine import FineProblem
from lodocp.problem.statement import Arguments

type Meshes = NestedMeshes | dolfinx.mesh.Mesh | MeshWithTags


class ControlProblem:
    """Minimise `(|y - y_d|^2 + gamma |u|^2) / 2` for a state y and its control u. Collective.

    The state solves `-div(A grad y) + w . grad y + c y = u + f`. It is given on the Dirichlet part
    of the boundary, and `A grad y . n + beta y = g` holds on the rest, the *walls*.

    All data are sampled here, once; changing them afterwards does not change the problem. A
    *field* is anything that can be a target: a number, a callable of x, a Function, a UFL
    expression or a Raster. A Function may be on any mesh that covers the domain. *Tags* are one tag
    of the mesh or its name, a list of tags, MeshTags, or a pair (MeshTags, tags). *Facets* are
    tags, or a NumPy array of this rank's facet indices. For `NestedMeshes`, MeshTags and indices
    refer to the coarse mesh.

    Args:
        meshes: A DOLFINx mesh with straight sides, which is used as it is distributed; what
            `read_mesh` returns, with its tags and names; or `NestedMeshes`.
        coefficient: A. A number; a Raster; a callable of `(3, n)` points that returns `(n,)`,
            `(d, n)` for a diagonal or `(d, d, n)`; a UFL expression or a Function;
            or a dict from cell tag or name to value. Rasters and callables are sampled at the
            midpoints of the fine cells. Or, in the place of `-div(A grad y)`, your own
            bilinear UFL form on the P1 or Q1 space of the fine mesh, with any `dx` and `ds` terms.
            It may be unsymmetric, and is taken as it is.
        gamma: The price of the control. By default 1, at which it mostly does nothing; a solve can
            choose it from a `misfit`.
        dirichlet: Where y is prescribed: a marker function of x, facets, or a list of
            `DirichletBC`, which gives the values too. By default the whole boundary, and False for
            none of it. A marker may also pick out facets inside the domain.
        boundary_values: y on that part, as a field or a dict of fields by wall. By default zero.
        source: f, as a field or a dict of fields by material. By default zero. A Raster or a DG
            Function keeps its full value in every cell; a function of x is interpolated.
        observation: Where y is compared with y_d, as a marker of fine-cell midpoints, as cell tags,
            or as the names or MeshTags of some walls. By default everywhere.
        control_region: Where u acts, as such a marker or as cell tags. By default everywhere.
        reaction: c >= 0, in any form that a scalar coefficient takes. By default zero.
        flux: g, what flows in through the walls: a number or a function of x for all of them, or a
            dict from facet tag or name to either. By default zero.
        robin: beta >= 0, in any form that the flux takes. For a loss to surroundings at T, add
            `beta * T` to the flux.
        control_boundary: Walls, as a marker function of x or as facets. The control is then a
            flux through these walls, added to g, and has the L2 norm there.
        wells: The short form of `actuators`: points `(n, d)`, or a dict from name to point.
        sensors: Points `(n, d)`, or a dict from name to any shape but a `WallValue`. A reading is
            the shape's load applied to y, so a region reads its mean. A target is then one value
            for each sensor, and the distance from it is the Euclidean one.
        actuators: A dict from name to shape. The control is then one *rate* for each, and has the
            Euclidean norm. A shape is a point; cell tags or a marker, for a total load of 1 that is
            spread evenly; a linear UFL form; a `Screen`; a `WallFlux`; or a `WallValue`.
        velocity: w. A vector; a callable of x that returns `(d, n)`; a Raster; a Function or UFL;
            or a dict by material, whose other materials are at rest. Cells with a Peclet number
            `|w| h / (2 k)` above 1 get streamline diffusion.
        control_dirichlet: Walls, as a marker function of x or as facets. The control is then the
            value of y on these walls, and has the L2 norm there. It also sets the nodes that they
            share with the Dirichlet part.

    Example:
        >>> import lodocp
        >>> rod = lodocp.mesh_of(lodocp.Raster([1.0] * 64))
        >>> problem = lodocp.ControlProblem(rod, 1.0, gamma=1e-6, wells={"heater": [0.5]})
        >>> solution = lodocp.solve(problem, lambda x: 0.5 - abs(x[0] - 0.5))
        >>> round(solution.wells["heater"], 2)
        2.0
    """

    def __init__(
        self,
        meshes: Meshes,
        coefficient: Coefficient | ufl.Form,
        gamma: float | None = None,
        *,
        dirichlet: Dirichlet | None = None,
        boundary_values: Field | None = None,
        source: Field | None = None,
        observation: Selection | None = None,
        control_region: Selection | None = None,
        reaction: Coefficient | None = None,
        flux: BoundaryField | None = None,
        robin: BoundaryField | None = None,
        control_boundary: Selection | None = None,
        wells: ShapeSet | None = None,
        sensors: ShapeSet | None = None,
        actuators: ShapeSet | None = None,
        velocity: Coefficient | None = None,
        control_dirichlet: Selection | None = None,
    ) -> None:
        hierarchy = hierarchy_for(meshes, coefficient)
        with collective(hierarchy.comm):
            has_rates = wells is not None or actuators is not None
            self._gamma = None if gamma is None else checked_gamma(gamma, has_rates)
        require_same(hierarchy.comm, gamma=self._gamma)
        self._meshes = meshes
        given = Arguments(
            coefficient=coefficient,
            dirichlet=dirichlet,
            boundary_values=boundary_values,
            source=source,
            observation=observation,
            control_region=control_region,
            reaction=reaction,
            flux=flux,
            robin=robin,
            control_boundary=control_boundary,
            wells=wells,
            actuators=actuators,
            sensors=sensors,
            velocity=velocity,
            control_dirichlet=control_dirichlet,
        )
        with explained_allocations():
            self._data = FineProblem(hierarchy, given)

    @property
    def meshes(self) -> Meshes:
        """The first argument, on which further problems can be stated."""
        return self._meshes

    @property
    def mesh(self) -> dolfinx.mesh.Mesh:
        """The fine mesh, on which results are Functions; for a mesh that was given, that one."""
        return self._data.hierarchy.fine_mesh

    @property
    def gamma(self) -> float:
        """The price of the control."""
        return 1.0 if self._gamma is None else self._gamma

    @property
    def function_space(self) -> dolfinx.fem.FunctionSpace:
        """The P1 or Q1 space on the fine mesh; with a form of your own, the form's space."""
        return self._data.hierarchy.space

    @property
    def coarse_function_space(self) -> dolfinx.fem.FunctionSpace:
        """The P1 or Q1 space on the coarse mesh of `NestedMeshes`."""
        return nested(self._data.hierarchy, "coarse_function_space").coarse_space

    def __repr__(self) -> str:
        kind = ("scalar", "diagonal", "full")[self._data.samples.values.ndim - 2] + " coefficient"
        topology = self.mesh.topology
        where = repr(self._meshes)
        if not isinstance(self._meshes, NestedMeshes):
            count = topology.index_map(topology.dim).size_global
            where = f"mesh of {count:,} {topology.cell_name()} cells"
        operator = kind if self._data.own_form is None else "own form"
        operator += " with a velocity" * (self._data.velocity is not None)
        columns = (self._data.control.columns, self._data.observation.columns)
        points = [f"{len(each):,} {each.name}" for each in columns if each]
        return f"ControlProblem({', '.join([where, operator, *points])}, gamma={self.gamma:g})"


def checked_gamma(gamma: object, has_rates: bool, name: str = "gamma") -> float:
    """Return a gamma that is positive, or zero for a control that is a few rates."""
    if isinstance(gamma, Real) and not isinstance(gamma, bool) and gamma == 0:
        if has_rates:
            return 0.0
        raise ValueError(
            f"{name} must be a finite, positive number, not {gamma!r}. Only with actuators or "
            "wells may it be zero, and this control is distributed."
        )
    return positive(name, gamma)


def hierarchy_for(meshes: Meshes, coefficient: object = None) -> Hierarchy:
    """Return the meshes of a problem, on the space of its form if it has one. Collective."""
    tagged = meshes if isinstance(meshes, MeshWithTags) else None
    mesh = meshes.fine if isinstance(meshes, NestedMeshes) else tagged.mesh if tagged else meshes
    if not isinstance(mesh, dolfinx.mesh.Mesh):
        raise TypeError(
            "meshes must be a DOLFINx mesh, what read_mesh returns, or NestedMeshes, not "
            f"{type(mesh).__name__}. For a Raster's own cells, pass lodocp.mesh_of(field)."
        )
    comm = communicator_of(mesh)
    require_same(comm, meshes=f"a {type(meshes).__name__}", coefficient=_kind_of(coefficient))
    with collective(comm):
        if isinstance(coefficient, dolfinx.fem.Form):
            raise TypeError(
                "coefficient is a compiled form. Pass the UFL form, without fem.form()."
            )
        space = space_of(coefficient, mesh) if isinstance(coefficient, ufl.Form) else None

    if not isinstance(meshes, NestedMeshes):
        given = given_mesh(mesh, space)
        if tagged is not None:
            attach_tags(given, tagged.cell_tags, tagged.facet_tags, names_of(tagged))
        return given
    hierarchy = hierarchy_of(meshes)
    if space is not None and not hierarchy.fits(space):
        raise ValueError(
            "The form's space numbers its dofs in a way of its own, as a collapsed one does. "
            "Define the form on functionspace(meshes.fine, ('Lagrange', 1))."
        )
    return hierarchy if space is None else hierarchy.with_space(space)


def _kind_of(coefficient: object) -> str:
    return "a form" if isinstance(coefficient, ufl.Form) else "no form"


def data_of(problem: object) -> FineProblem:
    """Return the discrete data of an argument that must be a problem."""
    if not isinstance(problem, ControlProblem):
        raise TypeError(
            f"problem must be a ControlProblem, not {type(problem).__name__}. Make one with "
            "lodocp.ControlProblem(meshes, coefficient), or take a TransientProblem's .problem."
        )
    return problem._data


def agreed_data_of(problem: object) -> FineProblem:
    """Return the discrete data of a problem that every rank must have passed. Collective."""
    fine = data_of(problem)
    require_same(fine.comm, problem=f"problem {fine.number}")
    return fine


def has_default_gamma(problem: ControlProblem) -> bool:
    """Return whether a problem was stated without a gamma."""
    return problem._gamma is None


def with_gamma(problem: ControlProblem, gamma: float) -> ControlProblem:
    """Return a problem with another gamma, which shares all its data."""
    other = copy.copy(problem)
    other._gamma = gamma
    return other


def with_data(problem: ControlProblem, fine: FineProblem) -> ControlProblem:
    """Return a problem with the same gamma, and with other discrete data on a mesh as it is."""
    other = copy.copy(problem)
    other._data = fine
    other._meshes = fine.hierarchy.given
    return other
