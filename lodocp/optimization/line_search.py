"""The length of a step on a convex function, from the function's slope alone."""

from collections.abc import Callable


def line_search(slope: Callable[[float], float], precision: float = 0.01) -> float:
    """Return where in (0, 1] a convex function stops falling, or 1 if that is nearly as good.

    Args:
        slope: Takes a step length to the function's derivative there.
        precision: The relative width of the interval at which bisection ends.
    """
    if slope(1.0) <= 0.05 * -slope(0.0) or slope(0.0) >= 0:
        return 1.0
    low = 0.0
    high = 1.0
    while high - low > precision * high:
        middle = (low + high) / 2
        low, high = (low, middle) if slope(middle) > 0 else (middle, high)
    return high
