"""How far a state is from its target, beside how far it would be without any control."""

import numpy as np

from lodocp.arrays import Reals
from lodocp.errors import warn_user
from lodocp.optimization.optima import Optima

# Below this share of the target's own size, the uncontrolled state counts as being on the target.
ON_TARGET = 1e-9
# Above this misfit the control does nothing worth the name.
_IDLE = 0.99


def uncontrolled_distances(optima: Optima) -> Reals:
    """Return `(columns,)`, the distance of each target from the state of u = 0. Collective.

    If A is singular, that state is free up to constants, and takes the constants nearest to the
    target. A distance that is only rounding is returned as zero.
    """
    fine = optima.model.fine
    observation = optima.options.observation
    wanted = optima.targets.values
    lack = wanted if fine.equation.is_at_rest else wanted - optima.model.exact.uncontrolled_seen
    lack = fine.equation.centred_in(observation, lack)
    squares = observation.squares(lack) + optima.targets.unsampled
    whole = squares if lack is wanted else observation.squares(wanted)
    return np.sqrt(squares * (squares > ON_TARGET**2 * whole))


def misfits(optima: Optima) -> Reals:
    """Return `(columns,)`, each misfit |y - y_d| / |y_0 - y_d|, with y_0 for u = 0.

    Where the uncontrolled state is on the target, the control has nothing to do, and that is 1.
    Without a target it is NaN. Collective.
    """
    if not optima.options.has_target:
        return np.full(len(optima.iterations), np.nan)
    before = uncontrolled_distances(optima)
    after = np.sqrt(optima.squared_distances)
    return np.divide(after, before, out=np.ones_like(after), where=before > 0)


def warn_if_idle(optima: Optima) -> None:
    """Warn if the control does nothing for any of some targets at the default gamma. Collective."""
    values = misfits(optima)
    if is_idle(values) and uncontrolled_distances(optima).all():
        warn_of_default_gamma()


def is_idle(values: Reals) -> bool:
    """Return whether all of some misfits are so near 1 that the control does nothing."""
    return bool(values.min() > _IDLE and values.max() < 1 / _IDLE)


def warn_of_default_gamma() -> None:
    """Tell the user that the control does nothing, and what to do about it."""
    warn_user(
        "At the default gamma of 1 the control does nothing: the state stays as far from the "
        "target as it is without one. Pass misfit=0.5 (--misfit 0.5) to solve, which chooses "
        "the gamma that halves the distance, or give gamma yourself."
    )
