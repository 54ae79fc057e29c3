"""Choosing the reader of a mesh file by its suffix. Each library is imported when it is needed."""

from pathlib import Path

from lodocp.io.fields.messages import refusal
from lodocp.io.meshes.abaqus import read_abaqus
from lodocp.io.meshes.elements import MeshFile
from lodocp.io.meshes.gmsh import read_gmsh
from lodocp.io.meshes.vtk_mesh import holds_mesh, read_vtk_mesh
from lodocp.io.meshes.xdmf_mesh import read_xdmf

_READERS = {".msh": read_gmsh, ".xdmf": read_xdmf, ".xmf": read_xdmf, ".inp": read_abaqus}
_VTK = (".vtu", ".vtk")
_EXODUS = (".exo", ".e", ".ex2", ".exii", ".g", ".gen")
# The module of meshio for each suffix.
_MESHIO = {
    **{".mesh": "medit", ".meshb": "medit", ".med": "med", ".xml": "dolfin", ".su2": "su2"},
    **{".bdf": "nastran", ".nas": "nastran", ".fem": "nastran", ".vol": "netgen"},
    **{".node": "tetgen", ".ele": "tetgen", ".avs": "avsucd", ".f3grid": "flac3d"},
    **{".mdpa": "mdpa", ".ugrid": "ugrid", ".cgns": "cgns", ".h5m": "h5m", ".tec": "tecplot"},
    **{".post": "permas", ".dato": "permas", ".obj": "obj", ".off": "off", ".ply": "ply"},
}
# Those of files that can only be meshes.
MESH_SUFFIXES = (*_READERS, *_EXODUS, *_MESHIO)


def _suffix(path: Path) -> str:
    """Return the suffix that tells the format. DOLFIN's meshes are mostly kept compressed."""
    return ".xml" if path.name.lower().endswith(".xml.gz") else path.suffix.lower()


def read_mesh_file(path: Path) -> MeshFile:
    """Return the points, elements and groups of a mesh file, by the reader of its format."""
    suffix = _suffix(path)
    if suffix in _READERS:
        return _READERS[suffix](path)
    if suffix in _VTK:
        return read_vtk_mesh(path)
    if suffix in (*_EXODUS, ".nc"):
        from lodocp.io.meshes.exodus import read_exodus

        return read_exodus(path)
    if suffix in _MESHIO:
        from lodocp.io.meshes.meshio_mesh import read_with_meshio

        return read_with_meshio(path, _MESHIO[suffix])
    usual = ".msh, .xdmf, .vtu, .vtk, .mesh, .inp, .exo or .med"
    raise refusal(path, f"is not a mesh file; pass one ending in {usual}")


def holds_a_mesh(path: Path) -> bool:
    """Return whether a file is a mesh, by its content where its format may also hold a field."""
    suffix = _suffix(path)
    if suffix in _VTK:
        return holds_mesh(path)
    if suffix == ".nc":
        from lodocp.io.fields.netcdf import is_exodus, opened

        with opened(path) as file:
            return is_exodus(file)
    return suffix in MESH_SUFFIXES
