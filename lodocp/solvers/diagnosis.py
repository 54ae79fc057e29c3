"""The warning that a space is too poor for its problem, with the likely cause."""

import math

from mpi4py import MPI

import numpy as np

from lodocp.errors import warn_inaccurate
from lodocp.multiscale.build import Options
from lodocp.problem.fine import FineProblem
from lodocp.problem.system import System
from lodocp.solvers.core import Core

THRESHOLD = 0.15


def warn_if_inaccurate(core: Core, gamma: float, options: Options) -> None:
    """Estimate the error for the constant target, and warn if it is large. Collective."""
    data, scale = core.data, math.sqrt(gamma)
    system = System(data, 1 / scale)
    with core.working():
        load = data.observed @ np.ones((data.halo.size, 1))
        error = core.estimate(system, load, core.space.solve(system, load), below=THRESHOLD)
    if error > THRESHOLD:
        warn_inaccurate(
            f"The multiscale space has an estimated energy error of {error:.0%} for a constant "
            f"target. {' '.join(_causes(data, scale, options))} In any case solve(target, "
            "rtol=...) reaches the fine solution."
        )


def _causes(data: FineProblem, scale: float, options: Options) -> list[str]:
    coarse, values = data.hierarchy.coarse, data.samples.values
    values = np.linalg.eigvalsh(values) if values.ndim == 4 else values
    smallest = data.comm.allreduce(values.min(initial=np.inf), op=MPI.MIN)
    contrast = data.comm.allreduce(values.max(initial=0), op=MPI.MAX) / smallest
    logarithms, count = data.comm.allreduce(np.array([np.log(values).sum(), values.size]))
    layer = math.sqrt(scale * math.exp(logarithms / count))
    size = np.ptp(coarse.points[coarse.cells], axis=1).max(axis=1).mean()

    causes = []
    fixed = [f"{k}={v}" for k in ("steps", "layers") if isinstance(v := getattr(options, k), int)]
    if fixed:
        causes.append(f"You fixed {' and '.join(fixed)}: raise that, or leave it to adapt.")
    if size > layer / 2:
        causes.append(
            f"With gamma={scale**2:g} the solution has layers of width {layer:.2g}, too thin for "
            f"H = {size:.2g}: use a coarse mesh with H below {layer / 3:.2g}, or a larger gamma."
        )
    if contrast > 2000:
        causes.append(
            f"The coefficient's contrast of {contrast:.2g} calls for a finer coarse mesh."
        )
    return causes or [f"The coarse mesh has too few cells: use a finer one than H = {size:.2g}."]
