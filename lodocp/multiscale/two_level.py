"""The iteration by which a solve in the moment space checks and improves itself.

A *step* B r for a fine residual r is a restricted Schwarz step followed by a solve in the space. It
is nearly the error itself, so adding it leaves an error of at most a known multiple of the step.
Steps are combined by Anderson acceleration, which for a linear problem is GMRES on B K in the
energy norm. Unlike a KSP, it treats many right-hand sides at once, each to its own tolerance.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from lodocp.arrays import Complexes, Mask, Reals
from lodocp.multiscale.condensation import CondensedSystem
from lodocp.multiscale.keys import noise
from lodocp.multiscale.schwarz import RestrictedSchwarz
from lodocp.parallel import summed
from lodocp.problem.fine import FineProblem
from lodocp.problem.iteration import Iterates, Iteration, Tolerance, dots, missed
from lodocp.problem.space import Space
from lodocp.problem.system import Products, System

MOST_ITERATIONS = 200
# The least that is assumed of the error that a step leaves, as a multiple of the step.
_LEAST_REMAINDER = 0.25
# The iteration has stalled if this many steps do not halve its bound.
_PATIENCE = 10
# The directions that the acceleration remembers.
_MEMORY = 24
_PROBE_STEPS = 3
# Below this coupling, the Schwarz step of a(., .) alone serves an optimality system too.
_WEAK_COUPLING = 0.25

# Takes an iterate and the step that completed it to each column's step over the error allowed it.
Judge = Callable[[Products, Products], Reals]


class Acceleration:
    """Anderson acceleration of x <- x + t(x), column by column. Collective.

    Attributes:
        remainders: `(columns,)`, the largest ratio seen so far between what a step leaves of an
            error and the step.
    """

    def __init__(self, fine: FineProblem, remainders: Reals) -> None:
        self._fine, self.remainders = fine, remainders
        self._last: list[Complexes] = []
        # Orthonormal changes of t, each with its image under A and the change of x + t.
        self._directions: list[list[Complexes]] = []

    def _inner(self, x: Complexes, y: Complexes) -> Reals:
        return summed(self._fine.comm, dots(x, y).sum(axis=0))

    def _learn(self, now: list[Complexes]) -> None:
        step, image, goal, goal_image = (a - b for a, b in zip(now, self._last, strict=True))
        square = abs(self._inner(step, image))
        left = abs(self._inner(goal, goal_image)) / np.where(square > 0, square, np.inf)
        self.remainders = np.maximum(self.remainders, np.sqrt(left))
        direction = [step, image, goal]
        for old in self._directions:
            weight = self._inner(old[1], step)
            for mine, theirs in zip(direction, old, strict=True):
                mine -= weight * theirs
        rest = self._inner(step, image)
        scale = np.where(rest > 1e-12 * square, rest, np.inf) ** -0.5
        self._directions = [*self._directions[1 - _MEMORY :], [scale * part for part in direction]]

    def advance(self, x: Products, t: Products) -> tuple[Complexes, Products]:
        """Return the next iterate, and the step that it would take from the best one so far."""
        stiffness = self._fine.stiffness
        goal = x.values + t.values
        now = [t.values, t[stiffness], goal, x[stiffness] + t[stiffness]]
        if self._last:
            self._learn(now)
        self._last, step = now, t.values
        for change, image, goal_change in self._directions:
            weight = self._inner(image, step)
            step, goal = step - weight * change, goal - weight * goal_change
        return goal, Products(step) if self._directions else t

    def keep(self, columns: Mask) -> None:
        """Forget all columns but these."""
        self.remainders = self.remainders[columns]
        for parts in (self._last, *self._directions):
            parts[:] = [np.ascontiguousarray(part[:, columns]) for part in parts]


class TwoLevelIteration(Iteration):
    """The iteration of the moment space. Collective.

    Args:
        space: The space.
        schwarz: The restricted Schwarz step of the system that it is built for.
    """

    def __init__(self, space: Space, schwarz: RestrictedSchwarz) -> None:
        super().__init__(space)
        self.schwarz = schwarz
        self._other: RestrictedSchwarz | None = None

    def _schwarz_for(self, system: System) -> RestrictedSchwarz:
        """Return a step that serves a system, condensing that if need be."""
        own = self.schwarz.condensed.system
        coupling = max(own.shift, system.shift) * self._fine.mass_over_stiffness
        # On an island, and against a spring, no mass is small.
        is_plain = system.springs is None and self._fine.floating.small_pins is None
        if system.same_as(own) or (coupling < _WEAK_COUPLING and is_plain):
            return self.schwarz
        if self._other is None or not system.same_as(self._other.condensed.system):
            self._other = None  # Free its memory first.
            self._other = RestrictedSchwarz(CondensedSystem(system), self.schwarz.keys)
        return self._other

    def _step(self, system: System, residual: Complexes) -> Complexes:
        schwarz = self._schwarz_for(system)
        z = schwarz(residual)
        z += self._space.correction(system.pooled, residual - system @ z)
        if system.is_singular:
            return self._fine.floating.without_drift(z)
        # The space has seen the springs only in the mean, so each must be satisfied again.
        return z if system.springs is None else z + schwarz(residual - system @ z)

    def _noise(self) -> Reals:
        """Return an additive `(local dofs, 1)` load in which every slow error has its share."""
        fine, hierarchy = self._fine, self._fine.hierarchy
        nodes, diagonal = hierarchy.nodes.ravel(), fine.stiffness.diagonal()
        values = noise(hierarchy.node_numbers(hierarchy.coarse.owned)) * np.sqrt(diagonal)
        return np.bincount(nodes, values.ravel(), fine.halo.size).astype(float)[:, None]

    @cached_property
    def remainder(self) -> float:
        """What a step may leave of an error, as a multiple of the step; measured on noise."""
        fine, system = self._fine, self.schwarz.condensed.system
        load = system.solvable(self._noise() + 0j)
        acceleration = Acceleration(fine, np.array([_LEAST_REMAINDER]))
        x = Products(self._space.correction(system, load))
        for _ in range(_PROBE_STEPS):
            t = Products(self._step(system, load - system.image(x)))
            if fine.energy(t.values) <= 1e-7 * fine.energy(x.values):
                break
            x = Products(acceleration.advance(x, t)[0])
        return float(acceleration.remainders[0])

    def _iterate(
        self, system: System, load: Complexes, w: Complexes, judge: Judge
    ) -> tuple[Iterates, Reals]:
        """Step until each column passes or stalls; return the best iterates and their verdicts."""
        count = w.shape[1]
        best, verdicts, steps = w.copy(), np.full(count, np.inf), np.zeros(count, dtype=int)
        active, marks, marked_at = np.arange(count), verdicts.copy(), steps.copy()
        acceleration = Acceleration(self._fine, np.full(count, self.remainder))
        x, last = Products(w), np.full(count, np.inf)
        for number in range(1, MOST_ITERATIONS + 1):
            w, step = acceleration.advance(x, Products(self._step(system, load - system.image(x))))
            x = Products(w)
            # One field may converge more slowly than the pair, so its own rate counts too.
            sizes = judge(x, step)
            rates = np.minimum(sizes / np.maximum(last[active], np.finfo(float).tiny), 2 / 3)
            verdict = sizes * np.maximum(acceleration.remainders, rates / (1 - rates))
            last[active] = sizes
            better = verdict <= verdicts[active]
            best[:, active[better]], verdicts[active[better]] = w[:, better], verdict[better]
            steps[active] += sizes > 0
            halved = active[verdicts[active] < marks[active] / 2]
            marks[halved], marked_at[halved] = verdicts[halved], number
            going = (verdicts[active] > 1) & (number - marked_at[active] < _PATIENCE)
            if not going.any():
                break
            if not going.all():
                acceleration.keep(going)
                active, load = active[going], load[:, going].copy("C")
                x = Products(w[:, going].copy("C"))
        return Iterates(best, steps), verdicts

    def improve(
        self, system: System, load: Complexes, w: Complexes, tolerance: Tolerance
    ) -> Iterates:
        """Iterate on every column until it meets the tolerance."""

        def judge(x: Products, step: Products) -> Reals:
            errors = tolerance.errors(tolerance.changes(x.values, step), tolerance.sizes(x))
            return errors / tolerance.rtol

        found, verdicts = self._iterate(system, load, w, judge)
        if (verdicts <= 1).all():
            return found
        x = Products(found.w)
        step = Products(self._step(system, load - system.image(x)))
        errors = tolerance.final_errors(
            tolerance.changes(x.values + step.values, step), tolerance.sizes(x)
        )
        errors = np.where(verdicts <= 1, 0, (1 + self.remainder) * errors)
        if (errors <= tolerance.rtol).all():
            return found
        worst = int(np.nan_to_num(errors, nan=np.inf).argmax())
        return Iterates(
            found.w, found.steps, missed(tolerance.rtol, found.steps[worst], errors[worst])
        )

    def estimate(self, system: System, load: Complexes, w: Complexes) -> float:
        """Return how far `w` moves when the iteration goes on until little is left of its error."""
        energy = self._fine.energy

        def judge(x: Products, step: Products) -> Reals:
            allowed = max(
                0.15 * energy(x.values - w), 1e-14 * energy(x.values), np.finfo(float).tiny
            )
            return np.array([energy(step.values) / allowed])

        best = self._iterate(system, load, w, judge)[0].w
        size = energy(best)
        return energy(best - w) / size if size else 0.0
