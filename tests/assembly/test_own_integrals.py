"""Forms on the fine mesh: users' integrals in parallel, and lodocp's assembly by coarse cell."""

from mpi4py import MPI

import meshio
import numpy as np
import pytest
import ufl
from cases import COMM, box, difference, distorted, gathered, rough, tagged_square
from dolfinx import fem, io

import lodocp
from lodocp import ControlProblem, NestedMeshes
from lodocp.assembly.by_block import assemble_by_cell
from lodocp.meshes.nested import hierarchy_of


def integral(form, comm=COMM):
    return comm.allreduce(fem.assemble_scalar(fem.form(form)))


def test_an_interval_has_two_ends():
    fine = NestedMeshes(box("interval", [7]), 3).fine
    assert [integral(1 * dx(fine)) for dx in (ufl.ds, ufl.dS)] == pytest.approx([2, 20])


@pytest.mark.parametrize(
    ("cell", "counts"), [("interval", [7]), ("triangle", [4, 3]), ("hexahedron", [3, 2, 2])]
)
def test_jumps_of_the_flux_match_those_on_one_rank(cell, counts):
    def solve(comm):
        meshes = NestedMeshes(distorted(cell, counts, comm), 2, ghost_cells=True)
        data = {"boundary_values": lambda x: x[0], "control_region": lambda x: x[0] < 0.7}
        solver = lodocp.MultiscaleSolver(ControlProblem(meshes, rough, 1e-2, **data), rtol=1e-9)
        target = lodocp.Raster(np.arange(2.0 ** len(counts)).reshape([2] * len(counts)))
        solution, batch = solver.solve(target), solver.solve_many([target])
        row = solution.state.copy()
        row.x.array[:] = batch.states[0]
        fields = [solution.state, solution.control, solver.solve_state(1.0), row]
        fields += [solver.basis_function(0)[0], solver.solve(1.0, bounds=(0, 1), rtol=1e-9).state]
        jumps = [ufl.jump(ufl.grad(y)) for y in fields]
        return solution, [integral(ufl.dot(j, j) * ufl.dS(degree=2), comm) for j in jumps]

    (ours, found), (theirs, right) = solve(COMM), solve(MPI.COMM_SELF)
    assert found == pytest.approx(right, rel=1e-6)
    assert difference(ours.state, theirs.state) < 1e-8


def test_tags_and_files_with_ghost_cells(shared_path):
    coarse, cell_tags, facet_tags = tagged_square()
    meshes = NestedMeshes(coarse, 3, cell_tags, facet_tags, ghost_cells=True)
    dx = ufl.dx(meshes.fine, subdomain_data=meshes.fine_cell_tags)
    ds = ufl.ds(meshes.fine, subdomain_data=meshes.fine_facet_tags)
    assert integral(1 * dx(2) + 10 * ds(7)) == pytest.approx(10.5)
    seen = (meshes.fine_cell_tags, 2)
    problem = ControlProblem(meshes, {1: 1.0, 2: 5.0}, dirichlet=7, source=1.0, observation=seen)
    solver = lodocp.MultiscaleSolver(problem)
    solver.save(shared_path / "space.h5")
    solution = solver.solve(1.0)
    loaded = lodocp.MultiscaleSolver.load(shared_path / "space.h5", COMM)
    assert difference(loaded.solve(1.0).state, solution.state) < 1e-10
    for suffix in lodocp.io.results.writer.RESULT_SUFFIXES:
        solution.write(shared_path / f"run{suffix}")
    result = np.load(shared_path / "run.npz")
    assert (len(result["cells"]), len(result["points"])) == (288, 169)
    assert result["state"].sum() == pytest.approx(gathered(solution.state)[1].sum())


@pytest.mark.parametrize("ghost_cells", [False, True])
def test_cell_matrices_hold_every_term_of_a_form(ghost_cells):
    coarse, cell_tags, facet_tags = tagged_square()
    meshes = NestedMeshes(coarse, 3, cell_tags, facet_tags, ghost_cells=ghost_cells)
    hierarchy = hierarchy_of(meshes)
    y, z = ufl.TrialFunction(hierarchy.space), ufl.TestFunction(hierarchy.space)
    x = hierarchy.function("x", rough(hierarchy.points))
    dx = ufl.dx(meshes.fine, subdomain_data=meshes.fine_cell_tags)
    ds = ufl.ds(meshes.fine, subdomain_data=meshes.fine_facet_tags)
    c, d = fem.Constant(meshes.fine, 3.0), fem.Constant(meshes.fine, [0.5, 7.0])
    form = x * ufl.dot(ufl.grad(y), ufl.grad(z)) * dx + c * y * z * dx(2) + y * z * dx(degree=1)
    form += d[1] * x * y * z * ds(8) + d[0] * y * z * ds + y * z * ds(99)
    found = (assemble_by_cell(form, hierarchy) @ x.x.array[:, None])[:, 0]
    right = fem.assemble_vector(fem.form(ufl.action(form, x))).array
    np.testing.assert_allclose(*map(hierarchy.halo.collect, (found, right)), atol=1e-12)
    with pytest.raises(ValueError, match="interior_facet"):
        assemble_by_cell(ufl.jump(y) * ufl.jump(z) * ufl.dS, hierarchy)


@pytest.mark.parametrize(("cell", "counts"), [("interval", [2]), ("quadrilateral", [2, 1])])
def test_a_rank_without_cells_changes_nothing(shared_path, cell, counts):
    def solve(comm):
        meshes = NestedMeshes(box(cell, counts, comm=comm), 4, ghost_cells=True)
        x = ufl.SpatialCoordinate(meshes.fine)[0]
        steps = fem.Function(fem.functionspace(meshes.fine, ("DG", 0)))
        steps.interpolate(rough)
        walls = {"dirichlet": lambda x: np.isclose(x[0], 0), "source": ufl.sin(x)}
        solver = lodocp.FineSolver(ControlProblem(meshes, rough, 1e-2, **walls))
        raster = lodocp.Raster(np.arange(3.0).reshape([1] * (len(counts) - 1) + [3]))
        return [solver.solve(target) for target in (raster, steps, lambda x: x[0])]

    found, right = solve(COMM), solve(MPI.COMM_SELF)
    assert [s.cost for s in found] == pytest.approx([s.cost for s in right], rel=1e-10)
    for suffix in lodocp.io.results.writer.RESULT_SUFFIXES:
        found[0].write(shared_path / f"run{suffix}")
    written = meshio.read(shared_path / "run.xdmf").point_data["state"]
    assert written.sum() == pytest.approx(right[0].state.x.array.sum())
    with io.XDMFFile(MPI.COMM_SELF, shared_path / "run.xdmf", "r") as file:
        assert integral(1 * ufl.dx(file.read_mesh()), MPI.COMM_SELF) == pytest.approx(1)
