"""What the multigrid solver is given: a system, its right-hand sides, and when to stop.

Each node has two unknowns, which are kept as the real and the imaginary part of one number. In the
optimality system they are the adjoint p and the scaled state s y. With the shift t = 1 / s,

    A^T p + t O (s y) = the real part of the load,
    A (s y) - t C p = the imaginary part of the load.

With t = 0 that is A y = load, for two right-hand sides at once.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from lodocp.arrays import Complexes, Indices, Mask, Numbers, Reals
from lodocp.multigrid.level import FineLevel

# The share of a lumped mass that counts as a zero-order weight. It was found by trial, as the best
# on the fields of benchmarks/accuracy.py.
_MASS_SHARE = 0.5


class Blocks(NamedTuple):
    """The matrices of a system on one level. An entry is [[a_ji, t o], [-t c, a_ij]].

    Attributes:
        a: `(entries,)`, the values of A: the stiffness, with any diagonal terms of an obstacle.
        o: `(entries,)`, the values of O: the observed mass, with any diagonal terms of bounds.
        c: `(entries,)`, the values of C: the controlled mass, less the columns of an active set.
        transposed: `(entries,)`, the values of A^T; None if A is symmetric.
    """

    a: Reals
    o: Reals
    c: Reals
    transposed: Reals | None = None

    def on_adjoint(self, shift: float) -> Reals:
        """Return the values of the matrix that acts on p: A^T, or A again if t = 0."""
        return self.transposed if shift and self.transposed is not None else self.a

    def at(self, places: Indices) -> tuple[Reals, Reals, Reals]:
        """Return a, o and c at some entries."""
        return self.a[places], self.o[places], self.c[places]


class Energy(NamedTuple):
    """The square of the energy norm: `adjoint_weight` p . E p + (s y) . E (s y).

    Attributes:
        values: `(entries,)`, the values of E, which is symmetric and positive semidefinite.
        adjoint_weight: The factor on the energy of p.
    """

    values: Reals
    adjoint_weight: float = 1.0


class Singularity(NamedTuple):
    """What the cycle needs to know of a singular A.

    Attributes:
        regularized: `(entries,)`, a regular matrix that differs from A by a small diagonal.
        project: Removes the null space from a consistent `(local nodes, lanes)` vector, in place.
    """

    regularized: Reals
    project: Callable[[Complexes], None]


@dataclass(frozen=True, eq=False)
class BlockSystem:
    """A system on a fine level.

    Attributes:
        blocks: A, O and C.
        shift: t.
        control_mass: `(entries,)`, the matrix of the norm of p; None for the level's mass.
        is_provisional: Whether this is one of many similar systems, as in Newton's method. The
            error factors may then be borrowed until `Multigrid.confirm` is called.
        is_balanced: Whether p and s y are measured by one mass matrix, which also couples them.
        singularity: For a singular A, how to treat it.
        given_energy: The energy norm, if that is not the norm of A.
    """

    blocks: Blocks
    shift: float
    control_mass: Reals | None = None
    is_provisional: bool = False
    is_balanced: bool = False
    singularity: Singularity | None = None
    given_energy: Energy | None = None

    @property
    def energy(self) -> Energy:
        """The energy norm."""
        return self.given_energy or Energy(self.blocks.a)

    def off_controlled_wall(self, top: FineLevel) -> Mask | None:
        """Return the mask of the owned nodes off a wall whose value is the control, if one is.

        There p is many decades larger than s y.
        """
        if self.energy.adjoint_weight == 1 or self.control_mass is None:
            return None
        return self.control_mass[top.diagonal] == 0

    def zero_order_weights(self, top: FineLevel) -> Reals:
        """Return `(owned nodes,)`, what the masses and the diagonal terms add to each row of A."""
        a, o, c = self.regular_blocks.at(top.diagonal)
        lumping = top.lumped_mass / top.mass[top.diagonal]
        masses = _MASS_SHARE * self.shift * lumping * np.sqrt(o * c)
        return (masses + a - top.stiffness[top.diagonal]) * ~top.fixed[: len(a)]

    @property
    def regular_blocks(self) -> Blocks:
        """The blocks that the cycle inverts."""
        if self.singularity is None:
            return self.blocks
        a, _, _, transposed = self.blocks
        regularized = self.singularity.regularized
        transposed = None if transposed is None else transposed + (regularized - a)
        return self.blocks._replace(a=regularized, transposed=transposed)


class TargetLoads(NamedTuple):
    """The right-hand sides `matrix @ targets + 1j * source`, which are formed when they are needed.

    A batch is bound by memory, and this saves writing and reading all its loads once more.

    Attributes:
        matrix: `(entries,)`, the values of the observed mass.
        targets: `(at least the owned nodes, columns)`.
        source: `(owned nodes, 1)`, or None for zero.
    """

    matrix: Reals
    targets: Reals
    source: Reals | None


class Stop:
    """When to stop: at this relative error in each of three norms.

    They are the energy norm of (p, s y), the mass norm of s y and the control's mass norm of p.
    The error of s y is relative to s |y - mean(y)|.
    """

    def __init__(self, rtol: float) -> None:
        self.rtol = rtol

    def sizes_of(self, norms: Reals, w: Numbers) -> Reals:
        """Return `(3, lanes)`, what errors are relative to. A subclass may choose otherwise.

        Args:
            norms: `(3, lanes)`, the three norms of the iterates.
            w: The consistent iterates.
        """
        return norms


def relative(errors: Reals, sizes: Reals) -> Reals:
    """Return errors over sizes: zero where there is no error, and huge where there is no size."""
    errors = np.minimum(errors, np.finfo(float).max)
    return errors / np.maximum(sizes, np.maximum(1e-30 * errors, np.finfo(float).tiny))


def largest_relative(errors: Reals, sizes: Reals) -> Reals:
    """Return `(columns,)`, the largest relative error, given `(3, columns)` errors and sizes."""
    return relative(errors, sizes).max(axis=0)
