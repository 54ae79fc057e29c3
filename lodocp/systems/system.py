"""The optimality system of `Forms.kkt`, in the shapes in which the solvers need it.

With s = sqrt(gamma), the unknowns are the adjoint p and the scaled state s y. They are kept as one
complex vector w = p + i s y, and solve

    A p + M_o (s y) / s = M_o y_d,        A (s y) - M_c p / s = s M f.

If observation and control both cover the domain, this is the complex symmetric system K w = load,
with K = A - i M / s. Without the blocks off the diagonal it is the state equation, twice.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse

from lodocp.arrays import Complexes, Numbers, Reals
from lodocp.assembly.cell_matrices import CellMatrices, NodalWeights
from lodocp.linalg.matrix import Matrix
from lodocp.problem.fine import FineProblem
from lodocp.problem.forms import Bilinear

ADJOINT, STATE = 0, 1


class KKTBlock(NamedTuple):
    """One block of the system: a weight times a UFL form.

    Attributes:
        row: The equation, `ADJOINT` or `STATE`.
        column: The unknown that it acts on.
        weight: The factor on the form.
        form: The form; None for springs.
        matrices: The form, assembled by block.
        slopes: `(local dofs,)`, the factor on each node's value before the form; None for 1.
    """

    row: int
    column: int
    weight: float
    form: Bilinear | None
    matrices: CellMatrices
    slopes: Reals | None = None

    @property
    def phase(self) -> complex:
        """What a complex system multiplies the block by, besides the size of its weight."""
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
        slopes: `(local dofs,)`, how far the control follows p at each node: 0 where a bound holds
            it, and 1 where none does. None stands for 1 everywhere.
        springs: What holds the state back from its bounds. They act in the adjoint equation, or
            without one in the state equation.
        is_pinned: Whether the state equation has the pins of the large floating pieces too.
    """

    fine: FineProblem
    shift: float
    slopes: Reals | None = None
    springs: NodalWeights | None = None
    is_pinned: bool = False

    @cached_property
    def blocks(self) -> list[KKTBlock]:
        """The blocks that are not zero."""
        blocks = []
        for row, equation in enumerate(self.fine.forms.kkt(self.shift)):
            for column, (weight, form) in enumerate(equation):
                slopes = self.slopes if (row, column) == (STATE, ADJOINT) else None
                if weight:
                    blocks.append(
                        KKTBlock(row, column, weight, form, self.fine.matrices(form), slopes)
                    )
        places = [(ADJOINT, STATE)] if self.shift else [(ADJOINT, ADJOINT), (STATE, STATE)]
        for springs in self._all_springs():
            blocks += [KKTBlock(*place, self.shift or 1.0, None, springs) for place in places]
        return blocks

    def _all_springs(self) -> list[NodalWeights]:
        floating = self.fine.floating
        pins = [floating.small_pins, floating.large_pins if self.is_pinned else None]
        return [springs for springs in (pins if self.is_singular else [self.springs]) if springs]

    @property
    def is_singular(self) -> bool:
        """Whether this is the state equation of a problem with floating pieces."""
        return bool(self.fine.floating.count) and not self.shift and self.springs is None

    @property
    def is_plain(self) -> bool:
        """Whether no bound has changed it."""
        return self.slopes is None and self.springs is None

    @property
    def is_state_equation(self) -> bool:
        """Whether this is the state equation, without an obstacle."""
        return not self.shift and self.is_plain

    @property
    def pinned(self) -> "System":
        """A regular system that has this one's solutions, for loads that have any."""
        return replace(self, is_pinned=True) if self.is_singular else self

    @property
    def softly_pinned(self) -> "System":
        """A regular system with this one's solutions, whose pins no coarse level can lock on."""
        return replace(self, springs=self.fine.floating.soft_pins) if self.is_singular else self

    def solvable(self, load: Complexes) -> Complexes:
        """Return the part of an additive load that has a solution. Collective.

        Only the state equation on floating pieces needs that: there the load must sum to zero on
        each piece. Any other `(local dofs, columns)` load is returned as it is.
        """
        return self.fine.floating.balanced(load) if self.is_singular else load

    @property
    def scale(self) -> float:
        """The s of w = p + i s y; 1 for the state equation."""
        return 1 / self.shift if self.shift else 1.0

    def load(self, targets: Reals | None, control: Reals | None = None) -> Complexes:
        """Return the additive right-hand sides, for states measured from the problem's `baseline`.

        Args:
            targets: `(rows, columns)`, the y_d on the observed site; None stands for the baseline.
            control: On its site, the part of the control that is given and does not follow p.
        """
        fine = self.fine
        load = np.zeros((fine.halo.size, 1 if targets is None else targets.shape[1]), dtype=complex)
        if targets is not None:
            load.real = fine.observed_site.load(
                targets - fine.baseline if fine.baseline else targets
            )
        if fine.forcing is not None:
            load.imag += self.scale * fine.forcing
        if control is not None:
            load.imag += self.scale * fine.control_site.load(control)
        return load

    @property
    def is_complex(self) -> bool:
        """Whether the system is linear over the complex numbers."""
        return self.shift == 0 or (self.fine.has_complex_form and self.is_plain)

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
            parts: For each term its matrix, or that times a vector, with the size of its weight.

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

        Slopes and springs are compared by identity, so the answer takes no communication.
        """
        return (
            self.shift == other.shift
            and self.slopes is other.slopes
            and self.springs is other.springs
        )

    def __matmul__(self, w: Complexes) -> Complexes:
        """Take consistent `(local dofs, columns)` values to an additive load."""
        return self.image(Products(w))

    def image(self, w: Products) -> Complexes:
        """Return `system @ w` for a vector whose products with the forms are wanted again.

        Args:
            w: `(local dofs, columns)`, consistent. It keeps the products.

        Returns:
            `(local dofs, columns)`, additive.
        """
        load = np.zeros_like(w.values)
        for block in self.blocks:
            if block.slopes is None:
                product = _part(w[block.matrices], block.column)
            else:
                product = block.matrices @ (_part(w.values, block.column) * block.slopes[:, None])
            _part(load, block.row)[...] += product if block.weight == 1 else block.weight * product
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

        def largest(values: Complexes) -> Reals:
            parts = [abs(_part(values, i)).max(axis=0, initial=0) for i in (ADJOINT, STATE)]
            return np.max(fine.comm.allgather(parts), axis=0)

        terms = largest(load)
        fields = largest(w)
        for block in self.blocks:
            terms[block.row] += abs(block.weight) * block.matrices.largest * fields[block.column]
        terms = np.maximum(terms, np.finfo(float).eps * terms.max(axis=0))
        return (largest(residual) / np.maximum(terms, np.finfo(float).tiny)).max(axis=0)

    def assemble(self, matrix_of: Callable[[KKTBlock], scipy.sparse.csr_array]) -> Matrix:
        """Return this rank's additive share of the system's matrix on a real basis.

        Args:
            matrix_of: Takes a block to its form's matrix on that basis, without the block's weight.

        Returns:
            The complex symmetric K if the system is complex, and otherwise the real matrix for the
            pair.
        """
        if self.is_complex:
            parts = [term.phase * abs(term.weight) * matrix_of(term) for term in self.terms]
            return Matrix(sum(parts[1:], parts[0]), symmetric=True)
        weighted = [block.weight * matrix_of(block) for block in self.blocks]
        if self.springs is not None:
            weighted[1] = weighted[1] + weighted.pop()
        return Matrix.of_blocks([weighted[:2], weighted[2:]])


def _part(w: Complexes, which: int) -> Reals:
    """Return a view of the adjoint or the scaled state."""
    return w.real if which == ADJOINT else w.imag


def kept_beside[T](system: System, known: list[tuple[System, T]]) -> list[tuple[System, T]]:
    """Return the entries of a cache that stay when the set-up for a new system is added.

    A solver keeps its first system, the state equation, and the latest other one. A solve with
    inequalities goes through many systems, and checks its answers by the state equation.
    """
    if system.is_state_equation:
        return known
    return known[:1] + [entry for entry in known[1:] if entry[0].is_state_equation]
