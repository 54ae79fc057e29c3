"""Static condensation: eliminating the nodes inside the coarse cells.

The nodes that are left, on the cells' boundaries, are the *skeleton*. In a cell with the boundary
nodes B and the interior nodes I, the Schur complement is S = K_BB - K_BI K_II^-1 K_IB.
"""

import numpy as np
import numpy.typing as npt

from lodocp.arrays import Indices, Mask, Numbers
from lodocp.linalg.blocks import Blocks
from lodocp.linalg.interiors import InteriorSolver
from lodocp.meshes.hierarchy import Hierarchy
from lodocp.multiscale.patches import singular
from lodocp.parallel import collective
from lodocp.problem.fine import FineProblem
from lodocp.problem.system import System
from lodocp.progress import shown

# The entries of the dense work arrays of a batch of cells; about what the cache holds.
_BATCH_ENTRIES = 2**17
# Thinner planes are merged, since their products would be too small for BLAS.
_THINNEST_PLANE = 8


def interior_solver(hierarchy: Hierarchy, dtype: npt.DTypeLike) -> InteriorSolver:
    """Return a solver for the cells' interiors in the lattice's pattern, as yet without factors."""
    lattice = hierarchy.lattice
    top = slice(-1 if lattice.simplex else lattice.vertex_count // 2, None)
    heights = np.rint(lattice.refinement * lattice.hats[lattice.boundary_size :, top].sum(axis=1))
    planes = [lattice.boundary_size]
    for end in lattice.boundary_size + 1 + np.flatnonzero(np.diff(heights, append=np.inf)):
        if end - planes[-1] >= _THINNEST_PLANE or end == lattice.size:
            planes.append(int(end))
    factors = Blocks(len(hierarchy.coarse.cells), dtype)
    return InteriorSolver(lattice.rows, lattice.columns, np.array(planes), factors)


def factor_interiors(
    interiors: InteriorSolver, fine: FineProblem, cells: Indices, entries: Numbers
) -> None:
    """Factor some cells, or say which is singular."""
    try:
        interiors.factor(cells, entries)
    except np.linalg.LinAlgError:
        if len(cells) == 1:
            raise singular(fine, fine.hierarchy.coarse.cells[cells[0], 0]) from None
        for cell, its_entries in zip(cells[:, None], entries[:, None], strict=True):
            factor_interiors(interiors, fine, cell, its_entries)


def batches(count: int, entries: int) -> list[slice]:
    """Cut `count` cells into runs, given the entries of the work arrays of each."""
    size = max(1, _BATCH_ENTRIES // entries)
    return [slice(first, first + size) for first in range(0, count, size)]


def runs(cells: Indices, entries: int) -> list[Indices]:
    """Do what `batches` does for a list of cells."""
    return [cells[batch] for batch in batches(len(cells), entries)]


class CondensedSystem:
    """A complex or real system with the interior of every owned cell eliminated. Collective.

    Args:
        system: The system.
        only: The mask of the owned cells to condense, if not all are.

    Attributes:
        positions: Where those cells are among the owned ones.
        interiors: The factors of K_II.
        schur: S for each cell.
    """

    def __init__(self, system: System, only: Mask | None = None) -> None:
        self.system, self.fine = system, system.fine
        hierarchy, self._cells = self.fine.hierarchy, self.fine.hierarchy.coarse.owned
        self.interiors = interior_solver(hierarchy, system.dtype)
        self.schur = Blocks(len(hierarchy.coarse.cells), system.dtype)
        self._nodes = np.where(self.fine.boundary.nodes[hierarchy.nodes], -1, hierarchy.nodes)
        self.positions = np.arange(len(self._cells)) if only is None else np.flatnonzero(only)
        size = self.interiors.size * self.interiors.boundary_size
        with collective(self.fine.comm):
            for batch in shown(self.fine.comm, runs(self.positions, size), "condensing"):
                self._condense(self._cells[batch], system.cell_entries(batch))

    def _condense(self, cells: Indices, entries: Numbers) -> None:
        interiors, boundary = self.interiors, self.interiors.boundary_size
        factor_interiors(interiors, self.fine, cells, entries)
        values, load = np.zeros((2, len(cells), interiors.size, boundary), entries.dtype)
        values[:, :boundary] = np.eye(boundary)
        reactions = interiors.solve_stacked(cells, values, load)
        self.schur.update(cells, interiors.dense(entries, -1, -1) - reactions)

    def condense(self, load: Numbers) -> tuple[Numbers, Numbers]:
        """Solve in the interiors with zero on the skeleton, for an additive load.

        Returns:
            That solution, and an array whose skeleton rows hold the load that it leaves.
        """
        values, rest = np.zeros_like(load), load.copy()
        self.interiors.solve(self._cells, self._nodes, values, load, rest)
        return values, rest

    def extend(self, values: Numbers, load: Numbers) -> Numbers:
        """Fill in the interiors of values, which are zero there, by solving for a load."""
        self.interiors.solve(self._cells, self._nodes, values, load)
        return values
