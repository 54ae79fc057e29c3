"""The multigrid peer: GMRES with the PRESB preconditioner on hypre's BoomerAMG. See run.py.

The DOLFINx wheel has no hypre, so this runs in another environment, on matrices from a folder.
"""

import json
import resource
import sys
import time
from pathlib import Path

import numpy as np
import scipy.sparse
from petsc4py import PETSc

# Both are tried. The first is hypre's advice for 3D, and the second that for 2D.
THRESHOLDS = (0.7, 0.25)
OPTIONS = {"coarsen_type": "HMIS", "interp_type": "ext+i", "P_max": 4, "no_CF": True}
ERRORS, MOST_STEPS = {"one": 0.01, "tight": 1e-6}, 100


def _vector(values: np.ndarray) -> PETSc.Vec:
    return PETSc.Vec().createWithArray(values.ravel())


class Presb:
    """Solves A p + B q = f and A q - B p = 0, for q = s y and B = M / s.

    With exact solves in place of the two cycles for A + B, the preconditioned eigenvalues lie in
    [1/2, 1] for any gamma.
    """

    def __init__(self, a: scipy.sparse.csr_array, b: scipy.sparse.csr_array, strong: float) -> None:
        self._a, self._b, block = a, b, a + b
        matrix = PETSc.Mat().createAIJ(block.shape, csr=(block.indptr, block.indices, block.data))
        for key, value in (OPTIONS | {"strong_threshold": strong}).items():
            PETSc.Options().setValue(f"pc_hypre_boomeramg_{key}", value)
        self._amg = PETSc.PC().create()
        self._amg.setOperators(matrix)
        self._amg.setType("hypre")
        self._amg.setFromOptions()
        started = time.perf_counter()
        self._amg.setUp()
        self.setup = time.perf_counter() - started

        self._ksp = PETSc.KSP().create()
        self._ksp.setOperators(PETSc.Mat().createPython([2 * block.shape[0]] * 2, self))
        self._ksp.setGMRESRestart(MOST_STEPS)
        self._ksp.getPC().setType("python")
        self._ksp.getPC().setPythonContext(self)

    def mult(self, _: PETSc.Mat, x: PETSc.Vec, image: PETSc.Vec) -> None:
        """Apply the system."""
        (p, q), out = x.array_r.reshape(2, -1), image.array.reshape(2, -1)
        out[0], out[1] = self._a @ p + self._b @ q, self._a @ q - self._b @ p

    def apply(self, _: PETSc.PC, x: PETSc.Vec, image: PETSc.Vec) -> None:
        """Apply the preconditioner."""
        (f, g), (p, q) = x.array_r.reshape(2, -1), image.array.reshape(2, -1)
        self._amg.apply(_vector(f - g), _vector(p))
        self._amg.apply(_vector(g + self._b @ p), _vector(q))
        p += q

    def solve(self, load: np.ndarray, steps: int, rtol: float = 0.0) -> np.ndarray:
        """Return `(2, nodes)`, p and q after at most this many steps."""
        b, x = np.zeros((2, 2, len(load)))
        b[0] = load
        self._ksp.setTolerances(rtol=rtol, atol=0, max_it=steps)
        self._ksp.solve(_vector(b), _vector(x))
        return x

    def _norms(self, x: np.ndarray) -> np.ndarray:
        return np.sqrt([sum(v @ (self._a @ v) for v in x), *(v @ (self._b @ v) for v in x)])

    def errors(self, load: np.ndarray, exact: np.ndarray, least: float) -> np.ndarray:
        """Return the largest of the three true errors after 0, 1, ... steps, down to the least."""
        errors, sizes = [], self._norms(exact)

        def is_done(ksp: PETSc.KSP, step: int, _: float) -> bool:
            iterate = ksp.buildSolution().array_r.reshape(2, -1) if step else 0
            errors.append((self._norms(iterate - exact) / sizes).max())
            return errors[-1] <= least

        self._ksp.setConvergenceTest(is_done)
        self.solve(load, MOST_STEPS)
        self._ksp.setConvergenceTest(None)
        if errors[-1] > least:
            raise SystemExit(f"BoomerAMG stops at an error of {errors[-1]:.1e}.")
        return np.array(errors)


def measure(folder: Path, names: list[str]) -> dict[str, float]:
    """Return the figures of the better threshold for each, at the errors with these names."""
    a, b = (scipy.sparse.load_npz(folder / f"{name}.npz") for name in ("stiffness", "mass"))
    load, exact, runs = np.load(folder / "load.npy"), None, []
    least = min(ERRORS[name] for name in names)
    for threshold in THRESHOLDS:
        peer = Presb(a, b, threshold)
        exact = peer.solve(load, MOST_STEPS, least * 1e-4) if exact is None else exact
        errors, figures = peer.errors(load, exact, least), {"offline": peer.setup}
        for name in names:
            steps, times = int(np.argmax(errors <= ERRORS[name])), []
            while len(times) < 5 and sum(times) < 3:
                started = time.perf_counter()
                peer.solve(load, steps)
                times.append(time.perf_counter() - started)
            figures |= {name: float(np.median(times)), f"{name}_steps": steps}
        figures["first_answer"] = figures["offline"] + figures["one"]
        figures["memory"] = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024e-9
        runs.append(figures)
    best = {key: min(figures[key] for figures in runs) for key in runs[0]}
    return best | {"batch": best["one"], "adjoint_norm": float(exact[0] @ (b @ exact[0])) ** 0.5}


if __name__ == "__main__":
    print(json.dumps(measure(Path(sys.argv[1]), sys.argv[2:])))
