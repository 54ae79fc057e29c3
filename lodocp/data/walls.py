"""The fine facets on the boundary, and the data that lives on them: fluxes and Robin values."""

from collections.abc import Mapping
from functools import cached_property

import basix
import numpy as np
import ufl
from numpy.typing import NDArray

from lodocp.arrays import Indices, Mask, Reals
from lodocp.data.agreement import require_agreement, require_same_facets
from lodocp.data.boundary import Boundary
from lodocp.data.data_types import (
    BoundaryField,
    ScalarField,
    Selection,
    is_ufl,
    real_array,
    require_finite,
)
from lodocp.data.regions import Stored, by_tag, call_marker, chosen_facets
from lodocp.data.sampling import nodal_values
from lodocp.meshes.geometry import format_point
from lodocp.meshes.hierarchy import Hierarchy
from lodocp.meshes.lattice import hat_weights
from lodocp.parallel import collective
from lodocp.raster import Raster

# The degree of the quadrature on a facet: a Robin value times two hats.
_DEGREE = 3
_FREE_THEM = "Name the Dirichlet part with dirichlet=..., or pass dirichlet=False if there is none."


class Walls:
    """This rank's fine facets on the boundary. A method that sums or checks is collective.

    A field on them is an array `(facets, corners)`: it is linear on each facet, and may jump
    between them, as a flux does at a corner of the domain.

    Attributes:
        nodes: `(facets, corners)`, the local dofs.
        cells: `(facets,)`, the fine cell of each.
        corners: `(facets, corners)`, the numbers of the corners among the vertices of that cell.
    """

    def __init__(self, hierarchy: Hierarchy, boundary: Boundary, active: Mask | None) -> None:
        self._hierarchy = hierarchy
        lattice = hierarchy.lattice
        self._outer = hierarchy.on_boundary
        parents, facets = np.nonzero(self._outer)
        along = np.array([lattice.along_facet(facet) for facet in range(len(lattice.facets))])
        children, sides = along[facets].swapaxes(0, 1)
        self._parts = along.shape[2]
        self.cells = hierarchy.children[parents[:, None], children].ravel()
        self._sides = sides.ravel()
        self.corners = lattice.facet_vertices[self._sides]
        self.nodes: Indices = hierarchy.cell_dofs[self.cells[:, None], self.corners]
        self._is_fixed = boundary.nodes[self.nodes].all(axis=1)
        self._is_active = np.ones(len(self.cells), bool) if active is None else active[self.cells]

    def of_blocks[T: np.generic](self, values: NDArray[T]) -> NDArray[T]:
        """Return `(facets,)`, each one's entry of `(owned blocks, facets of a cell)` values."""
        return values[self._outer].repeat(self._parts)

    def inherit(self, facets: Mask, only_active: bool = True) -> Mask:
        """Return the mask of the parts of some `(owned blocks, facets of a cell)`."""
        return self.of_blocks(facets) & (self._is_active | (not only_active))

    def nodes_of(self, facets: Mask) -> Mask:
        """Return `(local dofs,)`, the mask of the nodes of some facets."""
        halo = self._hierarchy.halo
        return halo.assemble(1.0 * np.bincount(self.nodes[facets].ravel(), None, halo.size)) > 0

    def by_cell[T: np.generic](self, values: NDArray[T]) -> NDArray[T]:
        """Lay out values on the walls' facets by block, as a saved space holds them.

        Args:
            values: `(facets, ...)`.

        Returns:
            `(owned blocks, facets of a block, fine facets of a facet, ...)`, zero inside the
            domain.
        """
        table = np.zeros((*self._outer.shape, self._parts, *values.shape[1:]), values.dtype)
        table[self._outer] = values.reshape(-1, *table.shape[2:])
        return table

    def _from_cells(self, stored: Stored) -> Reals:
        return stored.values[self._outer].reshape(-1, *stored.values.shape[3:])

    def chosen(self, name: str, selection: Selection) -> Mask:
        """Return the mask of the facets that a marker, tags or indices pick.

        Raises:
            ValueError: If they pick none.
        """
        hierarchy = self._hierarchy
        require_same_facets(name, selection, hierarchy)
        if callable(selection):
            with collective(hierarchy.comm):
                chosen = call_marker(name, selection, hierarchy.points)[self.nodes].all(axis=1)
        else:
            chosen = self.inherit(chosen_facets(name, selection, hierarchy))
        chosen = chosen & self._is_active
        if not hierarchy.comm.allreduce(int(chosen.any())):
            raise ValueError(
                f"{name} marks no boundary facet. A marker must hold at all nodes of a fine facet."
            )
        return chosen

    def select(self, name: str, selection: Selection | Stored) -> Mask:
        """Return what `chosen` does, for facets that must not be on the Dirichlet boundary."""
        if isinstance(selection, Stored):
            return self._from_cells(selection).astype(bool)
        chosen = self.chosen(name, selection)
        # Conditions are nodal. In a corner between two fixed sides, a triangle of a free wall can
        # have all its nodes fixed, so a fixed facet is a mistake only if it touches no free one.
        touches_free = self.nodes_of(chosen & ~self._is_fixed)[self.nodes].any(axis=1)
        self._refuse(chosen & ~touches_free, name, "is on the Dirichlet boundary", _FREE_THEM)
        return chosen

    def _refuse(self, faulty: Mask, name: str, fault: str, remedy: str) -> None:
        hierarchy = self._hierarchy
        with collective(hierarchy.comm):
            if faulty.any():
                middle = hierarchy.points[: hierarchy.dimension, self.nodes[faulty][0]].mean(axis=1)
                raise ValueError(f"{name} {fault} at {format_point(middle)}. {remedy}")

    def sample(
        self, name: str, field: BoundaryField | Stored | None, least: float = -np.inf
    ) -> Reals | None:
        """Return a field on the facets that are not fixed, or None if it is zero.

        Args:
            name: The argument's name, for messages.
            field: What the user passed.
            least: The lowest value that makes sense.
        """
        if field is None or isinstance(field, Stored):
            return None if field is None else self._from_cells(field)
        hierarchy = self._hierarchy
        values = np.zeros(self.nodes.shape)
        require_agreement(name, field, hierarchy)
        if isinstance(field, Mapping):
            by_tag(name, field, hierarchy.dimension - 1, hierarchy)  # No group may come twice.
            parts = [
                (f"{name}[{tag}]", field[tag], self.select(f"{name}[{tag}]", tag))
                for tag in sorted(field, key=str)
            ]
        elif hierarchy.comm.allreduce(int(not self._is_fixed.all())):
            parts = [(name, field, self._is_active & ~self._is_fixed)]
        else:
            raise ValueError(
                f"{name} has nowhere to act: the whole boundary is Dirichlet. {_FREE_THEM}"
            )
        for label, part, where in parts:
            values[where] = self._at_gauss_points(label, part, where)
        remedy = "Heat or water that leaves through a wall has a positive coefficient."
        self._refuse((values < least).any(axis=1), name, "is negative", remedy)
        if not hierarchy.comm.allreduce(int(values.any())):
            return None
        return np.maximum(values @ np.linalg.inv(self._gauss_hats).T, least)

    @cached_property
    def _gauss_hats(self) -> Reals:
        """`(points, corners)`, a facet's hats at as many Gauss points as it has corners."""
        if self._hierarchy.dimension == 1:
            return np.ones((1, 1))
        kind = basix.cell.subentity_types(self._hierarchy.fine_mesh.basix_cell())[-2][0]
        return hat_weights(kind, np.asarray(basix.make_quadrature(kind, 2)[0]))

    def _at_gauss_points(self, name: str, field: ScalarField, where: Mask) -> Reals:
        """Return a field's `(chosen facets, points)` values at the Gauss points of some facets.

        Inside a facet, a function that tells the sides of the domain apart is in no doubt.

        Args:
            name: The argument's name, for messages.
            field: What the user passed.
            where: `(facets,)`, the mask of the chosen facets.
        """
        hierarchy = self._hierarchy
        nodes = self.nodes[where]
        hats = self._gauss_hats
        if is_ufl(field) or isinstance(field, Raster):
            return nodal_values(name, field, hierarchy)[nodes] @ hats.T
        corners = hierarchy.points[:, nodes]
        x = (corners[..., :1] + (corners - corners[..., :1]) @ hats.T).reshape(3, -1)
        with collective(hierarchy.comm):
            given = (field(x.copy()) if x.size else 0) if callable(field) else field
            values = real_array(name, given, "a number, a function of x or a dict of facet tags")
            if values.shape not in ((), x.shape[1:] if callable(field) else ()):
                raise ValueError(
                    f"{name} has values of shape {values.shape}. Pass a number, a function of x "
                    "with one value for each point, or a dict from facet tags to either."
                )
            values = np.broadcast_to(values, x.shape[1:])
            require_finite(name, values, x, hierarchy.dimension)
        return values.reshape(nodes.shape)

    def measure(self, *parts: Mask) -> ufl.Measure:
        """Return a `ds` whose subdomains 0, 1, ... are these sets of facets."""
        pairs = np.column_stack([self.cells, self._sides]).astype(np.int32)
        domains = [(number, pairs[part].ravel()) for number, part in enumerate(parts)]
        mesh = self._hierarchy.fine_mesh
        return ufl.Measure(
            "ds", mesh, subdomain_data=domains, metadata={"quadrature_degree": _DEGREE}
        )

    def integral(self, name: str, field: Reals, factor: ufl.core.expr.Expr) -> ufl.Form:
        """Return the integral of a field times a UFL expression.

        The field becomes a DG1 Function with one component for each side of a cell.
        """
        hierarchy = self._hierarchy
        sides = range(len(self._hierarchy.lattice.facets))
        values = np.zeros((*hierarchy.cell_dofs.shape, len(sides)))
        values[self.cells[:, None], self.corners, self._sides[:, None]] = field
        function = hierarchy.corner_function(name, values)
        ds = self.measure(*((self._sides == side) & field.any(axis=1) for side in sides))
        return sum(function[side] * factor * ds(side) for side in sides)

    @cached_property
    def _rule(self) -> tuple[Reals, Reals]:
        """The `(points, corners)` hats and `(facets, points)` weights of the rule of `measure`."""
        hierarchy = self._hierarchy
        if hierarchy.dimension == 1:
            return np.ones((1, 1)), np.ones((len(self.nodes), 1))
        kind = basix.cell.subentity_types(hierarchy.fine_mesh.basix_cell())[-2][0]
        points, weights = map(np.asarray, basix.make_quadrature(kind, _DEGREE))
        element = basix.create_element(basix.ElementFamily.P, kind, 1)
        table = np.asarray(element.tabulate(1, points))[..., 0]
        corners = hierarchy.points.T[self.nodes]
        tangents = np.einsum("dpc,fcx->dfpx", table[1:], corners - corners[:, :1])
        spanned = tangents[0] if len(tangents) == 1 else np.cross(*tangents)
        return table[0], weights * np.linalg.norm(spanned, axis=2)

    def moments(self, field: Reals) -> Reals:
        """Return `(facets, corners)`, the integrals of a field times each corner's hat."""
        hats, weights = self._rule
        return (field @ hats.T * weights) @ hats

    def load(self, field: Reals) -> Reals:
        """Return the additive `(local dofs,)` load of a flux."""
        size = self._hierarchy.halo.size
        return 1.0 * np.bincount(self.nodes.ravel(), self.moments(field).ravel(), size)

    @cached_property
    def corner_areas(self) -> Reals:
        """`(facets, corners)`, the integral of each corner's hat."""
        return self.moments(np.ones(self.nodes.shape))

    def integrals(self, field: Reals, factor: Reals | float = 1.0) -> Reals:
        """Return `(facets,)`, the integrals of a field, or of the product of two."""
        return (self.moments(field) * factor).sum(axis=1)

    def shared_out(self, load: Reals, preferred: Mask, allowed: Mask) -> Reals:
        """Return `(facets,)`, an additive `(local dofs,)` load split among the facets by area.

        A node's load goes to the preferred facets around it, or else to the allowed ones.
        """
        halo = self._hierarchy.halo
        shares = self.corner_areas * (preferred + 1e-30 * allowed)[:, None]
        at_nodes = 1.0 * np.bincount(self.nodes.ravel(), shares.ravel(), halo.size)
        wholes, loads = halo.assemble(np.column_stack([at_nodes, load])).T
        return (shares * (loads / np.where(wholes > 0, wholes, 1))[self.nodes]).sum(axis=1)

    def through_facets(self, load: Reals, factor: Reals | float = 1.0) -> Reals:
        """Return `(facets,)`, how the additive `(local dofs,)` load of a `ds` term splits.

        The term is taken to be on the facets all of whose nodes have a load. The load is first
        multiplied by a factor, such as a state.
        """
        is_loaded = self._hierarchy.halo.assemble(abs(load)) > 0
        everywhere = np.ones(len(self.nodes), dtype=bool)
        return self.shared_out(load * factor, is_loaded[self.nodes].all(axis=1), everywhere)
