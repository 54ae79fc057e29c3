"""The state equation in time, S (y_n - y_(n-1)) / tau_n + A y_n = B u_n + f_n.

States are relative to the steady problem's baseline, which the storage term does not see either.
"""

from enum import Enum
from typing import NamedTuple

import numpy as np

from lodocp.arrays import Reals
from lodocp.assembly.by_block import assemble_by_cell
from lodocp.assembly.cell_matrices import CellMatrices
from lodocp.data.coefficient import Samples, sample_storage
from lodocp.data.data_types import Coefficient, Field
from lodocp.data.timeline import FieldInTime, Sampler, Timeline
from lodocp.memory import require_memory
from lodocp.parallel import maximum_norm, require_same
from lodocp.problem.fine import FineProblem, sampled_source
from lodocp.problem.forms import largest_on_wall
from lodocp.problem.statement import quadrature_degrees

# A state is in equilibrium if the net flow at each node is below this share of the largest load.
_ROUNDING = 1e-13
# The most that the storage term may keep y from u, on a wall whose value is the control.
_LAG_ON_WALL = 1e-5


class Start(Enum):
    """An initial state that has yet to be solved for."""

    STEADY = "steady"


class Drive(NamedTuple):
    """The data that drive the state. Each is a history, with one column if it is steady.

    Attributes:
        forcing: `(local dofs, width or 1)`, the additive load f of the source and the flux.
        boundary: `(fixed dofs, width or 1)`, the state at the Dirichlet nodes.
    """

    forcing: Reals
    boundary: Reals

    @property
    def is_steady(self) -> bool:
        """Whether neither depends on time."""
        return self.forcing.shape[1] == self.boundary.shape[1] == 1


class Evolution:
    """What a problem in time adds to the steady one. Collective.

    Args:
        fine: The steady problem.
        times: What the user gave.
        storage: s.
        initial_state: y_0, or "steady".

    Attributes:
        timeline: The times.
        steps: The time steps.
        storage_samples: s; None if it is 1.
        storage: S.
        initial: `(local dofs, 1)`, y_0; or `Start.STEADY`.
        drive: The data at the ends of the steps. At first they are the steady problem's.
        first_drive: The data at the first time, with which a steady start is in equilibrium.
        has_own_flux: Whether a flux has replaced the steady problem's.
    """

    def __init__(
        self, fine: FineProblem, times: object, storage: Coefficient | Samples, initial_state: Field
    ) -> None:
        hierarchy = fine.hierarchy
        hierarchy.require_unmoved()
        self.fine = fine
        self.timeline = Timeline(times, hierarchy)
        self.steps = self.timeline.steps
        degree = quadrature_degrees(hierarchy)[1]
        self.storage_samples = samples = sample_storage(storage, hierarchy, degree, fine.active)
        self.storage = fine.mass
        if samples is not None:
            self.storage = assemble_by_cell(fine.forms.storage(samples), hierarchy)
        if fine.controlled_wall is not None:
            self._scale_storage()
        self.initial = self.sampled_initial(initial_state)

        equation = fine.equation
        zero = np.zeros((fine.halo.size, 1))
        forcing = zero if equation.forcing is None else equation.forcing
        lifting = zero if equation.lifting is None else equation.lifting
        self.drive = self.first_drive = Drive(forcing, lifting[fine.boundary.nodes])
        self.has_own_flux = False

    def _scale_storage(self) -> None:
        """Scale S as the rest of the state equation is, and check that y = u stays on the wall."""
        fine = self.fine
        self.storage = CellMatrices(fine.equation.scale * self.storage.entries, fine.hierarchy)
        shortest = largest_on_wall(self.storage, fine.control.matrices) / _LAG_ON_WALL
        if self.steps.lengths.min() < shortest:
            raise ValueError(
                f"times has a step of {self.steps.lengths.min():g}, in which the value of "
                "control_dirichlet reaches less than a thousandth of a cell. Take steps of at "
                f"least {shortest:.2g}, or refine the mesh along that wall."
            )

    def sampled_initial(self, given: Field) -> Reals | Start:
        """Return `initial_state` as `(local dofs, 1)` values, unless it is "steady"."""
        equation = self.fine.equation
        require_same(self.fine.comm, initial_state=given if isinstance(given, str) else "a field")
        if not isinstance(given, str):
            values = equation.domain.sample("initial_state", given, equation.absolute(0.0)).values
            return equation.relative(values[:, None]) * equation.domain.rows[:, None]
        if given != Start.STEADY.value:
            raise ValueError(f"initial_state must be a field or 'steady', not {given!r}.")
        if equation.is_singular:
            raise ValueError(
                f"initial_state='steady' is not determined: {equation.null_space.name(0)} has no "
                "Dirichlet part, Robin wall or reaction. Give the initial state as a field."
            )
        return Start.STEADY

    def replace_data(self, source: FieldInTime, flux: FieldInTime, values: FieldInTime) -> None:
        """Sample a source, a flux and boundary values. None keeps the steady problem's."""
        fine = self.fine
        given = {"source": source, "flux": flux, "boundary_values": values}
        require_same(fine.comm, **{name: x is not None and "given" for name, x in given.items()})
        self.has_own_flux = flux is not None
        forcings = [self.drive.forcing] * 2
        boundaries = [self.drive.boundary] * 2
        if source is not None or flux is not None:
            of_source = [0.0 if fine.source is None else fine.mass @ fine.source[:, None]] * 2
            of_flux = [0.0 if fine.flux is None else fine.walls.load(fine.flux)[:, None]] * 2
            if source is not None:
                sample = self.timeline.checking_few(self._source)
                of_source = [fine.mass @ x for x in self._sampled("source", source, sample)]
            if flux is not None:
                of_flux = list(self._sampled("flux", flux, self._flux))
            both = zip(of_source, of_flux, strict=True)
            forcings = [fine.equation.scale * np.add(*parts) for parts in both]
        if values is not None:
            boundaries = list(self._sampled("boundary_values", values, self._boundary_values))
        self.drive, self.first_drive = map(Drive, forcings, boundaries)

    def _sampled(self, name: str, datum: FieldInTime, sample: Sampler) -> tuple[Reals, Reals]:
        """Return a datum's history, and its one column at the first time."""
        by_step = self.timeline.by_step(name, datum)
        if by_step is None:
            steady = sample(name, datum)[:, None]
            return steady, steady
        self.require_room(24, f"Sampling {name}")
        history = self.timeline.sampled(name, by_step, sample)
        return history, sample(f"{name} at the first time", by_step(-1))[:, None]

    def _source(self, name: str, field: Field) -> Reals:
        values = sampled_source(name, field, self.fine.equation.domain, thorough=name == "source")
        return np.zeros(self.fine.halo.size) if values is None else values

    def _flux(self, name: str, field: Field) -> Reals:
        values = self.fine.walls.sample(name, field)
        return np.zeros(self.fine.halo.size) if values is None else self.fine.walls.load(values)

    def _boundary_values(self, name: str, field: Field) -> Reals:
        fine = self.fine
        values = fine.sampled_boundary_values(name, field)
        values = np.zeros(fine.halo.size) if values is None else values * ~fine.closed
        return fine.equation.relative(values[fine.boundary.nodes])

    def require_room(self, size: float, what: str) -> None:
        """Refuse work that needs `size` bytes for each node and step, if that is not free."""
        nodes = self.fine.hierarchy.node_count
        what = f"{what} on {nodes:,} fine nodes and {len(self.steps):,} steps"
        remedy = "Take fewer steps, split the time into windows or use a coarser mesh"
        require_memory(self.fine.comm, size * nodes * self.steps.width, what, remedy)

    def stays(self, initial: Reals) -> bool:
        """Return whether a `(local dofs, 1)` state stays as it is, but for rounding, for u = 0."""
        fine = self.fine
        fixed = fine.boundary.nodes
        if not self.drive.is_steady:
            return False
        flows = [self.drive.forcing.copy(), fine.stiffness.by_differences(initial)]
        load, outflow = (fine.halo.assemble(part)[~fixed] for part in flows)
        is_balanced = maximum_norm(fine.comm, load - outflow) <= _ROUNDING * maximum_norm(
            fine.comm, load
        )
        jumps = (initial[fixed] - self.drive.boundary) * fine.equation.domain.rows[fixed, None]
        return is_balanced and not maximum_norm(fine.comm, jumps)
