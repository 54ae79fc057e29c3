"""The benchmark's cases."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from timing import COMM  # isort: skip

import gmsh_meshes
import numpy as np
import scipy.ndimage
from dolfinx import mesh

import lodocp


class Case(ABC):
    """A mesh in a box from the origin, a coefficient, and a gamma at which the control acts."""

    dimension: int
    coefficient: Any
    gamma: float
    size: tuple[float, ...]

    @abstractmethod
    def fine_mesh(self) -> mesh.Mesh:
        """Return the mesh on which the peers solve."""

    @abstractmethod
    def shrunk(self) -> "Case":
        """Return a small case of the same kind, which compiles the same forms and loops."""

    def problem(self) -> lodocp.ControlProblem:
        """Return the problem."""
        return lodocp.ControlProblem(self.fine_mesh(), self.coefficient, self.gamma)

    def targets(self, x: np.ndarray, count: int) -> np.ndarray:
        """Return `(count, n)` waves in random directions about the level 1, at n points."""
        waves = np.random.RandomState(0).uniform(-4, 4, (count, self.dimension))
        return 1 + np.sin(waves @ (x[:, : self.dimension] / self.size[: self.dimension]).T)


@dataclass
class BoxCase(Case):
    """A box of equal coarse cells, and its refinement."""

    coarse: tuple[int, ...]
    refinement: int
    coefficient: Any
    gamma: float
    size: tuple[float, ...] = (1.0, 1.0, 1.0)

    def __post_init__(self) -> None:
        self.dimension = len(self.coarse)

    def _box(self, refinement: int) -> mesh.Mesh:
        cells = [n * refinement for n in self.coarse]
        corners = [np.zeros(self.dimension), np.array(self.size[: self.dimension])]
        if self.dimension == 2:
            return mesh.create_rectangle(COMM, corners, cells, mesh.CellType.quadrilateral)
        return mesh.create_box(COMM, corners, cells, mesh.CellType.hexahedron)

    def fine_mesh(self) -> mesh.Mesh:
        """Return the box of fine cells."""
        return self._box(self.refinement)

    def problem(self) -> lodocp.ControlProblem:
        """Return the problem on nested meshes."""
        meshes = lodocp.NestedMeshes(self._box(1), self.refinement)
        return lodocp.ControlProblem(meshes, self.coefficient, self.gamma)

    def shrunk(self) -> "BoxCase":
        """Return a corner of the field on 16 cells along each axis."""
        values = getattr(self.coefficient, "values", None)
        corner = (..., *[slice(12)] * self.dimension)
        coefficient = self.coefficient if values is None else lodocp.Raster(values[corner])
        return replace(self, coarse=(4,) * self.dimension, refinement=4, coefficient=coefficient)


@dataclass
class GmshCase(Case):
    """Gmsh's triangles or tetrahedra on the unit square or cube, with about so many nodes."""

    dimension: int
    nodes: int
    gamma: float = 1e-4
    size: tuple[float, ...] = (1.0, 1.0, 1.0)

    def __post_init__(self) -> None:
        pixels = {2: 64, 3: 16}[self.dimension]
        self.coefficient = lodocp.Raster(lognormal((pixels,) * self.dimension))

    def fine_mesh(self) -> mesh.Mesh:
        """Read the mesh, which is generated when it is first needed."""
        return lodocp.read_mesh(gmsh_meshes.unit_box(self.dimension, self.nodes)).mesh

    def shrunk(self) -> "GmshCase":
        """Return the case on 5,000 nodes."""
        return replace(self, nodes=5000)


@dataclass
class DeckCase(Case):
    """An oval reservoir like the Egg model: cells of 8 by 8 by 4 m, a quarter of them inactive."""

    across: int = 60
    gamma: float = 1e-2

    def __post_init__(self) -> None:
        self.dimension, self.size = 3, (8.0 * self.across, 8.0 * self.across, 28.0)
        x = (np.arange(self.across) + 0.5) / self.across * 2 - 1
        horizontal = 500 * lognormal((7, self.across, self.across), 1.0).round(3)
        self.coefficient = lodocp.Raster(
            np.array([horizontal, horizontal, 0.1 * horizontal]),
            [(0, length) for length in self.size],
            active=np.broadcast_to(x**2 + x[:, None] ** 2 < 3 / np.pi, horizontal.shape),
        )

    def fine_mesh(self) -> mesh.Mesh:
        """Return the active cells."""
        return lodocp.mesh_of(self.coefficient)

    def shrunk(self) -> "DeckCase":
        """Return a narrower reservoir."""
        return replace(self, across=24)

    def write(self, path: Path) -> None:
        """Write the reservoir as an Eclipse deck."""
        field, count = self.coefficient, self.coefficient.active.size
        arrays = {"DIMENS": field.active.shape[::-1], "ACTNUM": field.active.astype(int)}
        arrays |= {"DX": f"{count}*8", "DY": f"{count}*8", "DZ": f"{count}*4"}
        arrays |= zip(
            ("PERMX", "PERMY", "PERMZ"), np.nan_to_num(field.values).round(4), strict=True
        )
        lines = [word for key, values in arrays.items() for word in (key, *np.ravel(values), "/")]
        path.write_text("\n".join(map(str, lines)) + "\n")


def lognormal(shape: tuple[int, ...], deviation: float = 2.0) -> np.ndarray:
    """Return a field whose logarithm is noise, smoothed over one pixel."""
    noise = scipy.ndimage.gaussian_filter(np.random.default_rng(0).normal(size=shape), 1.0)
    return np.exp(deviation * noise / noise.std())


def _oscillatory(cells: int, size: tuple[float, float] = (1.0, 1.0)) -> Case:
    field = lodocp.examples.oscillatory(0.08)
    return BoxCase((cells // 16,) * 2, 16, lambda x: field(x / np.c_[[*size, 1]]), 1e-4, size)


def _random(cells: int) -> Case:
    noise = np.random.RandomState(2021).uniform(size=(3, *[cells // 2] * 3))
    return BoxCase((cells // 6,) * 3, 6, lodocp.Raster(1 + 1349 * noise), 1e-9)


def _spe10(name: str, data: Path) -> Case:
    model = np.load(data / "spe10" / "model2.npz")
    if name == "spe10-layer":
        return BoxCase((30, 110), 8, lodocp.Raster(model["kx"][84]), 1e-4, (1.2, 2.2))
    values = np.array([model[key] for key in ("kx", "kx", "kz")], float)
    if name == "spe10-block":
        block = lodocp.Raster(values[:, 40:80, 40:80, 10:50])
        return BoxCase((8, 8, 8), 5, block, 1e-6, (0.8, 0.4, 0.08))
    return BoxCase((12, 44, 17), 5, lodocp.Raster(values), 1e-6, (1.2, 2.2, 0.17))


def _electrode(data: Path) -> Case:
    phases = lodocp.read_field(data / "fields" / "imagerep_seg_stack.tiff").values
    field = lodocp.Raster(np.select([phases == 0, phases == 127], [1, 1e2], 1e4))
    return BoxCase((20, 20, 20), 5, field, 1e-8)


def make_case(name: str, data: str | None) -> Case:
    """Return a case by its name; `data` is the folder of the public fields."""
    kind, _, cells = name.partition("-")
    if kind == "spe10":
        return _spe10(name, Path(str(data)))
    if kind == "electrode":
        return _electrode(Path(str(data)))
    if kind in ("triangles", "tetrahedra"):
        return GmshCase(2 + (kind == "tetrahedra"), int(cells.replace("k", "000")))
    if kind == "egg":
        return DeckCase()
    if kind == "stretched":
        return _oscillatory(int(cells), (1000.0, 1.0))
    return {"oscillatory": _oscillatory, "random": _random}[kind](int(cells))
