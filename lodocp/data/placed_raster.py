"""Looking up a Raster's values at points of the mesh."""

from itertools import product

import numpy as np

from lodocp.arrays import Indices, Mask, Reals
from lodocp.errors import warn_inaccurate
from lodocp.meshes.hierarchy import Hierarchy
from lodocp.raster import Raster, faces_between

# In pixels: closer than this to the edge of a pixel counts as on it.
_ON_EDGE = 1e-7


class PlacedRaster:
    """A raster laid over a mesh, which it must cover."""

    def __init__(self, name: str, raster: Raster, hierarchy: Hierarchy) -> None:
        self._name = name
        self._hierarchy = hierarchy
        self._values = raster.values
        self._active = raster.active
        if raster.active is not None:
            self._values = np.where(raster.active, raster.values, np.nan)
        dimension = hierarchy.dimension
        box = hierarchy.box
        shape = raster.values.shape
        fits = shape[:-dimension] in ((), (dimension,)) and len(shape) >= dimension
        widths = raster.spacing or (1.0,) * dimension
        if (
            not fits
            or raster.dimension not in (None, dimension)
            or (len(widths) != dimension and any(map(np.ndim, widths)))
        ):
            axes = ", ".join("zyx"[-dimension:])
            raise ValueError(
                f"{name} is a Raster of shape {shape} that does not fit a {dimension}D mesh. Index "
                f"it [{axes}], with a leading axis of length {dimension} for a diagonal tensor; "
                "Raster.layer takes a 2D layer from a 3D field."
            )
        extent = hierarchy.frame if raster.extent is None else np.array(raster.extent)
        self._low, high = extent.T
        self._counts = np.array(shape[::-1][:dimension])
        self._pixel = (high - self._low) / self._counts
        self._uneven = {
            axis: faces_between(extent[axis], own, self._counts[axis])
            for axis, own in enumerate(widths)
            if np.ndim(own)
        }
        rounding = 4 * hierarchy.resolution
        self._on_edge = np.clip(rounding / self._pixel, _ON_EDGE, 0.01)
        slack = 1e-6 * (high - self._low) + rounding
        if (box[:, 0] < self._low - slack).any() or (box[:, 1] > high + slack).any():
            raise ValueError(
                f"{name} is a Raster with extent {raster.extent} that does not cover the domain "
                f"{box.tolist()}. Widen the extent, or leave it out to fit the mesh."
            )

    def _positions(self, x: Reals) -> Reals:
        """Return `(dimension, n)`, how many pixels from the lowest corner some points lie."""
        positions = (x[: len(self._low)] - self._low[:, None]) / self._pixel[:, None]
        for axis, faces in self._uneven.items():
            positions[axis] = np.interp(x[axis], faces, np.arange(len(faces)))
        return positions

    def _pixels(self, x: Reals, side: int | tuple[int, ...]) -> Indices:
        """Return the `(dimension, n)` indices along x, y and z of the pixels at some points."""
        position = self._positions(x) + (self._on_edge * side)[:, None]
        return np.clip(position, 0, self._counts[:, None] - 1).astype(int)

    def at(self, x: Reals, side: int | tuple[int, ...] = 1) -> Reals:
        """Return the values at `(3, n)` points; on an edge, from the upper or lower `side`."""
        return self._values[(..., *self._pixels(x, side)[::-1])]

    def active_at(self, x: Reals) -> Mask:
        """Return whether each of some points is in an active pixel; elsewhere values are NaN."""
        if self._active is None:
            return np.ones(x.shape[1], dtype=bool)
        return self._active[tuple(self._pixels(x, 1)[::-1])]

    def around(self, x: Reals) -> Reals:
        """Return the `(2^dimension, n)` values of the pixels that meet at some points, or NaN."""
        return np.array([self.at(x, side) for side in product((-1, 1), repeat=len(self._low))])

    def varying_cells(self) -> Mask:
        """Return the mask of the owned fine cells in which a scalar raster may change its value."""
        hierarchy = self._hierarchy
        corners = hierarchy.points[: hierarchy.dimension].take(hierarchy.cell_dofs.T, axis=1)
        first = self._pixels(corners.min(axis=1), 1)
        last = self._pixels(corners.max(axis=1), -1)
        varying = (last - first > 1).any(axis=0)
        reference = self._values[tuple(first[::-1])]
        for pixel in product(*zip(first[::-1], last[::-1], strict=True)):
            varying |= ~np.isclose(self._values[pixel], reference, 0, 0, equal_nan=True)
        return varying

    def warn_if_unresolved(self, samples: int = 1) -> None:
        """Warn if `samples` points across a fine cell skip pixels between which values change."""
        corners = self._hierarchy.witnesses
        refinement = self._hierarchy.lattice.refinement
        x = corners.reshape(-1, corners.shape[2]).T
        positions = self._positions(x).T.reshape(corners.shape)
        ratios = np.ptp(positions, axis=1).mean(axis=0) / refinement
        along = (np.moveaxis(self._values, -1 - axis, 0) for axis in range(len(ratios)))
        varies = [(values[1:] != values[:-1]).any() for values in along]
        ratio = (ratios * varies).max()
        if ratio > 1.01 * samples:
            remedy = "Refine the mesh, or use mesh_of"
            if refinement > 1:
                needed = int(np.ceil(refinement * ratio - 1e-6))
                remedy = f"Raise the refinement from {refinement} to {needed}"
            warn_inaccurate(
                f"{self._name} is a Raster finer than the fine mesh: a fine cell spans {ratio:.3g} "
                f"pixels and sees {samples if samples > 1 else 'one'} of them. {remedy}."
            )
