"""The states that answer each column of the control, and the adjoints for the observation's.

Every optimum of a problem of finite rank is a combination of these *responses*. They do not depend
on gamma, and are computed once, far more tightly than any solve asks for.
"""

from functools import cached_property
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
import scipy.sparse

from lodocp.arrays import Complexes, Reals
from lodocp.data.columns import Columns, require_room_for_responses
from lodocp.optimization.reduction.sensitivity import Solved
from lodocp.problem.finite_rank import FiniteRank
from lodocp.problem.operators import Operator
from lodocp.progress import shown
from lodocp.systems.solver import Iterates, LinearSolver
from lodocp.systems.system import Equation, System
from lodocp.systems.tolerance import Tolerance

# The tolerance of a solve, before its corrections. On spe10-layer 1e-9 takes a fifth longer. At
# 1e-6 the bound on an optimum's error nears 1%, so the responses would often need refining.
_RTOL = 1e-7
# An error is taken to be this many times the last correction, and more after a stall.
_MARGIN = 3
_STALLED_MARGIN = 30
# The loads that are solved together, two to a complex column. More take more memory. Thirty
# loads on spe10-layer take 70% longer with 2, and no less with 64.
_BATCH = 16

type Loads = Reals | scipy.sparse.sparray


class Refinement(NamedTuple):
    """Iterative refinement, which lowers the error of a solution and shows its size.

    Attributes:
        corrections: The tolerance of each solve for the residual. The last shows the error.
        jitter: The relative size of the noise that is then added. It stands for rounding, which
            would otherwise repeat itself unseen.
    """

    corrections: tuple[float, ...]
    jitter: float = 0.0


# For a Galerkin solution; with one rough correction; and as far as double precision goes.
PLAIN = Refinement(())
MEASURED = Refinement((0.3,))
TO_ROUNDING = Refinement((1e-5, 1e-2), jitter=float(np.finfo(float).eps))


class _Known(NamedTuple):
    """The values that refined responses go on from. None means to solve from zero."""

    uncontrolled: Reals | None = None
    of_controls: Reals | None = None
    of_observations: Reals | None = None


class Responses:
    """State and adjoint solutions, each found when first read. All is collective.

    If the state equation is singular, they are the result of the pseudo-inverse.

    Args:
        solver: The linear solver.
        refinement: What follows each solve.
        known: Earlier values, which stand in for the solves.
        seed: The seed of the refinement's noise.
    """

    def __init__(
        self,
        solver: LinearSolver,
        refinement: Refinement,
        known: _Known | None = None,
        seed: int = 0,
    ) -> None:
        self._solver = solver
        self.fine = solver.fine
        self._known = known or _Known()
        self._refinement = refinement
        self._seed = seed

    def refined(self, refinement: Refinement) -> "Responses":
        """Return these responses after some further corrections."""
        found = (vars(self).get(name) for name in _Known._fields)
        known = _Known(*(each and each.values for each in found))
        return Responses(self._solver, refinement, known, self._seed + 1)

    def _improved(self, system: System, load: Complexes, found: Iterates) -> tuple[Reals, Reals]:
        """Return the real and imaginary parts of some solutions, and the largest error of each.

        Args:
            system: The state equation or the adjoint equation.
            load: `(local dofs, columns)`, additive and solvable.
            found: The solutions so far.
        """
        fine = self.fine
        stiffness = (
            fine.stiffness if system.equation is Equation.STATE else fine.stiffness.transposed
        )
        w = found.w
        step = np.zeros_like(load)
        has_stalled = bool(found.failure)
        for rtol in self._refinement.corrections:
            residual = load - stiffness.by_differences(w)
            found = self._solver.correction(system, residual, Tolerance(fine, rtol))
            step = found.w
            w = w + step
            has_stalled = has_stalled or bool(found.failure)
        values = np.ascontiguousarray(fine.equation.centred(w)).view(float)
        if self._refinement.jitter:
            random = np.random.default_rng([self._seed, fine.comm.rank])
            noise = random.normal(0, self._refinement.jitter, values.shape)
            values = fine.halo.spread(values + noise * values * ~fine.boundary.nodes[:, None])
        values = fine.hierarchy.completed(values)
        errors = abs(np.ascontiguousarray(step).view(float)) + np.finfo(float).eps * abs(values)
        errors = errors[fine.equation.domain.rows].max(axis=0, initial=0)
        fine.comm.Allreduce(MPI.IN_PLACE, errors, MPI.MAX)
        return values, errors * (_STALLED_MARGIN if has_stalled else _MARGIN)

    def to(
        self,
        loads: Loads,
        equation: Equation = Equation.STATE,
        known: Reals | None = None,
        rtol: float = _RTOL,
    ) -> Solved:
        """Solve an equation for some loads, with zero on the Dirichlet part.

        Args:
            loads: `(local dofs, n)`, additive.
            equation: The state equation or the adjoint equation.
            known: `(local dofs, n)`, earlier solutions, which are then only refined.
            rtol: A looser tolerance, for solutions that no optimum is computed from.

        Returns:
            The consistent `(local dofs, n)` solutions, with a bound on their error.
        """
        values = np.empty(loads.shape)
        errors = np.empty(loads.shape[1])
        system = System.of(self.fine, equation)
        tolerance = Tolerance(self.fine, max(rtol, _RTOL))
        for first in shown(self.fine.comm, range(0, loads.shape[1], _BATCH), "responses"):
            part = slice(first, min(first + _BATCH, loads.shape[1]))
            load = system.into_range(_in_pairs(loads[:, part]))
            count = part.stop - first
            if known is None:
                found = self._solver.correction(system, load, tolerance)
            else:
                found = Iterates.direct(_in_pairs(known[:, part]))
            solved = self._improved(system, load, found)
            values[:, part] = solved[0][:, :count]
            errors[part] = solved[1][:count]
        return Solved(values, errors)

    @cached_property
    def uncontrolled(self) -> Solved:
        """One column: the state for a control of zero."""
        fine = self.fine
        system = System(fine, 0)
        if fine.equation.is_at_rest:
            return Solved(np.zeros((fine.halo.size, 1)), np.zeros(1))
        load = system.into_range(system.load(None))
        if self._known.uncontrolled is None:
            found = self._solver.solve(system, load, None, Tolerance(fine, _RTOL))
        else:
            found = Iterates.direct(1j * self._known.uncontrolled)
        values, errors = self._improved(system, load, found)
        return Solved(values[:, [1]], errors[[1]])

    def _to_columns(self, operator: Operator, equation: Equation, known: Reals | None) -> Solved:
        """Return the solution for each combination of an operator's columns that has a load."""
        assert isinstance(operator, FiniteRank)
        columns = operator.columns
        require_room_for_responses(self.fine.hierarchy, len(columns), columns.name)
        loaded = columns.combinations[0]
        if known is not None:
            known = known * ~self.fine.boundary.nodes[:, None]
        solved = self.to((operator.loads @ loaded).tocsc(), equation, known)
        lifting = (columns.lifting @ loaded).tocoo()
        solved.values[lifting.row, lifting.col] += lifting.data
        return solved

    @cached_property
    def of_controls(self) -> Solved:
        """The states for the combinations of the control's columns."""
        return self._to_columns(self.fine.control, Equation.STATE, self._known.of_controls)

    @cached_property
    def of_observations(self) -> Solved:
        """The adjoints for the combinations of the observation's columns."""
        return self._to_columns(
            self.fine.observation, Equation.ADJOINT, self._known.of_observations
        )

    @property
    def columns(self) -> Columns:
        """The control's if it has finite rank, and otherwise the observation's. Not collective."""
        columns = self.fine.control.columns or self.fine.observation.columns
        assert columns is not None
        return columns


def _in_pairs(columns: Loads) -> Complexes:
    """Return real columns as the real and imaginary parts of half as many."""
    columns = columns if isinstance(columns, np.ndarray) else columns.toarray()
    return np.ascontiguousarray(np.pad(columns, [(0, 0), (0, columns.shape[1] % 2)])).view(complex)
