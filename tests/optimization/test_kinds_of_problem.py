"""Walls, reaction, boundary control, wells, sensors and inequalities, against dense optima."""

from functools import cache

import numpy as np
import pytest
from cases import (
    COMM,
    box,
    difference,
    error_against,
    factorizations,
    factors_for_sensors,
    gathered,
    logged,
    poor_paper_space,
    rate,
    rough,
    square_problem,
    tagged_square,
)
from dense import Dense

import lodocp

MESHES = {
    "quadrilateral": ([5, 4], 4),
    "triangle": ([4, 4], 4),
    "hexahedron": ([2, 3, 2], 3),
    "tetrahedron": ([2, 2, 2], 3),
    "interval": ([8], 5),
}
WELLS = np.array([[0.31, 0.27, 0.4], [0.5, 0.5, 0.5], [0.83, 0.62, 0.77], [1.0, 0.13, 0.2]])
SENSORS = np.array(
    [[0.2, 0.8, 0.3], [0.45, 0.3, 0.9], [0.66, 0.71, 0.1], [0.9, 0.4, 0.6], [0.75, 1.0, 0.5]]
)
READINGS = np.array([0.2, 1.0, -0.3, 0.7, 0.5])


def left(x):
    return x[0] < 1e-9


def right(x):
    return x[0] > 1 - 1e-9


def wave(x):
    return 1.2 * np.sin(3 * x[0]) + 0.5 * x[1] - 0.3 * x[2]


def slope(x):
    return 1 + x[0] - 0.5 * x[1]


OPEN = {"dirichlet": left, "boundary_values": 0.3}
SEALED = {"dirichlet": False, "flux": 0.4, "source": slope}
LOSSY = {"dirichlet": False, "robin": slope, "flux": 0.5}
# The problem's arguments, and the solve's.
LINEAR = {
    "reaction": ({"reaction": lambda x: 40 * (x[0] > 0.5), "boundary_values": 2.0}, {}),
    "flux": (OPEN | {"flux": slope}, {}),
    "robin": (LOSSY, {}),
    "sealed": (SEALED, {}),
    "sealed regions": (SEALED | {"control_region": lambda x: x[0] < 0.5}, {}),
    "desired control": ({}, {"desired_control": lambda x: 30 * x[0]}),
    "boundary control": (
        OPEN | {"control_boundary": right, "robin": 2.0},
        {"desired_control": 1.0},
    ),
    "sealed boundary control": (SEALED | {"control_boundary": right}, {}),
    "wells": (OPEN | {"wells": WELLS, "observation": lambda x: x[0] > 0.5}, {}),
    "sealed wells": (SEALED | {"wells": WELLS}, {"desired_control": [1, 0, -1, 2]}),
    "sensors": (OPEN | {"sensors": SENSORS, "reaction": 3.0}, {"desired_control": slope}),
    "sealed sensors": (SEALED | {"sensors": SENSORS, "control_boundary": left}, {}),
    "wells and sensors": (LOSSY | {"wells": WELLS, "sensors": SENSORS}, {}),
    "bounded wells": (OPEN | {"wells": WELLS}, {"bounds": ([0.7, -9, -9, 0], [9, 0.2, 9, 0])}),
    "sealed bounded wells and sensors": (
        SEALED | {"wells": WELLS, "sensors": SENSORS},
        {"bounds": (-2, 1)},
    ),
    "wells and state bounds": (
        OPEN | {"wells": WELLS},
        {"state_bounds": (None, 0.9), "bounds": (0, None)},
    ),
}
STATE_BOUNDS = {
    "upper": ({}, {"state_bounds": (None, 0.2)}),
    "both sides": (OPEN, {"state_bounds": (lambda x: 0.9 * x[0], 1.0), "desired_control": 2.0}),
    "heated face": (LOSSY | {"control_boundary": right}, {"state_bounds": (None, 0.8)}),
    "sensors": (OPEN | {"sensors": SENSORS}, {"state_bounds": (0, 0.8)}),
    "sealed": (SEALED, {"state_bounds": (None, 0.9)}),
}
SOLVERS = {
    "fine": lodocp.FineSolver,
    "multiscale": lodocp.MultiscaleSolver,
    "paper": lambda problem: lodocp.MultiscaleSolver(problem, space="paper"),
    "coarse": lodocp.CoarseSolver,
}


@cache
def meshes_of(cell):
    counts, refinement = MESHES[cell]
    return lodocp.NestedMeshes(box(cell, counts), refinement)


def both(cell, data, gamma=1e-3):
    """A problem, its dense twin, and a target. "given triangle" has the fine mesh alone."""
    is_given, cell = cell.startswith("given"), cell.removeprefix("given ")
    (counts, refinement), meshes = MESHES[cell], meshes_of(cell)
    data = data | {key: data[key][:, : len(counts)] for key in ("wells", "sensors") if key in data}
    problem = lodocp.ControlProblem(meshes.fine if is_given else meshes, rough, gamma, **data)
    return (
        problem,
        Dense(cell, counts, refinement, rough, gamma, **data),
        READINGS if "sensors" in data else wave,
    )


@pytest.mark.parametrize("name", LINEAR)
@pytest.mark.parametrize(
    "cell",
    [
        pytest.param(cell, marks=[pytest.mark.slow] * (cell != "quadrilateral"))
        for cell in (*MESHES, "given triangle", "given hexahedron")
    ],
)
@poor_paper_space
def test_against_a_dense_optimum(name, cell):
    (data, call), kinds = (
        LINEAR[name],
        SOLVERS if cell == "quadrilateral" else ["fine", "multiscale"],
    )
    problem, dense, target = both(cell, data)
    expected = dense.solve(target, **call)
    for kind in kinds:
        with SOLVERS[kind](problem) as solver:
            assert dense.error(solver.solve(target, rtol=1e-7, **call), *expected) < 1e-5, kind
            if kind == "multiscale":
                assert dense.error(solver.solve(target, **call), *expected) < 0.01


@pytest.mark.slow
@pytest.mark.parametrize("name", STATE_BOUNDS)
@pytest.mark.parametrize("cell", ["quadrilateral", "given tetrahedron"])
@factors_for_sensors
def test_state_bounds_against_a_dense_optimum(name, cell):
    data, call = STATE_BOUNDS[name]
    problem, dense, target = both(cell, data)
    expected = dense.solve(target, **call)
    exact = lodocp.FineSolver(problem).solve(target, **call)
    assert dense.error(exact, *expected) < 1e-5
    assert dense.error(lodocp.FineSolver(problem).solve(target), *expected) > 0.03
    with factorizations() as log:
        solution = lodocp.MultiscaleSolver(problem).solve(target, **call)
    assert dense.error(solution, *expected) < 0.01
    if name == "sensors":
        assert log and solution.iterations <= 25
    else:
        assert (
            not log
            and solution.iterations <= 16 < solution.krylov_iterations <= 40 * solution.iterations
        )
    assert (error := solution.relative_error(exact).energy) < 0.01
    if cell == "quadrilateral":
        assert solution.error_estimate == pytest.approx(error, rel=0.4)
    assert gathered(solution.state)[1].max() <= call["state_bounds"][1] + 1e-12


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["paper", "coarse"])
@poor_paper_space
def test_state_bounds_on_the_hats(kind):
    problem, dense, target = both("quadrilateral", {})
    expected, solver = dense.solve(target, state_bounds=(None, 0.5)), SOLVERS[kind](problem)
    assert dense.error(solver.solve(target, state_bounds=(None, 0.5), rtol=1e-3), *expected) < 1e-3
    plain = solver.solve(target, state_bounds=(None, 0.5))
    error = plain.relative_error(lodocp.FineSolver(problem).solve(target, state_bounds=(None, 0.5)))
    assert plain.error_estimate == pytest.approx(error.energy, rel=0.05)


@pytest.mark.parametrize(
    ("data", "call"),
    [
        (OPEN, {"bounds": (-5, 9), "state_bounds": (None, 0.8)}),
        (SEALED, {"bounds": (-8, 3), "desired_control": -1.0}),
        (OPEN | {"control_boundary": right}, {"bounds": (None, lambda x: 1.5 + 2 * x[1])}),
        (OPEN | {"sensors": SENSORS}, {"bounds": (0, 20), "desired_control": 1.0}),
        (SEALED | {"sensors": SENSORS}, {"bounds": (-12, 6)}),
        ({}, {"bounds": (0, 25), "desired_control": lambda x: 30 * x[0]}),
    ],
    ids=["state bounds", "sealed", "boundary", "sensors", "sealed sensors", "desired"],
)
@pytest.mark.slow
def test_bounded_fields_meet_the_optimality_conditions(data, call):
    """The control is clip(u_d + p / gamma) at the nodes, which is within O(h^2) of the best one."""
    problem, dense, target = both("quadrilateral", data)
    exact = lodocp.FineSolver(problem).solve(target, **call)
    y, u, p = map(dense.unsorted, (exact.state, exact.control, exact.adjoint))
    free, u = ~dense.fixed, u[dense.controlled]
    wish = dense.on_control(call.get("desired_control", 0.0)) + p[dense.controlled] / 1e-3
    limits = [side if side is None else dense.on_control(side) for side in call["bounds"]]
    np.testing.assert_allclose(u, np.clip(wish, *limits), atol=1e-7)
    assert 0.05 < np.mean(abs(u - wish) > 1e-3) < 0.95
    np.testing.assert_allclose(
        (dense.stiffness @ y)[free], (dense.acts @ u + dense.load)[free], atol=1e-6
    )
    wanted = dense.weigh @ (dense.nodal(target) if dense.sensors is None else target)
    force = (dense.sees.T @ (wanted - dense.sees @ y) - dense.stiffness @ p)[free]
    touches = (y > call.get("state_bounds", (0, np.inf))[1] - 1e-4)[free]
    assert force.min() > -1e-8 and abs(force[~touches]).max() < 1e-8
    assert exact.cost == pytest.approx(dense.solve(target, **call)[2], rel=0.01)
    error = (
        lodocp.MultiscaleSolver(problem, coupled=False).solve(target, **call).relative_error(exact)
    )
    assert max(error) < 0.01


@pytest.mark.parametrize(
    "name", ["wells", "sealed wells", "sealed bounded wells and sensors", "wells and state bounds"]
)
def test_the_adjoint_of_wells_gives_their_rates(name):
    data, call = LINEAR[name]
    problem, dense, target = both("triangle", data)
    solution = lodocp.MultiscaleSolver(problem).solve(target, **call)
    wish = call.get("desired_control", 0) + dense.acts.T @ dense.unsorted(solution.adjoint) / 1e-3
    limits = call.get("bounds", (-np.inf, np.inf))
    np.testing.assert_allclose(solution.rates, np.clip(wish, *limits), atol=1e-5)
    np.testing.assert_array_equal(solution.active_set, np.sign(np.round(wish - solution.rates, 3)))
    assert dense.mass.sum(axis=0) @ dense.unsorted(solution.control) == pytest.approx(
        sum(solution.rates)
    )


@pytest.mark.parametrize("cell", ["quadrilateral", "given tetrahedron"])
@pytest.mark.parametrize(
    "data", [{}, LOSSY, OPEN | {"wells": WELLS}], ids=["fixed", "robin", "wells"]
)
@pytest.mark.slow
def test_obstacle(cell, data):
    problem, dense, _ = both(cell, data)

    def obstacle(x):
        return -0.05 - 0.5 * (x[0] - 0.5) ** 2 * x[1]

    expected = dense.state(-20.0, obstacle)
    assert 0 < np.mean(expected == dense.nodal(obstacle)) < 1
    for kind, limit in (("fine", 1e-6), ("multiscale", 0.01)):
        state = SOLVERS[kind](problem).solve_state(-20.0, obstacle=obstacle)
        assert dense.state_error(state, expected) < limit


@pytest.mark.parametrize("kind", SOLVERS)
def test_a_sealed_state_has_mean_zero_or_rests_on_its_obstacle(kind):
    solver = SOLVERS[kind](
        square_problem(4, 8, 1.0, dirichlet=False, flux=lambda x: 1.0 * right(x))
    )
    state = solver.solve_state(-1.0, rtol=1e-8)
    assert error_against(state, lambda x: x[0] ** 2 / 2 - 1 / 6) < 1e-3
    # The sink is 2, so the inflow of 1 lifts only the right half off the floor.
    state = solver.solve_state(-2.0, obstacle=0.0, rtol=1e-4)
    assert error_against(state, lambda x: np.maximum(x[0] - 0.5, 0) ** 2) < 1e-3
    with pytest.raises(ValueError, match=r"cannot balance.*net 1 flows into"):
        solver.solve_state(0.0)
    with pytest.raises(ValueError, match="and the obstacle cannot balance"):
        solver.solve_state(0.0, obstacle=0.0)


@pytest.mark.parametrize(
    "cell", ["quadrilateral", "triangle", pytest.param("hexahedron", marks=pytest.mark.slow)]
)
def test_walls_and_reaction_converge_at_second_order(cell):
    """With A = 2, for y = exp(x) cos(y) + x z, whose Laplacian vanishes."""

    def exact(x):
        return np.exp(x[0]) * np.cos(x[1]) + x[0] * x[2]

    def flux(x):
        gradient = np.array(
            [np.exp(x[0]) * np.cos(x[1]) + x[2], -np.exp(x[0]) * np.sin(x[1]), x[0]]
        )
        normal = 1.0 * np.isclose(x, 1) - np.isclose(x, 0)
        return 2 * (gradient * normal)[: len(MESHES[cell][0])].sum(axis=0) + (
            1 + x[1] ** 2
        ) * exact(x)

    errors = []
    for n in (2, 4, 8):
        problem = lodocp.ControlProblem(
            lodocp.NestedMeshes(box(cell, [n] * len(MESHES[cell][0])), 3),
            2.0,
            dirichlet=False,
            reaction=slope,
            robin=lambda x: 1 + x[1] ** 2,
            flux=flux,
        )
        state = lodocp.FineSolver(problem).solve_state(lambda x: slope(x) * exact(x))
        points, values = gathered(state)
        errors.append(np.std(values - exact(points.T)) + abs(np.mean(values - exact(points.T))))
    assert rate([4, 2, 1], errors) > 1.85


def test_tags_and_functions_give_the_same_walls():
    coarse, cell_tags, facet_tags = tagged_square()
    meshes = lodocp.NestedMeshes(coarse, 3, cell_tags, facet_tags)
    by_tag = {
        "flux": {7: 2.0, 8: slope},
        "robin": {8: 3.0},
        "reaction": {1: 0, 2: 5},
        "control_boundary": 7,
    }
    by_x = {
        "flux": lambda x: 2 * left(x) + slope(x) * right(x),
        "robin": lambda x: 3 * right(x),
        "reaction": lambda x: 5 * (x[0] > 0.5),
        "control_boundary": left,
    }
    ours, theirs = (
        lodocp.FineSolver(lodocp.ControlProblem(meshes, rough, dirichlet=False, **data)).solve(wave)
        for data in (by_tag, by_x)
    )
    assert difference(ours.state, theirs.state) < 1e-12
    with pytest.raises(ValueError, match=r"flux\[7\] is on the Dirichlet boundary"):
        lodocp.ControlProblem(meshes, rough, dirichlet=7, flux={7: 1.0})


@pytest.mark.parametrize("name", ["wells and sensors", "sealed sensors", "wells"])
@pytest.mark.parametrize("cell", ["triangle", "given triangle"])
@pytest.mark.slow
def test_batches_other_gammas_and_saved_spaces(name, cell, shared_path):
    data = LINEAR[name][0] | {"reaction": None if "sealed" in name else slope}
    problem, _, target = both(cell, {key: x for key, x in data.items() if x is not None})
    dense = both(cell, {key: x for key, x in data.items() if x is not None}, 1e-5)[1]
    lodocp.MultiscaleSolver(problem).save(shared_path / "space.h5")
    solver = lodocp.MultiscaleSolver.load(shared_path / "space.h5", COMM)
    targets = np.outer(np.arange(1, 21), target) if "sensors" in data else [1.0] * 19 + [target]
    batch = solver.solve_many(targets, gamma=1e-5)
    expected = dense.solve(targets[-1])
    assert dense.error(batch[-1], *expected) < 1e-6
    assert batch.costs[-1] == pytest.approx(expected[2], rel=1e-6)
    np.testing.assert_allclose(batch.states[-1], batch[-1].state.x.array, atol=1e-9)
    np.testing.assert_allclose(batch.controls[-1], batch[-1].control.x.array, atol=1e-7)
    for rows, one in ((batch.rates, batch[-1].rates), (batch.readings, batch[-1].readings)):
        assert (rows is None and one is None) or (len(rows) == 20 and np.allclose(rows[-1], one))


def test_new_readings_take_no_fine_solve(monkeypatch):
    problem, _, _ = both("quadrilateral", LINEAR["wells and sensors"][0])
    solver = lodocp.MultiscaleSolver(problem)
    assert gathered(solver.solve(READINGS).adjoint)[
        1
    ].any()  # The first adjoint answers the sensors.
    monkeypatch.setattr(solver._model.solver, "_solve", None)
    solution = solver.solve(READINGS, bounds=(0, None), gamma=1e-6)
    assert solution.rates.min() == 0 and gathered(solution.adjoint)[1].any()


@factors_for_sensors
def test_very_many_sensors_go_through_the_optimality_system():
    sensors = np.random.RandomState(0).uniform(0.05, 0.95, (250, 3))
    problem, dense, _ = both("quadrilateral", {"sensors": sensors})
    with factorizations() as log, logged("answering each sensor") as responses:
        solution = lodocp.MultiscaleSolver(problem).solve(wave, rtol=1e-7)
    assert log and not responses
    assert (
        dense.error(solution, *dense.solve(wave(np.pad(sensors[:, :2], [(0, 0), (0, 1)]).T))) < 1e-5
    )


@pytest.mark.parametrize(
    ("data", "call", "message"),
    [
        ({"wells": [[0.5, 0.5], [1.01, 0.5]]}, {}, r"wells\[1\], x = \(1.01, 0.5\), is outside"),
        ({"sensors": [[1.0, 0.37]]}, {}, r"sensors\[0\].* is on the Dirichlet boundary"),
        ({"sensors": [[0.5, 0.5, 0.5]]}, {}, r"sensors has shape \(1, 3\)"),
        ({"reaction": lambda x: x[0] - 0.1}, {}, "reaction is negative at"),
        ({"reaction": [1.0, 2.0]}, {}, "reaction is a vector"),
        ({"dirichlet": left, "robin": lambda x: 0.9 - x[0]}, {}, "robin is negative at"),
        ({"flux": 1.0}, {}, "flux has nowhere to act"),
        (
            {"dirichlet": left, "flux": lambda x: np.where(x[1] > 0.9, np.nan, 0)},
            {},
            "flux is not finite",
        ),
        ({"control_boundary": right}, {}, "control_boundary is on the Dirichlet"),
        (
            {"dirichlet": left, "control_boundary": lambda x: x[0] > 2},
            {},
            "marks no boundary facet",
        ),
        ({"wells": [[0.5, 0.5]], "control_region": left}, {}, "control_region and wells both"),
        ({"sensors": [[0.5, 0.5]], "observation": left}, {}, "observation and sensors both"),
        ({"dirichlet": False, "boundary_values": 1.0}, {}, "boundary_values has nowhere"),
        ({"dirichlet": False, "source": 1.0}, {"bounds": (0, None)}, "bounds cannot balance"),
        ({}, {"state_bounds": (lambda x: x[0] - 1, lambda x: -x[0])}, "admit no state at"),
        ({}, {"state_bounds": (0.1, None)}, "boundary values violate state_bounds"),
        (
            {"sensors": [[0.5, 0.5]] * 2},
            {"target": [1, 2, 3]},
            r"shape \(3,\), but there are 2 sensors",
        ),
        ({"sensors": [[0.5, 0.5]] * 2}, {"target": [1, np.nan]}, r"not finite at sensors\[1\]"),
        ({"wells": [[0.5, 0.5]] * 2}, {"bounds": ([0, 2], 1)}, r"no control at wells\[1\]"),
        (
            {"wells": [[0.5, 0.5]], "source": 9.0},
            {"bounds": (0, 1), "state_bounds": (None, 0.01)},
            "No rates of the wells keep",
        ),
    ],
)
def test_bad_input(data, call, message):
    with pytest.raises(ValueError, match=message):
        problem = lodocp.ControlProblem(meshes_of("quadrilateral"), rough, **data)
        lodocp.FineSolver(problem).solve(**{"target": 1.0} | call)


@pytest.mark.slow
def test_state_bounds_that_no_control_can_keep():
    problem = lodocp.ControlProblem(meshes_of("quadrilateral"), rough, source=9.0)
    with pytest.raises(lodocp.InfeasibleError, match="No control within its bounds"):
        lodocp.FineSolver(problem).solve(1.0, bounds=(0, 1), state_bounds=(None, 0.01))
