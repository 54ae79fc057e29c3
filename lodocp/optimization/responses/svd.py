"""The singular value decomposition of the responses to a few loads.

Loads with the strengths x have the response Y x. Let R be the other operator of the problem: the
observation if the loads are the control's, and the control's adjoint if they are the observation's.
Then R Y d_i = sigma_i q_i, with orthonormal *directions* d_i and orthonormal *shapes* q_i. In these
coordinates the optimum for any gamma is one division for each direction.

At high contrast the singular values span many decades, and the small ones matter. In a sealed
reservoir all responses are nearly one constant, and wells steer the state by their differences.
"""

import numpy as np
import scipy.linalg

from lodocp.arrays import Reals
from lodocp.data.columns import Columns
from lodocp.linalg.orthogonal import graded_svd
from lodocp.problem.null_space import NullSpace
from lodocp.problem.operators import Operator


class ResponseSvd:
    """The decomposition for wells or for sensors. Collective.

    On floating pieces the directions are the strengths that sum to zero on each, and the shapes are
    orthogonal to the pieces' constants.

    Args:
        columns: The wells or the sensors.
        responses: `(local dofs, combinations)`, the responses to the combinations that have a load.
        operator: Where the state is observed, or where the control acts.
        null_space: The constants of the floating pieces.

    Attributes:
        basis: `(rows, pieces + rank)`, orthonormal: the constants, then the shapes.
        values: `(rank,)`, positive and falling.
        directions: `(points, points - pieces)`. The directions beyond the rank have no effect.
        pieces: `(points, pieces)`, 1 where a point is in a piece.
        constants: `(pieces, pieces)`, the first coefficients in `basis` of each piece's constant.
        means: `(pieces, points)`, the first coefficients of each point's response.
        measure: The measure of the operator.
    """

    def __init__(
        self, columns: Columns, responses: Reals, operator: Operator, null_space: NullSpace
    ) -> None:
        count = null_space.dimension
        indicators = null_space.basis.toarray()
        loaded, idle = columns.combinations
        values = np.hstack([indicators, responses]) if count else responses
        q, r = operator.orthonormalised(operator.trace(values))
        self.pieces = columns.values(indicators)
        self.constants = r[:count, :count]
        self.means = r[:count, count:] @ loaded.T
        balanced = np.eye(loaded.shape[1])
        if count:
            balanced = scipy.linalg.null_space(self.pieces.T @ loaded)
        left, sigma, right = graded_svd(r[count:, count:] @ balanced)
        # A singular value is exactly zero if nothing connects a load with the operator.
        self.values = sigma[sigma > np.finfo(float).eps ** 2 * sigma.max(initial=0)]
        self.basis = q @ scipy.linalg.block_diag(np.eye(count), left[:, : len(self.values)])
        self.directions = np.hstack([loaded @ (balanced @ right), idle.toarray()])
        self.measure = float(operator.squares(1.0 * operator.rows[:, None])[0])

    @property
    def padded(self) -> Reals:
        """`(directions, 1)`, the singular value of every direction. Not collective."""
        return np.pad(self.values, (0, self.directions.shape[1] - len(self.values)))[:, None]
