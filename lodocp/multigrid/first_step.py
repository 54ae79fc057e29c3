"""When a solve may end with its first step from the start, and how long that step then is.

One step shows nothing of what it leaves, so the build tries the start on some targets. The trial
also shows by how much the step falls short. A solve that goes on makes up for that by its
acceleration; one that ends here stretches the step instead, which costs nothing.
"""

from typing import NamedTuple

import numpy as np

from lodocp.arrays import Reals

# The steps of a trial, whose last iterate stands for the solution. Two understate what the first
# leaves by up to a quarter on the layers of benchmarks/accuracy.py, and three by 3%.
TRIAL_STEPS = 3
# The stretches that a trial compares. On those layers the best is about 1.1.
STRETCHES = np.linspace(1, 1.2, 21)
# The least remainder that is assumed, whatever the trial shows. benchmarks/accuracy.py checks it.
_LEAST_REMAINDER = 0.04
# The margin on the trial's remainder, for targets unlike its own: a discontinuous one can leave a
# quarter more on those layers. A larger margin makes a second cycle likelier.
_MARGIN = 1.3


class FirstStep(NamedTuple):
    """What a solve assumes of its first step.

    Attributes:
        stretch: The factor on the step, if no other follows it.
        remainder: The error that is then left, over the step's own size.
    """

    stretch: float
    remainder: float


def best_first_step(remainders: Reals) -> FirstStep:
    """Return the stretch that leaves the least in the worst case, with a margin on what it leaves.

    Args:
        remainders: `(STRETCHES, targets)`, the error that each stretch leaves on each of the
            trial's targets, over the size of the step.
    """
    # Of an error that the cycle removes exactly, a stretched step leaves its excess.
    worst = np.maximum(remainders.max(axis=1), STRETCHES - 1)
    best = int(worst.argmin())
    return FirstStep(float(STRETCHES[best]), max(_LEAST_REMAINDER, _MARGIN * float(worst[best])))
