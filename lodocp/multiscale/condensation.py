"""Static condensation of the coarse cells.

A *bubble* vanishes on its cell's boundary and has zero local L2 projection, so it lies in the
kernel of Pi_H. The functions orthogonal to all bubbles in the energy a + shift * m are determined,
in each cell, by their boundary values and that projection. These are the condensed coordinates.
"""

import numpy as np

from lodocp.linalg import loops
from lodocp.linalg.band import factor_band, solve_band
from lodocp.linalg.blocks import Blocks
from lodocp.meshes.coarse import format_point
from lodocp.multiscale.coordinates import Coordinates
from lodocp.parallel import collective
from lodocp.problem.fine import FineProblem


def condensed_sizes(data: FineProblem, paper: bool) -> tuple[int, int]:
    """Return how many nodes of a cell keep a coordinate, and how many moments replace the rest."""
    lattice = data.hierarchy.lattice
    moments = lattice.vertex_count * (2 if paper else 1)
    if lattice.size - lattice.boundary_size <= moments:
        return lattice.size, 0
    return lattice.boundary_size, moments


class Condensation:
    """The owned cells, condensed for the operator A - i shift M. Collective.

    Args:
        data: The problem.
        shift: 1 / sqrt(gamma), or 0 for the real operator A.
        paper: Prepare the paper's preconditioner. Its energy is a alone. It also needs the coarse
            hats themselves among the condensed functions, so their energy products with a
            function are kept as further moments.

    Attributes:
        coordinates: The condensed coordinates.
        forms: `(coordinates, coordinates)` for each cell: A, and with a shift also shift * M.
        hat_forms: Their leading `(vertices, vertices)` blocks, for every cell on every rank.
        energy_terms: How many of these forms add up to the energy.
        projection: `(vertices, nodes)` for each cell, its share of -Pi_H on nodal values.
        band: The factors of each cell's interior energy matrix, of half-width `width`.
        gram: `(moments, moments)` for each cell, the moments of its moments' Riesz representers.
        coupling: The entries of a cell's matrix in an interior row and a boundary column.
    """

    def __init__(self, data: FineProblem, shift: float, paper: bool = False) -> None:
        self.data, self.shift, self.paper = data, shift, paper
        lattice, coarse = data.hierarchy.lattice, data.hierarchy.coarse
        self.dtype = complex if shift else float
        self.energy_terms = 2 if shift and not paper else 1
        self._lattice, vertices, count = lattice, lattice.vertex_count, len(coarse.cells)
        kept, self.moments = condensed_sizes(data, paper)

        self.projection, self.band, self.gram = Blocks(count), Blocks(count), Blocks(count)
        self._multipliers = Blocks(count)
        self.nodal = Coordinates(
            lattice, lattice.size, lattice.size, Blocks(count), slice(vertices, None), Blocks(count)
        )
        averaged = slice(kept, kept + vertices) if self.moments else self.nodal.averaged
        self.forms = [Blocks(count) for _ in range(2 if shift else 1)]
        self.coordinates = Coordinates(
            lattice, kept + self.moments, kept, Blocks(count), averaged, Blocks(count)
        )
        rows, columns = lattice.rows - kept, lattice.columns - kept
        self._lower = np.flatnonzero((columns >= 0) & (columns <= rows))
        self.coupling = np.flatnonzero((columns < 0) & (rows >= 0))
        self.width = int((rows - columns)[self._lower].max(initial=0))

        self._functions = np.eye(lattice.size, self.coordinates.size)
        self._functions[:kept, :vertices] = lattice.hats[:kept]

        # Nodal averaging gives each of the cells around a vertex the same weight.
        weights = -1 / coarse.stars.lengths[coarse.cells[coarse.owned]]
        with collective(data.comm):
            for cell, weight in zip(coarse.owned, weights, strict=True):
                self._condense(cell, weight[:, None])
        self.hat_forms = []
        for form in self.forms:
            mine = np.array([form[cell][:vertices, :vertices] for cell in coarse.owned])
            everyone = [block for part in data.comm.allgather(mine) for block in part]
            self.hat_forms.append(Blocks.of(count, range(count), everyone))

    def _product(self, entries: np.ndarray, x: np.ndarray) -> np.ndarray:
        """Return the product of a cell's sparse matrix with `(nodes, columns)` values."""
        y = np.empty(x.shape)
        loops.multiply_stencil(self._lattice.row_starts, self._lattice.columns, entries, x, y)
        return y

    def _condense(self, cell: int, weight: np.ndarray) -> None:
        hats, coordinates = self._lattice.hats, self.coordinates
        vertices, kept = hats.shape[1], coordinates.kept
        stiffness, mass = self.data.stiffness.blocks[cell], self.data.mass.blocks[cell]
        loads = self._product(mass, hats).T
        projection = np.linalg.solve(loads @ hats, loads)
        self.projection[cell] = weight * projection
        self.nodal.averaging[cell] = self.projection[cell][:, vertices:]

        functions = self._functions
        if self.moments:
            energy = stiffness if self.paper else stiffness + self.shift * mass
            self._extend(cell, energy, self._moments(projection, energy), functions[kept:])
            coordinates.extension.store(cell, functions[kept:])
            coordinates.averaging[cell] = weight * np.eye(vertices)
        else:
            coordinates.averaging[cell] = self.nodal.averaging[cell]
        for form, entries in zip(self.forms, (stiffness, self.shift * mass), strict=False):
            form.store(cell, functions.T @ self._product(entries, functions))

    def _moments(self, projection: np.ndarray, energy: np.ndarray) -> np.ndarray:
        """Return the `(moments, nodes)` functionals that vanish on the eliminated bubbles."""
        if not self.paper:
            return projection
        kept, vertices = self.coordinates.kept, len(projection)
        forces = self._product(energy, self._lattice.hats)[kept:]
        # The forces are dependent, or zero. Householder's QR completes them to a full set.
        basis = np.linalg.qr(np.column_stack([projection[:, kept:].T, forces]))[0]
        return np.vstack([projection, np.pad(basis[:, vertices:].T, ((0, 0), (kept, 0)))])

    def _extend(
        self, cell: int, energy: np.ndarray, moments: np.ndarray, values: np.ndarray
    ) -> None:
        """Write the `(interior nodes, coordinates)` values of least energy."""
        lattice, kept = self._lattice, self.coordinates.kept
        rows, columns, hats = lattice.rows - kept, lattice.columns, lattice.hats
        band = np.zeros((lattice.size - kept, self.width + 1))
        diagonals = self.width + columns[self._lower] - lattice.rows[self._lower]
        band[rows[self._lower], diagonals] = energy[self._lower]
        if not factor_band(band):
            raise singular(self.data, self.data.hierarchy.coarse.cells[cell, 0])

        values.fill(0)
        values[rows[self.coupling], columns[self.coupling]] = -energy[self.coupling]
        values[:, kept:] = moments[:, kept:].T
        solve_band(band, values)
        reached = moments[:, kept:] @ values
        reached[:, :kept] += moments[:, :kept]
        self.band.store(cell, band)
        self.gram[cell] = reached[:, kept:]

        # Add to each column the multiples of the last ones that give it the right moments.
        missing = np.eye(len(moments), values.shape[1], kept)
        missing[:, :kept] = -reached[:, :kept]
        multipliers = np.linalg.solve(self.gram[cell], missing)
        multiples = values[:, kept:] @ multipliers
        values[:, kept:] = 0
        values += multiples
        hat_coordinates = np.vstack([hats[:kept], moments @ hats])
        for matrix in (values, multipliers):
            matrix[:, : hats.shape[1]] = matrix @ hat_coordinates
        self._multipliers[cell] = multipliers

    def factors(self, cell: int) -> list[np.ndarray]:
        """Return the factors of an owned cell's extension, for moments that are not the paper's.

        They are the multipliers, the functionals that these multiply, -A_IB, and -L beside 1 / D.
        """
        data, weights = self.data, self.coordinates.averaging[cell].diagonal()
        functionals = self.projection[cell][:, self.coordinates.kept :].T / weights
        stiffness, mass = (form.blocks[cell][self.coupling] for form in (data.stiffness, data.mass))
        band = -self.band[cell]
        band[:, -1] *= -1
        return [self._multipliers[cell], functionals, -stiffness - self.shift * mass, band]


def singular(data: FineProblem, vertex: int) -> ValueError:
    """Return the error for a local problem near this vertex that cannot be factored."""
    return ValueError(
        f"The local problem near {format_point(data.hierarchy.coarse.points[vertex])} is singular "
        "to working precision. Limit the contrast and the anisotropy of the coefficient to about "
        "1e12."
    )
