"""The types of the package's arrays. Each docstring states the shape."""

import numpy as np
import numpy.typing as npt

Reals = npt.NDArray[np.float64]
Complexes = npt.NDArray[np.complex128]
# Real for a real operator, and complex for a complex one.
Numbers = npt.NDArray[np.float64 | np.complex128]
Indices = npt.NDArray[np.integer]
Mask = npt.NDArray[np.bool_]
