"""The fine mesh is a conforming refinement of the coarse one."""

import basix.ufl
import numpy as np
import pytest
import ufl
from cases import COMM, arrays_of, box, distorted, error_against, mesh_from, tagged_square
from dolfinx import fem, mesh
from hypothesis import given
from hypothesis import strategies as st

import lodocp

COUNTS = {
    "interval": [3],
    "triangle": [3, 2],
    "quadrilateral": [3, 2],
    "tetrahedron": [2, 2, 2],
    "hexahedron": [2, 3, 2],
}


def integral(form):
    return COMM.allreduce(fem.assemble_scalar(fem.form(form)))


@pytest.mark.parametrize("cell", COUNTS)
@given(refinement=st.integers(2, 5))
def test_fine_mesh_fills_the_box_without_cracks(cell, refinement):
    counts = COUNTS[cell]
    fine = lodocp.NestedMeshes(distorted(cell, counts), refinement).fine
    assert fine.topology.index_map(0).size_global == np.prod(np.array(counts) * refinement + 1)
    assert integral(1 * ufl.dx(fine, degree=4)) == pytest.approx(1)
    if cell != "interval":  # There DOLFINx may count the ends of a rank's share as boundary.
        assert integral(1 * ufl.ds(fine, degree=2)) == pytest.approx(2 * len(counts))


def test_the_dofs_of_a_coarse_cell_lie_together():
    meshes = lodocp.NestedMeshes(box("quadrilateral", [5, 4]), 8)
    x = fem.functionspace(meshes.fine, ("Lagrange", 1)).tabulate_dof_coordinates()[:, :2] * [5, 4]
    parents = x[(abs(x - x.round()) > 1e-9).all(axis=1)].astype(int) @ [4, 1]
    assert COMM.allreduce(np.count_nonzero(np.diff(parents, prepend=-1))) == 20


def test_hexahedra_in_any_orientation_share_their_faces():
    points, cells = arrays_of("hexahedron", [3, 2, 2])
    random, cube = np.random.RandomState(0), np.arange(8).reshape(2, 2, 2)
    for cell in cells:
        turned = np.flip(
            cube.transpose(random.permutation(3)), np.flatnonzero(random.rand(3) < 0.5)
        )
        cell[:] = cell[turned.ravel()]
    solutions = [
        lodocp.MultiscaleSolver(lodocp.ControlProblem(lodocp.NestedMeshes(coarse, 4), 1.0)).solve(
            1.0, rtol=np.inf
        )
        for coarse in (mesh_from("hexahedron", points, cells), box("hexahedron", [3, 2, 2]))
    ]
    assert solutions[0].norm() == pytest.approx(solutions[1].norm(), rel=1e-9)


def test_tags_reach_the_fine_mesh():
    coarse, cell_tags, facet_tags = tagged_square()
    meshes = lodocp.NestedMeshes(coarse, 3, cell_tags, facet_tags)
    x = ufl.SpatialCoordinate(meshes.fine)
    assert integral(x[0] * ufl.dx(subdomain_data=meshes.fine_cell_tags)(2)) == pytest.approx(3 / 8)
    assert integral(x[0] * ufl.ds(subdomain_data=meshes.fine_facet_tags)(8)) == pytest.approx(1)


def test_coarse_functions_are_fine_functions():
    problem = lodocp.ControlProblem(lodocp.NestedMeshes(distorted("quadrilateral", [3, 3]), 3), 1.0)
    linear = fem.Function(problem.coarse_function_space)
    linear.interpolate(lambda x: 1 + x[0] - 2 * x[1])
    lifted = lodocp.ControlProblem(problem.meshes, 1.0, boundary_values=linear)
    state = lodocp.CoarseSolver(lifted).solve_state(0.0)
    assert error_against(state, lambda x: 1 + x[0] - 2 * x[1]) < 1e-12


@pytest.mark.parametrize("bulge", [0.0, 0.1])
def test_second_order_cells_must_be_straight(bulge):
    element = basix.ufl.element("Lagrange", "triangle", 2, shape=(2,))
    points = np.array([[0, 0], [1, 0], [0, 1], [0.5 + bulge, 0.5], [0, 0.5], [0.5, 0]])
    mine = slice(None if COMM.rank == 0 else 0)
    coarse = mesh.create_mesh(COMM, np.arange(6)[None][mine], element, points[mine])
    if bulge:
        with pytest.raises(ValueError, match=r"curved cells.*first-order"):
            lodocp.NestedMeshes(coarse, 2)
    else:
        assert integral(1 * ufl.dx(lodocp.NestedMeshes(coarse, 2).fine)) == pytest.approx(0.5)
