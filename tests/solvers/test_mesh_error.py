"""`mesh_error`, and `relative_error` between two meshes."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from cases import COMM, box, distorted, norm, rough, tagged_square
from dolfinx import fem, mesh
from hypothesis import given
from hypothesis import strategies as st

import lodocp
from lodocp import ControlProblem, FineSolver, MultiscaleSolver, Raster, mesh_of
from lodocp.meshes.refinement import Refinement
from lodocp.problem.control import data_of

FIELD = Raster(10 ** np.random.RandomState(0).uniform(0, 3, (8, 8)))


def left(x):
    return x[0] < 1e-9


def bump(x):
    return np.sin(np.pi * x[0]) * np.sin(np.pi * x[1])


def solved(problem, target, **call):
    return FineSolver(problem).solve(target, **call)


def assert_is_half_again(solution, finer):
    """The estimate is 1.5 times the distance from a solution that the user has refined."""
    distance = solution.relative_error(finer)
    expected = [distance.state, distance.control, abs(solution.cost / finer.cost - 1)]
    assert list(solution.mesh_error()) == pytest.approx(1.5 * np.array(expected), 0.02, 1e-6)


@pytest.mark.parametrize("cell", ["triangle", "quadrilateral"])
def test_the_estimate_against_a_closed_form(cell):
    domain = distorted(cell, [12, 12])
    gamma, eigenvalue = 1e-3, 2 * np.pi**2
    solution = solved(ControlProblem(domain, 1.0, gamma), bump)
    x = ufl.SpatialCoordinate(domain)
    state = ufl.sin(np.pi * x[0]) * ufl.sin(np.pi * x[1]) / (1 + gamma * eigenvalue**2)
    cost = gamma * eigenvalue**2 / (1 + gamma * eigenvalue**2) / 8
    errors = [
        norm(solution.state - state) / norm(state),
        norm(solution.control - eigenvalue * state) / norm(eigenvalue * state),
        abs(solution.cost / cost - 1),
    ]
    assert list(solution.mesh_error()) == pytest.approx(errors, rel=0.25)


def test_the_estimate_in_time_against_a_closed_form():
    """The state of u = 1 in a sealed rod with a reaction is 1 - exp(-t)."""
    rod = ControlProblem(box("interval", [6]), 1.0, dirichlet=False, reaction=1.0)
    times = np.linspace(0, 2, 21)
    run = FineSolver(lodocp.TransientProblem(rod, times)).simulate(1.0)
    exact = 1 - np.exp(-(np.arange(2000) + 0.5) / 1000)
    found = np.array([step.at([[0.5]]).state[0] for step in run]).repeat(100)
    error = np.linalg.norm(found - exact) / np.linalg.norm(exact)
    assert 0.7 < run.mesh_error().state / error < 1.4


@given(
    cell=st.sampled_from(["interval", "triangle", "quadrilateral", "tetrahedron", "hexahedron"]),
    is_nested=st.booleans(),
)
def test_a_refined_mesh_has_the_volume_the_boundary_and_the_functions(cell, is_nested):
    d = {"interval": 1, "triangle": 2, "quadrilateral": 2}.get(cell, 3)
    domain = box(cell, [4]) if d == 1 else distorted(cell, [3] * d)
    old = data_of(ControlProblem(lodocp.NestedMeshes(domain, 2) if is_nested else domain, 1.0))
    refinement = Refinement(old.hierarchy)
    new = refinement.new
    values = old.halo.spread(np.random.RandomState(0).rand(old.halo.size))
    before = old.hierarchy.function("f", values)
    after = new.function("f", refinement.prolongation @ values)
    integrals = [
        COMM.allreduce(fem.assemble_scalar(fem.form(f**2 * ufl.dx(degree=6))))
        for f in (before, after)
    ]
    assert integrals[1] == pytest.approx(integrals[0], rel=1e-11)
    assert new.node_count == ((4 if d == 1 else 3) * (4 if is_nested else 2) + 1) ** d
    on_box = (abs(new.points[:d] - 0.5) > 0.5 - 1e-9).any(axis=0)
    np.testing.assert_array_equal(new.outer_nodes, on_box)


@pytest.mark.parametrize("ghost_mode", [mesh.GhostMode.none, mesh.GhostMode.shared_facet])
@pytest.mark.parametrize("cell", ["quadrilateral", "tetrahedron"])
def test_a_mesh_with_or_without_ghost_cells(cell, ghost_mode):
    d = 3 if cell == "tetrahedron" else 2
    problem = ControlProblem(box(cell, [4] * d, ghost_mode=ghost_mode), 1.0, 1e-3)
    alone = ControlProblem(box(cell, [4] * d, comm=MPI.COMM_SELF), 1.0, 1e-3)
    expected = solved(alone, 1.0).mesh_error()
    assert list(solved(problem, 1.0).mesh_error()) == pytest.approx(list(expected), rel=0.05)


@pytest.mark.parametrize(
    ("data", "call"),
    [
        ({"boundary_values": 300.0, "source": FIELD}, {}),
        ({"observation": lambda x: x[0] > 0.5, "control_region": lambda x: x[1] > 0.25}, {}),
        ({"dirichlet": left, "control_boundary": lambda x: x[0] > 1 - 1e-9}, {"bounds": (0, 90)}),
        ({"control_dirichlet": left, "velocity": [30.0, 5.0]}, {}),
        ({"actuators": {"a": (0.3, 0.4), "b": lodocp.WallValue(left)}}, {"price": {"a": 1e-4}}),
        ({"dirichlet": False, "robin": 3.0, "flux": rough}, {"state_bounds": (None, 1.2)}),
    ],
    ids=" ".join,
)
def test_data_that_serve_any_mesh(data, call):
    level = data.get("boundary_values", 0)
    first, finer = (
        solved(
            ControlProblem(mesh_of(FIELD, n), FIELD, 1e-6, **data),
            lambda x: level + 2 * bump(x),
            **call,
        )
        for n in (2, 4)
    )
    assert_is_half_again(first, finer)


def with_own_objects(n):
    """A problem all of whose data belong to the mesh, and can be interpolated exactly."""
    domain = box("quadrilateral", [n, n])
    space = fem.functionspace(domain, ("Lagrange", 1))
    x = ufl.SpatialCoordinate(domain)
    k = fem.Function(fem.functionspace(domain, ("DG", 0)))
    k.interpolate(lambda x: np.where(x[1] > 0.5, 50.0, 1.0))
    values = fem.Function(space)
    values.interpolate(lambda x: x[1])
    cells = mesh.locate_entities(domain, 2, lambda x: x[0] > 0.249)
    top = mesh.locate_entities_boundary(domain, 1, lambda x: x[1] > 1 - 1e-9)
    problem = ControlProblem(
        domain,
        k * (1 + x[0]),
        1e-4,
        dirichlet=[fem.dirichletbc(values, fem.locate_dofs_geometrical(space, left))],
        source=k * fem.Constant(domain, 0.2),
        observation=mesh.meshtags(domain, 2, cells, np.ones(len(cells), np.int32)),
        control_boundary=top,
        velocity=(x[1], 0.0),
    )
    points = problem.function_space.tabulate_dof_coordinates()
    return solved(problem, 3 * points[:, 0], bounds=(None, 20 + 9 * x[0]), desired_control=values)


def test_data_that_belong_to_the_mesh():
    assert_is_half_again(with_own_objects(8), with_own_objects(16))


def test_tags_and_batches_on_nested_meshes():
    coarse, cell_tags, facet_tags = tagged_square()
    solvers = [
        FineSolver(
            ControlProblem(
                lodocp.NestedMeshes(coarse, n, cell_tags, facet_tags),
                {1: 1.0, 2: rough},
                1e-4,
                dirichlet=[7],
                flux={8: 1.0},
                control_region=(cell_tags, 2),
            )
        )
        for n in (3, 6)
    ]
    for targets in (
        lambda space: [1.0, bump],
        lambda space: space.tabulate_dof_coordinates().T[:2],
    ):
        first, finer = (x.solve_many(targets(x.problem.function_space))[1] for x in solvers)
        assert_is_half_again(first, finer)


def test_a_schedule_with_rows_for_its_steps():
    def planned(n):
        wells = {"a": (0.3, 0.4), "b": (0.7, 0.6)}
        problem = ControlProblem(mesh_of(FIELD, n), FIELD, 1e-4, wells=wells, sensors=[[0.5, 0.5]])
        times = np.linspace(0, 0.02, 2 * n + 1)
        rows = np.array([1.0, 2.0, 4.0, 3.0]).repeat(n // 2)
        season = lodocp.TransientProblem(problem, times, FIELD, source=lambda x, t: 900 * t * x[0])
        return lodocp.solve(season, rows / 100, bounds={"a": (0, rows)}, rtol=1e-5)

    assert_is_half_again(planned(2), planned(4))


def test_what_cannot_be_refined_is_refused(tmp_path):
    domain = box("triangle", [8, 8])
    space = fem.functionspace(domain, ("Lagrange", 1))
    y, z = ufl.TrialFunction(space), ufl.TestFunction(space)
    for problem in (
        ControlProblem(domain, ufl.dot(ufl.grad(y), ufl.grad(z)) * ufl.dx, 1e-3),
        ControlProblem(domain, 1.0, 1e-3, actuators={"lamp": z * ufl.dx}),
    ):
        with pytest.raises(ValueError, match=r"form of your own.*relative_error"):
            solved(problem, 1.0).mesh_error()
    path = COMM.bcast(tmp_path / "space.h5")
    MultiscaleSolver(ControlProblem(domain, 1.0, 1e-3)).save(path)
    with pytest.raises(ValueError, match="saved space keeps only the samples"):
        MultiscaleSolver.load(path).solve(1.0).mesh_error()


@pytest.mark.parametrize("changed", ["coefficient", "array", "function"])
def test_data_that_have_changed_are_refused(changed):
    domain = box("triangle", [8, 8])
    k = fem.Function(fem.functionspace(domain, ("DG", 0)))
    k.x.array[:] = 1
    problem = ControlProblem(domain, k, 1e-3)
    target, level = np.ones(len(problem.function_space.tabulate_dof_coordinates())), [5.0]
    solution = solved(problem, target, bounds=(None, lambda x: level[0] + x[0]))
    assert solution.mesh_error().state > 0
    if COMM.rank == 0:
        {"coefficient": k.x.array, "array": target, "function": level}[changed][0] += 1
    with pytest.raises(ValueError, match="have changed since"):
        solution.mesh_error()


def test_the_distance_between_meshes_that_are_not_nested_is_dolfinx_s():
    first, second = (
        solved(ControlProblem(domain, 1.0, 1e-3), bump)
        for domain in (distorted("triangle", [7, 7]), box("quadrilateral", [19, 23]))
    )
    carried = first.on(second.state.function_space)
    for name in ("state", "control"):
        distance = norm(getattr(carried, name) - getattr(second, name))
        for ours, theirs, size in ((first, second, second), (second, first, carried)):
            error = getattr(ours.relative_error(theirs), name)
            assert error == pytest.approx(distance / norm(getattr(size, name)), rel=1e-9)


def test_two_meshes_of_a_disc():
    def on_disc(n):
        domain = box("triangle", [n, n])
        x = 2 * domain.geometry.x[:, :2] - 1
        domain.geometry.x[:, :2] = x * np.sqrt(1 - x[:, ::-1] ** 2 / 2)
        return solved(ControlProblem(domain, 1.0, 1e-2), 1.0)

    reference = on_disc(60)
    errors = [on_disc(n).relative_error(reference).state for n in (7, 14)]
    assert errors[0] / errors[1] == pytest.approx(4, rel=0.25)


def test_cells_that_touch_at_a_corner_keep_their_own_values():
    field = Raster(np.kron(np.eye(2), np.ones((4, 4))))
    sides = {"dirichlet": lambda x: x[0] % 1 < 1e-9, "boundary_values": lambda x: x[0]}
    first, finer = (
        solved(ControlProblem(mesh_of(field, n), field, 1e9, **sides), 0.5) for n in (1, 3)
    )
    assert first.relative_error(finer).state < 1e-6


def test_another_domain_or_time_is_refused():
    def on(size, end=None):
        problem = ControlProblem(box("triangle", [6, 6], size), 1.0, 1e-3)
        return solved(lodocp.TransientProblem(problem, [0, end]) if end else problem, 1.0)

    for size in ([1.0, 2.0], [0.5, 1.0]):
        with pytest.raises(ValueError, match="another domain"):
            on([1.0, 1.0]).relative_error(on(size))
    with pytest.raises(ValueError, match="over the same time"):
        on(None, 1.0).relative_error(on(None, 2.0))
