"""``w -> left @ diag(w) @ right`` as the core of a linear map, with its result by columns."""

from functools import cached_property

import numpy as np

from .arrays import Array, Matrix, Sparse, entry_rows, from_triplets, taken_rows, to_sparse
from .cores import from_entries, sketch_pattern


class OuterCore:
    explicit = True

    def __init__(self, left: Array, right: Array) -> None:
        self.left, self.right = left, right
        self.shape = (len(left) * right.shape[1], len(right))
        self.entries = self.shape[0] * self.shape[1]

    @cached_property
    def density(self) -> float:
        counts = np.count_nonzero(self.left, axis=0) @ np.count_nonzero(self.right, axis=1)
        return float(counts / self.entries)

    def to_sparse(self) -> Sparse:
        down, columns = np.nonzero(self.left)
        pairs = taken_rows(to_sparse(self.right), columns)
        own = entry_rows(pairs)
        rows = pairs.indices * np.int64(len(self.left)) + down[own]
        values = self.left[down, columns][own] * pairs.data
        return from_triplets(rows, columns[own], values, self.shape)

    def apply(self, x: Array) -> Array:
        return ((self.left * x) @ self.right).ravel(order="F")

    def adjoint(self, y: Array) -> Array:
        return ((y.reshape(-1, len(self.left)) @ self.left) * self.right.T).sum(axis=0)

    @cached_property
    def _squared(self) -> "OuterCore":
        return OuterCore(self.left**2, self.right**2)

    def row_squares(self, weights: Array) -> Array:
        return self._squared.apply(weights)

    def column_squares(self, weights: Array) -> Array:
        return self._squared.adjoint(weights)

    def block(self, rows: Array, columns: Array) -> Matrix:
        across, down = np.divmod(rows, len(self.left))
        return self.left[np.ix_(down, columns)] * self.right.T[np.ix_(across, columns)]

    @cached_property
    def sketch(self) -> Sparse:
        rows, columns = sketch_pattern(*self.shape)
        across, down = np.divmod(rows, len(self.left))
        return from_entries(
            self.left[down, columns] * self.right[columns, across], rows, columns, self.shape
        )
