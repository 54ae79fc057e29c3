"""The warning that the paper's space is too poor for its problem, with the likely cause."""

import math

from mpi4py import MPI

import numpy as np

from lodocp.errors import warn_inaccurate
from lodocp.multiscale.lod.options import Options
from lodocp.optimization.model import GalerkinModel
from lodocp.problem.fine import FineProblem
from lodocp.systems.system import System

# The energy error that draws the warning. The paper's own examples stay below it.
THRESHOLD = 0.15


def warn_if_inaccurate(model: GalerkinModel, gamma: float, options: Options) -> None:
    """Warn if the plain Galerkin solution for a constant target is far off. Collective."""
    if model.is_finite_rank:
        return
    fine = model.fine
    scale = math.sqrt(gamma)
    system = System(fine, 1 / scale)
    with model.working():
        load = fine.observation.matrices @ np.ones((fine.halo.size, 1)) + 0j
        galerkin = model.space.correction(system, load)
        error = model.exact.solver.energy_error(system, load, galerkin)
    if error > THRESHOLD:
        warn_inaccurate(
            f"The multiscale space has an estimated energy error of {error:.0%} for a constant "
            f"target. {' '.join(_causes(fine, scale, options))} In any case solve(target, "
            "rtol=...) reaches the fine solution, as does space='moments'."
        )


def _causes(fine: FineProblem, scale: float, options: Options) -> list[str]:
    coarse = fine.nested.coarse
    values = fine.samples.values
    values = np.linalg.eigvalsh(values) if values.ndim == 4 else values
    smallest = fine.comm.allreduce(values.min(initial=np.inf), op=MPI.MIN)
    contrast = fine.comm.allreduce(values.max(initial=0), op=MPI.MAX) / smallest
    logarithms, count = fine.comm.allreduce(np.array([np.log(values).sum(), values.size]))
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
