"""Static condensation: eliminating the nodes inside the coarse cells.

The nodes that are left, on the cells' boundaries, are the *skeleton*. In a cell with the boundary
nodes B and the interior nodes I, the Schur complement is S = K_BB - K_BI K_II^-1 K_IB.
"""

import numpy as np

from lodocp.arrays import Indices, Mask, Numbers
from lodocp.linalg.blocks import Blocks
from lodocp.linalg.interiors import InteriorSolver
from lodocp.meshes.cell_graph import CellGraph
from lodocp.parallel import collective
from lodocp.progress import shown
from lodocp.substructure.decomposition import CellShape, Decomposition
from lodocp.substructure.patches import singular
from lodocp.systems.system import System
from lodocp.threads import in_threads_if_long


def interior_solver(shape: CellShape, factors: Blocks) -> InteriorSolver:
    """Return a solver for the interiors of the cells of one shape, as yet without factors."""
    return InteriorSolver(shape.rows, shape.columns, shape.planes, factors)


def factor_interiors(
    interiors: InteriorSolver, graph: CellGraph, cells: Indices, entries: Numbers
) -> None:
    """Factor the interiors of some cells, or say which is singular.

    Args:
        interiors: The solver of the cells' shape, which keeps the factors.
        graph: All cells, for the place in the message.
        cells: `(cells,)`, the numbers of the cells.
        entries: `(cells, entries)`, the matrices of the cells.
    """
    try:
        interiors.factor(cells, entries)
    except np.linalg.LinAlgError:
        if len(cells) == 1:
            raise singular(graph.centres[cells[0]]) from None
        for cell, its_entries in zip(cells[:, None], entries[:, None], strict=True):
            factor_interiors(interiors, graph, cell, its_entries)


class CondensedSystem:
    """A complex or real system with the interior of every owned cell eliminated. Collective.

    Args:
        system: The system.
        decomposition: The cells.
        only: The mask of the owned cells to condense, if not all are.

    Attributes:
        positions: Where the condensed cells are among the owned cells.
        schur: S for each cell, by its number.
    """

    def __init__(
        self, system: System, decomposition: Decomposition, only: Mask | None = None
    ) -> None:
        self.system = system
        self.fine = system.fine
        self.decomposition = decomposition
        self._graph = graph = decomposition.graph
        self.schur, self._factors = (Blocks(graph.count, system.dtype) for _ in range(2))
        self._solvers: dict[CellShape, InteriorSolver] = {}
        nodes = decomposition.nodes
        self._nodes = np.where(self.fine.boundary.nodes[nodes], -1, nodes)
        self.positions = decomposition.positions if only is None else np.flatnonzero(only)
        runs = decomposition.runs(self.positions, decomposition.skeleton.shape[1])
        with collective(self.fine.comm):
            given = ((run, self._entries(run)) for run in shown(self.fine.comm, runs, "condensing"))
            for cells, schur in in_threads_if_long(lambda pair: self._condense(*pair), given):
                self.schur.update(cells, schur)

    def _interiors(self, run: Indices) -> InteriorSolver:
        shape = self.decomposition.shape(run[0])
        if shape not in self._solvers:
            self._solvers[shape] = interior_solver(shape, self._factors)
        return self._solvers[shape]

    def _entries(self, run: Indices) -> Numbers:
        return self.system.combine(
            abs(term.weight) * self.decomposition.entries(term.matrices, run)
            for term in self.system.terms
        )

    def _condense(self, run: Indices, entries: Numbers) -> tuple[Indices, Numbers]:
        """Factor the interiors of some cells, and return their numbers and Schur complements."""
        interiors = self._interiors(run)
        cells = self._graph.owned[run]
        factor_interiors(interiors, self._graph, cells, entries)
        boundary = interiors.boundary_size
        values, load = np.zeros((2, len(cells), interiors.size, boundary), entries.dtype)
        values[:, :boundary] = np.eye(boundary)
        reactions = interiors.solve_stacked(cells, values, load)
        return cells, interiors.dense(entries, -1, -1) - reactions

    def solve_stacked(self, run: Indices, values: Numbers, load: Numbers) -> Numbers:
        """Solve in the interiors of some owned cells of one shape, and return the reactions.

        Args:
            run: The positions of the cells.
            values: `(cells, nodes, columns)`, with the boundary values. The rest is filled in.
            load: `(cells, nodes, columns)`; only the interior is read.
        """
        return self._interiors(run).solve_stacked(self._graph.owned[run], values, load)

    def _solve_all(self, values: Numbers, load: Numbers, reactions: Numbers | None) -> None:
        for run in self.decomposition.alike(self.positions):
            interiors = self._interiors(run)
            nodes = self._nodes[run, : interiors.size]
            interiors.solve(self._graph.owned[run], nodes, values, load, reactions)

    def condense(self, load: Numbers) -> tuple[Numbers, Numbers]:
        """Solve in the interiors with zero on the skeleton, for an additive load.

        Returns:
            That solution, and an array whose skeleton rows hold the load that it leaves.
        """
        values = np.zeros_like(load)
        rest = load.copy()
        self._solve_all(values, load, rest)
        return values, rest

    def extend(self, values: Numbers, load: Numbers) -> Numbers:
        """Fill in the interiors of all owned cells, by solving for a load.

        Args:
            values: `(local dofs, columns)`, given on the skeleton and zero elsewhere. It is changed
                in place, and returned.
            load: `(local dofs, columns)`; only the interiors are read.
        """
        self._solve_all(values, load, None)
        return values
