"""The peer for actuators: CG on hypre's BoomerAMG, once for each load. See actuators.py.

It stops at the first step whose true error in energy is within the tolerance. The steps are counted
and timed on two of the loads, and their mean stands for all.
"""

import json
import sys
import time
from pathlib import Path

import numpy as np
import scipy.sparse
from boomeramg import OPTIONS, THRESHOLDS
from petsc4py import PETSc

ERRORS = (1e-2, 1e-4, 1e-6)


def errors_by_step(
    ksp: PETSc.KSP, stiffness: scipy.sparse.csr_array, load: np.ndarray
) -> tuple[np.ndarray, float]:
    """Return the relative error in energy after 0, 1, ... steps, and the time of a step."""
    b, x = PETSc.Vec().createWithArray(load), PETSc.Vec().createWithArray(0 * load)
    ksp.setTolerances(rtol=1e-8, max_it=300)
    started = time.perf_counter()
    ksp.solve(b, x)
    step = (time.perf_counter() - started) / ksp.getIterationNumber()
    exact, errors = x.array.copy(), []

    def record(ksp: PETSc.KSP, *_: object) -> None:
        error = ksp.buildSolution().array_r - exact
        errors.append(np.sqrt(error @ (stiffness @ error) / (exact @ load)))

    ksp.setMonitor(record)
    ksp.solve(b, x)
    ksp.monitorCancel()
    return np.array(errors), step


def measure(folder: Path) -> dict[str, float]:
    """Return the time of the set-up and all solves for each error, at the better threshold."""
    stiffness, loads = (scipy.sparse.load_npz(folder / f"{x}.npz") for x in ("stiffness", "loads"))
    indices = (part.astype(PETSc.IntType) for part in (stiffness.indptr, stiffness.indices))
    matrix = PETSc.Mat().createAIJ(stiffness.shape, csr=(*indices, stiffness.data))
    runs = []
    for threshold in THRESHOLDS:
        for key, value in (OPTIONS | {"strong_threshold": threshold}).items():
            PETSc.Options().setValue(f"pc_hypre_boomeramg_{key}", value)
        ksp = PETSc.KSP().create()
        ksp.setOperators(matrix)
        ksp.setType("cg")
        ksp.getPC().setType("hypre")
        ksp.setFromOptions()
        started = time.perf_counter()
        ksp.setUp()
        set_up = time.perf_counter() - started
        chosen = loads[:, [0, loads.shape[1] // 2]].toarray(order="F").T
        solves = [errors_by_step(ksp, stiffness, load) for load in chosen]
        each = [[step * np.argmax(errors <= goal) for goal in ERRORS] for errors, step in solves]
        runs.append(set_up + loads.shape[1] * np.mean(each, axis=0))
        ksp.destroy()
    return {f"{goal:g}": took for goal, took in zip(ERRORS, np.min(runs, axis=0), strict=True)}


if __name__ == "__main__":
    print(json.dumps(measure(Path(sys.argv[1]))))
