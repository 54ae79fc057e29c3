"""What a user sees when the installation is wrong, and what `./run` promises."""

import os
import shutil
import subprocess
import sys

import pytest
from cases import ROOT, launch

pytestmark = pytest.mark.serial


@pytest.mark.parametrize(
    ("sabotage", "message"),
    [
        ("sys.modules['dolfinx'] = None", "needs DOLFINx 0.11 with petsc4py"),
        (
            "from mpi4py import MPI; import dolfinx; from petsc4py import PETSc;"
            "PETSc.ScalarType = complex",
            "this one has complex128",
        ),
    ],
)
def test_import_says_what_to_install(sabotage, message):
    error = launch("-c", f"import sys; {sabotage}; import lodocp", check=False).stderr
    assert message in error
    assert "pip install '.[wheel]'" in error


@pytest.mark.skipif(not (ROOT / ".venv").exists(), reason="not set up by ./run")
def test_run_passes_on_output_and_status():
    done = subprocess.run([ROOT / "run", "python", "-c", "print(1); exit(3)"], capture_output=True)
    assert (done.returncode, done.stdout, done.stderr) == (3, b"1\n", b"")


@pytest.mark.slow
def test_run_layers_its_tools_over_an_interpreter_that_has_them(tmp_path):
    for name in ("run", "pyproject.toml", "constraints.txt", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, tmp_path)
    shutil.copytree(ROOT / "lodocp", tmp_path / "lodocp")
    versions = "ruff --version && python -m ruff --version && pytest --version && mypy --version"
    done = subprocess.run(
        # Unlike Python's own timeout, this program also ends the command's children.
        ["timeout", "300", tmp_path / "run", "sh", "-c", versions],
        env=os.environ | {"LODOCP_PYTHON": sys.executable},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    assert "using the DOLFINx of" in done.stderr
    tools = [line.split()[0] for line in done.stdout.splitlines()]
    assert tools == ["ruff", "ruff", "pytest", "mypy"]
