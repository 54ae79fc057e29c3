"""The answer does not depend on the number of ranks, nor on how the coarse mesh is distributed."""

from mpi4py import MPI

import numpy as np
import pytest
from cases import (
    COMM,
    box,
    difference,
    distorted,
    l_shape,
    paper_solver,
    poor_paper_space,
    rough,
    unresolved_data,
)
from dolfinx import mesh
from sweep import fields, fractures, least_gamma, targets, worst

import lodocp
from lodocp.linalg import coarse_solver

pytestmark = [
    pytest.mark.skipif(COMM.size == 1, reason="compares several ranks with one"),
    poor_paper_space,
    unresolved_data,
]

MESHES = {
    "fewer cells than ranks": (lambda comm: box("interval", [2], comm=comm), 8),
    "windows smaller than the domain": (lambda comm: box("quadrilateral", [14, 9], comm=comm), 4),
    "ghosted": (
        lambda comm: box("triangle", [5, 4], comm=comm, ghost_mode=mesh.GhostMode.shared_facet),
        5,
    ),
    "L-shape": (lambda comm: l_shape(6, comm), 2),
    "hexahedra": (lambda comm: distorted("hexahedron", [3, 3, 2], comm), 4),
}


def on_both(name, solve, **options):
    make, refinement = MESHES[name]
    return [
        solve(
            lodocp.ControlProblem(
                lodocp.NestedMeshes(make(comm), refinement), rough, 1e-2, **options
            )
        )
        for comm in (COMM, MPI.COMM_SELF)
    ]


def assert_agree(many, one, rtol=1e-8, cost_share=0.01):
    assert difference(many.state, one.state) < rtol
    assert difference(many.control, one.control) < rtol
    assert many.cost == pytest.approx(one.cost, rel=max(1e-10, cost_share * rtol))


def target(x):
    return 1 + np.sin(3 * x[0]) * x[1]


@pytest.mark.parametrize("name", MESHES)
@pytest.mark.parametrize(
    "kind", [lodocp.MultiscaleSolver, paper_solver, lodocp.FineSolver, lodocp.CoarseSolver]
)
def test_galerkin_solutions(name, kind):
    assert_agree(*on_both(name, lambda problem: kind(problem).solve(target, rtol=np.inf)))


@pytest.mark.parametrize("name", MESHES)
@pytest.mark.parametrize("kind", [lodocp.MultiscaleSolver, lodocp.FineSolver])
def test_the_cycle_agrees_within_its_tolerance_and_in_its_steps(name, kind):
    def solve(problem):
        solver = kind(problem, rtol=0.01)
        return solver.solve(target), solver.solve(target, rtol=1e-9)

    many, one = on_both(name, solve)
    assert_agree(many[0], one[0], 0.01)
    assert_agree(many[1], one[1])
    assert many[1].iterations <= one[1].iterations + 2


@pytest.mark.parametrize("name", ["fewer cells than ranks", "ghosted"])
@pytest.mark.parametrize("method", ["schwarz", "ideal"])
def test_methods(name, method):
    assert_agree(*on_both(name, lambda p: lodocp.MultiscaleSolver(p, method).solve(target)))


@pytest.mark.parametrize("name", ["fewer cells than ranks", "ghosted"])
@pytest.mark.parametrize("space", ["moments", "paper"])
def test_every_option_with_a_distributed_coarse_matrix(name, space, monkeypatch):
    def solve(problem):
        monkeypatch.setattr(
            coarse_solver, "DENSE_LIMIT", 0 if problem.meshes.fine.comm.size > 1 else 1000
        )
        solver = lodocp.MultiscaleSolver(problem, space=space)
        x = problem.coarse_function_space.tabulate_dof_coordinates().T
        bounded = solver.solve(target, bounds=(None, 2.0), gamma=1e-5, rtol=np.inf)
        return bounded, bounded.error_estimate, solver.solve_many(target(x)[None], "coarse")[0]

    many, one = on_both(
        name,
        solve,
        dirichlet=lambda x: x[0] < 1e-9,
        boundary_values=0.3,
        source=lambda x: x[0],
        observation=lambda x: x[0] > 0.3,
        control_region=lambda x: x[0] < 0.8,
    )
    assert_agree(many[0], one[0])
    assert many[1] == pytest.approx(one[1], rel=0.05)
    assert_agree(many[2], one[2], 0.01, cost_share=0.1)  # These two are iterated to 1% only.


def test_slow_modes_and_complex_correctors():
    def solve(comm):
        meshes = lodocp.NestedMeshes(box("triangle", [7, 6], comm=comm), 5)
        problem = lodocp.ControlProblem(meshes, fractures(1e4, 0.04), 1e-6, source=1.0)
        solver = lodocp.MultiscaleSolver(problem, degree=1)
        return solver.basis_points, solver.solve(target, rtol=np.inf), solver.solve_state(target)

    many, one = solve(COMM), solve(MPI.COMM_SELF)
    assert len(one[0]) > 3 * 84
    np.testing.assert_array_equal(many[0], one[0])
    assert_agree(many[1], one[1])
    assert difference(many[2], one[2]) < 0.01


def test_the_promise_holds_where_the_ranks_borders_cut_conducting_bodies():
    """Their slow errors hide behind the rest for the first few cycles."""
    meshes = lodocp.NestedMeshes(box("triangle", [10, 10]), 7)
    problem = lodocp.ControlProblem(meshes, fields(2, 70)["inclusions 1e+08"], 1.0)
    direct, cycle = lodocp.FineSolver(problem, "direct"), lodocp.FineSolver(problem, rtol=0.01)
    for gamma in (1.0, least_gamma(problem) ** (2 / 3)):
        for target in targets([1.0, 1.0]).values():
            exact = direct.solve(target, gamma=gamma)
            assert worst(cycle.solve(target, gamma=gamma), exact) < 0.01
