"""The moment space itself, before any step on the fine mesh."""

import math
from itertools import product

from mpi4py import MPI

import numpy as np
import pytest
import scipy.linalg
import sweep
import ufl
from cases import (
    box,
    data_file,
    gathered,
    poor_paper_space,
    rate,
    rough,
    square_problem,
    unresolved_data,
)
from dolfinx import fem

import lodocp
from lodocp import ControlProblem, FineSolver, MultiscaleSolver


def dense_ideal_space(cell, counts, refinement, degree, shift):
    """Return K^-1 of the cells' polynomial loads, `(fine nodes, functions)` by position."""
    meshes = lodocp.NestedMeshes(box(cell, counts, comm=MPI.COMM_SELF), refinement)
    space = fem.functionspace(meshes.fine, ("Lagrange", 1))
    field = fem.Function(fem.functionspace(meshes.fine, ("DG", 0)))
    u, v, dx = ufl.TrialFunction(space), ufl.TestFunction(space), ufl.dx(degree=2)
    field.interpolate(gentle)
    matrix = fem.assemble_matrix(
        fem.form(field * ufl.dot(ufl.grad(u), ufl.grad(v)) * dx)
    ).to_dense()
    x, dimension = space.tabulate_dof_coordinates(), len(counts)
    powers = [p for p in product(range(degree + 1), repeat=dimension) if sum(p) <= degree]
    polynomials = np.column_stack([(x[:, :dimension] ** p).prod(axis=1) for p in powers])
    parents = np.floor(
        x[space.dofmap.list].mean(axis=1)[:, :dimension] * counts
    ) @ 100 ** np.arange(dimension)
    loads, weighted = [], fem.form(field * u * v * dx)
    for parent in np.unique(parents):
        field.x.array[:] = parents == parent
        mass = fem.assemble_matrix(weighted).to_dense()
        loads.append(mass @ polynomials)
        matrix = matrix - 1j * shift * mass
    free = (abs(x[:, :dimension] - 0.5) < 0.499).all(axis=1)
    basis = np.zeros((len(x), len(loads) * len(powers)), dtype=complex)
    basis[free] = np.linalg.solve(matrix[free][:, free], np.hstack(loads)[free])
    return basis[np.lexsort(np.round(x, 9).T)]


def gentle(x):
    return 3 + rough(x)


@pytest.mark.parametrize("coupled", [True, False])
@pytest.mark.parametrize(
    ("cell", "counts", "refinement", "degree"),
    [("interval", [4], 6, 2), ("quadrilateral", [3, 3], 5, 1), ("hexahedron", [2, 2, 2], 3, 0)],
)
def test_the_ideal_space_answers_polynomial_loads(cell, counts, refinement, degree, coupled):
    problem = ControlProblem(lodocp.NestedMeshes(box(cell, counts), refinement), gentle, 1e-4)
    solver = MultiscaleSolver(problem, "ideal", space="moments", degree=degree, coupled=coupled)
    parts = np.array(
        [[gathered(f)[1] for f in solver.basis_function(i)] for i in range(solver.dimension)]
    )
    expected = dense_ideal_space(cell, counts, refinement, degree, 100 * coupled)
    assert solver.dimension == expected.shape[1]
    assert scipy.linalg.subspace_angles((parts[:, 0] + 1j * parts[:, 1]).T, expected).max() < 1e-7


@pytest.mark.slow
def test_the_rate_rises_with_the_degree():
    rates, target = [], sweep.targets([1.0, 1.0])["smooth"]
    for degree in (0, 1, 2):
        errors = []
        for n in (3, 6):
            problem = square_problem(n, 48 // n, lambda x: 1 + x[0] * x[1], 1e-1)
            solver = MultiscaleSolver(problem, "ideal", space="moments", degree=degree)
            solution = solver.solve(target, rtol=math.inf)
            errors.append(solution.relative_error(FineSolver(problem).solve(target)).energy)
        rates.append(rate([2, 1], errors))
    assert (np.array(rates) > [2, 3, 3.5]).all()
    assert (np.diff(rates) > 0.3).all()


@pytest.mark.slow
@pytest.mark.serial
@pytest.mark.parametrize("layer", ["layer01", "layer85"])
def test_degree_one_is_accurate_on_real_rock(layer):
    meshes = lodocp.NestedMeshes(box("quadrilateral", [12, 44], [1.2, 2.2]), 10)
    problem = ControlProblem(
        meshes, lodocp.Raster(np.loadtxt(data_file(f"spe10/{layer}.txt"))), 1e-2
    )
    target = sweep.targets([1.2, 2.2])["smooth"]
    solution = MultiscaleSolver(problem, degree=1, layers=3).solve(target, rtol=math.inf)
    assert solution.iterations == 0
    assert solution.relative_error(FineSolver(problem).solve(target)).energy < 0.005


@pytest.mark.parametrize(
    ("options", "limit"),
    [
        ({}, 0.05),
        ({"coupled": False}, 0.05),
        ({"degree": 1}, 0.005),
        ({"degree": 1, "layers": 3}, 0.003),
    ],
)
def test_slow_modes_carry_separate_channels(options, limit):
    """Two channels cross each cell of one row, and one each cell of another."""
    values = np.ones((48, 48))
    values[[17, 21, 34], 3:45] = 1e6
    problem = square_problem(6, 8, lodocp.Raster(values), 1e-3)
    solver, target = MultiscaleSolver(problem, **options), sweep.targets([1.0, 1.0])["smooth"]
    centres, counts = np.unique(solver.basis_points[:, ::-1], axis=0, return_counts=True)
    np.testing.assert_allclose(np.unique(centres), (np.arange(6) + 0.5) / 6)
    slow = counts.reshape(6, 6) - (3 if solver.degree else 1)
    assert (slow[:, 1:5].T == [0, 0, 2, 0, 1, 0]).all()
    solution = solver.solve(target, rtol=math.inf)
    assert solution.relative_error(FineSolver(problem).solve(target)).energy < limit


@pytest.mark.parametrize("cell", sweep.DIMENSION)
@pytest.mark.parametrize("refinement", [2, 3])
@unresolved_data
def test_more_moments_than_nodes(cell, refinement):
    counts = [3 if sweep.DIMENSION[cell] < 3 else 2] * sweep.DIMENSION[cell]
    problem = ControlProblem(lodocp.NestedMeshes(box(cell, counts), refinement), 1.0, 1e-3)
    solver = MultiscaleSolver(problem, degree=2 if len(counts) < 3 else 1)
    assert sweep.worst(solver.solve(rough, rtol=math.inf), FineSolver(problem).solve(rough)) < 0.15
    assert sweep.worst(solver.solve(rough, rtol=1e-8), FineSolver(problem).solve(rough)) < 1.5e-8


def test_a_basis_function_is_local():
    solver = MultiscaleSolver(square_problem(16, 3))
    assert solver.basis_points[17] == pytest.approx([1.5 / 16, 1.5 / 16])
    points, values = gathered(solver.basis_function(17)[0])
    assert abs(points[abs(values).argmax(), :2] - 1.5 / 16).max() < 0.5 / 16
    assert not values[points[:, 0] > 0.4].any()


@poor_paper_space
def test_the_solver_tells_what_was_built():
    problem = square_problem(4)
    for options, expected in [
        ({}, ("moments", 0, 0.01, 16)),
        ({"rtol": 1e-4}, ("moments", 1, 1e-4, 48)),
        ({"degree": 2, "rtol": math.inf}, ("moments", 2, math.inf, 96)),
        ({"space": "paper"}, ("paper", None, None, 9)),
        ({"method": "schwarz"}, ("paper", None, None, 9)),
        ({"method": "ideal"}, ("paper", None, None, 9)),
    ]:
        solver = MultiscaleSolver(problem, **options)
        assert (solver.space, solver.degree, solver.rtol, solver.dimension) == expected
        assert len(solver.basis_points) == solver.dimension
    fixed = MultiscaleSolver(square_problem(), steps=3, layers=1)
    assert (fixed.steps, fixed.layers) == (3, 1)


@pytest.mark.parametrize(
    ("options", "kind", "message"),
    [
        ({"space": "hats"}, ValueError, "space must be one of"),
        ({"space": "moments", "method": "schwarz"}, ValueError, "builds the paper's space"),
        ({"space": "paper", "degree": 1}, ValueError, "has no degree"),
        ({"degree": 3}, ValueError, "0, 1, 2 or None"),
        ({"degree": 1.0}, TypeError, "degree must be"),
        ({"rtol": 1.0}, ValueError, "rtol must be"),
        ({"rtol": "tight"}, TypeError, "rtol must be"),
    ],
)
def test_bad_options(options, kind, message):
    with pytest.raises(kind, match=message):
        MultiscaleSolver(square_problem(3), **options)
