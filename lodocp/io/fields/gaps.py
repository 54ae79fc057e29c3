"""Cells without data, and the attributes with which files mark and pack their values."""

from collections.abc import Collection, Mapping
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from lodocp.arrays import Mask, Reals
from lodocp.io.fields.common import Field, Stored
from lodocp.io.fields.messages import refusal, remark

# What geostatistical and GIS programs write for "no data", besides huge magnitudes.
_NO_DATA = (-999, -999.25, -9999, -99999, -999999, -997799, -9966699, -1e21)
_HUGE = 0.999e30


def absent_values(path: Path, field: Field, labels: Collection[float]) -> Mask:
    """Return where the values are NaN or a no-data mark, other than one of the phases' labels."""
    values = field.values
    absent = is_among(values, (*_NO_DATA, *field.no_data))
    if values.dtype.kind == "f":
        infinite = np.isinf(values) & ~absent
        if infinite.any():
            index = tuple(int(i) for i in np.unravel_index(infinite.argmax(), values.shape))
            cause = f"the value at index {index} is infinite; make it finite, or NaN for no data"
            raise refusal(path, cause)
        absent |= ~(np.abs(values, dtype=float) < _HUGE)
    absent &= ~is_among(values, list(labels))
    if field.doubtful not in (None, *labels) and (count := (values == field.doubtful).sum()):
        cause = (
            f"{count} cells hold {field.doubtful:g}, which is read as a value but may mark no data"
        )
        remark(path, f"{cause}; give the variable a _FillValue, or that label a value with phases")
    return absent


def is_no_data(values: Reals) -> Mask:
    """Return where numbers are one of the usual marks for no data."""
    return np.isin(values, _NO_DATA) | (abs(values) >= _HUGE)


def is_among(values: Stored, marks: ArrayLike) -> Mask:
    """Return where the values equal a mark, to the precision in which they are stored."""
    wanted = np.ravel(marks)
    if values.dtype.kind == "f":
        with np.errstate(over="ignore"):
            rounded = wanted.astype(values.dtype)
        wanted = rounded[np.isfinite(rounded) == np.isfinite(wanted)]
    return np.isin(values, wanted)


def unpacked(values: Stored, attributes: Mapping[str, ArrayLike]) -> Stored:
    """Return the values that the CF conventions' attributes mean, with NaN for those missing."""
    stored = values.dtype
    unsigned = stored.kind == "i" and "true" in str(attributes.get("_Unsigned")).lower()
    if unsigned:
        values = values.view(stored.str.replace("i", "u"))

    def numbers(key: str) -> Stored:
        given = np.ravel(attributes.get(key, []))
        if unsigned and given.dtype.kind == "i":
            return given.astype(stored).view(values.dtype)
        return given if given.dtype.kind in "iuf" else given.astype(float)

    scale = numbers("scale_factor")
    offset = numbers("add_offset")
    result = values
    if scale.size or offset.size:
        result = values * np.prod(scale, dtype=float) + np.sum(offset, dtype=float)
    absent = is_among(values, numbers("_FillValue")) | is_among(values, numbers("missing_value"))
    for key, end, beyond in (("valid_min", 0, np.less), ("valid_max", -1, np.greater)):
        limit = numbers(key if key in attributes else "valid_range")
        if limit.size:  # A limit that is a float refers to what packed integers stand for.
            absent |= beyond(
                result if limit.dtype.kind == "f" != stored.kind else values, limit[end]
            )
    return np.where(absent, np.nan, result) if absent.any() else result
