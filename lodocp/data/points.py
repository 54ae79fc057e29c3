"""Wells and sensors: the values of fine functions at some points, which need not be nodes."""

from collections.abc import Mapping
from typing import Any

from mpi4py import MPI

import basix
import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike

from lodocp.arrays import Indices, Mask, Reals
from lodocp.assembly.cell_matrices import CellMatrices
from lodocp.data.columns import Columns
from lodocp.data.data_types import real_array
from lodocp.meshes.geometry import format_point
from lodocp.meshes.hierarchy import Hierarchy
from lodocp.parallel import collective, require_same

type PointSet = ArrayLike | Mapping[str, ArrayLike]

# A point this far outside a fine cell, in units of its size, still counts as inside.
SLACK = 1e-6


class Points(Columns):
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
    """

    is_local = True

    def __init__(
        self, name: str, points: PointSet, hierarchy: Hierarchy, fixed: Mask, active: Mask | None
    ) -> None:
        self.name = name
        self._hierarchy = hierarchy
        comm = hierarchy.comm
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
        self._mine = mine
        self._parents = parents[mine]
        self._children = children[mine]
        self._hats = hats[mine]
        nodes = hierarchy.cell_dofs[hierarchy.children[self._parents, self._children]]
        entries = (self._hats.ravel(), (nodes.ravel(), mine.repeat(nodes.shape[1])))
        loads = scipy.sparse.csc_array(entries, shape=(hierarchy.halo.size, len(self.x)))
        super().__init__(name, loads, hierarchy, fixed, self.names)
        remedy = "The state is given there: move the point inside."
        self._refuse(self.values(1.0 * ~fixed) < SLACK, "on the Dirichlet boundary", remedy)

    @property
    def positions(self) -> Reals:
        """`(n, dimension)`, the coordinates."""
        return self.x

    def in_cell(self, index: int) -> tuple[Indices, Reals]:
        """Return the `(0 or 1,)` owned fine cell that holds a point, and the hats there."""
        at = self._mine == index
        return self._hierarchy.children[self._parents[at], self._children[at]], self._hats[at]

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
            high: `(dimension, owned blocks)`, the upper bounds of the blocks.
        """
        hierarchy = self._hierarchy
        x = point[:, None]
        slab = np.flatnonzero((low[0] <= point[0]) & (point[0] <= high[0]))
        for parent in slab[((low[:, slab] <= x) & (x <= high[:, slab])).all(axis=0)]:
            nodes = hierarchy.cell_dofs[hierarchy.children[parent]]
            corners = hierarchy.points[: len(point)].T[nodes]
            near = self._may_hold(corners, point) & self._active[hierarchy.children[parent]]
            for child in np.flatnonzero(near):
                hats = hats_at(point[None], corners[[child]], hierarchy.fine_mesh.basix_cell())[0]
                if (
                    hats.min()
                    >= -self._slack(corners[[child]]).max() / np.ptp(corners[child], axis=0).max()
                ):
                    hats = np.where(hats > 1e-12, hats, 0)
                    return int(parent), int(child), hats / hats.sum()
        return -1, -1, np.zeros(hierarchy.lattice.vertex_count)

    def _slack(self, corners: Reals) -> Reals:
        return SLACK * np.ptp(corners, axis=1) + 4 * self._hierarchy.resolution

    def _may_hold(self, corners: Reals, point: Reals) -> Mask:
        """Return the mask of the `(cells, vertices, dimension)` whose boxes hold a point."""
        outside = np.maximum(corners.min(axis=1) - point, point - corners.max(axis=1))
        return (outside <= self._slack(corners)).all(axis=1)

    def matrices(self, weights: Reals | None = None) -> CellMatrices:
        """Return the points' block B diag(weights) B^T of the optimality system, as matrices."""
        hierarchy = self._hierarchy
        lattice = self._hierarchy.lattice
        entries = np.zeros((len(hierarchy.nodes), len(lattice.columns)))
        products = self._hats[:, :, None] * self._hats[:, None]
        if weights is not None:
            products *= weights[self._mine, None, None]
        at = (self._parents[:, None], lattice.entry_of[self._children])
        np.add.at(entries, at, products.reshape(at[1].shape))
        return CellMatrices(entries, hierarchy)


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


def hats_at(points: Reals, corners: Reals, cell_type: basix.CellType) -> Reals:
    """Return the `(n, vertices)` hats of some cells, each at one point, by Newton's method.

    Args:
        points: `(n, dimension)`, each in its cell or near it. Outside, some hat is negative.
        corners: `(n, vertices, dimension)`.
        cell_type: The type of the cells.
    """
    element = basix.create_element(basix.ElementFamily.P, cell_type, 1)
    reference = np.tile(np.asarray(basix.geometry(cell_type)).mean(axis=0), (len(points), 1))
    relative = corners - points[:, None]
    hats = np.zeros(corners.shape[:2])
    for _ in range(8 if len(points) else 0):
        table = np.asarray(element.tabulate(1, reference))[..., 0]
        hats = table[0]
        jacobians = np.einsum("dnv,nvx->nxd", table[1:], relative)
        misses = np.einsum("nv,nvx->nx", hats, relative)
        reference = reference - np.linalg.solve(jacobians, misses[..., None])[..., 0]
    return hats
