"""Rough coefficients to try the solver on: the paper's two, and two of high contrast."""

from collections.abc import Callable

import numpy as np

from lodocp.arrays import Reals
from lodocp.errors import positive
from lodocp.raster import Raster

__all__ = ["channels", "heterogeneous", "inclusions", "oscillatory"]


def oscillatory(epsilon: float) -> Callable[[Reals], Reals]:
    """Return the paper's first example: a scalar of period `epsilon`, between 1.2 and 20.

    It is a function of `(3, n)` points, of which it reads x and y.
    """
    frequency = 2 * np.pi / positive("epsilon", epsilon)

    def coefficient(x: Reals) -> Reals:
        across = 2 + 1.8 * np.sin(frequency * x[0])
        phase = frequency * x[1]
        return across / (2 + 1.8 * np.cos(phase)) + (2 + np.sin(phase)) / across

    return coefficient


def heterogeneous(seed: int = 2021) -> Raster:
    """Return the paper's second example: a random diagonal tensor between 1 and 1350.

    The paper's own field is not published. This one has its 40 by 40 cells and its range.
    """
    noise = np.random.RandomState(seed).uniform(size=(2, 40, 40))
    noise -= noise.min(axis=(1, 2), keepdims=True)
    noise /= noise.max(axis=(1, 2), keepdims=True)
    return Raster(1 + 1349 * noise, dimension=2)


def inclusions(contrast: float, seed: int = 0) -> Raster:
    """Return 64 by 64 cells of value 1, with scattered 2 by 2 blocks of value `contrast`.

    Args:
        contrast: The value in the blocks, which may be below 1.
        seed: Chooses which of the 16 by 16 places have a block: about half of them.
    """
    present = np.random.RandomState(seed).uniform(size=(16, 16)) < 0.5
    inside = np.kron(present, np.pad(np.ones((2, 2)), 1)) > 0
    return Raster(np.where(inside, positive("contrast", contrast), 1.0), dimension=2)


def channels(contrast: float, seed: int = 0) -> Raster:
    """Return 64 by 64 cells of value 1, crossed by five winding channels of value `contrast`.

    Args:
        contrast: The value in the channels, which may be below 1.
        seed: Chooses how they wind. They run along x, and end just short of the boundary.
    """
    random = np.random.RandomState(seed)
    y, x = (np.mgrid[:64, :64] + 0.5) / 64
    inside = np.zeros((64, 64), dtype=bool)
    for height in np.linspace(0.14, 0.86, 5):
        waves = random.uniform(0.8, 2.0)
        phase = random.uniform()
        inside |= abs(y - height - 0.05 * np.sin(2 * np.pi * (waves * x + phase))) < 0.018
    inside &= abs(x - 0.5) < 0.45
    return Raster(np.where(inside, positive("contrast", contrast), 1.0), dimension=2)
