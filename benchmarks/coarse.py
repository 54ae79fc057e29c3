"""Measure where factoring the coarse problem stops paying: MUMPS against GMRES with GAMG.

    ./run python benchmarks/coarse.py

The coefficient is random with contrast 1350, and the refinement is 2, so that the build is short.
"""

import warnings
from contextlib import suppress
from functools import partial
from typing import Any
from unittest import mock

from timing import COMM, median, seconds  # isort: skip

import numpy as np
from problems import BoxCase

import lodocp
from lodocp.linalg.direct import ReplicatedMumps
from lodocp.linalg.gmres import Gmres
from lodocp.linalg.matrix import Matrix
from lodocp.multiscale.lod import basis_space

MESHES = [(64, 64), (128, 128), (256, 256), (12, 12, 12), (18, 18, 18)]


class Measured(Exception):
    """Ends a build once its coarse matrix has been measured."""


def measure(comm: Any, matrix: Matrix, constant: np.ndarray, dimension: int) -> None:
    """Print one row of the table."""
    size, made, times = len(constant), [], []
    rhs = np.random.RandomState(0).rand(size, 1) * constant[:, None] + 0j
    factor = partial(ReplicatedMumps, comm, matrix, size)
    for make in (factor, partial(Gmres, comm, matrix, constant, factor)):
        times.append(seconds(lambda make=make: made.append(make())))
        times.append(median(lambda: made[-1].solve(rhs), 1))
        made[-1].close()
    even = (times[0] - times[2]) / (times[3] - times[1])
    figures = [f"{time:.3g} s" for time in times] + [str(made[-1].steps), f"{max(even, 0):.0f}"]
    if comm.rank == 0:
        print(f"| {dimension}D | {size:,} | {' | '.join(figures)} |", flush=True)
    raise Measured


if __name__ == "__main__":
    warnings.simplefilter("ignore", lodocp.AccuracyWarning)
    if COMM.rank == 0:
        print("| | unknowns | MUMPS: factor | solve | GAMG: set-up | solve | steps | break-even |")
    for counts in MESHES:
        field = lodocp.Raster(1350 ** np.random.RandomState(0).rand(*counts), dimension=len(counts))
        with mock.patch.object(basis_space, "factor_coarse", measure), suppress(Measured):
            lodocp.MultiscaleSolver(BoxCase(counts, 2, field, 1e-6).problem(), rtol=np.inf)
