"""The levels below the finest, and a system's blocks on each of them.

Where a mass or a diagonal term dominates a row, that node should follow the neighbouring nodes
less. That *zero-order weight* is added to the diagonal of the auxiliary matrix. Small weights are
left out, so that one set of levels serves the state equation, and every gamma at which the
stiffness dominates.
"""

import numpy as np
from scipy.sparse import csr_array

from lodocp.arrays import Reals
from lodocp.linalg.distributed import GatheredNodes, Nodes, diagonal_places, first_rows
from lodocp.loops import LINK, record
from lodocp.multigrid.block_system import Blocks
from lodocp.multigrid.coarsening import double_interpolation, interpolation
from lodocp.multigrid.galerkin import Matrices, galerkin
from lodocp.multigrid.level import FineLevel, Level

# A level of at most this many nodes is solved by a dense inverse. A larger one may save a step, but
# at 2000 the first answer on a mesh of 20,000 nodes takes ten times as long.
_COARSEST = 80
# A level with fewer nodes than this, in all or on each rank, is gathered: every rank then does its
# work, in the place of messages. On two ranks and 320^2 cells, a solve is a third slower at 100,
# and no quicker at 50,000.
_GATHERED = 2000
_GATHERED_A_RANK = 50
# A zero-order weight is small up to this share of the stiffness. Without the large weights, fields
# of inclusions take twice the steps at small gamma. With the small ones, a uniform medium takes one
# step more.
_SMALL = 2e-3
# The mass dominates if the first share of the nodes has weights above the second share of the
# stiffness. The cycle then takes more sweeps, which saves steps at small gamma.
_WIDELY = 0.1
_LARGE = 0.005
# Levels are kept for another system whose weights are at most this many times smaller, or larger.
# That saves a coarsening, which costs as much as twenty steps, and may cost a step or two.
_SMALLER = 3.0
_LARGER = 5.0
# `RUN` of loops/vectors.h.
_RUN = 256


class Interpolation:
    """The matrix P that takes a vector of the level below to one of this level.

    Args:
        matrix: `(local nodes, local coarse nodes)`, the owned rows of P and then the ghosts' rows.
        rows: The number of owned nodes.

    Attributes:
        record: The owned rows in single precision, as `Interpolation` in loops/vectors.h.
    """

    def __init__(self, matrix: csr_array, rows: int) -> None:
        self.matrix = matrix
        links = np.empty(matrix.nnz, LINK)
        links["column"] = matrix.indices
        links["value"] = matrix.data
        firsts = matrix.indptr[:rows:_RUN]
        columns = np.concatenate([matrix.indices, [matrix.shape[1]]], dtype=np.int32)
        reach = np.column_stack([f.reduceat(columns, firsts) for f in (np.minimum, np.maximum)])
        self.record = record(rows, matrix.shape[1], matrix.indptr.astype(np.int32), links, reach)


class Levels:
    """A coarsening of the fine level. Collective.

    Args:
        top: The fine level.
        weights: `(owned nodes,)`, the zero-order weights of a system.
        shift: The system's t, which is zero for a single equation.

    Attributes:
        top: The fine level.
        all: The levels, the finest first.
        mass_dominates: Whether it does so in much of the domain.
        interpolations: Entry i takes a vector of level i + 1 to level i.
    """

    def __init__(self, top: FineLevel, weights: Reals, shift: float) -> None:
        self.top = top
        diagonal = top.stiffness_scales
        self._small = _SMALL * diagonal
        self._weights = np.maximum(weights - self._small, 0)
        dominated = top.nodes.comm.allreduce(int((weights > _LARGE * diagonal).sum()))
        self.mass_dominates = dominated > _WIDELY * top.nodes.total
        self.all: list[Level] = [top]
        self.interpolations: list[Interpolation] = []
        masses = [top.mass]
        stiffnesses = [top.stiffness]

        self._auxiliary = top.auxiliary_for(shift)
        auxiliary = self._auxiliary.copy()
        auxiliary.data[diagonal_places(auxiliary)] += self._weights
        auxiliary.data /= top.typical_stiffness
        coarsen = double_interpolation if top.is_aggressive else interpolation
        while len(self.all) == 1 or self.all[-1].nodes.total > _COARSEST:
            level = self.all[-1]
            P, coarse = _gathered_if_small(*coarsen(auxiliary, level.nodes))
            P = level.nodes.with_ghost_rows(P, coarse)
            given = Matrices(level.matrix(masses[-1]), stiffnesses[-1], auxiliary)
            mass, stiffness, auxiliary = galerkin(given, P, coarse)
            self.all.append(Level(coarse, mass))
            masses.append(mass.data)
            stiffnesses.append(stiffness)
            P = first_rows(P, level.nodes.size, coarse.size)  # The product has added ghosts.
            self.interpolations.append(Interpolation(P, level.nodes.owned))
            coarsen = interpolation
        self._plain: tuple[list[Reals], list[Reals]] | None = (masses, stiffnesses)
        self._is_reused = False

    def suit(self, weights: Reals, shift: float) -> bool:
        """Return whether these levels serve a system with other zero-order weights too.

        Args:
            weights: `(owned nodes,)`. At every node they must be within a small factor of the
                weights that the levels were made for.
            shift: That system's t.
        """
        if self.top.auxiliary_for(shift) is not self._auxiliary:
            return False
        is_large_enough = self._weights <= _SMALLER * weights
        is_small_enough = weights <= _LARGER * (self._weights + self._small)
        is_near = (is_large_enough & is_small_enough).all()
        return not self.top.nodes.comm.allreduce(int(not is_near))

    def blocks(self, fine: Blocks) -> list[Blocks]:
        """Return a system's blocks on every level, given the blocks on the fine one.

        The coarse masses and stiffnesses take a third of the solver's memory. They are therefore
        given up to the first system, and made again and kept only if a second one comes.
        """
        plain = self._plain or self.projected(self.top.mass, self.top.stiffness)
        self._plain = plain if self._is_reused else None
        self._is_reused = True
        o, a = plain
        c = o
        if not (fine.o is fine.c is o[0]):
            o, c = self.projected(fine.o, fine.c)
        if fine.transposed is not None:
            a, transposed = self.projected(fine.a, fine.transposed, upwinds=True)
            return list(map(Blocks, a, o, c, transposed))
        if fine.a is not a[0]:
            a = self.projected(fine.a, fine.a)[0]
        return list(map(Blocks, a, o, c))

    def projected(
        self, first: Reals, second: Reals, upwinds: bool = False
    ) -> tuple[list[Reals], list[Reals]]:
        """Return the values of two fine matrices on every level, by one Galerkin product.

        Args:
            first: `(entries,)`, in the pattern of the fine level.
            second: `(entries,)`, in the pattern of the fine level.
            upwinds: Whether the two are A and A^T, which are then upwinded on every level,
                as far as the sweeps need.
        """
        firsts: list[Reals] = []
        seconds: list[Reals] = []
        for depth, level in enumerate(self.all):
            if depth:
                P = self.interpolations[depth - 1].matrix
                given = Matrices(self.all[depth - 1].matrix(first), second)
                product, second, _ = galerkin(given, P, level.nodes)
                first = level.values_of(product)
                product.data = second
                second = level.values_of(product)
            if upwinds:
                first, second = level.upwinded(first, second)
            firsts.append(first)
            seconds.append(second)
        return firsts, seconds


def _gathered_if_small(P: csr_array, coarse: Nodes) -> tuple[csr_array, Nodes]:
    """Return an interpolation and its coarse nodes, which every rank gets if they are few."""
    comm = coarse.comm
    if comm.size == 1 or coarse.total >= max(_GATHERED, _GATHERED_A_RANK * comm.size):
        return P, coarse
    parts = (P.data, coarse.keys[P.indices].astype(np.int32), P.indptr)
    return csr_array(parts, shape=(P.shape[0], coarse.total)), GatheredNodes(comm, coarse.total)
