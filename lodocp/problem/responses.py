"""The states that answer each well, and the adjoints that answer each sensor.

With a few wells or sensors, every optimum is a combination of these. They do not depend on gamma,
and are computed once, far more tightly than any solve asks for.
"""

import math
from functools import cached_property

import numpy as np
import scipy.sparse

from lodocp.arrays import Complexes, Reals
from lodocp.memory import require_memory
from lodocp.problem.iteration import Iteration, Tolerance, missed
from lodocp.problem.points import Points
from lodocp.problem.system import System
from lodocp.progress import shown

# The tolerances that are tried in turn, since rounding may stop the first at high contrast.
_TOLERANCES = (1e-10, 1e-8, 1e-7, 1e-6, 1e-4)
# The loads that are solved together, two to a complex column.
_BATCH = 16


class Responses:
    """Solutions of the state equation, each found when first read. All is collective.

    On a floating piece they answer the balanced part of their load, and have mean zero.

    Args:
        iteration: The way to the solutions.

    Attributes:
        accuracy: The loosest tolerance that any has had to settle for.
    """

    def __init__(self, iteration: Iteration) -> None:
        self._iteration, self._fine = iteration, iteration.fine
        self._system, self.accuracy = System(iteration.fine, 0), _TOLERANCES[0]

    def _solved(self, load: Complexes, w: Complexes | None) -> Complexes:
        """Solve as tightly as can be, from `w` or else with the problem's boundary values."""
        for rtol in _TOLERANCES:
            tolerance = Tolerance(self._fine, rtol)
            if w is None:
                found = self._iteration.solve(self._system, load, tolerance)
            else:
                found = self._iteration.improve(self._system, load, w, tolerance)
            w = found.w
            if not found.failure:
                break
        self.accuracy = max(self.accuracy, math.inf if found.failure else rtol)
        return self._fine.floating.centred(self._fine.hierarchy.completed(found.w))

    def failure(self, rtol: float) -> str:
        """Return why a solve made of these misses a tolerance, if it does. Not collective."""
        is_short = self.accuracy > _TOLERANCES[0] and 10 * self.accuracy > rtol
        return missed(rtol, 0, 10 * self.accuracy) if is_short else ""

    def to(self, loads: Reals | scipy.sparse.csc_array) -> Reals:
        """Return the solutions, zero on the Dirichlet part, for additive loads."""
        comm, values = self._fine.comm, np.empty(loads.shape)
        for first in shown(comm, range(0, loads.shape[1], _BATCH), "responses"):
            part = loads[:, first : first + _BATCH]
            part = part if isinstance(part, np.ndarray) else part.toarray()
            count = part.shape[1]
            load = np.ascontiguousarray(np.pad(part, [(0, 0), (0, count % 2)])).view(complex)
            load = self._system.solvable(load)
            w = self._solved(load, np.zeros_like(load))
            values[:, first : first + count] = np.ascontiguousarray(w).view(float)[:, :count]
        return values

    @cached_property
    def uncontrolled(self) -> Reals:
        """`(local dofs, 1)`, y - level for a control of zero."""
        if self._fine.is_homogeneous:
            return np.zeros((self._fine.halo.size, 1))
        load = self._system.solvable(self._system.load(None))
        return self._solved(load, None).imag.copy()

    def _at(self, points: Points | None) -> Reals:
        """Return the solutions for a unit source at each point, then 1 on each floating piece."""
        assert points is not None
        fine = self._fine
        size = 24 * len(points) * fine.hierarchy.space.dofmap.index_map.size_global
        require_memory(fine.comm, size, f"Answering {len(points)} {points.name}", "Use fewer")
        return np.hstack([self.to(points.loads), fine.floating.indicators.toarray()])

    @cached_property
    def of_wells(self) -> Reals:
        """`(local dofs, wells + floating pieces)`, which span the states."""
        return self._at(self._fine.wells)

    @cached_property
    def wells_observed(self) -> tuple[Reals, Reals, Reals]:
        """`uncontrolled` and `of_wells` on the observed site, and the Gram matrix of the latter."""
        site = self._fine.observed_site
        seen = site.trace(self.of_wells)
        return site.trace(self.uncontrolled), seen, site.products(seen, seen)

    @cached_property
    def of_sensors(self) -> Reals:
        """`(local dofs, sensors + floating pieces)`, which span the adjoints."""
        return self._at(self._fine.sensors)

    @cached_property
    def sensors_controlled(self) -> tuple[Reals, Reals]:
        """The states of the controls `of_sensors`, and the Gram matrix of those controls."""
        site = self._fine.control_site
        return self.to(site.load(self.of_sensors)), site.products(self.of_sensors, self.of_sensors)
