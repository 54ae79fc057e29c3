"""Standard finite elements on the fine and on the coarse mesh."""

import math

import numpy as np

from lodocp.arrays import Reals
from lodocp.meshes.nested_hierarchy import nested
from lodocp.multiscale.lod.basis_space import BasisSpace
from lodocp.multiscale.paper.hat_coordinates import coarse_basis
from lodocp.optimization.model import Model
from lodocp.parallel import collective, numerical_work, require_same
from lodocp.problem.compatibility import require_constant_null_space
from lodocp.problem.control import ControlProblem, agreed_data_of, data_of
from lodocp.problem.fine import FineProblem
from lodocp.problem.transient import AnyProblem, evolution_of, steady_part
from lodocp.solvers.base import Solver
from lodocp.solvers.request import checked_rtol
from lodocp.systems.direct import DirectSolver
from lodocp.systems.in_time.direct import can_factor
from lodocp.systems.in_time.solver import SolverInTime
from lodocp.systems.multigrid import InitialGuess, MultigridSolver
from lodocp.systems.space import Space
from lodocp.systems.tolerance import EXACT


class FineSolver(Solver):
    """Standard FEM on the fine mesh, with no multiscale space to build. Collective.

    With `rtol=0.01` it is the quickest way to a few answers. With neither keyword it is the
    reference that the other solvers approximate: it factors where that fits and is affordable, and
    otherwise iterates to 1e-10.

    Args:
        problem: The problem, steady or in time.
        method: "multigrid" iterates, down to the tolerance. "direct" factors, by SuperLU or MUMPS;
            its `error_estimate` is zero, and a tolerance has nothing to do.
        rtol: The tolerance of solves that name none. Given alone, it selects "multigrid".

    Raises:
        MemoryError: If the method cannot fit.

    Example:
        >>> import lodocp
        >>> field = lodocp.examples.channels(1e3)
        >>> problem = lodocp.ControlProblem(lodocp.mesh_of(field), field, gamma=1e-4)
        >>> lodocp.FineSolver(problem).method, lodocp.FineSolver(problem, rtol=0.01).method
        ('direct', 'multigrid')
    """

    def __init__(
        self, problem: AnyProblem, method: str | None = None, rtol: float | None = None
    ) -> None:
        evolution = evolution_of(problem)
        fine = data_of(steady_part(problem))
        with collective(fine.comm):
            if method not in (None, "direct", "multigrid"):
                raise ValueError(f"method must be 'direct', 'multigrid' or None, not {method!r}.")
            rtol = checked_rtol(rtol)
        require_same(fine.comm, method=method, rtol=rtol)
        rtol = None if rtol == math.inf else rtol
        if method is None:
            is_whole = evolution and not (fine.control.columns or fine.observation.columns)
            steps = len(evolution.steps) if evolution and is_whole else None
            method = "direct" if rtol is None and can_factor(fine, steps) else "multigrid"
        if evolution is None:
            require_constant_null_space(fine.equation)
        self._method = method
        size = fine.comm.allreduce(int((~fine.boundary.nodes[: fine.halo.owned]).sum()))
        cycle = MultigridSolver(fine)
        in_time = SolverInTime(evolution, cycle, method != "direct") if evolution else None
        if method == "direct":
            super().__init__(problem, Model(DirectSolver(fine)), size, None, in_time)
        else:
            super().__init__(problem, Model(cycle), size, rtol or EXACT, in_time)

    @property
    def method(self) -> str:
        """Which method it uses: "direct" or "multigrid"."""
        return self._method

    @property
    def rtol(self) -> float | None:
        """The tolerance of solves that name none; None for the direct method."""
        return self._rtol

    def _tolerance(self, named: float | None) -> float:
        """Return the tolerance of a call. The Galerkin solution of this space is the exact one."""
        if named == math.inf and self._rtol is not None:
            return min(self._rtol, EXACT)
        return super()._tolerance(named)

    def _details(self) -> list[str]:
        tolerance = [] if self._rtol is None else [f"rtol={self._rtol:g}"]
        return [*super()._details(), self._method, *tolerance]


class CoarseSolver(Solver):
    """Standard FEM on the coarse mesh: the fine operator restricted to V_H. Collective."""

    def __init__(self, problem: ControlProblem) -> None:
        fine = agreed_data_of(problem)
        nested(fine.hierarchy, "CoarseSolver")
        fine.require_no_controlled_wall("CoarseSolver", "Use FineSolver or MultiscaleSolver.")
        require_constant_null_space(fine.equation)
        with numerical_work(fine.comm):
            space = BasisSpace(coarse_basis(fine))
            if fine.equation.lifting is not None:
                space.offset = 1j * _continued(fine, fine.equation.lifting[:, 0])
        self._space: Space | None = space
        solver = MultigridSolver(fine).starting_from(InitialGuess(space))
        super().__init__(problem, Model(solver), space.size)

    def _galerkin_space(self, decoupled: bool) -> Space | None:
        return self._space

    def close(self) -> None:
        """Release the factorizations and the space. Solutions stay valid."""
        super().close()
        self._space = None


def _continued(fine: FineProblem, values: Reals) -> Reals:
    """Return `(local dofs,)` boundary values, continued by the fixed coarse hats. Collective."""
    hierarchy = fine.nested
    coarse = fine.nested.coarse
    corners = coarse.cells[coarse.owned]
    known = (corners, values[hierarchy.nodes[:, : corners.shape[1]]])
    at_vertices = np.zeros(len(coarse.points))
    for vertices, theirs in fine.comm.allgather(known):
        at_vertices[vertices] = theirs
    return np.where(fine.boundary.nodes, values, hierarchy.prolongation @ at_vertices)[:, None]
