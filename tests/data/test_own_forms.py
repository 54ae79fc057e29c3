"""The user's own bilinear form and DirichletBCs."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from cases import box, difference, error_against, rough
from dolfinx import fem
from plain import Plain, boundary_condition, diffusion, heat_loss, holed

import lodocp
from lodocp import ControlProblem, FineSolver, MultiscaleSolver


def wave(x):
    return np.sin(4 * x[0]) + x[1]


def space_on(domain, element=("Lagrange", 1)):
    return fem.functionspace(domain, element)


@pytest.mark.parametrize(("cell", "n"), [("triangle", 24), ("tetrahedron", 7)])
def test_a_tensor_a_reaction_a_robin_term_and_conditions(cell, n):
    plain, space = Plain(holed(cell, n, MPI.COMM_SELF), heat_loss), space_on(holed(cell, n))
    form, conditions = heat_loss(space)
    problem = ControlProblem(space.mesh, form, dirichlet=conditions)
    assert problem.function_space is space
    fine, multiscale = FineSolver(problem), MultiscaleSolver(problem)
    for gamma in (1.0, 1e-4, 1e-9):
        expected = plain.solve(wave, gamma)
        assert plain.error(fine.solve(wave, gamma=gamma), *expected) < 1e-8
        assert plain.error(multiscale.solve(wave, gamma=gamma), *expected) < 0.01


def test_a_form_on_nested_meshes_is_sampled_once():
    meshes = lodocp.NestedMeshes(box("triangle", [4, 4]), 4)
    form, conditions = diffusion(rough)(space_on(meshes.fine))
    problem = ControlProblem(meshes, form, 1e-3, dirichlet=conditions)
    form.coefficients()[0].x.array[:] = 1
    ours, theirs = (
        MultiscaleSolver(each).solve(wave, rtol=np.inf)
        for each in (problem, ControlProblem(meshes, rough, 1e-3))
    )
    assert difference(ours.state, theirs.state) < 1e-8


def test_conditions_at_a_point_and_on_a_coarse_mesh():
    space = space_on(box("quadrilateral", [8, 8]))
    corner = fem.locate_dofs_geometrical(space, lambda x: abs(x).max(axis=0) < 1e-9)
    pinned = ControlProblem(
        space.mesh,
        1.0,
        dirichlet=fem.dirichletbc(3.0, corner, space),
        flux=lambda x: 1.0 * (x[0] == 1) - (x[0] == 0),
    )
    state = MultiscaleSolver(pinned).solve_state(0.0, rtol=1e-9)
    assert error_against(state, lambda x: 3 + x[0]) < 1e-7
    ends = boundary_condition(space, lambda x: x[0] % 1 == 0, lambda x: 3 + x[0])
    nested = ControlProblem(lodocp.NestedMeshes(space.mesh, 2), 1.0, dirichlet=[ends])
    assert error_against(FineSolver(nested).solve_state(0.0), lambda x: 3 + x[0]) < 1e-9


def laplacian(space):
    return ufl.inner(ufl.grad(ufl.TrialFunction(space)), ufl.grad(ufl.TestFunction(space))) * ufl.dx


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda V, y, z: -laplacian(V), "not coercive: its diffusion is negative"),
        (lambda V, y, z: laplacian(V) + 3 * y.dx(0) * z.dx(1) * ufl.dx, "indefinite"),
        (lambda V, y, z: y.dx(0) * z.dx(0) * ufl.dx, "singular"),
        (lambda V, y, z: z * ufl.dx, "not bilinear"),
        (lambda V, y, z: y * z * ufl.ds, "no dx term"),
        (lambda V, y, z: laplacian(V) + ufl.avg(y) * ufl.avg(z) * ufl.dS, "dS|interior"),
        (lambda V, y, z: laplacian(space_on(V.mesh, ("Lagrange", 2))), "degree 2"),
        (lambda V, y, z: laplacian(space_on(V.mesh, ("Lagrange", 1, (2,)))), "vector-valued"),
        (lambda V, y, z: laplacian(space_on(V.mesh, ("DG", 1))), "discontinuous"),
        (lambda V, y, z: laplacian(space_on(box("triangle", [4, 4]))), "another mesh"),
    ],
)
def test_unfit_forms_are_refused_by_name(make, message):
    space = space_on(box("triangle", [4, 4]))
    with pytest.raises(ValueError, match=message):
        ControlProblem(space.mesh, make(space, ufl.TrialFunction(space), ufl.TestFunction(space)))


def test_unfit_conditions_are_refused():
    def condition(space, marker=lambda x: x[0] == 0):
        return boundary_condition(space, marker, lambda x: 1.0)

    space = space_on(domain := box("triangle", [4, 4]))
    for data, message in (
        ({"dirichlet": [condition(space_on(box("triangle", [4, 4])))]}, "another mesh"),
        ({"dirichlet": [condition(space_on(domain, ("Lagrange", 2)))]}, "degree 1"),
        ({"dirichlet": [condition(space, lambda x: x[0] > 2)]}, "fixes no node"),
        ({"dirichlet": [condition(space)], "boundary_values": 1.0}, "boundary_values"),
    ):
        with pytest.raises(ValueError, match=message):
            ControlProblem(domain, 1.0, **data)
    with pytest.raises(TypeError, match="mixes"):
        ControlProblem(domain, 1.0, dirichlet=[condition(space), 3])
