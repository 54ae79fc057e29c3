"""The multiscale solver."""

import logging
import math
import os
import time
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from mpi4py import MPI

import dolfinx
import numpy as np

from lodocp.errors import integer
from lodocp.linalg.krylov import temporary_options
from lodocp.linalg.petsc_options import fixed_steps, warn_unread
from lodocp.multiscale.build import Options, build_space, corrected_lift, prepare
from lodocp.multiscale.kernel import Kernel
from lodocp.multiscale.schedule import Effort
from lodocp.multiscale.space import BasisSpace
from lodocp.parallel import collective, numerical_work, require_same
from lodocp.problem.control import ControlProblem, data_of
from lodocp.problem.fine import FineProblem
from lodocp.problem.space import Space
from lodocp.solvers.base import Solver
from lodocp.solvers.core import Core
from lodocp.solvers.diagnosis import warn_if_inaccurate
from lodocp.solvers.ideal import IdealSpace

logger = logging.getLogger("lodocp")
_METHODS = ("condensed", "schwarz", "ideal")


class MultiscaleSolver(Solver):
    """The localized orthogonal decomposition of a problem. Building it is the offline stage.

    All calls are collective.

    Args:
        problem: The problem.
        method: "condensed" is the fast route. "schwarz" is the paper's localized space, iterate
            for iterate with `steps=k, layers=None`, and "ideal" is its ideal space.
        steps: The MINRES steps for each corrector. None adapts them to the problem.
        layers: The layers of coarse cells that a corrector's patches may cover. "auto" adapts
            them to the problem, and None sets no limit.
        petsc_options: Options for the correctors' KSP, such as `{"ksp_monitor": None}`. On the
            command line they take the prefix `lodocp_`.
        coupled: True builds the paper's complex space, for the problem's gamma. False builds a
            real one from a(., .) alone, which also serves other gammas and bounds. By default it
            is True unless the problem has a region of observation or control.

    Raises:
        MemoryError: If the build cannot fit.

    Warns:
        AccuracyWarning: If the estimated error for a constant target is above 15%.
    """

    def __init__(
        self,
        problem: ControlProblem,
        method: str = "condensed",
        steps: int | None = None,
        layers: int | str | None = "auto",
        petsc_options: Mapping[str, Any] | None = None,
        *,
        coupled: bool | None = None,
    ) -> None:
        data, started = data_of(problem), time.perf_counter()
        with collective(data.comm):
            options = _checked_options(data, method, steps, layers, coupled)
            if not isinstance(petsc_options, Mapping | None):
                raise TypeError(f"petsc_options must be a dict, not {petsc_options!r:.60}.")
        require_same(data.comm, **vars(options))
        with numerical_work(), temporary_options("lodocp_", petsc_options or {}):
            options = replace(options, steps=fixed_steps() or options.steps)
            kernel = prepare(data, 1 / math.sqrt(problem.gamma), options)
            space: Space
            if options.method == "ideal" and options.coupled:
                space, effort = IdealSpace(kernel), None
            else:
                space, effort = build_space(kernel, options)
            space.lift = corrected_lift(kernel)
            warn_unread(data.comm)
        self._adopt(problem, options, effort, space, kernel, petsc_options)
        try:
            warn_if_inaccurate(self._core, problem.gamma, options)
        except BaseException:
            self.close()
            raise
        if data.comm.rank == 0:
            logger.info("Built %r in %.3g s", self, time.perf_counter() - started)

    def _adopt(
        self,
        problem: ControlProblem,
        options: Options,
        effort: Effort | None,
        space: Space,
        kernel: Kernel,
        petsc_options: Mapping[str, Any] | None = None,
    ) -> None:
        """Take over a space that was just built or loaded."""
        self._options, self._effort = options, effort
        mine = space.basis.nbytes if isinstance(space, BasisSpace) else 0
        self._bytes = space.data.comm.allreduce(mine)
        super().__init__(problem, Core(space, kernel, petsc_options=petsc_options))

    @property
    def method(self) -> str:
        """The method, as given."""
        return self._options.method

    @property
    def coupled(self) -> bool:
        """Whether this is the complex space of one gamma."""
        return self._options.coupled

    @property
    def steps(self) -> int | None:
        """The most MINRES steps that a corrector took; None for the ideal method."""
        return self._effort.steps if self._effort and self.method != "ideal" else None

    @property
    def layers(self) -> int | None:
        """The most layers that a window had; None if windows had no limit."""
        limited = self.method != "ideal" and self._options.layers is not None
        return self._effort.layers if self._effort and limited else None

    @property
    def basis_points(self) -> np.ndarray:
        """The coarse vertex `(dimension, d)` of each basis function, sorted by z, y, x."""
        data = self._problem._data
        return data.hierarchy.coarse.points[data.boundary.free_vertices]

    def basis_function(self, i: int) -> tuple[dolfinx.fem.Function, dolfinx.fem.Function]:
        """Return both components of the corrected hat (phi_i, 0) at `basis_points[i]`."""
        core, space = self._core, self._core.space
        with collective(core.data.comm):
            if integer("i", i, 0) >= self.dimension:
                raise ValueError(
                    f"i is {i}, but the basis functions are 0 to {self.dimension - 1}."
                )
        require_same(core.data.comm, i=i)
        with core.working():
            if isinstance(space, IdealSpace):
                values = space.basis_function(i)[:, 0]
            else:
                values = space.prolong(np.eye(self.dimension, 1, -i, dtype=complex))[:, 0]
        function, values = core.data.hierarchy.function, core.data.hierarchy.completed(values)
        return function("adjoint", values.real), function("state", values.imag)

    def _check_supported(self, gamma: float, bounded: bool) -> None:
        if self.coupled and (bounded or gamma != self._problem.gamma):
            asked = "bounds" if bounded else f"gamma={gamma:g}"
            raise ValueError(
                f"This coupled space serves only the unbounded problem with gamma="
                f"{self._problem.gamma:g}. For {asked}, build "
                "MultiscaleSolver(problem, coupled=False)."
            )

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the problem and the space to one HDF5 file, atomically."""
        from lodocp.io.space_file import save_solver

        save_solver(self, path)

    @classmethod
    def load(
        cls, path: str | os.PathLike[str], comm: MPI.Comm = MPI.COMM_WORLD
    ) -> "MultiscaleSolver":
        """Read a saved solver on any number of ranks, without computing a corrector."""
        from lodocp.io.space_file import load_solver

        return load_solver(cls.__new__(cls), path, comm)

    def __repr__(self) -> str:
        nodes = self._problem.function_space.dofmap.index_map.size_global
        parts = [self.method, "coupled" if self.coupled else "decoupled"]
        parts += [f"{self.dimension:,} basis functions on {nodes:,} fine nodes"]
        parts += [f"up to {self.steps} steps"] * (self.steps is not None)
        parts += [f"up to {self.layers} layers"] * (self.layers is not None)
        parts += (
            ["closed"]
            if self._open is None
            else [f"{self._bytes / 1e6:,.1f} MB"] * bool(self._bytes)
        )
        return f"MultiscaleSolver({', '.join(parts)})"


def _checked_options(
    data: FineProblem, method: Any, steps: Any, layers: Any, coupled: Any
) -> Options:
    if method not in _METHODS:
        raise ValueError(f"method must be one of {', '.join(map(repr, _METHODS))}, not {method!r}.")
    if steps is not None:
        steps = integer("steps", steps, 1, " or None")
    if isinstance(layers, str) and layers != "auto":
        raise ValueError(f"layers must be 'auto', None or an integer, not {layers!r}.")
    if layers not in (None, "auto"):
        layers = integer("layers", layers, 1, ", 'auto' or None")
    if method == "ideal" and (steps is not None or isinstance(layers, int)):
        raise ValueError(
            "method='ideal' has no steps or layers to fix. Leave them out, or use 'condensed'."
        )
    if not isinstance(coupled, bool | np.bool_ | None):
        raise TypeError(f"coupled must be True, False or None, not {coupled!r}.")
    if coupled and not data.has_complex_form:
        raise ValueError(
            "coupled=True needs observation and control on the whole domain. Leave it out, or "
            "pass coupled=False."
        )
    return Options(
        method, steps, layers, data.has_complex_form if coupled is None else bool(coupled)
    )
