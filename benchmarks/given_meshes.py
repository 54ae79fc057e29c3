"""Measure the promise on meshes that are used as they are, against a solve in plain DOLFINx.

    ./run mpirun -n 3 python benchmarks/given_meshes.py [MESH_FILE...]

It takes Gmsh's graded, holed and thin meshes, and any files that are named. The exit status is 1 if
an error is above 1%. docs/accuracy.md has the result.
"""

import argparse
import itertools
import sys
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path

from mpi4py import MPI

import gmsh_meshes
import numpy as np
from problems import lognormal
from timing import COMM

import lodocp

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from plain import Plain, diffusion

Field = Callable[[np.ndarray], np.ndarray]
GAMMAS = (1.0, 1e-3, 1e-6, 1e-10)
SOLVERS = {
    "MultiscaleSolver": lodocp.MultiscaleSolver,
    "FineSolver": lambda problem: lodocp.FineSolver(problem, rtol=0.01),
}


def fields(low: np.ndarray, length: float) -> Iterator[tuple[str, Field]]:
    """Yield coefficients on 24 pixels along each edge of a cube that holds the mesh."""
    noise = lognormal((24, 24, 24))
    for name, values in {
        "lognormal": noise,
        "inclusions of 1e4": np.where(noise > 4, 1e4, 1.0),
        "inclusions of 1e8": np.where(noise > 4, 1e8, 1.0),
        "barriers of 1e-8": np.where(noise > 2, 1e-8, 1.0),
    }.items():
        # The odd factor keeps the midpoints of regular cells off the pixels' faces.
        yield name, lambda x, a=values: a[*((x.T - low).T / length * 23.987).astype(int)]


def errors(path: Path) -> Iterator[tuple[float, str, str]]:
    """Yield the error of each solve on a mesh, with its solver and its case."""
    as_it_is = Plain(lodocp.read_mesh(path, MPI.COMM_SELF).mesh, diffusion(lambda x: 1 + x[0]))
    cuts = 1 if as_it_is.free.any() else 4  # Without an inner node there is nothing to solve for.
    shared, whole = (lodocp.read_mesh(path, c, subdivide=cuts).mesh for c in (COMM, MPI.COMM_SELF))
    low, length = whole.geometry.x.min(axis=0), np.ptp(whole.geometry.x, axis=0).max()
    waves = [lambda x: 1 + 0 * x[0], lambda x: np.sin([7, 4, 5] @ (x.T - low).T / length)]
    for name, field in fields(low, length):
        plain = Plain(whole, diffusion(field))
        state = lodocp.FineSolver(lodocp.ControlProblem(shared, field)).solve_state(1.0)
        nodal = plain.unsorted(state)  # A target that a control can reach.
        targets = [*zip(waves, waves, strict=True), (state, lambda _, values=nodal: values)]
        for gamma in GAMMAS:
            problem = lodocp.ControlProblem(shared, field, gamma)
            solvers = {kind: make(problem) for kind, make in SOLVERS.items()}
            for target, same in targets:
                exact = COMM.bcast(plain.solve(same, gamma) if COMM.rank == 0 else None)
                for kind, solver in solvers.items():
                    error = plain.error(solver.solve(target), *exact)
                    yield error, kind, f"{name}, gamma={gamma:g}"


def main() -> int:
    """Print the worst case of each mesh and solver."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("files", nargs="*", type=Path, metavar="MESH_FILE")
    paths = parser.parse_args().files
    paths += itertools.starmap(gmsh_meshes.generated, gmsh_meshes.DOMAINS.items())
    warnings.filterwarnings("ignore", "target changes|coefficient ", lodocp.AccuracyWarning)
    worst = 0.0
    for path in paths:
        rows = list(errors(path))
        for solver in SOLVERS:
            error, _, case = max(row for row in rows if row[1] == solver)
            worst = max(worst, error)
            if COMM.rank == 0:
                print(f"{path.stem}, {solver}: {error:.2%} ({case})", flush=True)
    return int(not worst <= 0.01)


if __name__ == "__main__":
    sys.exit(main())
