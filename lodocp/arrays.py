"""The types of the package's arrays. Each docstring states the shape."""

from typing import Any

import numpy as np
import numpy.typing as npt

Reals = npt.NDArray[np.floating]
Complexes = npt.NDArray[np.complexfloating]
# Real for a real operator and complex for a complex one, which only the running program knows.
Numbers = npt.NDArray[Any]
Indices = npt.NDArray[np.integer]
Mask = npt.NDArray[np.bool_]
