"""Building a whole multiscale space, with every basis function at all fine nodes.

The paper's methods need one, and so do the plain Galerkin answers of the moment space. The default
solver builds a `compressed` one instead, and a whole space only when such an answer is asked for.
"""

import math
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass

from lodocp.arrays import Complexes, Reals
from lodocp.multiscale.lod.correctors import Summand
from lodocp.multiscale.lod.kernel import Kernel, Localization
from lodocp.multiscale.lod.options import Options
from lodocp.multiscale.moments.moment_kernel import MomentKernel
from lodocp.multiscale.paper.ideal import IdealSpace
from lodocp.multiscale.paper.projection_kernel import CondensedKernel, NodalKernel
from lodocp.problem.fine import FineProblem
from lodocp.substructure.decomposition import Decomposition
from lodocp.systems.solver import LinearSolver
from lodocp.systems.space import Space
from lodocp.systems.system import Equation, System


@dataclass(frozen=True)
class WholeSpace:
    """All that the build of a whole space leaves.

    Attributes:
        space: The space.
        points: `(basis functions, dimension)`, where each function sits.
        localization: What the correctors took; None if there are none.
    """

    space: Space
    points: Reals
    localization: Localization | None


def build_space(
    cells: Decomposition,
    gamma: float,
    options: Options,
    solver: LinearSolver,
    modes: Sequence[Reals] | None = None,
) -> WholeSpace:
    """Build the whole space of a problem, for plain Galerkin answers. Collective.

    Args:
        cells: The coarse cells or parts.
        gamma: The one that a coupled space serves.
        options: The options of the solver.
        solver: The linear solver of the problem, which answers the boundary values and the source.
        modes: The eigenfunctions of each owned cell, if they are known already.
    """
    # Condense every cell, and find the constraints that define the kernel.
    kernel = make_kernel(solver.fine, cells, gamma, options, modes)

    # Correct the lifts tile by tile, and sum what the tiles give into the basis.
    ideal = _ideal_space(kernel, options)
    space, localization = (ideal, None) if ideal else kernel.corrected(options)

    # Answer the boundary values and the source.
    with ExitStack() as cleanup:
        cleanup.callback(space.close)
        if not solver.fine.equation.is_homogeneous:
            space.offset = kernel.offset(solver)
        cleanup.pop_all()
    return WholeSpace(space, kernel.points, localization)


def restore_space(
    kernel: Kernel,
    options: Options,
    summands: list[Summand],
    offset: Complexes | None,
    localization: Localization | None,
) -> WholeSpace:
    """Put a space together again from its stored basis and offset. Collective.

    Args:
        kernel: The problem's kernel, condensed anew.
        options: The options that the space was built with.
        summands: The stored basis in this rank's cells. The list is emptied.
        offset: `(local dofs, 1)`, the answer to the boundary values and the source, if any.
        localization: What the correctors took.
    """
    space = _ideal_space(kernel, options) or kernel.span(summands)
    space.offset = offset
    return WholeSpace(space, kernel.points, localization)


def make_kernel(
    fine: FineProblem,
    cells: Decomposition,
    gamma: float,
    options: Options,
    modes: Sequence[Reals] | None = None,
) -> Kernel:
    """Condense every cell, and return the kernel of a whole space. Collective.

    Args:
        fine: The problem.
        cells: The coarse cells or parts.
        gamma: The one that a coupled space serves.
        options: They name the space and the method.
        modes: The eigenfunctions of each owned cell, if they are known already.
    """
    remedy = "Give a finite rtol."
    fine.require_no_controlled_wall("A plain Galerkin answer in the multiscale space", remedy)
    operator = System.of(fine, Equation.ENERGY)
    if options.coupled:
        operator = System(fine, 1 / math.sqrt(gamma))
    if options.space == "moments":
        return MomentKernel.of(operator, cells, options, modes)
    return NodalKernel(operator) if options.method == "schwarz" else CondensedKernel(operator)


def _ideal_space(kernel: Kernel, options: Options) -> IdealSpace | None:
    """Return the paper's coupled ideal space, which needs no basis, if that is asked for."""
    if isinstance(kernel, CondensedKernel) and options.method == "ideal" and options.coupled:
        return IdealSpace(kernel.domain)
    return None
