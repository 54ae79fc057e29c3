"""Meshes by Gmsh, which the extra `benchmark` installs. Each is made once, and kept in build/."""

import subprocess
import sys
from pathlib import Path

from timing import COMM

FOLDER = Path(__file__).parents[1] / "build" / "meshes"
_PLATE = "Rectangle(1) = {0, 0, 0, 1, 1};"
_CUBE = "Box(1) = {0, 0, 0, 1, 1, 1};"
_HOLES_2D = """Disk(2) = {0.3, 0.3, 0, 0.15}; Disk(3) = {0.7, 0.65, 0, 0.2, 0.1};
BooleanDifference{ Surface{1}; Delete; }{ Surface{2, 3}; Delete; }"""
_HOLES_3D = """Sphere(2) = {0.35, 0.35, 0.4, 0.2}; Cylinder(3) = {0.75, 0.7, -1, 0, 0, 3, 0.12};
BooleanDifference{ Volume{1}; Delete; }{ Volume{2, 3}; Delete; }"""
_GRADED = """Field[1] = MathEval; Field[1].F = "%g + %g * Sqrt(x^2 + y^2 + z^2)";
Background Field = 1; Mesh.MeshSizeExtendFromBoundary = 0;"""
_FLAT = {
    "graded": _PLATE + _GRADED % (0.0002, 0.04),
    "holes": _PLATE + _HOLES_2D + "Mesh.MeshSizeMax = 0.012;",
    "thin": "Rectangle(1) = {0, 0, 0, 1, 0.01}; Mesh.MeshSizeMax = 0.0015;",
}
_RECOMBINED = "Mesh.RecombineAll = 1; Mesh.RecombinationAlgorithm = 3;"
# The domains of the sweep, in Gmsh's language.
DOMAINS = {
    **{f"{name} triangles": script for name, script in _FLAT.items()},
    **{f"{name} quadrilaterals": script + _RECOMBINED for name, script in _FLAT.items()},
    "graded tetrahedra": _CUBE + _GRADED % (0.003, 0.11),
    "holes tetrahedra": _CUBE + _HOLES_3D + "Mesh.MeshSizeMax = 0.06;",
    "thin tetrahedra": "Box(1) = {0, 0, 0, 1, 1, 0.04}; Mesh.MeshSizeMax = 0.022;",
}
_GENERATE = """import gmsh, sys
gmsh.initialize(); gmsh.option.setNumber("General.Terminal", 0); gmsh.open(sys.argv[1])
gmsh.model.mesh.generate(3); gmsh.write(sys.argv[2])"""


def generated(name: str, script: str) -> Path:
    """Return the mesh file of a script. Gmsh has its own process, whose memory is not measured."""
    source, path = (FOLDER / f"{name}.{suffix}" for suffix in ("geo", "msh"))
    text = f'SetFactory("OpenCASCADE"); Mesh.Binary = 1;\n{script}\n'
    if COMM.rank == 0 and not (path.exists() and source.read_text() == text):
        FOLDER.mkdir(parents=True, exist_ok=True)
        path.unlink(missing_ok=True)
        source.write_text(text)
        subprocess.run([sys.executable, "-c", _GENERATE, source, path], check=True)
    COMM.barrier()
    return path


def unit_box(dimension: int, nodes: int) -> Path:
    """Return the file of a square or a cube with about so many nodes."""
    width = (1.155 / nodes) ** (1 / 2) if dimension == 2 else 1 / (1.128 * nodes ** (1 / 3) - 2)
    script = f"{_PLATE if dimension == 2 else _CUBE} Mesh.MeshSizeMax = {width:.6g};"
    return generated(f"box-{dimension}-{nodes}", script)
