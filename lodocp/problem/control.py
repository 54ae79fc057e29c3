"""The optimal control problem as users state it."""

import dolfinx

from lodocp.errors import positive
from lodocp.meshes.nested import NestedMeshes, hierarchy_of
from lodocp.parallel import collective, require_same
from lodocp.problem.data_types import Coefficient, ScalarField, Selection
from lodocp.problem.fine import FineProblem


class ControlProblem:
    """Minimise `(|y - y_d|^2 + gamma |u|^2) / 2` subject to `-div(A grad y) = u + f`. Collective.

    All data are sampled here, once; changing them afterwards does not change the problem. A
    *field* is anything that can be a target: a number, a callable of x, a Function, a UFL
    expression or a Raster. *Tags* are one tag of the meshes, a list of them, MeshTags on the
    coarse mesh, or a pair (MeshTags, tags).

    Args:
        meshes: The coarse and the fine mesh.
        coefficient: A. A number; a Raster; a callable of `(3, n)` points that returns `(n,)`,
            `(d, n)` for a diagonal or `(d, d, n)`; a UFL expression or Function on `meshes.fine`;
            or a dict from cell tag to value. Rasters and callables are sampled at the midpoints
            of the fine cells.
        gamma: The price of the control.
        dirichlet: Where y is prescribed, as a marker function of x or as facet tags. The rest of
            the boundary is no-flow. By default the whole boundary. A marker may also pick out
            coarse facets inside the domain.
        boundary_values: y on that part, as a field. By default zero.
        source: f, as a field. By default zero. A Raster or a DG Function keeps its full value
            in every cell; a function of x is interpolated at the fine nodes.
        observation: Where y is compared with y_d, as a marker of fine-cell midpoints or as cell
            tags. By default everywhere.
        control_region: Where u acts, likewise.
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
    ) -> None:
        hierarchy = hierarchy_of(meshes)
        with collective(hierarchy.comm):
            self._gamma = positive("gamma", gamma)
        require_same(hierarchy.comm, gamma=self._gamma)
        self._meshes = meshes
        self._data = FineProblem(
            hierarchy, coefficient, dirichlet, boundary_values, source, observation, control_region
        )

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
