"""The problem on the fine mesh: the state equation, the control and the observation."""

from collections.abc import Mapping
from functools import cached_property

from mpi4py import MPI

import dolfinx
import numpy as np

from lodocp.arrays import Mask, Reals
from lodocp.compilers.ffcx_cache import compile_form
from lodocp.data.boundary import StoredBoundary, names_no_part
from lodocp.data.columns import Columns
from lodocp.data.data_types import Field
from lodocp.data.groups import by_material
from lodocp.data.loads import sample_load
from lodocp.meshes.given import GivenMesh
from lodocp.meshes.hierarchy import Hierarchy
from lodocp.problem import compatibility
from lodocp.problem.finite_rank import FiniteRank
from lodocp.problem.forms import Bilinear, Forms
from lodocp.problem.operators import OnCells, OnFacets, Operator
from lodocp.problem.state_equation import StateEquation
from lodocp.problem.statement import Arguments, Statement


class FineProblem(Statement):
    """Everything that the solvers need of a problem, but gamma and the target. Collective.

    The cost is |C y - y_d|^2 / 2 + gamma |u|^2 / 2, subject to A y = f + B u.

    Attributes:
        equation: The state equation A y = f.
        control: B, as `control.load`.
        observation: C, as `observation.trace`.
        forms: The UFL forms of all three.
        matrices: Takes one of `forms` to its matrices.
        stiffness: A.
        energy: The matrix of the energy norm, which the multiscale spaces are built from. That is A
            itself, unless A is not symmetric or the control sets the state on a wall.
        is_symmetric: Whether A is symmetric and positive semidefinite on every cell.
        mass: The mass matrix of the domain.
        closed: `(local dofs,)`, the mask of the nodes in closed pores, which `boundary` fixes at 0.
        source: `(local dofs,)`, nodal values whose product with `mass` is the source's load; None
            if all zero.
    """

    def __init__(self, hierarchy: Hierarchy, given: Arguments) -> None:
        super().__init__(hierarchy, given)
        self.forms = forms = Forms(self)
        self.matrices = forms.matrices
        self.is_symmetric = forms.is_symmetric
        self.energy = self.matrices(forms.energy)
        self.stiffness = self.matrices(forms.stiffness)
        self.mass = self.matrices(forms.mass)
        domain = OnCells(self.mass, hierarchy, self.active)
        self.observation = self._operator(
            forms.observed, self.observed_cells, self.observed_facets, domain
        )
        self.control = self._operator(
            forms.controlled, self.controlled_cells, self.controlled_facets, domain
        )

        self.source = sampled_source("source", given.source, domain)
        parts = (forms, domain, self.boundary.nodes, self.boundary_values, self._forcing())
        self.equation = StateEquation(*parts)
        self.closed = np.zeros(self.halo.size, dtype=bool)
        may_float = names_no_part(given.dirichlet) or isinstance(given.dirichlet, StoredBoundary)
        if isinstance(hierarchy, GivenMesh):
            may_float |= not self.boundary.is_empty
            operators = (self.observation, self.control)
            closed = compatibility.closed_pores(self.equation, *operators, self.boundary.nodes)
            if closed is not None:
                self.closed = closed
                self.equation = StateEquation(*parts, closed)
                self.boundary.nodes |= closed  # In place, since the operators refer to it.
        if not may_float and self.active is None:
            compatibility.require_regular(self.equation)
        compatibility.require_determined(self.equation, self.observation, "is not observed")
        compatibility.require_determined(self.equation, self.control, "has no control")

    def _operator(
        self, form: Bilinear, cells: Mask | None, facets: Mask | None, domain: OnCells
    ) -> Operator:
        if isinstance(form, Columns):
            return FiniteRank(form, self.matrices(form), domain, self.stiffness)
        if facets is not None:
            return OnFacets(self.matrices(form), self.hierarchy)
        return domain if cells is None else OnCells(self.matrices(form), self.hierarchy, cells)

    def _forcing(self) -> Reals | None:
        """Return `(local dofs, 1)`, the additive load of the source and the flux; None if zero."""
        loads = [] if self.source is None else [self.mass @ self.source[:, None]]
        if self.forms.inflow is not None:
            inflow = dolfinx.fem.assemble_vector(compile_form(self.forms.inflow))
            loads.append(inflow.array[:, None].copy())
        return self.forms.scale * np.sum(loads, axis=0) if loads else None

    @property
    def acts_everywhere(self) -> bool:
        """Whether observation and control both cover the domain."""
        return self.observation is self.equation.domain and self.control is self.equation.domain

    @property
    def has_complex_form(self) -> bool:
        """Whether the optimality system is the complex symmetric A - i M / s."""
        return self.acts_everywhere and self.is_symmetric

    def require_symmetric(self, what: str, remedy: str) -> None:
        """Refuse a method that needs a symmetric form, if this one is not. Not collective."""
        if not self.is_symmetric:
            fault = "has a velocity" if self.velocity else "is unsymmetric or indefinite"
            raise ValueError(
                f"{what} needs a symmetric, definite form, and this one {fault}. {remedy}"
            )

    def require_no_controlled_wall(self, what: str, remedy: str) -> None:
        """Refuse a Galerkin method for a control that sets the state on a wall. Not collective."""
        if self.controlled_wall is not None:
            raise ValueError(
                f"{what} cannot serve control_dirichlet, since its basis functions cannot follow "
                f"the control along that wall. {remedy}"
            )

    @cached_property
    def set_by_control(self) -> Mask:
        """`(local dofs,)`, the mask of the nodes at which y = u."""
        return (
            self.control.rows if self.controlled_wall is not None else np.zeros_like(self.clamped)
        )

    @cached_property
    def mass_over_stiffness(self) -> float:
        """Roughly the largest ratio of a mass block to A on the hat of a fine node. Collective."""
        blocks = {self.mass, self.observation.matrices, self.control.matrices}
        stiffness = self.energy.diagonal()
        ratio = max((block.diagonal() / stiffness).max(initial=0) for block in blocks)
        return self.comm.allreduce(ratio, MPI.MAX)


def sampled_source(
    name: str, field: Field | None, domain: OnCells, thorough: bool = True
) -> Reals | None:
    """Return the `(local dofs,)` values whose product with the mass is a source's load. Collective.

    The result is None if they are all zero. `sample_load` explains `thorough`.
    """
    hierarchy = domain.matrices.hierarchy
    field = 0.0 if field is None else field
    if isinstance(field, Mapping):
        field = by_material(name, field, hierarchy, domain.region.cells, absent=0.0)
    values = sample_load(name, field, hierarchy, domain.region, thorough=thorough).values
    return values if hierarchy.comm.allreduce(int(values.any())) else None
