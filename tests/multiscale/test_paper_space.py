"""The paper's space, against a dense computation of the paper's definitions."""

import logging
from types import SimpleNamespace

from mpi4py import MPI

import numpy as np
import psutil
import pytest
import scipy.linalg
import threadpoolctl
import ufl
from cases import (
    COMM,
    ROOT,
    box,
    difference,
    distorted,
    gathered,
    launch,
    paper_solver,
    poor_paper_space,
    rough,
    square_problem,
)
from dolfinx import fem

import lodocp
from lodocp.multiscale.lod.kernel import Kernel
from lodocp.multiscale.paper import probe_tuning


def dense_ideal_basis(cell, counts, refinement, gamma):
    """Return the complex ideal basis `(fine nodes, functions)`, sorted by position."""
    meshes = lodocp.NestedMeshes(distorted(cell, counts, MPI.COMM_SELF), refinement)
    fine, coarse = (fem.functionspace(m, ("Lagrange", 1)) for m in (meshes.fine, meshes.coarse))
    field = fem.Function(fem.functionspace(meshes.fine, ("DG", 0)))
    field.interpolate(rough)
    u, v, dx = ufl.TrialFunction(fine), ufl.TestFunction(fine), ufl.dx(degree=4)
    weighted_mass = fem.form(field * u * v * dx)
    stiffness = fem.assemble_matrix(
        fem.form(field * ufl.dot(ufl.grad(u), ufl.grad(v)) * dx)
    ).to_dense()

    x, vertices = fine.tabulate_dof_coordinates(), coarse.tabulate_dof_coordinates()
    hats, hat, image = np.zeros((len(x), len(vertices))), fem.Function(coarse), fem.Function(fine)
    cells = np.arange(len(fine.dofmap.list), dtype=np.int32)
    where = fem.create_interpolation_data(fine, coarse, cells, padding=1e-10)
    for column, unit in zip(hats.T, np.eye(len(vertices)), strict=True):
        hat.x.array[:] = unit
        image.interpolate_nonmatching(hat, cells, where, tol=1e-13)
        column[:] = image.x.array

    mass, average = 0, np.zeros(hats.T.shape)
    for corners in coarse.dofmap.list:
        field.x.array[:] = (hats[:, corners].sum(axis=1) > 1 - 1e-9)[fine.dofmap.list].all(axis=1)
        local = fem.assemble_matrix(weighted_mass).to_dense()
        loads = hats[:, corners].T @ local
        average[corners] += np.linalg.solve(loads @ hats[:, corners], loads)
        mass = mass + local

    def interior(points):
        order = np.lexsort(np.round(points, 9).T)
        return order[(abs(points[order, : len(counts)] - 0.5) < 0.5 - 1e-9).all(axis=1)]

    nodes, functions = interior(x), interior(vertices)
    kernel = scipy.linalg.null_space(average[np.ix_(functions, nodes)])
    operator = kernel.T @ (gamma**0.5 * stiffness - 1j * mass)[np.ix_(nodes, nodes)]
    basis = hats[:, functions] + 0j
    basis[nodes] -= kernel @ np.linalg.solve(operator @ kernel, operator @ basis[nodes])
    return basis[np.lexsort(np.round(x, 9).T)]


@pytest.mark.parametrize(
    ("cell", "counts", "refinement"),
    [
        ("interval", [4], 2),
        ("triangle", [3, 3], 3),
        ("triangle", [3, 3], 6),
        ("quadrilateral", [3, 4], 2),
        ("quadrilateral", [3, 3], 5),
        ("tetrahedron", [2, 2, 2], 2),
        ("hexahedron", [2, 2, 2], 4),
    ],
)
@pytest.mark.slow
@poor_paper_space
def test_every_method_tends_to_the_ideal_basis(cell, counts, refinement):
    gamma, meshes = 0.1, lodocp.NestedMeshes(distorted(cell, counts), refinement)
    expected = dense_ideal_basis(cell, counts, refinement, gamma)[:, -1]
    problem = lodocp.ControlProblem(meshes, rough, gamma)
    for options, tolerance in [
        ({"method": "ideal"}, 1e-8),
        ({"method": "schwarz", "steps": 300, "layers": None}, 1e-8),
        # Condensed bubbles follow a real energy, which leaves an error of the order of H^2 / s.
        ({"steps": 300, "layers": None}, 3e-3),
    ]:
        solver = paper_solver(problem, **options)
        first, second = (gathered(f)[1] for f in solver.basis_function(solver.dimension - 1))
        assert abs(first + 1j * second - expected).max() < tolerance


def test_localized_basis_has_both_components_and_local_support():
    problem = square_problem(20, 4, gamma=1e-5)
    solver, ideal = (
        paper_solver(problem, steps=24, layers=3),
        lodocp.MultiscaleSolver(problem, "ideal"),
    )
    ours, exact = solver.basis_function(20), ideal.basis_function(20)
    assert solver.basis_points[20] == pytest.approx([0.1, 0.1])
    assert difference(ours[0], exact[0]) < 2e-3
    assert difference(ours[1], exact[1]) < 0.05
    points, values = gathered(ours[0])
    assert not values[points[:, 0] > 0.6].any()


@pytest.mark.slow
def test_steps_and_layers_adapt():
    coarse, fine = (paper_solver(square_problem(n, 3)) for n in (5, 30))
    hard = paper_solver(square_problem(16, 4, lodocp.examples.channels(1e3)))
    assert coarse.steps < fine.steps < hard.steps
    assert coarse.layers <= fine.layers
    fixed = paper_solver(square_problem(), steps=3, layers=1)
    assert (fixed.steps, fixed.layers) == (3, 1)
    assert "25 basis functions on 625 fine nodes, up to 3 steps" in repr(fixed)


def test_a_space_that_falls_short_is_built_again(monkeypatch, caplog):
    problem = square_problem(10, 4)
    fine = lodocp.FineSolver(problem).solve(1.0)
    ideal = lodocp.MultiscaleSolver(problem, "ideal").solve(1.0).relative_error(fine)
    monkeypatch.setattr(probe_tuning, "_RESIDUAL", 10.0)
    with caplog.at_level(logging.DEBUG, "lodocp"):
        solution = paper_solver(problem).solve(1.0)
    assert caplog.text.count("shortfall") > 1
    assert solution.relative_error(fine).energy < 1.1 * ideal.energy


def test_petsc_options_win_and_do_not_linger():
    problem = square_problem()
    limited = lodocp.MultiscaleSolver(problem, steps=9, layers=2, petsc_options={"ksp_max_it": 2})
    assert limited.steps == 2
    assert lodocp.MultiscaleSolver(problem, steps=9, layers=2).steps == 9


@pytest.mark.serial
@pytest.mark.slow
def test_command_line_options_show_minres_with_the_schwarz_shell():
    script = "import cases, lodocp; lodocp.MultiscaleSolver(cases.square_problem(8))"
    done = launch("-c", script, "-lodocp_ksp_view", "-lodocp_ksp_monitor", cwd=ROOT / "tests")
    for text in ("type: minres", "type: python", "additive Schwarz over", "KSP Residual norm"):
        assert text in done.stdout
    assert done.stderr == ""  # No progress bar in a pipe.


def test_builds_use_one_blas_thread_and_restore_the_setting(monkeypatch):
    def threads():
        return [pool["num_threads"] for pool in threadpoolctl.threadpool_info()]

    seen, correct = [], Kernel.correct
    monkeypatch.setattr(Kernel, "correct", lambda *a: (seen.extend(threads()), correct(*a)))
    with threadpoolctl.threadpool_limits(2):
        before = threads()
        lodocp.MultiscaleSolver(square_problem(8))
        assert threads() == before
    assert set(seen) == {1} != set(before)


def test_a_build_that_cannot_fit_is_refused(monkeypatch):
    problem = lodocp.ControlProblem(lodocp.NestedMeshes(box("hexahedron", [4] * 3), 6), 1.0)
    monkeypatch.setattr(psutil, "virtual_memory", lambda: SimpleNamespace(available=1e7))
    with pytest.raises(
        MemoryError, match=r"needs about 0\.(0[7-9]|1)\d* GB.*0\.01 GB free.*FineSolver"
    ):
        lodocp.MultiscaleSolver(problem, rtol=np.inf)


@pytest.mark.skipif(COMM.size == 1, reason="one rank holds everything")
@pytest.mark.parametrize("space", ["moments", "paper"])
def test_ranks_keep_only_their_own_cells(space):
    shared, whole = (
        stored_bytes(lodocp.MultiscaleSolver(square_problem(24, 4, comm=comm), space=space))
        for comm in (COMM, MPI.COMM_SELF)
    )
    assert shared < 1.3 * whole / COMM.size


def stored_bytes(solver):
    return solver._whole_model().space.basis.details._blocks.nbytes
