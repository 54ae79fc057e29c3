"""A few loads, as the columns of a matrix B: what a control or an observation of finite rank is.

As a control, the numbers u give the load B u. As an observation, a state y gives the readings
B^T y. `points.Points` and `shapes.columns.Shapes` are the columns that users can state.
"""

from collections.abc import Mapping
from functools import cached_property

import numpy as np
import scipy.sparse
import scipy.sparse.csgraph
import scipy.sparse.linalg

from lodocp.arrays import Mask, Reals
from lodocp.assembly.cell_matrices import CellMatrices, Diagonal
from lodocp.linalg.orthogonal import graded_svd
from lodocp.memory import require_memory
from lodocp.meshes.hierarchy import Hierarchy
from lodocp.parallel import summed

# A combination of the columns has no load if that is below this share of their largest entry.
_NO_LOAD = 1e-12
# Columns of length 1 are left as they are if their Gram matrix has no eigenvalue below this.
_INDEPENDENT = 1e-4
# The numbers that a column takes at the peak. For each node they are its response, its orthonormal
# form, and copies of those. For each other column they are the small matrices and their factors.
_FOR_A_NODE = 4
_FOR_A_COLUMN = 20


def require_room_for_responses(hierarchy: Hierarchy, count: int, name: str) -> None:
    """Refuse more columns than there is memory for, with a solution for each. Collective."""
    small = _FOR_A_COLUMN * count * hierarchy.comm.size
    size = 8 * count * (_FOR_A_NODE * hierarchy.node_count + small)
    require_memory(hierarchy.comm, size, f"Answering {count} {name}", "Use fewer")


class Columns:
    """Some loads. To add a control of finite rank, make these and return them in `Statement`.

    Args:
        name: The name of the user's argument, for messages.
        loads: `(local dofs, n)`, additive.
        hierarchy: The meshes.
        fixed: `(local dofs,)`, the mask of the nodes on the Dirichlet boundary.
        names: One name for each column; by default they have none.

    Attributes:
        is_local: Whether each column is the value at a point, so that B B^T joins no two cells.
        is_value: `(n,)`, the mask of the columns that set Dirichlet values, and are no load.
        lifting: `(local dofs, n)`, the consistent Dirichlet values that each such column sets.
        totals: `(n,)`, the sum of each column.
        sizes: `(n,)`, the sum of each column's absolute values.
    """

    is_local = False

    def __init__(
        self,
        name: str,
        loads: Reals | scipy.sparse.sparray,
        hierarchy: Hierarchy,
        fixed: Mask,
        names: list[str] | None = None,
    ) -> None:
        self.name = name
        self.names = names or []
        self.loads = scipy.sparse.csc_array(loads)
        self.loads.eliminate_zeros()  # A field may be infinite at a node that a load does not see.
        self._hierarchy = hierarchy
        self._fixed = fixed
        self.is_value: Mask = np.zeros(len(self), dtype=bool)
        self.lifting = scipy.sparse.csc_array(self.loads.shape)
        self.totals = summed(hierarchy.comm, self.loads.sum(axis=0))
        self.sizes = summed(hierarchy.comm, abs(self.loads).sum(axis=0))

    @property
    def inflows(self) -> scipy.sparse.csc_array:
        """`(local dofs, n)`, the loads, with zero for the columns that set Dirichlet values."""
        return scipy.sparse.csc_array(self.loads @ scipy.sparse.diags_array(1.0 * ~self.is_value))

    def __len__(self) -> int:
        return self.loads.shape[1]

    @property
    def keys(self) -> list[str]:
        """The columns' names, or their numbers from 0 if they have none."""
        return self.names or list(map(str, range(len(self))))

    def label(self, index: int) -> str:
        """Return what to call one column in messages."""
        return f"{self.name}[{self.names[index] if self.names else int(index)!r}]"

    def in_order(self, name: str, values: Mapping[str, object], needed: Mask) -> list[object]:
        """Return the values of the argument `name`, a dict by the columns' names, in order.

        A name that the dict leaves out gets None, unless the `(n,)` mask says that it is needed.
        """
        given = {str(key): value for key, value in values.items()}
        names = self.keys
        missing = {key for key, is_needed in zip(names, needed, strict=True) if is_needed}
        if differing := sorted(given.keys() - set(names)) or sorted(missing - given.keys()):
            raise ValueError(
                f"{name} and {self.name} do not both have {differing[0]!r}. Give one value for "
                f"each name, or an array in the order of the {self.name}."
            )
        return [given.get(key) for key in names]

    @property
    def positions(self) -> Reals | None:
        """`(n, dimension)`, where each column is; None if they have no place."""
        return None

    def values(self, functions: Reals) -> Reals:
        """Return B^T y, `(n, ...)` on every rank, for consistent `(local dofs, ...)` values y."""
        return summed(self._hierarchy.comm, self.loads.T @ functions)

    @cached_property
    def combinations(self) -> tuple[scipy.sparse.csr_array, scipy.sparse.csr_array]:
        """Orthonormal combinations `(n, ...)` of the columns: with a load, and without one.

        The others exist where the columns are linearly dependent, as at points that coincide. Only
        columns that share nodes are combined. Collective when first read.
        """
        own = self.loads.tocoo()
        acts = ~self._fixed[own.row] | self.is_value[own.col]
        index_map = self._hierarchy.space.dofmap.index_map
        numbers = index_map.local_to_global(own.row[acts].astype(np.int32))
        parts = self._hierarchy.comm.allgather((own.data[acts], own.col[acts], numbers))
        entries, columns, nodes = map(np.concatenate, zip(*parts, strict=True))
        nodes = np.unique(nodes, return_inverse=True)[1]
        loads = scipy.sparse.csr_array((entries, (columns, nodes)), (len(self), nodes.max() + 1))

        count, groups = scipy.sparse.csgraph.connected_components(abs(loads) @ abs(loads).T > 0)
        order = np.argsort(groups, kind="stable")
        blocks = []
        has_load = []
        for members in np.split(order, np.bincount(groups).cumsum()[: count - 1]):
            vectors, rank = _combined(loads[members])
            blocks.append(scipy.sparse.coo_array(vectors))
            has_load += list(np.arange(len(members)) < rank)
        whole = scipy.sparse.csr_array(scipy.sparse.block_diag(blocks))[np.argsort(order)]
        return whole[:, np.flatnonzero(has_load)], whole[:, np.flatnonzero(~np.array(has_load))]

    @cached_property
    def anchors(self) -> scipy.sparse.csc_array:
        """`(local dofs, n)`, additive: each column's size, at one of its nodes. Collective."""
        comm = self._hierarchy.comm
        free = scipy.sparse.diags_array(np.where(self._fixed, 1e-30, 1.0)) @ abs(self.loads)
        free = scipy.sparse.vstack([free, scipy.sparse.csr_array((1, len(self)))], format="csc")
        largest = free.max(axis=0).toarray().ravel()
        is_mine = (np.argmax(comm.allgather(largest), axis=0) == comm.rank) & (largest > 0)
        places = (free.argmax(axis=0).ravel()[is_mine], np.flatnonzero(is_mine))
        return scipy.sparse.csc_array((self.sizes[is_mine], places), self.loads.shape)

    def matrices(self, weights: Reals | None = None) -> CellMatrices:
        """Return the diagonal matrix that B diag(weights) B^T is for the `anchors`. Collective.

        The true product may join distant nodes. This one tells how strongly B acts, and a solver
        that needs the true product makes up the difference.
        """
        hierarchy = self._hierarchy
        squares = self.anchors.power(2) @ (np.ones(len(self)) if weights is None else weights)
        diagonal = hierarchy.halo.assemble(squares)
        blocks_at_node = hierarchy.summed_at_nodes(np.ones(hierarchy.nodes.shape))
        return Diagonal(diagonal[hierarchy.nodes] / blocks_at_node[hierarchy.nodes], hierarchy)


def _combined(loads: scipy.sparse.csr_array) -> tuple[Reals, int]:
    """Return orthonormal combinations of some rows, and how many of the first have a load."""
    lengths = scipy.sparse.linalg.norm(loads, axis=1)
    unit = scipy.sparse.diags_array(1 / np.where(lengths > 0, lengths, 1)) @ loads
    if np.linalg.eigvalsh((unit @ unit.T).toarray())[0] > _INDEPENDENT:
        return np.eye(len(lengths)), len(lengths)
    # The rows may have different units, so their rank is taken at the length 1.
    triangle = np.linalg.qr(unit[:, np.unique(unit.indices)].toarray().T, mode="r").T
    rank = int((np.linalg.svd(triangle, compute_uv=False) > _NO_LOAD).sum())
    return graded_svd((lengths[:, None] * triangle).T)[2], rank


def by_name(columns: Columns | None, values: Reals | None) -> dict[str, float]:
    """Return one value for each column by its name, or by its number from 0 if they have none."""
    if columns is None or values is None:
        return {}
    return dict(zip(columns.keys, values.tolist(), strict=True))
