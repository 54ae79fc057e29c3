"""Matrices that are kept as a few terms, and what else depends on the mesh alone."""

import gc
import weakref

import numpy as np
import pytest
import ufl
from cases import COMM, box, distorted
from dolfinx import fem
from hypothesis import given
from hypothesis import strategies as st

import lodocp
from lodocp.assembly.cell_matrices import Assembler
from lodocp.linalg.stencils import Combinations
from lodocp.meshes import hierarchy
from lodocp.meshes.given import GivenMesh
from lodocp.problem.control import data_of


def sheared(cell, counts):
    domain = box(cell, counts, [3e3, 2e3, 40.0][: len(counts)])
    domain.geometry.x[:, 0] += 0.3 * domain.geometry.x[:, 1] + 500
    return domain


@pytest.mark.parametrize(
    ("make", "has_terms"),
    [
        (lambda: sheared("interval", [7]), True),
        (lambda: sheared("quadrilateral", [5, 4]), True),
        (lambda: sheared("hexahedron", [3, 4, 2]), True),
        (lambda: distorted("tetrahedron", [3, 3, 3]), False),
        (lambda: distorted("quadrilateral", [4, 4]), False),
    ],
)
def test_the_matrices_are_dolfinx_s(make, has_terms):
    domain = make()
    d = domain.topology.dim
    k, c = (fem.Function(fem.functionspace(domain, ("DG", 0, shape))) for shape in ((d, d), ()))
    random = np.random.RandomState(COMM.rank)
    roots = random.normal(size=(len(c.x.array), d, d))
    sizes = 10 ** random.uniform(-9, -3, (len(roots), 1, 1))
    k.x.array[:] = (sizes * (roots @ roots.swapaxes(1, 2) + np.eye(d))).ravel()
    c.x.array[:] = 1e-9 * random.rand(len(roots))
    fine = data_of(lodocp.ControlProblem(domain, k, reaction=c))
    assert isinstance(fine.stiffness.stored, Combinations) == has_terms

    y, z = ufl.TrialFunction(fine.hierarchy.space), ufl.TestFunction(fine.hierarchy.space)
    dx = ufl.dx(degree=4)
    stiffness = (ufl.dot(k * ufl.grad(y), ufl.grad(z)) + c * y * z) * dx
    x = random.normal(size=(fine.halo.size, 3))
    for matrices, form in ((fine.stiffness, stiffness), (fine.mass, y * z * dx)):
        share = fem.assemble_matrix(fem.form(form))
        exact = share.to_scipy(ghosted=True).toarray()[:, : len(x)]
        close = {"atol": 1e-12 * abs(exact).max(initial=0), "rtol": 0}
        np.testing.assert_allclose(Assembler.of(fine.hierarchy)(matrices).toarray(), exact, **close)
        np.testing.assert_allclose(matrices @ x[:, :1], exact @ x[:, :1], **close)
        for product in (matrices @ x, matrices.by_differences(x)):
            np.testing.assert_allclose(product, exact @ x, **close)


def test_a_first_answer_forms_no_cell_matrices():
    field = lodocp.examples.channels(1e3)
    problem = lodocp.ControlProblem(lodocp.mesh_of(field), field, 1e-4)
    assert lodocp.solve(problem, 1.0).error_estimate < 0.01
    assert "entries" not in vars(data_of(problem).stiffness)


def test_one_cell_that_differs_a_little_is_seen():
    widths = np.ones(12)
    widths[7] += 1e-9
    field = lodocp.Raster(np.ones((3, 12)), spacing=[widths, np.ones(3)])
    domain = lodocp.mesh_of(field)
    assert not data_of(lodocp.ControlProblem(domain, 1.0)).hierarchy.is_uniform


@given(shape=st.lists(st.integers(1, 4), min_size=1, max_size=3), seed=st.integers(0, 999))
def test_the_boundary_of_a_field_s_mesh_is_dolfinx_s(shape, seed):
    active = np.random.RandomState(seed).uniform(size=shape) < 0.7
    active.flat[0] = True
    domain = lodocp.mesh_of(lodocp.Raster(active, dimension=len(shape)), 2)
    known, domain.outer_facets = domain.outer_facets, None
    found = GivenMesh(fem.functionspace(domain, ("Lagrange", 1))).on_boundary
    np.testing.assert_array_equal(known, found)


def test_a_small_mesh_is_set_up_once_and_anew_when_it_has_moved():
    domain = box("quadrilateral", [6, 6])

    def effort(k):
        problem = lodocp.ControlProblem(domain, k, 1e-3)
        assemblers.append(Assembler.of(data_of(problem).hierarchy))
        return lodocp.solve(problem, 1.0, rtol=1e-8).effort

    assemblers = []
    first = effort(1.0)
    gc.collect()
    assert effort(2.0) != pytest.approx(first)
    domain.geometry.x[:] *= 2
    assert effort(4.0) == pytest.approx(2 * first)
    assert assemblers[0] is assemblers[1] is not assemblers[2]


def test_a_large_mesh_is_not_kept_alive(monkeypatch):
    monkeypatch.setattr(hierarchy, "_SMALL", 10)
    problem = lodocp.ControlProblem(box("triangle", [4, 4]), 1.0)
    domain = weakref.ref(problem.mesh)
    del problem
    gc.collect()
    assert domain() is None
