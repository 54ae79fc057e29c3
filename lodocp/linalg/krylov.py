"""PETSc's Krylov solvers on operators and preconditioners that are written in Python."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from typing import Any, Protocol

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from lodocp.errors import ConvergenceError

Action = Callable[[np.ndarray, np.ndarray], None]
_UNSET = 2**30


class Stop(Protocol):
    """A stopping test."""

    def __call__(self, step: int, norm: float, iterate: Callable[[], np.ndarray], /) -> bool:
        """Return whether to stop, given PETSc's residual norm and a way to get the iterate."""


class Shell:
    """The context of a PETSc Python matrix or preconditioner: `action(x, y)` writes `y`."""

    def __init__(self, action: Action, description: str, columns: int, dtype: Any) -> None:
        self._action, self._description = action, description
        self._columns, self._dtype = columns, dtype

    def array(self, vector: PETSc.Vec, readonly: bool = False) -> np.ndarray:
        """Return a vector's storage as `(rows, columns)`; complex numbers are pairs of reals."""
        values = vector.getArray(readonly=readonly)
        return values.view(self._dtype).reshape(-1, self._columns)

    def apply(self, _: Any, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """Apply the action. PETSc calls this for a preconditioner."""
        self._action(self.array(x, readonly=True), self.array(y))

    mult = apply

    def view(self, _: Any, viewer: PETSc.Viewer) -> None:
        """Describe the action for `-ksp_view`."""
        if viewer.getType() == PETSc.Viewer.Type.ASCII:
            viewer.printfASCII(f"  {self._description}\n")


@contextmanager
def temporary_options(prefix: str, options: Mapping[str, Any]) -> Iterator[None]:
    """Put options into PETSc's database for the block, unless the command line has set them."""
    database = PETSc.Options(prefix)
    names = {name.lstrip("-").removeprefix(prefix): value for name, value in options.items()}
    added = [name for name in names if not database.hasName(name)]
    for name in added:
        database[name] = names[name]
    try:
        yield
    finally:
        for name in added:
            del database[name]


class Krylov:
    """One KSP with a shell operator and a shell preconditioner, for use in `with`.

    Args:
        comm: The ranks that share the vectors.
        method: PETSc's name of the KSP type.
        prefix: The options prefix. Options set there override what is set here.
        like: `(owned rows, columns)`, an array like the vectors; all columns form one vector.
        operator: Its action and a description.
        preconditioner: Likewise.
        options: Defaults for PETSc options under the prefix.
    """

    def __init__(
        self,
        comm: MPI.Comm,
        method: str,
        prefix: str,
        like: np.ndarray,
        operator: tuple[Action, str],
        preconditioner: tuple[Action, str],
        options: Mapping[str, Any] | None = None,
    ) -> None:
        self._shells = [
            Shell(*part, like.shape[1], like.dtype) for part in (operator, preconditioner)
        ]
        sizes = (like.nbytes // 8, PETSc.DECIDE)
        with ExitStack() as stack:
            matrix = PETSc.Mat().createPython((sizes, sizes), self._shells[0], comm=comm)
            stack.callback(matrix.destroy)
            matrix.setUp()
            self._x, self._b = matrix.createVecs()
            self.ksp = PETSc.KSP().create(comm)
            for owned in (self._x, self._b, self.ksp):
                stack.callback(owned.destroy)
            self.ksp.setOptionsPrefix(prefix)
            self.ksp.setType(method)
            self.ksp.setOperators(matrix)
            pc = self.ksp.getPC()
            stack.callback(pc.destroy)
            pc.setType(PETSc.PC.Type.PYTHON)
            pc.setPythonContext(self._shells[1])
            stack.enter_context(temporary_options(prefix, options or {}))
            self.ksp.setTolerances(rtol=0, atol=0, max_it=_UNSET)
            self.ksp.setFromOptions()
            self._rtol, _, _, self._limit = self.ksp.getTolerances()
            self._resources = stack.pop_all()

    def __enter__(self) -> "Krylov":
        return self

    def __exit__(self, *_: object) -> None:
        self._resources.close()

    def solve(
        self, rhs: np.ndarray, stop: Stop, limit: int, start: np.ndarray | None = None
    ) -> tuple[np.ndarray, bool]:
        """Iterate until `stop` says so or for `limit` steps; return the iterate and which it was.

        The options `ksp_rtol` and `ksp_max_it` take the place of `stop` and `limit`.

        Raises:
            ConvergenceError: If the iteration breaks down.
        """
        array = self._shells[0].array
        array(self._b)[:] = rhs
        array(self._x)[:] = 0 if start is None else start
        self.ksp.setInitialGuessNonzero(start is not None)
        self.ksp.setTolerances(max_it=limit if self._limit == _UNSET else self._limit)
        stop = reduction(self._rtol) if self._rtol else stop
        reasons = PETSc.KSP.ConvergedReason

        def test(ksp: PETSc.KSP, step: int, norm: float) -> int:
            def iterate() -> np.ndarray:
                vector = ksp.buildSolution(self._x.duplicate())
                values = array(vector).copy()
                vector.destroy()
                return values

            if not np.isfinite(norm):
                return reasons.DIVERGED_NANORINF
            return reasons.CONVERGED_RTOL if stop(step, norm, iterate) else reasons.ITERATING

        self.ksp.setConvergenceTest(test)
        try:
            self.ksp.solve(self._b, self._x)
        except PETSc.Error as error:
            raise error.__cause__ or error from None  # What a Python callback raised, if one did.
        finally:
            self.ksp.setConvergenceTest(None)
        reason = self.ksp.getConvergedReason()
        if reason < 0 and reason != reasons.DIVERGED_MAX_IT:
            name = next(name for name, value in vars(reasons).items() if value == reason)
            raise ConvergenceError(
                f"PETSc's {self.ksp.getType()} broke down with {name} at step {self.steps}. Check "
                "petsc_options, and that the coefficient's contrast is below about 1e12."
            )
        return array(self._x).copy(), reason > 0 or self._limit != _UNSET

    @property
    def steps(self) -> int:
        """The number of steps that the last solve took."""
        return self.ksp.getIterationNumber()


def reduction(factor: float) -> Stop:
    """Return the test that the residual has fallen by this factor."""
    norms = []

    def stop(step: int, norm: float, iterate: Callable[[], np.ndarray]) -> bool:
        norms.append(norm)
        return norm <= factor * norms[0]

    return stop
