"""The benchmark's cases, and its clock."""

import resource
import statistics
import time
from collections.abc import Callable
from dataclasses import dataclass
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
        return Case((4,) * len(self.coarse), 4, coefficient, self.gamma, self.size)


def make_case(name: str, spe10: str | None) -> Case:
    """Return a case by its letter."""
    if name in "DF":
        model = np.load(str(spe10))
        if name == "D":
            return Case((30, 110), 8, lodocp.Raster(model["kx"][84]), 1e-4, (1.2, 2.2))
        field = lodocp.Raster(np.array([model[key] for key in ("kx", "kx", "kz")], float))
        return Case((12, 44, 17), 5, field, 1e-6, (1.2, 2.2, 0.17))
    if name == "C":
        noise = np.random.RandomState(2021).uniform(size=(3, 24, 24, 24))
        return Case((8, 8, 8), 6, lodocp.Raster(1 + 1349 * noise), 1e-9)
    return Case((20, 20) if name == "A" else (64, 64), 16, lodocp.examples.oscillatory(0.08), 1e-4)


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
