"""The true system on the fine level, in double precision: its loads, residuals and norms."""

from typing import NamedTuple

import numpy as np

from lodocp.arrays import Complexes, Numbers, Reals
from lodocp.loops import MOST_PARTS, multigrid_loops, record
from lodocp.multigrid.block_system import BlockSystem, TargetLoads
from lodocp.multigrid.level import FineLevel
from lodocp.parallel import summed


class Measures(NamedTuple):
    """What the pass that forms a residual finds on its way.

    Attributes:
        sizes: `(3, lanes)`, the norms of the iterate as `Stop` takes them.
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
    """

    def __init__(self, system: BlockSystem, top: FineLevel) -> None:
        self.nodes = top.nodes
        self._volume = top.volume
        control_mass = top.mass if system.control_mass is None else system.control_mass
        pattern = (self.nodes.owned, top.starts, top.columns, top.diagonal)
        blocks = system.blocks
        energy, self._adjoint_weight = system.energy
        matrices = (blocks.on_adjoint(system.shift), *blocks[:3], energy, control_mass, top.mass)
        self._record = record(*pattern, *matrices, float(system.shift), top.fixed)

    def load(self, loads: TargetLoads, room: Reals, out: Complexes) -> None:
        """Set the owned rows of `out` to the loads of some targets, and the other rows to zero.

        Args:
            loads: They have no more columns than there are lanes.
            room: `(local nodes, lanes)`, for work.
            out: `(local nodes, lanes)`, overwritten.
        """
        call = multigrid_loops(out.shape[1]).call
        rows = np.ascontiguousarray(loads.targets.T)
        call("transpose", self.nodes.owned, len(rows), rows, rows.shape[1], room)
        self.nodes.spread(room)
        call("form_load", self._record, loads.matrix, room, loads.source, len(rows), out)
        out[self.nodes.owned :] = 0

    def residual(
        self, load: Complexes, w: Complexes | None, scales: Reals, out: Complexes
    ) -> Measures:
        """Write the scaled residuals of some iterates, and measure both on the way.

        Args:
            load: `(local nodes, lanes)`, of which the owned rows are read.
            w: `(local nodes, lanes)`, the consistent iterates; None for zero.
            scales: `(lanes,)`, factors that keep the residuals within single precision.
            out: `(local nodes, lanes)` in single precision, whose owned rows are overwritten.
        """
        sums = np.zeros((MOST_PARTS, 4, len(scales), 2))
        multigrid_loops(len(scales)).call(
            "residual", self._record, load, w, scales.repeat(2), out, sums
        )
        energy, norm, integral, residual = summed(self.nodes.comm, sums.sum(axis=0))
        squares = self._three_norms(energy, norm)
        norms = np.sqrt(abs(squares))
        squares[1] -= integral[:, 1] ** 2 / self._volume
        return Measures(np.sqrt(np.maximum(squares, 0)), norms, np.sqrt(residual.sum(axis=1)))

    def products(self, steps: list[Complexes]) -> Reals:
        """Return the products of the last step with every step, in the three norms of `Stop`.

        Args:
            steps: Consistent vectors `(local nodes, lanes)` in single precision, the oldest first.

        Returns:
            `(3, lanes, steps)`, the same on every rank.
        """
        lanes = steps[0].shape[1]
        sums = np.zeros((MOST_PARTS, len(steps), 2, lanes, 2))
        multigrid_loops(lanes).call("measure", self._record, len(steps), addresses(steps), sums)
        sums = summed(self.nodes.comm, sums.sum(axis=0))
        return self._three_norms(*sums.transpose(1, 2, 0, 3))

    def _three_norms(self, energy: Reals, norm: Reals) -> Reals:
        """Turn the two fields' sums `(..., 2)` into the squares of energy, state and control."""
        of_pair = self._adjoint_weight * energy[..., 0] + energy[..., 1]
        return np.array([of_pair, norm[..., 1], norm[..., 0]])

    def advance(self, w: Complexes, steps: list[Complexes], weights: Reals) -> None:
        """Add a combination of steps to the iterates, in one pass. Not collective.

        Args:
            w: `(local nodes, lanes)` in double precision, changed in place.
            steps: Consistent vectors of that shape, in single precision.
            weights: `(lanes, steps)`, the combination for each lane.
        """
        pairs = np.ascontiguousarray(weights.T.repeat(2, axis=1))
        multigrid_loops(w.shape[1]).call("advance", len(w), len(steps), addresses(steps), pairs, w)


def addresses(vectors: list[Numbers]) -> np.ndarray:
    """Return where some vectors start, as an array of C pointers."""
    return np.array([vector.ctypes.data for vector in vectors], dtype=np.intp)
