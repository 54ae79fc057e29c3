"""The problem's UFL forms. Every matrix in the package comes from these.

A control that is the value of y on a wall acts through the condition A grad y . n = beta (u - y),
with a huge beta. The state equation is then divided by beta, so that the control's block is the
mass matrix of the wall, as for a flux. The adjoint of that equation is beta times the usual one.
"""

from dataclasses import dataclass

import basix
import numpy as np
import ufl

from lodocp.arrays import Mask, Reals
from lodocp.assembly.by_block import assemble_by_cell
from lodocp.assembly.by_terms import assemble_linear, assemble_mass
from lodocp.assembly.cell_matrices import CellMatrices, Diagonal, UnsymmetricMatrices
from lodocp.data.coefficient import Samples
from lodocp.data.columns import Columns
from lodocp.data.velocity import streamline_weights
from lodocp.meshes.hierarchy import Hierarchy
from lodocp.parallel import maximum_norm
from lodocp.problem.statement import Statement, quadrature_degrees

# UFL has no form for an operator of finite rank, so its columns stand for their own block.
type Bilinear = ufl.Form | Columns | Assembled | Transposed

# A raster's inactive cells stay in a mesh that has them. They keep this share of their mass, and of
# the least coefficient in the domain, which no answer can show.
INACTIVE = 1e-12
# A wall whose value is the control is a Robin wall, this many times stiffer than any cell along it.
# Then y - u is about the inverse of this, beside u.
WALL_PENALTY = 1e12


@dataclass(frozen=True)
class Assembled:
    """A form by its `(owned blocks, entries)`, plus some further terms.

    The user's own form is never assembled again, so changing its Functions afterwards changes
    nothing.
    """

    entries: Reals
    terms: list[ufl.Form]
    hierarchy: Hierarchy

    def matrices(self) -> CellMatrices:
        """Return the entries plus the further terms, assembled by block. Collective."""
        further = (assemble_by_cell(term, self.hierarchy).entries for term in self.terms)
        return CellMatrices(sum(further, self.entries), self.hierarchy)


@dataclass(frozen=True)
class Transposed:
    """The form a(z, y), given a(y, z)."""

    form: Bilinear


class Forms:
    """The forms on the fine space. Collective.

    Attributes:
        operator: a(y, z), the integral of A grad y . grad z + (w . grad y + c y) z, of any
            streamline diffusion, and of beta y z on the walls. The user's own form takes the place
            of the first term.
        is_symmetric: Whether a(., .) is symmetric and positive semidefinite on every cell.
        energy: a(., .) if that is symmetric. Otherwise it is the diffusion of a(., .), with the
            terms of order zero.
        stiffness: The left-hand side of the state equation. That is a(., .), unless the control
            sets the state on a wall. Then it is `scale` a(y, z) + (y, z) on that wall.
        transposed: The left-hand side of the adjoint equation.
        scale: The factor on a(., .) and on the data in the state equation; mostly 1.
        mass: (y, z) over the domain.
        observed: (y, z) over the region or the face of observation, or the columns that observe.
        controlled: (u, z) over the region or the boundary of control, or the control's columns.
        inflow: The integral of g z over the walls; None if there is no flux.
    """

    def __init__(self, data: Statement) -> None:
        hierarchy = self._hierarchy = data.hierarchy
        walls = data.walls
        self._samples = data.samples
        self._trial = trial = ufl.TrialFunction(hierarchy.space)
        self._test = test = ufl.TestFunction(hierarchy.space)
        self._dx = ufl.Measure("dx", hierarchy.fine_mesh)
        self._stiffness_degree, self._mass_degree = quadrature_degrees(hierarchy)
        self._present = self._weight(data.active, INACTIVE)
        self._robin = None
        if data.robin is not None:
            self._robin = walls.integral("robin", data.robin, trial * test)
        self.inflow = None if data.flux is None else walls.integral("flux", data.flux, test)

        self.mass = self._present * trial * test * self._dx(degree=self._mass_degree)
        self._matrices = {id(self.mass): assemble_mass(self.mass, hierarchy)}
        self.observed = data.observation_columns or self._mass_over(data.observed_cells)
        self.controlled = data.control_columns or self._mass_over(data.controlled_cells)
        if data.observed_facets is not None:
            self.observed = trial * test * walls.measure(data.observed_facets)(0)
        if data.controlled_facets is not None:
            self.controlled = trial * test * walls.measure(data.controlled_facets)(0)

        own_form = data.own_form
        self.is_symmetric = data.velocity is None and (own_form is None or own_form.is_symmetric)
        self.operator, self.energy = self._operator_and_energy(data)
        is_linear = data.own_form is data.velocity is data.active is None
        if is_linear and not (data.samples.degree or (data.reaction and data.reaction.degree)):
            self._matrices[id(self.operator)] = assemble_linear(self.operator, hierarchy)
        self.stiffness = self.operator
        self.scale = 1.0
        if data.controlled_wall is not None:
            operator = self.matrices(self.operator)
            beta = WALL_PENALTY * largest_on_wall(operator, self.matrices(self.controlled))
            self.scale = 1 / beta
            self.stiffness = Assembled(self.scale * operator.entries, [self.controlled], hierarchy)
        self.transposed = self.stiffness if self.is_symmetric else Transposed(self.stiffness)

    def _weight(self, cells: Mask | None, elsewhere: float = 0.0) -> ufl.core.expr.Expr | float:
        if cells is None:
            return 1.0
        return self._hierarchy.cell_function("weight", np.where(cells, 1.0, elsewhere)[:, None])

    def _mass_over(self, cells: Mask | None) -> Bilinear:
        if cells is None:
            return self.mass
        return self._weight(cells) * self._trial * self._test * self._dx(degree=self._mass_degree)

    def _diffusion(self) -> ufl.Form:
        flow = self._present * self._samples.as_ufl(self._hierarchy) * ufl.grad(self._trial)
        degree = self._samples.degree or self._stiffness_degree
        return ufl.dot(flow, ufl.grad(self._test)) * self._dx(degree=degree)

    def _operator_and_energy(self, data: Statement) -> tuple[Bilinear, Bilinear]:
        """Return a(., .) and its energy, which are one object if a(., .) is symmetric."""
        hierarchy = self._hierarchy
        own_form = data.own_form
        terms = [self._diffusion()] if own_form is None else []
        if data.reaction is not None:
            dx = self._dx(degree=data.reaction.degree or self._mass_degree)
            terms.append(data.reaction.as_ufl(hierarchy) * self._trial * self._test * dx)
        if self._robin is not None:
            terms.append(self._robin)
        convection = []
        if data.velocity is not None:
            galerkin, *streamline = self._flow_terms(data.velocity)
            convection.append(galerkin)
            terms += streamline

        def with_own_form(parts: list[ufl.Form]) -> Bilinear:
            if own_form is None:
                return sum(parts[1:], parts[0])
            return Assembled(own_form.entries, parts, hierarchy)

        operator = with_own_form(terms + convection)
        if self.is_symmetric:
            return operator, operator
        if own_form is None or own_form.is_symmetric:
            return operator, with_own_form(terms)
        absorbed = abs(UnsymmetricMatrices(own_form.entries, hierarchy).absorption())
        lumped = Diagonal(absorbed, hierarchy).entries
        return operator, Assembled(lumped, [self._diffusion(), *terms], hierarchy)

    def _flow_terms(self, velocity: Samples) -> list[ufl.Form]:
        """Return (w . grad y, z), and then the streamline diffusion if any cell needs it."""
        hierarchy = self._hierarchy
        w = hierarchy.cell_function("velocity", velocity.values, velocity.degree)
        dx = self._dx(degree=velocity.degree or self._mass_degree)
        along = ufl.dot(w, ufl.grad(self._trial))
        terms = [along * self._test * dx]
        weights = streamline_weights(velocity, self._samples, hierarchy)
        if hierarchy.comm.allreduce(int(weights.any())):
            tau = hierarchy.cell_function("tau", weights[:, None])
            terms.append(tau * along * ufl.dot(w, ufl.grad(self._test)) * dx)
        return terms

    def matrices(self, form: Bilinear) -> CellMatrices:
        """Return one of the attributes, assembled by block. Collective the first time."""
        if isinstance(form, Transposed):
            return self.matrices(form.form).transposed
        if id(form) not in self._matrices:
            is_ufl = isinstance(form, ufl.Form)
            matrices = assemble_by_cell(form, self._hierarchy) if is_ufl else form.matrices()
            if not self.is_symmetric and (form is self.operator or form is self.stiffness):
                matrices = UnsymmetricMatrices(matrices.entries, self._hierarchy)
            self._matrices[id(form)] = matrices
        return self._matrices[id(form)]

    def storage(self, samples: Samples) -> ufl.Form:
        """Return (s y, z) over the domain, the form of the term s dy/dt. Collective."""
        storage = self._present * samples.as_ufl(self._hierarchy)
        dx = self._dx(degree=samples.degree or self._mass_degree)
        return storage * self._trial * self._test * dx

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
            [(1.0, self.transposed), (shift, self.observed)],
            [(-shift, self.controlled), (1.0, self.stiffness)],
        ]


def largest_on_wall(matrices: CellMatrices, wall_mass: CellMatrices) -> float:
    """Return the largest ratio of a matrix to a wall's mass, at the wall's nodes. Collective."""
    hierarchy = matrices.hierarchy
    sizes, masses = (hierarchy.summed_at_nodes(x.row_sizes()) for x in (matrices, wall_mass))
    return maximum_norm(hierarchy.comm, sizes[masses > 0] / masses[masses > 0])
