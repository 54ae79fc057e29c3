"""Checking that every rank was given the same data, as an unseeded random field is not."""

import zlib
from collections.abc import Mapping
from contextlib import suppress
from numbers import Real

import dolfinx
import numpy as np
import ufl
from ufl.corealg.traversal import unique_pre_traversal

from lodocp.arrays import Reals
from lodocp.data.data_types import PointFunction, is_ufl, real_array
from lodocp.errors import warn_inaccurate
from lodocp.meshes.geometry import format_point
from lodocp.meshes.hierarchy import Hierarchy
from lodocp.parallel import require_same
from lodocp.raster import Raster, checksum_of

# At most this many cells serve to compare functions of x.
_WITNESSES = 256


def require_agreement(name: str, value: object, hierarchy: Hierarchy, nodal: bool = False) -> None:
    """Refuse data that differs between ranks. Collective.

    A function of x that differs draws only a warning: it may look up data that its rank holds.

    Args:
        name: The argument's name.
        value: What the user passed.
        hierarchy: The meshes.
        nodal: Whether a sequence of numbers stands for this rank's nodal values.
    """
    if hierarchy.comm.size == 1:
        return
    require_same(hierarchy.comm, **{name: _summary(value, nodal)})
    parts = (
        [value[key] for key in sorted(value, key=str)] if isinstance(value, Mapping) else [value]
    )
    for part in parts:
        if callable(part) and not is_ufl(part) and not isinstance(part, ufl.Form):
            _compare_function(name, part, hierarchy)


def require_same_facets(name: str, selection: object, hierarchy: Hierarchy) -> None:
    """Refuse a choice of facets that differs between ranks. Indices are each rank's own."""
    is_array = isinstance(selection, np.ndarray)
    require_agreement(name, "an array" if is_array else selection, hierarchy)


def _summary(value: object, nodal: bool) -> str:
    """Describe all that must be the same on every rank, in words fit for a message."""
    if isinstance(value, Raster):
        return f"a Raster with checksum {checksum_of(value)}"
    if isinstance(value, ufl.Form):
        terms = [(term.integral_type(), term.subdomain_id()) for term in value.integrals()]
        integrands = [_described(term.integrand()) for term in value.integrals()]
        return f"a form with the terms {list(zip(terms, integrands, strict=True))}"
    if is_ufl(value):
        return _described(value)
    if callable(value):
        return "a function of x"
    if isinstance(value, Mapping):
        return str(sorted((str(tag), _summary(part, False)) for tag, part in value.items()))
    if isinstance(value, np.ndarray) and not value.ndim:
        value = value.item()
    if isinstance(value, list | tuple | set | np.ndarray):
        if nodal:
            return "nodal values"
        parts = [_summary(part, False) for part in value]
        return f"[{', '.join(sorted(parts) if isinstance(value, set) else parts)}]"
    if isinstance(value, Real):
        return repr(float(value))
    if isinstance(value, str):
        return repr(value)
    return "None" if value is None else f"a {type(value).__name__}"


def _described(expression: ufl.core.expr.Expr) -> str:
    """Describe a UFL expression by the numbers in it, and by a checksum of the operations.

    UFL's own signature would not do: it has the numbers of the mesh and of the Functions, which
    depend on what else a rank has made.
    """
    nodes = list(unique_pre_traversal(expression))
    kinds = dolfinx.fem.Constant | ufl.classes.ScalarValue
    numbers = [node for node in nodes if isinstance(node, kinds)]
    values = [node.value() if callable(node.value) else node.value for node in numbers]
    constants = sorted(str(np.asarray(value).tolist()) for value in values)
    operations = [type(node).__name__ for node in nodes]
    operations += [str(node.ufl_element()) for node in nodes if isinstance(node, ufl.Coefficient)]
    for node in nodes:
        if isinstance(node, ufl.classes.MultiIndex):
            operations += [str(i) for i in node.indices() if isinstance(i, ufl.classes.FixedIndex)]
    checksum = zlib.crc32(" ".join(sorted(operations)).encode())
    return f"UFL with the constants {constants} and the checksum {checksum}"


def _compare_function(name: str, function: PointFunction, hierarchy: Hierarchy) -> None:
    corners = hierarchy.witnesses[:: len(hierarchy.witnesses) // _WITNESSES + 1]
    points = np.concatenate([corners[:, 0], corners[:, -1], corners.mean(axis=1)])
    x = np.pad(points.T, [(0, 3 - hierarchy.dimension), (0, 0)])
    mine: Reals | None = None
    with suppress(Exception), np.errstate(all="ignore"):  # It need not work off its own rank.
        values = real_array(name, function(x), "real")
        mine = np.broadcast_to(values, (*values.shape[:-1], len(points))).reshape(-1, len(points))
    known = [values for values in hierarchy.comm.allgather(mine) if values is not None]
    for values in (values for values in known if values.shape == known[0].shape):
        size = abs(values[np.isfinite(values)]).max(initial=0)
        same = np.isclose(values, known[0], rtol=1e-9, atol=1e-12 * size, equal_nan=True).all(0)
        if not same.all():
            warn_inaccurate(
                f"{name} returns different values on different ranks, as at "
                f"{format_point(points[~same][0])}, and each rank uses its own. If it is random, "
                "give it the same seed on every rank."
            )
            return
