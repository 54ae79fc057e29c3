"""A result as one VTK file, which rank 0 writes through meshio."""

from pathlib import Path
from typing import Any

import dolfinx
import numpy as np

from lodocp.io.results.xdmf_result import NODAL_FIELDS

_CELL_TYPES = {"interval": "line", "quadrilateral": "quad", "tetrahedron": "tetra"}


def is_own(path: Path) -> bool:
    """Return whether a file has just the fields of a result. Release 0.3 wrote no `applied`."""
    import meshio

    mesh = meshio.vtu.read(path)
    by_cell = {*mesh.cell_data} - {"applied"}
    return [*mesh.point_data] == [*NODAL_FIELDS] and by_cell == {"coefficient"}


def write(path: Path, cell_type: dolfinx.mesh.CellType, whole: dict[str, Any]) -> None:
    """Write the `points`, the `cells`, the nodal fields and the cell fields of a whole mesh."""
    import meshio

    cells = whole["cells"]
    points = whole["points"]
    order = dolfinx.cpp.io.perm_vtk(cell_type, cells.shape[1])
    coefficient = whole["coefficient"]
    mesh = meshio.Mesh(
        np.pad(points, [(0, 0), (0, 3 - points.shape[1])]),
        [(_CELL_TYPES.get(cell_type.name, cell_type.name), cells[:, order])],
        point_data={name: whole[name] for name in NODAL_FIELDS},
        cell_data={
            "coefficient": [coefficient.reshape(-1, 9) if coefficient.ndim > 2 else coefficient],
            "applied": [whole["applied"]],
        },
    )
    meshio.vtu.write(path, mesh, compression=None)
