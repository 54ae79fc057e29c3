"""A few loads, as the columns of a matrix B: what a control or an observation of finite rank is.

As a control, the numbers u give the load B u. As an observation, a state y gives the readings
B^T y. Wells and sensors are the columns of `points.Points`.
"""

from collections.abc import Mapping
from functools import cached_property

import numpy as np
import scipy.sparse
import scipy.sparse.csgraph

from lodocp.arrays import Mask, Reals
from lodocp.assembly.cell_matrices import CellMatrices, Diagonal
from lodocp.meshes.hierarchy import Hierarchy
from lodocp.parallel import summed

# A combination of the columns has no load if that is below this share of their largest entry.
_NO_LOAD = 1e-12


class Columns:
    """Some loads. To add a control of finite rank, make these and return them in `Statement`.

    Args:
        name: The name of the user's argument, for messages.
        loads: `(local dofs, n)`, additive.
        hierarchy: The meshes.
        fixed: `(local dofs,)`, the mask of the nodes on the Dirichlet boundary.
        names: One name for each column; by default they have none.
    """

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

    def __len__(self) -> int:
        return self.loads.shape[1]

    def label(self, index: int) -> str:
        """Return what to call one column in messages."""
        return f"{self.name}[{self.names[index] if self.names else int(index)!r}]"

    def in_order(self, name: str, values: Mapping[str, object]) -> list[object]:
        """Return the values of the argument `name`, a dict by the columns' names, in order."""
        given = {str(key): value for key, value in values.items()}
        if differing := sorted(given.keys() ^ self.names):
            raise ValueError(
                f"{name} and {self.name} do not both have {differing[0]!r}. Give one value for "
                f"each name, or an array in the order of the {self.name}."
            )
        return [given[key] for key in self.names]

    @property
    def positions(self) -> Reals | None:
        """`(n, dimension)`, where a field is read for each column; None if they have no place."""
        return None

    def values(self, functions: Reals) -> Reals:
        """Return B^T y, `(n, ...)` on every rank, for consistent `(local dofs, ...)` values y."""
        return summed(self._hierarchy.comm, self.loads.T @ functions)

    @cached_property
    def combinations(self) -> tuple[scipy.sparse.csr_array, scipy.sparse.csr_array]:
        """Orthonormal combinations `(n, ...)` of the columns: those with a load, and the others.

        The others exist where the columns are linearly dependent, as at points that coincide. Only
        columns that share nodes are combined. Collective when first read.
        """
        own = self.loads.tocoo()
        acts = ~self._fixed[own.row]
        index_map = self._hierarchy.space.dofmap.index_map
        numbers = index_map.local_to_global(own.row[acts].astype(np.int32))
        parts = self._hierarchy.comm.allgather((own.data[acts], own.col[acts], numbers))
        entries, columns, nodes = map(np.concatenate, zip(*parts, strict=True))
        nodes = np.unique(nodes, return_inverse=True)[1]
        loads = scipy.sparse.csr_array((entries / abs(entries).max(), (columns, nodes)))

        count, groups = scipy.sparse.csgraph.connected_components(loads @ loads.T)
        order = np.argsort(groups, kind="stable")
        blocks = []
        has_load = []
        for members in np.split(order, np.bincount(groups).cumsum()[: count - 1]):
            group = loads[members]
            dense = group[:, np.unique(group.indices)].toarray()
            vectors, sizes, _ = np.linalg.svd(dense, full_matrices=len(dense) > dense.shape[1])
            blocks.append(scipy.sparse.coo_array(vectors))
            has_load += list(np.arange(len(members)) < (sizes > _NO_LOAD).sum())
        whole = scipy.sparse.csr_array(scipy.sparse.block_diag(blocks))[np.argsort(order)]
        return whole[:, np.flatnonzero(has_load)], whole[:, np.flatnonzero(~np.array(has_load))]

    def matrices(self) -> CellMatrices:
        """Return |B| |B|^T, lumped onto its diagonal. Collective.

        A control is never eliminated from the system, so this only tells where B acts and how
        strongly. An observation must return the true B B^T instead.
        """
        hierarchy = self._hierarchy
        sizes = abs(self.loads)
        lumped = hierarchy.halo.assemble(sizes @ summed(hierarchy.comm, sizes.sum(axis=0)))
        blocks_at_node = hierarchy.summed_at_nodes(np.ones(hierarchy.nodes.shape))
        return Diagonal(lumped[hierarchy.nodes] / blocks_at_node[hierarchy.nodes], hierarchy)


def by_name(columns: Columns | None, values: Reals | None) -> dict[str, float]:
    """Return one value for each column by its name, or by its number from 0 if they have none."""
    if columns is None or values is None:
        return {}
    return dict(zip(columns.names or map(str, range(len(columns))), values.tolist(), strict=True))
