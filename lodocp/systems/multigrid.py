"""The multigrid cycle as a problem's linear solver, with a factorization for where it fails."""

import copy
import logging
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from lodocp.arrays import Complexes, Reals
from lodocp.loops import LANES
from lodocp.multigrid.acceleration import FirstStep
from lodocp.multigrid.block_system import BlockSystem
from lodocp.multigrid.costs import squared_misses
from lodocp.multigrid.levels import Levels
from lodocp.multigrid.run import MOST_STEPS
from lodocp.multigrid.solver import FirstIterates, Loads, Multigrid, Predictor, Result
from lodocp.problem.fine import FineProblem
from lodocp.systems.assembled import AssembledProblem
from lodocp.systems.cache import SystemCache
from lodocp.systems.coercivity import lacks_coercivity
from lodocp.systems.direct import DirectSolver, factors_fit, is_affordable
from lodocp.systems.solver import (
    Failure,
    ForTargets,
    Iterates,
    LinearSolver,
    Status,
    loads_of,
    missed,
    stalled,
)
from lodocp.systems.space import Space
from lodocp.systems.system import Products, System
from lodocp.systems.tolerance import Tolerance

logger = logging.getLogger("lodocp")

# A backward error below this is rounding: a factorization would do no better.
_ROUNDING = 1e-14
# Where a factorization is affordable, it takes over if the cycle's test needs more steps than this.
# A solve takes about as many steps as the test, and a factorization in 2D as long as 70. The second
# number is for a system that is real and unsymmetric, whose factors take five times as long.
_WORTH_FACTORING = 24
_WORTH_FACTORING_UNSYMMETRIC = 120


def worth_factoring(fine: FineProblem) -> int:
    """Return the steps of the cycle's test at which an affordable factorization takes over."""
    return _WORTH_FACTORING if fine.energy is fine.stiffness else _WORTH_FACTORING_UNSYMMETRIC


class InitialGuess(NamedTuple):
    """Where the iteration starts: at the Galerkin solution in a space.

    Attributes:
        space: The space.
        tried_on: The one system on which the first step from there was measured, if any.
        first_step: What that trial has shown.
    """

    space: Space
    tried_on: System | None = None
    first_step: FirstStep | None = None


class _SetUp:
    """The matrices, levels and factorizations of one problem, each made when first needed."""

    def __init__(self, fine: FineProblem) -> None:
        self._fine = fine
        self.systems = SystemCache[BlockSystem]()
        self.factored_kinds: set[tuple[object, ...]] = set()

    @cached_property
    def assembled(self) -> AssembledProblem:
        return AssembledProblem(self._fine)

    @cached_property
    def multigrid(self) -> Multigrid:
        most_steps = worth_factoring(self._fine) if is_affordable(self._fine) else MOST_STEPS
        return Multigrid(self.assembled.top, most_steps)

    @cached_property
    def direct(self) -> DirectSolver:
        return DirectSolver(self._fine)

    def close(self) -> None:
        self.systems.clear()
        made = vars(self)
        made.pop("assembled", None)
        made.pop("multigrid", None)
        if "direct" in made:
            self.direct.close()


class MultigridSolver(LinearSolver):
    """Accelerated V-cycles, from the boundary values or from an initial guess. Collective.

    The cycle is tested on each system. Where it fails that test, or stalls later, the fine system
    is factored instead, and the log says so.

    Attributes:
        guess: Where the solves start, if not from the boundary values.
    """

    is_iterative = True

    def __init__(self, fine: FineProblem) -> None:
        super().__init__(fine)
        self.guess: InitialGuess | None = None
        self._set_up = _SetUp(fine)

    @property
    def assembled(self) -> AssembledProblem:
        """The problem's matrices, which are assembled when this is first read."""
        return self._set_up.assembled

    def levels_for(self, weights: Reals, shift: float) -> Levels:
        """Return a coarsening for a system in time, given its zero-order weights."""
        return self._set_up.multigrid.levels_for(weights, shift)

    def starting_from(self, guess: InitialGuess | None) -> Self:
        """Return a solver with this one's levels, whose solves start from a guess."""
        other = copy.copy(self)
        other.guess = guess
        return other

    def tried(self, space: Space, system: System, rhs: Complexes) -> InitialGuess:
        """Return the initial guess of a space, with what its first step leaves on one system.

        Args:
            space: The space.
            system: The system.
            rhs: `(local dofs, LANES)`, additive loads like the loads of later solves.
        """
        if not self._cycle_serves(system) or not space.serves(system):
            return InitialGuess(space)
        predictor = self._predictor(InitialGuess(space), system)
        first_step = self._set_up.multigrid.trial(self._assembled(system), rhs, predictor)
        logger.debug("The trial of the initial guess gives %s", first_step)
        return InitialGuess(space, system, first_step)

    def prepare(self, system: System) -> None:
        """Coarsen, lay out and test a system's cycle, and factor it in the space of the guess."""
        if self._cycle_serves(system) and self.guess and self.guess.space.serves(system):
            self.guess.space.factored(system)

    def _solve(
        self, system: System, rhs: Complexes | ForTargets, x0: Complexes | None, stop: Tolerance
    ) -> Iterates:
        if self._cycle_serves(system) and (found := self._cycled(system, rhs, x0, stop)):
            return found
        return self._set_up.direct.solve(system, rhs, x0, stop)

    def _cycled(
        self, system: System, rhs: Complexes | ForTargets, x0: Complexes | None, stop: Tolerance
    ) -> Iterates | None:
        """Return what the cycle reaches, or None if it stalls and a factorization can take over."""
        multigrid = self._set_up.multigrid
        blocks = self._assembled(system)
        loads: Loads = (
            self._set_up.assembled.target_loads(system, rhs.targets)
            if isinstance(rhs, ForTargets)
            else rhs
        )
        first = self._first_iterates(system) if x0 is None else x0
        result = multigrid.solve(blocks, loads, first, stop)
        w = result.w[: self.fine.halo.size]
        if not multigrid.error_factors(blocks).is_conclusive:
            return Iterates(w, result.steps, unvouched(stop.rtol))
        errors = self._final_errors(result, stop)
        if (errors <= stop.rtol).all():
            return Iterates(w, result.steps)
        backward_errors = system.constrained.backward_errors(loads_of(system, rhs), w)
        has_stalled = (backward_errors > _ROUNDING).any()
        if has_stalled and factors_fit(self.fine):
            self._give_up(system, f"stalls with a bound of {errors.max():.1e} on the error")
            return None
        worst = int(errors.argmax())
        failure = stalled if has_stalled else missed
        return Iterates(w, result.steps, failure(stop.rtol, result.steps[worst], errors[worst]))

    def _first_iterates(self, system: System) -> FirstIterates:
        """Return the guess if it serves the system, and otherwise the boundary values."""
        if self.guess and self.guess.space.serves(system):
            return self._predictor(self.guess, system)
        lifting = self.fine.equation.lifting
        if lifting is None:
            return None
        return Predictor(lambda load: (1j * system.scale * lifting).repeat(load.shape[1], axis=1))

    def _predictor(self, guess: InitialGuess, system: System) -> Predictor:
        dofs = slice(self.fine.halo.size)
        is_tried = guess.tried_on is not None and guess.tried_on.same_as(system)
        return Predictor(
            lambda load: guess.space.solve(system, load[dofs]),
            guess.first_step if is_tried else None,
        )

    def _final_errors(self, result: Result, stop: Tolerance) -> np.ndarray:
        """Return `(columns,)` bounds on the errors. After a stall, a negligible field is met."""
        is_met = result.error_bounds <= stop.rtol
        if is_met.all():
            return result.error_bounds
        sizes = stop.sizes(Products(result.w[: self.fine.halo.size]))
        errors = np.nan_to_num(stop.final_errors(result.distances, sizes), nan=np.inf)
        return np.where(is_met, result.error_bounds, errors)

    def squared_misses(
        self, w: Complexes, factors: tuple[float, float], targets: Reals
    ) -> Reals | None:
        """Take the norms with the cycle's own matrices, unless those have been released."""
        fine = self.fine
        if "multigrid" not in vars(self._set_up) or fine.observation.columns or w.shape[1] > LANES:
            return None
        values = self.assembled.values
        masses = (values(fine.control.matrices), values(fine.observation.matrices))
        room = self._set_up.multigrid.spare_vector(w.shape[1])
        return squared_misses(self.assembled.top, masses, w, factors, targets, room)

    def _best(self, system: System, rhs: Complexes, w: Complexes) -> Complexes:
        if not self._cycle_serves(system):
            return super()._best(system, rhs, w)
        return self._set_up.multigrid.refined(self._assembled(system), rhs, w)[: len(w)]

    def confirm(self, system: System) -> bool:
        """Test the cycle of a system that has borrowed its error factors, and compare."""
        if _kind(system) in self._set_up.factored_kinds:
            return True
        return self._set_up.multigrid.confirm(self._assembled(system))

    def _assembled(self, system: System) -> BlockSystem:
        return self._set_up.systems.get(system, self._set_up.assembled.block_system)

    def _cycle_serves(self, system: System) -> bool:
        """Return whether the cycle solves a system, and test it if that is still to be done."""
        if _kind(system) not in self._set_up.factored_kinds and (fault := self._fault(system)):
            self._give_up(system, fault)
        return _kind(system) not in self._set_up.factored_kinds

    def _fault(self, system: System) -> str | None:
        """Return why a system is better factored, if it is."""
        # With an observed block of low rank and a wall's control, the cycle diverges. At high
        # contrast it can settle with errors of 50% that no step shows.
        if system.shift and (columns := self.fine.observation.columns):
            return f"cannot be trusted with these {columns.name}"
        if not system.has_matching_diagonal_blocks:
            return "needs the same matrix in both equations"
        factors = self._set_up.multigrid.error_factors(self._assembled(system))
        if factors.is_conclusive:
            return None
        if factors_fit(self.fine):
            return "barely reduces some errors"
        if not system.is_symmetric and self._lacks_coercivity:
            raise ValueError(
                "The form is not coercive: a(v, v) is negative for some v. The multigrid cycle "
                "fails on it, and a factorization does not fit in the memory. Check the sign of "
                "the reaction, give the state where the flow enters, or use a coarser mesh."
            )
        return None

    @cached_property
    def _lacks_coercivity(self) -> bool:
        return lacks_coercivity(self)

    def _give_up(self, system: System, reason: str) -> None:
        self._set_up.factored_kinds.add(_kind(system))
        if self.fine.comm.rank == 0:
            logger.info("The multigrid cycle %s; factoring the fine system instead", reason)

    def close(self) -> None:
        """Release the factorizations, the levels and the workspaces. Any can be made again."""
        if self.guess:
            self.guess.space.close()
        self._set_up.close()


def _kind(system: System) -> tuple[object, ...]:
    """Return what the systems have in common that are all factored once one of them is."""
    terms = (system.inactive, system.barrier, system.weighted)
    return system.shift, system.equation, *(term is None for term in terms)


def unvouched(rtol: float) -> Failure:
    """Return the failure of a solve whose cycle has failed its test, where nothing else fits."""
    return Failure(
        Status.INACCURATE,
        f"rtol={rtol:g} cannot be vouched for: the multigrid cycle barely reduces some errors, and "
        "the system is too large to factor. Slivers, sheared cells and strong tensors that are "
        "tilted against the mesh cause this, and so do bounds at a small gamma and a high "
        "contrast. Improve the mesh, raise gamma, or use more memory.",
    )
