"""The kernel of Pi_H over the whole domain, shared by all ranks."""

from functools import cached_property

from mpi4py import MPI

import numpy as np

from lodocp.linalg.krylov import Action, Krylov, Stop, reduction
from lodocp.multiscale.condensation import Condensation
from lodocp.multiscale.patches import Patches
from lodocp.multiscale.schwarz import NodalWindow
from lodocp.multiscale.sweeps import Sweeps
from lodocp.multiscale.window import MOST_STEPS, Window, solve_in_kernel
from lodocp.parallel import collective, numerical_work
from lodocp.problem.control import ControlProblem, data_of
from lodocp.problem.fine import FineProblem


class Kernel:
    """Condensed cells, patches, and the window that covers everything. All is collective.

    The arguments are those of `Condensation`.
    """

    def __init__(self, data: FineProblem, shift: float, paper: bool = False) -> None:
        self.data, self.shift = data, shift
        self.condensation = Condensation(data, shift, paper)
        self.patches = patches = Patches(self.condensation)
        centres = patches.owned()
        patches.borrow(patches.coarse.around(centres))
        with collective(data.comm):
            patches.unknowns(centres)
        self.window = Window(patches, centres, patches.coarse.owned, shared=True)
        self.sweeps = None if paper else Sweeps(data, self.condensation)
        self.nodal = NodalWindow(self.window, shared=True, sweeps=self.sweeps)

    def solve(self, load: np.ndarray, rtol: float) -> np.ndarray:
        """Return the kernel function, as consistent values, that answers one additive load."""
        load = np.where(self.data.boundary.nodes[:, None], 0, load).astype(self.condensation.dtype)
        return self.nodal.function(solve_in_kernel(self.nodal, self.nodal.restrict(load), rtol))

    def correction(self, loads: np.ndarray, rtol: float) -> np.ndarray:
        """Do the same in condensed coordinates. With weak coupling only real parts count."""
        dtype = complex if self.coupling > 0.3 else float
        rhs = self.window.restrict((loads if dtype is complex else loads.real).astype(dtype))
        return self.window.function(solve_in_kernel(self.window, rhs, rtol))

    def energy_load(self, x: np.ndarray) -> np.ndarray:
        """Return the additive load of condensed coordinates in the preconditioner's energy."""
        load = np.zeros_like(x)
        for number in range(self.condensation.energy_terms):
            self.window.term(number, x, load)
        return load

    @property
    def coupling(self) -> float:
        """Roughly the most that shift * M can be, relative to A, on the kernel."""
        return self.shift * self._mass_over_stiffness

    def suits(self, shift: float) -> bool:
        """Return whether this preconditioner serves for the energy a + shift * m."""
        built_for = 0 if self.condensation.paper else self.shift
        return shift == built_for or max(shift, built_for) * self._mass_over_stiffness < 1

    @cached_property
    def _mass_over_stiffness(self) -> float:
        """Roughly the most that a cell's mass is to its least stiffness."""
        data, hierarchy = self.data, self.data.hierarchy
        diagonal = hierarchy.lattice.rows == hierarchy.lattice.columns
        ratios = data.mass.entries[:, diagonal] / data.stiffness.entries[:, diagonal]
        largest = ratios.max(initial=0) * hierarchy.lattice.refinement**2
        return data.comm.allreduce(largest, op=MPI.MAX)

    @cached_property
    def smallest_eigenvalue(self) -> float:
        """An estimate of the smallest eigenvalue of S times the energy, at most 1."""
        window = self.window

        def energy(x: np.ndarray, y: np.ndarray) -> None:
            y[:] = window.restrict(self.energy_load(window.function(x)))

        diagonal = np.zeros(len(window.keys) + 1)
        for form in self.condensation.forms[: self.condensation.energy_terms]:
            for cell, slots in zip(window.cells, window.slots, strict=True):
                diagonal[slots] += form[cell].diagonal()
        diagonal = window.collect(diagonal[:-1])
        keys = window.keys[: len(diagonal)]
        load = (_noise(keys) * np.sqrt(diagonal))[:, None]
        load[np.isin(keys, self.patches.hat_keys(self.data.boundary.free_vertices))] = 0
        if not self.data.comm.allreduce(int(load.any())):
            return 1.0
        # Each slow mode makes up about 0.3 of this load's norm, so none can hide below 0.003.
        actions = (energy, window.precondition)
        return min(
            1.0, _lanczos(self.data.comm, *actions, load, lambda _, norm, __: norm < 3e-3)[0]
        )


def schwarz_spectrum(problem: ControlProblem) -> tuple[float, float]:
    """Return the extreme eigenvalues of the paper's S A on the kernel of Pi_H. Collective.

    They are Lanczos estimates, good to a percent or two. Their ratio is the condition number that
    governs how many MINRES steps a corrector takes.
    """
    data = data_of(problem)
    with numerical_work():
        window = NodalWindow(Kernel(data, 0, paper=True).window, shared=True, paper=True)
        hierarchy, noise = data.hierarchy, np.empty((data.halo.size, 1))
        noise[hierarchy.nodes, 0] = _noise(hierarchy.node_numbers(hierarchy.coarse.owned))
        noise[data.boundary.nodes] = 0
        load = window.restrict(window.loads(noise, np.arange(len(window.cells)))[0])
        return _lanczos(data.comm, window.operator, window.precondition, load, reduction(1e-12))


def _lanczos(
    comm: MPI.Comm, operator: Action, schwarz: Action, load: np.ndarray, stop: Stop
) -> tuple[float, float]:
    """Return the extreme Ritz values that conjugate gradients find before they stop."""
    actions = (operator, "energy on the kernel of Pi_H"), (schwarz, "additive Schwarz")
    options = {"ksp_norm_type": "natural"}
    with Krylov(comm, "cg", "lodocp_spectrum_", load, *actions, options) as solver:
        solver.ksp.setComputeSingularValues(True)
        solver.solve(load, stop, MOST_STEPS)
        largest, smallest = solver.ksp.computeExtremeSingularValues()
    return float(smallest), float(largest)


def _noise(keys: np.ndarray) -> np.ndarray:
    """Return numbers in (-1/2, 1/2) that look random but depend on the keys alone."""
    return (np.sin(keys + 0.5) * 1e5) % 1 - 0.5
