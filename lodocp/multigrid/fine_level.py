"""The finest level: a problem's forms as distributed matrices, and the coarsening's guide."""

from functools import cached_property
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
from scipy.sparse import csr_array

from lodocp.arrays import Indices, Mask, Numbers, Reals
from lodocp.assembly.by_block import assemble_by_cell
from lodocp.assembly.cell_matrices import Assembler, CellMatrices, NodalWeights
from lodocp.linalg.distributed import Nodes, diagonal_places, first_rows, values_in
from lodocp.memory import require_memory
from lodocp.problem.fine import FineProblem
from lodocp.systems.system import ADJOINT, STATE, System

# The peak memory of all levels and of a batch's work: bytes for each entry of the fine pattern and
# for each node. tests/test_resources.py compares them with a run.
_BYTES_AN_ENTRY, _BYTES_A_NODE = 42, 800
# At a vertex most gradients are zero. These flags let the compiler unroll the guide's loop and
# drop those terms, which makes it nearly four times faster on hexahedra.
_FOLD_ZEROS = (
    *("-O3", "-ffinite-math-only", "-fno-signed-zeros", "-fno-trapping-math"),
    "--param=max-completely-peeled-insns=20000",
)


class SystemValues(NamedTuple):
    """A system on one level. Its entry is [[a, t o], [-t c, a]], with t the system's shift.

    Attributes:
        a: `(entries,)`, the stiffness, with any springs (terms on the diagonal, for bounds or
            floating pieces) of the state equation.
        o: `(entries,)`, the observed mass, with any springs of the optimality system.
        c: `(entries,)`, the controlled mass, less the columns in which a bound holds the control.
    """

    a: Reals
    o: Reals
    c: Reals


class Level:
    """The nodes of one level, with the pattern of all its matrices.

    Args:
        nodes: This rank's.
        pattern: `(owned nodes, local nodes)`, a matrix whose entries hold those of every form.

    Attributes:
        starts: `(owned nodes + 1,)`, where each row starts among the entries.
        columns: `(entries,)`, their local nodes.
        diagonal: `(owned nodes,)`, where the diagonal is among the entries.
        fixed: `(local nodes,)`, the mask of the Dirichlet nodes; None on all levels but the finest.
    """

    def __init__(self, nodes: Nodes, pattern: csr_array) -> None:
        self.nodes, pattern = nodes, first_rows(pattern, nodes.owned, nodes.size)
        self.starts, self.columns = pattern.indptr, pattern.indices
        self.diagonal: Indices = diagonal_places(pattern)
        self.fixed: Mask | None = None

    def matrix(self, values: Reals) -> csr_array:
        """Return the matrix with these `(entries,)` values, sharing their memory."""
        shape = (self.nodes.owned, self.nodes.size)
        return csr_array((values, self.columns, self.starts), shape=shape)

    def values_of(self, matrix: csr_array) -> Numbers:
        """Return the `(entries,)` values of a matrix whose entries are among this level's."""
        return values_in(self.starts, self.columns, matrix)


def cycle_bytes(dimension: int, nodes: int, simplex: bool) -> float:
    """Estimate the most memory, on all ranks, that the multigrid engine takes on a mesh.

    Args:
        dimension: That of the mesh.
        nodes: Its nodes on all ranks.
        simplex: Whether its cells are simplices, whose nodes have fewer neighbours.
    """
    neighbours = 2 ** (dimension + 1) - 1 if simplex else 3**dimension
    return nodes * (_BYTES_AN_ENTRY * neighbours + _BYTES_A_NODE)


class FineLevel(Level):
    """The local dofs, fixed ones included, and then further ghosts. All is collective.

    Attributes:
        mass: `(entries,)`, the values of the mass matrix.

    Raises:
        MemoryError: If the multigrid engine cannot fit, before any work is done.
    """

    fixed: Mask

    def __init__(self, fine: FineProblem) -> None:
        index_map = fine.hierarchy.space.dofmap.index_map
        what = f"The multigrid cycle on {index_map.size_global:,} fine nodes"
        mesh = fine.hierarchy
        needed = cycle_bytes(mesh.dimension, mesh.node_count, mesh.lattice.simplex)
        require_memory(fine.comm, needed, what, "Use a coarser fine mesh")
        self.fine, self._assembler = fine, Assembler.of(fine.hierarchy)
        nodes = Nodes(fine.comm, fine.halo.owned)
        nodes.include(index_map.ghosts)
        mass = nodes.assemble(self._assembler(fine.mass))
        mass.sort_indices()
        super().__init__(nodes, mass)
        self.fixed = self.extended(fine.boundary.nodes)
        self.mass: Reals = mass.data[: len(self.columns)]
        self._known = WeakKeyDictionary[CellMatrices, Reals]({fine.mass: self.mass})

    def extended(self, values: Numbers) -> Numbers:
        """Return consistent `(local dofs, ...)` values on all local nodes.

        The level has more ghosts than the function space: those that only the assembled rows reach.
        """
        nodes = self.nodes
        return (
            values
            if nodes.comm.size == 1
            else nodes.spread(nodes.halo.padded(values[: nodes.owned]))
        )

    def values(self, matrices: CellMatrices) -> Reals:
        """Return the `(entries,)` values of a form, which are kept for as long as it lives."""
        if matrices not in self._known:
            share = self._assembler(matrices)
            self._known[matrices] = self.values_of(self.nodes.assemble(share))
        return self._known[matrices]

    def blocks(self, system: System) -> SystemValues:
        """Return the blocks of a system. Those that it lacks are the mass, with a shift of zero.

        The state equation has soft pins here, on any floating pieces.
        """
        sums: dict[tuple[int, int], Reals] = {}
        for block in system.softly_pinned.blocks:
            place, values = (block.row, block.column), self.values(block.matrices)
            if block.slopes is not None:
                values = values * self.extended(block.slopes)[self.columns]
            if place != (STATE, STATE):
                sums[place] = sums[place] + values if place in sums else values
        places = ((ADJOINT, ADJOINT), (ADJOINT, STATE), (STATE, ADJOINT))
        return SystemValues(*(sums.get(place, self.mass) for place in places))

    @cached_property
    def guide(self) -> csr_array:
        """The stiffness as the coarsening should see it, with no links to or from fixed nodes.

        Q1 has positive entries on flat cells, and none between the nearest nodes of a cube. Vertex
        quadrature turns it into the stencil of five or seven points, which has neither fault.
        """
        fine, values = self.fine, self.values(self.fine.stiffness)
        if fine.reaction or fine.own_form or not self._guides_well(values):
            values = self.values(assemble_by_cell(fine.forms.guide(), fine.hierarchy, _FOLD_ZEROS))
        if fine.own_form:
            values = values + self.values(NodalWeights(fine.own_form.wall_weights, fine.hierarchy))
            values = self._with_strong_links(values, self.values(fine.stiffness))
        kept = np.flatnonzero(values)
        lengths = np.diff(kept.searchsorted(self.starts))
        rows, columns = (
            np.arange(self.nodes.owned, dtype=np.int32).repeat(lengths),
            self.columns[kept],
        )
        is_link = abs(values[kept]) > 1e-14 * values[self.diagonal][rows]
        is_kept = (rows == columns) | (is_link & ~self.fixed[rows] & ~self.fixed[columns])
        starts = rows[is_kept].searchsorted(np.arange(self.nodes.owned + 1)).astype(np.int32)
        shape = (self.nodes.owned, self.nodes.size)
        return csr_array((values[kept[is_kept]], columns[is_kept], starts), shape=shape)

    def _with_strong_links(self, guide: Reals, stiffness: Reals) -> Reals:
        """Return a guide with every strong link that only the true stiffness has.

        A form's `ds` term may conduct along a wall, as a foil does. The cells' mean coefficients
        know nothing of that. A link is strong if it is a quarter of the guide's diagonal.

        Args:
            guide: `(entries,)`, the values of the guide so far.
            stiffness: `(entries,)`, the values of a(., .).
        """
        diagonals = guide[self.diagonal].repeat(np.diff(self.starts))
        missing = np.where(stiffness < -diagonals / 4, np.minimum(stiffness - guide, 0), 0)
        missing[self.diagonal] = -self.matrix(missing).sum(axis=1)
        return guide + missing

    def _guides_well(self, stiffness: Reals) -> bool:
        """Return whether the mesh is of simplices, or in 2D gives no positive link."""
        hierarchy = self.fine.hierarchy
        if hierarchy.lattice.simplex or hierarchy.dimension == 3:
            return hierarchy.lattice.simplex
        return not self.fine.comm.allreduce(np.count_nonzero(stiffness > 0) - self.nodes.owned)
