"""`solve`, `solve_many` and the life of solvers and solutions."""

import pickle

import numpy as np
import pytest
from cases import COMM, box, difference, norm, paper_solver, poor_paper_space, square_problem
from dolfinx import fem
from hypothesis import given
from hypothesis import strategies as st

import lodocp
from lodocp.linalg import coarse_solver
from lodocp.linalg.matrix import Matrix
from lodocp.multiscale.compressed import compressed_space, compression
from lodocp.multiscale.lod import galerkin
from lodocp.multiscale.moments import moment_coordinates, moment_window
from lodocp.multiscale.paper import hat_correctors, hat_patches
from lodocp.substructure import condensation

KINDS = {
    "fine": lodocp.FineSolver,
    "multigrid": lambda problem: lodocp.FineSolver(problem, rtol=0.01),
    "coarse": lodocp.CoarseSolver,
    "default": lodocp.MultiscaleSolver,
    "decoupled": lambda problem: lodocp.MultiscaleSolver(problem, coupled=False),
    "paper": paper_solver,
    "paper, decoupled": lambda problem: paper_solver(problem, coupled=False),
    "schwarz": lambda problem: lodocp.MultiscaleSolver(problem, "schwarz", steps=3),
    "ideal": lambda problem: lodocp.MultiscaleSolver(problem, "ideal"),
}
OPTIONS = {
    "plain": {},
    "regions": {"observation": lambda x: x[1] > 0.3, "control_region": lambda x: x[0] < 0.7},
    "data": {"boundary_values": lambda x: x[0], "source": 2.0},
}


@pytest.fixture(scope="module")
def solver():
    return lodocp.MultiscaleSolver(square_problem(gamma=1e-2))


def planes(space, count):
    x = space.tabulate_dof_coordinates()
    return 1 + np.random.RandomState(0).normal(size=(count, 3)) @ x.T


@pytest.mark.parametrize("options", OPTIONS)
@pytest.mark.parametrize("kind", KINDS)
@poor_paper_space
def test_batches_equal_single_solves(kind, options):
    problem = square_problem(4, 5, gamma=1e-2, **OPTIONS[options])
    solver, count = KINDS[kind](problem), 2 if kind == "ideal" else 67
    targets, coarse = (
        planes(V, count) for V in (problem.function_space, problem.coarse_function_space)
    )
    last, is_cycled = solver.solve(targets[-1]), kind in ("default", "decoupled", "multigrid")
    rounding = 1e-5 if is_cycled else 1e-9  # The cycle has single precision.
    # The short coarse batch is solved for, and the long one pays for the quadratic form.
    for rows, on in [
        (targets, "fine"),
        (list(targets[-2:]), "fine"),
        (coarse[-2:], "coarse"),
        (coarse, "coarse"),
    ]:
        batch = solver.solve_many(rows, on)
        assert batch.states.shape == (len(rows), targets.shape[1])
        np.testing.assert_allclose(batch.states[-1], last.state.x.array, atol=rounding / 10)
        np.testing.assert_allclose(batch.controls[-1], last.control.x.array, atol=rounding)
        # A checked solve goes beyond the space, in which the costs of coarse targets are taken.
        is_exact = on == "fine" or kind not in ("default", "decoupled")
        assert batch.costs[-1] == pytest.approx(last.cost, rel=rounding / 10 if is_exact else 2e-3)
        assert batch[-1].relative_error(last).energy < rounding


@given(a=st.floats(-1e3, 1e3), b=st.floats(-1e3, 1e3))
def test_the_state_is_linear_in_the_target(solver, a, b):
    targets = [1.0, lambda x: x[0], lambda x: a + b * x[0]]
    states = solver.solve_many(targets, rtol=np.inf).states
    np.testing.assert_allclose(states[2], a * states[0] + b * states[1], atol=1e-10)


def test_cost_and_norms_are_those_of_the_fields(solver):
    solution, fine = solver.solve(2.0), lodocp.FineSolver(solver.problem).solve(2.0)

    y, u, p = solution.state, solution.control, solution.adjoint
    assert solution.cost == pytest.approx((norm(y - 2) ** 2 + 1e-2 * norm(u) ** 2) / 2, rel=1e-12)
    assert solution.norm().l2 == pytest.approx(np.hypot(norm(p), 0.1 * norm(y)))
    error = solution.relative_error(fine)
    assert error.state == pytest.approx(norm(y - fine.state) / norm(fine.state))
    assert error.control == pytest.approx(norm(u - fine.control) / norm(fine.control))


def test_one_rank_alone_may_read_a_solution(solver):
    solution = solver.solve(1.0)
    if COMM.rank == 0:
        assert "cost=0.4" in repr(solution)
        assert solution.state.x.array.max() > 0


@pytest.mark.parametrize("on", ["fine", "coarse"])
def test_one_rank_alone_may_read_the_costs_of_a_batch(solver, on):
    batch = solver.solve_many([1.0, 2.0], on)
    if COMM.rank == 0:
        assert batch.costs[1] == pytest.approx(4 * batch.costs[0])


@pytest.mark.parametrize("on", ["fine", "coarse"])
def test_a_generator_may_refill_one_array(solver, on):
    problem = solver.problem
    function = fem.Function(
        problem.function_space if on == "fine" else problem.coarse_function_space
    )

    def targets(as_array):
        for level in (1.0, 2.0, 3.0):
            function.x.array[:] = level
            yield function.x.array if as_array else function

    for as_array in (False, True):
        costs = solver.solve_many(targets(as_array), on).costs
        np.testing.assert_allclose(costs / costs[0], [1, 4, 9])


def test_pickling_says_what_to_keep_instead(solver):
    for result in (solver.solve(1.0), solver.solve_many([1.0])):
        with pytest.raises(TypeError, match=r"cannot be pickled.*Keep"):
            pickle.dumps(result)


def test_a_zero_target_gives_zero(solver):
    for solution in (solver.solve(0.0), solver.solve(0.0, rtol=1e-8)):
        assert not solution.state.x.array.any()
        assert (solution.cost, solution.error_estimate, solution.iterations) == (0, 0, 0)
        assert solution.relative_error(solution) == (0, 0, 0, 0)
    empty = solver.solve_many([])
    assert (len(empty), len(empty.costs), len(empty.states)) == (0, 0, 0)


@pytest.mark.parametrize("limit", [0, 1000], ids=["PETSc", "dense"])
def test_solutions_outlive_their_solver_and_their_targets(limit, monkeypatch):
    monkeypatch.setattr(coarse_solver, "DENSE_LIMIT", limit)
    problem = square_problem()
    targets = planes(problem.function_space, 2)
    with lodocp.MultiscaleSolver(problem) as solver:
        early, late = solver.solve(targets[0]), solver.solve(targets[0])
        estimate, cost = early.error_estimate, early.cost
        batches = [
            solver.solve_many(targets),
            solver.solve_many(planes(problem.coarse_function_space, 2), "coarse"),
        ]
        targets[:] = 7
        solver.solve(5.0)
    assert late.error_estimate == pytest.approx(estimate)
    assert difference(late.state, early.state) < 1e-14
    for batch in batches:
        assert batch.costs[0] == pytest.approx(cost, rel=1e-3)
        assert batch[0].cost == pytest.approx(cost)
        assert batch.error_estimates[0] == pytest.approx(estimate)
    solver.close()
    with pytest.raises(ValueError, match="closed"):
        solver.solve(1.0)


def test_bad_calls_leave_the_solver_usable(solver):
    before, paper = solver.solve(1.0).cost, paper_solver(solver.problem)
    elsewhere = lodocp.ControlProblem(box("triangle", [4, 4], [2, 1]), 1.0, 1e-3)
    poisoned = planes(solver.problem.function_space, 3)
    poisoned[2, 0] = np.nan if COMM.rank == COMM.size - 1 else 0
    for call, kind, message in [
        (
            lambda: solver.solve(lambda x: np.where(x[1] > 0.9, np.nan, 1)),
            ValueError,
            "not finite at",
        ),
        (lambda: solver.solve(lambda x: x[:2]), ValueError, "must be scalar"),
        (lambda: solver.solve("hot"), TypeError, "target must be"),
        (lambda: solver.solve(1, rtol=0), ValueError, "rtol must be"),
        (lambda: paper.solve(1, gamma=1), ValueError, "coupled=False"),
        (lambda: paper.solve(1, bounds=(0, 1)), ValueError, "coupled=False"),
        (lambda: solver.solve_many(poisoned), ValueError, r"targets\[2\] is not finite"),
        (lambda: solver.solve_many(poisoned, "coarse"), ValueError, "must be \\(count"),
        (lambda: solver.solve_many([1], "middle"), ValueError, "on must be"),
        (lambda: solver.solve_many(1.0), TypeError, "use solve"),
        (lambda: solver.basis_function(36), ValueError, "0 to 35"),
        (
            lambda: solver.solve(1).relative_error(lodocp.solve(elsewhere, 1)),
            ValueError,
            "another domain",
        ),
    ]:
        with pytest.raises(kind, match=message):
            call()
    assert solver.solve(1.0).cost == before


@pytest.mark.parametrize(
    ("space", "owner", "name"),
    [
        ("moments", condensation.CondensedSystem, "_condense"),
        ("moments", moment_coordinates.MomentCoordinates, "_tie"),
        ("moments", moment_window.KernelCells, "_least_energy"),
        ("moments", moment_window.KernelCells, "_invert"),
        ("moments", compression, "_leading_vectors"),
        ("moments", compressed_space.CompressedBasis, "lumped"),
        ("paper", galerkin.CoupledGalerkin, "matrix"),
        ("paper", hat_patches.HatPatches, "_invert"),
        ("paper", hat_correctors.HatCorrectors, "_corrected"),
    ],
)
def test_a_failure_on_one_rank_is_raised_on_all(space, owner, name, monkeypatch):
    def fail(*_):
        raise FloatingPointError("injected")

    if COMM.rank == 0:
        monkeypatch.setattr(owner, name, fail)
    with pytest.raises(FloatingPointError, match="injected"):
        lodocp.MultiscaleSolver(square_problem(8), space=space)


@pytest.mark.filterwarnings("ignore:Diagonal number")
@pytest.mark.parametrize("limit", [0, 1000], ids=["PETSc", "dense"])
def test_a_failed_factorization_is_an_error(limit, monkeypatch):
    matrix = galerkin.DecoupledGalerkin.matrix
    monkeypatch.setattr(coarse_solver, "DENSE_LIMIT", limit)
    monkeypatch.setattr(
        galerkin.DecoupledGalerkin, "matrix", lambda *a: Matrix(matrix(*a).entries * 0, True)
    )
    with pytest.raises(RuntimeError, match="factorization failed"):
        lodocp.CoarseSolver(square_problem())
