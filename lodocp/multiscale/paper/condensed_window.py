"""The kernel of Pi_H on a set of patches, in condensed coordinates.

A kernel function is determined by the details v: the hat coefficients are -Pi_H v. Krylov vectors
hold the details only, the operator is Q^T K Q, and the additive Schwarz preconditioner is a plain
sum of patch inverses.
"""

from mpi4py import MPI

import numpy as np

from lodocp.arrays import Indices, Numbers, Reals
from lodocp.linalg.blocks import BlockOperator
from lodocp.linalg.halo import Halo
from lodocp.linalg.ragged import Ragged, positions
from lodocp.multiscale.paper.hat_patches import HatPatches


class CondensedWindow:
    """The patches of some vertices, and the cells that they cover. Nothing communicates.

    Args:
        patches: The local solvers.
        centres: The vertices whose patches take part.
        cells: The cells on which this rank applies the operator.

    Attributes:
        keys: The coordinates in a vector.
        slots: `(cells, coordinates)`, where each cell's coordinates stand in the window; -1 for a
            coordinate that is fixed at zero.
    """

    comm: MPI.Comm = MPI.COMM_SELF

    def __init__(self, patches: HatPatches, centres: Indices, cells: Indices) -> None:
        self.patches = patches
        self.centres = centres
        self.cells = cells
        self.description = f"additive Schwarz over {len(centres)} vertex patches, condensed"
        condensed = patches.cells
        coarse = patches.coarse
        self._operator = condensed.operator

        unknowns = patches.unknowns(centres)
        cell_keys = patches.keys.of(cells)
        hat_keys = np.unique(patches.hat_keys(coarse.cells[cells]))
        self._sorted, self.keys, self._rows = self._number(unknowns.values, hat_keys, cell_keys)
        self._hats = self.rows_of(hat_keys[hat_keys >= 0])
        self.slots = slots = self.rows_of(cell_keys)
        self.hat_slots = slots[:, : coarse.cells.shape[1]]
        rows = Ragged(unknowns.starts, self.rows_of(unknowns.values))
        self._schwarz = patches.solver(centres, rows)
        averaged = slots[:, condensed.averaged]
        self._averaging = BlockOperator(condensed.averaging, cells, self.hat_slots, averaged)
        ring = self._ring()
        at = self.rows_of(patches.hat_keys(coarse.cells[ring]))
        on_ring = [BlockOperator(form, ring, at, at) for form in condensed.hat_forms]
        self._terms = list(zip(self._forms_on(cells, slots), on_ring, strict=True))

    def _number(self, unknowns: Indices, hats: Indices, of_cells: Indices) -> tuple[Indices, ...]:
        """Return a vector's keys, sorted and in the vector's order, and the row of each."""
        keys = np.setdiff1d(np.append(unknowns, hats), -1)
        return keys, keys, np.arange(len(keys))

    def _ring(self) -> Indices:
        """Return the further cells that the hats reach: one layer beyond the patches."""
        coarse = self.patches.coarse
        return np.setdiff1d(coarse.around(coarse.cells[self.cells]), self.cells, assume_unique=True)

    def _forms_on(self, cells: Indices, slots: Indices) -> list[BlockOperator]:
        return [BlockOperator(form, cells, slots, slots) for form in self.patches.cells.forms]

    def rows_of(self, keys: Indices) -> Indices:
        """Return the row of each key, or -1 if it has none."""
        return np.append(self._rows, [-1])[positions(self._sorted, keys)]

    def function(self, details: Numbers) -> Numbers:
        """Apply Q: return the kernel function that has some details.

        Args:
            details: `(keys, columns)`, zero in the rows of the hats.

        Returns:
            `(keys, columns)`, with the hat coefficients -Pi_H v filled in.
        """
        x = details.copy()
        return self._averaging.add(x, x)

    def restrict(self, load: Numbers) -> Numbers:
        """Apply Q^T, so that a load acts on the details alone.

        Args:
            load: `(keys, columns)`, changed in place and returned. The rows of the hats become
                zero.
        """
        self._averaging.add(load, load, transposed=True)
        load[self._hats] = 0
        return load

    def term(self, number: int, x: Numbers) -> Numbers:
        """Return the additive `(keys, columns)` load of a function in one term of the operator.

        Args:
            number: The term's: 0 for the stiffness, 1 for the mass.
            x: `(keys, columns)`, all coordinates of the function.
        """
        load = np.zeros_like(x)
        for part in self._terms[number]:
            part.add(x, load)
        return load

    def operator(self, x: Numbers, y: Numbers) -> None:
        """Write the conjugate of Q^T K Q x to `y`. For real vectors, K has only the first term."""
        function = self.function(x)
        if np.iscomplexobj(x):
            load = self._operator.combine(self.term(n, function) for n in range(len(self._terms)))
        else:
            load = self.term(0, function)
        np.conjugate(self.restrict(load), out=y)

    def precondition(self, x: Numbers, y: Numbers) -> None:
        """Write the sum of the patch solutions for the load `x` to `y`."""
        y.fill(0)
        self._schwarz.add(x, y)

    def hats(self, vertices: Indices) -> Reals:
        """Return the coordinates `(rows, vertices)` of these vertices' hats."""
        x = np.zeros((len(self.keys), len(vertices)))
        x[self.rows_of(self.patches.hat_keys(vertices)), np.arange(len(vertices))] = 1
        return x

    def loads(self, x: Numbers, chosen: Indices) -> list[Numbers]:
        """Return a function's `(keys, columns)` load in each term, integrated over some cells only.

        Args:
            x: `(keys, columns)`, all coordinates of the function.
            chosen: Where the cells stand among the window's cells.
        """
        forms = self._forms_on(self.cells[chosen], self.slots[chosen])
        return [form.add(x, np.zeros_like(x)) for form in forms]

    def energies(self, x: Numbers, chosen: Indices) -> Reals:
        """Return the energies `(chosen, columns)` of a function in the cells at these positions."""
        values, own = split_by_cell(x, self.slots[chosen])
        loads = np.zeros_like(values)
        for form in self._forms_on(self.cells[chosen], own):
            form.add(values, loads)
        return cell_products(values, loads, len(chosen))

    def details(self, x: Numbers) -> tuple[Indices, Numbers]:
        """Return a Krylov vector in the layout of a `Summand`.

        Args:
            x: `(keys, columns)`.

        Returns:
            `(cells, details)`, the row of each cell's details or -1, and the array that has those
            rows.
        """
        return self.slots[:, self.hat_slots.shape[1] :], x


class CondensedDomain(CondensedWindow):
    """The window that covers the domain, held by all ranks together. All methods are collective.

    Krylov vectors have the owned rows only, which come first.
    """

    def __init__(self, patches: HatPatches) -> None:
        super().__init__(patches, patches.owned(), patches.coarse.owned)
        self.comm = patches.fine.comm
        self.halo: Halo = patches.keys.halo(self.keys)
        self._hat_halo = patches.keys.halo(self.keys, self._hats)

    def _number(self, unknowns: Indices, hats: Indices, of_cells: Indices) -> tuple[Indices, ...]:
        keys = np.setdiff1d(np.append(unknowns, of_cells), -1)
        order = self.patches.keys.owned_first(keys)
        return keys, keys[order], np.argsort(order)

    def _ring(self) -> Indices:
        return self.cells[:0]

    def function(self, details: Numbers) -> Numbers:
        """Apply Q to owned details, and return consistent coordinates."""
        x = self.halo.spread(self.halo.padded(details))
        return self._hat_halo.assemble(self._averaging.add(x, x))

    def restrict(self, load: Numbers) -> Numbers:
        """Apply Q^T to an additive load, in place, and return the owned rows."""
        return self.halo.collect(super().restrict(self._hat_halo.assemble(load)))

    def precondition(self, x: Numbers, y: Numbers) -> None:
        """Write the sum of all ranks' patch solutions for the load `x` to `y`."""
        load = self.halo.spread(self.halo.padded(x))
        y[:] = self.halo.collect(self._schwarz.add(load, np.zeros_like(load)))


def split_by_cell(x: Numbers, slots: Indices) -> tuple[Numbers, Indices]:
    """Return a copy of a vector in which no two cells share a row.

    Args:
        x: `(rows, columns)`.
        slots: `(cells, coordinates)`, each cell's rows of it; -1 for zero.

    Returns:
        The values `(cells * coordinates, columns)`, and each cell's rows among these values.
    """
    values = x[slots.ravel()]
    values[slots.ravel() < 0] = 0
    return values, np.arange(slots.size).reshape(slots.shape)


def cell_products(values: Numbers, loads: Numbers, cells: int) -> Reals:
    """Return the real products `(cells, columns)` of two vectors from `split_by_cell`."""
    shape = (cells, -1, values.shape[1])
    return np.einsum("cij,cij->cj", values.conj().reshape(shape), loads.reshape(shape)).real
