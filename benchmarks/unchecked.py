"""Measure two differences that the promise leaves out, on one rank.

    ./run python benchmarks/unchecked.py

One is the error of the reduced matrices, in docs/many-solves.md. The other is how far a bounded
control is from the P1 function of least cost, which docs/accuracy.md gives.
"""

import sys
from pathlib import Path

from problems import BoxCase  # isort: skip

import numpy as np
import scipy.optimize
import scipy.sparse.linalg

import lodocp

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from plain import Plain, diffusion

CONTRAST = 300.0
MESHES = [((12, 12), 4), ((16, 16), 8), ((6, 6, 6), 4)]


def reduced_errors(coarse: tuple[int, ...], refinement: int) -> dict[str, float]:
    """Return the energy error of the Galerkin state for a constant load, on two random fields."""
    noise = np.random.RandomState(0).uniform(size=[n * refinement // 2 for n in coarse])
    fields = {"log-uniform": CONTRAST**noise, "two phases": np.where(noise > 0.7, CONTRAST, 1.0)}
    errors = {}
    for name, values in fields.items():
        problem = BoxCase(coarse, refinement, lodocp.Raster(values), 1.0).problem()
        reduced = lodocp.MultiscaleSolver(problem, coupled=False).reduced()
        load = reduced.load(1.0)
        galerkin = load @ scipy.sparse.linalg.spsolve(reduced.stiffness, load)
        exact = lodocp.FineSolver(problem, "direct").solve_state(1.0)
        mass = Plain(problem.meshes.fine, diffusion(lambda x: 1 + 0 * x[0])).mass
        # By Galerkin orthogonality the error's energy is the difference of the two energies.
        errors[name] = float(np.sqrt(1 - galerkin / (mass @ exact.x.array).sum()))
    return errors


def bounded_difference(gamma: float, bound: float) -> float:
    """Return the L2 distance of the clipped control from that of least cost, over the latter."""
    domain = BoxCase((4, 4), 8, 1.0, gamma).fine_mesh()
    plain = Plain(domain, diffusion(lambda x: 1 + 0 * x[0]))
    mass, free = plain.mass.toarray(), plain.free
    states = np.zeros_like(mass)
    states[free] = np.linalg.solve(plain.stiffness.toarray()[np.ix_(free, free)], mass[free])
    root = np.linalg.cholesky(mass).T

    def target(x: np.ndarray) -> np.ndarray:
        return np.sin(2 * np.pi * x[0]) * np.sin(np.pi * x[1])

    matrix = np.vstack([root @ states, np.sqrt(gamma) * root])
    wanted = np.append(root @ target(plain.x), np.zeros(len(root)))
    least = scipy.optimize.lsq_linear(matrix, wanted, (-bound, bound), "bvls", tol=1e-14).x
    solver = lodocp.FineSolver(lodocp.ControlProblem(domain, 1.0, gamma), "direct")
    clipped = plain.unsorted(solver.solve(target, bounds=(-bound, bound)).control)
    return float(np.linalg.norm(root @ (clipped - least)) / np.linalg.norm(root @ least))


if __name__ == "__main__":
    for coarse, refinement in MESHES:
        for name, error in reduced_errors(coarse, refinement).items():
            print(f"reduced matrices, {coarse} cells cut {refinement} times, {name}: {error:.2%}")
    for gamma in (1e-3, 1e-5, 1e-7):
        print(f"bounded control, gamma={gamma:g}: {bounded_difference(gamma, 10.0):.2%}")
