"""What enters the domain over the whole time, and limits on that."""

import numpy as np
import pytest
import ufl
from cases import COMM, box, rough
from dolfinx import fem
from scipy.optimize import LinearConstraint
from transient_cases import SOLVERS

import lodocp
from lodocp import ControlProblem, TransientProblem

TIMES = np.array([0, 0.01, 0.03, 0.04, 0.1])
WELLS = {"a": (0.3, 0.4), "b": (0.7, 0.6)}


def left(x):
    return x[0] < 1e-9


def right(x):
    return x[0] > 1 - 1e-9


def integral(form):
    return COMM.allreduce(fem.assemble_scalar(fem.form(form)))


@pytest.mark.parametrize("solver", SOLVERS)
def test_a_state_that_rises_with_its_walls(solver):
    """For y = x + 2 t, the source fills the storage, and the flux 3 passes from right to left."""
    ends = {"dirichlet": lambda x: left(x) | right(x)}
    problem = ControlProblem(box("quadrilateral", [8, 8]), 3.0, **ends)
    data = {"source": 10.0, "boundary_values": lambda x, t: x[0] + 2 * t}
    season = TransientProblem(problem, TIMES, 5.0, lambda x: x[0], **data)
    run = SOLVERS[solver](season).simulate(0.0, rtol=1e-6)
    expected = {"control": 0, "source": 1, "storage": -1, "walls": 0}
    assert run.budget() == pytest.approx(expected, abs=1e-5)
    assert [run.flux(left), run.flux(right)] == pytest.approx([-0.3, 0.3], rel=1e-4)


@pytest.mark.parametrize("solver", ["direct", "multiscale"])
@pytest.mark.parametrize(
    "data",
    [
        {"wells": WELLS, "dirichlet": left, "boundary_values": 300.0, "flux": 2.0},
        {"dirichlet": False, "robin": 4.0, "reaction": 3.0, "control_boundary": right},
        {"dirichlet": False},
        {"dirichlet": False, "velocity": [9.0, 0.0]},
        {"control_dirichlet": left, "dirichlet": right, "velocity": [9.0, 1.0]},
    ],
    ids=" ".join,
)
def test_the_budget_against_dolfinx_s_integrals(solver, data):
    level = data.get("boundary_values", 1.0)
    problem = ControlProblem(box("triangle", [12, 12]), rough, 1e-3, **data)
    season = TransientProblem(problem, TIMES, 7.0, level, source=lambda x, t: 100 * t * x[0])
    plan = SOLVERS[solver](season).solve(lambda x, t: level + 20 * t * x[1])
    budget = plan.budget()
    steps = np.diff(TIMES)
    assert budget["source"] == pytest.approx(50 * steps @ TIMES[1:])
    assert budget["storage"] == pytest.approx(integral(7 * (level - plan[-1].state) * ufl.dx))
    size = max(map(abs, budget.values()))
    assert abs(sum(budget.values())) < (1e-8 if solver == "direct" else 0.01) * size
    if "wells" in data:
        assert [budget["a"], budget["b"]] == pytest.approx(steps @ plan.rates)
        assert plan.flux(right) == pytest.approx(2 * TIMES[-1])
    if "robin" in data:
        lost = steps @ [integral(4 * step.state * ufl.ds) for step in plan]
        assert budget["walls"] == pytest.approx(-lost, rel=0.01)


def test_a_flux_in_time_is_counted_with_the_source_also_in_a_saved_space(shared_path):
    problem = ControlProblem(box("triangle", [8, 8]), 1.0, dirichlet=left, source=1.0, flux=9.0)
    season = TransientProblem(problem, TIMES, flux=lambda x, t: t + 0 * x[0])
    lodocp.MultiscaleSolver(season).save(shared_path / "season.h5")
    budget = lodocp.MultiscaleSolver.load(shared_path / "season.h5").simulate(0.0).budget()
    assert budget["source and flux"] == pytest.approx(np.diff(TIMES) @ (1 + 3 * TIMES[1:]))
    assert sum(budget.values()) == pytest.approx(0, abs=1e-8)


@pytest.fixture(scope="module")
def pumps():
    problem = ControlProblem(box("triangle", [12, 12]), rough, 1e-5, wells=WELLS)
    return lodocp.MultiscaleSolver(TransientProblem(problem, 86400 * TIMES, 86400.0))


def test_the_shadow_price_of_a_cumulative_limit(pumps):
    volume = pumps.solve(1.0).budget()["a"] / 2

    def within(limit):
        limits = [LinearConstraint([0, 1], lb=-1e20), LinearConstraint([[1, 0]], ub=limit)]
        return pumps.solve(1.0, cumulative=limits, rtol=1e-5)

    plan = within(volume)
    assert plan.budget()["a"] == pytest.approx(volume)
    slope = (within(1.01 * volume).cost - within(0.99 * volume).cost) / (0.02 * volume)
    assert np.concatenate(plan.multipliers["cumulative"]) == pytest.approx([0, slope], rel=1e-3)


def test_a_volume_beyond_1e20_is_still_a_limit():
    """Only a rate of that size stands for no limit."""
    problem = ControlProblem(box("triangle", [6, 6]), 1.0, 0, wells=WELLS)
    eons = TransientProblem(problem, [0, 1e22, 2e22])
    enough = LinearConstraint([1, 1], lb=3e22)
    plan = lodocp.solve(eons, None, price=[1, 2], bounds=(0, 1), cumulative=enough)
    assert plan.rates.mean(axis=0) == pytest.approx([1, 0.5], rel=1e-5)


def test_cumulative_limits_that_cannot_be_met(pumps):
    enough = LinearConstraint([1, 1], lb=86400 * TIMES[-1] * 3)
    with pytest.raises(lodocp.InfeasibleError, match="meet cumulative"):
        pumps.solve(1.0, bounds=(0, 1), cumulative=enough)
    with pytest.raises(lodocp.InfeasibleError) as error:
        pumps.solve(None, cumulative=enough, state_bounds=(None, 1e-3))
    assert error.value.relaxation > 0
    assert error.value.solution.rates.sum(axis=1) @ np.diff(TIMES) == pytest.approx(0.3, rel=1e-4)
    with pytest.raises(ValueError, match=r"cumulative\[0\] has 3 column"):
        pumps.solve(1.0, cumulative=LinearConstraint([1, 1, 1], ub=1))
    with pytest.raises(ValueError, match="cumulative belongs to a problem in time"):
        lodocp.solve(pumps.problem.problem, 1.0, cumulative=enough)
