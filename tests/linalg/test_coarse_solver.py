"""The iterative coarse solver gives what the factorization gives, in steps that stay few."""

import math

import numpy as np
import pytest
from cases import box, difference, logged, poor_paper_space, square_problem
from sweep import blobs

import lodocp
from lodocp import memory
from lodocp.linalg import coarse_solver, gmres
from lodocp.linalg.direct import Dense
from lodocp.linalg.gmres import Gmres
from lodocp.multiscale.lod import footprint
from lodocp.systems import assembled

ITERATE = {"coarse_ksp_type": "gmres"}


def coarse_solver_of(solver):
    """That of the whole space if there is one, and else that of the start."""
    spaces = solver._spaces
    return (spaces.whole.space if spaces.whole else spaces.solver.guess.space)._factored._kept[0][1]


@pytest.mark.parametrize(
    ("data", "build", "call"),
    [
        ({}, {}, {}),
        ({}, {"space": "paper"}, {}),
        ({"observation": lambda x: x[0] > 0.5, "control_region": lambda x: x[1] < 0.6}, {}, {}),
        ({"source": 2.0}, {"coupled": False}, {"bounds": (None, 30.0)}),
    ],
    ids=["coupled", "paper", "regions", "bounds"],
)
@poor_paper_space
def test_it_gives_the_galerkin_solution(data, build, call):
    problem = square_problem(9, 3, blobs(2, 1e4, 0, 27), 1e-5, **data)
    iterated, factored = (
        lodocp.MultiscaleSolver(problem, petsc_options=options, **build)
        for options in (ITERATE, None)
    )
    ours, theirs = (solver.solve(1.0, rtol=math.inf, **call) for solver in (iterated, factored))
    assert isinstance(coarse_solver_of(iterated), Gmres)
    assert isinstance(coarse_solver_of(factored), Dense)
    assert difference(ours.control, theirs.control) < 1e-6


def test_its_steps_do_not_grow_with_the_size():
    steps = []
    for n in (10, 40):
        solver = lodocp.MultiscaleSolver(square_problem(n, 2, gamma=1e-3), petsc_options=ITERATE)
        solver.solve(1.0, rtol=math.inf)
        steps.append(coarse_solver_of(solver).steps)
    assert 3 < steps[1] <= min(2.5 * steps[0], 30)


@pytest.mark.slow
def test_it_takes_over_where_factoring_does_not_pay(monkeypatch):
    problem = lodocp.ControlProblem(lodocp.NestedMeshes(box("hexahedron", [3] * 3), 2), 1.0)
    monkeypatch.setattr(coarse_solver, "_MOST_SOLVES", 0)
    monkeypatch.setattr(coarse_solver, "_BAND_LIMIT", 0)
    solver = lodocp.MultiscaleSolver(problem)
    assert isinstance(coarse_solver_of(solver), Gmres)
    assert solver.solve(1.0).relative_error(lodocp.FineSolver(problem).solve(1.0)).energy < 0.01
    solver = lodocp.MultiscaleSolver(problem, petsc_options={"coarse_ksp_type": "preonly"})
    assert isinstance(coarse_solver_of(solver), Dense)


def test_a_coarse_problem_that_cannot_fit_is_refused(monkeypatch):
    """The build's earlier estimates pass, and the matrix itself shows that they fell short."""
    for module in (footprint, assembled):
        monkeypatch.setattr(module, "require_memory", lambda *_: None)
    monkeypatch.setattr(coarse_solver, "DENSE_LIMIT", 0)
    problem = square_problem(6, 2)
    monkeypatch.setattr(memory, "available_memory", lambda: 1e3)
    with pytest.raises(MemoryError, match=r"coarse problem of \d+ unknowns .* Use FineSolver"):
        lodocp.MultiscaleSolver(problem, rtol=math.inf)


@pytest.mark.parametrize("rtol", [None, math.inf])
def test_its_steps_stay_few_at_high_contrast(rtol):
    phases = lodocp.Raster(1e8 ** (np.random.RandomState(0).rand(48, 48) < 0.35))
    problem = square_problem(16, 3, phases, 1e-9)
    solver = lodocp.MultiscaleSolver(problem, petsc_options=ITERATE, rtol=rtol)
    assert solver.solve(1.0).relative_error(lodocp.FineSolver(problem).solve(1.0)).energy < 0.03
    assert coarse_solver_of(solver).steps <= 30


@pytest.mark.falls_back("factoring the coarse system")
def test_a_factorization_takes_over_where_it_stalls(monkeypatch):
    monkeypatch.setattr(gmres, "_MOST_STEPS", 1)
    problem = square_problem(9, 3, gamma=1e-4)
    with logged("factoring the coarse system") as log:
        ours, theirs = (
            lodocp.MultiscaleSolver(problem, petsc_options=options, rtol=math.inf).solve(1.0)
            for options in (ITERATE, None)
        )
    assert len(log) == 1 and difference(ours.control, theirs.control) < 1e-9
