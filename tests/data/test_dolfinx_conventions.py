"""Conditions are nodal, elements may order their dofs in other ways, and measures need tags."""

import basix.ufl
import numpy as np
import pytest
import ufl
from cases import COMM, arrays_of, box, difference, error_against
from dolfinx import fem, mesh

import lodocp
from lodocp import ControlProblem, FineSolver, NestedMeshes


def around(x):
    """The four sides of the unit cube that lie along x."""
    return (abs(x[1:] - 0.5) > 0.5 - 1e-9).any(axis=0)


def end(x):
    return x[0] > 1 - 1e-9


def side_facets(domain):
    planes = [lambda x, a=a, at=at: abs(x[a] - at) < 1e-9 for a in (1, 2) for at in (0, 1)]
    return np.unique(np.concatenate([mesh.locate_entities_boundary(domain, 2, p) for p in planes]))


def condition(domain, marker, element=("Lagrange", 1), values=lambda x: 0 * x[0]):
    function = fem.Function(fem.functionspace(domain, element))
    function.interpolate(values)
    return [fem.dirichletbc(function, fem.locate_dofs_geometrical(function.function_space, marker))]


def cost(meshes, dirichlet):
    problem = ControlProblem(meshes, 1.0, 1e-3, dirichlet=dirichlet, control_boundary=end, flux=2.0)
    return FineSolver(problem).solve(1.0).cost


def test_a_free_wall_may_have_triangles_whose_nodes_are_all_fixed():
    domain = box("tetrahedron", [3, 4, 3])
    expected = cost(domain, side_facets(domain))
    assert cost(domain, condition(domain, around)) == pytest.approx(expected)
    assert cost(domain, around) == pytest.approx(expected)
    with pytest.raises(ValueError, match="control_boundary is on the Dirichlet boundary"):
        cost(domain, condition(domain, end))


def test_the_sides_of_nested_tetrahedra_leave_the_ends_free_or_draw_a_warning():
    meshes = NestedMeshes(box("tetrahedron", [2, 3, 3]), 3)
    expected = cost(meshes, side_facets(meshes.coarse))
    assert cost(meshes, around) == pytest.approx(expected)
    assert cost(meshes, condition(meshes.fine, around)) == pytest.approx(expected)
    with pytest.warns(lodocp.AccuracyWarning, match=r"define the DirichletBC on meshes\.fine"):
        ControlProblem(meshes, 1.0, dirichlet=condition(meshes.coarse, around))


def test_coarse_conditions_that_leave_no_doubt_draw_no_warning():
    for cell in ("hexahedron", "tetrahedron"):
        meshes = NestedMeshes(box(cell, [2, 3, 3]), 2)
        sides = around if cell == "hexahedron" else lambda x: x[1] < 1e-9
        expected = cost(meshes, sides)
        assert cost(meshes, condition(meshes.coarse, sides)) == pytest.approx(expected)


def tensor_product(cell):
    variant = basix.LagrangeVariant.gll_warped
    element = basix.create_tp_element(basix.ElementFamily.P, basix.CellType[cell], 1, variant)
    return basix.ufl.wrap_element(element)


@pytest.mark.parametrize(("cell", "counts"), [("quadrilateral", [5, 4]), ("hexahedron", [3, 4, 2])])
def test_conditions_and_functions_on_a_tensor_product_element(cell, counts):
    def linear(x):
        return 1 + x[0] - 2 * x[1] + 3 * x[2]

    def two_sides(x):
        return (x[0] < 1e-9) | (x[1] < 1e-9)

    domain, element = box(cell, counts), tensor_product(cell)
    for meshes in (domain, NestedMeshes(domain, 2)):
        given = condition(domain, two_sides, element, linear)
        found = FineSolver(ControlProblem(meshes, 1.0, 1e-3, dirichlet=given))
        data = {"dirichlet": two_sides, "boundary_values": linear}
        usual = FineSolver(ControlProblem(meshes, 1.0, 1e-3, **data))
        target = fem.Function(fem.functionspace(domain, element))
        target.interpolate(linear)
        assert difference(found.solve(target).state, usual.solve(linear).state) < 1e-10
        everywhere = FineSolver(ControlProblem(meshes, 1.0, boundary_values=target))
        assert error_against(everywhere.solve_state(0.0), linear) < 1e-10


def test_a_form_or_a_mesh_on_a_tensor_product_element_is_refused():
    element = tensor_product("quadrilateral")
    space = fem.functionspace(box("quadrilateral", [3, 3]), element)
    form = ufl.dot(ufl.grad(ufl.TrialFunction(space)), ufl.grad(ufl.TestFunction(space))) * ufl.dx
    with pytest.raises(ValueError, match=r"order of the vertices.*Define it on functionspace"):
        ControlProblem(space.mesh, form)
    points, cells = arrays_of("quadrilateral", [3, 3])
    mine = slice(None if COMM.rank == 0 else 0)
    coordinates = basix.ufl.blocked_element(element, shape=(2,))
    domain = mesh.create_mesh(
        COMM, cells[mine, [0, 2, 1, 3]].astype(int), coordinates, points[mine]
    )
    with pytest.raises(ValueError, match="coordinate element"):
        ControlProblem(domain, 1.0)


def test_a_term_on_a_tag_that_is_not_there():
    space = fem.functionspace(box("triangle", [3, 3]), ("Lagrange", 1))
    y, z = ufl.TrialFunction(space), ufl.TestFunction(space)
    form = ufl.dot(ufl.grad(y), ufl.grad(z)) * ufl.dx
    for measure in (ufl.ds(2), ufl.dx((2, 3))):
        with pytest.raises(ValueError, match=r"on d.\(2\), but that measure has no tags"):
            ControlProblem(space.mesh, form + y * z * measure)
    tags = mesh.meshtags(
        space.mesh, 1, np.sort(mesh.locate_entities_boundary(space.mesh, 1, end)), 1
    )
    with pytest.warns(lodocp.AccuracyWarning, match="nothing has the tag 2"):
        ControlProblem(space.mesh, form + y * z * ufl.ds(2, subdomain_data=tags))
