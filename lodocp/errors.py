"""The package's own exception and warning, and checks of scalar arguments."""

import contextlib
import math
import os
import warnings
from numbers import Integral, Real
from typing import Any, Self

# How the message of a `ConvergenceError` ends if it holds an answer.
BEST_ITERATE = " The best iterate is in .solution."


class ConvergenceError(RuntimeError):
    """An iteration stopped short of its tolerance.

    Attributes:
        solution: The best iterate as a `Solution`, or None if the failure came before any.
            It belongs to this process's meshes, so a pickled copy of the error has None.
    """

    def __init__(self, message: str, solution: Any = None) -> None:
        super().__init__(message)
        self.solution = solution

    def __reduce__(self) -> tuple[type[Self], tuple[object, ...], dict[str, object]]:
        """Pickle all but the iterate."""
        return type(self), self.args, vars(self) | {"solution": None}


class InfeasibleError(ConvergenceError, ValueError):
    """No control meets all the limits that the call has set.

    Attributes:
        solution: The nearest answer that was found, whose state is that of its control. It is None
            if the data alone show that there is no solution.
        relaxation: With actuators, the least amount by which all `state_bounds` can be widened so
            that they can be met. Otherwise it is None.
    """

    def __init__(self, message: str, solution: Any = None, relaxation: float | None = None) -> None:
        super().__init__(message, solution)
        self.relaxation = relaxation


class TooLargeError(MemoryError):
    """A `MemoryError` whose message already names a remedy."""


class AccuracyWarning(UserWarning):
    """The meshes or options are likely to give a poor answer."""


def integer(name: str, value: object, minimum: int, otherwise: str = "") -> int:
    """Return an argument as an integer, or say what is wrong with it.

    Args:
        name: The name of the argument, for the message.
        value: What the user passed. A bool is refused.
        minimum: The least that is allowed.
        otherwise: What else the message offers, such as " or None".
    """
    message = f"{name} must be an integer of at least {minimum}{otherwise}, not {value!r}."
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise TypeError(message)
    if int(value) < minimum:
        raise ValueError(message)
    return int(value)


def positive(name: str, value: object, below: float = math.inf) -> float:
    """Return the argument as a number between 0 and `below`, or say what is wrong with it."""
    limit = "" if below == math.inf else f" below {below:g}"
    message = f"{name} must be a finite, positive number{limit}, not {value!r}."
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(message)
    if not 0 < float(value) < below:
        raise ValueError(message)
    return float(value)


def warn_user(message: str, category: type[Warning] = UserWarning) -> None:
    """Issue a warning from the user's line that called into the package."""
    skipped = (os.path.dirname(__file__) + os.sep, contextlib.__file__.removesuffix(".py"))
    warnings.warn(message, category, skip_file_prefixes=skipped, stacklevel=2)


def warn_inaccurate(message: str) -> None:
    """Issue an `AccuracyWarning` from the user's line that called into the package."""
    warn_user(message, AccuracyWarning)
