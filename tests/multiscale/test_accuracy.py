"""On the spaces of hats: the error estimate, `rtol`, and the warning at build time."""

import warnings

import numpy as np
import pytest
from cases import (
    box,
    coefficient,
    difference,
    noise,
    paper_solver,
    poor_paper_space,
    square_problem,
)
from sweep import worst

import lodocp
from lodocp import examples


def in_cube(cell, n, refinement):
    meshes = lodocp.NestedMeshes(box(cell, [n] * 3), refinement)
    return lodocp.ControlProblem(meshes, lodocp.Raster(100 ** noise((3, 6, 6, 6))))


def multiscale(**options):
    return lambda problem: paper_solver(problem, **options)


WAVY = examples.oscillatory(0.16)
CASES = {
    "gamma 1e-4": (lambda: square_problem(8, 6, WAVY, 1e-4), multiscale()),
    "gamma 1e-10": (lambda: square_problem(8, 4, WAVY, 1e-10), multiscale()),
    "decoupled, gamma 1e-8": (lambda: square_problem(8, 4, WAVY, 1e-8), multiscale(coupled=False)),
    "poor": (
        lambda: square_problem(10, 4, coefficient("heterogeneous_log")),
        multiscale(steps=1, layers=1),
    ),
    "paper": (lambda: square_problem(5, 6, WAVY), multiscale(method="schwarz", steps=2)),
    "coarse FEM": (lambda: square_problem(8, 8, examples.inclusions(1e4)), lodocp.CoarseSolver),
    "tetrahedra": (lambda: in_cube("tetrahedron", 2, 6), multiscale()),
    "hexahedra": (lambda: in_cube("hexahedron", 3, 4), multiscale()),
    "inclusions 1e6": (lambda: square_problem(8, 8, examples.inclusions(1e6)), multiscale()),
    "channels 1e6": (lambda: square_problem(8, 8, examples.channels(1e6)), multiscale()),
}


@pytest.mark.parametrize("name", CASES)
@pytest.mark.slow
@poor_paper_space
def test_estimate_and_tolerance_hold(name):
    make, kind = CASES[name]
    problem = make()
    solver, fine = kind(problem), lodocp.FineSolver(problem).solve(1.0)
    solution = solver.solve(1.0)
    assert 1 / 2 < solution.error_estimate / solution.relative_error(fine).energy < 2
    for rtol in (1e-3, 1e-6) if "1e6" in name else (1e-3, 1e-6, 1e-9):
        solution = solver.solve(1.0, rtol=rtol)
        assert worst(solution, fine) <= 1.5 * rtol
        assert solution.iterations > 0


@pytest.mark.parametrize(("n", "refinement"), [(5, 16), (10, 4), (20, 4)])
@pytest.mark.parametrize("field", [examples.oscillatory(0.08), examples.heterogeneous()])
@pytest.mark.slow
@poor_paper_space
def test_iterations_do_not_depend_on_the_meshes(field, n, refinement):
    solutions = paper_solver(square_problem(n, refinement, field)).solve_many([1.0], rtol=1e-6)
    assert solutions[0].iterations <= 20
    assert solutions.error_estimates[0] <= 1.5e-6


def test_an_unreachable_tolerance_raises_with_the_best_iterate():
    problem = square_problem()
    with pytest.raises(lodocp.ConvergenceError, match="rtol=1e-20 was not reached") as caught:
        paper_solver(problem).solve(1.0, rtol=1e-20)
    assert (
        caught.value.solution.relative_error(lodocp.FineSolver(problem).solve(1.0)).energy < 1e-11
    )


@pytest.mark.parametrize("options", [{}, {"coupled": False}, {"method": "ideal"}])
def test_forward_problem(options):
    problem = square_problem(8, gamma=1e-2, source=1.0, boundary_values=lambda x: x[1] / 10)
    solver, fine = paper_solver(problem, **options), lodocp.FineSolver(problem)
    optimum = fine.solve(np.pi)
    assert difference(fine.solve_state(optimum.control), optimum.state) < 1e-11
    assert difference(solver.solve_state(optimum.control), optimum.state) < 0.02
    assert difference(solver.solve_state(optimum.control, rtol=1e-8), optimum.state) < 1e-7


@pytest.mark.parametrize(
    ("problem", "options", "cause"),
    [
        (lambda: square_problem(12, gamma=1e-8), {}, "gamma=1e-08 .* layers of width"),
        (lambda: square_problem(12, gamma=1e-8), {"coupled": False}, "gamma=1e-08"),
        (
            lambda: square_problem(16, 4, examples.inclusions(100)),
            {"steps": 1, "layers": 1},
            "steps=1",
        ),
        (lambda: square_problem(4, 16, examples.channels(1e4)), {}, "contrast of 1e\\+04"),
    ],
)
def test_a_poor_space_warns_with_its_cause(problem, options, cause):
    with pytest.warns(lodocp.AccuracyWarning, match=cause) as caught:
        lodocp.MultiscaleSolver(problem(), space="paper", **options)
    assert caught[0].filename == __file__


def test_a_good_space_is_silent():
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert paper_solver(square_problem(8)).solve(1.0).error_estimate < 0.15
