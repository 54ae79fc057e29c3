"""Checking UFL expressions and Functions, and evaluating them in the fine cells."""

import basix
import dolfinx
import numpy as np
import ufl
from ufl.algorithms.analysis import has_type
from ufl.core.expr import Expr

from lodocp.arrays import Reals
from lodocp.compilers.ffcx_cache import compile_expression
from lodocp.meshes.hierarchy import Hierarchy
from lodocp.meshes.nested_hierarchy import NestedHierarchy
from lodocp.parallel import collective, summed


def check_ufl(name: str, expression: Expr, hierarchy: Hierarchy, scalar: bool = True) -> None:
    """Refuse an expression that cannot be evaluated on the fine mesh. Collective.

    Args:
        name: The argument's name, for messages.
        expression: What the user passed.
        hierarchy: The meshes.
        scalar: Whether it must be scalar. Otherwise it may be a diagonal or a full tensor too.
    """
    hierarchy.require_unmoved()
    domain = hierarchy.fine_mesh.ufl_domain()
    dimension = hierarchy.dimension
    with collective(hierarchy.comm):
        if any(other != domain for other in ufl.domain.extract_domains(expression)):
            raise ValueError(
                f"{name} has coordinates, constants or gradients of another mesh. Define it on "
                "problem.mesh, which for NestedMeshes is meshes.fine, or interpolate it into a "
                "Function first."
            )
        if ufl.algorithms.extract_arguments(expression) or expression.ufl_free_indices:
            raise ValueError(f"{name} holds a test or trial function or a free index. Remove it.")
        for function in ufl.algorithms.extract_coefficients(expression):
            if function.x.array.dtype != float:
                raise TypeError(f"{name} must be of type float64, not {function.x.array.dtype}.")
        if scalar and expression.ufl_shape:
            raise ValueError(f"{name} has shape {expression.ufl_shape}, but it must be scalar.")
        if expression.ufl_shape not in ((), (dimension,), (dimension, dimension)):
            raise ValueError(
                f"{name} has shape {expression.ufl_shape}. It must be scalar, of shape "
                f"({dimension},) for a diagonal or of shape ({dimension}, {dimension})."
            )


def degree_of(expression: Expr) -> int:
    """Return UFL's estimate of the polynomial degree in a cell; 0 if it is constant there."""
    lowered = ufl.algorithms.expand_derivatives(expression)
    return ufl.algorithms.estimate_total_polynomial_degree(lowered)


def is_its_interpolant(expression: Expr) -> bool:
    """Return whether continuous UFL is plainly in the fine space: constant, or a P1 Function."""
    if isinstance(expression, dolfinx.fem.Function):
        return expression.ufl_element().embedded_superdegree == 1
    position = has_type(expression, ufl.SpatialCoordinate)
    return not position and not ufl.algorithms.extract_coefficients(expression)


def lives_on_cells(expression: Expr) -> bool:
    """Return whether it holds a discontinuous Function, or the gradient of any Function."""
    functions = ufl.algorithms.extract_coefficients(expression)
    if not all(_is_continuous(function.ufl_element()) for function in functions):
        return True
    return bool(functions) and has_type(
        ufl.algorithms.expand_derivatives(expression), ufl.classes.Grad
    )


def _is_continuous(element: ufl.AbstractFiniteElement) -> bool:
    if element.is_mixed:
        return all(map(_is_continuous, element.sub_elements))
    return not element.is_quadrature and element in ufl.H1


def own_rule(name: str, expression: Expr) -> tuple[Reals, Reals] | None:
    """Return the points `(n, dimension)` and weights `(n,)` of any quadrature Functions, if any."""
    elements = [f.ufl_element() for f in ufl.algorithms.extract_coefficients(expression)]
    leaves = [e for e in ufl.algorithms.extract_sub_elements(elements) if not e.sub_elements]
    rules = [element.custom_quadrature() for element in leaves if element.is_quadrature]
    if not all(np.array_equal(rule[0], rules[0][0]) for rule in rules):
        raise ValueError(f"{name} mixes quadrature Functions of different rules. Use one rule.")
    return rules[0] if rules else None


def midpoint(hierarchy: Hierarchy) -> Reals:
    """Return the midpoint `(1, dimension)` of the reference cell."""
    return np.mean(basix.geometry(hierarchy.fine_mesh.basix_cell()), axis=0, keepdims=True)


def evaluate_ufl(expression: Expr, points: Reals, hierarchy: Hierarchy) -> Reals:
    """Evaluate a UFL expression in every owned fine cell. Collective.

    Args:
        expression: One that `check_ufl` has passed. FFCx compiles it, or finds it in its cache.
        points: `(points, dimension)`, in the reference cell.
        hierarchy: The meshes.

    Returns:
        `(owned fine cells, points, *shape)`.
    """
    # FFCx needs a mesh, which an expression loses when it simplifies to a constant.
    expression = expression + dolfinx.fem.Constant(
        hierarchy.fine_mesh, np.zeros(expression.ufl_shape)
    )
    for function in ufl.algorithms.extract_coefficients(expression):
        function.x.scatter_forward()
    compiled = compile_expression(expression, points, hierarchy.comm)
    cells = np.arange(hierarchy.children.size, dtype=np.int32)
    shape = (len(cells), len(points), *expression.ufl_shape)
    if not len(cells):
        return np.empty(shape)
    return compiled.eval(hierarchy.fine_mesh, cells).reshape(shape)


def values_in(space: dolfinx.fem.FunctionSpace, field: object) -> Reals | None:
    """Return a copy of the `(local dofs,)` values of a real Function with this scalar element.

    The Function may be one component of a vector or mixed Function, whose array it then shares.
    Anything else gives None.
    """
    if not isinstance(field, dolfinx.fem.Function) or field.x.array.dtype.kind != "f":
        return None
    theirs = field.function_space
    if theirs.mesh is not space.mesh or theirs.ufl_element() != space.ufl_element():
        return None
    if theirs == space:
        return field.x.array.astype(float)
    index_map = space.dofmap.index_map
    values = np.empty(index_map.size_local + index_map.num_ghosts)
    values[space.dofmap.list] = field.x.array[theirs.dofmap.list]
    return values


def from_coarse_cells(field: object, hierarchy: Hierarchy) -> dolfinx.fem.Function | None:
    """Return a real, scalar DG0 Function of the coarse mesh on the fine one, and None for others.

    Collective if it is such a Function.
    """
    if not isinstance(field, dolfinx.fem.Function) or field.x.array.dtype.kind != "f":
        return None
    if not isinstance(hierarchy, NestedHierarchy):
        return None
    space = field.function_space
    coarse = hierarchy.coarse
    if space.mesh is not hierarchy.given or field.ufl_shape or space.element.space_dimension > 1:
        return None
    values = np.zeros(len(coarse.cells))
    values[coarse.cell_of] = field.x.array[space.dofmap.list[: len(coarse.cell_of), 0]]
    inherited = hierarchy.inherit(summed(hierarchy.comm, values)[coarse.owned])
    return hierarchy.cell_function(field.name, inherited[:, None])
