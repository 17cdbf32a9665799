"""Linear systems with ``A D A' + diag(compliance)``, which eliminate the multiplier y."""

import weakref
from collections.abc import Callable
from functools import cached_property, partial

import numpy as np
import scipy.sparse as sp
from scipy.linalg import LinAlgError

from .arrays import Array, DiagonalPlusLowRank, Matrix, blocks, dense, nearly_all, scaled
from .dense_systems import TallSystems, cholesky
from .gram import UpdatedGram
from .linear import LinearMap
from .sparse_systems import ROUGH, Solve, SparseSystems, conjugate_gradients

DENSE_ROWS = 200  # up to here, a dense factor is the fastest even for a sparse A
HELD_ENTRIES = 10**7  # a larger dense A is read in place, a block of columns at a time
# Iterations and tolerance. The Jacobian of a matrix prox changes so fast that rough solves do.
OPERATOR_SOLVES, BLOCK_SOLVES = (500, ROUGH), (80, 3e-2)
LONG_COLUMN = 50  # nonzeros, past which a column would fill a sparse factor


class NormalSystem:
    """Picks a factorisation for A's structure, and keeps it while the system stays the same."""

    def __init__(self, A: LinearMap, check_time: Callable[[], None]) -> None:
        self.A, self._check_time = A, check_time
        height = A.shape[0]
        self._single = A.column_counts == 1  # such columns only add to the diagonal
        self._single_squares = A.sparse.power(2)
        self._shared = A.column_counts > 1
        self._long = A.column_counts > LONG_COLUMN
        self._area = height * int(self._shared.sum())
        self.sparse = height > DENSE_ROWS and 10 * A.entries < self._area
        self._place = np.cumsum(self._shared) - 1
        self._gram = UpdatedGram(partial(NormalSystem._form_gram, weakref.proxy(self)))
        self._tall: TallSystems | None = None
        self.block_products = 0  # with a Jacobian that is known only by its products
        self._last: tuple[Array, Array, Solve] | None = None

    def factor(self, D: DiagonalPlusLowRank, compliance: Array) -> Solve:
        if D.blocks or not self.A.explicit:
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
        rest = (
            np.diag(diagonal) + (extra * extra_weights) @ extra.T
            if len(extra_weights)
            else np.diag(diagonal)
        )
        try:
            return cholesky(self._gram(weights) + rest)
        except LinAlgError:  # the updates have drifted
            return cholesky(self._gram(weights, afresh=True) + rest)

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

    def _form_gram(self, weights: Array) -> Array:
        """``A diag(weights) A'``."""
        gram = np.zeros((self.A.shape[0],) * 2)
        for indices in blocks(np.flatnonzero(weights), len(gram)):
            self._check_time()
            block = self._columns(indices)
            if sp.issparse(block):
                block = block.tocsr() if 20 * block.nnz < np.prod(block.shape) else dense(block)
            block = scaled(block, columns=np.sqrt(weights[indices]))
            gram += dense(block @ block.T)
        return gram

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
            self.block_products += bool(D.blocks)
            return self.A @ (D @ self.A.adjoint(y)) + compliance * y

        diagonal = self.A.row_squares(D.diagonal) + compliance
        limit, tolerance = BLOCK_SOLVES if D.blocks else OPERATOR_SOLVES
        return lambda sides: conjugate_gradients(multiply, diagonal, sides, limit, tolerance)[0]
