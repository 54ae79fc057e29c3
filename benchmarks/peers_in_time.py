"""What one would use instead for a problem in time. One rank, and even steps.

For fields that is Pearson and Wathen's matching preconditioner, which sweeps forwards and backwards
in time. For a schedule it is the impulse response of each well. Each is given all that we know:

- the quickest solver of a step, among PARDISO in double and in single precision, SuperLU, and one
  cycle of BoomerAMG;
- a form of the preconditioner that needs no solve with the mass matrix;
- its products with the matrices for all steps at once;
- a stop at the first step whose true error is within the tolerance, at no charge.

This file needs only SciPy and PETSc, so that it also runs where PETSc has hypre:

    python peers_in_time.py FOLDER
"""

import ctypes
import json
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import scipy.linalg
import scipy.sparse
import scipy.sparse.linalg
from boomeramg import OPTIONS, THRESHOLDS
from petsc4py import PETSc

# Takes `(loads, nodes)` right-hand sides to the solutions.
type Inverse = Callable[[np.ndarray], np.ndarray]
MOST_STEPS = 30


class Clock:
    """Adds up the time of some blocks of work."""

    def __init__(self) -> None:
        self.seconds = 0.0

    @contextmanager
    def running(self) -> Iterator[None]:
        """Charge the block."""
        started = time.perf_counter()
        yield
        self.seconds += time.perf_counter() - started


def superlu(matrix: scipy.sparse.csr_array) -> Inverse:
    """Factor with a symmetric ordering and no pivoting."""
    options = {"SymmetricMode": True}
    factors = scipy.sparse.linalg.splu(matrix.tocsc(), "MMD_AT_PLUS_A", 0, options=options)
    return lambda loads: factors.solve(loads.T.astype(matrix.dtype)).T


def pardiso(matrix: scipy.sparse.csr_array) -> Inverse:
    """Factor by MKL's Cholesky, in the precision of the matrix."""
    library = ctypes.CDLL(str(next(Path(sys.prefix, "lib").glob("libmkl_rt.so*"))))
    upper = scipy.sparse.triu(matrix).tocsr().sorted_indices()
    arrays = upper.data, upper.indptr.astype(np.int32), upper.indices.astype(np.int32)
    handle, settings, kind = np.zeros(64, np.int64), np.zeros(64, np.int32), np.int32([2])

    def pointers(*arguments: np.ndarray) -> list[ctypes.c_void_p]:
        return [each.ctypes.data_as(ctypes.c_void_p) for each in arguments]

    library.pardisoinit(*pointers(handle, kind, settings))
    settings[[7, 27, 34]] = 0, matrix.dtype == np.float32, 1  # No refinement; indices from 0.

    def call(loads: np.ndarray, phase: int = 33) -> np.ndarray:
        b = np.ascontiguousarray(loads, matrix.dtype)
        x, error, zero = np.empty_like(b), np.int32([0]), np.int32([0])
        first = np.int32([[1], [1], kind, [phase], [matrix.shape[0]]])
        library.pardiso(
            *pointers(
                handle, *first, *arrays, zero, np.int32([len(b)]), settings, zero, b, x, error
            )
        )
        if error[0]:
            raise RuntimeError(f"PARDISO failed with error {error[0]}.")
        return x

    call(np.zeros((1, matrix.shape[0])), phase=12)
    return call


def boomeramg(matrix: scipy.sparse.csr_array, threshold: float) -> Inverse:
    """Set up one cycle."""
    for key, value in (OPTIONS | {"strong_threshold": threshold}).items():
        PETSc.Options().setValue(f"pc_hypre_boomeramg_{key}", value)
    cycle = PETSc.PC().create()
    cycle.setOperators(
        PETSc.Mat().createAIJ(matrix.shape, csr=(matrix.indptr, matrix.indices, matrix.data))
    )
    cycle.setType("hypre")
    cycle.setFromOptions()
    cycle.setUp()

    def apply(loads: np.ndarray) -> np.ndarray:
        x = np.zeros(loads.shape)
        for load, row in zip(loads, x, strict=True):
            cycle.apply(
                PETSc.Vec().createWithArray(load.astype(float)), PETSc.Vec().createWithArray(row)
            )
        return x

    return apply


def step_solvers() -> dict[str, Callable[[scipy.sparse.csr_array], Inverse]]:
    """Return the solvers of one step that this environment has, by name."""
    if PETSc.Sys.hasExternalPackage("hypre"):
        return {f"BoomerAMG at {x}": lambda matrix, x=x: boomeramg(matrix, x) for x in THRESHOLDS}
    kinds = {"SuperLU": superlu}
    if any(Path(sys.prefix, "lib").glob("libmkl_rt.so*")):
        kinds["PARDISO"] = pardiso
    return kinds | {
        f"{name}, single": lambda matrix, kind=kind: kind(matrix.astype(np.float32))
        for name, kind in kinds.items()
    }


class Matching:
    """Solves L^T p + B q = f and L q - B p = 0, with L = A + M d/dt, B = M / s and q = s y.

    The Schur complement is near (L + B) B^-1 (L + B)^T. Adding and subtracting the two equations,
    as PRESB does, gives a preconditioner with that approximation and with no inverse of B. It takes
    one sweep in each direction, and the preconditioned eigenvalues lie in [1/2, 1].

    Vectors are `(2, steps, nodes)`.
    """

    def __init__(
        self,
        a: scipy.sparse.csr_array,
        m: scipy.sparse.csr_array,
        gamma: float,
        tau: float,
        solver: Callable,
    ) -> None:
        self._a, self._m, self._shift, self._rate = a, m, gamma**-0.5, 1 / tau
        self._inverse = solver(scipy.sparse.csr_array(a + (self._shift + self._rate) * m))

    def _precondition(self, f: np.ndarray, g: np.ndarray) -> np.ndarray:
        """Solve (L + B)^T h = f - g backwards, and then (L + B) q = g + B h forwards."""
        out = np.empty((2, *f.shape))
        h, q = out
        for n in reversed(range(len(f))):
            later = self._rate * (self._m @ h[n + 1]) if n + 1 < len(f) else 0
            h[n] = self._inverse((f[n] - g[n] + later)[None])[0]
        for n in range(len(f)):
            earlier = self._rate * q[n - 1] if n else 0
            q[n] = self._inverse((g[n] + self._m @ (self._shift * h[n] + earlier))[None])[0]
        h += q
        return out

    def _residual(self, load: np.ndarray, w: np.ndarray) -> np.ndarray:
        out = np.empty_like(w)
        (p, q), rate, shift = w, self._rate, self._shift
        for n in range(len(load)):
            later, earlier = p[n + 1] if n + 1 < len(load) else 0, q[n - 1] if n else 0
            out[0, n] = load[n] - self._a @ p[n] - self._m @ (rate * (p[n] - later) + shift * q[n])
            out[1, n] = -(self._a @ q[n]) - self._m @ (rate * (q[n] - earlier) - shift * p[n])
        return out

    def iterates(self, load: np.ndarray, clock: Clock) -> Iterator[np.ndarray]:
        """Yield the iterates of Anderson's method, which takes one pair of sweeps each."""
        w, steps, goals = None, [], []
        while True:
            with clock.running():
                residual = (load, np.zeros_like(load)) if w is None else self._residual(load, w)
                step = self._precondition(*residual)
                steps.append(step.astype(np.float32).ravel())
                goals.append(step if w is None else np.add(w, step, out=step))
                gram = np.array([[float(x @ y) for x in steps] for y in steps])
                shares = np.linalg.solve(gram + 1e-7 * np.diag(gram.diagonal()), np.ones(len(gram)))
                w = goals[-1] * (shares[-1] / shares.sum())
                for share, goal in zip(shares[:-1], goals, strict=False):
                    scipy.linalg.blas.daxpy(goal.ravel(), w.ravel(), a=share / shares.sum())
            yield w

    def norms(self, w: np.ndarray) -> np.ndarray:
        """Return the three norms over space and time, but for a constant factor."""
        energy, control, state = (
            sum(row @ (matrix @ row) for row in rows)
            for matrix, rows in (
                (self._a, w.reshape(-1, w.shape[2])),
                (self._m, w[0]),
                (self._m, w[1]),
            )
        )
        return np.sqrt([energy, state, control])


def measure_fields(folder: Path) -> dict[str, dict[str, float]]:
    """Return the times to 1% with each solver of a step that is within half of the quickest."""
    a, m = (
        scipy.sparse.csr_array(scipy.sparse.load_npz(folder / f"{x}.npz"))
        for x in ("stiffness", "mass")
    )
    gamma, tau = np.load(folder / "numbers.npy")
    load, exact = (np.load(folder / f"{name}.npy", mmap_mode="r") for name in ("load", "exact"))
    load = np.array(load)
    trials = {}
    for name, solver in step_solvers().items():
        set_up, solves = Clock(), Clock()
        with set_up.running():
            peer = Matching(a, m, gamma, tau, solver)
        with solves.running():
            peer._precondition(load[:5], load[:5])
        trials[name] = peer, set_up.seconds, solves.seconds * len(load) / 5
    quickest = min(set_up + 3 * pair for _, set_up, pair in trials.values())
    further = min(pair for *_, pair in trials.values())
    figures = {}
    for name, (peer, set_up, pair) in trials.items():
        if set_up + 3 * pair <= 1.1 * quickest or pair <= 1.1 * further or "AMG" in name:
            clock, sizes = Clock(), peer.norms(exact)
            for steps, w in enumerate(peer.iterates(load, clock), 1):
                if (error := (peer.norms(w - exact) / sizes).max()) <= 0.01 or steps == MOST_STEPS:
                    break
            figures[name] = {
                "set_up": set_up,
                "solve": clock.seconds,
                "steps": steps,
                "error": error,
            }
    return figures


if __name__ == "__main__":
    print(json.dumps(measure_fields(Path(sys.argv[1]))))
