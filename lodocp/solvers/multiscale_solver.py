"""The multiscale solver."""

import logging
import math
import os
import time
from collections.abc import Mapping
from dataclasses import asdict, replace

from mpi4py import MPI

import dolfinx

from lodocp.arrays import Reals
from lodocp.data.columns import require_room_for_responses
from lodocp.errors import integer
from lodocp.io.saved.space_file import load_space, save_space
from lodocp.linalg.petsc_options import fixed_steps, temporary_options, warn_unread
from lodocp.multiscale.lod.basis_space import BasisSpace
from lodocp.multiscale.lod.options import Options
from lodocp.multiscale.spaces import Spaces
from lodocp.optimization.in_time.model import require_room_in_time
from lodocp.optimization.model import GalerkinModel, Model
from lodocp.optimization.solve_options import SolveOptions
from lodocp.parallel import collective, numerical_work, require_same
from lodocp.problem.compatibility import require_constant_null_space
from lodocp.problem.control import ControlProblem, data_of
from lodocp.problem.transient import AnyProblem, evolution_of, steady_part
from lodocp.solvers.base import Solver
from lodocp.solvers.build_options import checked_options
from lodocp.solvers.diagnosis import warn_if_inaccurate
from lodocp.solvers.reduced import Reduced
from lodocp.systems.in_time.solver import SolverInTime
from lodocp.systems.space import Space

logger = logging.getLogger("lodocp")


class MultiscaleSolver(Solver):
    """The localized orthogonal decomposition of a problem. Building it is the offline stage.

    By default it builds a lean space and compresses it. A solve starts from the Galerkin solution
    there, and takes multigrid cycles until it is within `rtol`: mostly one or two. Another gamma
    than the problem's takes a new coarse factorization, and two cycles or more.

    Plain Galerkin answers (`rtol=math.inf`, `reduced`, `basis_function` and the costs of coarse
    targets) come from a richer *whole* space, which is built when the first is asked for.

    The constructor and the methods are collective, and the properties are not.

    Args:
        problem: The problem, steady or in time.
        method: "condensed" is the fast route. "schwarz" is the paper's localized space, iterate
            for iterate with `steps=k, layers=None`. "ideal" does not localize.
        steps: The MINRES steps for each corrector. None adapts them to the problem.
        layers: The layers of coarse cells that a corrector's patches may cover. "auto" leaves
            them to the solver, and None sets no limit.
        petsc_options: Options for the correctors' KSP, such as `{"ksp_monitor": None}`. On the
            command line they take the prefix `lodocp_`.
        coupled: True makes the whole space complex, for the problem's gamma. False makes it real,
            from a(., .) alone. By default it is True unless the control or the observation covers
            less than the whole domain. The moment space serves other gammas and bounds either way.
        space: "moments" or "paper". By default the first for the method "condensed", and the
            second for the others.
        degree: The degree of a cell's polynomial moments: 0, 1 or 2. By default the solver chooses.
        rtol: The tolerance of solves that name none. It also guides the choice of degree. By
            default 0.01 on the moment space, and none on the paper's.
        parts: For a mesh that is used as it is, about how many coarse parts to cut it into. By
            default each has some 250 nodes, or fewer on tetrahedra. With `NestedMeshes` the parts
            are the coarse cells.

    Raises:
        MemoryError: If the multigrid cycle cannot fit, or a whole space that is built at once.

    Warns:
        AccuracyWarning: If the paper's space, with no tolerance, has an estimated error above 15%
            for a constant target.

    Example:
        >>> import lodocp
        >>> field = lodocp.examples.channels(1e3)
        >>> problem = lodocp.ControlProblem(lodocp.mesh_of(field), field, gamma=1e-4)
        >>> with lodocp.MultiscaleSolver(problem) as solver:
        ...     solution = solver.solve(1.0)
        >>> solution.relative_error(lodocp.FineSolver(problem).solve(1.0)).control < 0.01
        True
    """

    def __init__(
        self,
        problem: AnyProblem,
        method: str = "condensed",
        steps: int | None = None,
        layers: int | str | None = "auto",
        petsc_options: Mapping[str, object] | None = None,
        *,
        coupled: bool | None = None,
        space: str | None = None,
        degree: int | None = None,
        rtol: float | None = None,
        parts: int | None = None,
    ) -> None:
        evolution = evolution_of(problem)
        fine = data_of(steady_part(problem))
        started = time.perf_counter()
        _require_solvable(problem)
        with collective(fine.comm):
            options = checked_options(
                fine, method, steps, layers, coupled, space, degree, rtol, parts
            )
            if evolution is not None:
                _require_compressed(options)
            if not isinstance(petsc_options, Mapping | None):
                raise TypeError(f"petsc_options must be a dict, not {petsc_options!r:.60}.")
        as_text = {str(key): str(value) for key, value in (petsc_options or {}).items()}
        require_same(fine.comm, petsc_options=as_text, **vars(options))
        with numerical_work(fine.comm), temporary_options("lodocp_", petsc_options or {}):
            options = replace(options, steps=fixed_steps() or options.steps)
            spaces = Spaces.build(fine, problem.gamma, options, in_time=evolution is not None)
            self._adopt(problem, spaces, dict(petsc_options or {}))
            warn_unread(fine.comm)
        try:
            if options.rtol is None:  # No solve will check itself.
                warn_if_inaccurate(self._whole_model(), problem.gamma, options)
        except BaseException:
            self.close()
            raise
        if fine.comm.rank == 0 and logger.isEnabledFor(logging.INFO):
            logger.info("Built %s in %.3g s", repr(self), time.perf_counter() - started)

    def _adopt(
        self, problem: AnyProblem, spaces: Spaces, petsc_options: Mapping[str, object]
    ) -> None:
        """Take over spaces that were just built, updated or loaded."""
        self._spaces: Spaces | None = spaces
        self._options = spaces.options
        self._points = spaces.points
        self._localization = spaces.localization
        self._parts = spaces.cells.graph.count
        model = Model(spaces.solver, petsc_options)
        evolution = evolution_of(problem)
        in_time = None
        if evolution is not None:
            in_time = SolverInTime(evolution, spaces.solver, True, spaces.start_in_time())
        super().__init__(problem, model, len(spaces.points), self._options.rtol, in_time)

    def _galerkin_space(self, decoupled: bool) -> Space:
        assert self._spaces is not None
        return self._spaces.decoupled_space() if decoupled else self._spaces.whole_space()

    def _whole_model(self, decoupled: bool = False) -> GalerkinModel:
        """Return the model of the plain Galerkin solutions, after building its space if need be."""
        with self._model.working():
            model = self._model_for(math.inf, decoupled)
        assert isinstance(model, GalerkinModel)
        return model

    @property
    def method(self) -> str:
        """The method, as given."""
        return self._options.method

    @property
    def space(self) -> str:
        """Which space was built: "moments" or "paper"."""
        return self._options.space

    @property
    def degree(self) -> int | None:
        """The degree of the polynomial moments; None on the paper's space."""
        return self._options.degree

    @property
    def rtol(self) -> float | None:
        """The tolerance of solves that name none; None if they return the Galerkin solution."""
        return self._options.rtol

    @property
    def parts(self) -> int:
        """The number of coarse cells or parts. No part spans two ranks or pieces of the domain."""
        return self._parts

    @property
    def coupled(self) -> bool:
        """Whether the whole space is complex, and serves one gamma. The compressed one is real."""
        return self._options.coupled

    @property
    def steps(self) -> int | None:
        """The most MINRES steps that a corrector took; None for the ideal method."""
        return self._localization.steps if self._localization and self.method != "ideal" else None

    @property
    def layers(self) -> int | None:
        """The most layers that a window had; None if windows had no limit."""
        limited = self.method != "ideal" and self._options.layers is not None
        return self._localization.layers if self._localization and limited else None

    @property
    def basis_points(self) -> Reals:
        """Where each basis function sits, `(basis functions, d)`, sorted by z, y, x.

        That is the centre of a moment's cell or part, or the vertex of one of the paper's hats.
        """
        return self._points.copy()

    def basis_function(self, i: int) -> tuple[dolfinx.fem.Function, dolfinx.fem.Function]:
        """Return one basis function of the whole space, which is built if need be.

        Args:
            i: The number of the function, from 0 to below `dimension`. It sits at
                `basis_points[i]`.

        Returns:
            The adjoint component and the state component. The second is zero in a decoupled space.
        """
        model = self._model
        with collective(model.fine.comm):
            if integer("i", i, 0) >= self.dimension:
                raise ValueError(
                    f"i is {i}, but the basis functions are 0 to {self.dimension - 1}."
                )
        require_same(model.fine.comm, i=i)
        with model.working():
            space = self._whole_model().space
            values = model.fine.hierarchy.completed(space.basis_function(i))[:, 0]
        function = model.fine.hierarchy.function
        return function("adjoint", values.real), function("state", values.imag)

    def reduced(self) -> Reduced:
        """Return the stiffness and the mass matrix of a decoupled space, with its loads.

        The first call builds that space.

        Raises:
            ValueError: If the solver has the paper's coupled space. Build it with `coupled=False`.
        """
        if self.coupled and self.space == "paper":
            raise ValueError(
                "The paper's coupled space is complex, and serves one gamma. For reduced matrices "
                "build the solver with coupled=False."
            )
        model = self._whole_model(decoupled=self.coupled)
        assert isinstance(model.space, BasisSpace)
        return Reduced(model, model.space)

    def updated(self, problem: AnyProblem) -> "MultiscaleSolver":
        """Return the solver of a problem that is much like this one's. This solver stays valid.

        The coefficient may differ in places. Either problem may be in time, so a steady space that
        was loaded serves `TransientProblem(solver.problem, times)`.

        The old space goes on as the initial guess of the cycle, until the changes have reached 5%
        of the nodes. Then it is built anew, as the paper's space always is. The options are this
        solver's.

        Args:
            problem: On `self.problem.meshes`, with the same Dirichlet part. A steady problem on a
                coupled space also needs the same gamma, and control and observation on the whole
                domain.
        """
        model = self._model
        in_time = evolution_of(problem) is not None
        fine = data_of(steady_part(problem))
        self._require_alike(steady_part(problem), in_time)
        _require_solvable(problem)
        with model.working():
            assert self._spaces is not None
            with collective(fine.comm):
                if in_time:
                    _require_compressed(self._options)
                else:
                    checked_options(fine, **asdict(self._options))
            spaces = self._spaces.updated(fine, problem.gamma, in_time)
        solver = type(self).__new__(type(self))
        MultiscaleSolver._adopt(solver, problem, spaces, model.petsc_options)
        return solver

    def _require_alike(self, problem: ControlProblem, in_time: bool) -> None:
        ours = self._model.fine
        theirs = data_of(problem)
        remedy = "or build a new MultiscaleSolver."
        if not theirs.hierarchy.same_as(ours.hierarchy):
            raise ValueError(
                f"problem is on other meshes. State it on solver.problem.meshes, {remedy}"
            )
        if ours.comm.allreduce(int((theirs.boundary.nodes != ours.boundary.nodes).any())):
            raise ValueError(
                f"problem has another Dirichlet part, which changes the unknowns. Keep it, {remedy}"
            )
        is_other = problem.gamma != self._problem.gamma or not theirs.has_complex_form
        if self.coupled and is_other and not in_time:
            raise ValueError(
                "problem has another gamma, control or observation, or a flow. That changes every "
                f"function of a coupled space. Start from one with coupled=False, {remedy}"
            )

    def _needs_decoupled(self, options: SolveOptions, gamma_varies: bool = False) -> bool:
        is_own_system = options.is_linear and options.gamma == self._problem.gamma
        is_own_system = is_own_system and options.has_target
        if not self.coupled or (is_own_system and not gamma_varies):
            return False
        if self.space == "paper" and (gamma_varies or options.state_bounds is None):
            asked = f"gamma={options.gamma:g}"
            if options.bounds or options.gamma == self._problem.gamma:
                asked = "bounds" if options.bounds else "this cost"
            raise ValueError(
                f"The paper's coupled space serves only the unbounded problem with gamma="
                f"{self._problem.gamma:g}. For {'a misfit' if gamma_varies else asked}, build it "
                "with coupled=False."
            )
        return True

    def _state_needs_decoupled(self, has_obstacle: bool) -> bool:
        """At a small gamma, coupled moments are too narrow to carry a state across the domain."""
        return self.coupled and (has_obstacle or self.space == "moments")

    def close(self) -> None:
        """Release the factorizations, the levels and the spaces. Solutions stay valid."""
        super().close()
        self._spaces = None

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the problem and the space to one HDF5 file, atomically.

        Args:
            path: The file. One that exists is replaced only if it is lodocp's own earlier output.
        """
        with self._model.working():
            assert self._spaces is not None
            save_space(self._stated, self._spaces, path)

    @classmethod
    def load(
        cls, path: str | os.PathLike[str], comm: MPI.Comm = MPI.COMM_WORLD
    ) -> "MultiscaleSolver":
        """Read a saved solver on any number of ranks, without computing a corrector.

        Args:
            path: A file that `save` of this or any earlier release has written.
            comm: The ranks that share the solver.
        """
        solver = cls.__new__(cls)
        cls._adopt(solver, *load_space(path, comm), {})
        return solver

    def _details(self) -> list[str]:
        nodes = self._problem.function_space.dofmap.index_map.size_global
        kind = "the paper's space" if self.degree is None else f"moments of degree {self.degree}"
        parts = [kind, self.method, "coupled" if self.coupled else "decoupled"]
        parts += [f"{self.dimension:,} basis functions on {nodes:,} fine nodes"]
        parts += [f"up to {self.steps} steps"] * (self.steps is not None)
        parts += [f"{self.layers} layer{'s' * (self.layers != 1)}"] * (self.layers is not None)
        return parts + ([] if self.rtol is None else [f"rtol={self.rtol:g}"])


def _require_solvable(problem: AnyProblem) -> None:
    """Refuse a problem that no solve could answer, before a space is built for it. Collective."""
    fine = data_of(steady_part(problem))
    if (evolution := evolution_of(problem)) is not None:
        require_room_in_time(evolution)
        return
    require_constant_null_space(fine.equation)
    if columns := fine.control.columns:
        require_room_for_responses(fine.hierarchy, len(columns), columns.name)


def _require_compressed(options: Options) -> None:
    if not options.is_compressed:
        raise ValueError(
            "A problem in time starts its cycles from the moment space, and stops at a tolerance. "
            "Build the solver without space='paper', method='ideal' or rtol=inf."
        )
