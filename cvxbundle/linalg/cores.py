"""The large factors of a linear map, used in place: a dense array or an operator."""

from collections.abc import Callable
from functools import cached_property
from typing import Protocol

import numpy as np
import scipy.sparse as sp

from .arrays import Array, Matrix, Sparse, as_slice, block_diagonal, blocks

SKETCH_ENTRIES = 6  # kept in each row and column
SKETCH_LINES, FEWEST_ENTRIES = 3000, 2  # with more rows or columns than this, fewer do
MINORS, WIDE_SPREAD = 100, 7.0  # of order two; e-folds, which normal data reach in one of a hundred
UNDERFLOWN = 1e-100  # of the largest entry, which no choice of units brings about
SAMPLED_ABOVE = 10**7  # entries, past which column norms come from a sample of the rows


def sketch_pattern(height: int, width: int) -> tuple[Array, Array]:
    """A fixed pattern that touches every row and column a few times."""
    generator = np.random.default_rng(0)
    count = max(
        SKETCH_ENTRIES * min(max(height, width), SKETCH_LINES), FEWEST_ENTRIES * max(height, width)
    )
    rows, columns = np.arange(count) % height, generator.permutation(count) % width
    return rows, columns


def from_entries(values: Array, rows: Array, columns: Array, shape: tuple[int, ...]) -> Sparse:
    """The magnitudes, with an entry that is listed twice counted once."""
    total = sp.csr_array((np.abs(values) + 1j, (rows, columns)), shape=shape)
    return sp.csr_array((total.data.real / total.data.imag, total.indices, total.indptr), shape)


def _has_underflown(values: Array) -> bool:
    """As a narrow kernel's tails have, most of which are then zero."""
    sizes = np.abs(values[values != 0])
    return bool(sizes.min(initial=np.inf) < UNDERFLOWN * sizes.max(initial=0))


class DenseCore:
    """``matrix`` applied to each of ``copies`` consecutive pieces of a vector."""

    explicit = True

    def __init__(self, matrix: Array, copies: int = 1) -> None:
        self.matrix, self.copies = matrix, copies
        self.shape = (matrix.shape[0] * copies, matrix.shape[1] * copies)
        self.entries = matrix.size * copies

    def apply(self, x: Array) -> Array:
        if self.copies == 1:
            return self.matrix @ x
        if x.ndim > 1:
            return (self.matrix @ x.reshape(self.copies, -1, x.shape[1])).reshape(-1, x.shape[1])
        return (x.reshape(self.copies, -1) @ self.matrix.T).ravel()

    def adjoint(self, y: Array) -> Array:
        if self.copies == 1:
            return self.matrix.T @ y
        if y.ndim > 1:
            return (self.matrix.T @ y.reshape(self.copies, -1, y.shape[1])).reshape(-1, y.shape[1])
        return (y.reshape(self.copies, -1) @ self.matrix).ravel()

    def row_squares(self, weights: Array) -> Array:
        return self._squares(self.matrix.T, weights)

    def column_squares(self, weights: Array) -> Array:
        stride = min(self.matrix.size // SAMPLED_ABOVE * 4, len(self.matrix) // 4000)
        if stride > 1 and self.copies == 1:
            estimate = stride * self._squares(self.matrix[::stride], weights[::stride])
            if estimate.all():
                return estimate
        return self._squares(self.matrix, weights)

    def _squares(self, matrix: Array, weights: Array) -> Array:
        weights = weights.reshape(self.copies, -1)
        total = np.zeros((self.copies, matrix.shape[1]))
        step = max(2**15 // matrix.shape[1], 1)  # rows whose squares stay in cache
        if matrix.flags.f_contiguous:
            step = max(2**15 // len(matrix), 1)
            for at in range(0, matrix.shape[1], step):
                total[:, at : at + step] = weights @ np.square(matrix[:, at : at + step])
        else:
            for at in range(0, len(matrix), step):
                total += weights[:, at : at + step] @ np.square(matrix[at : at + step])
        return total.ravel()

    def block(self, rows: Array, columns: Array) -> Matrix:
        """The submatrix on sorted indices; it may be a view of the user's data."""
        if self.copies == 1:
            row_key, column_key = as_slice(rows), as_slice(columns)
            if isinstance(row_key, slice) or isinstance(column_key, slice):
                return self.matrix[row_key, column_key]
            return self.matrix[np.ix_(rows, columns)]
        height, width = self.matrix.shape
        row_sets = np.split(rows, np.searchsorted(rows, height * np.arange(1, self.copies)))
        column_sets = np.split(columns, np.searchsorted(columns, width * np.arange(1, self.copies)))
        pieces = [
            sp.coo_array(self.matrix[np.ix_(some_rows % height, some_columns % width)])
            for some_rows, some_columns in zip(row_sets, column_sets, strict=True)
        ]
        return sp.block_diag(pieces, format="csr")

    @cached_property
    def sketch(self) -> Sparse:
        """A few entries of every row and column, enough to tell their scales."""
        rows, columns = sketch_pattern(*self.matrix.shape)
        values = self.matrix[rows, columns]
        if not values.all():
            rows, columns = self._with_peaks(rows, columns, lambda block: block != 0)
            values = self.matrix[rows, columns]
        if _has_underflown(values) or self._has_negligible_entries():
            rows, columns = self._with_peaks(rows, columns, np.abs)
            values = self.matrix[rows, columns]
        sample = from_entries(values, rows, columns, self.matrix.shape)
        return block_diagonal(sample, self.copies)

    def _has_negligible_entries(self) -> bool:
        """As a kernel's tails are. No scaling of rows or columns changes ``a d / (b c)``."""
        generator = np.random.default_rng(0)
        rows, columns = (generator.integers(size, size=(2, MINORS)) for size in self.matrix.shape)
        straight, crossed = (
            self.matrix[rows, each].prod(axis=0) for each in (columns, columns[::-1])
        )
        known = (straight != 0) & (crossed != 0)
        spreads = np.abs(np.log(np.abs(straight[known] / crossed[known])))
        return bool(np.count_nonzero(spreads > WIDE_SPREAD) > MINORS / 5)

    def _with_peaks(
        self, rows: Array, columns: Array, size: Callable[[Array], Array]
    ) -> tuple[Array, Array]:
        all_rows, all_columns = map(np.arange, self.matrix.shape)
        in_rows = [size(self.matrix[b]).argmax(1) for b in blocks(all_rows, len(all_columns))]
        in_columns = [size(self.matrix[:, b]).argmax(0) for b in blocks(all_columns, len(all_rows))]
        return (
            np.concatenate([rows, all_rows, *in_columns]),
            np.concatenate([columns, *in_rows, all_columns]),
        )


class Core(Protocol):
    """What a linear map needs of its large factor; see ``DenseCore``."""

    explicit: bool
    shape: tuple[int, int]
    entries: int

    def apply(self, x: Array) -> Array: ...
    def adjoint(self, y: Array) -> Array: ...
    def row_squares(self, weights: Array) -> Array: ...
    def column_squares(self, weights: Array) -> Array: ...
    def block(self, rows: Array, columns: Array) -> Matrix: ...
    @property
    def sketch(self) -> Sparse: ...
