"""The problem's UFL forms. Every matrix in the package comes from these."""

from dataclasses import dataclass

import basix
import numpy as np
import ufl

from lodocp.arrays import Mask, Reals
from lodocp.assembly.by_block import assemble_by_cell
from lodocp.assembly.cell_matrices import CellMatrices
from lodocp.data.coefficient import Samples
from lodocp.data.columns import Columns
from lodocp.meshes.hierarchy import Hierarchy
from lodocp.problem.statement import Statement, quadrature_degrees

# UFL has no form for an operator of finite rank, so its columns stand for their own block.
type Bilinear = ufl.Form | Columns | Assembled

# A raster's inactive cells stay in a mesh that has them. They keep this share of their mass, and of
# the least coefficient in the domain, which no answer can show.
INACTIVE = 1e-12


@dataclass(frozen=True)
class Assembled:
    """The user's own form by its `(owned blocks, entries)`, plus some further terms.

    It is never assembled again, so changing its Functions afterwards changes nothing.
    """

    entries: Reals
    terms: list[ufl.Form]
    hierarchy: Hierarchy

    def matrices(self) -> CellMatrices:
        """Return the user's entries plus the further terms, assembled by block. Collective."""
        further = (assemble_by_cell(term, self.hierarchy).entries for term in self.terms)
        return CellMatrices(sum(further, self.entries), self.hierarchy)


class Forms:
    """The forms on the fine space. Collective.

    Attributes:
        stiffness: a(y, z), the integral of A grad y . grad z + c y z, and of beta y z on the walls.
            The user's own form takes the place of the first term.
        mass: (y, z) over the domain.
        observed: (y, z) over the region or the face of observation, or the columns that observe.
        controlled: (u, z) over the region or the boundary of control, or the control's columns.
        inflow: The integral of g z over the walls; None if there is no flux.
    """

    def __init__(self, data: Statement) -> None:
        hierarchy = data.hierarchy
        walls = data.walls
        self._hierarchy = hierarchy
        self._samples = data.samples
        trial = ufl.TrialFunction(hierarchy.space)
        test = ufl.TestFunction(hierarchy.space)
        stiffness_degree, mass_degree = quadrature_degrees(hierarchy)
        dx = ufl.Measure("dx", hierarchy.fine_mesh)

        def weight(cells: Mask | None, elsewhere: float = 0.0) -> ufl.core.expr.Expr | float:
            if cells is None:
                return 1.0
            return hierarchy.cell_function("weight", np.where(cells, 1.0, elsewhere)[:, None])

        self._present = present = weight(data.active, INACTIVE)
        terms = []
        if data.own_form is None:
            flow = present * data.samples.as_ufl(hierarchy) * ufl.grad(trial)
            degree = data.samples.degree or stiffness_degree
            terms.append(ufl.dot(flow, ufl.grad(test)) * dx(degree=degree))
        if data.reaction is not None:
            degree = data.reaction.degree or mass_degree
            terms.append(data.reaction.as_ufl(hierarchy) * trial * test * dx(degree=degree))
        self._robin = None
        if data.robin is not None:
            self._robin = walls.integral("robin", data.robin, trial * test)
            terms.append(self._robin)
        self.stiffness: Bilinear = (
            sum(terms[1:], terms[0])
            if data.own_form is None
            else Assembled(data.own_form.entries, terms, hierarchy)
        )
        self.inflow = None if data.flux is None else walls.integral("flux", data.flux, test)
        self.mass = present * trial * test * dx(degree=mass_degree)

        def mass_over(cells: Mask | None) -> ufl.Form:
            return (
                self.mass
                if cells is None
                else weight(cells) * trial * test * dx(degree=mass_degree)
            )

        self.observed: Bilinear = data.observation_columns or mass_over(data.observed_cells)
        self.controlled: Bilinear = data.control_columns or mass_over(data.controlled_cells)
        if data.observed_facets is not None:
            self.observed = trial * test * walls.measure(data.observed_facets)(0)
        if data.controlled_facets is not None:
            self.controlled = trial * test * walls.measure(data.controlled_facets)(0)

    def storage(self, samples: Samples) -> ufl.Form:
        """Return (s y, z) over the domain, the form of the term s dy/dt. Collective."""
        hierarchy = self._hierarchy
        trial = ufl.TrialFunction(hierarchy.space)
        test = ufl.TestFunction(hierarchy.space)
        degree = samples.degree or quadrature_degrees(hierarchy)[1]
        dx = ufl.Measure("dx", hierarchy.fine_mesh)
        return self._present * samples.as_ufl(hierarchy) * trial * test * dx(degree=degree)

    def auxiliary(self) -> ufl.Form:
        """Return a(., .) by vertex quadrature, with each cell's mean A and no reaction. Collective.

        The multigrid solver chooses its coarse nodes by this matrix, which has no part in any
        answer.
        """
        space = self._hierarchy.space
        samples = self._samples
        means = samples.values.mean(axis=1, keepdims=True)
        if samples.active is not None:
            means[~samples.active] *= INACTIVE
        flow = Samples(means).as_ufl(self._hierarchy) * ufl.grad(ufl.TrialFunction(space))
        corners = np.asarray(basix.geometry(cell := space.mesh.basix_cell()))
        weights = np.full(len(corners), basix.cell.volume(cell) / len(corners))
        rule = {"quadrature_points": corners, "quadrature_weights": weights}
        dx = ufl.Measure("dx", space.mesh, metadata=rule | {"quadrature_rule": "custom"})
        form = ufl.dot(flow, ufl.grad(ufl.TestFunction(space))) * dx
        return form if self._robin is None else form + self._robin

    def kkt(self, shift: float) -> list[list[tuple[float, Bilinear]]]:
        """Return the optimality system for (p, s y), with shift = 1 / s, as weighted forms.

        The first row is the adjoint equation and the second the state equation. This is the one
        place that states their coupling; `System` hands it to every solver.
        """
        return [
            [(1.0, self.stiffness), (shift, self.observed)],
            [(-shift, self.controlled), (1.0, self.stiffness)],
        ]
