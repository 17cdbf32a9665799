"""Dense positive definite systems: a forgiving Cholesky factor, and Woodbury's identity."""

from functools import partial

import numpy as np
from scipy.linalg import LinAlgError, cho_factor
from scipy.linalg.lapack import dpotrs

from .arrays import Array
from .gram import UpdatedGram
from .linear import LinearMap
from .sparse_systems import Solve

JITTERS = 0, 1e-13, 1e-10, 1e-7, 1e-4  # shares of the diagonal, tried in turn
LEAST_JITTER = 1e-15


def cholesky(matrix: Array) -> Solve:
    """Factor a semidefinite matrix, raising its diagonal as little as rounding demands."""
    diagonal = matrix.diagonal()
    for jitter in JITTERS:
        attempt = matrix + np.diag(jitter * diagonal) if jitter else matrix
        try:
            factor = cho_factor(attempt.T, lower=True, check_finite=False)
        except LinAlgError:
            continue
        return lambda sides: dpotrs(factor[0], sides, lower=True)[0] if len(sides) else sides
    raise LinAlgError("the matrix is not positive definite")


class TallSystems:
    """Solves a sequence of systems ``diag(diagonal) + B @ diag(weights) @ B.T``, for a tall B.

    B is some columns of A, which are read in place, and then the ``extra`` ones.
    """

    def __init__(self, A: LinearMap, columns: Array) -> None:
        self.columns, self._tall = columns, A.columns(columns)
        self._gram = UpdatedGram(self._tall.gram)

    def solver(self, diagonal: Array, weights: Array, extra: Array, extra_weights: Array) -> Solve:
        """``weights`` has an entry for every column of A."""
        used = np.flatnonzero(weights[self.columns])
        weights, inverse = np.append(weights[self.columns[used]], extra_weights), 1 / diagonal
        if not len(weights):
            return lambda sides: inverse[:, None] * sides

        def narrow(y: Array) -> Array:
            return np.append(self._tall.adjoint(y)[used], y @ extra)

        def widen(z: Array) -> Array:
            x = np.zeros(len(self.columns))
            x[used] = z[: len(used)]
            return self._tall @ x + extra @ z[len(used) :]

        small = np.empty((len(weights),) * 2)
        small[: len(used), : len(used)] = self._gram(inverse)[np.ix_(used, used)]
        for place, column in enumerate(extra.T, len(used)):
            small[place] = small[:, place] = narrow(inverse * column)
        small[np.diag_indices(len(weights))] += 1 / weights
        inner = cholesky(small) if (weights > 0).all() else partial(np.linalg.solve, small)

        def solve(sides: Array) -> Array:
            solved = inner(np.column_stack([narrow(inverse * side) for side in sides.T]))
            return inverse[:, None] * (sides - np.column_stack([widen(z) for z in solved.T]))

        return solve
