"""The promise on slivers, sheared cells and tilted tensors. benchmarks/awkward.py has 300 cases."""

from mpi4py import MPI

import awkward_cases
import numpy as np
import pytest
import ufl
from cases import COMM, box, factorizations, mesh_from, square_problem
from dolfinx import fem, mesh
from plain import Plain, boundary_condition
from sweep import worst

import lodocp
from lodocp import ControlProblem, FineSolver, MultiscaleSolver
from lodocp.multigrid import cycle
from lodocp.multigrid import solver as multigrid_solver
from lodocp.problem.control import data_of
from lodocp.systems import direct, multigrid
from lodocp.systems.assembled import AssembledProblem
from lodocp.systems.system import System

may_factor = pytest.mark.falls_back("factoring the fine system")


@pytest.mark.slow
@may_factor
@pytest.mark.parametrize("seed", [5, 18, 20, 25, 29, 30, 34, 35, 60, 68])
def test_an_awkward_problem_against_plain_dolfinx(seed):
    """A rule that takes the step for the error misses 1% in each of these."""
    for row in awkward_cases.measure(seed):
        assert row["error"] < 0.01 and not row["told"], row


def sheared(slope, cells=28):
    domain = box("quadrilateral", [cells, cells])
    domain.geometry.x[:, 0] += slope * domain.geometry.x[:, 1]
    return ControlProblem(domain, 1.0, 1e-2, dirichlet=lambda x: x[1] < 1e-9)


def factors_of(problem, shift=0.0):
    fine = data_of(problem)
    assembled = AssembledProblem(fine)
    system = assembled.block_system(System(fine, shift))
    return multigrid_solver.Multigrid(assembled.top).error_factors(system)


def test_a_cycle_that_takes_a_known_share_of_the_error_gets_its_factor(monkeypatch):
    """On 49 free nodes the cycle is nearly exact. A tenth of it leaves nine times the step."""
    apply = cycle.Cycle.__call__

    def weakened(self, b, x, depth=0):
        apply(self, b, x, depth)
        x *= 0.1 if depth == 0 else 1

    problem = ControlProblem(box("triangle", [8, 8]), 1.0)
    assert factors_of(problem).first == 0.5
    monkeypatch.setattr(cycle.Cycle, "__call__", weakened)
    assert factors_of(problem).first == pytest.approx(2 * 9, rel=0.25)


def test_a_slow_cycle_is_iterated_for_longer():
    problem = sheared(2.5)
    factors = factors_of(problem, 10.0)
    assert factors.is_conclusive and factors.later > 1
    exact = FineSolver(problem, "direct").solve(lambda x: x[0])
    for kind in (FineSolver, MultiscaleSolver):
        assert worst(kind(problem, rtol=0.01).solve(lambda x: x[0]), exact) < 0.01


@may_factor
def test_a_cycle_that_fails_its_test_is_replaced_or_else_not_trusted(monkeypatch):
    problem = sheared(300.0)
    with factorizations() as log:
        solution = FineSolver(problem, rtol=0.01).solve(1.0)
    assert len(log) == 1 and "barely reduces" in log[0]
    assert worst(solution, FineSolver(problem, "direct").solve(1.0)) < 1e-6

    monkeypatch.setattr(direct, "memory_at_hand", lambda _: 0)
    monkeypatch.setattr(multigrid, "MOST_STEPS", 10)
    solver = FineSolver(problem, rtol=0.01)
    with pytest.warns(lodocp.AccuracyWarning, match="cannot be vouched for.*Improve the mesh"):
        solver.solve(1.0)
    with pytest.raises(lodocp.ConvergenceError, match="cannot be vouched for"):
        solver.solve(1.0, rtol=0.02)


def test_a_sweep_and_newton_s_method_take_few_tests(monkeypatch):
    shifts = []
    measure = multigrid_solver.measure_error_factors

    def counted(prepared, *others):
        shifts.append(prepared.shift)
        return measure(prepared, *others)

    monkeypatch.setattr(multigrid_solver, "measure_error_factors", counted)
    solver = FineSolver(square_problem(8, 6, gamma=1e-2), rtol=0.01)
    for gamma in np.geomspace(1e-2, 1, 20):
        solver.solve(1.0, gamma=gamma)
    assert len(shifts) == 2
    shifts.clear()
    assert solver.solve(1.0, gamma=1e-5, bounds=(0, 60)).iterations > 2
    # The system without bounds, the last active set, and the state equation for the check.
    assert shifts == pytest.approx([10**2.5, 10**2.5, 0])


def foil(conductance):
    """A plate with A = 1 whose top carries a conducting foil, and whose left side is cooled."""

    def statement(space):
        y, z = ufl.TrialFunction(space), ufl.TestFunction(space)
        side = space.mesh.topology.dim - 1
        top = mesh.locate_entities_boundary(space.mesh, side, lambda x: x[side] > 1 - 1e-9)
        ds = ufl.ds(subdomain_data=mesh.meshtags(space.mesh, side, np.sort(top), 4))
        along = sum(y.dx(axis) * z.dx(axis) for axis in range(side))
        form = ufl.dot(ufl.grad(y), ufl.grad(z)) * ufl.dx
        form += fem.Constant(space.mesh, conductance) * along * ds(4)
        return form, [boundary_condition(space, lambda x: x[0] < 1e-9, lambda x: 0.0)]

    return statement


@pytest.mark.parametrize(
    ("cell", "counts"),
    [("triangle", [30, 30]), ("quadrilateral", [30, 30]), ("hexahedron", [9] * 3)],
)
@pytest.mark.parametrize("conductance", [3.0, 1e5])
def test_the_coarsening_sees_a_foil_on_a_wall(cell, counts, conductance, shared_path):
    plain = Plain(box(cell, counts, comm=MPI.COMM_SELF), foil(conductance))
    space = fem.functionspace(box(cell, counts), ("Lagrange", 1))
    form, conditions = foil(conductance)(space)
    built = MultiscaleSolver(ControlProblem(space.mesh, form, 1e-3, dirichlet=conditions))
    built.save(shared_path / "foil.h5")
    for solver in (built, MultiscaleSolver.load(shared_path / "foil.h5", COMM)):
        solution = solver.solve(lambda x: x[0] + x[1])
        assert plain.error(solution, *plain.solve(lambda x: x[0] + x[1], 1e-3)) < 0.01
        assert solution.iterations <= 5


def with_a_sliver(height, comm):
    """A square of triangles, one of whose inner nodes has moved almost onto an edge."""
    whole = box("triangle", [6, 6], comm=MPI.COMM_SELF)
    points, cells = whole.geometry.x[:, :2].copy(), whole.geometry.dofmaps[0].copy()
    moved = np.linalg.norm(points - [0.5, 0.5], axis=1).argmin()
    points[moved] = np.array([7 / 12, 7 / 12]) + [-1 / 6, 0] + height * np.array([1, -1])
    turn = np.array([[0.8, 0.6], [-0.6, 0.8]])
    return mesh_from("triangle", points @ turn, cells, comm)


@may_factor
@pytest.mark.parametrize("height", [1e-6, 1e-8, 1e-9])
def test_a_positive_form_on_a_sliver_is_taken_and_a_negative_one_is_not(height):
    space = fem.functionspace(with_a_sliver(height, COMM), ("Lagrange", 1))
    y, z = ufl.TrialFunction(space), ufl.TestFunction(space)
    form = ufl.dot(ufl.grad(y), ufl.grad(z)) * ufl.dx
    by_number = FineSolver(ControlProblem(space.mesh, 1.0, 1e-3)).solve(1.0)
    for kind in (FineSolver, MultiscaleSolver):
        by_form = kind(ControlProblem(space.mesh, form, 1e-3), rtol=0.01).solve(1.0)
        assert worst(by_form, by_number) < 0.01
    with pytest.raises(ValueError, match="indefinite"):
        ControlProblem(space.mesh, form - 1.001 * y.dx(0) * z.dx(0) * ufl.dx)
