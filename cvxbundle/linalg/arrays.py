"""Array types, and small sparse matrices that the rest is built from."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
Sparse: TypeAlias = Any  # scipy.sparse.csr_array
Matrix: TypeAlias = Any  # Array or Sparse

# Temporary dense blocks hold at most this many entries, so large data is never copied whole.
BLOCK_ENTRIES = 2**18


def dense(matrix: Matrix) -> Array:
    return matrix.toarray() if sp.issparse(matrix) else np.asarray(matrix)


def concatenate(arrays: Sequence[Array], dtype: type = float) -> Array:
    """Like ``np.concatenate``, but the list may be empty."""
    return np.concatenate([np.zeros(0, dtype), *arrays])


def largest(values: Array) -> float:
    return float(np.abs(values).max(initial=0.0))


def as_slice(indices: Array) -> Array | slice:
    """Sorted indices as a slice where possible, so that indexing makes no copy."""
    if len(indices) and indices[-1] - indices[0] + 1 == len(indices):
        return slice(int(indices[0]), int(indices[-1]) + 1)
    return indices


def selector(columns: Array, width: int, values: Array | None = None) -> Sparse:
    """The matrix whose row i holds ``values[i]`` (default 1) in ``columns[i]``."""
    count = len(columns)
    data = np.ones(count) if values is None else values
    return sp.csr_array((data, columns, np.arange(count + 1)), shape=(count, width))


def diagonal(values: Array) -> Sparse:
    return selector(np.arange(len(values)), len(values), values)


def identity(size: int) -> Sparse:
    return selector(np.arange(size), size)


def entry_rows(matrix: Sparse) -> Array:
    """The row of each stored entry."""
    return np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))


def scaled(matrix: Matrix, rows: Array | None = None, columns: Array | None = None) -> Matrix:
    """``diag(rows) @ matrix @ diag(columns)``."""
    if sp.issparse(matrix):
        data = matrix.data if rows is None else matrix.data * rows[entry_rows(matrix)]
        data = data if columns is None else data * columns[matrix.indices]
        return sp.csr_array((data, matrix.indices.copy(), matrix.indptr.copy()), matrix.shape)
    result = matrix if rows is None else matrix * rows[:, None]
    return result if columns is None else result * columns


def multiplier(matrix: Sparse) -> Callable[[Array], Array]:
    """``x -> matrix @ x``. Most sparse factors only scale a range of x, at which SciPy is slow."""
    height, data = matrix.shape[0], matrix.data
    if not matrix.nnz:
        return lambda x: np.zeros((height, *x.shape[1:]))
    rows, columns = entry_rows(matrix), matrix.indices
    if not ((np.diff(rows) == 1).all() and (np.diff(columns) == 1).all()):
        return matrix.__matmul__
    source, target = as_slice(columns), as_slice(rows)
    if matrix.nnz == height:
        return lambda x: (data * x[source].T).T

    def multiply(x: Array) -> Array:
        result = np.zeros((height, *x.shape[1:]))
        np.multiply(data, x[source].T, out=result[target].T)
        return result

    return multiply


def nearly_all(some: Array, everything: Array) -> bool:
    """Whether a Gram matrix of every column costs little more, and so outlasts a changing set."""
    return len(everything) <= 1.5 * len(some) + 20


def blocks(indices: Array, width: int) -> Iterator[Array]:
    """Split ``indices`` so that a block of that many rows and ``width`` columns stays small."""
    length = max(BLOCK_ENTRIES // max(width, 1), min(width, 256))
    for start in range(0, len(indices), length):
        yield indices[start : start + length]


@dataclass(frozen=True)
class DiagonalPlusLowRank:
    """The symmetric matrix ``diag(diagonal) + vectors.T @ diag(weights) @ vectors``.

    ``blocks`` are functions that multiply in its place on their indices. There the diagonal only
    approximates them.
    """

    diagonal: Array
    vectors: Sparse | None = None
    weights: Array | None = None
    blocks: tuple[tuple[Array, Callable[[Array], Array]], ...] = ()

    def __matmul__(self, x: Array) -> Array:
        result = self.diagonal * x
        if self.vectors is not None:
            result += self.vectors.T @ (self.weights * (self.vectors @ x))
        for indices, multiply in self.blocks:
            result[indices] = multiply(x[indices])
        return result

    def principal(self, indices: Array) -> "DiagonalPlusLowRank":
        vectors = None if self.vectors is None else self.vectors[:, indices]
        return DiagonalPlusLowRank(self.diagonal[indices], vectors, self.weights)

    def to_dense(self, indices: Array) -> Array:
        """The principal submatrix on ``indices``."""
        result = np.diag(self.diagonal[indices])
        if self.vectors is not None:
            vectors = self.vectors[:, indices]
            result += dense(vectors.T @ scaled(vectors, self.weights))
        return result
