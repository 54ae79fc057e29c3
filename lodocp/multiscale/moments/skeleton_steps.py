"""The steps of a solve in a coupled moment space, taken on the skeleton alone.

With the cells' interiors solved exactly, a residual lives on the skeleton: r = g - S x. The space,
the Schwarz step and the step's size then need no work of fine size. A solve thus visits the
interiors twice, once for the load and once for the answer, and no more.
"""

from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from lodocp.arrays import Complexes, Indices, Mask, Numbers, Reals
from lodocp.linalg.loops import column_products
from lodocp.linalg.ragged import Ragged
from lodocp.linalg.symmetric_blocks import SymmetricBlocks
from lodocp.multiscale.moments.cell_passes import CellPasses
from lodocp.multiscale.moments.moment_space import MomentSpace
from lodocp.multiscale.schwarz import RestrictedSchwarz
from lodocp.multiscale.two_level import TwoLevelIteration
from lodocp.parallel import summed
from lodocp.problem.iteration import Iterates, Tolerance, dots
from lodocp.problem.system import System

# What is not done in this many steps is left to the iteration on all fine nodes.
_MOST_STEPS = 12
# The least that is assumed of the error that a step leaves, as a multiple of the step.
_LEAST_REMAINDER = 0.3
# The build measures that multiple on the way to this tolerance.
_PROBE_RTOL = 3e-4


class SkeletonSolutions(NamedTuple):
    """What the steps on the skeleton reached.

    Attributes:
        x: `(skeleton rows, columns)`, the consistent solutions without the offset.
        steps: `(columns,)`, the steps that each took.
        bounds: `(3, columns)`, bounds on their errors in the norms of `Tolerance`.
        remainders: `(columns,)`, the most that a step left of an error, over the step.
    """

    x: Complexes
    steps: Indices
    bounds: Reals
    remainders: Reals


class SkeletonIteration(TwoLevelIteration):
    """The iteration of a coupled moment space, which starts on the skeleton. Collective."""

    def __init__(self, space: MomentSpace, schwarz: RestrictedSchwarz) -> None:
        super().__init__(space, schwarz)
        self._moments, self._skeleton = space, schwarz.skeleton
        slots, schur = self._skeleton.slots, schwarz.condensed.schur
        self._passes, self._slots = CellPasses(space.coordinates, slots), Ragged.of(slots)
        cells = space.fine.hierarchy.coarse.owned
        self._schur = SymmetricBlocks((schur[cell] for cell in cells), schur.dtype)
        # Where the skeleton's rows stand in a vector of the basis's coordinates.
        self._places = np.empty(self._skeleton.halo.size, dtype=np.int64)
        self._places[slots[slots >= 0]] = space.basis.detail_slots[slots >= 0]
        self._places = self._places[self._skeleton.rows]
        self._tightest = min(_PROBE_RTOL, self._rounding())
        self._first_remainder = _LEAST_REMAINDER
        probe = self._solve(self._probe_targets(), None, _PROBE_RTOL)
        self._first_remainder = float(probe.remainders.max())

    def _rounding(self) -> float:
        """Return roughly the error that rounding in S can cause, and that no step here can see."""
        fine, hierarchy = self._fine, self._fine.hierarchy
        diagonal = fine.stiffness.diagonal()[fine.domain.rows[hierarchy.nodes]]
        most = fine.comm.allreduce(diagonal.max(initial=0), MPI.MAX)
        least = fine.comm.allreduce(diagonal.min(initial=np.inf), MPI.MIN)
        across = len(hierarchy.coarse.cells) ** (1 / hierarchy.dimension)
        return max(1e-9, 2e-16 * most / least * (across * hierarchy.lattice.refinement) ** 2)

    def _probe_targets(self) -> Reals:
        """Return `(2, local dofs)`: noise, in which every slow error has its share, and ones."""
        halo, lumped = self._fine.halo, self._fine.mass @ np.ones((self._fine.halo.size, 1))
        rough = halo.assemble(self._noise()) / halo.assemble(lumped)
        return np.array([rough[:, 0], np.ones(halo.size)])

    def optima(self, system: System, targets: Reals, tolerance: Tolerance) -> Iterates:
        """Solve on the skeleton, and go on with the columns that are still short."""
        space, fine = self._moments, self._fine
        # The offset is the solution for a target equal to the level, source included.
        offset = None if space.offset is None else system.scale * space.offset
        rows = np.ascontiguousarray(targets.T - fine.level if fine.level else targets.T)
        x, steps, bounds, _ = self._solve(rows, offset, max(tolerance.rtol, 1e-13))
        w, sums = self._passes.extend(rows, x, x[:0] if offset is None else offset)
        energy, (adjoint, state), (_, integral) = sums
        squares = np.array([energy.sum(axis=0), state, adjoint, adjoint + state])
        errors = tolerance.errors(bounds, tolerance.sizes_from(squares, integral))
        is_short, w = ~(errors <= tolerance.rtol), w.T
        if tolerance.rtol < self._tightest:
            is_short[:] = True
        elif not is_short.any():
            return Iterates(w, steps)
        else:  # What these steps have left is what they converge on slowly, so ask for more.
            tolerance = Tolerance(fine, tolerance.rtol / 3)
        load = system.load(targets[:, is_short])
        found = self.improve(system, load, w[:, is_short].copy("C"), tolerance)
        w[:, is_short], steps[is_short] = found.w, steps[is_short] + found.steps
        return Iterates(w, steps, found.failure)

    def _in_space(self, residual: Complexes, moments: Complexes | None = None) -> Complexes:
        """Return the Galerkin solution for a load on the skeleton, and its bubbles' moments."""
        space, skeleton = self._moments, self._skeleton
        loads = np.zeros((space.basis.rows, residual.shape[1]), dtype=complex)
        loads[self._places] = residual[skeleton.rows]
        if moments is not None:
            space.extension.add_moment_loads(moments, loads)
        x = space.basis.combine(space.factored(space.operator).solve(space.basis.test(loads)))
        values = np.zeros_like(residual)
        values[skeleton.rows] = x[self._places]
        return values

    def _image(self, x: Complexes) -> Complexes:
        """Return the additive S x."""
        image = np.zeros_like(x)
        self._schur.add(self._slots, x, image)
        return image

    def _solve(self, targets: Reals, offset: Complexes | None, rtol: float) -> SkeletonSolutions:
        """Step on the skeleton until each of `(columns, local dofs)` seems within the tolerance."""
        count = len(targets)
        residual, moments = self._passes.condense(targets, self._skeleton.halo.size)
        x = self._in_space(residual, moments)
        residual -= (image := self._image(x))
        energies = self._sums(x, image)[0]
        steps, bounds = np.zeros(count, dtype=int), np.zeros((3, count))
        remainders, last = np.full(count, self._first_remainder), np.full(count, np.inf)
        going = np.ones(count, dtype=bool)
        earlier: list[tuple[Complexes, Complexes, Numbers]] = []
        for number in range(1, _MOST_STEPS + 1):
            if number == 1:  # The solve in the space has just been made.
                step = self.schwarz.on_skeleton(residual.copy())
                image = self._image(step)
            else:
                residual -= image
                step, image = self._best_step(residual * going, earlier)
            x += step
            squares = self._sums(step, image)
            ratios = np.minimum(np.sqrt(squares[0] / last), 0.9)
            remainders = np.maximum(remainders, ratios / (1 - ratios))
            last = np.where(squares[0] > 0, squares[0], np.inf)
            steps += squares[0] > 0
            bounds[:, going] = (remainders * self._norms(squares))[:, going]
            going &= self._looks_short(x, offset, squares, energies, rtol / remainders)
            if not going.any():
                break
        return SkeletonSolutions(x, steps, bounds, remainders)

    def _best_step(
        self, residual: Complexes, earlier: list[tuple[Complexes, Complexes, Numbers]]
    ) -> tuple[Complexes, Complexes]:
        """Return a step that is a Galerkin solution among all so far, and its image under S.

        Args:
            residual: The additive residual.
            earlier: Each earlier direction d, with S d and 1 / (d^H S d). One more is appended.
        """
        step = self._in_space(residual)
        image = self._image(step)
        local = self.schwarz.on_skeleton(residual - image)
        step += local
        image += self._image(local)
        for direction, its_image, scale in earlier:
            weight = scale * self._inner(direction, image)
            step -= weight * direction
            image -= weight * its_image
        square = self._inner(step, image)
        earlier.append((step, image, 1 / np.where(abs(square) > 1e-290, square, np.inf)))
        length = earlier[-1][2] * self._inner(step, residual)
        return length * step, length * image

    def _inner(self, x: Complexes, load: Complexes) -> Complexes:
        """Return x^H load for each column of a consistent and an additive vector."""
        return summed(self._fine.comm, column_products(x, load))

    def _sums(self, x: Complexes, image: Complexes) -> Reals:
        """Return four squares of skeleton values x, given S x, for each column.

        The first two are the norms of their extension in A and in M, since x^H S x is that in K.
        The others are the nodal sums of the adjoint and of the scaled state.
        """
        products, owned = column_products(x, image), x[: self._skeleton.halo.owned]
        mass = -products.imag / self._moments.operator.shift
        return abs(summed(self._fine.comm, np.vstack([products.real, mass, dots(owned, owned)])))

    @staticmethod
    def _norms(squares: Reals) -> Reals:
        """Return a step's norms as `Tolerance.changes` does, the fields sharing as the nodes do."""
        energy, mass, adjoint, state = squares
        share = mass / np.maximum(adjoint + state, np.finfo(float).tiny)
        return np.sqrt([energy, share * state, share * adjoint])

    def _looks_short(
        self,
        x: Complexes,
        offset: Complexes | None,
        squares: Reals,
        energies: Reals,
        allowed: Reals,
    ) -> Mask:
        """Return the columns whose last step was too large, judging by the skeleton alone."""
        skeleton = self._skeleton
        w = x[: skeleton.halo.owned]
        if offset is not None:
            mine, w = skeleton.rows < len(w), w.copy()
            w[skeleton.rows[mine]] += offset[skeleton.nodes[mine]]
        own = np.vstack([dots(w, w), w.sum(axis=0).imag, np.full(w.shape[1], len(w))])
        adjoint, state, total, count = summed(self._fine.comm, own)
        sizes = np.array([energies, adjoint, state - total**2 / np.maximum(count, 1)])
        return (squares[[0, 2, 3]] > allowed**2 * sizes).any(axis=0)
