"""Wells and sensors: the values of fine functions at some points, which need not be nodes."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

from mpi4py import MPI

import basix
import numpy as np
import scipy.sparse
import scipy.sparse.csgraph
from numpy.typing import ArrayLike

from lodocp.arrays import Mask, Reals
from lodocp.assembly.cell_matrices import CellMatrices
from lodocp.data.data_types import real_array
from lodocp.meshes.geometry import format_point
from lodocp.meshes.hierarchy import Hierarchy
from lodocp.parallel import collective, require_same, summed

type PointSet = ArrayLike | Mapping[str, ArrayLike]

# A point this far outside a fine cell, in units of its size, still counts as inside.
_SLACK = 1e-6
# A combination of unit sources whose load is below this has none: it is the rounding of the hats.
_NO_LOAD = 1e-12


class Points:
    """Some points, each held by the rank that owns one fine cell around it. Collective.

    As a block of the optimality system they stand for the sum of y(x) z(x) over the points x.

    Args:
        name: The argument's name, for messages.
        points: `(n, dimension)` or a dict from name to point, the same on every rank.
        hierarchy: The meshes.
        fixed: `(local dofs,)`, the mask of the nodes on the Dirichlet boundary.
        active: The mask of the owned fine cells in the domain; None for all.

    Attributes:
        x: `(n, dimension)`, the coordinates.
        names: Those that were given; empty if none were.
        loads: `(local dofs, n)`, the additive load of a unit source at each point.
    """

    def __init__(
        self, name: str, points: PointSet, hierarchy: Hierarchy, fixed: Mask, active: Mask | None
    ) -> None:
        self.name, self._hierarchy, comm = name, hierarchy, hierarchy.comm
        self._active = np.ones(hierarchy.children.size, bool) if active is None else active
        with collective(comm):
            self.names = list(map(str, points)) if isinstance(points, Mapping) else []
            places: Any = list(points.values()) if isinstance(points, Mapping) else points
            self.x = checked_points(name, places, hierarchy.dimension)
            if len({*self.names}) not in (0, len(self.x)):
                raise ValueError(f"{name} must have one whole point under each distinct name.")
        require_same(comm, **{name: self.x.tolist(), f"The names of {name}": self.names})
        corners = hierarchy.points[
            : hierarchy.dimension, hierarchy.nodes[:, : hierarchy.lattice.vertex_count].T
        ]
        boxes = np.array([corners.min(axis=1), corners.max(axis=1)])
        slack = self._slack(boxes.transpose(2, 0, 1)).T
        found = (self._locate(point, boxes[0] - slack, boxes[1] + slack) for point in self.x)
        parents, children, hats = map(np.array, zip(*found, strict=True))
        holders = np.where(parents >= 0, comm.rank, comm.size)
        comm.Allreduce(MPI.IN_PLACE, holders, MPI.MIN)
        fault = "outside the domain" + " or in an inactive cell" * (active is not None)
        self._refuse(holders == comm.size, fault, "Check its units and its axes.")
        mine = np.flatnonzero(holders == comm.rank)
        self._parents, self._children, self._hats = parents[mine], children[mine], hats[mine]
        nodes = hierarchy.cell_dofs[hierarchy.children[self._parents, self._children]]
        entries = (self._hats.ravel(), (nodes.ravel(), mine.repeat(nodes.shape[1])))
        self.loads = scipy.sparse.csc_array(entries, shape=(hierarchy.halo.size, len(self.x)))
        self.loads.eliminate_zeros()  # A field may be infinite at a node that a point does not see.
        self._fixed = fixed
        remedy = "The state is given there: move the point inside."
        self._refuse(self.values(1.0 * ~fixed) < _SLACK, "on the Dirichlet boundary", remedy)

    def __len__(self) -> int:
        return len(self.x)

    def label(self, index: int) -> str:
        """Return what to call one of them in messages."""
        return f"{self.name}[{self.names[index] if self.names else int(index)!r}]"

    def in_order(self, name: str, values: Mapping[str, object]) -> list[object]:
        """Return the values of the argument `name`, a dict by the points' names, in their order."""
        given = {str(key): value for key, value in values.items()}
        if differing := sorted(given.keys() ^ self.names):
            raise ValueError(
                f"{name} and {self.name} do not both have {differing[0]!r}. Give one value for "
                f"each name, or an array in the order of the {self.name}."
            )
        return [given[key] for key in self.names]

    def _refuse(self, faulty: Mask, fault: str, remedy: str) -> None:
        for index in np.flatnonzero(faulty).tolist():
            raise ValueError(
                f"{self.label(index)}, {format_point(self.x[index])}, is {fault}. {remedy}"
            )

    def _locate(self, point: Reals, low: Reals, high: Reals) -> tuple[int, int, Reals]:
        """Return an owned block and its child around a point, or -1, with the hats there.

        Args:
            point: `(dimension,)`.
            low: `(dimension, owned blocks)`, the lower bounds of the blocks.
            high: `(dimension, owned blocks)`, their upper bounds.
        """
        hierarchy, x = self._hierarchy, point[:, None]
        slab = np.flatnonzero((low[0] <= point[0]) & (point[0] <= high[0]))
        for parent in slab[((low[:, slab] <= x) & (x <= high[:, slab])).all(axis=0)]:
            nodes = hierarchy.cell_dofs[hierarchy.children[parent]]
            corners = hierarchy.points[: len(point)].T[nodes]
            near = self._may_hold(corners, point) & self._active[hierarchy.children[parent]]
            for child in np.flatnonzero(near):
                hats = _hats_at(point, corners[child], hierarchy.fine_mesh.basix_cell())
                if (
                    hats.min()
                    >= -self._slack(corners[[child]]).max() / np.ptp(corners[child], axis=0).max()
                ):
                    hats = np.where(hats > 1e-12, hats, 0)
                    return int(parent), int(child), hats / hats.sum()
        return -1, -1, np.zeros(hierarchy.lattice.vertex_count)

    def _slack(self, corners: Reals) -> Reals:
        return _SLACK * np.ptp(corners, axis=1) + 4 * self._hierarchy.resolution

    def _may_hold(self, corners: Reals, point: Reals) -> Mask:
        """Return the mask of the `(cells, vertices, dimension)` whose boxes hold a point."""
        outside = np.maximum(corners.min(axis=1) - point, point - corners.max(axis=1))
        return (outside <= self._slack(corners)).all(axis=1)

    def values(self, functions: Reals) -> Reals:
        """Return the values `(n, ...)`, on every rank, of consistent `(local dofs, ...)` ones."""
        return summed(self._hierarchy.comm, self.loads.T @ functions)

    @cached_property
    def combinations(self) -> tuple[scipy.sparse.csr_array, scipy.sparse.csr_array]:
        """Orthonormal combinations `(n, ...)` of the points: those with a load, and the others.

        The others exist where points coincide, or where more lie in some cells than those have
        nodes. Only points that share nodes are combined. Collective when first read.
        """
        own, hierarchy = self.loads.tocoo(), self._hierarchy
        acts = ~self._fixed[own.row]
        numbers = hierarchy.space.dofmap.index_map.local_to_global(own.row[acts].astype(np.int32))
        parts = hierarchy.comm.allgather((own.data[acts], own.col[acts], numbers))
        hats, points, nodes = map(np.concatenate, zip(*parts, strict=True))
        loads = scipy.sparse.csr_array((hats, (points, np.unique(nodes, return_inverse=True)[1])))
        count, groups = scipy.sparse.csgraph.connected_components(loads @ loads.T)
        order, blocks, has_load = np.argsort(groups, kind="stable"), [], []
        for members in np.split(order, np.bincount(groups).cumsum()[: count - 1]):
            group = loads[members]
            vectors, sizes, _ = np.linalg.svd(group[:, np.unique(group.indices)].toarray())
            blocks.append(scipy.sparse.coo_array(vectors))
            has_load += list(np.arange(len(members)) < (sizes > _NO_LOAD).sum())
        whole = scipy.sparse.csr_array(scipy.sparse.block_diag(blocks))[np.argsort(order)]
        return whole[:, np.flatnonzero(has_load)], whole[:, np.flatnonzero(~np.array(has_load))]

    def matrices(self) -> CellMatrices:
        """Return the points' block of the optimality system, as matrices."""
        hierarchy, lattice = self._hierarchy, self._hierarchy.lattice
        entries = np.zeros((len(hierarchy.nodes), len(lattice.columns)))
        products = self._hats[:, :, None] * self._hats[:, None]
        at = (self._parents[:, None], lattice.entry_of[self._children])
        np.add.at(entries, at, products.reshape(at[1].shape))
        return CellMatrices(entries, hierarchy)


def by_name(points: Points | None, values: Reals | None) -> dict[str, float]:
    """Return one value for each point by its name, or by its number from 0 if they have none."""
    if points is None or values is None:
        return {}
    return dict(zip(points.names or map(str, range(len(points))), values.tolist(), strict=True))


def checked_points(name: str, points: ArrayLike, dimension: int) -> Reals:
    """Return `(n, dimension)` points. Three columns will do if the extra ones are zero."""
    x = real_array(name, points, f"an array (n, {dimension}) of points")
    if x.ndim == 1 and dimension in (1, len(x)):
        x = x.reshape(-1, dimension)
    if x.ndim == 2 and x.shape[1] == 3 and not x[:, dimension:].any():
        x = x[:, :dimension]
    if x.ndim != 2 or x.shape[1] != dimension or not len(x) or not np.isfinite(x).all():
        raise ValueError(
            f"{name} has shape {x.shape}, or is not finite. Pass one or more points as an array "
            f"(n, {dimension}), with a row for each."
        )
    return x.copy()


def _hats_at(point: Reals, corners: Reals, cell_type: basix.CellType) -> Reals:
    """Return a cell's `(vertices,)` hats at a point, by Newton's method for its reference place.

    Args:
        point: `(dimension,)`, in the cell or near it. Outside, some hat is negative.
        corners: `(vertices, dimension)`.
        cell_type: That of the cell.
    """
    element = basix.create_element(basix.ElementFamily.P, cell_type, 1)
    reference, relative = np.asarray(basix.geometry(cell_type)).mean(axis=0), corners - point
    for _ in range(8):
        table = np.asarray(element.tabulate(1, reference[None]))[:, 0, :, 0]
        reference = reference - np.linalg.solve((table[1:] @ relative).T, table[0] @ relative)
    return table[0]
