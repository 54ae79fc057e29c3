"""The choices that define a multiscale space."""

import math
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

    @property
    def is_compressed(self) -> bool:
        """Whether solves start from a compressed space, and the whole space is left for later."""
        return self.space == "moments" and self.method != "ideal" and self.rtol != math.inf
