"""Optima in time against the whole space-time system, and against a closed form."""

import numpy as np
import pytest
import ufl
from cases import COMM, box, rate, square_problem, unresolved_data
from hypothesis import given, settings
from hypothesis import strategies as st
from transient_cases import (
    FIELD_TERMS,
    RATE_TERMS,
    Season,
    SpaceTime,
    drawn_field_call,
    drawn_rate_call,
    measure,
    on_grid,
    on_site,
)

import lodocp
from lodocp.linalg.quadratic.solver import solve as solve_program
from lodocp.multigrid.run import Run
from lodocp.problem.forms import Forms

pytestmark = unresolved_data
FLAT = ("quadrilateral",)
RATES = {"shapes": ["point", "zone", "value"], "sensors": [], "walls": "fixed", "steps": 7}


def assert_within(season, solvers=("multiscale", "multigrid"), rtol=0.01):
    for name, errors, _, told in measure(season, solvers):
        assert not told, (season.name, name)
        assert max(errors.values()) < rtol, (season.name, name, errors)


@pytest.mark.parametrize("kind", ["everywhere", "regions", "wall", "sensors", "actuators"])
def test_each_kind_of_control(kind):
    assert_within(Season(1, kind, (), FLAT, steps=11))


@pytest.mark.parametrize("kind", ["regions", "actuators"])
def test_the_direct_solver_is_exact(kind):
    assert_within(Season(3, kind, ["bounds", "final_target"], FLAT, steps=4), ["direct"], 1e-5)


@pytest.mark.parametrize("kind", ["everywhere", "sensors", "actuators"])
def test_a_single_step(kind):
    assert_within(Season(5, kind, (), FLAT, steps=1), ["direct", "multigrid", "multiscale"])


@pytest.mark.parametrize(
    "terms",
    [["bounds"], ["sparsity", "price", "desired_control"], ["final_target", "no target"]],
    ids=" ".join,
)
def test_the_terms_of_a_distributed_control(terms):
    assert_within(Season(4, "everywhere", terms, FLAT, steps=9), ["multigrid"])


@pytest.mark.parametrize(
    "terms", [RATE_TERMS, ["price", "bounds", "total", "ramp"]], ids=["all", "linear"]
)
def test_the_terms_of_actuators(terms):
    assert_within(Season(2, "actuators", terms, FLAT, **RATES), ["multigrid"])


@pytest.mark.parametrize(
    "terms", [(), RATE_TERMS, ["price", "bounds", "total"]], ids=["alone", "all", "linear"]
)
def test_limits_on_the_integrals_over_the_time(terms):
    season = Season(2, "actuators", [*terms, "cumulative"], FLAT, **RATES)
    assert_within(season, ["multiscale"])


def test_sensors_with_gaps_and_bounds():
    assert_within(
        Season(6, "sensors", ["noise", "bounds", "final_target"], FLAT, steps=6), ["multigrid"]
    )


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["everywhere", "actuators"])
def test_all_terms_on_tetrahedra(kind):
    terms = FIELD_TERMS if kind == "everywhere" else RATE_TERMS
    assert_within(Season(8, kind, terms, ("tetrahedron",), steps=4), ["multiscale"])


@pytest.mark.slow
@pytest.mark.serial
@settings(max_examples=10)
@given(seed=st.integers(0, 1000), steps=st.integers(1, 18))
def test_drawn_problems(seed, steps):
    assert_within(
        Season(seed, None, ["final_target"][: seed % 2], ("triangle", *FLAT), steps), ["multigrid"]
    )


@pytest.mark.parametrize("kind", ["wall", "actuators"])
def test_simulate_gives_the_states_of_a_control(kind):
    season = Season(5, kind, (), FLAT, **(RATES if kind == "actuators" else {"steps": 7}))
    whole, site = SpaceTime(season), season.case.site()
    if kind == "actuators":
        control = drawn_rate_call(whole)[2] * season.random.normal(size=(7, 3))
        exact = whole.offset + whole.responses() @ control.ravel()
    else:
        control = (
            season.case.flow / season.case.length * season.random.normal(size=whole.offset.shape)
        )
        load = (control @ whole.controlled)[..., None]
        exact = whole.offset + whole.states(load, 0 * load)[..., 0]
    for solver in (lodocp.MultiscaleSolver, lodocp.FineSolver):
        run = solver(season.problem(site)).simulate(on_site(site, control), rtol=1e-5)
        error, size = (
            whole.norm(x, whole.dense.mass)
            for x in (on_grid(site, run.states) - exact, exact - exact.mean())
        )
        assert error < 1e-5 * size


@pytest.mark.parametrize("kind", ["everywhere", "sensors", "actuators"])
def test_misfit_chooses_gamma(kind):
    season = Season(1, kind, ["final_target"], FLAT, steps=5)
    whole, site = SpaceTime(season), season.case.site()
    target, call, *_ = (drawn_rate_call if kind == "actuators" else drawn_field_call)(whole)
    del call["gamma"]
    plan = lodocp.solve(
        season.problem(site), on_site(site, target), misfit=0.7, **on_site(site, call)
    )
    none = np.zeros((5, len(whole.controlled)))
    after, before = (
        whole.cost(y, none, target, 0.0, **call) for y in (on_grid(site, plan.states), whole.offset)
    )
    assert (after / before) ** 0.5 == pytest.approx(0.7, rel=0.02)
    assert plan.misfit == pytest.approx((after / before) ** 0.5, rel=1e-3)


def test_multipliers_are_the_change_of_the_cost():
    season = Season(1, "actuators", (), FLAT, **RATES | {"shapes": ["point", "zone"]})
    whole, site = SpaceTime(season), season.case.site()
    target, call, sizes = drawn_rate_call(whole)
    solver = lodocp.FineSolver(season.problem(site))
    free = solver.solve(on_site(site, target), **call)
    cap = free.rates.sum(axis=1) - 0.2 * sizes.min()
    move = 1e-4 * sizes.min() * (np.arange(7) == 4)
    less, plan, more = (
        solver.solve(on_site(site, target), total=(None, cap + k * move), **call)
        for k in (-1, 0, 1)
    )
    assert plan.multipliers["total"][4] < 0
    assert plan.multipliers["total"] @ move == pytest.approx((more.cost - less.cost) / 2, rel=1e-2)


def test_the_least_relaxation_of_state_bounds():
    season = Season(3, "actuators", (), FLAT, **RATES | {"shapes": ["point", "zone"]})
    whole, site = SpaceTime(season), season.case.site()
    sizes = drawn_rate_call(whole)[2]
    floor = np.where(whole.dense.x[0] > 0.6, whole.offset + 30, -np.inf)
    call = {"gamma": 1.0, "bounds": (-sizes, sizes), "state_bounds": (floor, np.inf)}
    program, on_state = whole.program(None, **call)
    least = solve_program(program.relaxed(1.0 * on_state)).x[-1]
    with pytest.raises(lodocp.InfeasibleError, match="least relaxation") as caught:
        lodocp.solve(season.problem(site), None, **on_site(site, call))
    assert caught.value.relaxation == pytest.approx(least, rel=0.01)
    assert (floor - on_grid(site, caught.value.solution.states)).max() == pytest.approx(
        least, rel=0.01
    )


def closed_form_errors(cells, steps):
    """The errors for y = sin(t) m, u = (1 - t^2) m and m = sin(pi x) sin(pi y), with s = 2."""
    gamma, eigenvalue, times = 1e-2, 2 * np.pi**2, np.linspace(0, 1, steps + 1)

    def mode(x):
        return np.sin(np.pi * x[0]) * np.sin(np.pi * x[1])

    def source(x, t):
        return (2 * np.cos(t) + eigenvalue * np.sin(t) - (1 - t**2)) * mode(x)

    def target(x, t):
        return (np.sin(t) + gamma * (4 * t + eigenvalue * (1 - t**2))) * mode(x)

    problem = lodocp.ControlProblem(box("quadrilateral", [cells] * 2), 1.0, gamma)
    season = lodocp.TransientProblem(problem, times, storage=2.0, source=source)
    plan = lodocp.solve(season, target, rtol=1e-7)
    shape, t = mode(problem.function_space.tabulate_dof_coordinates().T), times[1:, None]
    errors = plan.states - np.sin(t) * shape, plan.controls - (1 - t**2) * shape
    return [
        np.sqrt(np.mean(np.max(COMM.allgather(abs(x).max(axis=1)), axis=0) ** 2)) for x in errors
    ]


def test_first_order_in_the_step():
    steps = np.array([4, 8, 16])
    for errors in np.transpose([closed_form_errors(96, n) for n in steps]):
        assert rate(1 / steps, errors) == pytest.approx(1, abs=0.15)


@pytest.mark.slow
def test_second_order_in_the_mesh_size():
    cells = np.array([6, 9, 14])
    for errors in np.transpose([closed_form_errors(n, 6 * n**2) for n in cells]):
        assert rate(1 / cells, errors) == pytest.approx(2, abs=0.15)


@pytest.mark.parametrize("method", ["direct", "multigrid"])
def test_the_solvers_in_time_read_the_kkt_blocks(method, monkeypatch):
    """Four times the control's block is a quarter of gamma, for the state."""
    season = lodocp.TransientProblem(
        lodocp.ControlProblem(box("triangle", [12, 12]), 1.0, 1e-4), [0, 0.01, 0.03]
    )
    expected = lodocp.FineSolver(season, method).solve(1.0, gamma=2.5e-5).states
    kkt = Forms.kkt

    def changed(self, shift):
        blocks = kkt(self, shift)
        blocks[1][0] = (4 * blocks[1][0][0], blocks[1][0][1])
        return blocks

    monkeypatch.setattr(Forms, "kkt", changed)
    assert lodocp.FineSolver(season, method).solve(1.0).states == pytest.approx(expected, abs=1e-7)


def test_a_ufl_storage_is_integrated():
    """In a sealed square, the stored heat is all that was put in."""
    mesh = box("triangle", [6, 6])
    storage = 1 + ufl.SpatialCoordinate(mesh)[0] ** 2
    problem = lodocp.ControlProblem(mesh, 1e7, dirichlet=False)
    run = lodocp.FineSolver(lodocp.TransientProblem(problem, [0, 1, 3], storage)).simulate(4.0)
    assert run.states == pytest.approx(np.outer([3, 9], np.ones(run.states.shape[1])), rel=1e-5)


def test_a_newton_step_may_stall_below_the_tolerance_of_the_call(monkeypatch):
    """Late steps ask for more than the call needs. Missing that calls for no factorization."""
    problem = lodocp.TransientProblem(square_problem(8, 4, gamma=1e-7), [0, 0.01, 0.03, 0.06])
    exact = lodocp.FineSolver(problem, "direct").solve(1.0, bounds=(0, 300))
    bound_errors = Run._bound_errors

    def with_a_floor(self, move, going):
        bound_errors(self, move, going)
        self.error_bounds = np.maximum(self.error_bounds, 3e-3)
        self.distances = np.maximum(self.distances, 3e-3 * self._sizes)

    monkeypatch.setattr(Run, "_bound_errors", with_a_floor)
    found = lodocp.FineSolver(problem, rtol=0.01).solve(1.0, bounds=(0, 300))
    assert np.abs(found.states - exact.states).max() < 0.01
