"""GMRES on the fine problem, for the spaces of hats: the way to any accuracy, and an error bound.

The preconditioner is a Schwarz step on the kernel of Pi_H followed by a solve in the solver's own
space. Residuals then stay orthogonal to that space, so the error in energy is at most about
sqrt(<r, S r> / lambda), with lambda the smallest eigenvalue of S times the energy. A space
with flaws of its own adds to that factor, so it is raised whenever the iterates prove it too small.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from lodocp.arrays import Complexes, Numbers
from lodocp.linalg.krylov import Krylov
from lodocp.multiscale.condensation import CondensedSystem
from lodocp.multiscale.keys import Keys
from lodocp.multiscale.paper.condensed_cells import CondensedCells
from lodocp.multiscale.paper.domain_kernel import DomainKernel
from lodocp.multiscale.schwarz import RestrictedSchwarz
from lodocp.multiscale.two_level import TwoLevelIteration
from lodocp.parallel import summed
from lodocp.problem.iteration import Iterates, Iteration, Tolerance, missed
from lodocp.problem.space import Space
from lodocp.problem.system import Products, System

MOST_ITERATIONS = 1000
# The bytes that the Krylov basis may take on a rank. High contrast does not bear short restarts.
_BASIS_BYTES = 2e9


@dataclass(frozen=True)
class Assessed:
    """A fine vector, with energy norms.

    Attributes:
        w: Its consistent values.
        size: Its own norm.
        change: That of its difference from the starting vector.
        residual: That of its residual, sqrt(<r, S r>).
    """

    w: Complexes
    size: float
    change: float
    residual: float


class GmresRun:
    """The iteration from one Galerkin solution `start` of `system @ w = load`. Collective.

    Attributes:
        best: The iterate with the smallest residual so far.
        steps: The GMRES steps taken.
    """

    def __init__(
        self, space: Space, kernel: DomainKernel, system: System, load: Complexes, start: Complexes
    ) -> None:
        self._space, self._kernel, self._system = space, kernel, system
        self._fine, self._halo = system.fine, system.fine.halo
        self._load, self._start = load, start
        self._fixed = np.flatnonzero(self._fine.boundary.nodes)
        self._amplification = 1 / math.sqrt(kernel.smallest_eigenvalue)
        self._phase: complex | None = None
        self.steps = 0
        self.best = self._assess(start)

    def _owned(self, load: Complexes) -> Complexes:
        load[self._fixed] = 0
        return self._halo.collect(load)

    def bound(self, iterate: Assessed) -> float:
        """Return the bound on an iterate's error in energy."""
        return self._amplification * iterate.residual

    def _assess(self, w: Complexes, earlier: Assessed | None = None) -> Assessed:
        """Measure the true residual of `w`, which is kept with its image under S."""
        residual = self._owned(self._load - self._system @ w)
        image = self._kernel.nodal.schwarz(self._halo.padded(residual))
        self._latest = w, residual, image
        square = summed(self._fine.comm, np.array([np.vdot(residual, image[: len(residual)]).real]))
        change = 0.0 if w is self._start else self._fine.energy(w - self._start)
        if earlier is not None:
            moved = change if earlier.w is self._start else self._fine.energy(w - earlier.w)
            if moved > self.bound(earlier):
                self._amplification = 2 * moved / earlier.residual
        return Assessed(w, self._fine.energy(w), change, math.sqrt(abs(square[0])))

    def _precondition(self, load: Complexes, z: Complexes | None) -> Complexes:
        """Take a Schwarz step, `z` if that is known, and then a step in the solver's space."""
        z = self._kernel.nodal.schwarz(load) if z is None else z
        answered = self._system @ z
        if self._phase is None:
            # S is real, but for small gamma K is nearly imaginary. Turning their product towards
            # the positive axis, by one angle for good, more than halves the steps.
            product = (
                self._fine.comm.allreduce(np.vdot(z, answered)) if self._system.is_complex else 1
            )
            self._phase = np.exp(-1j * np.angle(product))
        answered *= -self._phase
        answered += load
        return self._phase * z + self._space.correction(self._system, answered)

    def run(self, allowed: Callable[[Assessed], float], first_look: int = 9) -> bool:
        """Iterate until an iterate's bound is within what is allowed it; return whether it is.

        What is allowed is worked out anew by step `first_look`, and at growing intervals after it.
        """
        while self.bound(self.best) > allowed(self.best) and self.steps < MOST_ITERATIONS:
            before = self.best.residual
            self._cycle(allowed, first_look)
            if self.best.residual > before / 2:
                break
        return self.bound(self.best) <= allowed(self.best)

    def _cycle(self, allowed: Callable[[Assessed], float], first_look: int) -> None:
        """Run GMRES from the best iterate, until it is done or has lost touch with the truth."""
        origin, halo = self.best, self._halo
        if self._latest[0] is not origin.w:
            self._assess(origin.w)
        scale = origin.residual / math.sqrt(self._fine.typical_stiffness)
        rhs: Complexes = self._latest[1] / scale
        known: list[Numbers] = [self._latest[2] / scale]
        checked, checked_norm, checked_step = origin, math.nan, 0

        def operator(x: Complexes, y: Complexes) -> None:
            y[:] = self._owned(self._system @ halo.spread(halo.padded(x)))

        def precondition(x: Complexes, y: Complexes) -> None:
            y[:] = self._precondition(halo.padded(x), known.pop() if known else None)[: len(y)]

        def stop(step: int, norm: float, iterate: Callable[[], Complexes]) -> bool:
            nonlocal checked, checked_norm, checked_step
            if step == 0:
                checked_norm = norm
                return norm == 0
            # A true residual costs a step, so predict it from GMRES's own until that looks good.
            predicted = checked.residual * norm / checked_norm
            overdue = step >= 2 * checked_step + first_look
            if (
                predicted > max(allowed(checked) / self._amplification, 1e-6 * checked.residual)
                and not overdue
            ):
                return False
            checked = self._assess(origin.w + scale * halo.spread(halo.padded(iterate())), checked)
            checked_norm, checked_step = norm, step
            done = self.bound(checked) <= allowed(checked)
            self.best = checked if done or checked.residual < self.best.residual else self.best
            return done or (checked.residual > 30 * predicted and step > 2)

        size = self._fine.hierarchy.space.dofmap.index_map.size_global / self._fine.comm.size
        options = {
            "ksp_gmres_restart": int(np.clip(_BASIS_BYTES / (16 * size), 30, 500)),
            "ksp_gmres_cgs_refinement_type": "refine_ifneeded",
            "ksp_pc_side": "left",
        }
        actions = (operator, "fine KKT operator"), (precondition, "Schwarz, then the coarse space")
        with Krylov(self._fine.comm, "gmres", "lodocp_refine_", rhs, *actions, options) as solver:
            x, _ = solver.solve(rhs, stop, MOST_ITERATIONS - self.steps)
            steps = solver.steps
        self.steps += steps
        if checked_step != steps:
            last = self._assess(origin.w + scale * halo.spread(halo.padded(x)))
            self.best = min(self.best, last, key=lambda iterate: iterate.residual)


class KernelGmres(Iteration):
    """The iteration of a space of hats, corrected or not.

    Args:
        space: The space.
        kernel: The preconditioner that came with it, if any.
    """

    def __init__(self, space: Space, kernel: DomainKernel | None = None) -> None:
        super().__init__(space)
        self._kernels = [] if kernel is None else [kernel]

    def with_exact_patches(self) -> Iteration:
        """Return restricted Schwarz steps, whose patches solve the system itself."""
        keys = Keys(self._fine, self._fine.hierarchy.lattice.boundary_size)
        schwarz = RestrictedSchwarz(CondensedSystem(System(self._fine, 0)), keys)
        return TwoLevelIteration(self._space, schwarz)

    def _start(self, system: System, load: Complexes, w: Complexes) -> GmresRun:
        shift = system.shift if self._fine.has_complex_form else 0
        kernel = next((kernel for kernel in self._kernels if kernel.suits(shift)), None)
        if kernel is None:
            kernel = DomainKernel(CondensedCells(System(self._fine, shift)))
            self._kernels[1:] = [kernel]
        return GmresRun(self._space, kernel, system, load, w)

    def improve(
        self, system: System, load: Complexes, w: Complexes, tolerance: Tolerance
    ) -> Iterates:
        """Iterate on the columns one by one."""
        runs = [
            self._improve(system, load[:, [j]], w[:, [j]], tolerance) for j in range(w.shape[1])
        ]
        failure = next((run.failure for run in runs if run.failure), "")
        return Iterates(np.hstack([r.w for r in runs]), np.hstack([r.steps for r in runs]), failure)

    def _improve(
        self, system: System, load: Complexes, w: Complexes, tolerance: Tolerance
    ) -> Iterates:
        """Meet the tolerance in energy, and go on until the fields have stopped changing too."""
        run, rtol = self._start(system, load, w), tolerance.rtol

        def reach(factor: float) -> bool:
            return run.run(lambda iterate: factor * iterate.size)

        if not reach(rtol):
            failure = missed(rtol, run.steps, run.bound(run.best) / run.best.size)
            return Iterates(run.best.w, np.array([run.steps]), failure)
        # The bound says nothing of a field that is small beside the other. What a further tenth of
        # the residual still changes in it does.
        earlier = None
        while run.best.size and run.best is not earlier:
            earlier = run.best
            reach(run.bound(earlier) / earlier.size / 10)
            changes = tolerance.changes(run.best.w, Products(run.best.w - earlier.w))
            if (
                tolerance.final_errors(changes, tolerance.sizes(Products(run.best.w)))[0]
                <= 2 * rtol
            ):
                break
        return Iterates(run.best.w, np.array([run.steps]))

    def estimate(self, system: System, load: Complexes, w: Complexes, below: float = 0) -> float:
        """Estimate the energy error of `w` relative to the fine solution.

        A few steps find most of the error, and the bound on the rest says when they have.
        An error that is certainly under `below` is not looked at more closely.
        """

        def allowed(iterate: Assessed) -> float:
            floor = max(below * iterate.size - iterate.change, 1e-13 * iterate.size)
            return max(iterate.change / 2, floor)

        run = self._start(system, load, w)
        run.run(allowed, first_look=2)
        best = run.best
        return math.hypot(best.change, run.bound(best) / 2) / best.size if best.size else 0.0
