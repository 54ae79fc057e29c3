"""Start MPI, DOLFINx and PETSc, or say what to install. Imported before all else."""

import sys

_REMEDY = (
    "On Linux, install lodocp with its `wheel` extra in an environment of its own: "
    "pip install '.[wheel]'. With conda: conda install -c conda-forge fenics-dolfinx=0.11 "
    "'petsc=*=real*'."
)

try:
    from mpi4py import MPI  # noqa: F401

    import dolfinx
    import numpy as np
    from petsc4py import PETSc
except ImportError as error:
    raise ImportError(f"lodocp needs DOLFINx 0.11 with petsc4py ({error}). {_REMEDY}") from error

if np.dtype(PETSc.ScalarType) != np.float64:
    raise ImportError(
        "lodocp needs a PETSc with real, double-precision scalars, but this one has "
        f"{np.dtype(PETSc.ScalarType)}. In the DOLFINx image: source dolfinx-real-mode. {_REMEDY}"
    )
if tuple(int(part) for part in dolfinx.__version__.split(".")[:2]) < (0, 11):
    raise ImportError(f"lodocp needs DOLFINx 0.11, not {dolfinx.__version__}. {_REMEDY}")

from lodocp.communicators import stop_ufl_from_keeping_meshes  # noqa: E402
from lodocp.linalg.petsc_options import adopt_command_line  # noqa: E402
from lodocp.wheels import load_wheels  # noqa: E402

load_wheels()
stop_ufl_from_keeping_meshes()
# petsc4py reads the command line only if a script asks it to, so hand over our own options.
adopt_command_line(sys.argv[1:])
