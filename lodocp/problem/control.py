"""The optimal control problem as users state it."""

import dolfinx
from numpy.typing import ArrayLike

from lodocp.errors import explained_allocations, positive
from lodocp.meshes.nested import NestedMeshes, hierarchy_of
from lodocp.parallel import collective, require_same
from lodocp.problem.data_types import BoundaryField, Coefficient, ScalarField, Selection
from lodocp.problem.fine import FineProblem
from lodocp.problem.statement import Arguments


class ControlProblem:
    """Minimise `(|y - y_d|^2 + gamma |u|^2) / 2` for a state y and its control u. Collective.

    The state solves `-div(A grad y) + c y = u + f`. It is given on the Dirichlet part of the
    boundary, and `A grad y . n + beta y = g` holds on the rest, the *walls*.

    All data are sampled here, once; changing them afterwards does not change the problem. A
    *field* is anything that can be a target: a number, a callable of x, a Function, a UFL
    expression or a Raster. A Function may be on any mesh that covers the domain. *Tags* are one tag
    of the meshes, a list of them, MeshTags on the coarse mesh, or a pair (MeshTags, tags).

    Args:
        meshes: The coarse and the fine mesh.
        coefficient: A. A number; a Raster; a callable of `(3, n)` points that returns `(n,)`,
            `(d, n)` for a diagonal or `(d, d, n)`; a UFL expression or a Function;
            or a dict from cell tag to value. Rasters and callables are sampled at the midpoints
            of the fine cells.
        gamma: The price of the control.
        dirichlet: Where y is prescribed, as a marker function of x or as facet tags. By default the
            whole boundary, and False for none of it. A marker may also pick out coarse facets
            inside the domain.
        boundary_values: y on that part, as a field. By default zero.
        source: f, as a field. By default zero. A Raster or a DG Function keeps its full value
            in every cell; a function of x is interpolated at the fine nodes.
        observation: Where y is compared with y_d, as a marker of fine-cell midpoints or as cell
            tags. By default everywhere.
        control_region: Where u acts, likewise.
        reaction: c >= 0, in any form that a scalar coefficient takes. By default zero.
        flux: g, what flows in through the walls: a number or a function of x for all of them, or a
            dict from facet tag to either. By default zero.
        robin: beta >= 0, likewise. For a loss to surroundings at T, add `beta * T` to the flux.
        control_boundary: Walls, as a marker function of x or as facet tags. The control is then a
            flux through these, added to g, and its norm is that of L2 there.
        wells: Points `(n, d)`. The control is then their n rates, and its norm the Euclidean one.
        sensors: Points `(n, d)`. A target is then n values, and the misfit half the sum of squares.
    """

    def __init__(
        self,
        meshes: NestedMeshes,
        coefficient: Coefficient,
        gamma: float = 1.0,
        *,
        dirichlet: Selection | None = None,
        boundary_values: ScalarField | None = None,
        source: ScalarField | None = None,
        observation: Selection | None = None,
        control_region: Selection | None = None,
        reaction: Coefficient | None = None,
        flux: BoundaryField | None = None,
        robin: BoundaryField | None = None,
        control_boundary: Selection | None = None,
        wells: ArrayLike | None = None,
        sensors: ArrayLike | None = None,
    ) -> None:
        hierarchy = hierarchy_of(meshes)
        with collective(hierarchy.comm):
            self._gamma = positive("gamma", gamma)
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
            sensors=sensors,
        )
        with explained_allocations():
            self._data = FineProblem(hierarchy, given)

    @property
    def meshes(self) -> NestedMeshes:
        """The coarse and the fine mesh."""
        return self._meshes

    @property
    def gamma(self) -> float:
        """The price of the control."""
        return self._gamma

    @property
    def function_space(self) -> dolfinx.fem.FunctionSpace:
        """The P1 or Q1 space on the fine mesh."""
        return self._data.hierarchy.space

    @property
    def coarse_function_space(self) -> dolfinx.fem.FunctionSpace:
        """The P1 or Q1 space on the coarse mesh."""
        return self._data.hierarchy.coarse_space

    def __repr__(self) -> str:
        kind = ("scalar", "diagonal", "full")[self._data.samples.values.ndim - 2]
        return f"ControlProblem({self._meshes!r}, {kind} coefficient, gamma={self._gamma:g})"


def data_of(problem: object) -> FineProblem:
    """Return the discrete data of an argument that must be a problem."""
    if not isinstance(problem, ControlProblem):
        raise TypeError(
            f"problem must be a ControlProblem, not {type(problem).__name__}. Make one with "
            "lodocp.ControlProblem(meshes, coefficient)."
        )
    return problem._data
