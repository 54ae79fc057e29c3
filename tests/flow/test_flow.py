"""Problems with a velocity or an unsymmetric form, against SciPy and against closed forms."""

import math

import numpy as np
import pytest
import ufl
from actuator_cases import Case
from actuator_cases import measure as measure_rates
from cases import COMM, box, difference, gathered, norm, rate, rough, square_problem, tagged_square
from dolfinx import fem
from flow_cases import FORMS, Flow, Reference, drawn_call, measure
from hypothesis import given, settings
from hypothesis import strategies as st
from transient_cases import Season
from transient_cases import measure as measure_season

import lodocp
from lodocp import ControlProblem, FineSolver, MultiscaleSolver
from lodocp.problem.control import data_of
from lodocp.systems.coercivity import lacks_coercivity
from lodocp.systems.multigrid import MultigridSolver

SMALL = {"cell": "quadrilateral", "n": 16, "steps": 0, "has_bounds": False, "peclet": 8.0}
may_factor = pytest.mark.falls_back("factoring the fine system")
pytestmark = pytest.mark.filterwarnings("ignore:(target|source) changes between the fine nodes")


def assert_within(flow, solvers=("multiscale", "multigrid"), rtol=0.01):
    for name, errors, _, told, _ in measure(flow, solvers):
        assert not told, (flow.name, name)
        assert max(errors.values()) < rtol, (flow.name, name, errors)


@pytest.mark.parametrize("kind", ["everywhere", "regions", "wall", "sensors"])
def test_each_kind_of_control_with_a_velocity(kind):
    flow = Flow(1, kind, "velocity", **SMALL)
    assert_within(flow)
    assert_within(flow, ["direct"], 1e-7)


@pytest.mark.parametrize("form", FORMS[1:-1])
def test_own_forms_are_taken_as_they_are(form):
    assert_within(Flow(2, "everywhere", form, **SMALL | {"peclet": 2.0}))


@pytest.mark.parametrize("steps", [0, 4])
def test_bounds_with_a_velocity(steps):
    options = SMALL | {"steps": steps, "has_bounds": True, "share_of_gamma": 1e-2}
    assert_within(Flow(3, "everywhere", "velocity", **options), ["multiscale"])


def test_the_direct_solver_in_time():
    assert_within(Flow(3, "regions", "velocity", **SMALL | {"steps": 3}), ["direct"], 1e-7)


def test_actuators_with_a_velocity():
    shapes = {"shapes": ["point", "zone", "value"], "sensors": ["point", "zone"]}
    case = Case(3, ("quadrilateral",), walls="fixed", peclet=5, **shapes)
    for name, errors, _, told in measure_rates(case, ["bounds", "state_bounds", "noise"]):
        assert not told
        assert max(errors.values()) < 1e-6, name


@pytest.mark.parametrize(("kind", "walls"), [("actuators", "sealed"), ("sensors", "fixed")])
def test_reduced_models_in_time_with_a_velocity(kind, walls):
    options = {"steps": 12, "walls": walls, "peclet": 5}
    season = Season(2, kind, ["bounds"], ("quadrilateral",), **options)
    for name, errors, _, told in measure_season(season, ["multigrid", "direct"]):
        assert not told
        assert max(errors.values()) < 0.01, name


@pytest.mark.slow
@may_factor
@settings(max_examples=10)
@given(st.integers(1000, 9999))
def test_drawn_problems(seed):
    flow = Flow(seed, wall="left")
    flow.n = min(flow.n, 16)
    assert_within(flow)


@pytest.mark.slow
@pytest.mark.parametrize(("peclet", "most"), [(30, 15), (1000, 40)])
@pytest.mark.parametrize("wind", ["through", "round"])
def test_the_cycles_to_one_percent(wind, peclet, most):
    flow = Flow(0, "everywhere", "velocity", "triangle", 96, 0, wind=wind, peclet=peclet)
    solver = FineSolver(flow.problem(flow.site(), 1.0), rtol=0.01)
    natural = (flow.length**2 / flow.unit / flow.n / peclet) ** 2
    steps = [solver.solve(flow.level + 1, gamma=natural * x).iterations for x in (1, 1e-4, 1e-8)]
    assert 0 < min(steps) <= max(steps) <= most


def test_a_travelling_pulse_is_simulated_by_the_reduced_model():
    """The reduced model of an actuator gives the state that its load gives as a source."""
    rod = box("interval", [300])
    heater = lambda x: 1.0 * (abs(x[0] - 0.1) < 0.02)  # noqa: E731
    data = {"velocity": 1.0, "dirichlet": lambda x: x[0] < 1e-9}
    times = np.linspace(0, 0.8, 121)
    rates = np.sin(40 * times[1:, None]) * (times[1:, None] < 0.3)
    reduced = ControlProblem(rod, 1e-4, actuators={"h": lambda x: heater(x) > 0}, **data)
    found = FineSolver(lodocp.TransientProblem(reduced, times), rtol=0.01).simulate(rates)
    whole = ControlProblem(rod, 1e-4, control_region=lambda x: heater(x) > 0, **data)
    ones = np.ones(found.states.shape[1])
    exact = FineSolver(lodocp.TransientProblem(whole, times)).simulate(rates / 0.04 * ones)
    assert found.states == pytest.approx(exact.states, abs=0.01)
    assert max(COMM.allgather(abs(exact.states).max())) > 0.5


def optimum_errors(n, cell):
    """y = sin(pi x) sin(pi y), and the u, the y_d and the f that make it the optimum."""
    domain = box(cell, [n, n])
    x = ufl.SpatialCoordinate(domain)
    w = ufl.as_vector([3 + x[1], -2 * x[0]])
    y = ufl.sin(np.pi * x[0]) * ufl.sin(np.pi * x[1])
    p = 0.01 * y * ufl.exp(x[0])
    source = -ufl.div(ufl.grad(y)) + ufl.dot(w, ufl.grad(y)) - p / 0.01
    target = y - ufl.div(ufl.grad(p)) - ufl.dot(w, ufl.grad(p))
    problem = ControlProblem(domain, 1.0, 0.01, velocity=w, source=source)
    solution = MultiscaleSolver(problem).solve(target, rtol=1e-7)
    misses = (solution.state - y, solution.control - p / 0.01, ufl.grad(solution.state - y))
    return [norm(miss) for miss in misses]


@pytest.mark.slow
@pytest.mark.parametrize("cell", ["triangle", "quadrilateral"])
def test_the_rates_of_a_smooth_optimum(cell):
    cells = np.array([12, 24, 48])
    errors = np.transpose([optimum_errors(n, cell) for n in cells])
    assert [rate(1 / cells, each) for each in errors] == pytest.approx([2, 2, 1], abs=0.1)


def layer(n, k, cell):
    """The nodes, and the computed and the exact state of -k y'' + y' = 1 with y = 0 at the ends."""
    domain = box(cell, [n, 4])
    problem = ControlProblem(domain, k, velocity=(1, 0), dirichlet=lambda x: x[0] % 1 < 1e-9)
    points, values = gathered(FineSolver(problem, rtol=1e-9).solve_state(1.0))
    x = points[:, 0]
    return x, values, x - (np.exp((x - 1) / k) - np.exp(-1 / k)) / (1 - np.exp(-1 / k))


@pytest.mark.parametrize("cell", ["triangle", "quadrilateral"])
@pytest.mark.parametrize("k", [1e-2, 1e-5])
def test_nothing_oscillates_away_from_a_boundary_layer(cell, k):
    x, values, exact = layer(32, k, cell)
    assert values[x < 0.8] == pytest.approx(exact[x < 0.8], abs=1e-7 + 0.003 * (cell == "triangle"))
    assert values.min() > -1e-8


def test_a_resolved_boundary_layer_has_second_order():
    cells = np.array([64, 128, 256])
    errors = [abs(np.subtract(*layer(n, 0.03, "quadrilateral")[1:])).max() for n in cells]
    assert rate(1 / cells, errors) == pytest.approx(2, abs=0.1)


def test_streamline_diffusion_has_first_order_away_from_the_layer():
    def error(n):
        problem = ControlProblem(box("interval", [n]), 1e-7, velocity=1.0)
        points, values = gathered(FineSolver(problem).solve_state(lambda x: np.cos(x[0])))
        return abs(values - np.sin(points[:, 0]))[points[:, 0] < 0.9].max()

    cells = np.array([32, 64, 128])
    assert rate(1 / cells, list(map(error, cells))) == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize("kind", ["regions", "dirichlet", "sensors"])
def test_the_gradient_passes_a_taylor_test(kind):
    flow = Flow(4, kind, "velocity", **SMALL, level=0.0, wall="left")
    reference, site = Reference(flow), flow.site()
    target, _ = drawn_call(reference)
    target = target[site.numbers] if reference.reads is None else reference.reads @ target
    solver = MultiscaleSolver(flow.problem(site, reference.gain()), rtol=1e-8)
    size = reference.gain() ** -0.5 * (flow.length ** (-1) if kind == "sensors" else 1)
    control, direction = (size * np.cos(k * reference.x.sum(axis=0)) for k in (2, 5))
    cost, gradient = solver.cost_and_gradient(control[site.numbers], target)
    slope = site.on_grid(gradient) @ reference.controlled @ direction
    steps = np.array([0.1, 0.03, 0.01])
    costs = [
        solver.cost_and_gradient((control + t * direction)[site.numbers], target)[0] for t in steps
    ]
    assert rate(steps, abs(np.array(costs) - cost - steps * slope)) == pytest.approx(2, abs=0.01)


def test_the_budget_has_what_the_flow_carries_away():
    """Coolant enters at 300 K, and leaves with all of the heater's 260 W."""
    channel = ControlProblem(
        box("quadrilateral", [40, 10], [0.4, 0.01]),
        0.6,
        velocity=(4.2e6 * 1e-3, 0),
        dirichlet=lambda x: x[0] < 1e-9,
        boundary_values=300.0,
        actuators={"heater": lambda x: abs(x[0] - 0.2) < 0.05},
        sensors={"outlet": (0.4, 0.005)},
    )
    solution = MultiscaleSolver(channel).solve(300 + 260 / 42, gamma=0)
    assert dict(solution.budget()) == pytest.approx(
        {"heater": 260, "flow": -260, "walls": 0}, abs=1e-4
    )


def test_the_budget_of_an_own_form_sums_to_zero():
    flow = Flow(5, "everywhere", "conservative", **SMALL)
    budget = FineSolver(flow.problem(flow.site(), 1.0)).solve(flow.level + 1).budget()
    assert abs(sum(budget.values())) < 1e-8 * max(map(abs, budget.values()))


def test_state_bounds_and_their_infeasibility_with_a_velocity():
    problem = square_problem(4, 4, gamma=1e-4, velocity=(40, 10))
    call = {"state_bounds": (None, 0.3), "bounds": (0, 20)}
    found = MultiscaleSolver(problem).solve(1.0, **call)
    exact = FineSolver(problem).solve(1.0, **call)
    assert max(found.relative_error(exact)) < 0.01
    assert gathered(FineSolver(problem).solve_state(exact.control))[1].max() == pytest.approx(
        0.3, rel=1e-3
    )
    reach = gathered(FineSolver(problem).solve_state(20.0))[1].max()
    with pytest.raises(lodocp.InfeasibleError):
        floor = lambda x: np.where(abs(x[:2] - 0.7).max(axis=0) < 0.1, 1.05 * reach, -np.inf)  # noqa: E731
        MultiscaleSolver(problem).solve(1.0, state_bounds=(floor, None), bounds=(0, 20))


def test_every_form_of_a_velocity_gives_one_answer():
    domain, cell_tags, facet_tags = tagged_square(8)
    meshes = lodocp.NestedMeshes(domain, 2, cell_tags, facet_tags)
    right = lambda x: 1.0 * (x[0] > 0.5)  # noqa: E731
    function = fem.Function(fem.functionspace(meshes.fine, ("DG", 0, (2,))))
    function.interpolate(lambda x: np.array([90 * right(x), 0 * x[0]]))
    x = ufl.SpatialCoordinate(meshes.fine)
    velocities = [
        lambda x: (90 * right(x), 0),
        lambda x: np.array([90, 0, 0])[:, None] * right(x),
        {2: (90, 0)},
        {1: [0, 0], 2: function},
        function,
        (ufl.conditional(x[0] > 0.5, 90, 0), 0),
        lodocp.Raster([[[0, 90]], [[0, 0]]]),
    ]
    first, *others = (
        FineSolver(ControlProblem(meshes, 1.0, velocity=w)).solve_state(1.0) for w in velocities
    )
    assert max(difference(state, first) for state in others) < 1e-10
    assert difference(FineSolver(ControlProblem(meshes, 1.0)).solve_state(1.0), first) > 0.5
    assert "velocity" not in repr(ControlProblem(meshes, 1.0, velocity=(0, 0)))


@pytest.mark.parametrize(
    ("velocity", "error", "message"),
    [
        (3.0, ValueError, "velocity is a scalar, but the mesh is in 2D"),
        ((1, 2, 3), ValueError, "vector of 2 components"),
        ((1, np.nan), ValueError, "velocity is not finite"),
        (lambda x: x[:2].T, ValueError, r"Return \(2, n\)"),
        ("fast", TypeError, "velocity must be a vector"),
        ({"coolant": (1, 0)}, ValueError, "coolant"),
    ],
)
def test_a_bad_velocity_is_refused(velocity, error, message):
    with pytest.raises(error, match=message):
        ControlProblem(box("triangle", [4, 4]), 1.0, velocity=velocity)


@pytest.mark.parametrize("cell", ["triangle", "quadrilateral"])
def test_the_darcy_velocity_of_layers(cell):
    layers = lodocp.Raster([[1.0], [1.0], [50.0], [50.0]])
    ends = {"dirichlet": lambda x: x[0] % 1 < 1e-9, "boundary_values": lambda x: 7 - 2 * x[0]}
    aquifer = ControlProblem(box(cell, [6, 8]), layers, **ends)
    w = lodocp.darcy_velocity(aquifer, FineSolver(aquifer).solve_state(0.0))
    x = ufl.SpatialCoordinate(aquifer.mesh)
    assert norm(w - ufl.as_vector([ufl.conditional(x[1] > 0.5, 100, 2), 0])) < 1e-9
    plume = ControlProblem(aquifer.mesh, 1e-6, velocity=w / 0.25, dirichlet=lambda x: x[0] < 1e-9)
    age = FineSolver(plume).solve_state(1.0)
    points, values = gathered(age)
    assert values[np.isclose(points[:, :2], [0.5, 1]).all(axis=1)] == pytest.approx(
        0.5 / 400, rel=0.3
    )


def test_what_needs_symmetry_says_so():
    problem = square_problem(4, 2, velocity=(1, 0))
    for options in ({"space": "paper"}, {"method": "ideal"}, {"coupled": True}):
        with pytest.raises(ValueError, match=r"needs a symmetric.*has a velocity"):
            MultiscaleSolver(problem, **options)
    with pytest.raises(ValueError, match="needs a symmetric"):
        lodocp.schwarz_spectrum(problem)


def test_plain_galerkin_answers_project_the_whole_operator():
    problem = square_problem(8, 4, gamma=1e-3, velocity=(12, 5))
    exact, solver = FineSolver(problem).solve(1.0), MultiscaleSolver(problem)
    assert solver.solve(1.0, rtol=math.inf).relative_error(exact).state < 0.02
    assert lodocp.CoarseSolver(problem).solve(1.0).relative_error(exact).state < 0.3
    assert solver.solve_many([1.0], on="coarse").costs == pytest.approx([exact.cost], rel=1e-3)
    reduced = solver.reduced()
    state = reduced.reconstruct(np.linalg.solve(reduced.stiffness.toarray(), reduced.load(1.0)))
    assert difference(state, FineSolver(problem).solve_state(1.0)) < 0.05


def test_best_solver_knows_when_the_space_saves_nothing():
    domain = box("quadrilateral", [64, 64])
    chosen = [
        type(lodocp.best_solver(lodocp.TransientProblem(problem, np.arange(9.0)), 10_000))
        for problem in (ControlProblem(domain, rough, 1e-4, velocity=(w, 0)) for w in (1, 1e3))
    ]
    assert chosen == [MultiscaleSolver, FineSolver]


def test_a_stirred_tank_has_no_steady_state_but_one_in_time():
    stirring = lambda x: 30 * np.array([x[1] ** 2 - 0.5, 0.5 - x[0]])  # noqa: E731
    tank = ControlProblem(box("triangle", [8, 8]), 1.0, velocity=stirring, dirichlet=False)
    for kind in (FineSolver, MultiscaleSolver):
        with pytest.raises(ValueError, match=r"not coercive.*has a flow, but no Dirichlet"):
            kind(tank)
    run = FineSolver(lodocp.TransientProblem(tank, [0, 1, 3]), rtol=1e-6).simulate(2.0)
    assert run.states == pytest.approx(np.outer([2, 6], np.ones(run.states.shape[1])), rel=1e-4)


def helmholtz(n, wave_number):
    space = fem.functionspace(box("triangle", [n, n]), ("Lagrange", 1))
    y, z = ufl.TrialFunction(space), ufl.TestFunction(space)
    square = fem.Constant(space.mesh, float(wave_number**2))
    return ControlProblem(space.mesh, (ufl.dot(ufl.grad(y), ufl.grad(z)) - square * y * z) * ufl.dx)


@may_factor
def test_a_form_that_is_not_coercive_is_factored():
    mode = lambda x: np.sin(np.pi * x[0]) * np.sin(np.pi * x[1])  # noqa: E731
    points, values = gathered(MultiscaleSolver(helmholtz(48, 60)).solve_state(mode))
    assert values * (2 * np.pi**2 - 3600) == pytest.approx(mode(points.T), abs=0.01)


def test_a_form_that_is_not_coercive_is_refused_if_it_cannot_be_factored(monkeypatch):
    monkeypatch.setattr("lodocp.systems.multigrid.factors_fit", lambda fine: False)
    with pytest.raises(ValueError, match=r"not coercive.*factorization does not fit"):
        FineSolver(helmholtz(48, 60), rtol=0.01).solve_state(1.0)


@pytest.mark.parametrize(("wave_number", "lacks"), [(4.3, False), (4.6, True)])
def test_coercivity_is_judged_as_a_whole(wave_number, lacks):
    """The least eigenvalue of the Laplacian is 4.44^2."""
    assert lacks_coercivity(MultigridSolver(data_of(helmholtz(24, wave_number)))) == lacks


@pytest.mark.parametrize(
    ("form", "kind", "steps"), [("velocity", "regions", 3), ("central", "dirichlet", 0)]
)
def test_a_saved_space_keeps_the_flow(form, kind, steps, shared_path):
    flow = Flow(6, kind, form, **SMALL | {"steps": steps, "peclet": 1.5, "wall": "left"})
    solver = MultiscaleSolver(flow.problem(flow.site(), Reference(flow).gain()))
    solver.save(shared_path / "space.h5")
    loaded = MultiscaleSolver.load(shared_path / "space.h5")
    ours, theirs = (each.solve(flow.level + 1, rtol=1e-6) for each in (loaded, solver))
    assert ours.cost == pytest.approx(theirs.cost, rel=1e-6)
    assert ours.effort == pytest.approx(theirs.effort, rel=1e-5)
