"""Cell data on a rectilinear grid."""

import zlib
from collections.abc import Callable, Sequence
from numbers import Integral

import numpy as np
from numpy.typing import ArrayLike, NDArray

from lodocp.arrays import Mask, Reals

Extent = tuple[tuple[float, float], ...]
# For each axis, the width of all cells or that of each.
Spacing = tuple[float | tuple[float, ...], ...]
# Cuts or turns an array whose last axes are those of the grid.
Change = Callable[[NDArray], NDArray]


class Raster:
    """Cell data on a rectilinear grid.

    Args:
        values: Indexed `[x]`, `[y, x]` or `[z, y, x]`, with index 0 at the lowest coordinate. One
            more leading axis holds the diagonal entries of a tensor in x, y, z order.
        extent: `[(x0, x1), ...]`; by default the bounding box of the mesh it is used on, or on
            a mesh from `mesh_of` that of its field.
        dimension: The number of spatial axes. Without it or `extent`, the mesh decides whether an
            array `(2, ny, nx)` is a tensor in 2D or a scalar in 3D; the methods of this class take
            it as a scalar.
        active: Booleans of the grid's shape, False where a cell has no data. In a coefficient such
            cells are outside the domain, as are cells of exactly zero. A masked array sets it too.
        spacing: For x, y and z, the width of all cells or a sequence with that of each. Where the
            raster has an extent or is laid over a mesh, only their proportions count.

    Attributes:
        values: A float64 copy of the data.
        extent: The bounds in x, y, z order, or None.
        dimension: The number of spatial axes, or None where it was not stated.
        active: A copy of the mask, or None. The values of inactive cells mean nothing.
        spacing: A number for each even axis and a tuple for each uneven one, or None.

    Example:
        >>> import lodocp
        >>> layers = lodocp.Raster([[1.0, 1.0, 1.0], [50.0, 50.0, 50.0]], extent=[(0, 30), (0, 2)])
        >>> layers.dimension
        2
    """

    def __init__(
        self,
        values: ArrayLike,
        extent: Sequence[tuple[float, float]] | None = None,
        *,
        dimension: int | None = None,
        active: ArrayLike | None = None,
        spacing: Sequence[ArrayLike] | None = None,
    ) -> None:
        self.values = _checked_values(values)
        self.extent = None if extent is None else _checked_extent(extent)
        self.dimension = _checked_dimension(dimension, self.extent, self.values.shape)
        self.active = (
            None if active is None else _checked_mask(active, self.values.shape, self.dimension)
        )
        if self.active is not None and self.active.ndim < self.values.ndim:
            self.dimension = self.active.ndim
        if np.ma.is_masked(values):
            present = ~np.ma.getmaskarray(values)
            present = present.all(axis=0) if self._is_tensor or present.ndim == 4 else present
            self.active = present if self.active is None else present & self.active
        self.spacing = None if spacing is None else _checked_spacing(spacing, self._counts)

    def __repr__(self) -> str:
        cells = " x ".join(str(n) for n in reversed(self.values.shape[-len(self._axes) :]))
        parts = [f"{cells} cells in {', '.join(self._axes)}"]
        if self._is_tensor:
            parts.append("diagonal tensor")
        values = self.values if self.active is None else self.values[..., self.active]
        if values.size:
            parts.append(f"values {values.min():.6g} to {values.max():.6g}")
        if self.active is not None:
            parts.append(f"{np.count_nonzero(~self.active)} inactive")
        if uneven := [a for a, h in zip("xyz", self.spacing or (), strict=False) if np.ndim(h)]:
            parts.append(f"uneven along {', '.join(uneven)}")
        if self.extent is not None:
            parts.append("on " + " x ".join(f"[{lo:g}, {hi:g}]" for lo, hi in self.extent))
        return f"<Raster: {'; '.join(parts)}>"

    def present(self) -> Mask:
        """Return the mask of the cells in the domain: those that are active and not zero."""
        filled = self.values.any(axis=0) if self._is_tensor else self.values != 0
        return filled if self.active is None else filled & self.active

    def faces(self) -> list[Reals]:
        """Return the `(cells + 1,)` coordinates of the cells' faces along x, y and z.

        Without an extent they start at zero, and without a spacing too the longest side is 1.
        """
        counts = self._counts
        widths = self.spacing or [1.0] * len(self._counts)
        lengths = [np.sum(h) / np.size(h) * n for h, n in zip(widths, counts, strict=True)]
        unit = 1 if self.spacing else max(counts)
        extent = self.extent or [(0.0, length / unit) for length in lengths]
        return list(map(faces_between, extent, widths, counts))

    def layer(self, index: int, axis: str = "z") -> "Raster":
        """Return the cells with one index along an axis, as a raster of one dimension less.

        The index counts from 0, or from the end if negative. The other axes keep their order, and
        a tensor keeps their entries.
        """
        cut = self._axis(axis)
        if len(self._axes) == 1:
            raise ValueError("a raster of one dimension has no layers; index its values instead")
        if not isinstance(index, Integral) or isinstance(index, bool):
            raise TypeError(f"index must be an integer, not {index!r}")
        count = self.values.shape[-1 - cut]
        if not -count <= index < count:
            raise ValueError(f"index={index} is no layer along {axis}; choose 0 to {count - 1}")
        kept = [a for a in range(len(self._axes)) if a != cut]
        return self._with_axes(lambda array: array.take(index, axis=-1 - cut), kept)

    def transpose(self) -> "Raster":
        """Return the raster with x and y exchanged, or x and z in 3D, as `values.T` does."""
        count = len(self._axes)
        return self._with_axes(
            lambda array: array.swapaxes(-1, -count), list(reversed(range(count)))
        )

    def flip(self, axis: str) -> "Raster":
        """Return the mirror image along `"x"`, `"y"` or `"z"`, on the same extent."""
        index = [slice(None, None, -1 if a == self._axis(axis) else 1) for a in range(3)]
        return self._indexed(index[: len(self._axes)], self.extent)

    def block(
        self, x: slice | None = None, y: slice | None = None, z: slice | None = None
    ) -> "Raster":
        """Return a box of cells, with the extent that it covers.

        Args:
            x: The cells along x, such as `slice(10, 40)`; by default all.
            y: The cells along y.
            z: The cells along z.

        Raises:
            ValueError: If a slice is empty, skips cells or, unlike in NumPy, overshoots.
        """
        index = [slice(None)] * len(self._axes)
        extent = list(self.extent or ())
        for name, cells in zip("xyz", (x, y, z), strict=True):
            if cells is None:
                continue
            axis = self._axis(name)
            count = self.values.shape[-1 - axis]
            start, stop = _checked_range(name, cells, count)
            index[axis] = slice(start, stop)
            if extent:
                edges = self.faces()[axis]
                extent[axis] = (edges[start], edges[stop])
        return self._indexed(index, extent or None)

    def squeeze(self) -> "Raster":
        """Return the raster without its spatial axes of one cell; a single cell keeps x."""
        axes = range(len(self._axes))
        kept = [a for a in axes if self.values.shape[-1 - a] > 1] or [0]
        if len(kept) == len(axes):
            return self._indexed([slice(None)] * len(kept), self.extent)
        dropped = tuple(-1 - a for a in axes if a not in kept)
        return self._with_axes(lambda array: array.squeeze(dropped), kept)

    @property
    def _axes(self) -> str:
        return "xyz"[: self.dimension or self.values.ndim]

    @property
    def _counts(self) -> tuple[int, ...]:
        return self.values.shape[::-1][: len(self._axes)]

    @property
    def _is_tensor(self) -> bool:
        return self.values.ndim > len(self._axes)

    def _axis(self, name: str) -> int:
        """Return 0, 1 or 2 for x, y or z."""
        if not isinstance(name, str) or name.lower() not in tuple(self._axes):
            choices = ", ".join(map(repr, self._axes))
            raise ValueError(f"axis {name!r} is not an axis of this raster; choose from {choices}")
        return self._axes.index(name.lower())

    def _indexed(
        self, index: list[slice], extent: Sequence[tuple[float, float]] | None
    ) -> "Raster":
        """Return the cells that one slice along each of x, y and z selects, on a new extent."""
        cells = (..., *reversed(index))
        active = None if self.active is None else self.active[cells]
        spacing = self.spacing and tuple(
            h[at] if isinstance(h, tuple) else h for h, at in zip(self.spacing, index, strict=True)
        )
        return Raster(
            self.values[cells], extent, dimension=self.dimension, active=active, spacing=spacing
        )

    def _with_axes(self, change: Change, axes: list[int]) -> "Raster":
        """Change the values and the mask so that x, y, z become the given axes of this raster."""
        extent = None if self.extent is None else [self.extent[a] for a in axes]
        values = change(self.values)[axes] if self._is_tensor else change(self.values)
        active = None if self.active is None else change(self.active)
        spacing = None if self.spacing is None else [self.spacing[a] for a in axes]
        return Raster(values, extent, dimension=len(axes), active=active, spacing=spacing)


def faces_between(ends: Sequence[float], widths: ArrayLike, count: int) -> Reals:
    """Return the `(count + 1,)` faces of cells that fill a range, given their relative widths."""
    if not np.ndim(widths):
        return np.linspace(ends[0], ends[1], count + 1)
    sums = np.append(0, np.cumsum(widths))
    return np.interp(sums, sums[[0, -1]], ends)


def checksum_of(raster: Raster) -> str:
    """Return a checksum of all that a raster holds, by which ranks compare theirs."""
    checksum = zlib.crc32(repr((raster.values.shape, raster.extent, raster.spacing)).encode())
    for array in (raster.values, raster.active):
        checksum = checksum if array is None else zlib.crc32(array.tobytes(), checksum)
    return f"{checksum:08x}"


def _checked_mask(active: ArrayLike, shape: tuple[int, ...], dimension: int | None) -> Mask:
    mask = np.asarray(active)
    if mask.dtype.kind not in "biuf" or not np.isin(mask, (0, 1)).all():
        raise TypeError(
            "active must be booleans, or ones and zeros; pass a comparison such as k > 0"
        )
    grids = (
        [shape[-dimension:]]
        if dimension
        else [shape[-3:], *[shape[1:]] * (shape[0] == len(shape) - 1)]
    )
    if mask.shape not in grids:
        raise ValueError(f"active has shape {mask.shape}; pass one entry for each cell, {grids[0]}")
    return mask.astype(bool)


def _checked_spacing(spacing: Sequence[ArrayLike], counts: tuple[int, ...]) -> Spacing:
    axes = [np.asarray(widths) for widths in spacing] if np.iterable(spacing) else []
    if len(axes) != len(counts) or not all(
        h.dtype.kind in "iuf" and h.shape in ((), (count,)) and (np.isfinite(h) & (h > 0)).all()
        for h, count in zip(axes, counts, strict=True)
    ):
        raise ValueError(
            f"spacing={spacing!r:.60} is not a cell; pass {len(counts)} positive widths, x first, "
            f"or for an uneven axis one for each of its cells, {counts}"
        )
    return tuple(tuple(h.astype(float).tolist()) if np.ptp(h) else float(h.flat[0]) for h in axes)


def _checked_values(values: ArrayLike) -> Reals:
    try:
        array = np.asarray(values)
    except ValueError:
        raise ValueError("values has rows of unequal length; pass a rectangular array") from None
    if array.dtype.kind not in "biuf":
        raise TypeError(
            f"values must be real numbers, not {type(values).__name__} of dtype {array.dtype}; "
            "pass a real array, or use read_field for a file"
        )
    if array.size == 0 or not 1 <= array.ndim <= 4:
        raise ValueError(
            f"values has shape {array.shape}; pass a non-empty array [x], [y, x] or [z, y, x], "
            "with at most one more leading axis"
        )
    return np.array(array, dtype=np.float64, order="C")


def _checked_extent(extent: Sequence[tuple[float, float]]) -> Extent:
    remedy = "pass [(x0, x1), ...] with one finite, increasing pair for each of 1 to 3 axes"
    try:
        bounds = np.array(extent, dtype=float)  # (axes, 2)
    except (TypeError, ValueError):
        raise TypeError(f"extent={extent!r} is not a list of pairs of numbers; {remedy}") from None
    paired = bounds.shape in ((1, 2), (2, 2), (3, 2))
    if not (paired and np.isfinite(bounds).all() and (bounds[:, 0] < bounds[:, 1]).all()):
        raise ValueError(f"extent={extent!r} is not a box; {remedy}")
    return tuple((lo, hi) for lo, hi in bounds.tolist())


def _checked_dimension(
    dimension: int | None, extent: Extent | None, shape: tuple[int, ...]
) -> int | None:
    source = f"dimension={dimension!r}"
    if dimension is not None and (isinstance(dimension, bool) or dimension not in (1, 2, 3)):
        raise ValueError(f"{source} is not a number of spatial axes; pass 1, 2 or 3")
    if extent is not None:
        if dimension not in (None, len(extent)):
            raise ValueError(f"{source} contradicts extent={extent}; leave dimension out")
        dimension = len(extent)
        source = f"extent={extent}"
    if dimension is None:
        if len(shape) == 4 and shape[0] != 3:
            raise ValueError(f"values has shape {shape}; with four axes pass (3, nz, ny, nx)")
        return None
    dimension = int(dimension)
    if len(shape) != dimension and (len(shape), shape[0]) != (dimension + 1, dimension):
        raise ValueError(
            f"values of shape {shape} does not fit {source}; pass an array with {dimension} "
            f"axes, or with one more in front that holds {dimension} diagonal entries"
        )
    return dimension


def _checked_range(name: str, cells: slice, count: int) -> tuple[int, int]:
    """Return the start and stop of a slice, which unlike NumPy's may not overshoot."""
    ends = [cells.start, cells.stop] if isinstance(cells, slice) else [""]
    if not all(end is None or isinstance(end, Integral) for end in ends):
        raise TypeError(f"{name}={cells!r} is no slice of integers; pass one like slice(0, 10)")
    if cells.step not in (None, 1):
        raise ValueError(f"{name}={cells!r} skips cells; leave the step out")
    start, stop, _ = cells.indices(count)
    if start >= stop or any(abs(int(end or 0)) > count for end in ends):
        raise ValueError(f"{name}={cells!r} is empty or too long; choose within slice(0, {count})")
    return start, stop
