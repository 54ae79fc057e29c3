"""Bounds, other gammas, boundary conditions, sources and regions."""

from mpi4py import MPI

import numpy as np
import pytest
import scipy.optimize
import ufl
from cases import (
    COMM,
    box,
    difference,
    error_against,
    gathered,
    paper_solver,
    poor_paper_space,
    rate,
    rough,
    square_problem,
    tagged_square,
)
from dolfinx import fem

import lodocp

PI, GAMMA = np.pi, 1e-2


def sides(x):
    return np.isclose(x[0], 0) | np.isclose(x[0], 1)


def bump(x):
    return np.sin(PI * x[0]) * np.sin(PI * x[1])


def channel(x):
    return np.sin(PI * x[0]) * np.cos(PI * x[1])


def ramp(t):
    """Zero up to 0, and smooth enough there for second-order convergence."""
    return np.maximum(t, 0) ** 3


# With A = 1: the problem's options, the solve's, and exact y, u, y_d. Both shapes are
# eigenfunctions of -div grad with eigenvalue 2 pi^2, and p = gamma u where no bound holds.
L = 2 * PI**2
MANUFACTURED = {
    "no-flow sides": (
        {"dirichlet": sides},
        {},
        channel,
        lambda x: L * channel(x),
        lambda x: (1 + GAMMA * L**2) * channel(x),
    ),
    "boundary values": (
        {"boundary_values": lambda x: np.exp(x[0]) * np.cos(x[1])},
        {},
        lambda x: bump(x) + np.exp(x[0]) * np.cos(x[1]),
        lambda x: L * bump(x),
        lambda x: (1 + GAMMA * L**2) * bump(x) + np.exp(x[0]) * np.cos(x[1]),
    ),
    "source": (
        {"source": lambda x: (L - 1) * bump(x)},
        {},
        bump,
        bump,
        lambda x: (1 + GAMMA * L) * bump(x),
    ),
    "bounds": (
        {"source": lambda x: L * bump(x) - np.clip(10 * bump(x), 2, 7)},
        {"bounds": (2, 7)},
        bump,
        lambda x: np.clip(10 * bump(x), 2, 7),
        lambda x: (1 + 10 * GAMMA * L) * bump(x),
    ),
}


@pytest.mark.parametrize("name", MANUFACTURED)
def test_fine_solver_converges_to_a_manufactured_solution(name):
    options, call, state, control, target = MANUFACTURED[name]
    errors = []
    for n in (4, 8, 16):
        solver = lodocp.FineSolver(square_problem(n, 4, 1.0, GAMMA, **options))
        solution = solver.solve(target, **call)
        errors.append(
            [error_against(solution.state, state), error_against(solution.control, control)]
        )
    assert (rate([4, 2, 1], errors) > 1.8).all()


def test_fine_solver_converges_with_regions():
    """Observed on x > 1/2 and controlled on x < 1/2, in 1D, with y = sin(pi x).

    Then p is linear on the left; p = x - 8 (x - 1/2)^3 vanishes at both ends.
    """
    errors = []
    for n in (4, 8, 16):
        problem = lodocp.ControlProblem(
            lodocp.NestedMeshes(box("interval", [n]), 4),
            1.0,
            # At the jump of u the source takes the mean of both sides.
            source=lambda x: (
                PI**2 * np.sin(PI * x[0]) - x[0] * (1 - np.sign(np.round(x[0] - 0.5, 9))) / 2
            ),
            observation=lambda x: x[0] > 0.5,
            control_region=lambda x: x[0] < 0.5,
        )
        solution = lodocp.FineSolver(problem).solve(lambda x: np.sin(PI * x[0]) + 48 * (x[0] - 0.5))
        errors.append(
            [
                error_against(solution.state, lambda x: np.sin(PI * x[0])),
                error_against(solution.adjoint, lambda x: x[0] - 8 * ramp(x[0] - 0.5)),
                error_against(solution.control, lambda x: x[0] * (x[0] < 0.5 + 1e-9)),
            ]
        )
    assert (rate([4, 2, 1], errors) > 1.8).all()


ROUGH = {
    "no-flow sides": ({"dirichlet": sides}, {}),
    "boundary values": (
        {"dirichlet": sides, "boundary_values": lambda x: 1 - x[0] + x[1] ** 2},
        {},
    ),
    "source": ({"source": lambda x: 5 * np.sin(40 * x[0])}, {}),
    "regions": (
        {"observation": lambda x: x[0] + x[1] > 0.7, "control_region": lambda x: x[0] < 0.6},
        {},
    ),
    "bounds": ({}, {"bounds": (0, 1.0)}),
}


@pytest.mark.parametrize("name", ROUGH)
@pytest.mark.slow
@poor_paper_space
def test_the_error_of_the_paper_s_space_falls_like_h_and_can_be_removed(name):
    (options, call), errors = ROUGH[name], []
    for n in (4, 8, 16):
        problem = square_problem(n, 64 // n, lodocp.examples.oscillatory(0.1), GAMMA, **options)
        solver = paper_solver(problem, coupled=False if call else None)
        solution, fine = solver.solve(1.0, **call), lodocp.FineSolver(problem).solve(1.0, **call)
        errors.append(solution.relative_error(fine).energy)
        assert 1 / 2 < solution.error_estimate / errors[-1] < 2
    assert rate([4, 2, 1], errors) >= 1
    assert solver.solve(1.0, rtol=1e-7, **call).relative_error(fine).energy < 3e-7


def test_bounded_solution_agrees_with_an_optimiser():
    """Bounded least squares finds the best P1 control; the nodal projection is within O(h^2)."""
    lower, upper = 2.0, 12.0
    space = square_problem(4, 5, 1.0, comm=MPI.COMM_SELF).function_space
    u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    stiffness, mass = (
        fem.assemble_matrix(fem.form(form * ufl.dx)).to_dense()
        for form in (ufl.dot(ufl.grad(u), ufl.grad(v)), u * v)
    )
    x = space.tabulate_dof_coordinates()
    free, response = (abs(x[:, :2] - 0.5) < 0.499).all(axis=1), np.zeros_like(mass)
    response[free] = np.linalg.solve(stiffness[free][:, free], mass[free])
    root = np.linalg.cholesky(mass).T
    matrix, rhs = (
        np.vstack([root @ response, 1e-3**0.5 * root]),
        np.append(root.sum(axis=1), 0 * x[:, 0]),
    )
    best = scipy.optimize.lsq_linear(matrix, rhs, (lower, upper), "bvls")

    solution = lodocp.FineSolver(square_problem(4, 5, 1.0, 1e-3)).solve(1.0, bounds=(lower, upper))
    assert best.cost <= solution.cost <= best.cost * (1 + 2e-4)
    expected = (response @ best.x)[np.lexsort(np.round(x, 9).T)]
    np.testing.assert_allclose(gathered(solution.state)[1], expected, atol=3e-3)
    assert set(np.concatenate(COMM.allgather(solution.active_set))) == {-1, 0, 1}


@pytest.fixture(scope="module", params=["moments", "paper"])
def decoupled(request):
    """A solver that returns Galerkin solutions, for which the identities below are exact."""
    problem = square_problem(10, 6, lodocp.examples.oscillatory(0.08))
    return lodocp.MultiscaleSolver(problem, coupled=False, space=request.param, rtol=np.inf)


@pytest.mark.parametrize("gamma", [1.0, 1e-2, 1e-4, 1e-6])
def test_newton_is_quick_and_respects_the_bounds(decoupled, gamma):
    def target(x):
        return np.sin(2 * PI * x[0]) + x[1]

    free = decoupled.solve(target, gamma=gamma)
    peak = abs(gathered(free.control)[1]).max()
    assert (
        decoupled.solve(target, gamma=gamma, bounds=(-2 * peak, np.inf)).relative_error(free).energy
        < 1e-10
    )

    x = decoupled.problem.function_space.tabulate_dof_coordinates().T
    bounds = (-0.02 * peak, lambda x: 0.1 * peak * (1 + x[0]))
    solution = decoupled.solve(target, gamma=gamma, bounds=bounds)
    assert solution.iterations <= 15
    projection = np.clip(solution.adjoint.x.array / gamma, bounds[0], bounds[1](x))
    np.testing.assert_allclose(solution.control.x.array, projection, rtol=1e-12)
    # The moment space adds the cells' own responses to a state, and keeps a trace of its penalties.
    limit = 1e-9 if decoupled.space == "paper" else 0.02
    assert difference(decoupled.solve_state(solution.control), solution.state) < limit
    assert decoupled.solve(target, gamma=gamma, bounds=bounds, initial=solution).iterations == 1
    batch = decoupled.solve_many([target], gamma=gamma, bounds=bounds)
    np.testing.assert_allclose(batch.controls[0], projection, rtol=1e-8)


def test_another_gamma_is_that_problem_in_the_same_space(decoupled):
    other = lodocp.ControlProblem(decoupled.problem.meshes, lodocp.examples.oscillatory(0.08), 1e-4)
    expected = lodocp.MultiscaleSolver(other, coupled=False, space=decoupled.space).solve(
        1.0, rtol=np.inf
    )
    assert decoupled.solve(1.0, gamma=1e-4).relative_error(expected).energy < 1e-10


@pytest.mark.parametrize(
    ("bounds", "kind", "message"),
    [
        ((1, 0), ValueError, "lower is 1 and upper is 0"),
        ((lambda x: x[0], 0.95), ValueError, "admit no control at"),
        ((np.nan, None), ValueError, "lower is nan"),
        (1.0, TypeError, "a pair"),
    ],
)
def test_bad_bounds(decoupled, bounds, kind, message):
    with pytest.raises(kind, match=message):
        decoupled.solve(1.0, bounds=bounds)


def test_tags_and_markers_select_the_same():
    coarse, cell_tags, facet_tags = tagged_square()
    meshes = lodocp.NestedMeshes(coarse, 4, cell_tags, facet_tags)

    def state(dirichlet, region):
        problem = lodocp.ControlProblem(meshes, rough, dirichlet=dirichlet, observation=region)
        return lodocp.MultiscaleSolver(problem).solve(1.0).state

    expected = state(sides, lambda x: x[0] > 0.5)
    for choice in [
        ([7, 8], 2),
        (facet_tags, (cell_tags, 2)),
        ((facet_tags, [7, 8]), (meshes.fine_cell_tags, 2)),
    ]:
        assert difference(state(*choice), expected) < 1e-12
    assert difference(state(7, 2), expected) > 0.1
