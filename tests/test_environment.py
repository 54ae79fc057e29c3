"""What a user sees when the installation is wrong, and what `./run` promises."""

import subprocess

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
