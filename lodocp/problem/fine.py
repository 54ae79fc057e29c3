"""The problem's data on the fine mesh."""

from functools import cached_property

from mpi4py import MPI

import numpy as np
import ufl

from lodocp.arrays import Complexes, Numbers, Reals
from lodocp.linalg.blocks import real_view
from lodocp.meshes.hierarchy import Hierarchy
from lodocp.parallel import collective, summed
from lodocp.problem import coefficient as coefficients
from lodocp.problem.boundary import Boundary
from lodocp.problem.cell_matrices import CellMatrices
from lodocp.problem.data_types import Coefficient, ScalarField, Selection
from lodocp.problem.forms import Forms, quadrature_degrees
from lodocp.problem.loads import Region, Sampled, sample_load
from lodocp.problem.regions import region_mask
from lodocp.problem.sampling import nodal_values, require_finite


class FineProblem:
    """Everything that the solvers need of a problem, but gamma and the target. Collective.

    Attributes:
        samples: The coefficient.
        observation: The mask of the observed fine cells, or None for all.
        control_region: Likewise for the control.
        control_nodes: `(local dofs,)`, the mask of the nodes of those cells.
        boundary_values: `(local dofs,)`, zero off the Dirichlet boundary; None if all zero.
        source: `(local dofs,)`, nodal values whose product with `mass` is the source's load; None
            if all zero.
        stiffness: With `mass`, `observed` and `controlled`, the matrices of `forms`.
        level: The middle of the boundary values. Solvers compute y - level, so that a large
            constant in the data costs no digits.
        forcing: `(local dofs, 1)`, the additive load of the state equation for y - level without
            a control; None if it is zero.
    """

    def __init__(
        self,
        hierarchy: Hierarchy,
        coefficient: Coefficient,
        dirichlet: Selection | None,
        boundary_values: ScalarField | None,
        source: ScalarField | None,
        observation: Selection | None,
        control_region: Selection | None,
    ) -> None:
        hierarchy.require_unmoved()
        self.hierarchy, self.comm, self.halo = hierarchy, hierarchy.comm, hierarchy.halo
        self.boundary = Boundary(dirichlet, hierarchy)
        self.samples = coefficients.sample(coefficient, hierarchy, quadrature_degrees(hierarchy)[0])
        self.observation = region_mask("observation", observation, hierarchy)
        self.control_region = region_mask("control_region", control_region, hierarchy)
        self.boundary_values = self._boundary_values(boundary_values)

        self.forms = forms = Forms(hierarchy, self.samples, self.observation, self.control_region)
        self._matrices: dict[int, CellMatrices] = {}
        self.stiffness, self.mass, self.observed, self.controlled = map(
            self.matrices, (forms.stiffness, forms.mass, forms.observed, forms.controlled)
        )
        self.source = self._source(source)
        self.control_nodes = np.ones(self.halo.size, dtype=bool)
        if self.control_region is not None:
            touches = np.zeros(self.halo.size)
            touches[hierarchy.cell_dofs[self.control_region]] = 1
            self.control_nodes = self.halo.assemble(touches) > 0
        self.level = self._middle_boundary_value()
        self.forcing = self._forcing()

    def matrices(self, form: ufl.Form) -> CellMatrices:
        """Return one of `forms`, assembled by coarse cell. Collective the first time."""
        if id(form) not in self._matrices:
            self._matrices[id(form)] = CellMatrices(form, self.hierarchy)
        return self._matrices[id(form)]

    def _middle_boundary_value(self) -> float:
        if self.boundary_values is None:
            return 0.0
        values = self.boundary_values[self.boundary.nodes]
        low = self.comm.allreduce(values.min(initial=np.inf), MPI.MIN)
        high = self.comm.allreduce(values.max(initial=-np.inf), MPI.MAX)
        return float(low + high) / 2

    def _forcing(self) -> Reals | None:
        """Return (f, z) - a(level, z). The second term vanishes unless a(., .) sees constants."""
        load = np.zeros((self.halo.size, 1))
        if self.source is not None:
            load += self.mass @ self.source[:, None]
        if self.level:
            hierarchy, entries = self.hierarchy, self.stiffness.entries
            starts = np.flatnonzero(np.diff(hierarchy.lattice.rows, prepend=-1))
            sums, sizes = (np.add.reduceat(e, starts, axis=1) for e in (entries, abs(entries)))
            sums[abs(sums) < 1e-13 * sizes] = 0
            load[:, 0] -= self.level * np.bincount(hierarchy.nodes.ravel(), sums.ravel(), len(load))
        return load if self.comm.allreduce(int(load.any())) else None

    def _boundary_values(self, field: ScalarField | None) -> Reals | None:
        name, hierarchy = "boundary_values", self.hierarchy
        values = nodal_values(name, 0.0 if field is None else field, hierarchy, finite=False)
        values[~self.boundary.nodes] = 0
        with collective(self.comm):
            require_finite(name, values, hierarchy.points, hierarchy.dimension)
        return values if self.comm.allreduce(int(values.any())) else None

    def _source(self, field: ScalarField | None) -> Reals | None:
        field, region = 0.0 if field is None else field, Region(None, self.mass)
        values = sample_load("source", field, self.hierarchy, region, thorough=True).values
        return values if self.comm.allreduce(int(values.any())) else None

    @property
    def has_complex_form(self) -> bool:
        """Whether observation and control both cover the domain."""
        return self.observation is None and self.control_region is None

    @property
    def is_homogeneous(self) -> bool:
        """Whether a zero control gives a zero state."""
        return self.boundary_values is None and self.source is None

    @cached_property
    def typical_stiffness(self) -> float:
        """The mean diagonal entry of the cell matrices: the scale of the units. Collective."""
        lattice, cells = self.hierarchy.lattice, len(self.hierarchy.coarse.cells)
        total = self.stiffness.entries[:, lattice.rows == lattice.columns].sum()
        return self.comm.allreduce(float(total)) / (cells * lattice.size)

    @cached_property
    def volume(self) -> float:
        """The measure of the domain. Collective."""
        return self.comm.allreduce(float(self.mass.entries.sum()))

    @cached_property
    def mass_over_stiffness(self) -> float:
        """Roughly the most that M is to A on a function that lives on one patch. Collective."""
        lattice = self.hierarchy.lattice
        diagonal = lattice.rows == lattice.columns
        ratios = self.mass.entries[:, diagonal] / self.stiffness.entries[:, diagonal]
        return self.comm.allreduce(ratios.max(initial=0) * lattice.refinement**2, MPI.MAX)

    def costs(self, w: Complexes, control: Reals | None, targets: Reals, gamma: float) -> Reals:
        """Return |y - y_d|^2 / 2 + gamma |u|^2 / 2 for each column. Collective.

        Args:
            w: `(local dofs, columns)`, the consistent values of p + i sqrt(gamma) y.
            control: u, of the same shape; None where it is p / gamma.
            targets: y_d, of the same shape.
            gamma: The price of the control.
        """
        misfit = w.imag / np.sqrt(gamma) - targets
        scaled = w.real / np.sqrt(gamma) if control is None else np.sqrt(gamma) * control
        if self.has_complex_form:
            return self.squares(self.mass, misfit + 1j * scaled) / 2
        return (self.squares(self.observed, misfit) + self.squares(self.controlled, scaled)) / 2

    def squares(self, matrices: CellMatrices, x: Numbers) -> Reals:
        """Return the squared norm of each consistent column in a form's norm. Collective."""
        x = np.ascontiguousarray(x)
        products = np.einsum("ij,ij->j", real_view(x), real_view(matrices @ x))
        return np.maximum(summed(self.comm, products.reshape(x.shape[1], -1).sum(axis=1)), 0)

    def energy(self, w: Numbers) -> float:
        """Return the norm of a consistent vector in a(., .). Collective."""
        return float(np.sqrt(self.squares(self.stiffness, w).sum()))


def sample_target(name: str, field: ScalarField, fine: FineProblem) -> Sampled:
    """Return a target's nodal values, and what they leave out of it. Collective.

    `fine.observed @ values` is the target's load. The cost of a state is that for `values` plus
    half the remainder.
    """
    region = Region(fine.observation, fine.observed)
    return sample_load(name, field, fine.hierarchy, region, fine.level)


def sample_control(name: str, field: ScalarField, fine: FineProblem) -> Reals:
    """Return `(local dofs,)` values whose product with `fine.controlled` is a load. Collective."""
    region = Region(fine.control_region, fine.controlled)
    return sample_load(name, field, fine.hierarchy, region).values
