"""The true system on the fine level, in double precision: its loads, residuals and norms."""

from typing import NamedTuple

import numpy as np

from lodocp.arrays import Complexes, Reals
from lodocp.loops import multigrid_loops, record
from lodocp.multigrid.fine_level import FineLevel, SystemValues
from lodocp.parallel import summed
from lodocp.systems.system import System


class Measures(NamedTuple):
    """What the pass that forms a residual finds on its way.

    Attributes:
        sizes: `(3, lanes)`, the norms of the iterate as `Tolerance` takes them.
        norms: `(3, lanes)`, the same, but with the state's mean left in.
        residual: `(lanes,)`, the Euclidean norm of the scaled residual.
    """

    sizes: Reals
    norms: Reals
    residual: Reals


class FineMatrix:
    """The passes over one system's matrices. Vectors are `(local nodes, lanes)`. Collective.

    Args:
        system: The system.
        top: The fine level.
        blocks: Its blocks on the fine level.
    """

    def __init__(self, system: System, top: FineLevel, blocks: SystemValues) -> None:
        self._system, self._fine, self.nodes = system, system.fine, top.nodes
        # Unlike `blocks.o` this has no springs. The state equation has no targets.
        self._observed = top.values(self._fine.observed) if system.shift else None
        norms = (top.values(form) for form in (self._fine.controlled, self._fine.mass))
        layout = (self.nodes.owned, top.starts, top.columns, top.diagonal)
        self._record = record(*layout, *blocks, *norms, float(system.shift), top.fixed)

    def load(self, targets: Reals, room: Reals, out: Complexes) -> None:
        """Set the owned rows of `out` to `System.load` of some targets, and the others to zero.

        Args:
            targets: `(local dofs, columns)` on cells, with no more columns than there are lanes.
            room: `(local nodes, lanes)`, for work.
            out: The loads.
        """
        fine, call, count = self._fine, multigrid_loops(out.shape[1]).call, targets.shape[1]
        rows, forcing = np.ascontiguousarray(targets.T), None
        call("transpose", self.nodes.owned, count, rows, rows.shape[1], float(fine.baseline), room)
        if fine.forcing is not None:
            forcing = fine.halo.collect(self._system.scale * fine.forcing)
        self.nodes.spread(room)
        call("form_load", self._record, self._observed, room, forcing, count, out)
        out[self.nodes.owned :] = 0

    def residual(
        self, load: Complexes, w: Complexes | None, scales: Reals, out: Complexes
    ) -> Measures:
        """Write the scaled residuals of some iterates, and measure both on the way.

        Args:
            load: `(local nodes, lanes)`, of which the owned rows are read.
            w: `(local nodes, lanes)`, the consistent iterates; None for zero.
            scales: `(lanes,)`, factors that keep the residuals within single precision.
            out: `(local nodes, lanes)` in single precision, overwritten in its owned rows.
        """
        sums = np.empty((4, len(scales), 2))
        multigrid_loops(len(scales)).call(
            "residual", self._record, load, w, scales.repeat(2), out, sums
        )
        energy, norm, integral, residual = summed(self._fine.comm, sums)
        squares = _three_norms(energy, norm)
        norms = np.sqrt(abs(squares))
        squares[1] -= integral[:, 1] ** 2 / self._fine.volume
        return Measures(np.sqrt(np.maximum(squares, 0)), norms, np.sqrt(residual.sum(axis=1)))

    def products(self, steps: list[Complexes]) -> Reals:
        """Return the products of the last step with every step, in the three norms of `Tolerance`.

        Args:
            steps: Consistent vectors `(local nodes, lanes)` in single precision, the oldest first.

        Returns:
            `(3, lanes, steps)`, the same on every rank.
        """
        lanes = steps[0].shape[1]
        sums = np.zeros((len(steps), 2, lanes, 2))
        multigrid_loops(lanes).call("measure", self._record, len(steps), _addresses(steps), sums)
        return _three_norms(*summed(self._fine.comm, sums).transpose(1, 2, 0, 3))

    def advance(self, w: Complexes, steps: list[Complexes], weights: Reals) -> None:
        """Add a combination of steps to the iterates, in one pass. Not collective.

        Args:
            w: `(local nodes, lanes)` in double precision, changed in place.
            steps: Consistent vectors of that shape, in single precision.
            weights: `(lanes, steps)`, the combination for each lane.
        """
        pairs = np.ascontiguousarray(weights.T.repeat(2, axis=1))
        multigrid_loops(w.shape[1]).call("advance", len(w), len(steps), _addresses(steps), pairs, w)


def _three_norms(energy: Reals, norm: Reals) -> Reals:
    """Turn the sums `(..., 2)` of the two fields into those of energy, state and control."""
    return np.array([energy.sum(axis=-1), norm[..., 1], norm[..., 0]])


def _addresses(vectors: list[Complexes]) -> np.ndarray:
    return np.array([vector.ctypes.data for vector in vectors], dtype=np.intp)
