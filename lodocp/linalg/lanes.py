"""Doing the same sum for several cells at once, one in each *lane* of the vector registers.

A cell's sparse rows are too short for a compiler to vectorize, but all cells share one pattern. So
eight of them are stored side by side: real numbers as `(n, LANES)`, and complex ones as
`(n, 2, LANES)` with the real parts first. In compiled code, `load(array, i)` gives the eight
numbers as one value, which `+`, `-` and `*` combine lane by lane.
"""

import math
import operator
from collections.abc import Callable, Sequence

import numpy as np
import numpy.typing as npt
from llvmlite import ir
from numba.core import types
from numba.core.base import BaseContext
from numba.core.typing import Signature
from numba.extending import intrinsic, models, overload, register_model

from lodocp.arrays import Complexes, Indices, Numbers, Reals
from lodocp.linalg.jit import Intrinsic, compiled, prefetch

LANES = 8
_VECTOR = ir.VectorType(ir.DoubleType(), LANES)
_FUSED = ("contract",)
_CACHE_LINE, _READ_AHEAD = 64, 4096  # bytes
# The LLVM vectors of a value: its real parts, and its imaginary parts if it has any.
Parts = list[ir.Value]


def zeros(shape: tuple[int, ...], dtype: npt.DTypeLike) -> Reals:
    """Return room for real or complex numbers of this shape in every lane."""
    shape = (*shape, 2, LANES) if np.dtype(dtype).kind == "c" else (*shape, LANES)
    return aligned(math.prod(shape), np.float64).reshape(shape)


def aligned(size: int, dtype: npt.DTypeLike) -> Reals:
    """Return flat zeros that start on a cache line."""
    spare = np.zeros(size + _CACHE_LINE, dtype)
    return spare[-spare.ctypes.data % _CACHE_LINE // spare.itemsize :][:size]


def pack(values: Numbers, out: Reals | None = None) -> Reals:
    """Put `(cells, n)` numbers side by side, in groups; the last cell fills the spare lanes."""
    groups = -(-len(values) // LANES)
    out = zeros((groups, values.shape[1]), values.dtype) if out is None else out
    for number, group in enumerate(out):
        some = values[np.minimum(number * LANES + np.arange(LANES), len(values) - 1)].T
        if np.iscomplexobj(values):
            group[:, 0], group[:, 1] = some.real, some.imag
        else:
            group[:] = some
    return out


@compiled
def read_lane(x: Complexes, rows: Indices, column: int, out: Reals, lane: int) -> None:
    """Copy `x[rows, column]` to one lane; a row of -1 reads as zero."""
    for i in range(len(rows)):
        z = x[np.uint64(rows[i]), np.uint64(column)] if rows[i] >= 0 else 0j
        out[i, 0, np.uint64(lane)], out[i, 1, np.uint64(lane)] = z.real, z.imag


@compiled
def add_lane(
    values: Reals, lane: int, weights: Reals, y: Complexes, rows: Indices, column: int
) -> None:
    """Add one lane to `y[rows, column]`, times the weights if there are any; -1 drops a row."""
    for i in range(len(rows)):
        if rows[i] >= 0:
            real, imaginary = values[i, 0, np.uint64(lane)], values[i, 1, np.uint64(lane)]
            weight = weights[i] if len(weights) else 1.0
            y[np.uint64(rows[i]), np.uint64(column)] += complex(weight * real, weight * imaginary)


@compiled
def stream(array: Reals, index: int) -> Reals:
    """Do as `load` in a loop that runs through a large array, and fetch what comes later."""
    start, size = (
        np.int64(array.ctypes.data) + _READ_AHEAD,
        (array.ndim - 1) * LANES * array.itemsize,
    )
    for offset in range(0, size, _CACHE_LINE):
        prefetch(start + np.int64(index) * size + offset)
    return load(array, index)


class _Lanes(types.Type):
    """Numba's type for one real or complex number in each lane."""

    def __init__(self, parts: int) -> None:
        self.parts = parts
        super().__init__(f"Lanes({parts})")


@register_model(_Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: object, kind: _Lanes) -> None:
        super().__init__(manager, kind, ir.ArrayType(_VECTOR, kind.parts))


def _split(builder: ir.IRBuilder, value: ir.Value) -> Parts:
    return [builder.extract_value(value, part) for part in range(value.type.count)]


def _join(builder: ir.IRBuilder, parts: Parts) -> ir.Value:
    value = ir.Constant(ir.ArrayType(_VECTOR, len(parts)), None)
    for number, part in enumerate(parts):
        value = builder.insert_value(value, part, number)
    return value


def _padded(parts: Parts, count: int) -> Parts:
    return parts + [ir.Constant(_VECTOR, None)] * (count - len(parts))


def _places(
    context: BaseContext, builder: ir.IRBuilder, kinds: Signature, values: Sequence[ir.Value]
) -> Parts:
    """Return the addresses of the parts of `array[index]`, which are the first two arguments."""
    data = context.make_array(kinds.args[0])(context, builder, values[0]).data
    index, count = (
        context.cast(builder, values[1], kinds.args[1], types.intp),
        kinds.args[0].ndim - 1,
    )
    first = builder.mul(index, index.type(count * LANES))
    places = (builder.gep(data, [builder.add(first, index.type(k * LANES))]) for k in range(count))
    stored = ir.VectorType(context.get_value_type(kinds.args[0].dtype), LANES)
    return [builder.bitcast(place, stored.as_pointer()) for place in places]


@intrinsic
def load(_: object, array: types.Array, index: types.Integer) -> Intrinsic | None:
    """Return `array[index]` of a contiguous array, which may be kept in single precision."""

    def generate(
        context: BaseContext, builder: ir.IRBuilder, kinds: Signature, values: Sequence[ir.Value]
    ) -> ir.Value:
        parts = [builder.load(place, align=4) for place in _places(context, builder, kinds, values)]
        return _join(builder, [builder.fpext(part, _VECTOR) for part in parts])

    return (_Lanes(array.ndim - 1)(array, index), generate) if array.layout == "C" else None


@intrinsic
def store(_: object, array: types.Array, index: types.Integer, value: _Lanes) -> Intrinsic | None:
    """Set `array[index]` of a contiguous array. A real value may go into a complex one."""

    def generate(
        context: BaseContext, builder: ir.IRBuilder, kinds: Signature, values: Sequence[ir.Value]
    ) -> None:
        places = _places(context, builder, kinds, values)
        for part, place in zip(
            _padded(_split(builder, values[2]), len(places)), places, strict=True
        ):
            builder.store(part, place, align=8)

    return (types.void(array, index, value), generate) if array.layout == "C" else None


@intrinsic
def zero(_: object, like: types.Array) -> Intrinsic:
    """Return zeros, real or complex like the numbers of an array."""
    count = like.ndim - 1
    return _Lanes(count)(like), lambda _, builder, *rest: _join(builder, _padded([], count))


def _lanewise(formula: Callable[[ir.IRBuilder, Parts, Parts], Parts]) -> Callable[..., object]:
    """Return the compiled function of two values, given how to get the parts of its result."""

    def generate(
        context: BaseContext, builder: ir.IRBuilder, kinds: Signature, values: Sequence[ir.Value]
    ) -> ir.Value:
        return _join(builder, formula(builder, *(_split(builder, value) for value in values)))

    return intrinsic(lambda _, a, b: (_Lanes(max(a.parts, b.parts))(a, b), generate))


def _by_parts(instruction: str) -> Callable[..., object]:
    def formula(builder: ir.IRBuilder, a: Parts, b: Parts) -> Parts:
        pairs = zip(_padded(a, len(b)), _padded(b, len(a)), strict=True)
        return [getattr(builder, instruction)(x, y, flags=_FUSED) for x, y in pairs]

    return _lanewise(formula)


def _product(builder: ir.IRBuilder, a: Parts, b: Parts) -> Parts:
    terms = [builder.fmul(x, y, flags=_FUSED) for x in a for y in b]
    if len(terms) < 4:
        return terms
    return [builder.fsub(*terms[::3], flags=_FUSED), builder.fadd(*terms[1:3], flags=_FUSED)]


def _define(symbol: Callable[..., object], function: Callable[..., object]) -> None:
    @overload(symbol)
    def choose(a, b):  # type: ignore[no-untyped-def]  # noqa: ANN001, ANN202
        # Numba compares this signature with the lambda's, annotations included.
        return (lambda a, b: function(a, b)) if isinstance(a, _Lanes) else None


_define(operator.add, _by_parts("fadd"))
_define(operator.sub, _by_parts("fsub"))
_define(operator.mul, _lanewise(_product))
# The product of the real parts, plus i times that of the imaginary parts.
times_by_parts = _by_parts("fmul")
