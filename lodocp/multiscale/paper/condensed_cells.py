"""Static condensation of the coarse cells, for the kernel of Pi_H.

A *bubble* vanishes on its cell's boundary and has zero local L2 projection, so it lies in the
kernel of Pi_H. The functions orthogonal to all bubbles in a real energy are determined, in each
cell, by their boundary values and that projection. These are the condensed coordinates.
"""

import numpy as np

from lodocp.arrays import Indices, Numbers, Reals
from lodocp.linalg.blocks import Blocks, real_view
from lodocp.meshes.lattice import Lattice
from lodocp.multiscale.paper.hat_coordinates import HatCoordinates, NodalCoordinates
from lodocp.parallel import collective, for_large_messages
from lodocp.substructure.coarse_cells import lattice_shape
from lodocp.substructure.condensation import factor_interiors, interior_solver
from lodocp.substructure.decomposition import batches
from lodocp.substructure.patches import singular
from lodocp.systems.system import KKTBlock, System


class CondensedCells(HatCoordinates):
    """The owned cells, condensed in the energy that is the sum of the operator's terms. Collective.

    Attributes:
        moments: How many coordinates replace a cell's interior; 0 if it is too small to condense.
        nodal: The coordinates in which every node is kept.
        forms: For each term of the operator, `(coordinates, coordinates)` for each cell.
        hat_forms: The forms' leading `(vertices, vertices)` blocks, for every cell on every rank.
        projection: `(vertices, nodes)` for each cell, the cell's share of -Pi_H on nodal values.
        interiors: The factors of each cell's interior energy matrix.
        gram: `(moments, moments)` for each cell, the Gram matrix of the moments' Riesz
            representers.
    """

    moments_per_vertex = 1

    def __init__(self, operator: System) -> None:
        hierarchy = operator.fine.nested
        lattice = hierarchy.lattice
        coarse = hierarchy.coarse
        vertices = lattice.vertex_count
        count = len(coarse.cells)
        kept, self.moments = self.sizes(lattice)
        self.nodal = NodalCoordinates(operator)
        averaged = slice(kept, kept + vertices) if self.moments else self.nodal.averaged
        super().__init__(operator, kept + self.moments, kept, averaged)
        self.projection = Blocks(count)
        self.gram = Blocks(count)
        self.forms = [Blocks(count) for _ in operator.terms]
        self.interiors = interior_solver(lattice_shape(lattice), Blocks(count))
        with collective(hierarchy.comm):
            for batch in batches(len(coarse.owned), lattice.size * self.size):
                self._condense(coarse.owned[batch], batch)
        self.hat_forms = []
        for form in self.forms:
            mine = np.array([form[cell][:vertices, :vertices] for cell in coarse.owned])
            everyone = [
                block
                for part in for_large_messages(hierarchy.comm).allgather(mine)
                for block in part
            ]
            self.hat_forms.append(Blocks.of(count, range(count), everyone))

    @classmethod
    def sizes(cls, lattice: Lattice) -> tuple[int, int]:
        """Return how many nodes of a cell keep a coordinate, and the moments for the rest."""
        moments = lattice.vertex_count * cls.moments_per_vertex
        if lattice.size - lattice.boundary_size <= moments:
            return lattice.size, 0
        return lattice.boundary_size, moments

    @property
    def energy_terms(self) -> list[KKTBlock]:
        """The first terms of the operator, which add up to the energy."""
        return self.operator.terms

    def _moments(self, projection: Reals, energy: Reals) -> Reals:
        """Return the `(moments, nodes)` functionals that vanish on the eliminated bubbles."""
        return projection

    def _condense(self, cells: Indices, batch: slice) -> None:
        fine = self.fine
        hats = self.lattice.hats
        kept = self.kept
        coarse = fine.nested.coarse
        vertices = hats.shape[1]
        energies = np.sum([abs(t.weight) * t.matrices.entries[batch] for t in self.energy_terms], 0)
        if self.moments:
            factor_interiors(self.interiors, coarse, cells, energies)
        functions = np.eye(self.lattice.size, self.size)
        functions[:kept, :vertices] = hats[:kept]
        for cell, energy in zip(cells, energies, strict=True):
            # Nodal averaging gives each of the cells around a vertex the same weight.
            weight = -1 / coarse.stars.lengths[coarse.cells[cell], None]
            loads = self.product(fine.mass.blocks[cell], hats).T
            projection = np.linalg.solve(loads @ hats, loads)
            self.projection[cell] = weight * projection
            self.nodal.averaging[cell] = self.projection[cell][:, vertices:]
            self.averaging[cell] = self.nodal.averaging[cell]
            if self.moments:
                functions[kept:] = self._least_energy(cell, self._moments(projection, energy))
                self.extensions.store(cell, functions[kept:])
                self.averaging[cell] = weight * np.eye(vertices)
            for form, term in zip(self.forms, self.operator.terms, strict=True):
                loads = self.product(abs(term.weight) * term.matrices.blocks[cell], functions)
                form.store(cell, functions.T @ loads)

    def _least_energy(self, cell: int, moments: Reals) -> Reals:
        """Return the interior values of the function of least energy for each coordinate of a cell.

        Args:
            cell: The number of an owned cell.
            moments: `(moments, nodes)`, the functionals that take the place of the cell's interior.

        Returns:
            `(interior nodes, coordinates)`.
        """
        kept = self.kept
        hats = self.lattice.hats
        values, load = np.zeros((2, self.lattice.size, self.size))
        values[:kept] = np.eye(kept, self.size)
        load[:, kept:] = moments.T
        self.interiors.solve_stacked(np.array([cell]), values[None], load[None])
        reached = moments @ values
        values = values[kept:]
        self.gram[cell] = reached[:, kept:]

        # Add to each column the multiples of the last ones that give it the right moments.
        missing = np.eye(len(moments), self.size, kept)
        missing[:, :kept] = -reached[:, :kept]
        try:
            multiples = values[:, kept:] @ np.linalg.solve(self.gram[cell], missing)
        except np.linalg.LinAlgError:
            raise singular(self.fine.nested.coarse.centres[cell]) from None
        values[:, kept:] = 0
        values += multiples
        values[:, : hats.shape[1]] = values @ np.vstack([hats[:kept], moments @ hats])
        return values

    def image(self, cell: int, x: Numbers) -> Numbers:
        """Return the operator of a cell, in condensed coordinates, times `x`."""
        return self.operator.combine(
            (form[cell] @ real_view(x)).view(x.dtype) for form in self.forms
        )


class StiffnessCells(CondensedCells):
    """The cells as the paper's own preconditioner needs them.

    The energy is a(., .) alone. It also needs the coarse hats themselves among the condensed
    functions, so their energy products with a function are kept as further moments.
    """

    moments_per_vertex = 2

    @property
    def energy_terms(self) -> list[KKTBlock]:
        """The one term of the operator that is this energy: the stiffness."""
        return self.operator.terms[:1]

    def _moments(self, projection: Reals, energy: Reals) -> Reals:
        kept = self.kept
        vertices = len(projection)
        forces = self.product(energy, self.lattice.hats)[kept:]
        # The forces are dependent, or zero. Householder's QR completes them to a full set.
        basis = np.linalg.qr(np.column_stack([projection[:, kept:].T, forces]))[0]
        return np.vstack([projection, np.pad(basis[:, vertices:].T, ((0, 0), (kept, 0)))])
