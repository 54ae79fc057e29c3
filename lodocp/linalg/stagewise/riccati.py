"""Newton's system of a program in stages, solved by a Riccati recursion backwards.

The least cost of the stages after n is a quadratic in (x_n, v_n), with the matrix P. Minimising
over v_n gives the feedback v_n = -K (x_(n-1), v_(n-1)) and the P of the stage before. Where the
recursion for x is diagonal, a stage takes only the square of the number of states.
"""

import numpy as np
from scipy.linalg import lapack

from lodocp.arrays import Reals
from lodocp.linalg.stagewise.program import Program

# Rounding may leave a stage's matrix indefinite. Its diagonal then grows by these shares in turn.
_RIDGES = (0.0, 1e-14, 1e-11, 1e-8, 1e-5, 1e-2, 10.0)


class Riccati:
    """The factors of the cost's Hessian plus the rows' G^T diag(stiffness) G.

    Args:
        program: The program.
        stiffness: One number for each row.
    """

    def __init__(self, program: Program, stiffness: Reals) -> None:
        recursion = self._recursion = program.recursion
        stages = len(program.shares)
        size, count = recursion.inputs.shape[1:]
        kept = size + count
        x = slice(size)
        v = slice(kept, None)
        self._inverses = np.empty((stages, count, count))
        self._feedbacks = np.empty((stages, count, kept))
        root = program.root
        gram = root.T @ root if program.weights.shape[1] == 1 else None
        sets = [
            (rows.matrix * np.sqrt(own)[:, None], rows.stages.searchsorted(np.arange(stages + 1)))
            for rows, own in zip(program.inequalities, program.split(stiffness), strict=True)
        ]
        own = np.arange(kept, kept + count)

        later = np.zeros((kept, kept))
        for n in reversed(range(stages)):
            weights = program.weights[n]
            hessian = (root.T * weights) @ root if gram is None else weights * gram
            hessian[own, own] += program.curvature[n]
            for matrix, starts in sets:
                if len(part := matrix[starts[n] : starts[n + 1]]):
                    hessian[-part.shape[1] :, -part.shape[1] :] += part.T.copy() @ part
            hessian[x, x] += later[x, x]
            hessian[x, v] += later[x, size:]
            hessian[v, x] += later[size:, x]
            hessian[v, v] += later[size:, size:]

            inputs = recursion.inputs[n]
            images = inputs.T @ hessian[x] + hessian[v]
            inverse_root = _inverse_root(images[:, x] @ inputs + images[:, v])
            images[:, x] = recursion.backwards(n, images[:, x])
            half = inverse_root @ images[:, :kept]
            self._inverses[n] = inverse_root.T @ inverse_root
            self._feedbacks[n] = inverse_root.T @ half
            later = hessian[:kept, :kept]
            later[:, x] = recursion.backwards(n, later[:, x])
            later[x] = recursion.backwards(n, later[x].T).T
            later -= half.T.copy() @ half

    def solve(self, by_stages: Reals, by_unknowns: Reals) -> Reals:
        """Return the stage vectors of Newton's step for the sum of two gradients.

        Args:
            by_stages: `(stages, entries)`, a gradient by the stage vectors.
            by_unknowns: `(stages, unknowns)`, a gradient by the unknowns.
        """
        recursion = self._recursion
        size, count = recursion.inputs.shape[1:]
        kept = size + count
        slopes = by_unknowns + by_stages[:, kept:]
        later = np.zeros(kept)
        for n in reversed(range(len(slopes))):
            of_state = by_stages[n, :size] + later[:size]
            slopes[n] += later[size:] + of_state @ recursion.inputs[n]
            later = np.concatenate([recursion.backwards(n, of_state), by_stages[n, size:kept]])
            later -= slopes[n] @ self._feedbacks[n]

        z = np.empty(by_stages.shape)
        earlier = np.zeros(kept)
        for n, free in enumerate(np.einsum("nij,nj->ni", self._inverses, slopes)):
            unknowns = -free - self._feedbacks[n] @ earlier
            state = recursion.forwards(n, earlier[:size]) + recursion.inputs[n] @ unknowns
            z[n] = np.concatenate([state, earlier[size:], unknowns])
            earlier = np.concatenate([state, unknowns])
        return z


def _inverse_root(matrix: Reals) -> Reals:
    """Return L^-1 for the Cholesky factor L of a matrix that is positive definite but for rounding.

    Raises:
        FloatingPointError: If no small change makes it so.
    """
    for ridge in _RIDGES:
        factor, status = lapack.dpotrf(matrix + np.diag(ridge * abs(matrix.diagonal())), lower=True)
        if not status:
            return lapack.dtrtri(factor, lower=True)[0]
    raise FloatingPointError("A stage's matrix is not positive definite.")
