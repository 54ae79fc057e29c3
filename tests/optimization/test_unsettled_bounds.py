"""Bounds whose active set goes round in circles, against a fixed point in plain DOLFINx."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from cases import logged
from dolfinx import fem, mesh
from plain import Plain, boundary_condition, diffusion

import lodocp

BOUNDS = (0, 2)
CELLS = 6
pytestmark = pytest.mark.falls_back("instead")


def on_left(x):
    return x[0] < 1e-9


def on_right(x):
    return x[0] > 1 - 1e-9


def target(x):
    return 0.5 + x[1]


def plain_problem(field, values):
    """The state equation in plain DOLFINx, and the mass matrix of the right wall."""
    domain = lodocp.mesh_of(field, 2, comm=MPI.COMM_SELF)
    masses = []

    def statement(space):
        form, _ = diffusion(lambda x: values[tuple((CELLS * x[1::-1]).astype(int))])(space)
        tags = mesh.meshtags(domain, 1, mesh.locate_entities_boundary(domain, 1, on_right), 1)
        wall = ufl.ds(1, subdomain_data=tags)
        product = ufl.TrialFunction(space) * ufl.TestFunction(space) * wall
        masses.append(fem.assemble_matrix(fem.form(product)).to_dense())
        return form, [boundary_condition(space, on_left, lambda x: 0.0)]

    return Plain(domain, statement), masses[0]


def fixed_point(plain, wall_mass, control, gamma):
    """The state and the control with u = clip(p / gamma), by active set steps from a control."""
    free = plain.free
    on_wall = on_right(plain.x)
    response = np.zeros((len(free), on_wall.sum()))
    stiffness = plain.stiffness.toarray()[free][:, free]
    response[free] = np.linalg.solve(stiffness, wall_mass[free][:, on_wall])
    # On the wall, p = gradient - hessian @ u.
    adjoint = np.linalg.solve(wall_mass[on_wall][:, on_wall], response.T @ plain.mass)
    gradient = adjoint @ target(plain.x)
    hessian = adjoint @ response
    u = control[on_wall]
    for _ in range(10):
        is_inside = (BOUNDS[0] < u) & (u < BOUNDS[1])
        matrix = np.where(is_inside[:, None], hessian + gamma * np.eye(len(u)), np.eye(len(u)))
        assumed = np.linalg.solve(matrix, np.where(is_inside, gradient, u))
        u = np.clip((gradient - hessian @ assumed) / gamma, *BOUNDS)
        if np.allclose(u, assumed, atol=1e-4):
            return response @ assumed, assumed
    raise ArithmeticError("There is no fixed point nearby.")


def solved(seed, gamma):
    values = 10 ** np.random.default_rng(seed).uniform(-5, 1, (CELLS, CELLS))
    field = lodocp.Raster(values)
    problem = lodocp.ControlProblem(
        lodocp.mesh_of(field, 2), field, gamma, dirichlet=on_left, control_boundary=on_right
    )
    solution = lodocp.MultiscaleSolver(problem).solve(target, bounds=BOUNDS)
    return solution, *plain_problem(field, values)


@pytest.mark.parametrize(
    ("seed", "gamma"),
    [
        (40, 1e-2),
        (121, 1e-2),
        # Here the control is soon within the tolerance, while the active set still moves the state.
        # That must not end the solve with a warning that blames rounding.
        (97, 1e-4),
        (288, 1e-4),
    ],
)
def test_the_interior_point_method_takes_over(seed, gamma):
    with logged("The active set does not settle") as log:
        solution, plain, wall_mass = solved(seed, gamma)
    found = plain.unsorted(solution.control)
    state, control = fixed_point(plain, wall_mass, found, gamma)
    miss = plain.unsorted(solution.state) - state
    assert log and solution.error_estimate < 0.01
    assert miss @ plain.mass @ miss < 0.01**2 * (state @ plain.mass @ state)
    assert np.linalg.norm(found[on_right(plain.x)] - control) < 0.01 * np.linalg.norm(control)
