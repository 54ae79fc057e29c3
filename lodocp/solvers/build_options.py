"""Checking the arguments of `MultiscaleSolver`, and filling in their defaults."""

import numpy as np

from lodocp.errors import integer
from lodocp.meshes.nested_hierarchy import NestedHierarchy, nested
from lodocp.multiscale.lod.options import Options
from lodocp.multiscale.moments.moment_kernel import default_degree
from lodocp.problem.fine import FineProblem
from lodocp.solvers.request import checked_rtol
from lodocp.systems.tolerance import DEFAULT_RTOL

METHODS = ("condensed", "schwarz", "ideal")
SPACES = ("moments", "paper")


def checked_options(
    fine: FineProblem,
    method: object,
    steps: object,
    layers: object,
    coupled: object,
    space: object,
    degree: object,
    rtol: object,
    parts: object,
) -> Options:
    """Return the arguments of `MultiscaleSolver` with their defaults filled in. Not collective.

    Raises:
        TypeError: If one has the wrong type.
        ValueError: If one has a wrong value, or does not go with the others or with the problem.
    """
    method = _one_of("method", method, METHODS)
    steps = None if steps is None else integer("steps", steps, 1, " or None")
    if isinstance(layers, str) and layers != "auto":
        raise ValueError(f"layers must be 'auto', None or an integer, not {layers!r}.")
    if not (layers is None or isinstance(layers, str)):
        layers = integer("layers", layers, 1, ", 'auto' or None")
    if method == "ideal" and (steps is not None or isinstance(layers, int)):
        raise ValueError(
            "method='ideal' has no steps or layers to fix. Leave them out, or use 'condensed'."
        )
    usual = "moments" if method == "condensed" else "paper"
    space = usual if space is None else _one_of("space", space, SPACES)
    fixed = (method, steps, layers, _coupled(coupled, fine), space)
    tolerance = checked_rtol(rtol)
    count = _parts(parts, fine)
    if space == "paper":
        what = "The paper's space" + f" of method={method!r}" * (usual == "paper")
        nested(fine.hierarchy, what)
        fine.require_symmetric(what, "Use the default space.")
        fine.require_no_controlled_wall(what, "Use the default space.")
        if fine.active is not None:
            raise ValueError(
                "The paper's space cannot leave out inactive cells. Use space='moments', or give "
                "those cells a small positive coefficient."
            )
        if degree is not None:
            raise ValueError(
                "The paper's space has no degree. Leave it out, or use space='moments'."
            )
        return Options(*fixed, None, tolerance)
    if method == "schwarz":
        raise ValueError(
            "method='schwarz' builds the paper's space. Leave out space='moments', or the method."
        )
    tolerance = tolerance or DEFAULT_RTOL
    if degree is None:
        return Options(*fixed, default_degree(tolerance, fine), tolerance, count)
    if (degree := integer("degree", degree, 0, " or None")) > 2:
        raise ValueError(f"degree must be 0, 1, 2 or None, not {degree}.")
    return Options(*fixed, degree, tolerance, count)


def _parts(parts: object, fine: FineProblem) -> int | None:
    if parts is None:
        return None
    if isinstance(fine.hierarchy, NestedHierarchy):
        raise ValueError(
            "The parts of NestedMeshes are their coarse cells. Leave out parts, or state the "
            "problem on a mesh as it is, such as meshes.fine."
        )
    if (count := integer("parts", parts, 1, " or None")) > fine.hierarchy.block_count:
        raise ValueError(
            f"parts is {count}, but the mesh has only {fine.hierarchy.block_count} cells. Ask for "
            "fewer, or leave it out."
        )
    return count


def _one_of(name: str, value: object, choices: tuple[str, ...]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}.")
    return value


def _coupled(coupled: object, fine: FineProblem) -> bool:
    if not isinstance(coupled, bool | np.bool_ | None):
        raise TypeError(f"coupled must be True, False or None, not {coupled!r}.")
    if coupled:
        fine.require_symmetric("coupled=True", "Leave it out.")
    if coupled and not fine.has_complex_form:
        raise ValueError(
            "coupled=True needs observation and control on the whole domain. Leave it out, or "
            "pass coupled=False."
        )
    return fine.has_complex_form if coupled is None else bool(coupled)
