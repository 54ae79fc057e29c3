"""Standard finite elements on the fine and on the coarse mesh."""

import numpy as np

from lodocp.arrays import Reals
from lodocp.multiscale.basis_space import BasisSpace
from lodocp.multiscale.paper.gmres import KernelGmres
from lodocp.multiscale.paper.hat_coordinates import coarse_basis
from lodocp.parallel import numerical_work
from lodocp.problem.control import ControlProblem, data_of
from lodocp.problem.fine import FineProblem
from lodocp.problem.fine_space import FineSpace
from lodocp.problem.iteration import Iteration, NoIteration
from lodocp.solvers.base import Solver
from lodocp.solvers.model import Model


class FineSolver(Solver):
    """Standard FEM on the fine mesh, by a sparse direct factorization. Collective.

    It uses SuperLU for the complex form in 1D and 2D, below about six million unknowns, on one
    rank, or on up to four if each has room for all the factors. Otherwise, as in 3D and with
    regions or bounds, it uses MUMPS.

    This is the reference that the other solvers approximate: its `error_estimate` is zero, and
    `rtol` has nothing to do.
    """

    def __init__(self, problem: ControlProblem) -> None:
        space = FineSpace(data_of(problem))
        super().__init__(problem, Model(space, NoIteration(space)))


class CoarseSolver(Solver):
    """Standard FEM on the coarse mesh: the fine operator restricted to V_H. Collective."""

    def __init__(self, problem: ControlProblem) -> None:
        fine = data_of(problem)
        with numerical_work():
            space = BasisSpace(coarse_basis(fine))
            if fine.boundary_values is not None:
                space.offset = 1j * _continued(fine, fine.boundary_values)
            iteration: Iteration = KernelGmres(space)
            if fine.active is not None:  # The paper's kernel has no local problem for an island.
                iteration = iteration.with_exact_patches()
        super().__init__(problem, Model(space, iteration))


def _continued(fine: FineProblem, values: Reals) -> Reals:
    """Return boundary values, less their level, continued by the fixed hats. Collective."""
    values = np.where(fine.boundary.nodes, values - fine.level, 0)
    hierarchy, coarse = fine.hierarchy, fine.hierarchy.coarse
    corners = coarse.cells[coarse.owned]
    known = (corners, values[hierarchy.nodes[:, : corners.shape[1]]])
    at_vertices = np.zeros(len(coarse.points))
    for vertices, theirs in fine.comm.allgather(known):
        at_vertices[vertices] = theirs
    return np.where(fine.boundary.nodes, values, hierarchy.prolongation @ at_vertices)[:, None]
