"""Errors that drop the last references to new meshes on their way up."""

import sys
from pathlib import Path

import numpy as np

sys.path.insert(0, str(Path(__file__).parents[1]))
from cases import COMM, ROOT, box, square_problem

import lodocp

FIELD = lodocp.Raster(np.ones((3, 5)))


def used_by_the_script():
    mesh = lodocp.mesh_of(FIELD)
    mesh.comm.allreduce(1)
    return mesh


MAKERS = (
    lambda: [square_problem(2, 2) for _ in range(3)],
    lambda: lodocp.mesh_of(FIELD),
    lambda: lodocp.read_mesh(ROOT / "demos" / "bracket.msh", subdivide=2),
    lambda: lodocp.NestedMeshes(box("triangle", [2, 2]), 2),
    lambda: lodocp.solve(lodocp.ControlProblem(box("triangle", [4, 4]), 1.0, 1e-3), 1.0).applied,
    used_by_the_script,
)
mistakes = 0
for make in MAKERS:
    try:
        print(make(), lodocp.read_field("misspelt.txt"))
    except FileNotFoundError:
        mistakes += 1
    used_by_the_script()
if COMM.rank == 0:
    print(mistakes, "mistakes")
