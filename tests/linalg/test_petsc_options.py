"""PETSc options work, are refused by name, or draw a warning."""

import warnings

import numpy as np
import pytest
from cases import COMM, ROOT, difference, launch, poor_paper_space, square_problem
from petsc4py import PETSc

from lodocp import ConvergenceError, FineSolver, MultiscaleSolver
from lodocp.linalg.krylov import Krylov, reduction
from lodocp.linalg.petsc_options import split_command_line, temporary_options


def space_of(option):
    """Only the paper's space has solvers beside that of the correctors."""
    return "paper" if option.startswith(("spectrum_", "kernel_")) else "moments"


@pytest.fixture(scope="module")
def problem():
    return square_problem(4, 3)


def iterate(options, rtol=1e-10):
    """Solve a diagonal system by MINRES; return the steps and the residual's norm."""
    diagonal, rhs = np.linspace(1, 30, 200)[:, None], np.ones((200, 1))
    operator = (lambda x, y: np.multiply(diagonal, x, out=y)), "diagonal"
    identity = (lambda x, y: np.copyto(y, x)), "identity"
    with (
        temporary_options("lodocp_", options),
        Krylov(COMM, "minres", "lodocp_", rhs, operator, identity) as solver,
    ):
        x, _ = solver.solve(rhs, reduction(rtol), 500)
        return solver.steps, np.sqrt(COMM.allreduce(((diagonal * x - rhs) ** 2).sum()))


def test_tolerances_and_limits_act_as_in_petsc():
    assert 0.5e-3 < iterate({"ksp_atol": 1e-3})[1] < 1e-3
    assert iterate({"ksp_min_it": 9}, rtol=0.9)[0] == 9
    assert iterate({"ksp_norm_type": "none", "ksp_max_it": 12}, rtol=0.9)[0] == 12
    assert iterate({"ksp_type": "cg"})[1] < 1e-8
    with pytest.raises(ConvergenceError, match="DIVERGED_DTOL"):
        iterate({"ksp_type": "richardson", "ksp_divtol": 100})


def test_without_a_norm_the_correctors_take_a_fixed_number_of_steps(problem):
    solver = MultiscaleSolver(problem, petsc_options={"ksp_norm_type": "none", "ksp_max_it": 3})
    assert solver.steps == 3
    right = MultiscaleSolver(problem, steps=3).solve(1.0)
    assert difference(solver.solve(1.0).state, right.state) < 1e-10


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("pc_type", "ilu"),
        ("direct_pc_type", "jacobi"),
        ("ksp_pc_side", "right"),
        ("ksp_norm_type", "none"),
        ("ksp_norm_type", "unpreconditioned"),
        ("spectrum_ksp_norm_type", "preconditioned"),
        ("ksp_type", "preonly"),
        ("ksp_type", "fgmres"),
        ("ksp_type", "unheard_of"),
        ("ksp_rtol", -0.1),
        ("ksp_max_it", "many"),
    ],
)
def test_what_cannot_work_is_refused_by_name(problem, name, value):
    with pytest.raises(ValueError, match=f"-lodocp_{name} {value}"):
        MultiscaleSolver(problem, petsc_options={name: value}, space=space_of(name))
    assert not any(key.startswith("lodocp_") for key in PETSc.Options().getAll())


@pytest.mark.parametrize("name", ["ksp_max_its", "kernel_ksp_atoll", "refin_ksp_rtol"])
@poor_paper_space
def test_an_option_that_nothing_reads_draws_a_warning(problem, name):
    with pytest.warns(UserWarning, match=f"Nothing read the PETSc options -lodocp_{name}"):
        MultiscaleSolver(problem, petsc_options={name: 1}, space=space_of(name))


def test_options_that_are_read_draw_none(problem):
    options = {"ksp_rtol": 1e-3, "direct_mat_mumps_icntl_14": 50}
    with warnings.catch_warnings(record=True) as issued, temporary_options("lodocp_", options):
        warnings.simplefilter("always")
        MultiscaleSolver(problem).solve(1.0, rtol=1e-6)
        FineSolver(square_problem(3, 2, observation=lambda x: x[0] < 0.5))
    assert not [warning for warning in issued if "PETSc" in str(warning.message)]


def test_the_command_line_keeps_negative_values():
    words = "a -lodocp_x -1e-3 -lodocp_flag --quick -lodocp_y -.5 -lodocp_z 4 b -lodocp_last"
    options, others = split_command_line(words.split())
    assert list(options.values()) == ["-1e-3", None, "-.5", "4", None]
    assert others == ["a", "--quick", "b"]


@pytest.mark.slow
@pytest.mark.serial
def test_a_demo_passes_options_on(tmp_path):
    options = ["-lodocp_ksp_view", "--quick", "-lodocp_direct_mat_mumps_icntl_4", "-1"]
    done = launch(ROOT / "demos" / "demo_heterogeneous.py", *options, cwd=tmp_path)
    assert "KSP Object: (lodocp_)" in done.stdout
    assert done.stderr.count("Nothing read") == done.stderr.count("icntl_4") == 1
