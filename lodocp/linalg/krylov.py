"""PETSc's Krylov solvers on operators and preconditioners that are written in Python."""

from collections.abc import Callable, Iterable, Mapping
from contextlib import ExitStack
from typing import Protocol, Self

from mpi4py import MPI

import numpy as np
from numpy.typing import DTypeLike
from petsc4py import PETSc

from lodocp.arrays import Numbers
from lodocp.errors import ConvergenceError
from lodocp.linalg.petsc_options import given_options, temporary_options, warn_unread

__all__ = ["Action", "Krylov", "Stop", "reduction", "temporary_options"]

# `action(x, y)` writes the image of x to y. Both are `(owned rows, columns)`, real or complex.
Action = Callable[..., None]
# A limit on the steps that shows that the user's options have set none.
_UNSET = 2**30


class Stop(Protocol):
    """The test by which a `Krylov` solve ends, in the place of PETSc's own."""

    def __call__(self, step: int, norm: float, iterate: Callable[[], Numbers], /) -> bool:
        """Return whether to stop. PETSc asks before the first step, and after each.

        Args:
            step: The number of steps so far.
            norm: The norm of the residual, as the KSP measures it.
            iterate: Returns a copy of the present iterate, for a test that needs more than the
                norm.
        """


class Shell:
    """The context of a PETSc Python matrix or preconditioner, which works on NumPy arrays.

    PETSc has real vectors of one column. All columns, and both parts of complex numbers, are packed
    into one.

    Args:
        action: `action(x, y)` writes the image of x to y. Both are `(owned rows, columns)`.
        description: What `-ksp_view` prints.
        columns: The number of columns.
        dtype: The type that the action sees.
    """

    def __init__(self, action: Action, description: str, columns: int, dtype: DTypeLike) -> None:
        self._action = action
        self._description = description
        self._columns = columns
        self._dtype = dtype

    def array(self, vector: PETSc.Vec, readonly: bool = False) -> Numbers:
        """Return a vector's storage as `(rows, columns)`; complex numbers are pairs of reals."""
        values = vector.getArray(readonly=readonly)
        return values.view(self._dtype).reshape(-1, self._columns)

    def apply(self, _: PETSc.Object, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """Apply the action. PETSc calls this for a preconditioner."""
        self._action(self.array(x, readonly=True), self.array(y))

    mult = apply

    def view(self, _: PETSc.Object, viewer: PETSc.Viewer) -> None:
        """Describe the action for `-ksp_view`."""
        if viewer.getType() == PETSc.Viewer.Type.ASCII:
            viewer.printfASCII(f"  {self._description}\n")


class Krylov:
    """One KSP with a shell operator and a shell preconditioner, for use in `with`.

    Args:
        comm: The ranks that share the vectors.
        method: PETSc's name of the KSP type.
        prefix: The options prefix. Options set there override what is set here.
        like: `(owned rows, columns)`, an array like the vectors; all columns form one vector.
        operator: The matrix's action and a description.
        preconditioner: The preconditioner's action and a description.
        options: Defaults for PETSc options under the prefix.

    Raises:
        ValueError: If the user's options ask for what this solver cannot do.
    """

    def __init__(
        self,
        comm: MPI.Comm,
        method: str,
        prefix: str,
        like: Numbers,
        operator: tuple[Action, str],
        preconditioner: tuple[Action, str],
        options: Mapping[str, object] | None = None,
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
            self._comm = comm
            self._prefix = prefix
            self._given = given_options(prefix)
            stack.enter_context(temporary_options(prefix, options or {}))
            self._configure(str((options or {}).get("ksp_norm_type", "preconditioned")))
            self._resources = stack.pop_all()

    def _configure(self, norm: str) -> None:
        """Read the options, and refuse any under which the stopping tests would mean nothing."""
        ksp = self.ksp
        given = self._given
        norms = PETSc.KSP.NormType
        ksp.setTolerances(rtol=0, atol=0, divtol=1e300, max_it=_UNSET)
        try:
            ksp.setFromOptions()
            self._least = PETSc.Options(self._prefix).getInt("ksp_min_it", 0)
            side = ksp.getPCSide()
            found = ksp.getNormType()
        except PETSc.Error as error:
            raise self._refusal(given, "PETSc does not accept them") from error
        self._rtol, self._atol, self._divtol, self._limit = ksp.getTolerances()
        self._counts_only = found == norms.NONE and "ksp_norm_type" in given
        if self._counts_only and self._limit == _UNSET:
            raise self._refusal(["ksp_norm_type"], "without a norm, only ksp_max_it can stop it")
        usual = self._counts_only or found == getattr(norms, norm.upper())
        if side != PETSc.PC.Side.LEFT or not usual or ksp.getType() == "preonly":
            names = [name for name in ("ksp_type", "ksp_norm_type", "ksp_pc_side") if name in given]
            raise self._refusal(names, f"it needs left preconditioning and the {norm} norm")

    def _refusal(self, names: Iterable[str], reason: str) -> ValueError:
        options = [f"-{self._prefix}{name} {self._given[name]}".strip() for name in names]
        return ValueError(
            f"The Krylov solver cannot take the PETSc options {', '.join(options)}: {reason}. "
            "Correct them or leave them out."
        )

    def __enter__(self) -> Self:
        return self

    def __exit__(self, failure: type[BaseException] | None, *_: object) -> None:
        self._resources.close()
        if failure is None:
            warn_unread(self._comm, self._prefix)

    def solve(
        self, rhs: Numbers, stop: Stop, limit: int, start: Numbers | None = None
    ) -> tuple[Numbers, bool]:
        """Iterate until `stop` says so, or for `limit` steps.

        The options `ksp_rtol` and `ksp_max_it` take the place of `stop` and `limit`. `ksp_atol`,
        `ksp_divtol` and `ksp_min_it` act as they do in PETSc.

        Args:
            rhs: `(owned rows, columns)`.
            stop: The stopping test.
            limit: The most steps.
            start: The first iterate, if it is not zero.

        Returns:
            The last iterate, and whether anything but `limit` ended the iteration.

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
        norms = []

        def test(ksp: PETSc.KSP, step: int, norm: float) -> int:
            def iterate() -> Numbers:
                vector = ksp.buildSolution(self._x.duplicate())
                values = array(vector).copy()
                vector.destroy()
                return values

            if not np.isfinite(norm):
                return reasons.DIVERGED_NANORINF
            if self._counts_only:
                return reasons.ITERATING
            norms.append(norm)
            done = stop(step, norm, iterate)
            if step < self._least and norm > 0:
                return reasons.ITERATING
            if done or norm < self._atol:
                return reasons.CONVERGED_RTOL if done else reasons.CONVERGED_ATOL
            return reasons.DIVERGED_DTOL if norm / self._divtol > norms[0] else reasons.ITERATING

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

    def stop(step: int, norm: float, iterate: Callable[[], Numbers]) -> bool:
        norms.append(norm)
        return norm <= factor * norms[0]

    return stop
