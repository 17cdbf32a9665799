"""A preconditioner for the normal equations ``d + A W A.T``, where A holds a product ``X @ W``.

It is block Jacobi, with a block for the rows of each column of that product.
"""

import numpy as np

from ..linalg.arrays import Array, DiagonalPlusLowRank
from ..linalg.cores import DenseCore
from ..linalg.gram import PROPORTIONAL, grams
from ..linalg.linear import LinearMap, Product
from .batched import ldl_of_each
from .cholesky import Inverse, cholesky
from .copies import FEWEST_COPIES, MOST_ENTRIES

FEWEST_ROWS = 400  # below which one dense factor of them all is as fast
MOST_VECTORS = 1500  # past which their factor takes longer than the iterations that it saves


def _are_alike(rows: Array) -> bool:
    return bool((np.abs(rows - rows[0]) <= PROPORTIONAL * rows[0]).all())


def _inverse_of_each(blocks: Array) -> Inverse:
    """It takes a column for each block."""
    lower, pivots = ldl_of_each(blocks)
    lower /= np.sqrt(np.abs(pivots))[:, :, None]
    return lambda parts: (lower.mT @ (lower @ parts.T[:, :, None]))[:, :, 0].T


class RowBlocks:
    """Make it with ``found``. A row of A is in a block if it reads one row of the product."""

    def __init__(self, product: Product) -> None:
        left, self._array, self._right = product.left, product.array, product.right
        rows = np.flatnonzero(np.diff(left.indptr) == 1)
        rows = rows[left.data[left.indptr[rows]] != 0]
        self._places, first = np.unique(left.indices[left.indptr[rows]], return_index=True)
        self._rows, self._gains = rows[first], left.data[left.indptr[rows[first]]]
        self._shape = left.shape[1] // len(self._array), len(self._array)

    @staticmethod
    def found(A: LinearMap) -> "RowBlocks | None":
        """None unless X is wide, and the blocks have most of the rows."""
        for product in A.products:
            core = product.core
            if not (isinstance(core, DenseCore) and core.copies >= FEWEST_COPIES):
                continue
            height, width = core.matrix.shape
            if height <= width and core.shape[0] * height <= MOST_ENTRIES:
                blocks = RowBlocks(product)
                if len(blocks._rows) >= max(FEWEST_ROWS, A.shape[0] / 2):
                    return blocks
        return None

    def _spread(self, values: Array) -> Array:
        """With a row for each block, and zeros for the rows of the product that A lacks."""
        result = np.zeros(self._shape)
        result.reshape(-1)[self._places] = values
        return result

    def _with_vectors(self, inverse: Inverse, W: DiagonalPlusLowRank) -> Inverse:
        """Woodbury's identity, on blocks that are all alike, for the vectors that lie in one row.

        A norm of each row has those. In it ``inverse`` takes a column for each block.
        """
        if W.vectors is None or W.weights is None or self._right.products:
            return inverse
        vectors = (W.vectors @ self._right.sparse.T).tocoo()
        copies, features = np.divmod(vectors.col, self._array.shape[1])
        feature, entries = np.full(len(W.weights), -1), np.zeros((len(W.weights), self._shape[0]))
        feature[vectors.row], entries[vectors.row, copies] = features, vectors.data
        feature[vectors.row[feature[vectors.row] != features]] = -1
        if not 0 < len(used := np.flatnonzero((feature >= 0) & (W.weights > 0))) <= MOST_VECTORS:
            return inverse
        columns, entries = self._array[:, feature[used]], entries[used]
        solved = inverse(columns)
        small = cholesky(
            (columns.T @ solved) * (entries @ entries.T) + np.diag(1 / W.weights[used])
        )

        def solve(parts: Array) -> Array:
            shares = small((solved.T @ parts * entries).sum(axis=1))
            return inverse(parts) - solved @ (shares[:, None] * entries)

        return solve

    def factor(self, W: DiagonalPlusLowRank, diagonal: Array) -> Inverse:
        """Given the diagonal of the whole matrix, without the vectors of W."""
        inner = self._right.row_squares(W.diagonal).reshape(self._shape[0], -1)
        own = self._spread(diagonal[self._rows] / self._gains**2)
        alike = _are_alike(inner) and _are_alike(own)  # as under a norm of each row of W
        same = alike or _are_alike(inner)
        held = (own := own[:1] if alike else own) > 0
        blocks = grams(self._array.T, inner[:1] if same else inner)
        blocks = blocks * (held[:, :, None] & held[:, None])
        pivots = np.einsum("kii->ki", blocks)
        pivots[:] = np.where(held, np.maximum(own, pivots), 1)
        inverse = cholesky(blocks[0]) if alike else _inverse_of_each(blocks)
        inverse = self._with_vectors(inverse, W) if alike and held.all() else inverse

        def solve(side: Array) -> Array:
            result, parts = side / diagonal, self._spread(side[self._rows] / self._gains)
            parts = inverse(parts.T).T
            result[self._rows] = parts.ravel()[self._places] / self._gains
            return result

        return solve
