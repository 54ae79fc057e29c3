"""The user's data, stated again for a refined mesh.

A number, a function of x, a Raster and a tag serve any mesh as they are. Nodal values, UFL and
MeshTags belong to the old mesh, and are carried over.
"""

from collections.abc import Mapping
from dataclasses import replace
from numbers import Real
from typing import Any

import dolfinx
import numpy as np
import ufl
from ufl.core.expr import Expr

from lodocp.data import expressions
from lodocp.data.boundary import Boundary, StoredBoundary
from lodocp.data.data_types import is_ufl
from lodocp.data.regions import chosen_facets, names_facets, tagged_cells
from lodocp.data.shapes.kinds import WallFlux, WallValue
from lodocp.data.timeline import Timeline
from lodocp.data.transfer import on_fine_mesh
from lodocp.meshes.refinement import Refinement
from lodocp.meshes.tags import make_tags


def cannot_refine(reason: str) -> ValueError:
    """Return the error for a problem that cannot be stated again on a refined mesh."""
    return ValueError(
        f"mesh_error cannot state the problem on a refined mesh: {reason}. Solve on a finer mesh "
        "of your own, and call solution.relative_error(finer_solution)."
    )


class RefinedData:
    """Takes each kind of datum to the refined mesh. All methods are collective.

    Args:
        refinement: The two meshes.
        timeline: The old times, each step of which is halved; None for a steady problem.
    """

    def __init__(self, refinement: Refinement, timeline: Timeline | None = None) -> None:
        self.refinement = refinement
        self._old = refinement.old
        self._new = refinement.new
        self._timeline = timeline

    def coefficient(self, datum: Any) -> Any:
        """Return a coefficient, a velocity or a datum on the walls. Arrays are constants here."""
        if isinstance(datum, Mapping):
            return {key: self.coefficient(datum[key]) for key in sorted(datum, key=str)}
        if isinstance(datum, list | tuple):
            return type(datum)(map(self.coefficient, datum))
        return self._of_ufl(datum) if is_ufl(datum) else datum

    def field(self, datum: Any) -> Any:
        """Return a scalar field, or a dict of them. An array has nodal values here."""
        if isinstance(datum, Mapping):
            return {key: self.field(datum[key]) for key in sorted(datum, key=str)}
        if is_ufl(datum):
            return self._of_ufl(datum)
        if callable(datum) or not np.ndim(datum):
            return datum
        halo = self._old.halo
        values = halo.padded(np.ravel(datum).astype(float)[: halo.owned])
        return self.refinement.prolongation @ halo.spread(values)

    def in_time(self, datum: Any, count: int | None = None) -> Any:
        """Return a field or a datum in time. Both halves of a step take that step's row.

        Args:
            datum: What the user gave.
            count: The number of actuators or sensors, if the datum is for those.
        """
        if isinstance(datum, Mapping):
            return {key: self.in_time(datum[key], count and 1) for key in sorted(datum, key=str)}
        steady = self.field if count is None else lambda values: values
        timeline = self._timeline
        if timeline is None or callable(datum) or not (row := timeline.by_step("", datum, count)):
            return steady(datum)
        rows = (steady(row(step)) for step in range(len(timeline.steps)))
        return [[each] if isinstance(each, Real) else each for each in rows for _ in range(2)]

    def _of_ufl(self, expression: Expr) -> Expr:
        """Return a Function of the new mesh that interpolates UFL of the old one."""
        old = self._old
        refinement = self.refinement
        lattice = refinement.lattice
        if old.fine_mesh.ufl_domain() not in ufl.domain.extract_domains(expression):
            return expression
        if (values := expressions.values_in(old.space, expression)) is not None:
            return self._new.function("refined", refinement.prolongation @ values)
        expression = on_fine_mesh("", expression, old)
        if (rule := expressions.own_rule("", expression)) is not None:
            values = expressions.evaluate_ufl(expression, rule[0], old)
            means = np.average(values, axis=1, weights=rule[1], keepdims=True)
            return self._new.cell_function("refined", refinement.cells(means))
        values = expressions.evaluate_ufl(expression, refinement.points, old)
        if not expression.ufl_shape and not expressions.lives_on_cells(expression):
            return self._new.function("refined", refinement.nodes(values))
        if not expressions.degree_of(expression):
            return self._new.cell_function("refined", refinement.cells(values[:, :1]))
        corners = values[:, lattice.cells].reshape(-1, lattice.vertex_count, *expression.ufl_shape)
        return self._new.corner_function("refined", corners)

    def facets(self, selection: Any) -> Any:
        """Return a selection of facets on the boundary."""
        if not (_has_mesh_tags(selection) or isinstance(selection, np.ndarray)):
            return selection
        chosen = self.refinement.facets(chosen_facets("", selection, self._old), False)
        return self._tags(self._old.dimension - 1, self._new.facet_numbers()[chosen])

    def region(self, selection: Any) -> Any:
        """Return a selection of cells, or one that says by itself that it is of facets."""
        if not _has_mesh_tags(selection):
            return selection
        if names_facets(selection, self._old):
            return self.facets(selection)
        chosen = self.refinement.cells(tagged_cells("", selection, self._old))
        return self._tags(self._old.dimension, np.flatnonzero(chosen))

    def _tags(self, dimension: int, entities: np.ndarray) -> dolfinx.mesh.MeshTags:
        return make_tags(self._new.given, dimension, entities, np.ones(len(entities), np.int32))

    def conditions(self, boundary: Boundary) -> StoredBoundary:
        """Return the Dirichlet part that some `DirichletBC`s have fixed.

        A new node is fixed if it lies on a fixed facet. It is also fixed if it lies between fixed
        nodes, of which one is on no such facet.
        """
        facets = self.refinement.facets(boundary.facets, False)
        is_inner = boundary.nodes & ~self._old.nodes_on(boundary.facets)
        free, inner = (self.refinement.prolongation @ x for x in (~boundary.nodes, is_inner))
        return StoredBoundary(facets, (self._new.nodes_on(facets) | (inner > 0)) & (free == 0))

    def shapes(self, given: Any) -> Any:
        """Return some actuators or sensors."""
        if isinstance(given, ufl.Form):
            raise cannot_refine("an actuator or a sensor is a form of your own")
        if isinstance(given, WallFlux | WallValue):
            return replace(given, facets=self.facets(given.facets))
        if _has_mesh_tags(given) and not isinstance(given, list):
            return self.region(given)
        if isinstance(given, Mapping):
            return {name: self.shapes(shape) for name, shape in given.items()}
        return type(given)(map(self.shapes, given)) if isinstance(given, list | tuple) else given


def _has_mesh_tags(selection: object) -> bool:
    first = selection[0] if isinstance(selection, tuple) and selection else selection
    return isinstance(first, dolfinx.mesh.MeshTags)
