"""The optimality system of `Forms.kkt`, in the shapes in which the solvers need it.

With s = sqrt(gamma), the unknowns are the adjoint p and the scaled state s y. They are kept as one
complex vector w = p + i s y, and solve

    A^T p + M_o (s y) / s = M_o y_d,        A (s y) - M_c p / s = s f.

If A is symmetric, and observation and control both cover the domain, this is the complex symmetric
system K w = load, with K = A - i M / s. With a shift 1 / s of zero it is one `Equation`, twice.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from enum import Enum, auto
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse

from lodocp.arrays import Complexes, Numbers, Reals
from lodocp.assembly.cell_matrices import CellMatrices, Diagonal
from lodocp.linalg.matrix import Matrix
from lodocp.parallel import maximum_norm, summed
from lodocp.problem.fine import FineProblem
from lodocp.problem.forms import Bilinear
from lodocp.problem.operators import LowRank, Operator

ADJOINT = 0
STATE = 1


class Equation(Enum):
    """The matrix that a system without a shift has."""

    STATE = auto()  # A
    ADJOINT = auto()  # A^T
    ENERGY = auto()  # The energy matrix, from which the multiscale spaces are built.


class KKTBlock(NamedTuple):
    """One term of the system: a weight times a form.

    Attributes:
        row: The equation, `ADJOINT` or `STATE`.
        column: The unknown that the term acts on.
        weight: The factor on the form.
        form: The form; None for a term that only has its matrices.
        matrices: The form, assembled by block.
        inactive: `(local dofs,)`, a factor on each node's value before the form; None for 1.
    """

    row: int
    column: int
    weight: float
    form: Bilinear | None
    matrices: CellMatrices
    inactive: Reals | None = None

    @property
    def phase(self) -> complex:
        """What a complex system multiplies the form by, besides the size of the weight."""
        sign = float(np.sign(self.weight))
        return sign if self.row == ADJOINT else 1j * sign


class Products:
    """A consistent vector that remembers its products with forms: `w[form]` is computed once.

    A residual and the three norms of an iterate need the same products.

    Args:
        values: `(local dofs, columns)`, which must not change afterwards.
    """

    def __init__(self, values: Complexes) -> None:
        self.values = values
        self._known: dict[CellMatrices, Complexes] = {}

    def __getitem__(self, matrices: CellMatrices) -> Complexes:
        if matrices not in self._known:
            self._known[matrices] = matrices @ self.values
        return self._known[matrices]


@dataclass(frozen=True, eq=False)
class System:
    """The optimality system for one gamma, or the state equation.

    Attributes:
        fine: The problem.
        shift: 1 / s, or 0 for the state equation.
        inactive: `(local dofs,)`, the derivative of the control by p / gamma at each node: 0 where
            a bound is active, and 1 where none is. None stands for 1 everywhere.
        barrier: The diagonal that a barrier for bounds on the state adds. It acts in the adjoint
            equation, or in the state equation if that stands alone.
        is_constrained: Whether a singular state equation has all its null-space constraints.
        weighted: The observation with the weights of one call, in the place of the problem's.
        equation: Without a shift, the matrix that both halves of a complex vector solve with.
    """

    fine: FineProblem
    shift: float
    inactive: Reals | None = None
    barrier: Diagonal | None = None
    is_constrained: bool = False
    weighted: Operator | None = None
    equation: Equation = Equation.STATE

    @classmethod
    def of(cls, fine: FineProblem, equation: Equation) -> "System":
        """Return the system of one equation. If its matrix is A, that is the state equation."""
        is_own = (
            fine.is_symmetric if equation is Equation.ADJOINT else fine.energy is fine.stiffness
        )
        return cls(fine, 0, equation=Equation.STATE if is_own else equation)

    @property
    def observation(self) -> Operator:
        """C, with its weights."""
        return self.weighted or self.fine.observation

    @cached_property
    def update(self) -> LowRank | None:
        """The part of the observed block that `blocks` lack, since it joins distant nodes."""
        update = self.observation.update
        if update is None or not self.shift:
            return None
        weight = self.fine.forms.kkt(self.shift)[ADJOINT][STATE][0]
        return LowRank(update.loads, weight * update.weights)

    @cached_property
    def blocks(self) -> list[KKTBlock]:
        """The terms that are not zero."""
        blocks = []
        kkt = self.fine.forms.kkt(self.shift)
        if not self.shift:
            kkt[ADJOINT][ADJOINT] = kkt[STATE][STATE] = {
                Equation.STATE: kkt[STATE][STATE],
                Equation.ADJOINT: kkt[ADJOINT][ADJOINT],
                Equation.ENERGY: (1.0, self.fine.forms.energy),
            }[self.equation]
        for row, equation in enumerate(kkt):
            for column, (weight, form) in enumerate(equation):
                inactive = self.inactive if (row, column) == (STATE, ADJOINT) else None
                if weight and self.weighted and (row, column) == (ADJOINT, STATE):
                    blocks.append(KKTBlock(row, column, weight, None, self.weighted.matrices))
                elif weight:
                    matrices = self.fine.matrices(form)
                    blocks.append(KKTBlock(row, column, weight, form, matrices, inactive))
        places = [(ADJOINT, STATE)] if self.shift else [(ADJOINT, ADJOINT), (STATE, STATE)]
        for diagonal in self._diagonals():
            blocks += [KKTBlock(*place, self.shift or 1.0, None, diagonal) for place in places]
        return blocks

    def _diagonals(self) -> list[Diagonal]:
        """Return the barrier, or else the null-space constraints."""
        diagonals = [self.barrier]
        if self.is_singular:
            null_space = self.fine.equation.null_space
            diagonals = [null_space.local_constraints]
            diagonals += [null_space.global_constraints] * self.is_constrained
        return [diagonal for diagonal in diagonals if diagonal]

    @property
    def is_plain(self) -> bool:
        """Whether no bound has changed it."""
        return self.inactive is None and self.barrier is None

    @property
    def is_state_equation(self) -> bool:
        """Whether this is one `Equation`, without an obstacle."""
        return not self.shift and self.is_plain

    @property
    def is_singular(self) -> bool:
        """Whether this is a state equation that leaves some constants free."""
        return self.is_state_equation and self.fine.equation.is_singular

    @property
    def constrained(self) -> "System":
        """A regular system that has this one's solutions, for loads that have any."""
        return replace(self, is_constrained=True) if self.is_singular else self

    @property
    def softly_constrained(self) -> "System":
        """Such a system, with constraints so soft that they upset no coarse level."""
        if not self.is_singular:
            return self
        return replace(self, barrier=self.fine.equation.null_space.soft_constraints)

    def into_range(self, load: Complexes) -> Complexes:
        """Return the part of an additive `(local dofs, columns)` load that has a solution."""
        if not self.is_singular:
            return load
        load = load.copy()
        self.fine.halo.collect(load)  # The ranks' shares of a residual must cancel first.
        return self.fine.equation.null_space.balanced(load)

    def outside_range(self, load: Complexes) -> Complexes:
        """Return `(null space, columns)`, an additive load tested with the null space."""
        return self.fine.equation.null_space.totals(load) if self.is_singular else load[:0]

    def off_null_space(self, w: Complexes) -> Complexes:
        """Return consistent `(local dofs, columns)` values less their part in the null space."""
        return self.fine.equation.null_space.centred(w) if self.is_singular else w

    def solved_by(self, inverse: Callable[[Complexes], Complexes], load: Complexes) -> Complexes:
        """Return the pseudo-inverse of a load, given any inverse on the range of the system."""
        return self.fine.hierarchy.completed(self.off_null_space(inverse(self.into_range(load))))

    @property
    def scale(self) -> float:
        """The s of w = p + i s y; 1 for the state equation."""
        return 1 / self.shift if self.shift else 1.0

    def load(self, targets: Reals | None, control: Reals | None = None) -> Complexes:
        """Return the additive right-hand sides M_o y_d + i s (f + B u).

        Args:
            targets: `(rows, columns)`, the y_d; None for zero.
            control: `(rows, 1)`, the part u of the control that is given and does not follow p.
        """
        fine = self.fine
        load = np.zeros((fine.halo.size, 1 if targets is None else targets.shape[1]), dtype=complex)
        if targets is not None:
            load.real = self.observation.load(targets)
        if fine.equation.forcing is not None:
            load.imag += self.scale * fine.equation.forcing
        if control is not None:
            load.imag += self.scale * fine.control.load(control)
        return load

    def _terms_at(self, row: int, column: int, sign: int = 1) -> list[tuple[float, CellMatrices]]:
        at = (block for block in self.blocks if (block.row, block.column) == (row, column))
        return [(sign * block.weight, block.matrices) for block in at]

    @property
    def is_symmetric(self) -> bool:
        """Whether the blocks on the diagonal are symmetric."""
        return self.fine.is_symmetric or self.equation is Equation.ENERGY

    @property
    def has_matching_diagonal_blocks(self) -> bool:
        """Whether the adjoint equation has the transposed matrix of the state equation."""
        transposed = [(weight, x.transposed) for weight, x in self._terms_at(STATE, STATE)]
        return not self.shift or self._terms_at(ADJOINT, ADJOINT) == transposed

    @property
    def is_complex(self) -> bool:
        """Whether the blocks are [[A, M], [-M, A]], which is the symmetric A - i M."""
        is_skew = self._terms_at(ADJOINT, STATE) == self._terms_at(STATE, ADJOINT, -1)
        is_even = self.is_symmetric and self.has_matching_diagonal_blocks
        return is_even and is_skew and self.inactive is None

    @property
    def terms(self) -> list[KKTBlock]:
        """The terms of a complex system: K is the sum of `phase * abs(weight) * matrices`."""
        return [block for block in self.blocks if block.column == ADJOINT]

    @property
    def dtype(self) -> np.dtype:
        """The type of the entries of K."""
        return np.result_type(*(term.phase for term in self.terms))

    def combine(self, parts: Iterable[Numbers]) -> Numbers:
        """Sum one array for each of the `terms`, with the terms' phases.

        Args:
            parts: For each term, |weight| times the matrix, or times the matrix's product with a
                vector.

        Returns:
            K, or K times that vector. It is real for the state equation.
        """
        phased = (term.phase * part for term, part in zip(self.terms, parts, strict=True))
        return sum(phased, start=np.zeros(()))

    def energy_of(self, matrix: Numbers) -> Reals:
        """Return the definite A + M / s, given K = A - i M / s in any real coordinates."""
        return (np.conj(sum(term.phase for term in self.terms)) * matrix).real

    def same_as(self, other: "System") -> bool:
        """Return whether two systems of one problem have the same matrix.

        The terms of bounds are compared by identity, so the answer takes no communication.
        """
        return (
            self.shift == other.shift
            and self.inactive is other.inactive
            and self.barrier is other.barrier
            and self.weighted is other.weighted
            and self.equation is other.equation
        )

    def __matmul__(self, w: Complexes) -> Complexes:
        """Take consistent `(local dofs, columns)` values to an additive load."""
        products = Products(w)
        load = np.zeros(w.shape, w.dtype)
        for block in self.blocks:
            if block.inactive is None:
                product = _part(products[block.matrices], block.column)
            else:
                product = block.matrices @ (_part(w, block.column) * block.inactive[:, None])
            _part(load, block.row)[...] += product if block.weight == 1 else block.weight * product
        if self.update is not None:
            loads, weights = self.update
            load.real += loads @ (weights[:, None] * summed(self.fine.comm, loads.T @ w.imag))
        return load

    def backward_errors(self, load: Complexes, w: Complexes) -> Reals:
        """Return `(columns,)`, the residuals of some solutions beside their terms. Collective.

        For each of the two equations that is |load - K w| / (|load| + |K| |w|) in the maximum norm,
        with the largest diagonal entry of a block for its norm. The larger of the two counts.

        Args:
            load: `(local dofs, columns)`, additive.
            w: `(local dofs, columns)`, consistent.
        """
        fine = self.fine
        residual = fine.halo.collect(load - self @ np.ascontiguousarray(w))
        residual[fine.boundary.nodes[: len(residual)]] = 0
        if fine.controlled_wall is not None:  # The rows of that wall would dwarf all others.
            residual[fine.set_by_control[: len(residual)]] = 0
            load = load * ~fine.set_by_control[:, None]

        def largest(values: Complexes) -> Reals:
            parts = [abs(_part(values, i)).max(axis=0, initial=0) for i in (ADJOINT, STATE)]
            return np.max(fine.comm.allgather(parts), axis=0)

        terms = largest(load)
        fields = largest(w)
        for block in self.blocks:
            size = abs(block.weight) * self._largest_entry(block.matrices)
            terms[block.row] += size * fields[block.column]
        terms = np.maximum(terms, np.finfo(float).eps * terms.max(axis=0))
        return (largest(residual) / np.maximum(terms, np.finfo(float).tiny)).max(axis=0)

    def _largest_entry(self, matrices: CellMatrices) -> float:
        """Return the largest entry in the rows that `backward_errors` counts. Collective."""
        fine = self.fine
        if fine.controlled_wall is None:
            return matrices.largest
        is_counted = ~fine.set_by_control[fine.hierarchy.nodes]
        return maximum_norm(fine.comm, matrices.row_sizes()[is_counted])

    def assemble(self, matrix_of: Callable[[KKTBlock], scipy.sparse.csr_array]) -> Matrix:
        """Return this rank's additive share of the system's matrix on a real basis.

        Args:
            matrix_of: Takes a term to its form's matrix on that basis, without the term's weight.

        Returns:
            The complex symmetric K if the system is complex, and otherwise the real matrix for the
            pair.
        """
        if self.is_complex:
            parts = [term.phase * abs(term.weight) * matrix_of(term) for term in self.terms]
            return Matrix(sum(parts[1:], parts[0]), symmetric=True)
        weighted = [(block, block.weight * matrix_of(block)) for block in self.blocks]
        zero = scipy.sparse.csr_array(weighted[0][1].shape)

        def total(row: int, column: int) -> scipy.sparse.csr_array:
            at = [matrix for block, matrix in weighted if block[:2] == (row, column)]
            return sum(at[1:], at[0]) if at else zero

        unknowns = (ADJOINT, STATE)
        return Matrix.of_blocks([[total(row, column) for column in unknowns] for row in unknowns])


def _part(w: Complexes, which: int) -> Reals:
    """Return a view of the adjoint or the scaled state."""
    return w.real if which == ADJOINT else w.imag
