"""Dense positive definite systems: a forgiving Cholesky factor, and Woodbury's identity."""

from functools import partial

import numpy as np
from scipy.linalg import LinAlgError, cho_factor, cho_solve

from ..functions.arrays import Array
from ..functions.linear import LinearMap
from .sparse_systems import Solve

MOST_CANCELLATION = 100  # an updated Gram matrix that has shrunk this much is formed again


def cholesky(matrix: Array) -> Solve:
    """Factor a semidefinite matrix, raising its diagonal as little as rounding demands."""
    diagonal = matrix.diagonal()
    for jitter in (0, 1e-13, 1e-10, 1e-7, 1e-4):
        attempt = matrix + np.diag(jitter * diagonal) if jitter else matrix
        try:
            factor = cho_factor(attempt.T, lower=True, check_finite=False)
        except LinAlgError:
            continue
        return partial(cho_solve, factor, check_finite=False)
    raise LinAlgError("the matrix is not positive definite")


class TallSystems:
    """Solves a sequence of systems ``diag(diagonal) + B @ diag(weights) @ B.T``, for a tall B.

    B is some columns of A, which are read in place, and then the ``extra`` ones.
    """

    def __init__(self, A: LinearMap, columns: Array) -> None:
        self.columns, self._tall = columns, A.columns(columns)
        self._row_weights = np.zeros(A.shape[0])
        self._gram, self._peak = np.zeros((len(columns),) * 2), np.zeros(len(columns))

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
        small[: len(used), : len(used)] = self._updated_gram(inverse)[np.ix_(used, used)]
        for place, column in enumerate(extra.T, len(used)):
            small[place] = small[:, place] = narrow(inverse * column)
        small[np.diag_indices(len(weights))] += 1 / weights
        inner = cholesky(small) if (weights > 0).all() else partial(np.linalg.solve, small)

        def solve(sides: Array) -> Array:
            solved = inner(np.column_stack([narrow(inverse * side) for side in sides.T]))
            return inverse[:, None] * (sides - np.column_stack([widen(z) for z in solved.T]))

        return solve

    def _updated_gram(self, row_weights: Array) -> Array:
        """From the last one, when few rows have changed."""
        change, self._row_weights = row_weights - self._row_weights, row_weights
        if 2 * np.count_nonzero(change) < len(change):
            self._gram += self._tall.gram(np.maximum(change, 0))
            self._peak = np.maximum(self._peak, self._gram.diagonal())
            self._gram -= self._tall.gram(np.maximum(-change, 0))
            if (MOST_CANCELLATION * self._gram.diagonal() >= self._peak).all():
                return self._gram
        self._gram = self._tall.gram(row_weights)
        self._peak = self._gram.diagonal().copy()
        return self._gram
