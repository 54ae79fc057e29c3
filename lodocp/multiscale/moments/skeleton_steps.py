"""The first steps of a solve in a coupled moment space, taken on the skeleton alone.

With the cells' interiors solved exactly, a residual lives on the skeleton: r = g - S x. The space,
the Schwarz step and the step's size then need no work of fine size. A solve to a loose tolerance
thus visits the interiors twice, once for the load and once for the answer, and no more.
"""

from typing import NamedTuple

import numpy as np

from lodocp.arrays import Complexes, Indices, Mask, Reals
from lodocp.linalg.blocks import BlockOperator
from lodocp.multiscale.moments.moment_space import MomentSpace
from lodocp.multiscale.schwarz import RestrictedSchwarz
from lodocp.multiscale.two_level import TwoLevelIteration
from lodocp.parallel import summed
from lodocp.problem.iteration import Iterates, Tolerance, dots
from lodocp.problem.system import Products, System

# These steps are not accelerated, so they serve loose tolerances only.
_TIGHTEST, _MOST_STEPS = 3e-4, 5
# The least that is assumed of the error that one of them leaves, as a multiple of the step.
_LEAST_REMAINDER = 0.3
# The build measures that multiple on the way to this tolerance.
_PROBE_RTOL = 3e-4


class SkeletonSolutions(NamedTuple):
    """What the steps on the skeleton reached.

    Attributes:
        w: `(local dofs, columns)`, the solutions without the offset.
        steps: `(columns,)`, the steps that each took.
        bounds: `(3, columns)`, bounds on their errors in the norms of `Tolerance`.
        remainders: `(columns,)`, the most that a step left of an error, over the step.
    """

    w: Complexes
    steps: Indices
    bounds: Reals
    remainders: Reals


class SkeletonIteration(TwoLevelIteration):
    """The iteration of a coupled moment space, which starts on the skeleton. Collective."""

    def __init__(self, space: MomentSpace, schwarz: RestrictedSchwarz) -> None:
        super().__init__(space, schwarz)
        self._moments, self._skeleton = space, schwarz.skeleton
        slots, cells = self._skeleton.slots, space.fine.hierarchy.coarse.owned
        self._schur = BlockOperator(schwarz.condensed.schur, cells, slots, slots)
        # Where the skeleton's rows stand in a vector of the basis's coordinates.
        self._places = np.empty(self._skeleton.halo.size, dtype=np.int64)
        self._places[slots[slots >= 0]] = space.basis.detail_slots[slots >= 0]
        self._places = self._places[self._skeleton.rows]
        self._first_remainder = _LEAST_REMAINDER
        probe = self._solve(self._probe_loads(), None, _PROBE_RTOL)
        self._first_remainder = float(probe.remainders.max())

    def solve(self, system: System, load: Complexes, tolerance: Tolerance) -> Iterates:
        """Solve on the skeleton if that serves, and go on with the columns that are still short."""
        space = self._moments
        if not system.same_as(space.operator) or tolerance.rtol < _TIGHTEST:
            return super().solve(system, load, tolerance)
        offset = None if space.offset is None else system.scale * space.offset
        rest = load if offset is None else load - system @ offset
        w, steps, bounds, _ = self._solve(rest, offset, tolerance.rtol)
        w = w if offset is None else w + offset
        errors = tolerance.errors(bounds, tolerance.sizes(Products(w)))
        short = np.flatnonzero(~(errors <= tolerance.rtol))
        if not len(short):
            return Iterates(w, steps)
        # What these steps have left is what they converge on slowly, so ask for more.
        tighter = Tolerance(self._fine, tolerance.rtol / 3)
        found = self.improve(system, load[:, short].copy("C"), w[:, short].copy("C"), tighter)
        w[:, short], steps[short] = found.w, steps[short] + found.steps
        return Iterates(w, steps, found.failure)

    def _in_space(self, loads: Complexes) -> Complexes:
        """Return the skeleton values of the Galerkin solution for loads on the coordinates."""
        space, skeleton = self._moments, self._skeleton
        x = space.basis.combine(space.factored(space.operator).solve(space.basis.test(loads)))
        values = np.zeros((skeleton.halo.size, x.shape[1]), dtype=complex)
        values[skeleton.rows] = x[self._places]
        return values

    def _solve(self, load: Complexes, offset: Complexes | None, rtol: float) -> SkeletonSolutions:
        """Step on the skeleton until each column seems to meet the tolerance, and extend."""
        basis, skeleton, count = self._moments.basis, self._skeleton, load.shape[1]
        loads, rest = self._moments.extension.loads_and_rest(load, basis.rows)
        x, residual = self._in_space(loads), np.zeros((skeleton.halo.size, count), dtype=complex)
        image = self._schur.add(x, np.zeros_like(x))
        residual[skeleton.rows] = rest[skeleton.nodes]
        residual -= image
        energies = self._sums(x, image)[0]
        steps, bounds = np.zeros(count, dtype=int), np.zeros((3, count))
        remainders, last = np.full(count, self._first_remainder), np.full(count, np.inf)
        going = np.ones(count, dtype=bool)
        for number in range(1, _MOST_STEPS + 1):
            step, image = self._skeleton_step(residual * going, number)
            x += step
            residual -= image
            squares = self._sums(step, image)
            ratios = np.minimum(np.sqrt(squares[0] / last), 0.9)
            remainders = np.maximum(remainders, ratios / (1 - ratios))
            last = np.where(squares[0] > 0, squares[0], np.inf)
            steps += squares[0] > 0
            bounds[:, going] = (remainders * self._norms(squares))[:, going]
            going &= self._looks_short(x, offset, squares, energies, rtol / remainders)
            if not going.any():
                break
        values = np.zeros(load.shape, dtype=complex)
        values[skeleton.nodes] = x[skeleton.rows]
        w = self._own.condensed.extend(values, load)
        return SkeletonSolutions(w, steps, bounds, remainders)

    def _skeleton_step(self, residual: Complexes, number: int) -> tuple[Complexes, Complexes]:
        """Return a step and its image under S. The first follows a solve in the space already."""
        step, image = np.zeros((2, *residual.shape), dtype=complex)
        if number > 1:
            loads = np.zeros((self._moments.basis.rows, residual.shape[1]), dtype=complex)
            loads[self._places] = residual[self._skeleton.rows]
            step = self._in_space(loads)
            residual -= self._schur.add(step, image)
        local = self._own.on_skeleton(residual)
        return step + local, self._schur.add(local, image)

    def _sums(self, x: Complexes, image: Complexes) -> Reals:
        """Return four squares of skeleton values x, given S x, for each column.

        The first two are the norms of their extension in A and in M, since x^H S x is that in K.
        The others are the nodal sums of the adjoint and of the scaled state.
        """
        products = np.einsum("ij,ij->j", x.conj(), image)
        owned = x[: self._skeleton.halo.owned]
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
        mine = skeleton.rows < skeleton.halo.owned
        w = x[skeleton.rows[mine]] + (0 if offset is None else offset[skeleton.nodes[mine]])
        own = np.vstack([dots(w, w), w.imag.sum(axis=0), np.full(w.shape[1], len(w))])
        adjoint, state, total, count = summed(self._fine.comm, own)
        sizes = np.array([energies, adjoint, state - total**2 / np.maximum(count, 1)])
        return (squares[[0, 2, 3]] > allowed**2 * sizes).any(axis=0)
