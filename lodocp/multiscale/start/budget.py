"""How rich a start the memory allows, and the time that it can save."""

from mpi4py import MPI

import numpy as np

from lodocp.arrays import Indices
from lodocp.memory import memory_at_hand
from lodocp.multiscale.moments.mesh_moments import polynomial_counts
from lodocp.multiscale.moments.moment_footprint import MomentFootprint
from lodocp.substructure.decomposition import Decomposition
from lodocp.systems.system import System

# A build may take this share of the free memory, but no more than these bytes for each fine node
# unless that is less than the last figure in all.
_SHARE, _BYTES_A_NODE, _ALWAYS = 0.7, 5500, 2e9
# The most slow modes that a cell may have on average, by dimension. The build's time grows with
# their number, and the coarse solve's with its square, until it costs more than the cycles that it
# saves. benchmarks/run.py has the cases on either side: spe10-layer, and stretched and spe10.
_MODES_A_CELL = {1: 3.0, 2: 3.0, 3: 1.0}
# A space that keeps less than this share of its slow modes saves no more cycles than one with none.
_LEAST_KEPT = 0.5


class Budget:
    """What a start may take, fixed before its build begins. All is collective.

    Args:
        operator: The state equation.
        decomposition: The cells.
        degree: That of their polynomial moments.
        layers: Those of the correctors' windows.

    Attributes:
        limit: The bytes, on all ranks together.
    """

    def __init__(
        self, operator: System, decomposition: Decomposition, degree: int, layers: int
    ) -> None:
        self._fine, self._layers, self._cells = operator.fine, layers, decomposition.graph.count
        self._footprint = MomentFootprint(operator, decomposition)
        self._least = self._fine.comm.allreduce(int(polynomial_counts(decomposition, degree).sum()))
        nodes = self._fine.hierarchy.node_count
        self.limit = min(
            _SHARE * memory_at_hand(self._fine.comm), max(_BYTES_A_NODE * nodes, _ALWAYS)
        )

    def needed(self, modes: int) -> float:
        """Estimate the peak memory of a build with this many slow modes in all."""
        return self._footprint.start(self._least + modes, self._layers)

    def most_modes(self, counts: Indices) -> int:
        """Return how many slow modes a cell may keep, given how many each owned cell has."""
        comm, hierarchy = self._fine.comm, self._fine.hierarchy
        allowed = _MODES_A_CELL[hierarchy.dimension] * self._cells
        found = comm.allreduce(int(counts.sum()))
        for most in range(comm.allreduce(int(counts.max(initial=0)), MPI.MAX), 0, -1):
            modes = comm.allreduce(int(np.minimum(counts, most).sum()))
            if modes <= allowed and self.needed(modes) <= self.limit:
                return most if modes >= _LEAST_KEPT * found else 0
        return 0
