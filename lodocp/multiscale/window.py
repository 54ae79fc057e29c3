"""The kernel of Pi_H on a set of patches, in condensed coordinates.

A kernel function is determined by its details v: its hat coefficients are -Pi_H v. Krylov vectors
hold the details only, the operator is Q^T K Q, and the additive Schwarz preconditioner is a plain
sum of patch inverses.
"""

from typing import Protocol

from mpi4py import MPI

import numpy as np

from lodocp.errors import ConvergenceError
from lodocp.linalg.blocks import BlockOperator
from lodocp.linalg.halo import Halo
from lodocp.linalg.krylov import Krylov, reduction
from lodocp.linalg.ragged import Ragged, positions
from lodocp.multiscale.patches import Patches
from lodocp.parallel import summed

# No corrector or probe with a usable preconditioner comes near this.
MOST_STEPS = 5000


class KernelProblem(Protocol):
    """An operator on the kernel with its Schwarz preconditioner, as PETSc is to see them."""

    comm: MPI.Comm
    description: str

    def operator(self, x: np.ndarray, y: np.ndarray) -> None:
        """Write the conjugate of K x, which is symmetric on pairs of reals, to `y`."""

    def precondition(self, x: np.ndarray, y: np.ndarray) -> None:
        """Write S x to `y`."""


def krylov(problem: KernelProblem, like: np.ndarray, prefix: str, method: str = "minres") -> Krylov:
    """Return a KSP, by default MINRES, for a kernel problem and vectors like this one."""
    operator = (problem.operator, f"KKT operator on the kernel of Pi_H, {like.shape[1]} column(s)")
    schwarz = (problem.precondition, problem.description)
    return Krylov(problem.comm, method, prefix, like, operator, schwarz)


def solve_in_kernel(problem: KernelProblem, rhs: np.ndarray, rtol: float) -> np.ndarray:
    """Return the solution for one restricted load, to a relative residual. Collective."""
    image = np.empty_like(rhs)
    problem.precondition(rhs, image)
    norm = np.sqrt(abs(summed(problem.comm, np.array([np.vdot(rhs, image).real]))[0]))
    if norm == 0:
        return np.zeros_like(rhs)
    with krylov(problem, rhs, "lodocp_kernel_") as solver:
        x, converged = solver.solve(rhs.conj() / norm, reduction(rtol), MOST_STEPS)
    if not converged:
        raise ConvergenceError(
            f"MINRES on the kernel did not converge in {MOST_STEPS} steps. Lower the contrast of "
            "the coefficient, or use a coarse mesh that follows its channels."
        )
    return norm * x


class Window:
    """The patches of some vertices, and the cells that they cover.

    Args:
        patches: The local solvers.
        centres: The vertices whose patches take part.
        cells: The cells on which this rank applies the operator.
        shared: Whether all ranks together hold one window, the whole domain; its methods are then
            collective. Otherwise the window is this rank's alone, and nothing communicates.

    Attributes:
        keys: The coordinates in a vector, owned ones first.
        slots: `(cells, coordinates)`, where each cell's stand in it; -1 for those held at zero.
    """

    def __init__(
        self, patches: Patches, centres: np.ndarray, cells: np.ndarray, shared: bool = False
    ) -> None:
        self.patches, self.centres, self.cells = patches, centres, cells
        condensation, coarse = patches.condensation, patches.coarse
        self.comm = patches.data.comm if shared else MPI.COMM_SELF
        self.description = f"additive Schwarz over {len(centres)} vertex patches, condensed"
        coordinates = condensation.coordinates
        self._forms = condensation.forms

        unknowns, cell_keys = patches.unknowns(centres), patches.keys(cells)
        hat_keys = np.unique(patches.hat_keys(coarse.cells[cells]))
        keys = np.unique(
            np.concatenate([unknowns.values, cell_keys.ravel() if shared else hat_keys])
        )
        self._sorted = self.keys = keys[keys >= 0]
        self._rows = np.arange(len(self.keys))
        self._halos = self._share(hat_keys[hat_keys >= 0]) if shared else None
        self._hats = self.rows_of(hat_keys[hat_keys >= 0])

        self.slots = slots = self.rows_of(cell_keys)
        self.hat_slots = slots[:, : coarse.cells.shape[1]]
        self._schwarz = patches.solver(
            centres, Ragged(unknowns.starts, self.rows_of(unknowns.values))
        )
        self._averaging = BlockOperator(
            coordinates.averaging, cells, self.hat_slots, slots[:, coordinates.averaged]
        )
        self._terms = [[term] for term in self._forms_on(cells, slots)]
        if not shared:  # The hats reach one layer beyond the patches.
            ring = np.setdiff1d(coarse.around(coarse.cells[cells]), cells, assume_unique=True)
            at = self.rows_of(patches.hat_keys(coarse.cells[ring]))
            for parts, form in zip(self._terms, condensation.hat_forms, strict=True):
                parts.append(BlockOperator(form, ring, at, at))

    def _forms_on(self, cells: np.ndarray, slots: np.ndarray) -> list[BlockOperator]:
        return [BlockOperator(form, cells, slots, slots) for form in self._forms]

    def _share(self, hat_keys: np.ndarray) -> tuple[Halo, Halo]:
        """Put the owned keys first, and return the halos of all rows and of the hats."""
        coarse = self.patches.coarse
        owners = coarse.owner(coarse.first_cell[self.keys // self.patches.stride])
        order = np.argsort(owners != self.comm.rank, kind="stable")
        self.keys, owners, self._rows = self.keys[order], owners[order], np.argsort(order)
        hats = self.rows_of(hat_keys)
        return Halo(self.comm, self.keys, owners), Halo(self.comm, self.keys, owners, hats)

    def rows_of(self, keys: np.ndarray) -> np.ndarray:
        """Return the row of each key, or -1 if it has none."""
        return np.append(self._rows, -1)[positions(self._sorted, keys)]

    def function(self, details: np.ndarray) -> np.ndarray:
        """Apply Q: return all coordinates of the kernel function with these owned details."""
        if self._halos is None:
            x = details.copy()
            return self._averaging.add(x, x)
        x = self._halos[0].spread(self._halos[0].padded(details))
        return self._halos[1].assemble(self._averaging.add(x, x))

    def restrict(self, load: np.ndarray) -> np.ndarray:
        """Apply Q^T to an additive load, in place, and return its owned rows."""
        if self._halos is not None:
            self._halos[1].assemble(load)
        self._averaging.add(load, load, transposed=True)
        load[self._hats] = 0
        return self.collect(load)

    def collect(self, load: np.ndarray) -> np.ndarray:
        """Return the owned rows of an additive vector, summed over the ranks in place."""
        return load if self._halos is None else self._halos[0].collect(load)

    def term(self, number: int, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """Add to `y` the additive load A x (number 0) or shift * M x (number 1) of a function."""
        for part in self._terms[number]:
            part.add(x, y)
        return y

    def operator(self, x: np.ndarray, y: np.ndarray) -> None:
        """Write the conjugate of Q^T K Q x to `y`. For real vectors, K is A alone."""
        function = self.function(x)
        load = y if self._halos is None else np.empty_like(function)
        load.fill(0)
        if x.dtype == complex:
            self.term(1, function, load)
            load *= -1j
        load = self.restrict(self.term(0, function, load))
        if x.dtype == complex or self._halos is not None:
            np.conjugate(load, out=y)

    def precondition(self, x: np.ndarray, y: np.ndarray) -> None:
        """Write the sum of the patch solutions for the load `x` to `y`."""
        if self._halos is None:
            y.fill(0)
            self._schwarz.add(x, y)
        else:
            load = self._halos[0].spread(self._halos[0].padded(x))
            y[:] = self._halos[0].collect(self._schwarz.add(load, np.zeros_like(load)))

    def hats(self, vertices: np.ndarray) -> np.ndarray:
        """Return the coordinates `(rows, vertices)` of these vertices' hats."""
        x = np.zeros((len(self.keys), len(vertices)))
        x[self.rows_of(self.patches.hat_keys(vertices)), np.arange(len(vertices))] = 1
        return x

    def loads(self, x: np.ndarray, part: np.ndarray) -> list[np.ndarray]:
        """Return the additive A x and shift * M x, over the cells at the positions `part` only."""
        forms = self._forms_on(self.cells[part], self.slots[part])
        return [form.add(x, np.zeros_like(x)) for form in forms]

    def energies(self, x: np.ndarray, part: np.ndarray) -> np.ndarray:
        """Return the energies `(part, columns)` of a function in the cells at these positions."""
        values, own = split_by_cell(x, self.slots[part])
        loads = np.zeros_like(values)
        for form in self._forms_on(self.cells[part], own):
            form.add(values, loads)
        return cell_products(values, loads, len(part))

    def details(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the rows `(cells, details)` and the values of a Krylov vector's details."""
        return self.slots[:, self.hat_slots.shape[1] :], x


def split_by_cell(x: np.ndarray, slots: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return a vector in which every cell has rows of its own, and those rows."""
    values = x[slots.ravel()]
    values[slots.ravel() < 0] = 0
    return values, np.arange(slots.size).reshape(slots.shape)


def cell_products(values: np.ndarray, loads: np.ndarray, cells: int) -> np.ndarray:
    """Return the real products `(cells, columns)` of two vectors from `split_by_cell`."""
    shape = (cells, -1, values.shape[1])
    return np.einsum("cij,cij->cj", values.conj().reshape(shape), loads.reshape(shape)).real
