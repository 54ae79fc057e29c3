"""The choices that define a multiscale space."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Options:
    """The checked arguments of `MultiscaleSolver`, which explains them.

    The defaults are what a file of format version 1 means by leaving a field out.
    """

    method: str
    steps: int | None
    layers: int | str | None
    coupled: bool
    space: str = "paper"
    degree: int | None = None
    rtol: float | None = None
    parts: int | None = None
