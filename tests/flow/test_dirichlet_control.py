"""A wall's value as the control, against a reference without a penalty and a closed form."""

import math

import numpy as np
import pytest
import ufl
from cases import box, gathered, norm, rate, square_problem
from flow_cases import Flow, measure
from scipy.ndimage import gaussian_filter

import lodocp
from lodocp import ControlProblem, FineSolver, MultiscaleSolver

SMALL = {"cell": "quadrilateral", "n": 16, "steps": 0, "has_bounds": False, "peclet": 0.5}
pytestmark = pytest.mark.filterwarnings("ignore:(target|source) changes between the fine nodes")


def on_left(x):
    return x[0] < 1e-9


@pytest.mark.parametrize(
    "options",
    [
        {"form": "diffusion", "share_of_gamma": 1.0},
        {"form": "diffusion", "share_of_gamma": 1e-12, "cell": "tetrahedron", "n": 6},
        {"form": "velocity", "has_bounds": True},
        {"form": "velocity", "steps": 4},
        {"form": "diffusion", "steps": 3, "has_bounds": True},
        {"form": "diffusion", "kind": "dirichlet and sensors"},
        {"form": "velocity", "kind": "dirichlet and sensors", "steps": 4},
    ],
    ids=str,
)
def test_the_optimum(options):
    flow = Flow(7, **SMALL | {"kind": "dirichlet", "wall": "left", "contrast": 1e3} | options)
    for name, errors, _, told, _ in measure(flow, ["multiscale", "direct"]):
        assert not told
        assert max(errors.values()) < (1e-5 if name == "direct" else 0.01), (name, errors)


def on_a_rough_field(cells, steps):
    """A lognormal field with the control on its left wall, and a target."""
    noise = gaussian_filter(np.random.default_rng(0).normal(size=(cells, cells)), 1)
    field = lodocp.Raster(np.exp(2 * noise / noise.std()))
    walls = {"control_dirichlet": on_left, "dirichlet": lambda x: x[0] > 1 - 1e-9}
    problem = ControlProblem(lodocp.mesh_of(field), field, 1e-5, **walls)
    if not steps:
        return problem, lambda x: 0.5 + x[1]
    times = np.linspace(0, 0.2, steps + 1)
    return lodocp.TransientProblem(problem, times), lambda x, t: 5 * t * (0.5 + x[1])


@pytest.mark.parametrize("steps", [0, 4])
def test_the_cycle_takes_few_steps_on_a_rough_field(steps):
    problem, target = on_a_rough_field(80, steps)
    solution = FineSolver(problem, rtol=0.01).solve(target)
    assert 0 < solution.iterations <= 40
    assert max(solution.relative_error(FineSolver(problem).solve(target))) < 0.01


@pytest.mark.parametrize("steps", [0, 4])
def test_a_stall_that_cannot_be_factored_is_not_blamed_on_rounding(monkeypatch, steps):
    problem, target = on_a_rough_field(30, steps)
    monkeypatch.setattr("lodocp.multigrid.run.MOST_STEPS", 3)
    monkeypatch.setattr("lodocp.systems.multigrid.factors_fit", lambda fine: False)
    monkeypatch.setattr("lodocp.systems.in_time.solver.can_factor", lambda fine, steps: False)
    with pytest.raises(
        lodocp.ConvergenceError, match=r"after 3 .* stalled, .* too large to factor"
    ):
        FineSolver(problem, rtol=0.01).solve(target, rtol=1e-3)


@pytest.mark.falls_back("factoring the fine system")
def test_an_error_in_the_adjoint_that_the_cycle_cannot_reduce():
    """At a contrast of 1e6 the cycle settles 28% off, and no error in the state alone shows it."""
    for _, errors, _, told, _ in measure(Flow(187), ["multigrid"]):
        assert not told
        assert max(errors.values()) < 0.01


def test_a_factorization_is_refined_until_it_stays():
    """Its first answer has a backward error of 2e-11, and is 1% off."""
    flow = Flow(1064, kind="dirichlet", contrast=1e6, has_bounds=False, steps=0)
    for _, errors, _, told, _ in measure(flow, ["direct"]):
        assert not told
        assert max(errors.values()) < 1e-6


def closed_form_errors(n):
    """The state is harmonic, and on the wall the slope of p is gamma times the state."""
    domain = box("quadrilateral", [n, n])
    x = ufl.SpatialCoordinate(domain)
    y = ufl.sin(np.pi * x[1]) * ufl.sinh(np.pi * (1 - x[0])) / np.sinh(np.pi)
    p = 0.1 * x[0] * (1 - x[0]) * ufl.sin(np.pi * x[1])
    problem = ControlProblem(domain, 1.0, 0.1, control_dirichlet=on_left)
    solution = MultiscaleSolver(problem).solve(y - ufl.div(ufl.grad(p)), rtol=1e-7)
    return norm(solution.state - y), norm(solution.adjoint - p)


def test_second_order_against_a_closed_form():
    cells = np.array([32, 64, 128])
    for errors in np.transpose([closed_form_errors(n) for n in cells]):
        assert rate(1 / cells, errors) == pytest.approx(2, abs=0.2)


def rod(**data):
    ends = {"dirichlet": lambda x: x[0] % 1 < 1e-9, "control_dirichlet": on_left}
    return ControlProblem(box("quadrilateral", [10, 3]), 4.0, 1e-9, **ends | data)


def test_the_state_is_the_control_and_the_budget_has_its_flux():
    solution = MultiscaleSolver(rod(boundary_values=300.0)).solve(
        lambda x: 310 - 10 * x[0], rtol=1e-6
    )
    assert solution.at([[0, 0.4]]).control == pytest.approx(310, abs=1e-3)
    assert solution.at([[0, 0.4]]).state == pytest.approx(310, abs=1e-3)
    assert dict(solution.budget()) == pytest.approx({"control": 40, "walls": -40}, rel=1e-3)
    assert solution.flux(on_left) == pytest.approx(40, rel=1e-3)
    assert norm(solution.applied) == 0


def test_the_other_keywords_of_a_solve():
    solver = MultiscaleSolver(rod(), rtol=1e-4)
    wall = [[0, 0.5]]
    ramp = lambda x: 1 - x[0]  # noqa: E731
    assert solver.solve(ramp, total=(None, 0.5)).at(wall).control == pytest.approx(0.5, rel=0.01)
    assert solver.solve(ramp, misfit=0.25).at(wall).control == pytest.approx(0.75, rel=0.02)
    assert solver.solve(ramp, price=0.1, gamma=1 / 3).at(wall).control == pytest.approx(
        0.35, rel=0.01
    )
    assert solver.solve_many([ramp] * 3).costs == pytest.approx([0.5e-9] * 3, abs=1e-7)


@pytest.mark.falls_back("factoring the fine system")
def test_bounds_on_the_state():
    solver = MultiscaleSolver(rod(), rtol=1e-3)
    wall = [[0, 0.5]]
    ramp = lambda x: 1 - x[0]  # noqa: E731
    capped = solver.solve(
        ramp, state_bounds=(None, lambda x: np.where(x[0] > 0.49, 0.2, np.inf)), gamma=1e-3
    )
    assert capped.at(wall).control == pytest.approx(0.4, rel=0.01)
    with pytest.raises(lodocp.InfeasibleError):
        solver.solve(
            ramp, bounds=(0, 1), state_bounds=(lambda x: 1.1 * ramp(x) - 9 * (x[0] < 0.3), None)
        )


def test_the_state_of_a_given_control():
    solver = FineSolver(rod(), rtol=1e-8)
    points, values = gathered(solver.solve_state(2.0))
    assert values == pytest.approx(2 - 2 * points[:, 0], abs=1e-6)
    with pytest.raises(lodocp.InfeasibleError, match="below the obstacle"):
        solver.solve_state(2.0, obstacle=lambda x: 3 - 4 * x[0])


def test_bad_statements_are_refused():
    with pytest.raises(ValueError, match="control_dirichlet marks no boundary facet"):
        square_problem(4, 2, control_dirichlet=lambda x: x[0] > 2)
    with pytest.raises(ValueError, match="both say where the control acts"):
        square_problem(4, 2, control_dirichlet=on_left, wells=[[0.5, 0.5]])
    problem = square_problem(4, 2, control_dirichlet=on_left)
    for make in (
        lodocp.CoarseSolver,
        lambda problem: MultiscaleSolver(problem, space="paper"),
        lambda problem: MultiscaleSolver(problem).solve(1.0, rtol=math.inf),
    ):
        with pytest.raises(ValueError, match="cannot serve control_dirichlet"):
            make(problem)
    with pytest.raises(ValueError, match="less than a thousandth of a cell"):
        lodocp.TransientProblem(problem, [0, 1e-14])


def test_on_the_command_line(run):
    line = "solve --coefficient 1 --size 1 1 --coarse 4 4 --refinement 4 --target 1 --gamma 1e-6"
    still = run(f"{line} --control-dirichlet left --dirichlet none --robin 0")
    assert still["solutions"][0]["cost"] == pytest.approx(0.5e-6, rel=0.02)
    carried, against = (
        run(f"{line} --control-dirichlet left --velocity {w} 0") for w in (200, -200)
    )
    assert carried["solutions"][0]["cost"] < 0.2 < against["solutions"][0]["cost"]


def test_a_weak_reaction_counts_in_the_cells_along_the_wall():
    """Sensors make the solver refine its responses, with the rows' sums apart from the rest."""
    problem = rod(reaction=20.0, sensors=[[0.5, 0.5]])
    solution = MultiscaleSolver(problem).solve([1.0])
    state = FineSolver(problem, "direct").solve_state(solution.control)
    assert norm(solution.state - state) < 1e-8 * norm(state)
