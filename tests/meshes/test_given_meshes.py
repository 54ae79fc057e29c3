"""Problems on the user's own mesh, against the optimality system in plain DOLFINx."""

import math
from functools import cache

from mpi4py import MPI

import basix.ufl
import dolfinx
import numpy as np
import pytest
import scipy.sparse.linalg
import ufl
from cases import (
    COMM,
    arrays_of,
    box,
    difference,
    gathered,
    mesh_from,
    rough,
    tagged_square,
    unresolved_data,
)
from hypothesis import given, settings
from hypothesis import strategies as st
from plain import Plain, diffusion, holed, holed_arrays

import lodocp
from lodocp import ControlProblem, FineSolver, MultiscaleSolver
from lodocp.io.meshes.reader import TaggedMesh

SIZES = {"triangle": 30, "quadrilateral": 26, "tetrahedron": 9, "hexahedron": 9}


def wave(x):
    return 1 + np.sin(5 * x[0]) * x[1] - x[2]


def speckled(contrast, seed=0):
    """Blobs of a few cells, as a function of x."""
    waves = np.random.RandomState(seed).normal(0, 14, (6, 3))
    return lambda x: contrast ** (1.0 * (np.sin(waves @ x + 1).sum(axis=0) > 0.6))


@cache
def meshes_of(cell):
    return holed(cell, SIZES[cell]), holed(cell, SIZES[cell], MPI.COMM_SELF)


@pytest.mark.parametrize("cell", SIZES)
@settings(max_examples=4)
@given(decades=st.integers(0, 8), price=st.integers(-10, 0), seed=st.integers(0, 99))
def test_every_default_answer_keeps_the_promise(cell, decades, price, seed):
    (domain, whole), coefficient, gamma = (
        meshes_of(cell),
        speckled(10.0**decades, seed),
        10.0**price,
    )
    problem, plain = (
        ControlProblem(domain, coefficient, gamma),
        Plain(whole, diffusion(coefficient)),
    )
    expected = plain.solve(wave, gamma)
    assert plain.error(MultiscaleSolver(problem).solve(wave), *expected) < 0.01
    assert plain.error(solution := FineSolver(problem).solve(wave), *expected) < 1e-5
    assert solution.state.function_space.mesh is domain is problem.mesh


@pytest.mark.parametrize("cell", ["triangle", "tetrahedron"])
def test_the_space_of_a_partition_is_accurate_by_itself(cell):
    problem = ControlProblem(meshes_of(cell)[0], speckled(1e3), 1e-3)
    exact = FineSolver(problem).solve(wave)
    errors = []
    for parts in (4, 32):
        solver = MultiscaleSolver(problem, parts=parts)
        assert parts <= solver.parts <= parts + 2 * COMM.size
        errors.append(solver.solve(wave, rtol=math.inf).relative_error(exact).energy)
    assert errors[1] < min(0.6 * errors[0], 0.05 if cell == "triangle" else 0.12)


def test_the_space_as_a_start_saves_cycles():
    problem = ControlProblem(holed("triangle", 90), speckled(1e2), 1e-3)
    from_zero = FineSolver(problem, rtol=0.01).solve(wave).iterations
    assert MultiscaleSolver(problem).solve(wave).iterations < from_zero


def with_ghosts(comm):
    return box("triangle", [12, 12], comm=comm, ghost_mode=dolfinx.mesh.GhostMode.shared_facet)


def of_second_order(comm):
    """Straight triangles that have nodes on their edges too."""
    points, cells = arrays_of("triangle", [9, 9])
    edges = np.sort(cells[:, [[1, 2], [0, 2], [0, 1]]]).reshape(-1, 2)
    ends, numbers = np.unique(edges, axis=0, return_inverse=True)
    cells = np.hstack([cells, len(points) + numbers.reshape(-1, 3)])
    points, mine = np.vstack([points, points[ends].mean(axis=1)]), slice(0 if comm.rank else None)
    element = basix.ufl.element("Lagrange", "triangle", 2, shape=(2,))
    return dolfinx.mesh.create_mesh(comm, cells[mine], element, points[mine])


def as_a_submesh(comm):
    whole = box("quadrilateral", [16, 12], comm=comm)
    cells = dolfinx.mesh.locate_entities(whole, 2, lambda x: x[0] + x[1] < 1.3)
    return dolfinx.mesh.create_submesh(whole, 2, cells)[0]


def in_two_pieces(comm):
    points, cells = holed_arrays("triangle", 9)
    both = np.vstack([points, points + 2]), np.vstack([cells, cells + len(points)])
    return mesh_from("triangle", *both, comm)


@pytest.mark.parametrize(
    "make",
    [
        with_ghosts,
        of_second_order,
        as_a_submesh,
        in_two_pieces,
        lambda comm: box("interval", [70], comm=comm),
        lambda comm: box("tetrahedron", [9, 9, 2], [1, 1, 0.01], comm=comm),
        lambda comm: box("quadrilateral", [2, 2], comm=comm),
    ],
    ids=["ghosts", "second order", "submesh", "two pieces", "interval", "thin", "four cells"],
)
@unresolved_data
def test_meshes_as_they_come(make, shared_path):
    plain = Plain(make(MPI.COMM_SELF), diffusion(rough))
    expected, solver = plain.solve(wave, 1e-4), MultiscaleSolver(ControlProblem(make(COMM), rough))
    solver.save(shared_path / "space.h5")
    for each in (solver, MultiscaleSolver.load(shared_path / "space.h5", COMM)):
        solution = each.solve(wave, gamma=1e-4, rtol=1e-8)
        assert plain.error(solution, *expected) < 1e-6
    state = solver.solve(wave).state
    with_ghost_values = state.x.array.copy()
    state.x.scatter_forward()
    np.testing.assert_allclose(with_ghost_values, state.x.array, atol=1e-14)


def test_names_tags_and_indices_mean_the_same():
    domain, cell_tags, facet_tags = tagged_square(8)
    names = {"steel": (2, 1), "foam": (2, 2), "inlet": (1, 7), "outlet": (1, 8)}
    tagged = TaggedMesh(domain, cell_tags, facet_tags, names)
    by_name = {"dirichlet": "inlet", "control_boundary": "outlet", "observation": ["foam"]}
    by_name |= {"robin": {"outlet": 2.0}, "reaction": {"steel": 1, "foam": 0}}
    by_index = {"dirichlet": facet_tags.find(7), "control_boundary": facet_tags.find(8)}
    by_index |= {"observation": (cell_tags, 2), "robin": lambda x: 2.0 * (x[0] == 1)}
    by_index |= {"reaction": lambda x: 1.0 * (x[0] < 0.5)}
    ours, nested, theirs = (
        FineSolver(ControlProblem(meshes, materials, 1e-3, **data)).solve(wave)
        for meshes, materials, data in (
            (tagged, {"steel": 50, "foam": 0.03}, by_name),
            (lodocp.NestedMeshes(tagged, 2), {"steel": 50, 2: 0.03}, by_name),
            (domain, lambda x: np.where(x[0] < 0.5, 50, 0.03), by_index),
        )
    )
    assert difference(ours.state, theirs.state) < 1e-9
    assert nested.cost == pytest.approx(ours.cost, rel=0.1)
    for data, message in (
        ({"dirichlet": "intel"}, "'intel'.*inlet, outlet"),
        ({"dirichlet": "steel"}, "'steel'.*no group of facets"),
        ({"reaction": {"steel": 1, 1: 2, "foam": 0}}, "twice"),
        ({"dirichlet": np.array([10**6])}, "dirichlet"),
    ):
        with pytest.raises(ValueError, match=message):
            ControlProblem(tagged, 1.0, **data)


def test_a_changed_coefficient_keeps_the_parts():
    domain = meshes_of("triangle")[0]
    solver = MultiscaleSolver(ControlProblem(domain, rough, 1e-3), parts=20)
    changed = ControlProblem(domain, lambda x: rough(x) * (1 + 9 * (x[:2] > 0.8).all(0)), 1e-3)
    updated, exact = solver.updated(changed), FineSolver(changed).solve(wave)
    assert updated.parts == solver.parts
    for rtol, limit in ((None, 0.01), (math.inf, 0.05)):
        assert updated.solve(wave, rtol=rtol).relative_error(exact).energy < limit
    with pytest.raises(ValueError, match="mesh"):
        solver.updated(ControlProblem(holed("triangle", 30), rough, 1e-3))


def test_the_reduced_matrices_have_the_lowest_eigenvalue():
    (domain, whole), coefficient = meshes_of("quadrilateral"), speckled(300.0)
    reduced = MultiscaleSolver(ControlProblem(domain, coefficient), coupled=False).reduced()
    plain = Plain(whole, diffusion(coefficient))
    stiffness, mass = (m[plain.free][:, plain.free] for m in (plain.stiffness, plain.mass))
    ours, theirs = (
        scipy.sparse.linalg.eigsh(a, 1, m, sigma=0)[0][0]
        for a, m in ((reduced.stiffness, reduced.mass), (stiffness, mass))
    )
    assert theirs < ours < 1.02 * theirs and reduced.mass.shape[0] < mass.shape[0] / 3


def test_what_needs_a_coarse_mesh_says_so():
    problem = ControlProblem(meshes_of("quadrilateral")[0], 1.0)
    for call in (
        lambda: MultiscaleSolver(problem, space="paper"),
        lambda: MultiscaleSolver(problem, method="ideal"),
        lambda: lodocp.CoarseSolver(problem),
        lambda: problem.coarse_function_space,
        lambda: MultiscaleSolver(problem).solve_many(np.ones((2, 9)), on="coarse"),
    ):
        with pytest.raises(ValueError, match="NestedMeshes"):
            call()
    with pytest.raises(ValueError, match="only"):
        MultiscaleSolver(problem, parts=10**6)
    nested = ControlProblem(lodocp.NestedMeshes(box("triangle", [3, 3]), 2), 1.0)
    with pytest.raises(ValueError, match="Leave out parts"):
        MultiscaleSolver(nested, parts=4)


def test_curved_and_moved_meshes_are_refused():
    curved = of_second_order(COMM)
    curved.geometry.x[:, 1] += 0.1 * curved.geometry.x[:, 0] ** 2
    with pytest.raises(ValueError, match="curved"):
        ControlProblem(curved, 1.0)
    domain = box("triangle", [6, 6])
    problem = ControlProblem(domain, 1.0)
    peak = gathered(FineSolver(problem).solve_state(1.0))[1].max()
    domain.geometry.x[:] *= 2
    with pytest.raises(ValueError, match="were changed"):
        MultiscaleSolver(problem).solve(ufl.SpatialCoordinate(domain)[0])
    scaled = FineSolver(ControlProblem(domain, 1.0)).solve_state(1.0)
    assert gathered(scaled)[1].max() == pytest.approx(4 * peak)
