"""The levels below the finest, and a system's blocks on each of them.

Where mass or a spring holds the solution at a node, that node should follow its neighbours less.
Such a *hold* is added to the diagonal of the guide. Slight ones are left out, so that one set of
levels serves the state equation, and all gammas and active sets at which the stiffness rules.
"""

import numpy as np
from scipy.sparse import csr_array

from lodocp.arrays import Complexes, Reals
from lodocp.linalg.distributed import GatheredNodes, diagonal_places, first_rows
from lodocp.loops import LINK, multigrid_loops, record
from lodocp.multigrid.coarsening import double_interpolation, galerkin, galerkin_of, interpolation
from lodocp.multigrid.fine_level import FineLevel, Level, SystemValues

# A level of at most this many nodes is solved by a dense inverse. A larger one may save a step, but
# at 2000 the first answer on egg of benchmarks/run.py takes ten times as long.
_COARSEST = 80
# A level with fewer nodes than this, in all or on each rank, is gathered: every rank then does its
# work, in the place of messages. On two ranks, oscillatory-320 of benchmarks/run.py is a third
# slower at 100, and no quicker at 50,000.
_GATHERED, _GATHERED_A_RANK = 2000, 50
# A hold is slight up to this share of the stiffness. Without the others, the inclusions of
# benchmarks/accuracy.py take twice the steps at small gamma; with the slight ones, a uniform medium
# takes one more.
_SLIGHT = 2e-3
# Mass rules if this share of the nodes has holds above this share of the stiffness. The cycle then
# takes more sweeps, for fewer steps at the small gammas of benchmarks/accuracy.py.
_WIDELY, _FIRM = 0.1, 0.005
# The share of a mass that holds a node: the best on the fields of benchmarks/accuracy.py.
_MASS_SHARE = 0.5
# Levels are kept for another system whose holds are at most this many times weaker, or stronger.
# That saves a coarsening and may cost steps; the sweep over gamma in benchmarks/run.py has both.
_WEAKER, _STRONGER = 3.0, 5.0


def holds_of(top: FineLevel, blocks: SystemValues, shift: float) -> Reals:
    """Return `(owned nodes,)`, how firmly a system's masses and springs hold each node.

    Args:
        top: The fine level.
        blocks: The system's values on it.
        shift: Its 1 / s, by which the masses are weighted.
    """
    a, o, c = (values[top.diagonal] for values in blocks)
    springs = a - top.values(top.fine.stiffness)[top.diagonal]
    lumping = top.fine.domain.weights[: len(a), 0] / top.mass[top.diagonal]
    holds = _MASS_SHARE * shift * lumping * np.sqrt(o * c)
    return (holds + springs) * ~top.fixed[: len(a)]


class Interpolation:
    """The matrix P that takes a vector of the level below to one of this level.

    Args:
        matrix: P.
        rows: The number of owned nodes.

    Attributes:
        matrix: `(local nodes, local coarse nodes)`, the owned rows and then the ghosts'.
        record: Its owned rows in single precision, as `Interpolation` in loops/multigrid/cycle.h.
    """

    def __init__(self, matrix: csr_array, rows: int) -> None:
        self.matrix, links = matrix, np.empty(matrix.nnz, LINK)
        links["column"], links["value"] = matrix.indices, matrix.data
        self.record = record(rows, matrix.indptr.astype(np.int32), links)

    def add(self, coarse: Complexes, x: Complexes) -> None:
        """Add P times `coarse` to the owned rows of x, for all lanes at once.

        Args:
            coarse: `(local coarse nodes, lanes)`, the solution on the level below.
            x: `(local nodes, lanes)`, changed in place. Both have single precision.
        """
        multigrid_loops(x.shape[1]).call("add_correction", self.record, coarse, x)


class Levels:
    """A coarsening of the fine level. Collective.

    Args:
        top: The fine level.
        holds: `(owned nodes,)`, how firmly the masses and springs of a system hold each.

    Attributes:
        all: The levels, the finest first.
        is_held: Whether mass rules in much of the domain.
        interpolations: Entry i takes a vector of level i + 1 to level i.
    """

    def __init__(self, top: FineLevel, holds: Reals) -> None:
        self._top, stiffness = top, top.values(top.fine.stiffness)
        self._slight = _SLIGHT * stiffness[top.diagonal]
        self._holds = np.maximum(holds - self._slight, 0)
        self.is_held = (
            top.fine.comm.allreduce(int((holds > _FIRM * stiffness[top.diagonal]).sum()))
            > _WIDELY * top.nodes.total
        )
        self.all: list[Level] = [top]
        self.interpolations: list[Interpolation] = []
        masses, stiffnesses = [top.mass], [stiffness]

        # On simplices the fine matrix is so sparse that a skipped level would save too little.
        coarsen = interpolation if top.fine.hierarchy.lattice.simplex else double_interpolation
        guide = top.guide.copy()
        guide.data[diagonal_places(guide)] += self._holds
        guide.data /= top.fine.typical_stiffness
        while len(self.all) == 1 or self.all[-1].nodes.total > _COARSEST:
            level, comm = self.all[-1], self.all[-1].nodes.comm
            weights, coarse = coarsen(guide, level.nodes)
            if comm.size > 1 and coarse.total < max(_GATHERED, _GATHERED_A_RANK * comm.size):
                parts = (
                    weights.data,
                    coarse.keys[weights.indices].astype(np.int32),
                    weights.indptr,
                )
                weights = csr_array(parts, shape=(level.nodes.owned, coarse.total))
                coarse = GatheredNodes(comm, coarse.total)
            weights = level.nodes.with_ghost_rows(weights, coarse)
            guide = galerkin_of(guide, weights, coarse)
            both = galerkin(level.matrix(masses[-1]), stiffnesses[-1], weights, coarse)
            self.all.append(Level(coarse, both))
            masses.append(both.data.real.copy())
            stiffnesses.append(both.data.imag.copy())
            self.interpolations.append(Interpolation(weights, level.nodes.owned))
            del both
            guide, coarsen = first_rows(guide, coarse.owned, coarse.size), interpolation
        self._plain: tuple[list[Reals], list[Reals]] | None = masses, stiffnesses
        self._is_reused = False

    def suit(self, holds: Reals) -> bool:
        """Return whether these levels serve a system with other holds too.

        Args:
            holds: `(owned nodes,)`, from `holds_of`. At every node they must be within a small
                factor of those that the levels were made for.
        """
        is_near = (self._holds <= _WEAKER * holds) & (
            holds <= _STRONGER * (self._holds + self._slight)
        )
        return not self._top.fine.comm.allreduce(int(not is_near.all()))

    def blocks(self, fine: SystemValues) -> list[SystemValues]:
        """Return a system's blocks on every level, given those on the fine one.

        The coarse masses and stiffnesses take a third of the engine's memory. They are therefore
        given up to the first system, and made again and kept only if a second one comes.
        """
        top = self._top
        plain = self._plain or self._projected(top.mass, top.values(top.fine.stiffness))
        self._plain, self._is_reused = plain if self._is_reused else None, True
        o, a = plain
        c = o
        if fine.a is not a[0]:
            a = self._projected(fine.a, fine.a)[0]
        if not (fine.o is fine.c is o[0]):
            o, c = self._projected(fine.o, fine.c)
        return list(map(SystemValues, a, o, c))

    def _projected(self, first: Reals, second: Reals) -> tuple[list[Reals], list[Reals]]:
        """Return the values of two fine matrices on every level, by one complex Galerkin product.

        Args:
            first: `(entries,)`, in the pattern of the fine level.
            second: `(entries,)`, in that pattern too.
        """
        firsts, seconds = [first], [second]
        for level, below, P in zip(self.all, self.all[1:], self.interpolations, strict=False):
            both = galerkin(level.matrix(firsts[-1]), seconds[-1], P.matrix, below.nodes)
            values = below.values_of(both)
            firsts.append(values.real.copy())
            seconds.append(values.imag.copy())
        return firsts, seconds
