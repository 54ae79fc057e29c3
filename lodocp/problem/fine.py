"""The problem on the fine mesh: its matrices, its loads and its cost."""

from functools import cached_property

from mpi4py import MPI

import dolfinx
import numpy as np
import ufl

from lodocp.arrays import Complexes, Mask, Numbers, Reals
from lodocp.assembly.by_block import assemble_by_cell
from lodocp.assembly.cell_matrices import CellMatrices
from lodocp.compilers.ffcx_cache import compile_form
from lodocp.data.boundary import StoredBoundary, names_no_part
from lodocp.data.data_types import ScalarField
from lodocp.data.loads import sample_load
from lodocp.data.points import Points
from lodocp.errors import warn_user
from lodocp.meshes.given import GivenMesh
from lodocp.meshes.hierarchy import Hierarchy
from lodocp.problem.floating import FloatingPieces
from lodocp.problem.forms import Bilinear, Forms
from lodocp.problem.sites import AtPoints, OnCells, OnFacets, Site
from lodocp.problem.statement import Arguments, Statement


class FineProblem(Statement):
    """Everything that the solvers need of a problem, but gamma and the target. Collective.

    Attributes:
        stiffness: With `mass`, `observed` and `controlled`, the matrices of `forms`.
        domain: The whole domain, as a site.
        observed_site: Where the state is observed.
        control_site: Where the control acts.
        floating: The pieces on which a(., .) does not fix a constant.
        closed: `(local dofs,)`, the mask of the nodes in closed pores, which `boundary` fixes at 0.
        source: `(local dofs,)`, nodal values whose product with `mass` is the source's load; None
            if all zero.
        forcing: `(local dofs, 1)`, the additive load of the source and the flux; None if zero.
        baseline: The middle of the boundary values, or 0 if a(., .) sees constants. Solvers compute
            y - baseline, so that a large constant in the data costs no digits.
        rests_at_baseline: Whether a zero control gives y = baseline.
    """

    def __init__(self, hierarchy: Hierarchy, given: Arguments) -> None:
        super().__init__(hierarchy, given)
        self.forms = forms = Forms(self)
        self._matrices = {id(forms.mass): assemble_by_cell(forms.mass, hierarchy).shared()}
        self.stiffness, self.mass, self.observed, self.controlled = map(
            self.matrices, (forms.stiffness, forms.mass, forms.observed, forms.controlled)
        )
        self.domain = OnCells(self.mass, hierarchy, self.active)
        self.observed_site = self._site(forms.observed, self.observation)
        self.control_site = self._site(forms.controlled, self.control_region)
        if self.control_boundary is not None:
            self.control_site = OnFacets(self.controlled, hierarchy)
        self.source = self._source(given.source)
        self.forcing = self._forcing()

        self.floating = FloatingPieces(self.stiffness, self.mass, self.boundary.nodes, self.active)
        self.baseline = 0.0 if self.floating.sees_constants else self._middle_boundary_value()
        self.closed = np.zeros(self.halo.size, dtype=bool)
        may_float = names_no_part(given.dirichlet) or isinstance(given.dirichlet, StoredBoundary)
        if isinstance(hierarchy, GivenMesh) and self.floating.count:
            may_float |= not self.boundary.is_empty
            self._fix_closed_pores()
        self._require_determined(may_float or self.active is not None)
        varies = self.boundary_state is not None and self.comm.allreduce(
            int(self.boundary_state.any())
        )
        self.rests_at_baseline = self.forcing is None and not varies

    def matrices(self, form: Bilinear) -> CellMatrices:
        """Return one of `forms`, assembled by block. Collective the first time."""
        if id(form) not in self._matrices:
            self._matrices[id(form)] = (
                assemble_by_cell(form, self.hierarchy)
                if isinstance(form, ufl.Form)
                else form.matrices()
            )
        return self._matrices[id(form)]

    def _site(self, form: Bilinear, cells: Mask | None) -> Site:
        if isinstance(form, Points):
            return AtPoints(form, self.matrices(form), self.domain)
        return self.domain if cells is None else OnCells(self.matrices(form), self.hierarchy, cells)

    def _fix_closed_pores(self) -> None:
        """Give the state 0 to the floating pieces whose optimum nothing determines, and warn.

        They lack the control or the observation. One with a source, a flux or a well is left to be
        refused, since what flows in there has no way out.
        """
        floating, ones = self.floating, np.ones((self.halo.size, 1))
        observed, controlled, volumes = (
            floating.totals(matrices @ ones)[:, 0]
            for matrices in (self.observed, self.controlled, self.mass)
        )
        total = 0.0 if self.forcing is None else self.comm.allreduce(abs(self.forcing).sum())
        is_fed = self.inflows()[1][:, 0] > 1e-12 * total  # Less is left by projecting a source.
        is_fed |= (controlled > 0) & bool(self.wells)
        is_closed = ((observed == 0) | (controlled == 0)) & ~is_fed
        closed = floating.indicators @ (1.0 * is_closed) > 0
        is_left = not (closed | self.boundary.nodes).all()
        if not is_closed.any() or not self.comm.allreduce(int(is_left)):
            return
        largest = floating.name(int((volumes * is_closed).argmax()))
        warn_user(
            f"{is_closed.sum():,} closed pore(s), {volumes[is_closed].sum() / self.volume:.2%} of "
            "the domain, have no Dirichlet part, and the control does not reach them or nothing "
            f"observes them. Their state is 0. The largest is {largest}."
        )
        self.closed = closed
        self.boundary.nodes |= closed  # In place, since wells and sensors refer to it.
        self.floating = FloatingPieces(self.stiffness, self.mass, self.boundary.nodes, self.active)

    def _require_determined(self, may_float: bool) -> None:
        """Refuse a floating piece that is not meant, or whose constant the cost does not fix."""
        floating = self.floating
        if floating.count and not may_float:
            raise ValueError(
                f"dirichlet marks no boundary facet of {floating.name(0)}, so the state is not "
                "determined. Mark at least one whole facet; a marker must hold at all of "
                "its nodes. If there is to be no Dirichlet part, pass dirichlet=False."
            )
        faults = {"is not observed": self.observed, "has no control": self.controlled}
        for fault, matrices in faults.items() if floating.count else ():
            weights = floating.totals(matrices @ np.ones((self.halo.size, 1)))
            for piece in np.flatnonzero(weights == 0).tolist():
                raise ValueError(
                    f"The optimum is not determined: {floating.name(piece)} {fault}, and has no "
                    "Dirichlet part, Robin wall or reaction. Give it one of these, or leave it out."
                )

    def _middle_boundary_value(self) -> float:
        if self.boundary_values is None:
            return 0.0
        values = self.boundary_values[self.boundary.nodes & self.domain.rows]
        low = self.comm.allreduce(values.min(initial=np.inf), MPI.MIN)
        high = self.comm.allreduce(values.max(initial=-np.inf), MPI.MAX)
        return float(low + high) / 2

    def _source(self, field: ScalarField | None) -> Reals | None:
        field, region = 0.0 if field is None else field, self.domain.region
        values = sample_load("source", field, self.hierarchy, region, thorough=True).values
        return values if self.comm.allreduce(int(values.any())) else None

    def _forcing(self) -> Reals | None:
        loads = [] if self.source is None else [self.mass @ self.source[:, None]]
        if self.forms.inflow is not None:
            inflow = dolfinx.fem.assemble_vector(compile_form(self.forms.inflow))
            loads.append(inflow.array[:, None].copy())
        return np.sum(loads, axis=0) if loads else None

    @cached_property
    def boundary_state(self) -> Complexes | None:
        """`(local dofs, 1)`, the w / s of the boundary values alone; None if they are zero."""
        if self.boundary_values is None:
            return None
        return 1j * np.where(self.boundary.nodes, self.boundary_values - self.baseline, 0)[:, None]

    @property
    def has_complex_form(self) -> bool:
        """Whether observation and control both cover the domain."""
        return self.observed is self.mass and self.controlled is self.mass

    @property
    def is_homogeneous(self) -> bool:
        """Whether a zero control gives a zero state."""
        return self.boundary_values is None and self.forcing is None

    @cached_property
    def typical_stiffness(self) -> float:
        """The mean diagonal entry of a(., .): the scale of the units. Collective."""
        total = self.comm.allreduce(float(self.stiffness.diagonal().sum()))
        return total / self.hierarchy.node_count

    @cached_property
    def volume(self) -> float:
        """The measure of the domain. Collective."""
        return self.comm.allreduce(float(self.mass.entries.sum()))

    @cached_property
    def site_measures(self) -> tuple[float, float]:
        """The measures of the observed site and of the control's; a point has 1. Collective."""
        observed, controlled = (block.entries.sum() for block in (self.observed, self.controlled))
        return self.comm.allreduce(float(observed)), self.comm.allreduce(float(controlled))

    @cached_property
    def mass_over_stiffness(self) -> float:
        """Roughly the most that a mass block is to A on the hat of a fine node. Collective."""
        blocks, stiffness = {self.mass, self.observed, self.controlled}, self.stiffness.diagonal()
        ratio = max((block.diagonal() / stiffness).max(initial=0) for block in blocks)
        return self.comm.allreduce(ratio, MPI.MAX)

    def energy(self, w: Numbers) -> float:
        """Return the norm of a consistent vector in a(., .). Collective."""
        return float(np.sqrt(self.stiffness.squares(w).sum()))

    def inflows(self, load: Reals | None = None) -> tuple[Reals, Reals]:
        """Return the flow into each floating piece, from `forcing` and a load. Collective.

        Args:
            load: `(local dofs, 1)`, additive, such as that of a control; None for none.

        Returns:
            The net flow `(pieces, 1)`, and the gross one, beside which the net may be rounding.
        """
        if not self.floating.count:
            return np.zeros((0, 1)), np.zeros((0, 1))
        loads = [part for part in (self.forcing, load) if part is not None]
        loads = loads or [np.zeros((self.halo.size, 1))]
        return self.floating.totals(np.sum(loads, 0)), self.floating.totals(np.abs(loads).sum(0))
