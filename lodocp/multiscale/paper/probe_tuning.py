"""Building the paper's space as accurately as its own ideal counterpart warrants.

A probe sets the tolerance of the correctors, and a space that it finds wanting is built again.
"""

import logging
import math

from lodocp.errors import warn_inaccurate
from lodocp.meshes.tiles import TILE_WIDTH
from lodocp.multiscale.lod.basis_space import BasisSpace
from lodocp.multiscale.lod.correctors import Accuracy
from lodocp.multiscale.lod.footprint import basis_bytes, require_build_memory
from lodocp.multiscale.lod.options import Options
from lodocp.multiscale.paper.domain_kernel import DomainKernel
from lodocp.multiscale.paper.hat_coordinates import HatCoordinates
from lodocp.multiscale.paper.probe import Probe

logger = logging.getLogger("lodocp")

# The tolerances of a tile, as multiples of the ideal method's relative error. Smaller ones lengthen
# every build, and larger ones make more builds fail the probe; see the convergence demos.
_RESIDUAL = 0.3
_CUTOFF = 0.7
# Ideal errors above this are taken as this: other targets may be far easier than the probe.
_LARGEST_ERROR = 0.15
# After this many builds the last one stands, with a warning.
_ATTEMPTS = 4


class ProbeTuning:
    """The choice of accuracy for hats that are corrected tile by tile. Collective.

    Args:
        kernel: The kernel on the whole domain, in which the probe finds the ideal solution.
        coordinates: How the basis is written, which sets the memory that the basis takes.
        options: The options of the solver. Steps and layers that they fix are kept.

    Attributes:
        accuracy: That for the next attempt.
        has_probe: Whether `accepts` solves in the space, which must then be factored.
    """

    def __init__(self, kernel: DomainKernel, coordinates: HatCoordinates, options: Options) -> None:
        self._kernel = kernel
        self._coordinates = coordinates
        self._options = options
        self._fine = kernel.fine
        self._attempts = 0
        self._probe: Probe | None = None
        self.require_memory(self._first_layers(_LARGEST_ERROR))
        if options.method == "ideal":
            self._aim_at(1e-11)
        elif options.steps is not None and options.layers != "auto":
            self._aim_at(0.0)
        else:
            probe = Probe(kernel)
            tolerance = _rounded(self._share * min(max(probe.ideal_error, 1e-8), _LARGEST_ERROR))
            adapts = options.steps is None and not isinstance(options.layers, int)
            self._probe = probe if adapts else None
            self._aim_at(tolerance if adapts else tolerance / 2)
        self.has_probe = self._probe is not None

    @property
    def _share(self) -> float:
        """The part of the ideal error that one tile may add."""
        return 1.0

    @property
    def _tile_reach(self) -> float:
        """The mean distance, in cells, from a hat's vertex to the edge of its tiles."""
        return (TILE_WIDTH[self._fine.hierarchy.dimension] + 1) / 2

    @property
    def _unlimited_layers(self) -> int:
        return len(self._fine.nested.coarse.cells)

    def _first_layers(self, cutoff: float) -> int:
        """Return the window to start from: as given, or the least that any coefficient needs."""
        layers = self._options.layers
        if layers is None or self._options.method == "ideal":
            return self._unlimited_layers
        return layers if isinstance(layers, int) else max(1, int(math.log(cutoff, 0.13)))

    def _aim_at(self, tolerance: float) -> None:
        options = self._options
        self._tolerance = tolerance
        adapts = options.layers == "auto" and options.method != "ideal"
        # The residual understates the error where the preconditioner is weak.
        weakness = math.sqrt(self._kernel.smallest_eigenvalue) if options.steps is None else 1
        self.accuracy = Accuracy(
            self._first_layers(_CUTOFF * tolerance),
            options.steps,
            residual=_RESIDUAL * tolerance * _rounded(max(weakness, 0.1)),
            cutoff=_CUTOFF * tolerance if adapts else None,
        )

    def require_memory(self, layers: int) -> None:
        """Refuse to go on if a basis with these layers cannot fit."""
        coordinates = self._coordinates
        reach = layers + self._tile_reach
        own = coordinates.size - coordinates.lattice.boundary_size
        basis = basis_bytes(
            coordinates.decomposition, coordinates.functions, own, reach, coordinates.operator.dtype
        )
        require_build_memory(
            self._fine, max(basis.summands, basis.details + basis.matrix + basis.solver), layers
        )

    def accepts(self, space: BasisSpace) -> bool:
        """Return whether the probe finds the space nearly ideal; if not, tighten `accuracy`."""
        if self._probe is None:
            return True
        shortfall = self._probe.shortfall(space)
        self._attempts = self._attempts + 1
        logger.debug("Tolerance %.3g: shortfall %.2f", self._tolerance, shortfall)
        if shortfall <= 1:
            return True
        if self._attempts == _ATTEMPTS:
            warn_inaccurate(
                f"After {_ATTEMPTS} attempts the space is still measurably worse than the ideal "
                "one. Pass more steps and layers, or solve with rtol=..."
            )
            return True
        self._aim_at(self._tolerance / 2 ** math.ceil(math.log2(1.4 * shortfall)))
        return False


class SingleHatTuning(ProbeTuning):
    """The choice of accuracy for hats that are corrected one by one."""

    @property
    def _share(self) -> float:
        """Cutting hats one by one breaks the partition of unity, which costs a factor 1 / H."""
        return 4 / self._coordinates.functions ** (1 / self._fine.hierarchy.dimension)

    @property
    def _tile_reach(self) -> float:
        return 2

    @property
    def _unlimited_layers(self) -> int:
        """A step reaches three layers further, so a fixed number of steps needs no more."""
        steps = self._options.steps
        return 3 * steps + 2 if steps else super()._unlimited_layers


def _rounded(value: float) -> float:
    """Round to a power of 2^(1/8), so that rounding errors cannot change the space."""
    return 2 ** (round(8 * math.log2(value)) / 8)
