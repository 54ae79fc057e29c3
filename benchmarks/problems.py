"""The benchmark's cases, and its clock."""

import resource
import statistics
import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np
import psutil
from dolfinx import mesh

import lodocp

COMM = MPI.COMM_WORLD


@dataclass(frozen=True)
class Case:
    """A box with a coefficient, and a gamma at which the control acts."""

    coarse: tuple[int, ...]
    refinement: int
    coefficient: Any
    gamma: float
    size: tuple[float, ...] = (1.0, 1.0, 1.0)

    def box(self, refinement: int = 1) -> mesh.Mesh:
        """Return the coarse mesh, or a finer one."""
        dimension, cells = len(self.coarse), [n * refinement for n in self.coarse]
        corners = [np.zeros(dimension), np.array(self.size[:dimension])]
        if dimension == 2:
            return mesh.create_rectangle(COMM, corners, cells, mesh.CellType.quadrilateral)
        return mesh.create_box(COMM, corners, cells, mesh.CellType.hexahedron)

    def problem(self) -> lodocp.ControlProblem:
        """Return the problem."""
        return lodocp.ControlProblem(
            lodocp.NestedMeshes(self.box(), self.refinement), self.coefficient, self.gamma
        )

    def targets(self, x: np.ndarray, count: int) -> np.ndarray:
        """Return `(count, n)` waves in random directions about the level 1, at `(n, 3)` points."""
        waves = np.random.RandomState(0).uniform(-4, 4, (count, len(self.coarse)))
        return 1 + np.sin(waves @ (x[:, : len(self.coarse)] / self.size[: len(self.coarse)]).T)

    def shrunk(self) -> "Case":
        """Return a small case of the same kind, which compiles the same forms and kernels."""
        values = getattr(self.coefficient, "values", None)
        corner = (..., *[slice(12)] * len(self.coarse))
        coefficient = self.coefficient if values is None else lodocp.Raster(values[corner])
        return replace(self, coarse=(4,) * len(self.coarse), refinement=4, coefficient=coefficient)


def _oscillatory(cells: int, size: tuple[float, float] = (1.0, 1.0)) -> Case:
    field = lodocp.examples.oscillatory(0.08)
    return Case((cells // 16,) * 2, 16, lambda x: field(x / np.c_[[*size, 1]]), 1e-4, size)


def _random(cells: int) -> Case:
    noise = np.random.RandomState(2021).uniform(size=(3, *[cells // 2] * 3))
    return Case((cells // 6,) * 3, 6, lodocp.Raster(1 + 1349 * noise), 1e-9)


def _spe10(name: str, data: Path) -> Case:
    model = np.load(data / "spe10" / "model2.npz")
    if name == "spe10-layer":
        return Case((30, 110), 8, lodocp.Raster(model["kx"][84]), 1e-4, (1.2, 2.2))
    values = np.array([model[key] for key in ("kx", "kx", "kz")], float)
    if name == "spe10-block":
        block = lodocp.Raster(values[:, 40:80, 40:80, 10:50])
        return Case((8, 8, 8), 5, block, 1e-6, (0.8, 0.4, 0.08))
    return Case((12, 44, 17), 5, lodocp.Raster(values), 1e-6, (1.2, 2.2, 0.17))


def _electrode(data: Path) -> Case:
    phases = lodocp.read_field(data / "fields" / "imagerep_seg_stack.tiff").values
    field = lodocp.Raster(np.select([phases == 0, phases == 127], [1, 1e2], 1e4))
    return Case((20, 20, 20), 5, field, 1e-8)


def make_case(name: str, data: str | None) -> Case:
    """Return a case by its name; `data` is the folder of the public fields."""
    kind, _, cells = name.partition("-")
    if kind == "spe10":
        return _spe10(name, Path(str(data)))
    if kind == "electrode":
        return _electrode(Path(str(data)))
    if kind == "stretched":
        return _oscillatory(int(cells), (1000.0, 1.0))
    return {"oscillatory": _oscillatory, "random": _random}[kind](int(cells))


def seconds(function: Callable[[], object]) -> float:
    """Return how long a call takes on the slowest rank."""
    COMM.barrier()
    started = time.perf_counter()
    function()
    return COMM.allreduce(time.perf_counter() - started, op=MPI.MAX)


def median(function: Callable[[], object], budget: float = 10, times: Any = ()) -> float:
    """Return the median time of up to 7 calls, starting none once `budget` seconds are spent."""
    times = list(times)
    while len(times) < 7 and sum(times) < budget:
        times.append(seconds(function))
    return statistics.median(times)


def resident() -> float:
    """Return this rank's resident size, in GB."""
    return psutil.Process().memory_info().rss / 1e9


def peak_memory() -> float:
    """Return the largest resident size, in GB, that any rank has had."""
    return COMM.allreduce(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024e-9, op=MPI.MAX)
