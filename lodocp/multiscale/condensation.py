"""Static condensation: eliminating the nodes inside the coarse cells.

The nodes that are left, on the cells' boundaries, are the *skeleton*. In a cell with the boundary
nodes B and the interior nodes I, the Schur complement is S = K_BB - K_BI K_II^-1 K_IB.
"""

from typing import NamedTuple

import numpy as np
import numpy.typing as npt

from lodocp.arrays import Complexes, Indices, Mask, Numbers
from lodocp.linalg.blocks import Blocks
from lodocp.linalg.interiors import InteriorSolver
from lodocp.meshes.hierarchy import Hierarchy
from lodocp.multiscale.patches import interleaved, singular
from lodocp.parallel import collective
from lodocp.problem.fine import FineProblem
from lodocp.problem.system import System
from lodocp.progress import shown

# The entries of the dense work arrays of a batch of cells; about what the cache holds.
_BATCH_ENTRIES = 2**17
# Thinner planes are merged, since their products would be too small for BLAS.
_THINNEST_PLANE = 8


def interior_solver(
    hierarchy: Hierarchy, dtype: npt.DTypeLike, components: int = 1
) -> InteriorSolver:
    """Return a solver for the cells' interiors, as yet without factors.

    Its entries are those of the lattice's pattern, each a block of `components` squared.
    """
    lattice = hierarchy.lattice
    top = slice(-1 if lattice.simplex else lattice.vertex_count // 2, None)
    heights = np.rint(lattice.refinement * lattice.hats[lattice.boundary_size :, top].sum(axis=1))
    planes = [lattice.boundary_size]
    for end in lattice.boundary_size + 1 + np.flatnonzero(np.diff(heights, append=np.inf)):
        if end - planes[-1] >= _THINNEST_PLANE or end == lattice.size:
            planes.append(int(end))
    row, column = np.indices((components, components)).reshape(2, -1)
    return InteriorSolver(
        (components * lattice.rows[:, None] + row).ravel(),
        (components * lattice.columns[:, None] + column).ravel(),
        components * np.array(planes),
        Blocks(len(hierarchy.coarse.cells), dtype),
    )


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


class Earlier[T](NamedTuple):
    """What an update starts from, and the mask of the cells in which that no longer holds."""

    value: T
    changed: Mask


def runs(cells: Indices, entries: int) -> list[Indices]:
    """Do what `batches` does for a list of cells."""
    return [cells[batch] for batch in batches(len(cells), entries)]


class CondensedSystem:
    """A system with the interior of every owned cell eliminated. Collective.

    Args:
        system: The system.
        earlier: One that differs only in some of the owned cells, whose others are copied.

    Attributes:
        components: The unknowns at a node: one for a complex system, and otherwise two real ones.
        interiors: The factors of K_II.
        schur: S for each cell.
    """

    def __init__(self, system: System, earlier: "Earlier[CondensedSystem] | None" = None) -> None:
        self.system, self.fine = system, system.fine
        hierarchy, self._cells = self.fine.hierarchy, self.fine.hierarchy.coarse.owned
        self.components, dtype = (1, system.dtype) if system.is_complex else (2, np.dtype(float))
        self.interiors = interior_solver(hierarchy, dtype, self.components)
        self.schur = Blocks(len(hierarchy.coarse.cells), dtype)
        nodes = np.where(self.fine.boundary.nodes[hierarchy.nodes], -1, hierarchy.nodes)
        self._nodes = interleaved(nodes, self.components)
        size = self.interiors.size * self.interiors.boundary_size
        fresh = np.arange(len(self._cells))
        if earlier is not None:
            fresh = fresh[earlier.changed]
            for cell in self._cells[~earlier.changed].tolist():
                self.interiors.factors.store(cell, earlier.value.interiors.factors[cell])
                self.schur.store(cell, earlier.value.schur[cell])
        with collective(self.fine.comm):
            for batch in shown(self.fine.comm, runs(fresh, size), "condensing"):
                entries = system.cell_entries(batch)
                self._condense(self._cells[batch], entries.reshape(len(entries), -1))

    def _condense(self, cells: Indices, entries: Numbers) -> None:
        interiors, boundary = self.interiors, self.interiors.boundary_size
        factor_interiors(interiors, self.fine, cells, entries)
        values, load = np.zeros((2, len(cells), interiors.size, boundary), entries.dtype)
        values[:, :boundary] = np.eye(boundary)
        reactions = interiors.solve_stacked(cells, values, load)
        self.schur.update(cells, interiors.dense(entries, -1, -1) - reactions)

    def stack(self, w: Complexes) -> Numbers:
        """Return `(nodes, columns)` values with a row for each of a node's components."""
        if self.components == 1:
            return np.ascontiguousarray(w)
        return np.stack([w.real, w.imag], axis=1).reshape(2 * len(w), w.shape[1])

    def unstack(self, x: Numbers) -> Complexes:
        """Undo `stack`."""
        return np.asarray(x if self.components == 1 else x[::2] + 1j * x[1::2], dtype=complex)

    def condense(self, load: Numbers) -> tuple[Numbers, Numbers]:
        """Solve in the interiors with zero on the skeleton, for a stacked additive load.

        Returns:
            That solution, and an array whose skeleton rows hold the load that it leaves.
        """
        values, rest = np.zeros_like(load), load.copy()
        self.interiors.solve(self._cells, self._nodes, values, load, rest)
        return values, rest

    def extend(self, values: Numbers, load: Numbers) -> Numbers:
        """Fill in the interiors of stacked values, which are zero there, by solving for a load."""
        self.interiors.solve(self._cells, self._nodes, values, load)
        return values
