"""The kernel of Pi_H and its Schwarz preconditioner on fine nodal values.

Bubbles are orthogonal to the condensed functions, so a patch solve splits in two:

    S = E Q (sum of condensed patch inverses) Q^T E^T + (sum over cells of n B),

where E extends condensed coordinates and B solves for the bubbles of one cell. With n the number
of patches that hold the cell, this is the paper's S. With n = 1 it is better conditioned.
"""

import numpy as np

from lodocp.arrays import Indices, Numbers, Reals
from lodocp.linalg.blocks import BlockOperator
from lodocp.linalg.ragged import positions
from lodocp.linalg.stencils import StencilOperator
from lodocp.meshes.hierarchy import first_occurrences
from lodocp.multiscale.paper.condensed_window import CondensedWindow, cell_products, split_by_cell
from lodocp.multiscale.paper.hat_coordinates import HatExtension, hat_operator
from lodocp.parallel import summed


class NodalWindow:
    """The kernel of Pi_H on some patches, in nodal values: a window with its bubbles put back.

    Args:
        window: The condensed window.
        weights: `(cells,)`, the n of each cell of the window.
    """

    def __init__(self, window: CondensedWindow, weights: Indices) -> None:
        self.window = window
        self.cells = window.cells
        self.comm = window.comm
        self.description = f"additive Schwarz over {len(window.centres)} vertex patches"
        self._condensed = condensed = window.patches.cells
        self._fine = condensed.fine
        self._lattice = condensed.lattice
        boundary = self._fine.coarse_boundary
        coarse = window.patches.coarse
        fixed = boundary.entities[coarse.entities[self.cells]][:, self._lattice.entity_of]
        self.keys, nodes, self._vertices = self._number()
        self.slots = np.where(fixed, -1, nodes.reshape(fixed.shape))
        home = first_occurrences(self.slots)
        self.extension = HatExtension(condensed, self.cells, window.slots, home)

        corners = coarse.cells[self.cells]
        free = boundary.function_of[corners] >= 0
        self._hat_slots = np.where(free, positions(self._vertices, corners), -1)
        self._hats = hat_operator(self._lattice, home, self._hat_slots)
        self._averaging = BlockOperator(
            condensed.projection, self.cells, self._hat_slots, self.slots
        )
        self._terms = self._matrices(self.cells, self.slots)
        if condensed.moments:
            self._prepare_bubbles(weights * (window.slots[:, condensed.kept] >= 0))

    def _number(self) -> tuple[Indices, Indices, Indices]:
        """Return the nodes in a vector, each cell's rows, and the vertices of the hats."""
        hierarchy = self._fine.nested
        keys, nodes = np.unique(hierarchy.lattice_numbers(self.cells), return_inverse=True)
        return keys, nodes, np.unique(hierarchy.coarse.cells[self.cells])

    def _matrices(self, cells: Indices, nodes: Indices) -> list[tuple[float, StencilOperator]]:
        pattern = (self._lattice.row_starts, self._lattice.columns)
        width = len(self._lattice.columns)
        return [
            (
                abs(term.weight),
                StencilOperator(term.matrices.blocks.stacked(cells, width), pattern, nodes),
            )
            for term in self._condensed.operator.terms
        ]

    def _prepare_bubbles(self, weights: Indices) -> None:
        """B is the interior solve, less its part in the condensed moments: E_m gram E_m^T."""
        condensed = self._condensed
        kept = self._condensed.kept
        self._interior = self.slots.copy()
        self._interior[:, :kept] = -1
        self._weights = np.zeros((len(self.keys), 1))
        self._weights[self.slots[:, kept:], 0] = weights[:, None]
        grams = [-n * condensed.gram[cell] for cell, n in zip(self.cells, weights, strict=True)]
        moments = self.window.slots[:, kept:]
        self._grams = BlockOperator.of(grams, moments, moments)

    def schwarz(self, load: Numbers) -> Numbers:
        """Return the consistent S r of one additive load `(rows, 1)`."""
        window = self.window
        condensed = self._condensed
        loads = self.extension.loads(load, len(window.keys))
        x = np.zeros_like(loads)
        if condensed.moments:
            self._grams.add(loads, x)
        restricted = window.restrict(loads)
        details = np.empty_like(restricted)
        window.precondition(restricted, details)
        values = self.extension.values(x + window.function(details), len(load))
        if condensed.moments:
            condensed.interiors.solve(self.cells, self._interior, values, self._weights * load)
        return values

    def function(self, x: Numbers) -> Numbers:
        """Return the values of a Krylov vector, which is in the kernel already."""
        return x

    def restrict(self, load: Numbers) -> Numbers:
        """Apply Q^T to an additive load, in place.

        S would ignore the part that this removes, but in MINRES it grows until it swamps the rest.
        """
        coarse = np.zeros((len(self._vertices), load.shape[1]), dtype=load.dtype)
        coarse = summed(self.comm, self._hats.add(load, coarse, transposed=True))
        return self._averaging.add(coarse, load, transposed=True)

    def operator(self, x: Numbers, y: Numbers) -> None:
        """Write the conjugate of Q^T K x to `y`. For real vectors, K has only the first term."""
        function = self.function(x)
        loads = (weight * (matrix @ function) for weight, matrix in self._terms)
        load = self._condensed.operator.combine(loads) if np.iscomplexobj(x) else next(loads)
        np.conjugate(self.restrict(load), out=y)

    def precondition(self, x: Numbers, y: Numbers) -> None:
        """Write the paper's preconditioner S times a load `(nodes, 1)` to y."""
        y[:] = self.schwarz(x)

    def rows_of(self, keys: Indices) -> Indices:
        """Return the row of each node number, or -1 if it has none."""
        return positions(self.keys, keys)

    def _combination(self, coefficients: Numbers) -> Numbers:
        values = np.zeros((len(self.keys), coefficients.shape[1]), dtype=coefficients.dtype)
        return self._hats.add(coefficients, values)

    def hats(self, vertices: Indices) -> Numbers:
        """Return the values `(rows, vertices)` of these vertices' hats."""
        return self._combination((self._vertices[:, None] == vertices).astype(float))

    def _loads(self, x: Numbers, cells: Indices, nodes: Indices) -> list[Numbers]:
        return [weight * (matrix @ x) for weight, matrix in self._matrices(cells, nodes)]

    def loads(self, x: Numbers, chosen: Indices) -> list[Numbers]:
        """Return a function's `(nodes, columns)` load in each term, over some cells only.

        Args:
            x: `(nodes, columns)`, the function's values in the window.
            chosen: Where the cells stand among the window's cells.
        """
        return self._loads(x, self.cells[chosen], self.slots[chosen])

    def energies(self, x: Numbers, chosen: Indices) -> Reals:
        """Return the energies `(chosen, columns)` of a function in the cells at these positions."""
        values, own = split_by_cell(x, self.slots[chosen])
        loads = np.sum(self._loads(values, self.cells[chosen], own), axis=0)
        return cell_products(values, loads, len(chosen))

    def details(self, x: Numbers) -> tuple[Indices, Numbers]:
        """Return the rows `(cells, details)` and the values of a Krylov vector's details."""
        free = self._hat_slots >= 0
        vertices = self._lattice.vertex_count
        coefficients = np.zeros((len(self._vertices), x.shape[1]), dtype=x.dtype)
        coefficients[self._hat_slots[free]] = x[self.slots[:, :vertices][free]]
        return self.slots[:, vertices:], x - self._combination(coefficients)


class NodalDomain(NodalWindow):
    """A `CondensedDomain` with the bubbles put back. The rows are the fine space's local dofs."""

    def _number(self) -> tuple[Indices, Indices, Indices]:
        hierarchy = self._fine.nested
        return (
            np.arange(hierarchy.halo.size),
            hierarchy.nodes,
            np.arange(len(hierarchy.coarse.points)),
        )

    def function(self, x: Numbers) -> Numbers:
        """Return the consistent values of a Krylov vector."""
        return self._fine.halo.spread(self._fine.halo.padded(x))

    def restrict(self, load: Numbers) -> Numbers:
        """Apply Q^T to an additive load, in place, and return the owned rows."""
        return self._fine.halo.collect(super().restrict(load))

    def precondition(self, x: Numbers, y: Numbers) -> None:
        """Write the owned rows of S x to `y`."""
        y[:] = self.schwarz(self._fine.halo.padded(x))[: len(y)]
