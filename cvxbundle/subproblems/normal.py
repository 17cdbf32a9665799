"""Linear systems with ``A D A' + diag(compliance)``, which eliminate the multiplier y."""

from collections.abc import Callable
from functools import partial

import numpy as np
import qdldl
import scipy.sparse as sp
from scipy.linalg import LinAlgError, cho_factor, cho_solve
from scipy.sparse.linalg import LinearOperator, cg

from ..functions.arrays import Array, DiagonalPlusLowRank, Matrix, blocks, dense, scaled
from ..functions.linear import LinearMap

Solve = Callable[[Array], Array]  # takes right-hand sides as columns

DENSE_ROWS = 200  # up to here, a dense factor is the fastest even for a sparse A
HELD_ENTRIES = 10**7  # a larger dense A is read in place, a block of columns at a time
LONG_COLUMN = 50  # nonzeros, past which a column would fill a sparse factor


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


def _by_column(solve: Solve) -> Solve:
    return lambda sides: np.column_stack([solve(side) for side in sides.T])


class NormalSystem:
    """Picks a factorisation for A's structure, and keeps it while the system stays the same."""

    def __init__(self, A: LinearMap, check_time: Callable[[], None]) -> None:
        self.A, self._check_time = A, check_time
        height, width = A.shape
        self._single = A.column_counts == 1  # such columns only add to the diagonal
        self._single_squares = A.sparse.power(2)
        self._sparse = height > DENSE_ROWS and 10 * A.entries < height * width
        self._held: Matrix | None = None
        if A.explicit and (self._sparse or not A.products):
            self._held = sp.csc_array(A.to_matrix())
        elif A.explicit and height * width <= HELD_ENTRIES:
            self._held = np.asfortranarray(dense(A.to_matrix()))
        self._gram, self._gram_weights = np.zeros((0, 0)), np.zeros(width)
        self._last: tuple[Array, Array, Solve] | None = None

    def factor(self, D: DiagonalPlusLowRank, compliance: Array) -> Solve:
        if not self.A.explicit:
            return self._iterative(D, compliance)
        if self._last and D.vectors is None:
            diagonal, old_compliance, solve = self._last
            if np.array_equal(diagonal, D.diagonal) and np.allclose(
                compliance, old_compliance, rtol=1e-12, atol=0
            ):
                return solve
        solve = self._factor(D, compliance)
        self._last = (D.diagonal, compliance, solve) if D.vectors is None else None
        return solve

    def _factor(self, D: DiagonalPlusLowRank, compliance: Array) -> Solve:
        diagonal = compliance + self._single_squares @ (D.diagonal * self._single)
        weights = D.diagonal * ~self._single
        extra, extra_weights = self._low_rank(D)
        if self._sparse:
            return self._sparse_factor(diagonal, weights, extra, extra_weights)
        extra, used = dense(extra), np.flatnonzero(weights)
        if len(diagonal) > max(DENSE_ROWS, 2 * (len(used) + len(extra_weights))):
            columns = dense(self._columns(used))
            columns = np.hstack([columns, extra]) if len(extra_weights) else columns
            return _woodbury(diagonal, columns, np.append(weights[used], extra_weights))
        matrix = self._updated_gram(weights) + np.diag(diagonal)
        if len(extra_weights):
            matrix += (extra * extra_weights) @ extra.T
        try:
            return cholesky(matrix)
        except LinAlgError:  # the updates have drifted
            self._gram = np.zeros((0, 0))
            return cholesky(self._updated_gram(weights) + np.diag(diagonal))

    def _columns(self, indices: Array) -> Matrix:
        if self._held is None:
            return self.A.columns(indices).to_matrix()
        return self._held[:, indices]

    def _low_rank(self, D: DiagonalPlusLowRank) -> tuple[Matrix, Array]:
        if D.vectors is None or D.weights is None:
            return np.zeros((self.A.shape[0], 0)), np.zeros(0)
        used = np.unique(D.vectors.indices)
        return self._columns(used) @ D.vectors[:, used].T, D.weights

    def _updated_gram(self, weights: Array) -> Array:
        """``A diag(weights) A'``, from the last one when few weights have changed."""
        height = self.A.shape[0]
        change = weights - self._gram_weights
        if not self._gram.size or 2 * np.count_nonzero(change) > np.count_nonzero(weights):
            self._gram, change = np.zeros((height, height)), weights
        for sign in (1, -1):
            for indices in blocks(np.flatnonzero(sign * change > 0), height):
                self._check_time()
                block = self._columns(indices)
                if sp.issparse(block):
                    block = block.tocsr() if 20 * block.nnz < np.prod(block.shape) else dense(block)
                block = scaled(block, columns=np.sqrt(sign * change[indices]))
                self._gram += sign * dense(block @ block.T)
        self._gram_weights = weights
        return self._gram

    def _sparse_factor(
        self, diagonal: Array, weights: Array, extra: Matrix, extra_weights: Array
    ) -> Solve:
        """Short columns enter the product; long ones border it, to keep the factor sparse."""
        height = len(diagonal)
        long = np.diff(self._held.indptr) > LONG_COLUMN  # type: ignore[union-attr]
        inner, outer = np.flatnonzero(weights * ~long), np.flatnonzero(weights * long)
        block = self._columns(inner).tocsr()
        matrix = scaled(block, columns=weights[inner]) @ block.T
        matrix = matrix + sp.diags_array(diagonal + 1e-14 * matrix.diagonal())
        border_weights = np.append(weights[outer], extra_weights)
        if len(border_weights):
            border = sp.hstack([self._columns(outer), sp.csc_array(extra)])
            corner = sp.diags_array(-1 / border_weights)
            matrix = sp.block_array([[matrix, border], [border.T, corner]])
        matrix = sp.csc_matrix(matrix)
        try:
            factor = qdldl.Solver(matrix)
        except (RuntimeError, ValueError) as error:
            raise LinAlgError(str(error)) from error

        def solve(side: Array) -> Array:
            side = np.append(side, np.zeros(len(border_weights)))
            solution = factor.solve(side)
            if len(border_weights):  # there is no pivoting, so refine
                solution += factor.solve(side - matrix @ solution)
            return solution[:height]

        return _by_column(solve)

    def _iterative(self, D: DiagonalPlusLowRank, compliance: Array) -> Solve:
        def multiply(y: Array) -> Array:
            self._check_time()
            return self.A @ (D @ self.A.adjoint(y)) + compliance * y

        operator = LinearOperator((len(compliance),) * 2, multiply, dtype=float)
        jacobi = sp.diags_array(1 / (self.A.row_squares(D.diagonal) + compliance))
        return _by_column(lambda side: cg(operator, side, rtol=1e-8, maxiter=500, M=jacobi)[0])


def _woodbury(diagonal: Array, columns: Array, weights: Array) -> Solve:
    """Solve with ``diag(diagonal) + columns @ diag(weights) @ columns.T``, a tall update."""
    root = 1 / np.sqrt(diagonal)[:, None]
    if not len(weights):
        return lambda sides: root * root * sides
    columns = root * columns
    small = columns.T @ columns + np.diag(1 / weights)
    inner = cholesky(small) if (weights > 0).all() else partial(np.linalg.solve, small)

    def solve(sides: Array) -> Array:
        sides = root * sides
        return root * (sides - columns @ inner(columns.T @ sides))

    return solve
