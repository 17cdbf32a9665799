"""Dense positive definite systems: a forgiving Cholesky factor, and Woodbury's identity."""

from functools import partial

import numpy as np
from scipy.linalg import LinAlgError, cho_factor
from scipy.linalg.lapack import dgetrf, dgetrs, dpotrs

from .arrays import Array, DiagonalPlusLowRank, dense
from .gram import UpdatedGram
from .linear import LinearMap
from .sparse_systems import Solve

JITTERS = 0, 1e-13, 1e-10, 1e-7, 1e-4  # shares of the diagonal, tried in turn
MOST_BLOCKS = 100  # any further ones are factored as one
SCREENED_ABOVE, SCREENED_SHARE, SWEEPS = 400, 0.02, 4  # each sweep leaves that share of the error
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


def diagonal_blocks(matrix: Array) -> Array:
    """A label for each row of a symmetric matrix, the same for rows that are tied together."""
    labels = np.full(len(matrix), -1)
    for label in range(MOST_BLOCKS):
        if not (found := np.flatnonzero(labels < 0)[:1]).size:
            return labels
        while len(found) and (labels < 0).any():
            labels[found] = label
            found = (
                np.flatnonzero(matrix[found].any(axis=0) & (labels < 0))
                if (labels < 0).any()
                else found
            )
    return np.where(labels < 0, MOST_BLOCKS, labels)


def block_solver(
    blocks: list[tuple[Array, Array]], bend: DiagonalPlusLowRank
) -> tuple[Solve, Array]:
    """Factor a block-diagonal matrix plus ``bend``, overwriting the blocks. Also give the pivots.

    A single block takes the low-rank part in; with several, Woodbury's identity keeps them apart.
    """
    pivots, factors = np.empty(len(bend.diagonal)), []
    apart = len(blocks) > 1 and bend.vectors is not None
    for places, block in blocks:
        if bend.vectors is None or apart:
            block[np.diag_indices(len(places))] += bend.diagonal[places]
        else:
            block += bend.to_dense(places)
        factors.append(cho_factor(block.T, lower=True, overwrite_a=True, check_finite=False)[0])
        pivots[places] = factors[-1].diagonal() ** 2

    def solve(sides: Array) -> Array:
        result = np.empty_like(sides)
        for (places, _), factor in zip(blocks, factors, strict=True):
            result[places] = dpotrs(factor, sides[places], lower=True)[0]
        return result

    if not apart or bend.vectors is None or bend.weights is None:
        return solve, pivots
    vectors = bend.vectors
    bent = solve(dense(vectors).T)
    inner = lu(vectors @ bent + np.diag(1 / bend.weights))
    return lambda sides: (plain := solve(sides)) - bent @ inner(vectors @ plain), pivots


def lu(matrix: Array) -> Solve:
    """For a small symmetric matrix that need not be definite."""
    sizes = np.sqrt(np.abs(matrix.diagonal()))
    sizes = 1 / np.where(sizes > 0, sizes, 1)
    balanced = matrix * sizes * sizes[:, None]
    balanced[np.diag_indices(len(sizes))] *= 1 + JITTERS[1]
    factor, pivots, failed = dgetrf(balanced, overwrite_a=True)
    if failed:
        raise LinAlgError("the matrix is singular")
    return lambda sides: (sizes * dgetrs(factor, pivots, (sizes * sides.T).T)[0].T).T


def screened_cholesky(matrix: Array, shares: Array) -> Solve:
    """For a semidefinite matrix plus a diagonal, where ``shares`` is the first's over the second.

    Rows that the diagonal dominates stay out of the factor, and a few sweeps bring them in.
    """
    order = np.argsort(shares)
    kept = np.sort(order[np.cumsum(shares[order]) > SCREENED_SHARE])
    if len(matrix) < SCREENED_ABOVE or 3 * len(kept) > 2 * len(matrix):
        return cholesky(matrix)
    rows, pivots = matrix[kept], matrix.diagonal()
    inner = cholesky(rows[:, kept]) if len(kept) else np.copy

    def solve(sides: Array) -> Array:
        x = np.zeros_like(sides)
        for sweep in range(SWEEPS):
            change = ((sides - matrix @ x if sweep else sides).T / pivots).T
            change[kept] = 0
            x += change
            x[kept] += inner(sides[kept] - rows @ x)
        return x

    return solve
