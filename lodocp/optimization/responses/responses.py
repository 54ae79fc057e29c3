"""The states that answer each well, and the adjoints that answer each sensor.

With a few wells or sensors, every optimum is a combination of these. They do not depend on gamma,
and are computed once, far more tightly than any solve asks for.
"""

from functools import cached_property
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
import scipy.sparse

from lodocp.arrays import Complexes, Indices, Reals
from lodocp.data.columns import Columns
from lodocp.memory import require_memory
from lodocp.optimization.responses.sensitivity import Solved, StateSizes
from lodocp.optimization.responses.svd import ResponseSvd
from lodocp.progress import shown
from lodocp.systems.solver import Iterates, LinearSolver
from lodocp.systems.system import System
from lodocp.systems.tolerance import Tolerance

# The tolerance of a solve, before its corrections. A looser one is quicker, but at small gamma the
# optima magnify its error.
_RTOL = 1e-9
# An error is taken to be this many times the last correction, and more after a stall.
_MARGIN = 3
_STALLED_MARGIN = 30
# The loads that are solved together, two to a complex column. More take more memory. Ten wells and
# twenty sensors on spe10-layer take 70% longer with 2, and no less with 64.
_BATCH = 16
# The fine vectors that a point takes at the peak: its response, its shape, and copies of those.
_VECTORS = 4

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
_TO_ROUNDING = Refinement((1e-5, 1e-2), jitter=float(np.finfo(float).eps))


class _Known(NamedTuple):
    """The values that refined responses go on from. None means to solve from zero."""

    uncontrolled: Reals | None = None
    of_wells: Reals | None = None
    of_observations: Reals | None = None


class Responses:
    """Solutions of the state equation, each found when first read. All is collective.

    On a floating piece they answer the balanced part of their load, and have mean zero.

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
        self._fine = solver.fine
        self._known = known or _Known()
        self._system = System(solver.fine, 0)
        self._refinement = refinement
        self._seed = seed

    @cached_property
    def refined(self) -> "Responses":
        """These responses, corrected until no error is left but new rounding."""
        found = (vars(self).get(name) for name in _Known._fields)
        known = _Known(*(each and each.values for each in found))
        return Responses(self._solver, _TO_ROUNDING, known, self._seed + 1)

    def prepare(self) -> None:
        """Find all that the optima for any target and gamma are made of."""
        _ = self.uncontrolled_seen, self.pieces_seen, self.state_sizes, self.svd
        if self._fine.control.columns:
            _ = self.wells_seen

    def _improved(self, load: Complexes, found: Iterates) -> tuple[Reals, Reals]:
        """Return the real and imaginary parts of some solutions, and the largest error of each.

        Args:
            load: `(local dofs, columns)`, additive and solvable.
            found: The solutions so far.
        """
        fine = self._fine
        system = self._system
        w = found.w
        step = np.zeros_like(load)
        has_stalled = bool(found.failure)
        for rtol in self._refinement.corrections:
            residual = load - fine.stiffness.by_differences(w)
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

    def to(self, loads: Loads, known: Reals | None = None) -> Solved:
        """Solve the state equation for some loads, with zero on the Dirichlet part.

        Args:
            loads: `(local dofs, n)`, additive.
            known: `(local dofs, n)`, earlier solutions, which are then only refined.

        Returns:
            The consistent `(local dofs, n)` solutions, with a bound on their error.
        """
        values = np.empty(loads.shape)
        errors = np.empty(loads.shape[1])
        system = self._system
        tolerance = Tolerance(self._fine, _RTOL)
        for first in shown(self._fine.comm, range(0, loads.shape[1], _BATCH), "responses"):
            part = slice(first, min(first + _BATCH, loads.shape[1]))
            load = system.into_range(_in_pairs(loads[:, part]))
            count = part.stop - first
            if known is None:
                found = self._solver.correction(system, load, tolerance)
            else:
                found = Iterates.direct(_in_pairs(known[:, part]))
            solved = self._improved(load, found)
            values[:, part] = solved[0][:, :count]
            errors[part] = solved[1][:count]
        return Solved(values, float(np.linalg.norm(errors)))

    @cached_property
    def uncontrolled(self) -> Solved:
        """One column: the state for a control of zero."""
        fine = self._fine
        system = self._system
        if fine.equation.is_at_rest:
            return Solved(np.zeros((fine.halo.size, 1)), 0.0)
        load = system.into_range(system.load(None))
        if self._known.uncontrolled is None:
            found = self._solver.solve(system, load, None, Tolerance(fine, _RTOL))
        else:
            found = Iterates.direct(1j * self._known.uncontrolled)
        values, errors = self._improved(load, found)
        return Solved(values[:, [1]], float(errors[1]))

    @cached_property
    def uncontrolled_seen(self) -> Reals:
        """`(rows, 1)`, C y for a control of zero."""
        return self._fine.observation.trace(self.uncontrolled.values)

    @cached_property
    def pieces_seen(self) -> Reals:
        """`(rows, floating pieces)`, the function 1 of each piece."""
        return self._fine.observation.trace(self._fine.equation.null_space.basis.toarray())

    def _at(self, points: Columns | None, known: Reals | None) -> Solved:
        """Return the solution for each combination of the points that has a load."""
        assert points is not None
        fine = self._fine
        size = 8 * _VECTORS * len(points) * fine.hierarchy.node_count
        require_memory(fine.comm, size, f"Answering {len(points)} {points.name}", "Use fewer")
        return self.to((points.loads @ points.combinations[0]).tocsc(), known)

    @cached_property
    def of_wells(self) -> Solved:
        """The states of the wells' combinations."""
        return self._at(self._fine.control.columns, self._known.of_wells)

    @cached_property
    def wells_seen(self) -> Reals:
        """`(rows, combinations)`, the states of the wells' combinations."""
        return self._fine.observation.trace(self.of_wells.values)

    def combined(self, rates: Reals) -> Reals:
        """Return `(wells, columns)` rates in terms of the combinations. Not collective."""
        assert self._fine.control.columns is not None
        return self._fine.control.columns.combinations[0].T @ rates

    def well_states(self, x: Reals) -> Reals:
        """Return `(local dofs, columns)`, the states of some rates. Not collective.

        Args:
            x: `(wells + floating pieces, columns)`, the rates and then each piece's constant.
        """
        null_space = self._fine.equation.null_space
        rates, constants = np.split(x, [len(x) - null_space.dimension])
        states = self.of_wells.values @ self.combined(rates) + self.uncontrolled.values
        return states + null_space.basis @ constants if null_space.dimension else states

    def well_rows(self, nodes: Indices) -> Reals:
        """Return the derivatives of `well_states` by x at some local dofs. Not collective."""
        assert self._fine.control.columns is not None
        by_rates = self.of_wells.values[nodes] @ self._fine.control.columns.combinations[0].T
        return np.hstack([by_rates, self._fine.equation.null_space.basis[nodes].toarray()])

    @cached_property
    def of_observations(self) -> Solved:
        """The adjoints of the sensors' combinations."""
        return self._at(self._fine.observation.columns, self._known.of_observations)

    @property
    def columns(self) -> Columns:
        """The control's if it has finite rank, and otherwise the observation's. Not collective."""
        columns = self._fine.control.columns or self._fine.observation.columns
        assert columns is not None
        return columns

    @cached_property
    def svd(self) -> ResponseSvd:
        """How the wells act where the state is observed, or else the sensors on the control."""
        fine = self._fine
        null_space = fine.equation.null_space
        if fine.control.columns:
            return ResponseSvd(self.columns, self.of_wells.values, fine.observation, null_space)
        return ResponseSvd(self.columns, self.of_observations.values, fine.control, null_space)

    @cached_property
    def of_controls(self) -> Solved:
        """The states that span the optima: the responses to the wells or to the shapes."""
        fine = self._fine
        return self.of_wells if fine.control.columns else self.to(fine.control.load(self.svd.basis))

    @cached_property
    def state_sizes(self) -> StateSizes:
        """The norms of the uncontrolled state plus combinations of `of_controls`."""
        return StateSizes(self._fine, self.of_controls.values, self.uncontrolled.values)


def _in_pairs(columns: Loads) -> Complexes:
    """Return real columns as the real and imaginary parts of half as many."""
    columns = columns if isinstance(columns, np.ndarray) else columns.toarray()
    return np.ascontiguousarray(np.pad(columns, [(0, 0), (0, columns.shape[1] % 2)])).view(complex)
