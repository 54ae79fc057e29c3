"""Solving in the kernel of Pi_H over the whole domain, on all ranks together."""

from functools import cached_property

from mpi4py import MPI

import numpy as np

from lodocp.arrays import Numbers
from lodocp.errors import ConvergenceError
from lodocp.linalg.blocks import fetch
from lodocp.linalg.krylov import Action, Krylov, Stop, reduction
from lodocp.meshes.nested_hierarchy import nested
from lodocp.multiscale.lod.correctors import MOST_STEPS, Window, minres
from lodocp.multiscale.paper.condensed_cells import CondensedCells, StiffnessCells
from lodocp.multiscale.paper.condensed_window import CondensedDomain
from lodocp.multiscale.paper.hat_patches import HatPatches
from lodocp.multiscale.paper.nodal_window import NodalDomain
from lodocp.parallel import collective, numerical_work, summed
from lodocp.problem.control import ControlProblem, agreed_data_of
from lodocp.substructure.coarse_cells import noise
from lodocp.systems.system import System


class DomainKernel:
    """The patches of condensed cells, and the window that covers them all. All is collective.

    Attributes:
        window: That window, in condensed coordinates.
        nodal: That window, on the values at the fine nodes.
    """

    def __init__(self, cells: CondensedCells) -> None:
        self.cells = cells
        self.operator = cells.operator
        self.fine = cells.fine
        self.patches = patches = HatPatches(cells)
        centres = patches.owned()
        coarse = patches.coarse
        fetch(self.fine.comm, [*cells.forms, cells.averaging], coarse.around(centres), coarse.owner)
        with collective(self.fine.comm):
            patches.unknowns(centres)
        self.window = CondensedDomain(patches)
        self.nodal = NodalDomain(self.window, np.ones_like(coarse.owned))

    def solve(self, load: Numbers, rtol: float) -> Numbers:
        """Return the kernel function that answers a load, by MINRES over the whole domain.

        Args:
            load: `(local dofs, 1)`, additive.
            rtol: The factor by which the residual is to fall.

        Returns:
            `(local dofs, 1)`, consistent.
        """
        load = np.where(self.fine.boundary.nodes[:, None], 0, load).astype(self.operator.dtype)
        return self.nodal.function(_solve(self.nodal, self.nodal.restrict(load), rtol))

    def correction(self, loads: Numbers, rtol: float) -> Numbers:
        """Return the kernel function that answers a load, all in condensed coordinates.

        With weak coupling only the load's real part is solved for, which is enough for an estimate.

        Args:
            loads: `(keys, 1)`, additive.
            rtol: The factor by which the residual is to fall.
        """
        rhs = loads.astype(complex) if self.coupling > 0.3 else loads.real.copy()
        return self.window.function(_solve(self.window, self.window.restrict(rhs), rtol))

    def energy_load(self, x: Numbers) -> Numbers:
        """Return the additive load of condensed coordinates in the preconditioner's energy."""
        return np.sum([self.window.term(n, x) for n in range(len(self.cells.energy_terms))], axis=0)

    @property
    def coupling(self) -> float:
        """Roughly the most that shift * M can be, relative to A, on the kernel."""
        return (
            self.operator.shift * self.fine.mass_over_stiffness * self.cells.lattice.refinement**2
        )

    @cached_property
    def smallest_eigenvalue(self) -> float:
        """An estimate of the smallest eigenvalue of S times the energy, at most 1."""
        window = self.window

        def energy(x: Numbers, y: Numbers) -> None:
            y[:] = window.restrict(self.energy_load(window.function(x)))

        diagonal = np.zeros(len(window.keys) + 1)
        for form in self.cells.forms[: len(self.cells.energy_terms)]:
            for cell, slots in zip(window.cells, window.slots, strict=True):
                diagonal[slots] += form[cell].diagonal()
        diagonal = window.halo.collect(diagonal[:-1])
        keys = window.keys[: len(diagonal)]
        load = (noise(keys) * np.sqrt(diagonal))[:, None]
        load[np.isin(keys, self.patches.hat_keys(self.fine.coarse_boundary.free_vertices))] = 0
        if not self.fine.comm.allreduce(int(load.any())):
            return 1.0
        # Each slow mode makes up about 0.3 of this load's norm, so none can hide below 0.003.
        actions = (energy, window.precondition)
        smallest, _ = _lanczos(self.fine.comm, *actions, load, lambda _, norm, __: norm < 3e-3)
        return min(1.0, smallest)


def schwarz_spectrum(problem: ControlProblem) -> tuple[float, float]:
    """Return the extreme eigenvalues of the paper's S A on the kernel of Pi_H. Collective.

    They are Lanczos estimates, good to a percent or two. Their ratio is the condition number that
    governs how many MINRES steps a corrector takes.
    """
    fine = agreed_data_of(problem)
    hierarchy = nested(fine.hierarchy, "schwarz_spectrum")
    fine.require_symmetric("schwarz_spectrum", "State the problem with its diffusion alone.")
    fine.require_no_controlled_wall("The paper's space", "State the problem without it.")
    coarse = hierarchy.coarse
    with numerical_work(fine.comm):
        kernel = DomainKernel(StiffnessCells(System(fine, 0)))
        overlaps = kernel.patches.centres[coarse.cells[coarse.owned]].sum(axis=1)
        window = NodalDomain(kernel.window, overlaps)
        values = np.zeros((fine.halo.size, 1))
        values[hierarchy.nodes, 0] = noise(hierarchy.lattice_numbers(coarse.owned))
        values[fine.boundary.nodes] = 0
        load = window.restrict(window.loads(values, np.arange(len(window.cells)))[0])
        return _lanczos(fine.comm, window.operator, window.precondition, load, reduction(1e-12))


def _solve(window: Window, rhs: Numbers, rtol: float) -> Numbers:
    """Return the solution for one restricted load, to a relative residual. Collective."""
    image = np.empty_like(rhs)
    window.precondition(rhs, image)
    norm = np.sqrt(abs(summed(window.comm, np.array([np.vdot(rhs, image).real]))[0]))
    if norm == 0:
        return np.zeros_like(rhs)
    with minres(window, rhs, "lodocp_kernel_") as solver:
        x, converged = solver.solve(rhs.conj() / norm, reduction(rtol), MOST_STEPS)
    if not converged:
        raise ConvergenceError(
            f"MINRES on the kernel did not converge in {MOST_STEPS} steps. Lower the contrast of "
            "the coefficient, or use a coarse mesh that follows its channels."
        )
    return norm * x


def _lanczos(
    comm: MPI.Comm, operator: Action, schwarz: Action, load: Numbers, stop: Stop
) -> tuple[float, float]:
    """Return the least and the largest Ritz value of S A that conjugate gradients find.

    Args:
        comm: The ranks.
        operator: The action of A.
        schwarz: The action of the preconditioner S.
        load: `(owned rows, 1)`, which should have a share of every eigenvector.
        stop: When to stop.
    """
    actions = (operator, "energy on the kernel of Pi_H"), (schwarz, "additive Schwarz")
    options = {"ksp_norm_type": "natural"}
    with Krylov(comm, "cg", "lodocp_spectrum_", load, *actions, options) as solver:
        solver.ksp.setComputeSingularValues(True)
        solver.solve(load, stop, MOST_STEPS)
        largest, smallest = solver.ksp.computeExtremeSingularValues()
    return float(smallest), float(largest)
