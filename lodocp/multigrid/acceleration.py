"""Anderson acceleration of w <- w + f(w), and what its steps show of the error.

The *step* f of an iterate is the cycle applied to its residual, so it is nearly the error itself.
Among the affine combinations of the iterates so far, the acceleration finds the one with the
smallest step, and takes that step. For a linear problem this is GMRES. Unlike a KSP it treats each
lane by itself, and it needs only the steps' products with each other, so it keeps nothing else.

A single step has nothing to be combined with, and shows nothing of what it leaves. The build
therefore tries the initial guess on some targets. That trial also shows by how much the first step
falls short. A solve that ends with the first step over-relaxes it by that much, at no cost.
"""

from typing import NamedTuple

import numpy as np

from lodocp.arrays import Reals

_TINY = np.finfo(float).tiny
# The steps of a trial, whose last iterate stands for the solution. On the layers of SPE10, two
# steps understate the error of the first by up to a quarter, and three by 3%.
TRIAL_STEPS = 3
# The over-relaxation factors that a trial compares. On the layers of SPE10, 1.1 is about best.
RELAXATIONS = np.linspace(1, 1.2, 21)
# The least error factor that is assumed, since a trial sees only eight targets.
_LEAST_FIRST_FACTOR = 0.04
# The margin on the trial's error factor. A discontinuous target can leave a quarter more than the
# smooth ones of the trial. A larger margin makes a second cycle likelier.
_MARGIN = 1.3


class Move(NamedTuple):
    """The way to the next iterate.

    Attributes:
        weights: `(lanes, steps)`, the combination of the steps to add to the present one.
        length: `(3, lanes)`, the three norms of the move.
        step: `(3, lanes)`, the norms of the last step by itself.
        least_step: `(3, lanes)`, the norms of the shortest combination of steps. That is the step
            of the same combination of iterates, and it ends where the move does.
        error_factor: `(lanes,)`, the error that the last step has left, over that step, as far as
            the last two iterates show it; zero after the first.
    """

    weights: Reals
    length: Reals
    step: Reals
    least_step: Reals
    error_factor: Reals

    @property
    def size(self) -> Reals:
        """`(3, lanes)`, what the error after the move is compared with.

        Where the acceleration stagnates the move is short, but the step still shows the error.
        """
        return np.fmax(self.length, self.step)

    def times(self, factors: Reals) -> "Move":
        """Return the move for steps that are `(lanes,)` factors longer."""
        return self._replace(
            weights=factors[:, None] * self.weights,
            length=factors * self.length,
            step=factors * self.step,
            least_step=factors * self.least_step,
        )


class FirstStep(NamedTuple):
    """What a solve assumes of its first step.

    Attributes:
        relaxation: The factor on the step, if no other follows it.
        error_factor: The error that is then left, over the step's own size.
    """

    relaxation: float
    error_factor: float


class Acceleration:
    """The history of one run of steps, in small arrays that are the same on every rank.

    Args:
        lanes: The number of right-hand sides, each of which gets its own combination.
    """

    def __init__(self, lanes: int) -> None:
        # The products of the steps in the three norms.
        self._gram = np.zeros((3, lanes, 0, 0))
        # Row j is iterate j plus its step, less the present iterate, in terms of the steps.
        self._goals = np.zeros((lanes, 0, 0))

    def move(self, products: Reals, sizes: Reals) -> Move:
        """Take in the step of the present iterate, and return where to go.

        Args:
            products: `(3, lanes, steps)`, that step's products with all so far, itself last.
            sizes: `(3, lanes)`, the norms of the present iterate.
        """
        lanes, count = products.shape[1:]
        gram = np.zeros((3, lanes, count, count))
        goals = np.zeros((lanes, count, count))
        gram[..., :-1, :-1] = self._gram
        goals[:, :-1, :-1] = self._goals
        gram[..., -1, :] = gram[..., -1] = products
        goals[:, -1, -1] = 1

        # Each norm counts by the relative error in it, since any field may be tiny beside the rest.
        scales = np.maximum(sizes**2 + abs(products[..., -1]), _TINY)
        relative = (gram / scales[..., None, None]).sum(axis=0)
        shares = _least_combination(relative)
        weights = (shares[:, None] @ goals)[:, 0]
        self._gram = gram
        self._goals = goals - weights[:, None]
        step = np.sqrt(abs(products[..., -1]))
        length = _norms(gram, weights)
        return Move(weights, length, step, _norms(gram, shares), _error_factor(relative, goals))

    def misses_of_first_step(self, relaxation: float) -> Reals:
        """Return `(3, lanes)`, how far from the present iterate an over-relaxed first step ends.

        After a few steps the present iterate stands for the solution, so these are the three norms
        of the error that such a step would leave.
        """
        way = self._goals[:, 0].copy()
        way[:, 0] += relaxation - 1
        return _norms(self._gram, way)


def best_first_step(error_factors: Reals) -> FirstStep:
    """Return the over-relaxation factor that is best in the worst case, with its error factor.

    Args:
        error_factors: `(RELAXATIONS, targets)`, the error that each over-relaxation factor leaves
            on each of the trial's targets, over the size of the step.
    """
    # Of an error that the cycle removes exactly, an over-relaxed step leaves its excess.
    worst = np.maximum(error_factors.max(axis=1), RELAXATIONS - 1)
    best = int(worst.argmin())
    return FirstStep(
        float(RELAXATIONS[best]), max(_LEAST_FIRST_FACTOR, _MARGIN * float(worst[best]))
    )


def _norms(gram: Reals, combination: Reals) -> Reals:
    """Return the norm of a `(lanes, steps)` combination, given `(..., lanes, steps, steps)`."""
    return np.sqrt(abs(np.einsum("...ij,...i,...j", gram, combination, combination)))


def _least_combination(gram: Reals) -> Reals:
    """Return the `(lanes, steps)` shares, which sum to 1, of the shortest combination of steps."""
    lengths = np.sqrt(np.maximum(abs(gram.diagonal(axis1=1, axis2=2)), 1e-200))
    scales = lengths.min(axis=1, keepdims=True) / lengths
    cosines = np.nan_to_num(gram / lengths[:, None] / lengths[..., None])
    # The steps have single precision, so they are independent by no more than its square.
    cosines += 1e-13 * np.eye(gram.shape[1])
    shares = scales * np.linalg.solve(cosines, scales[..., None])[..., 0]
    return shares / shares.sum(axis=1, keepdims=True)


def _error_factor(gram: Reals, goals: Reals) -> Reals:
    """Between the last two iterates, return the change of w + f over the change of f."""
    if goals.shape[1] < 2:
        return np.zeros(len(goals))
    change = np.zeros(goals.shape[:2])
    change[:, -2:] = -1, 1
    moved = _norms(gram, goals[:, -1] - goals[:, -2])
    return moved / np.maximum(_norms(gram, change), np.maximum(1e-30 * moved, _TINY))
