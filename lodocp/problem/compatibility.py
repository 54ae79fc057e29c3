"""The compatibility condition: what flows into a floating piece of the domain must flow out.

The functions here check data against that condition, or make them meet it. For a regular state
equation they do nothing. All are collective.
"""

from collections.abc import Callable

import numpy as np

from lodocp.arrays import Mask, Reals
from lodocp.errors import InfeasibleError, warn_user
from lodocp.meshes.pieces import unheld_pieces
from lodocp.parallel import maximum_norm
from lodocp.problem.operators import Operator
from lodocp.problem.state_equation import StateEquation

# A net inflow below this share of the gross flows is taken for rounding.
_IMBALANCE = 1e-6
# An operator does not see a constant if its terms cancel to this share.
_CANCELLED = 1e-10


def _sees(equation: StateEquation, operator: Operator) -> Mask:
    """Return the mask of the floating pieces whose constant an operator sees."""
    null_space = equation.null_space
    if operator.columns is None:
        return null_space.totals(operator.load(np.ones((len(operator.rows), 1))))[:, 0] != 0
    loads = operator.columns.loads[:, operator.rows]
    net, gross = (null_space.totals(part) for part in (loads, abs(loads)))
    return (abs(net) > _CANCELLED * gross).any(axis=1)


def closed_pores(
    equation: StateEquation, observation: Operator, control: Operator, fixed: Mask
) -> Mask | None:
    """Return the nodes of the floating pieces whose optimum nothing determines, and warn.

    Such a piece lacks the control or the observation. A piece with a source, a flux or an actuator
    is left to be refused, since what flows in there has no way out.
    """
    if not equation.is_singular:
        return None
    null_space = equation.null_space
    comm = equation.mass.hierarchy.comm
    is_controlled = _sees(equation, control)
    forcing = equation.forcing
    total = 0.0 if forcing is None else comm.allreduce(abs(forcing).sum())
    is_fed = equation.inflows()[1][:, 0] > 1e-12 * total  # Projecting a source leaves less.
    if control.columns is not None:
        is_fed |= null_space.totals(abs(control.columns.loads)).any(axis=1)
    is_closed = ~(_sees(equation, observation) & is_controlled) & ~is_fed
    closed = null_space.basis @ (1.0 * is_closed) > 0
    if not is_closed.any() or not comm.allreduce(int(not (closed | fixed).all())):
        return None
    volumes = null_space.volumes[:, 0] * is_closed
    warn_user(
        f"{is_closed.sum():,} closed pore(s), {volumes.sum() / equation.volume:.2%} of the "
        "domain, have no Dirichlet part, and the control does not reach them or nothing "
        "observes them. Their state is 0. The largest is "
        f"{null_space.name(int(volumes.argmax()))}."
    )
    return closed


def require_regular(equation: StateEquation) -> None:
    """Refuse a floating piece in a problem whose `dirichlet` shows that none was meant."""
    if equation.is_singular:
        raise ValueError(
            f"dirichlet marks no boundary facet of {equation.null_space.name(0)}, so the state is "
            "not determined. Mark at least one whole facet; a marker must hold at all of "
            "its nodes. If there is to be no Dirichlet part, pass dirichlet=False."
        )


def require_constant_null_space(equation: StateEquation) -> None:
    """Refuse a steady equation in which A and A^T do not both have the constants as null space.

    That is a piece with a flow, but with nothing to fix the level of the state. The condition under
    which it has a solution is then not that the loads sum to zero.
    """
    hierarchy = equation.mass.hierarchy
    stiffness = equation.stiffness
    is_held_by_nodes = not (equation.null_space.sees_constants or equation.is_singular)
    if is_held_by_nodes or stiffness.transposed is stiffness:
        return
    parts = (stiffness.transposed.row_sums(), stiffness.transposed.row_sizes())
    sums, sizes = map(hierarchy.summed_at_nodes, parts)
    held = equation.held | (abs(sums) > _CANCELLED * sizes)
    of_adjoint = unheld_pieces(hierarchy, equation.domain.region.cells, held)[0] >= 0
    differs = of_adjoint != (equation.null_space.basis.sum(axis=1) > 0)
    places = [equation.domain.place(row) for row in np.flatnonzero(differs)[:1]]
    for place in hierarchy.comm.allreduce(places)[:1]:
        raise ValueError(
            "The form is not coercive, and its matrix is singular: the part of the domain at "
            f"{place} has a flow, but no Dirichlet part, Robin wall or reaction. Give the state "
            "where the flow enters, add one of the others, or state the problem in time."
        )


def require_determined(equation: StateEquation, operator: Operator, fault: str) -> None:
    """Refuse a floating piece whose constant the observation or the control does not see."""
    if not equation.is_singular:
        return
    for piece in np.flatnonzero(~_sees(equation, operator)).tolist():
        raise ValueError(
            f"The optimum is not determined: {equation.null_space.name(piece)} {fault}, and has no "
            "Dirichlet part, Robin wall or reaction. Give it one of these, or leave it out."
        )


def _require_balance(
    equation: StateEquation, what: str, least: Reals, most: Reals, kind: type[ValueError]
) -> None:
    """Raise an error of this kind if a net inflow between two `(pieces, 1)` limits is not zero."""
    for piece in np.flatnonzero(np.maximum(least, -most) > 0).tolist():
        net = least[piece, 0] if least[piece, 0] > 0 else most[piece, 0]
        raise kind(
            f"{what} cannot balance the source and the flux: a net {abs(net):.5g} flows "
            f"{'into' if net > 0 else 'out of'} {equation.null_space.name(piece)}, which has no "
            "Dirichlet part, Robin wall or reaction. Make the total zero, or add one of those."
        )


def _net_inflows(equation: StateEquation, load: Reals) -> Reals:
    """Return the `(pieces, 1)` net inflows with a control's load; zero where they are rounding."""
    net, gross = equation.inflows(load)
    return net * (abs(net) > _IMBALANCE * gross)


def require_solvable(equation: StateEquation, load: Reals, has_obstacle: bool = False) -> None:
    """Refuse the `(local dofs, 1)` load of a control if the equation has no solution for it.

    An obstacle takes up any load that presses the state onto it.
    """
    net = _net_inflows(equation, load)
    what = "This control and the obstacle" if has_obstacle else "This control"
    _require_balance(equation, what, net, net + np.inf if has_obstacle else net, ValueError)


def require_solvable_within(
    equation: StateEquation, control: Operator, lower: Reals, upper: Reals
) -> None:
    """Refuse `(rows, 1)` bounds on a control if the equation has a solution for none within."""
    if not equation.is_singular:
        return
    totals = equation.null_space.totals
    if control.columns is not None and (totals(control.columns.loads) < 0).any():
        return  # The least inflow is then not that of the lower bounds. The solve will tell.
    limits = []
    for side, sign in ((lower, -1), (upper, 1)):
        is_open = np.isinf(side)
        net = _net_inflows(equation, control.load(np.where(is_open, 0, side)))
        opening = totals(control.load(1.0 * is_open * control.rows[:, None]))
        limits.append(np.where(opening > 0, sign * np.inf, net))
    what = "A control within these bounds"
    _require_balance(equation, what, limits[0], limits[1], InfeasibleError)


def balancing_constants(
    equation: StateEquation,
    operator: Operator,
    values: Reals,
    clip: Callable[[Reals], Reals] | None,
) -> Reals | float:
    """Return the constant on each floating piece with which a distributed control balances it.

    Args:
        equation: The state equation.
        operator: The control operator.
        values: `(local dofs, columns)`, v. The control is clip(v + constants).
        clip: A rising function of each value; None for the identity.

    Returns:
        `(local dofs, columns)`, or zero if there is no floating piece.
    """
    if not equation.is_singular:
        return 0.0
    null_space = equation.null_space
    basis = null_space.basis
    given = equation.inflows()[0]

    def net_inflows(control: Reals) -> Reals:
        return given + null_space.totals(operator.load(control))

    if clip is None:
        return basis @ (-net_inflows(values) / null_space.totals(operator.load(1 + 0 * values)))
    # The net inflow rises with the constant. Bisect in the variable t of the constant sinh(t).
    unit = maximum_norm(equation.mass.hierarchy.comm, values) or 1.0
    t = np.zeros((basis.shape[1], values.shape[1]))
    for width in 40 * 0.5 ** np.arange(60):
        t -= width * np.sign(net_inflows(clip(values + basis @ (unit * np.sinh(t)))))
    return basis @ (unit * np.sinh(t))


def balanced_forces(equation: StateEquation, forces: Reals) -> Reals:
    """Scale two opposite `(2, local dofs, 1)` additive loads so that they cancel on each piece."""
    if not equation.is_singular:
        return forces
    null_space = equation.null_space
    totals = np.array([null_space.totals(side) for side in forces])
    excess = 1 - totals.min(axis=0) / np.maximum(totals, np.finfo(float).tiny)
    return forces * (1 - np.array([null_space.basis @ side for side in excess]))


def levelled_state(equation: StateEquation, state: Reals, lower: Reals, upper: Reals) -> Reals:
    """Add to a state on each floating piece the constant that lets it pass its bounds least."""
    if not equation.is_singular:
        return state
    basis = equation.null_space.basis
    nodes, pieces = basis.nonzero()
    excess = np.full((2, basis.shape[1]), -np.inf)
    np.maximum.at(excess[0], pieces, (lower - state)[nodes, 0])
    np.maximum.at(excess[1], pieces, (state - upper)[nodes, 0])
    below, above = np.max(equation.mass.hierarchy.comm.allgather(excess), axis=0)
    worst = np.maximum((below + above) / 2, 0)
    return state + basis @ np.clip(0, below - worst, worst - above)[:, None]
