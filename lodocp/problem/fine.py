"""The problem on the fine mesh: the state equation, the control and the observation."""

from functools import cached_property

from mpi4py import MPI

import dolfinx
import numpy as np
import ufl

from lodocp.arrays import Mask, Reals
from lodocp.assembly.by_block import assemble_by_cell
from lodocp.assembly.cell_matrices import CellMatrices
from lodocp.compilers.ffcx_cache import compile_form
from lodocp.data.boundary import StoredBoundary, names_no_part
from lodocp.data.columns import Columns
from lodocp.data.data_types import ScalarField
from lodocp.data.loads import sample_load
from lodocp.errors import warn_user
from lodocp.meshes.given import GivenMesh
from lodocp.meshes.hierarchy import Hierarchy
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
        stiffness: A, which the multiscale spaces are built from.
        mass: The mass matrix of the domain.
        closed: `(local dofs,)`, the mask of the nodes in closed pores, which `boundary` fixes at 0.
        source: `(local dofs,)`, nodal values whose product with `mass` is the source's load; None
            if all zero.
    """

    def __init__(self, hierarchy: Hierarchy, given: Arguments) -> None:
        super().__init__(hierarchy, given)
        self.forms = forms = Forms(self)
        self._matrices = {id(forms.mass): assemble_by_cell(forms.mass, hierarchy).shared()}
        self.stiffness = self.matrices(forms.stiffness)
        self.mass = self.matrices(forms.mass)
        domain = OnCells(self.mass, hierarchy, self.active)
        self.observation = self._operator(forms.observed, self.observed_cells, domain)
        self.control = self._operator(forms.controlled, self.controlled_cells, domain)
        if self.controlled_facets is not None:
            self.control = OnFacets(self.matrices(forms.controlled), hierarchy)

        self.source = self._source(given.source, domain)
        parts = (self.stiffness, domain, self.boundary.nodes, self.boundary_values, self._forcing())
        self.equation = StateEquation(*parts)
        self.closed = np.zeros(self.halo.size, dtype=bool)
        may_float = names_no_part(given.dirichlet) or isinstance(given.dirichlet, StoredBoundary)
        if isinstance(hierarchy, GivenMesh) and self.equation.is_singular:
            may_float |= not self.boundary.is_empty
            if (closed := self._closed_pores()) is not None:
                self.closed = closed
                self.equation = StateEquation(*parts, closed)
                self.boundary.nodes |= closed  # In place, since the operators refer to it.
        if self.equation.is_singular:
            self._require_determined(may_float or self.active is not None)

    def matrices(self, form: Bilinear) -> CellMatrices:
        """Return one of `forms`, assembled by block. Collective the first time."""
        if id(form) not in self._matrices:
            self._matrices[id(form)] = (
                assemble_by_cell(form, self.hierarchy)
                if isinstance(form, ufl.Form)
                else form.matrices()
            )
        return self._matrices[id(form)]

    def _operator(self, form: Bilinear, cells: Mask | None, domain: OnCells) -> Operator:
        if isinstance(form, Columns):
            return FiniteRank(form, self.matrices(form), domain)
        return domain if cells is None else OnCells(self.matrices(form), self.hierarchy, cells)

    def _source(self, field: ScalarField | None, domain: OnCells) -> Reals | None:
        field = 0.0 if field is None else field
        values = sample_load("source", field, self.hierarchy, domain.region, thorough=True).values
        return values if self.comm.allreduce(int(values.any())) else None

    def _forcing(self) -> Reals | None:
        """Return `(local dofs, 1)`, the additive load of the source and the flux; None if zero."""
        loads = [] if self.source is None else [self.mass @ self.source[:, None]]
        if self.forms.inflow is not None:
            inflow = dolfinx.fem.assemble_vector(compile_form(self.forms.inflow))
            loads.append(inflow.array[:, None].copy())
        return np.sum(loads, axis=0) if loads else None

    def _on_floating_pieces(self, matrices: CellMatrices) -> Reals:
        """Return the sum of a form's entries on each piece that has a free constant."""
        return self.equation.null_space.totals(matrices @ np.ones((self.halo.size, 1)))[:, 0]

    def _closed_pores(self) -> Mask | None:
        """Return the nodes of the floating pieces whose optimum nothing determines, and warn.

        Such a piece lacks the control or the observation. A piece with a source, a flux or a well
        is left to be refused, since what flows in there has no way out.
        """
        equation = self.equation
        is_observed = self._on_floating_pieces(self.observation.matrices) != 0
        is_controlled = self._on_floating_pieces(self.control.matrices) != 0
        forcing = equation.forcing
        total = 0.0 if forcing is None else self.comm.allreduce(abs(forcing).sum())
        is_fed = equation.inflows()[1][:, 0] > 1e-12 * total  # Projecting a source leaves less.
        is_fed |= is_controlled & (self.control.columns is not None)
        is_closed = ~(is_observed & is_controlled) & ~is_fed
        closed = equation.null_space.basis @ (1.0 * is_closed) > 0
        is_left = not (closed | self.boundary.nodes).all()
        if not is_closed.any() or not self.comm.allreduce(int(is_left)):
            return None
        volumes = self._on_floating_pieces(self.mass) * is_closed
        warn_user(
            f"{is_closed.sum():,} closed pore(s), {volumes.sum() / equation.volume:.2%} of the "
            "domain, have no Dirichlet part, and the control does not reach them or nothing "
            "observes them. Their state is 0. The largest is "
            f"{equation.null_space.name(int(volumes.argmax()))}."
        )
        return closed

    def _require_determined(self, may_float: bool) -> None:
        """Refuse a floating piece that is not meant, or whose constant the cost does not fix."""
        name = self.equation.null_space.name
        if not may_float:
            raise ValueError(
                f"dirichlet marks no boundary facet of {name(0)}, so the state is not "
                "determined. Mark at least one whole facet; a marker must hold at all of "
                "its nodes. If there is to be no Dirichlet part, pass dirichlet=False."
            )
        faults = {"is not observed": self.observation, "has no control": self.control}
        for fault, operator in faults.items():
            for piece in np.flatnonzero(self._on_floating_pieces(operator.matrices) == 0).tolist():
                raise ValueError(
                    f"The optimum is not determined: {name(piece)} {fault}, and has no "
                    "Dirichlet part, Robin wall or reaction. Give it one of these, or leave it out."
                )

    @property
    def has_complex_form(self) -> bool:
        """Whether observation and control both cover the domain."""
        return self.observation is self.equation.domain and self.control is self.equation.domain

    @cached_property
    def mass_over_stiffness(self) -> float:
        """Roughly the largest ratio of a mass block to A on the hat of a fine node. Collective."""
        blocks = {self.mass, self.observation.matrices, self.control.matrices}
        stiffness = self.stiffness.diagonal()
        ratio = max((block.diagonal() / stiffness).max(initial=0) for block in blocks)
        return self.comm.allreduce(ratio, MPI.MAX)
