"""Importing the packages whose wheels bring their own HDF5 or METIS.

DOLFINx's wheel has copies of both libraries too. With Numba installed, `import dolfinx.fem.petsc`
makes their symbols global, and a wheel that is loaded afterwards calls a mixture of the two copies.
h5py then fails to import, netCDF4 opens no file, and METIS gets integers of the wrong width.
So lodocp loads these packages at once, and tells the loader to prefer each one's own copy.
"""

import ctypes
import importlib
import os
import sys

_PACKAGES = ("h5py", "netCDF4", "pymetis")
# The packages that the user's script loaded after those symbols had become global.
_spoiled: set[str] = set()


def load_wheels() -> None:
    """Import h5py, netCDF4 and PyMetis, each bound to the libraries that it was built for."""
    usual = sys.getdlopenflags()
    # RTLD_DEEPBIND also bypasses a preloaded malloc, so it is used only where two copies can meet.
    if _has_global_copies():
        order = list(sys.modules)
        if "dolfinx.fem.petsc" in order:
            _spoiled.update(set(_PACKAGES).intersection(order[order.index("dolfinx.fem.petsc") :]))
        sys.setdlopenflags(usual | os.RTLD_DEEPBIND)
    try:
        for name in _PACKAGES:
            importlib.import_module(name)
    finally:
        sys.setdlopenflags(usual)


def _has_global_copies() -> bool:
    """Return whether the symbols of an HDF5 or a METIS are global in this process."""
    process = ctypes.CDLL(None)
    is_global = hasattr(process, "H5open") or hasattr(process, "METIS_PartGraphKway")
    return is_global and hasattr(os, "RTLD_DEEPBIND")


def require_own_libraries(package: str) -> None:
    """Refuse to use a package that calls DOLFINx's copy of a library in the place of its own."""
    if package in _spoiled:
        raise ImportError(
            f"{package} was imported after dolfinx.fem.petsc and before lodocp, so it calls the "
            f"libraries of DOLFINx in the place of its own. Import lodocp or {package} first."
        )
