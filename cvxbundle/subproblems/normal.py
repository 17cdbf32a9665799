"""Linear systems with ``A D A' + diag(compliance)``, which eliminate the multiplier y."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
import scipy.sparse as sp
from scipy.linalg import LinAlgError

from ..functions.arrays import Array, DiagonalPlusLowRank, Matrix, blocks, dense, nearly_all, scaled
from ..functions.linear import LinearMap
from .dense_systems import TallSystems, cholesky
from .sparse_systems import Solve, SparseSystems, conjugate_gradients

DENSE_ROWS = 200  # up to here, a dense factor is the fastest even for a sparse A
HELD_ENTRIES = 10**7  # a larger dense A is read in place, a block of columns at a time
LONG_COLUMN = 50  # nonzeros, past which a column would fill a sparse factor


class NormalSystem:
    """Picks a factorisation for A's structure, and keeps it while the system stays the same."""

    def __init__(self, A: LinearMap, check_time: Callable[[], None]) -> None:
        self.A, self._check_time = A, check_time
        height, width = A.shape
        self._single = A.column_counts == 1  # such columns only add to the diagonal
        self._single_squares = A.sparse.power(2)
        self._shared = A.column_counts > 1
        self._long = A.column_counts > LONG_COLUMN
        self._area = height * int(self._shared.sum())
        self.sparse = height > DENSE_ROWS and 10 * A.entries < self._area
        self._place = np.cumsum(self._shared) - 1
        self._gram, self._gram_weights = np.zeros((0, 0)), np.zeros(width)
        self._tall: TallSystems | None = None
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
        weights = D.diagonal * self._shared
        extra, extra_weights = self._low_rank(D)
        if self.sparse:
            return self._sparse_factor(diagonal, weights, extra, extra_weights)
        extra, used = dense(extra), np.flatnonzero(weights)
        if len(diagonal) > max(DENSE_ROWS, 2 * (len(used) + len(extra_weights))):
            return self._tall_systems(used).solver(diagonal, weights, extra, extra_weights)
        matrix = self._updated_gram(weights) + np.diag(diagonal)
        if len(extra_weights):
            matrix += (extra * extra_weights) @ extra.T
        try:
            return cholesky(matrix)
        except LinAlgError:  # the updates have drifted
            self._gram = np.zeros((0, 0))
            return cholesky(self._updated_gram(weights) + np.diag(diagonal))

    def _tall_systems(self, used: Array) -> TallSystems:
        shared = np.flatnonzero(self._shared)
        columns = shared if nearly_all(used, shared) else used
        if not (self._tall and np.array_equal(self._tall.columns, columns)):
            self._tall = TallSystems(self.A, columns)
        return self._tall

    @cached_property
    def _held(self) -> Matrix | None:
        """The shared columns as one matrix, unless that would copy a large array."""
        A, area = self.A, self._area
        if A.products and area > HELD_ENTRIES and not self.sparse:
            return None
        matrix = A.columns(np.flatnonzero(self._shared)).to_matrix()
        stays_sparse = 10 * A.entries < area or (not A.products and area > 1e5)
        return sp.csc_array(matrix) if stays_sparse else np.asfortranarray(dense(matrix))

    def _columns(self, indices: Array) -> Matrix:
        if self._held is None:
            return self.A.columns(indices).to_matrix()
        return (
            self._held
            if len(indices) == self._held.shape[1]
            else self._held[:, self._place[indices]]
        )

    def _low_rank(self, D: DiagonalPlusLowRank) -> tuple[Matrix, Array]:
        if D.vectors is None or D.weights is None:
            return np.zeros((self.A.shape[0], 0)), np.zeros(0)
        used = np.unique(D.vectors.indices)
        return self.A.columns(used).to_matrix() @ D.vectors[:, used].T, D.weights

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

    @cached_property
    def _sparse_systems(self) -> SparseSystems:
        short = abs(self._columns(np.flatnonzero(self._shared & ~self._long)))
        return SparseSystems((short @ short.T).tocsr(), self._check_time)

    def _sparse_factor(
        self, diagonal: Array, weights: Array, extra: Matrix, extra_weights: Array
    ) -> Solve:
        """Short columns enter the product; long ones border it, to keep the factor sparse."""
        short, long = np.flatnonzero(weights * ~self._long), np.flatnonzero(weights * self._long)
        block = self._columns(short).tocsr()
        inner = scaled(block, columns=weights[short]) @ block.T
        inner = inner + sp.diags_array(diagonal + 1e-14 * inner.diagonal())
        border = sp.hstack([self._columns(long), sp.csc_array(extra)])
        return self._sparse_systems.solver(inner, border, np.append(weights[long], extra_weights))

    def _iterative(self, D: DiagonalPlusLowRank, compliance: Array) -> Solve:
        def multiply(y: Array) -> Array:
            self._check_time()
            return self.A @ (D @ self.A.adjoint(y)) + compliance * y

        diagonal = self.A.row_squares(D.diagonal) + compliance
        return lambda sides: conjugate_gradients(multiply, diagonal, sides, 500)[0]
