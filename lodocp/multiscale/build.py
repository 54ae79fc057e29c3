"""Building a multiscale space: the offline stage, from top to bottom."""

import math
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass

from lodocp.arrays import Complexes, Reals
from lodocp.multiscale.basis_space import BasisSpace
from lodocp.multiscale.correctors import BasisPart
from lodocp.multiscale.kernel import Kernel
from lodocp.multiscale.moments.moment_kernel import MomentKernel
from lodocp.multiscale.options import Options
from lodocp.multiscale.paper.ideal import IdealSpace
from lodocp.multiscale.paper.projection_kernel import CondensedKernel, NodalKernel
from lodocp.multiscale.schedule import Localization, compute_correctors
from lodocp.problem.fine import FineProblem
from lodocp.problem.iteration import Iteration
from lodocp.problem.space import Space
from lodocp.problem.system import System


@dataclass(frozen=True)
class BuiltSpace:
    """All that the offline stage leaves.

    Attributes:
        options: What was asked for.
        kernel: The kernel that the space is orthogonal to.
        space: The space.
        iteration: The way from its solutions to the fine ones.
        localization: What the correctors took; None if there are none.
    """

    options: Options
    kernel: Kernel
    space: Space
    iteration: Iteration
    localization: Localization | None


def build_space(fine: FineProblem, gamma: float, options: Options) -> BuiltSpace:
    """Build the space of a problem. Collective."""
    # Condense every cell, and find the constraints that define the kernel.
    kernel = make_kernel(fine, gamma, options)

    # Correct the lifts tile by tile, and sum the tiles' parts into the basis.
    ideal = _ideal_space(kernel, options)
    space, localization = (ideal, None) if ideal else _correct(kernel, options)

    # Prepare the check that follows a solve, and answer the boundary values and the source.
    return complete_space(kernel, options, space, localization)


def complete_space(
    kernel: Kernel,
    options: Options,
    space: Space,
    localization: Localization | None,
    earlier: Iteration | None = None,
) -> BuiltSpace:
    """Give a space its iteration, perhaps from an `earlier` one, and its offset. Collective."""
    with ExitStack() as cleanup:
        cleanup.callback(space.close)
        iteration = kernel.iteration(space, earlier)
        if not space.fine.is_homogeneous:
            space.offset = kernel.offset(space, iteration)
        cleanup.pop_all()
    return BuiltSpace(options, kernel, space, iteration, localization)


def restore_space(
    kernel: Kernel,
    options: Options,
    parts: list[BasisPart],
    offset: Complexes | None,
    localization: Localization | None,
) -> BuiltSpace:
    """Put a space together again from its stored basis and offset. Collective."""
    space = _ideal_space(kernel, options) or kernel.span(parts)
    space.offset = offset
    return BuiltSpace(options, kernel, space, kernel.iteration(space), localization)


def make_kernel(
    fine: FineProblem, gamma: float, options: Options, modes: Sequence[Reals] | None = None
) -> Kernel:
    """Return the kernel that the options name, with these slow modes if given. Collective."""
    operator = System(fine, 1 / math.sqrt(gamma) if options.coupled else 0)
    if options.space == "moments":
        return MomentKernel.of(operator, options.degree or 0, modes)
    return NodalKernel(operator) if options.method == "schwarz" else CondensedKernel(operator)


def _ideal_space(kernel: Kernel, options: Options) -> IdealSpace | None:
    """Return the paper's coupled ideal space, which needs no basis, if that is asked for."""
    if isinstance(kernel, CondensedKernel) and options.method == "ideal" and options.coupled:
        return IdealSpace(kernel.domain)
    return None


def _correct(kernel: Kernel, options: Options) -> tuple[BasisSpace, Localization]:
    """Compute the correctors, and again more tightly for as long as the space falls short."""
    tuning = kernel.tuning(options)
    while True:
        parts, localization = compute_correctors(kernel, tuning)
        with ExitStack() as cleanup:
            space = kernel.span(parts)
            cleanup.callback(space.close)
            if tuning.accepts(space):
                cleanup.pop_all()
                return space, localization
        del space  # Free its memory before the next is built.
