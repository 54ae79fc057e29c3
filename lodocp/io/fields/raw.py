"""Bare binary numbers, whose type and shape only the caller knows."""

import math
from pathlib import Path

import numpy as np
from numpy.typing import DTypeLike

from lodocp.io.fields.common import Field, Shape, Stored, check_count, unflatten
from lodocp.io.fields.messages import refusal


def checked_dtype(dtype: DTypeLike) -> np.dtype:
    """Return the type of real numbers that the argument names."""
    remedy = "pass one such as 'uint8', '<f4' or '>f8'"
    try:
        checked = np.dtype(dtype)
    except (TypeError, ValueError, SyntaxError):
        raise TypeError(f"dtype={dtype!r} is not a NumPy type; {remedy}") from None
    if checked.kind not in "biuf":
        raise ValueError(f"dtype={dtype!r} is not a type of real numbers; {remedy}")
    return checked


def read_raw(path: Path, dtype: np.dtype, name: str | None, shape: Shape | None) -> Field:
    """Read one block, x fastest, or three for a diagonal tensor; bare, or as a Fortran record."""
    size = path.stat().st_size
    if shape is None:
        cause = f"has {size} bytes of raw data but no grid; give shape as (ny, nx) or (nz, ny, nx)"
        raise refusal(path, cause)
    check_count(path, math.prod(shape))
    block = math.prod(shape) * dtype.itemsize
    fitting = (block, 3 * block) if len(shape) == 3 else (block,)
    with path.open("rb") as file:
        first = file.read(4)
    lengths = (int.from_bytes(first, "little"), int.from_bytes(first, "big"))
    marker = 4 if size not in fitting and size - 8 in lengths else 0
    if size - 2 * marker not in fitting:
        cause = f"has {size} bytes, but shape={shape} of dtype={dtype} needs {block}"
        raise refusal(path, f"{cause}; correct them, or leave dtype out if the file has a header")
    count = (size - 2 * marker) // dtype.itemsize
    check_count(path, count)
    values = np.fromfile(path, dtype, count, offset=marker)
    sample = values[:: 1 + count // 10_000]
    if dtype.kind == "f" and _tiny_share(sample) > 0.01 and not _tiny_share(sample.byteswap()):
        other = dtype.newbyteorder().str
        raise refusal(path, f"its numbers are in the other byte order; pass dtype={other!r}")
    return unflatten(path, values, shape, name)


def _tiny_share(values: Stored) -> float:
    """Return the share of magnitudes so small that only swapped bytes give them."""
    with np.errstate(invalid="ignore"):
        return float(np.mean((values != 0) & (np.abs(values) < 1e-32)))
