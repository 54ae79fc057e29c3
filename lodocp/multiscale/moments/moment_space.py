"""Galerkin solves in the moment space."""

import numpy as np
import scipy.sparse

from lodocp.arrays import Complexes
from lodocp.multiscale.lod.basis import Basis
from lodocp.multiscale.lod.basis_space import BasisSpace
from lodocp.multiscale.lod.correctors import Summand
from lodocp.multiscale.lod.galerkin import on_vertices
from lodocp.multiscale.moments.moment_coordinates import MomentCoordinates, MomentExtension
from lodocp.systems.system import System


class MomentSpace(BasisSpace):
    """The span of the corrected lifts, with each cell's own response to a load added."""

    def __init__(self, coordinates: MomentCoordinates, summands: list[Summand]) -> None:
        super().__init__(Basis(coordinates, summands))
        assert isinstance(self.basis.extension, MomentExtension)
        self.coordinates = coordinates
        self.extension = self.basis.extension

    def correction(self, system: System, load: Complexes) -> Complexes:
        """Return the Galerkin solutions for an additive `(local dofs, columns)` load.

        For the space's own system each cell's interior is then solved for the true load, which
        costs no more than the way to the fine nodes and removes the error within the cells.
        """
        if not system.same_as(self.operator):
            return super().correction(system, load)
        coefficients = self.factored(system).solve(self.restrict(load, system))
        return self.extension.values_for(self.basis.combine(coefficients), load)

    def own_responses(self) -> scipy.sparse.csr_array:
        """Return the additive `(vertices, vertices)` matrix of what the interiors add.

        An entry is the load of one coarse hat, tested with the response to the load of another
        hat, among the functions that vanish on the skeleton and have no moments.
        """
        coordinates = self.coordinates
        hats = self.fine.hierarchy.lattice.hats
        blocks = []
        for position in coordinates.decomposition.positions:
            load = coordinates.decomposition.product(self.fine.observation.matrices, position, hats)
            blocks.append(coordinates.own_response(position, load))
        return on_vertices(self.basis, np.array(blocks))
