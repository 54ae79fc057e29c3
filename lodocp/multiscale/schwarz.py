"""The kernel of Pi_H and its Schwarz preconditioner on fine nodal values.

Bubbles are orthogonal to the condensed functions, so a patch solve splits in two:

    S = E Q (sum of condensed patch inverses) Q^T E^T + (sum over cells of n B),

where E extends condensed coordinates and B solves for the bubbles of one cell. With n the number
of patches that hold the cell, this is the paper's S. Elsewhere n = 1, which is better conditioned.
"""

import numpy as np

from lodocp.linalg.band import solve_bands
from lodocp.linalg.blocks import BlockOperator, Blocks, StencilOperator, real_view
from lodocp.linalg.lanes import LaneOperator, by_column
from lodocp.linalg.ragged import positions
from lodocp.meshes.hierarchy import first_occurrences
from lodocp.multiscale.coordinates import Extension, hat_operator
from lodocp.multiscale.sweeps import Sweeps, SweptExtension
from lodocp.multiscale.window import Window, cell_products, split_by_cell
from lodocp.parallel import summed


class NodalWindow:
    """A window with the bubbles put back. It has the methods of `Window`, on nodal values.

    A shared window has the local dofs of the fine space as its rows, and is faster with `sweeps`.
    """

    def __init__(
        self,
        window: Window,
        shared: bool = False,
        paper: bool = False,
        sweeps: Sweeps | None = None,
    ) -> None:
        self.window, self.cells, self.comm = window, window.cells, window.comm
        self.description = f"additive Schwarz over {len(window.centres)} vertex patches"
        self._condensation = cells = window.patches.condensation
        self._data, hierarchy = cells.data, cells.data.hierarchy
        self._lattice, coarse = hierarchy.lattice, hierarchy.coarse
        fixed = self._data.boundary.entities[coarse.entities[self.cells]][
            :, self._lattice.entity_of
        ]
        if shared:
            self._halo, self.keys, nodes = (
                hierarchy.halo,
                np.arange(hierarchy.halo.size),
                hierarchy.nodes,
            )
        else:
            self.keys, nodes = np.unique(hierarchy.node_numbers(self.cells), return_inverse=True)
        self._shared = shared
        self.slots = np.where(fixed, -1, nodes.reshape(fixed.shape))
        home = first_occurrences(self.slots)
        self.extension = (
            SweptExtension(sweeps, window.slots, home)
            if sweeps
            else Extension(cells.coordinates, self.cells, window.slots, home)
        )

        corners = coarse.cells[self.cells]
        self._vertices = np.arange(len(coarse.points)) if shared else np.unique(corners)
        free = self._data.boundary.function_of[corners] >= 0
        self._hat_slots = np.where(free, positions(self._vertices, corners), -1)
        self._hats = hat_operator(self._lattice, home, self._hat_slots)
        self._averaging = BlockOperator(cells.projection, self.cells, self._hat_slots, self.slots)
        self._stiffness, self._mass = self._matrices(self.cells, self.slots)
        if cells.moments:
            held = np.isin(corners, window.centres).sum(axis=1) if paper else np.ones(len(corners))
            self._prepare_bubbles(held.astype(float), sweeps)

    def _matrices(self, cells: np.ndarray, nodes: np.ndarray) -> list[StencilOperator]:
        forms = (self._data.stiffness, self._data.mass)
        return [StencilOperator(form.blocks, cells, self._lattice, nodes) for form in forms]

    def _prepare_bubbles(self, weights: np.ndarray, sweeps: Sweeps | None) -> None:
        """B is the interior solve, less its part in the condensed moments: E_m gram E_m^T."""
        cells, kept, count = self._condensation, self._condensation.coordinates.kept, len(weights)
        weights = weights * (self.window.slots[:, kept] >= 0)
        interior = np.ascontiguousarray(self.slots[:, kept:])
        addresses = cells.band.addresses(self.cells, interior.shape[1] * (cells.width + 1))
        self._bands = (addresses, cells.width, weights, interior)
        self._swept = sweeps and LaneOperator(sweeps.interior, sweeps.entries, interior, interior)
        grams = [
            -weight * cells.gram[cell] for cell, weight in zip(self.cells, weights, strict=True)
        ]
        moments = self.window.slots[:, kept:]
        blocks = Blocks.of(count, range(count), grams)
        self._grams = BlockOperator(blocks, np.arange(count), moments, moments)

    def schwarz(self, load: np.ndarray) -> np.ndarray:
        """Return the consistent S r of one additive load `(rows, 1)`."""
        window = self.window
        loads = self.extension.loads(load, len(window.keys))
        x = np.zeros_like(loads)
        if self._condensation.moments:
            self._grams.add(loads, x)
        restricted = window.restrict(loads)
        details = np.empty_like(restricted)
        window.precondition(restricted, details)
        x += window.function(details)
        values = self.extension.values(x, len(load))
        return self._add_interiors(load, values) if self._condensation.moments else values

    def _add_interiors(self, load: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Return the values plus each cell's weighted interior solve."""
        if self._swept:
            self._swept.apply(by_column(load), by_column(values), add=True)
            return values
        pairs = values.astype(complex, copy=False)
        source = np.require(load, dtype=complex, requirements=["C", "W"])
        solve_bands(*self._bands, real_view(source), real_view(pairs))
        return pairs if values.dtype == complex else pairs.real

    def function(self, x: np.ndarray) -> np.ndarray:
        """Return the consistent values of a Krylov vector, which is in the kernel already."""
        return self._halo.spread(self._halo.padded(x)) if self._shared else x

    def restrict(self, load: np.ndarray) -> np.ndarray:
        """Apply Q^T to an additive load, in place, and return its owned rows.

        S would ignore the part that this removes, but in MINRES it grows until it swamps the rest.
        """
        coarse = np.zeros((len(self._vertices), load.shape[1]), dtype=load.dtype)
        coarse = summed(self.comm, self._hats.add(load, coarse, transposed=True))
        self._averaging.add(coarse, load, transposed=True)
        return self._halo.collect(load) if self._shared else load

    def operator(self, x: np.ndarray, y: np.ndarray) -> None:
        """Write the conjugate of Q^T K x to `y`. For real vectors, K is A alone."""
        function = self.function(x)
        load = np.zeros_like(function)
        if x.dtype == complex:
            self._mass.add(function, load)
            load *= -1j * self._condensation.shift
        np.conjugate(self.restrict(self._stiffness.add(function, load)), out=y)

    def precondition(self, x: np.ndarray, y: np.ndarray) -> None:
        """Write S x to `y`."""
        y[:] = self.schwarz(self._halo.padded(x) if self._shared else x)[: len(y)]

    def rows_of(self, keys: np.ndarray) -> np.ndarray:
        """Return the row of each node number, or -1 if it has none."""
        return positions(self.keys, keys)

    def _combination(self, coefficients: np.ndarray) -> np.ndarray:
        values = np.zeros((len(self.keys), coefficients.shape[1]), dtype=coefficients.dtype)
        return self._hats.add(coefficients, values)

    def hats(self, vertices: np.ndarray) -> np.ndarray:
        """Return the values `(rows, vertices)` of these vertices' hats."""
        units = self._vertices[:, None] == vertices
        return self._combination(units.astype(float))

    def _loads(self, x: np.ndarray, cells: np.ndarray, nodes: np.ndarray) -> list[np.ndarray]:
        (stiffness, mass), shift = self._matrices(cells, nodes), self._condensation.shift
        return [stiffness @ x, shift * (mass @ x)] if shift else [stiffness @ x]

    def loads(self, x: np.ndarray, part: np.ndarray) -> list[np.ndarray]:
        """Return the additive A x and shift * M x, over the cells at the positions `part` only."""
        return self._loads(x, self.cells[part], self.slots[part])

    def energies(self, x: np.ndarray, part: np.ndarray) -> np.ndarray:
        """Return the energies `(part, columns)` of a function in the cells at these positions."""
        values, own = split_by_cell(x, self.slots[part])
        return cell_products(
            values, np.sum(self._loads(values, self.cells[part], own), 0), len(part)
        )

    def details(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the rows `(cells, details)` and the values of a Krylov vector's details."""
        free, vertices = self._hat_slots >= 0, self._lattice.vertex_count
        coefficients = np.zeros((len(self._vertices), x.shape[1]), dtype=x.dtype)
        coefficients[self._hat_slots[free]] = x[self.slots[:, :vertices][free]]
        return self.slots[:, vertices:], x - self._combination(coefficients)
