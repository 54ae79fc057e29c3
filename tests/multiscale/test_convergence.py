"""Rates of convergence, exact solutions, and invariance under units."""

import numpy as np
import pytest
from cases import (
    box,
    difference,
    distorted,
    error_against,
    gathered,
    l_shape,
    paper_solver,
    poor_paper_space,
    rate,
    rough,
)
from hypothesis import given
from hypothesis import strategies as st

import lodocp


def errors_of(coarse_meshes, fine, coefficient):
    errors = []
    for n, coarse in coarse_meshes.items():
        problem = lodocp.ControlProblem(lodocp.NestedMeshes(coarse, fine // n), coefficient)
        with paper_solver(problem) as solver, lodocp.FineSolver(problem) as reference:
            errors.append(solver.solve(1.0).relative_error(reference.solve(1.0)))
    sizes = [1 / n for n in coarse_meshes]
    return rate(sizes, [e.energy for e in errors]), rate(sizes, [e.l2 for e in errors])


@pytest.mark.parametrize(
    "make",
    [lambda n: box("quadrilateral", [n, n]), lambda n: box("triangle", [n, n]), l_shape],
    ids=["quadrilaterals", "triangles", "L-shape"],
)
@pytest.mark.slow
@poor_paper_space
def test_rates_of_the_paper(make):
    energy, l2 = errors_of({n: make(n) for n in (4, 8, 16)}, 80, lodocp.examples.oscillatory(0.1))
    assert energy >= 1
    assert l2 >= 2


@pytest.mark.parametrize("cell", ["tetrahedron", "hexahedron"])
@pytest.mark.slow
@poor_paper_space
def test_convergence_in_three_dimensions(cell):
    energy, l2 = errors_of({n: box(cell, [n] * 3) for n in (2, 4)}, 16, rough)
    assert energy >= 0.9
    assert l2 >= 1.5


@pytest.mark.parametrize("cell", ["triangle", "quadrilateral"])
def test_exact_solution_with_a_full_tensor(cell):
    """y = sin(pi x) sin(pi y) solves -div(A grad y) = u for A = [[2, b], [b, 1]] with constant b.

    That u does not vanish on the boundary as p = gamma u must, so a source makes up the rest.
    """
    gamma, tensor = 0.03, np.array([[2, 0.7], [0.7, 1]])

    def exact(x):
        return np.sin(np.pi * x[0]) * np.sin(np.pi * x[1])

    def operator(x):
        return np.pi**2 * (3 * exact(x) - 1.4 * np.cos(np.pi * x[0]) * np.cos(np.pi * x[1]))

    errors = []
    for n in (6, 12):
        problem = lodocp.ControlProblem(
            lodocp.NestedMeshes(distorted(cell, [n, n]), 5),
            lambda x: np.multiply.outer(tensor, np.ones(x.shape[1])),
            gamma,
            source=lambda x: operator(x) - 5 * exact(x),
        )
        for kind in (lodocp.FineSolver, paper_solver):
            solution = kind(problem).solve(lambda x: exact(x) + 5 * gamma * operator(x))
            errors.append(error_against(solution.state, exact))
            errors.append(error_against(solution.control, lambda x: 5 * exact(x)))
    coarser, finer = np.reshape(errors, (2, 4))
    assert (finer < [2e-3, 2e-3, 5e-3, 3e-2]).all()
    assert (coarser / finer > [3, 3, 2, 3]).all()


@given(
    power=st.integers(-15, 12),
    length=st.sampled_from([1e-4, 1.0, 1e3]),
    space=st.sampled_from(["moments", "paper"]),
)
@poor_paper_space
def test_units_do_not_matter(power, length, space):
    def solve(t, size):
        meshes = lodocp.NestedMeshes(box("quadrilateral", [6, 5], [size, size]), 4)
        gamma = 1e-3 * size**4 / t**2
        solver = lodocp.MultiscaleSolver(
            lodocp.ControlProblem(meshes, lambda x: t * rough(x / size), gamma), space=space
        )
        return solver.solve(1.0), solver.solve(1.0, rtol=1e-6)

    t = 10.0**power
    for scaled, plain in zip(solve(t, length), solve(1.0, 1.0), strict=True):
        assert difference(scaled.state, plain.state) < 1e-6  # The cycle has single precision.
        control = gathered(scaled.control)[1] * length**2 / t
        np.testing.assert_allclose(control, gathered(plain.control)[1], atol=1e-6 * control.max())
        assert scaled.iterations == plain.iterations
        assert scaled.error_estimate == pytest.approx(plain.error_estimate, rel=1e-3)
