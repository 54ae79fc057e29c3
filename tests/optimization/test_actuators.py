"""Actuators and sensors of every shape, with every term of the cost, against dense optima.

benchmarks/actuators.py runs the whole sweep.
"""

import math

import numpy as np
import pytest
import ufl
from actuator_cases import SHAPES, SOLVERS, TERMS, Case, Dense, Site, drawn_call, measure, on_site
from cases import COMM, box, rough
from dolfinx import fem
from scipy.optimize import LinearConstraint

import lodocp
from lodocp import ControlProblem, FineSolver, InfeasibleError, Screen, WallFlux, WallValue

PLANE = ("triangle", "quadrilateral")


def assert_optimal(case, terms=None, solvers=("direct",)):
    for name, errors, _, warnings in measure(case, terms, solvers):
        assert not warnings and errors.pop("budget") < 1e-8, (case.name, name)
        assert errors.pop("cost") < 0.01 and max(errors.values()) < 1e-4, (case.name, name, errors)


@pytest.mark.parametrize("shape", SHAPES)
def test_each_shape_alone(shape):
    sensors = [] if shape == "value" else [shape, "point"]
    assert_optimal(Case(1, PLANE, [shape], sensors, "fixed"), [])


@pytest.mark.parametrize("term", [*TERMS, "no target"])
def test_each_term_alone_with_all_shapes(term):
    terms = [term] + ["state_bounds"] * (term == "no target")
    assert_optimal(Case(2, PLANE, SHAPES, SHAPES[:-1] * 2, "robin"), terms)


@pytest.mark.parametrize("walls", ["fixed", "sealed"])
def test_all_terms_together_in_every_solver(walls):
    assert_optimal(Case(3, PLANE, SHAPES[:-1], SHAPES[:-1], walls), TERMS, SOLVERS)


@pytest.mark.slow
@pytest.mark.falls_back("factoring the fine system")
@pytest.mark.parametrize("seed", range(12))
def test_drawn_cases(seed):
    assert_optimal(Case(seed), solvers=["direct", "multiscale"])


def test_rates_that_only_a_tiny_gamma_decides():
    """Six actuators serve two sensors, and kelvins set the gamma of rates in cubic metres."""
    assert_optimal(Case(120), solvers=["multigrid"])


@pytest.fixture(scope="module")
def mixed():
    """A part with one actuator of each shape, its dense model and a solver."""
    case = Case(13, PLANE, SHAPES, SHAPES[:-1], "fixed")
    case.values, case.flow, case.level = case.values / case.values.mean(), 1.0, 20.0
    site = case.site()
    with FineSolver(case.problem(site)) as solver:
        yield site, Dense(case), solver


def test_multipliers_are_the_change_of_the_cost_when_a_limit_moves(mixed):
    _, dense, solver = mixed
    rows = np.array([[1.0, -1, 0, 0, 2, 0], [0, 1, 1, 0, 0, 0], [1, 0, 0, 0, 0, 0]])
    target = dense.reads @ (dense.offset + 5)
    free = solver.solve(target, gamma=1e-2).rates
    limits = np.array([free.sum() - 3, *(rows @ free + [-1, 2, 1e5])])

    def solve(total, first, second, third):
        one, two = (
            LinearConstraint(rows[0], first, first),
            LinearConstraint(rows[1:], [second, -np.inf], [second, third]),
        )
        return solver.solve(
            target, gamma=1e-2, price=0.1, total=(total, total), constraints=[one, two]
        )

    multipliers = solve(*limits).multipliers
    found = np.concatenate([[multipliers["total"]], *multipliers["constraints"]])
    slopes = [
        (solve(*limits + step).cost - solve(*limits - step).cost) / 2e-3
        for step in 1e-3 * np.eye(4)
    ]
    np.testing.assert_allclose(found, slopes, rtol=1e-5, atol=1e-8)
    assert found[:3].all() and found[3] == 0
    assert solver.solve(target).multipliers == {}


def test_a_bound_just_above_the_tolerance_takes_one_rough_correction(mixed, caplog):
    _, dense, direct = mixed
    target = dense.reads @ (dense.offset + 5)
    matrix, data = dense.tracking(target, None)
    stacked = np.vstack([matrix, 0.1 * np.eye(len(SHAPES))])
    exact = np.linalg.lstsq(stacked, np.pad(data, (0, len(SHAPES))))[0]
    with FineSolver(direct.problem, rtol=0.01) as solver:
        rtol = solver.solve(target, gamma=1e-2).error_estimate / 3
        with caplog.at_level("DEBUG", "lodocp"):
            solution = solver.solve(target, gamma=1e-2, rtol=rtol)
    assert "refining the responses" not in caplog.text
    assert np.linalg.norm(solution.rates - exact) / np.linalg.norm(exact) < rtol
    assert solution.error_estimate <= rtol


def test_the_least_relaxation_can_be_met_and_no_less(mixed):
    site, dense, solver = mixed
    call = {"bounds": (-1, 1), "gamma": 0, "price": 1}
    with pytest.raises(InfeasibleError, match="least relaxation") as caught:
        solver.solve(None, state_bounds={"zone 4": (1e3, None)}, **call)
    relaxation, nearest = caught.value.relaxation, caught.value.solution
    state = site.on_grid(nearest.state)
    np.testing.assert_allclose(state, dense.offset + dense.responses @ nearest.rates, atol=1e-8)
    assert state[(dense.x >= 0.5).all(axis=0)].min() == pytest.approx(1e3 - relaxation)
    solver.solve(None, state_bounds={"zone 4": (1e3 - relaxation, None)}, **call)
    with pytest.raises(InfeasibleError):
        solver.solve(None, state_bounds={"zone 4": (1e3 - 0.999 * relaxation, None)}, **call)


def test_bounds_on_the_state_alone_may_bound_a_linear_program(mixed):
    site, dense, solver = mixed
    lower = dict.fromkeys(list(dense.case.actuators)[:2], 0) | dict.fromkeys(
        list(dense.case.actuators)[2:], -1
    )
    solution = solver.solve(None, gamma=0, price=-1, bounds=(lower, None), state_bounds=(None, 30))
    dense.inside = np.zeros(6)
    limits = {"bounds": (np.array(list(lower.values())), np.inf), "state_bounds": (-np.inf, 30)}
    assert solution.cost == pytest.approx(dense.optimum(None, 0.0, -1.0, **limits)[1], rel=1e-7)
    assert site.on_grid(solution.state).max() == pytest.approx(30) and math.isnan(solution.misfit)


def test_rates_that_the_bounds_on_the_state_hold_at_zero():
    site = Site("triangle", 12)
    problem = ControlProblem(site.tagged, rough, 0, actuators={"a": "zone 1", "b": (0.7, 0.6)})
    solver = FineSolver(problem, rtol=0.01)
    for target, call in ((None, {"price": -1}), (1.0, {"gamma": 1e-6})):
        assert abs(solver.solve(target, state_bounds=(None, 0), **call).rates).max() < 1e-9


def test_a_state_and_a_gradient_with_a_wall_value(mixed):
    site, dense, solver = mixed
    rates, target = np.array([1.0, -2, 0.5, 3, 1, 25]), np.arange(5.0)
    state = dense.offset + dense.responses @ rates
    np.testing.assert_allclose(site.on_grid(solver.solve_state(rates)), state, atol=1e-8)
    cost, gradient = solver.cost_and_gradient(rates, target, gamma=0.5)
    deviation = dense.reads @ state - target
    assert cost == pytest.approx(deviation @ deviation / 2 + rates @ rates / 4)
    np.testing.assert_allclose(gradient, deviation @ dense.reads @ dense.responses + rates / 2)


def test_a_batch_has_the_answers_of_single_solves(mixed):
    _, _, solver = mixed
    targets = 20 + np.random.RandomState(0).rand(3, 5)
    targets[:, 1] = np.nan
    for call in ({"price": 0.1}, {"total": (None, 5), "sparsity": 0.1}):
        call |= {"gamma": 1e-3, "noise": [1, np.inf, 0.1, 2, 1]}
        batch, last = solver.solve_many(targets, **call), solver.solve(targets[-1], **call)
        np.testing.assert_allclose(batch.rates[-1], last.rates, atol=1e-9)
        np.testing.assert_allclose(batch.readings[-1], last.readings)
        assert batch.costs[-1] == pytest.approx(last.cost)
        assert batch[-1].multipliers == pytest.approx(last.multipliers)


def test_a_misfit_with_noise_and_a_price(mixed):
    _, dense, solver = mixed
    noise, target = np.array([1e-3, 2e-3, 1e-2, 1e-3, 1e-3]), dense.reads @ (dense.offset + 5)
    solution = solver.solve(target, noise=noise, misfit=0.3, price=1.0)
    distances = (
        np.linalg.norm((x - target) / noise)
        for x in (solution.readings, dense.reads @ dense.offset)
    )
    assert np.divide(*distances) == pytest.approx(0.3, rel=0.02)


@pytest.mark.parametrize("nested", [False, True])
def test_a_saved_space_keeps_every_shape(nested, shared_path):
    site = Site("triangle", 6)
    meshes = lodocp.NestedMeshes(site.tagged, 3) if nested else site.tagged
    fine = meshes.fine if nested else site.mesh
    z = ufl.TestFunction(fem.functionspace(fine, ("Lagrange", 1)))
    shapes = {"zone": "zone 2", "probe": (0.3, 0.4), "fan": WallFlux("lid")}
    shapes |= {"W": Screen((0.6, 0.9), (0.7, 0.2)), "form": z * ufl.ds + 2 * z * ufl.dx}
    actuators = shapes | {"clamp": WallValue("base")}
    problem = ControlProblem(
        meshes, rough, 0, dirichlet="left", boundary_values=7.0, actuators=actuators, sensors=shapes
    )
    solver = lodocp.MultiscaleSolver(problem)
    solver.save(shared_path / "space.h5")
    call = {"target": [8, 9, 8, 9, 50], "bounds": (0, 9), "price": 0.01, "sparsity": 0.01}
    expected = solver.solve(**call)
    for comm in (COMM, lodocp.communicators.MPI.COMM_SELF):
        loaded = lodocp.MultiscaleSolver.load(shared_path / "space.h5", comm).solve(**call)
        assert loaded.actuators == pytest.approx(expected.actuators, abs=1e-6)
        assert loaded.sensors == pytest.approx(expected.sensors)
        assert loaded.budget() == pytest.approx(expected.budget(), abs=1e-6)
        assert loaded.flux("lid") == pytest.approx(expected.flux("lid"), abs=1e-6)


def test_the_applied_control_of_a_zone_is_even_and_stays_inside():
    site = Site("quadrilateral", 8, length=2.0)
    problem = ControlProblem(site.tagged, 1.0, actuators={"a": "zone 1", "b": {2, 4}})
    applied = lodocp.solve(problem, None, bounds=([3, 8], [3, 8])).applied
    squares = [fem.assemble_scalar(fem.form(applied**2 * site.dx(tag))) for tag in (1, 2, 3, 4)]
    np.testing.assert_allclose(COMM.allreduce(np.array(squares)), [9, 16, 0, 16], atol=1e-12)


@pytest.mark.parametrize("cell", ["quadrilateral", "hexahedron", "tetrahedron", "interval"])
def test_a_screen_along_edges_shares_its_load_by_the_layers_conductivity(cell):
    """Across the screen the layers conduct 1 and 3, so its reading of the height is 9/16."""
    d = {"interval": 1, "quadrilateral": 2}.get(cell, 3)

    def layers(x):
        across = np.where(x[d - 1] > 0.5, 3.0, 1.0) * np.where(x[d - 1] > 0.75, 1e8, 1)
        return np.array(
            [across / 2, 2 * across, 1 + 0 * across] if d == 3 else [across, 1 + 0 * across][:d]
        )

    well = Screen([0.5] * (d - 1) + [0.75], [0.5] * (d - 1) + [0.25])
    problem = ControlProblem(
        box(cell, [4] * d), layers, sensors={"W": well}, dirichlet=lambda x: x[0] < 1e-9
    )
    columns = lodocp.problem.control.data_of(problem).observation.columns
    heights = problem.function_space.tabulate_dof_coordinates()[:, d - 1]
    assert columns.values(heights) == pytest.approx([9 / 16], rel=1e-12)


def test_a_slanted_screen_reads_the_mean_along_it():
    well = Screen((0.1, 0.2, 0.9), (0.8, 0.7, 0.15))
    problem = ControlProblem(box("hexahedron", [5, 4, 3]), 1.0, sensors={"W": well})
    x = problem.function_space.tabulate_dof_coordinates()
    line = np.linspace(well.top, well.bottom, 100_001)
    reading = lodocp.problem.control.data_of(problem).observation.columns.values(x.prod(axis=1))
    assert reading == pytest.approx([np.trapezoid(line.prod(axis=1), dx=1e-5)])


def test_galerkin_answers_on_nested_meshes_come_near():
    site = Site("quadrilateral", 8)
    shapes = {"a": "zone 2", "fan": WallFlux("lid"), "clamp": WallValue("base")}
    problem = ControlProblem(
        lodocp.NestedMeshes(site.tagged, 4), 1.0, 0, dirichlet="left", actuators=shapes
    )
    call = {"target": lambda x: x[0], "total": (None, 1.5), "bounds": (0, None)}
    exact = FineSolver(problem).solve(**call)
    for solver in (lodocp.CoarseSolver(problem), lodocp.MultiscaleSolver(problem, space="paper")):
        assert solver.solve(**call, rtol=0.01).relative_error(exact).control < 1e-6
        assert solver.solve(**call).relative_error(exact).state < 0.3


def faults(site):
    z = ufl.TestFunction(site.space)
    return {
        "empty": (lambda x: x[0] > 2, r"actuators\['it'\] is empty"),
        "unknown": ("zone 9", r"actuators\['it'\] names 'zone 9'"),
        "outside": (
            Screen((0.5, 3), (0.5, 2)),
            r"\['it'\] ends at x = \(0.5, 3\), which is outside",
        ),
        "short": (Screen((0.5, 0.5), (0.5, 0.5)), r"\['it'\] has no length"),
        "3D": (Screen((0.5, 0.5, 1), (0.5, 0.5, 2)), r"top of actuators\['it'\] has shape"),
        "point": ((2.0, 0.5), r"\['it'\], x = \(2, 0.5\), is outside"),
        "wall": ("lid", r"\['it'\] names a wall.*WallFlux.*WallValue"),
        "fixed": (WallFlux("left"), r"\['it'\] is on the Dirichlet boundary"),
        "no facet": (WallValue(lambda x: x[0] > 2), r"\['it'\] marks no boundary facet"),
        "twice": (WallValue(["base", "lid"]), r"\['it'\] sets the state on facets that an earlier"),
        "bilinear": (ufl.TrialFunction(site.space) * z * ufl.dx, r"\['it'\] has 2 test and trial"),
        "no measure": (2 * z, r"\['it'\] must be a UFL form"),
        "zero": (site.constant(0) * z * site.dx, r"\['it'\] is zero everywhere"),
        "on Dirichlet": (z * site.ds(1), r"\['it'\] lies on the Dirichlet boundary"),
        "other mesh": (
            Site("triangle", 2).form(1.0),
            r"\['it'\], or a Function in it, is on another",
        ),
        "nothing": (None, r"\['it'\] is None"),
    }


def test_a_bad_shape_is_named_with_its_cause():
    site = Site("triangle", 4)
    for shape, words in faults(site).values():
        with pytest.raises((ValueError, TypeError), match=words):
            actuators = {"clamp": WallValue("base"), "it": shape}
            ControlProblem(site.tagged, 1.0, dirichlet="left", actuators=actuators)
    with pytest.raises(ValueError, match=r"sensors\['it'\] is a WallValue"):
        ControlProblem(site.tagged, 1.0, sensors={"it": WallValue("base")})
    with pytest.raises(ValueError, match="wells and actuators both"):
        ControlProblem(site.tagged, 1.0, wells=[(0.5, 0.5)], actuators={"a": "zone 1"})
    with pytest.warns(UserWarning, match=r"taken for a point.*the set \{1\}"):
        ControlProblem(site.tagged, 1.0, dirichlet="left", actuators={"a": [1, 1]})


def test_a_screen_through_inactive_cells_says_so():
    field = lodocp.Raster(np.ones((4, 4)), active=np.arange(16).reshape(4, 4) != 9)
    with pytest.warns(UserWarning, match=r"\['W'\], the screen.*25% of its length outside"):
        ControlProblem(lodocp.mesh_of(field), field, actuators={"W": Screen((0.3, 1), (0.3, 0))})
    with pytest.raises(ValueError, match=r"\['W'\], the screen.*is outside the domain"):
        ControlProblem(
            lodocp.mesh_of(field), field, actuators={"W": Screen((0.3, 0.7), (0.3, 0.6))}
        )


@pytest.mark.parametrize(
    ("call", "words"),
    [
        ({"constraints": [LinearConstraint(np.ones((1, 5)), 0, 1)]}, "5 column.*6 actuators"),
        ({"constraints": [(np.ones(6), 0, 1)]}, r"constraints\[0\] must be a scipy"),
        ({"constraints": LinearConstraint(np.ones(6), 2, 1)}, "has the limits 2 and 1"),
        (
            {
                "constraints": LinearConstraint(np.eye(6)[:2], 2),
                "total": (None, 0),
                "bounds": (0, None),
            },
            r"meet total together with row . of constraints\[0\]",
        ),
        ({"gamma": 0, "price": {"zone 1": -1}, "target": None}, r"unbounded.*\['zone 1'\] rises"),
        ({"price": {"heater": 1}}, "price and actuators do not both have 'heater'"),
        ({"price": [1, 2]}, "there are 6 actuators"),
        ({"price": np.inf}, r"price is inf at actuators\['point 0'\]"),
        ({"sparsity": {"zone 1": -1}}, r"sparsity is -1 at actuators\['zone 1'\]"),
        ({"noise": [1, 1, 0, 1, 1]}, r"noise is 0 at sensors\['form 2'\]"),
        ({"noise": {"point 0": 1}}, "noise and sensors do not both have"),
        ({"noise": np.inf}, "leaves out every reading"),
        ({"noise": 1, "target": None}, "With target=None, leave it out"),
        ({"total": 3}, "total must be a pair"),
        ({"total": (3, 2)}, "lower <= upper"),
        ({"total": (7, None), "bounds": (0, 1)}, "a total from 0 to 6"),
        ({"bounds": {"zone 1": 3}}, r"bounds\['zone 1'\] must be a pair"),
        ({"misfit": 0.5, "target": None}, "misfit is a distance from the target"),
        ({"gamma": -1}, "positive"),
    ],
)
def test_a_bad_keyword_is_named_with_its_cause(mixed, call, words):
    with pytest.raises((ValueError, TypeError), match=words):
        mixed[2].solve(**{"target": 1.0} | call)


def test_a_sealed_domain_needs_a_target_for_its_constant():
    case = Case(3, PLANE, ["point", "zone"], ["point"], "sealed")
    with pytest.raises(ValueError, match=r"not determined.*has no target"):
        lodocp.solve(case.problem(case.site()), None, price=1)


def test_more_actuators_than_fit_are_refused_before_any_is_placed():
    def never(x):
        raise AssertionError

    with pytest.raises(MemoryError, match="Answering 300000 actuators"):
        ControlProblem(box("triangle", [8, 8]), 1.0, actuators=[never] * 300_000)


def test_drawn_calls_reach_their_limits():
    """The sweep would show little if its limits were never active."""
    case = Case(3, PLANE, SHAPES[:-1], SHAPES[:-1], "fixed")
    site, dense = case.site(), Dense(case)
    target, call = on_site(site, *drawn_call(dense, TERMS))
    solver = FineSolver(case.problem(site))
    free = {key: call[key] for key in call.keys() - {"total", "constraints", "state_bounds"}}
    assert solver.solve(target, **free).cost < solver.solve(target, **call).cost
