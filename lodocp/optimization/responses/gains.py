"""The singular value decomposition of the map from some points to a site.

Sources of strengths x at the points have a response Y x. Along the orthonormal *directions* d_i of
x, that response is, on the site, a *gain* s_i times a *shape* q_i, and the shapes are orthonormal
too. In these coordinates the optimum for any gamma is one division for each direction.

At high contrast the gains span many decades, and the small ones matter: in a sealed reservoir all
responses are nearly one constant, and the wells steer the state by their differences.
"""

import numpy as np
import scipy.linalg

from lodocp.arrays import Reals
from lodocp.data.columns import Columns
from lodocp.linalg.orthogonal import graded_svd
from lodocp.problem.null_space import NullSpace
from lodocp.problem.operators import Operator


class Gains:
    """The decomposition for wells or for sensors. Collective.

    On floating pieces the directions are the strengths that sum to zero on each, and the shapes are
    orthogonal to the pieces' constants.

    Args:
        points: The wells or the sensors.
        responses: `(local dofs, combinations)`, those to the points' combinations with a load.
        operator: Where the state is observed, or where the control acts.
        null_space: The constants of the floating pieces.

    Attributes:
        basis: `(rows, pieces + gains)`, orthonormal: the constants, then the shapes.
        values: `(gains,)`, positive and falling.
        directions: `(points, points - pieces)`. Those beyond the gains have no effect on the site.
        pieces: `(points, pieces)`, 1 where a point is in a piece.
        constants: `(pieces, pieces)`, the first coefficients in `basis` of each piece's constant.
        means: `(pieces, points)`, the first coefficients of each point's response.
        measure: That of the site.
    """

    def __init__(
        self, points: Columns, responses: Reals, operator: Operator, null_space: NullSpace
    ) -> None:
        count, indicators = null_space.dimension, null_space.basis.toarray()
        loaded, idle = points.combinations
        values = np.hstack([indicators, responses]) if count else responses
        q, r = operator.orthonormalised(operator.trace(values))
        self.pieces = points.values(indicators)
        self.constants, self.means = r[:count, :count], r[:count, count:] @ loaded.T
        balanced = np.eye(loaded.shape[1])
        if count:
            balanced = scipy.linalg.null_space(self.pieces.T @ loaded)
        left, gains, right = graded_svd(r[count:, count:] @ balanced)
        # A gain is exactly zero if nothing connects a point with the site.
        self.values = gains[gains > np.finfo(float).eps ** 2 * gains.max(initial=0)]
        self.basis = q @ scipy.linalg.block_diag(np.eye(count), left[:, : len(self.values)])
        self.directions = np.hstack([loaded @ (balanced @ right), idle.toarray()])
        self.measure = float(operator.squares(1.0 * operator.rows[:, None])[0])

    @property
    def padded(self) -> Reals:
        """`(directions, 1)`, the gain of every direction. Not collective."""
        return np.pad(self.values, (0, self.directions.shape[1] - len(self.values)))[:, None]
