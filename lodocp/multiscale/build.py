"""Building the multiscale space, as accurately as its own ideal counterpart warrants.

A probe sets the tolerance of the correctors, and a space that it finds wanting is built again.
"""

import logging
import math
from contextlib import ExitStack
from dataclasses import dataclass

import numpy as np

from lodocp.errors import warn_inaccurate
from lodocp.memory import require_memory
from lodocp.multiscale.basis import Basis
from lodocp.multiscale.correctors import Accuracy, Piece
from lodocp.multiscale.kernel import Kernel
from lodocp.multiscale.memory import basis_bytes, kernel_bytes
from lodocp.multiscale.probe import Probe
from lodocp.multiscale.schedule import Effort, compute_correctors
from lodocp.multiscale.space import BasisSpace
from lodocp.multiscale.sweeps import Sweeps
from lodocp.problem.fine import FineProblem
from lodocp.problem.system import System

logger = logging.getLogger("lodocp")


# The tolerances of a tile, as multiples of the ideal method's relative error.
_RESIDUAL, _CUTOFF = 0.3, 0.7
# Ideal errors above this are taken as this: other targets may be far easier than the probe.
_LARGEST_ERROR = 0.15
_ROUNDS = 4


@dataclass(frozen=True)
class Options:
    """How to build; see `MultiscaleSolver`."""

    method: str
    steps: int | None
    layers: int | str | None
    coupled: bool

    @property
    def paper(self) -> bool:
        """Whether the correctors are the paper's, one by one and uncondensed."""
        return self.method == "schwarz"


def prepare(data: FineProblem, shift: float, options: Options) -> Kernel:
    """Condense the cells and factor the patches, if the whole build can fit. Collective."""
    layers = _first_layers(data, options, _LARGEST_ERROR)
    _require_memory(data, options, layers, kernel_bytes(data, options.coupled, options.paper))
    return Kernel(data, shift if options.coupled else 0, options.paper)


def _require_memory(data: FineProblem, options: Options, layers: int, needed: float = 0) -> None:
    """Refuse a build whose basis, with these layers, does not fit beside `needed` bytes."""
    remedy = "Lower the refinement"
    if options.method != "ideal" or not options.coupled:
        needed += basis_bytes(data, options.coupled, options.paper, layers)
        remedy += ", use method='condensed' with fewer layers and coupled=False"
    require_memory(data.comm, needed, "This build", remedy)


def _first_layers(data: FineProblem, options: Options, cutoff: float) -> int:
    """Return the window to start from: as given, or the least that any coefficient needs."""
    if options.layers is None or options.method == "ideal":
        everything = len(data.hierarchy.coarse.cells)
        # A step of the paper's method reaches three layers further, so this loses nothing.
        return 3 * options.steps + 2 if options.paper and options.steps else everything
    if isinstance(options.layers, int):
        return options.layers
    return max(1, int(math.log(cutoff) / math.log(0.13)))


def build_space(kernel: Kernel, options: Options) -> tuple[BasisSpace, Effort]:
    """Compute the correctors and assemble their space. Collective."""
    if options.method == "ideal":
        return _build(kernel, options, 1e-11)
    if options.steps is not None and options.layers != "auto":
        return _build(kernel, options, 0.0)
    probe = Probe(kernel)
    error = min(max(probe.ideal_error, 1e-8), _LARGEST_ERROR)
    if options.paper:  # Cutting hats one by one breaks the partition of unity.
        error /= (
            len(kernel.data.boundary.free_vertices) ** (1 / kernel.data.hierarchy.dimension) / 4
        )
    tolerance = _rounded(error)
    if options.steps is not None or isinstance(options.layers, int):
        return _build(kernel, options, tolerance / 2)

    for attempt in range(1, _ROUNDS + 1):
        with ExitStack() as cleanup:
            space, effort = _build(kernel, options, tolerance)
            cleanup.callback(space.close)
            shortfall = probe.shortfall(space)
            logger.debug("Tolerance %.3g: %s, shortfall %.2f", tolerance, effort, shortfall)
            if shortfall > 1 and attempt == _ROUNDS:
                warn_inaccurate(
                    f"After {_ROUNDS} attempts the space is still measurably worse than the ideal "
                    "one. Pass more steps and layers, or solve with rtol=..."
                )
            if shortfall <= 1 or attempt == _ROUNDS:
                cleanup.pop_all()
                return space, effort
        del space  # Free its memory before the next is built.
        tolerance /= 2 ** math.ceil(math.log2(1.4 * shortfall))
    raise AssertionError("The last attempt always returns.")


def _rounded(value: float) -> float:
    """Return the nearest rung of a ladder, so that rounding errors cannot change the space."""
    return 2 ** (round(8 * math.log2(value)) / 8)


def _build(kernel: Kernel, options: Options, tolerance: float) -> tuple[BasisSpace, Effort]:
    data = kernel.data
    adapts = options.layers == "auto" and options.method != "ideal"
    # The residual understates the error where the preconditioner is weak.
    weakness = math.sqrt(kernel.smallest_eigenvalue) if options.steps is None else 1
    accuracy = Accuracy(
        options.steps,
        residual=_RESIDUAL * tolerance * _rounded(max(weakness, 0.1)),
        cutoff=_CUTOFF * tolerance if adapts else None,
        split=0 < kernel.coupling < 30 and options.steps is None and not options.paper,
    )
    layers = _first_layers(data, options, _CUTOFF * tolerance)

    def check(layers: int) -> None:
        _require_memory(data, options, layers)

    check(layers)
    pieces, effort = compute_correctors(kernel.patches, options.paper, layers, accuracy, check)
    return assemble_space(kernel, pieces), effort


def assemble_space(kernel: Kernel, pieces: list[Piece]) -> BasisSpace:
    """Return the space of the hats with these corrections. Collective."""
    data, cells = kernel.data, kernel.condensation
    if kernel.sweeps is None:
        return BasisSpace(Basis(data, cells.nodal, Sweeps(data, None), pieces, cells.dtype))
    return BasisSpace(Basis(data, cells.coordinates, kernel.sweeps, pieces, cells.dtype), cells)


def corrected_lift(kernel: Kernel) -> np.ndarray | None:
    """Return the w / s that carries the boundary values and the fine scales of the source.

    It is the boundary values plus one solve in the kernel. Collective.
    """
    data = kernel.data
    if data.is_homogeneous:
        return None
    nothing = np.zeros(data.halo.size)
    values, source = (nothing if x is None else x for x in (data.boundary_values, data.source))
    load = data.mass @ source[:, None] - System(data, kernel.shift) @ (values[:, None] + 0j)
    return 1j * (values[:, None] + kernel.solve(load if kernel.shift else load.real, 1e-11))
