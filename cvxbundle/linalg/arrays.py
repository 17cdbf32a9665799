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
PART = 2**14  # entries of a vector
FEW_ENTRIES = 5000  # up to which NumPy's indexing beats the set-up of SciPy's routines
_BLANK = vars(sp.csr_array((1, 1)))


def dense(matrix: Matrix) -> Array:
    if type(matrix) is np.ndarray:
        return matrix
    return matrix.toarray() if sp.issparse(matrix) else np.asarray(matrix)


def concatenate(arrays: Sequence[Array], dtype: type = float) -> Array:
    """Like ``np.concatenate``, but the list may be empty."""
    return np.concatenate([np.zeros(0, dtype), *arrays])


def largest(values: Array) -> float:
    if isinstance(values, np.ndarray) and values.size > BLOCK_ENTRIES and values.dtype == float:
        return float(np.maximum(values.max(), -values.min()))  # with no copy
    return float(np.abs(values).max(initial=0.0))


def is_range(indices: Array, size: int) -> bool:
    return len(indices) == size and not np.count_nonzero(indices != np.arange(size))


def members(labels: Array, count: int = 0) -> list[Array]:
    """For each label from zero, of at least ``count``, the indices that have it."""
    ends = np.cumsum(np.bincount(labels, minlength=count))
    return np.split(np.argsort(labels, kind="stable"), ends[:-1])


def as_slice(indices: Array) -> Array | slice:
    """Sorted indices as a slice where possible, so that indexing makes no copy."""
    if len(indices) and indices[-1] - indices[0] + 1 == len(indices):
        return slice(int(indices[0]), int(indices[-1]) + 1)
    return indices


def as_permutation(order: Array) -> tuple[Array | slice, Array | slice]:
    """An order and its inverse, which index without a copy if nothing moves."""
    return (slice(None),) * 2 if (np.diff(order) > 0).all() else (order, np.argsort(order))


def csr(data: Array, indices: Array, starts: Array, shape: tuple[int, int]) -> Sparse:
    """A matrix from arrays that are known to be valid.

    SciPy's constructor checks them, which takes longer than most work on a small matrix.
    """
    if indices.dtype != starts.dtype:
        indices, starts = indices.astype(np.int64), starts.astype(np.int64)
    matrix = sp.csr_array.__new__(sp.csr_array)
    vars(matrix).update(_BLANK, data=data, indices=indices, indptr=starts)
    matrix._shape = int(shape[0]), int(shape[1])
    return matrix


def from_triplets(rows: Array, columns: Array, values: Array, shape: tuple[int, int]) -> Sparse:
    """Values in the same place add up."""
    if len(values) > FEW_ENTRIES:
        return sp.csr_array((values, (rows, columns)), shape=shape)
    order, starts = rows.argsort(kind="stable"), np.zeros(shape[0] + 1, np.int64)
    np.bincount(rows, minlength=shape[0]).cumsum(out=starts[1:])
    matrix = csr(values[order], columns[order], starts, shape)
    matrix.sum_duplicates()
    return matrix


def pruned(matrix: Sparse) -> Sparse:
    """With no stored zeros, in place. Looking for one is faster than SciPy's set-up."""
    if np.count_nonzero(matrix.data) < len(matrix.data):
        matrix.eliminate_zeros()
    return matrix


def to_sparse(matrix: Matrix) -> Sparse:
    """The matrix in CSR format, as floats."""
    if type(matrix) is not np.ndarray or matrix.size > BLOCK_ENTRIES:
        return sp.csr_array(matrix, dtype=float)
    used = matrix != 0
    starts = np.append(0, np.cumsum(used.sum(axis=1)))
    return csr(matrix[used].astype(float), np.nonzero(used)[1], starts, matrix.shape)


def transposed(matrix: Sparse) -> Sparse:
    if matrix.nnz > FEW_ENTRIES:
        return matrix.T.tocsr()
    return from_triplets(matrix.indices, entry_rows(matrix), matrix.data, matrix.shape[::-1])


def taken_rows(matrix: Sparse, rows: Array) -> Sparse:
    if len(rows) * len(matrix.data) > FEW_ENTRIES * matrix.shape[0] or rows.dtype == bool:
        return matrix[rows]
    firsts, starts = matrix.indptr[:-1][rows], np.zeros(len(rows) + 1, np.int64)
    counts = matrix.indptr[1:][rows] - firsts
    counts.cumsum(out=starts[1:])
    places = (firsts - starts[:-1]).repeat(counts) + np.arange(starts[-1])
    return csr(matrix.data[places], matrix.indices[places], starts, (len(rows), matrix.shape[1]))


def without_rows(matrix: Sparse, mask: Array) -> Sparse:
    """With no entries in those."""
    lengths = np.diff(matrix.indptr)
    kept, starts = np.repeat(~mask, lengths), np.append(0, np.cumsum(lengths * ~mask))
    return csr(matrix.data[kept], matrix.indices[kept], starts, matrix.shape)


def one_below_another(matrices: Sequence[Sparse]) -> Sparse:
    """As wide as the widest."""
    firsts = np.cumsum([0, *(len(matrix.data) for matrix in matrices)])
    starts = [first + matrix.indptr[:-1] for first, matrix in zip(firsts, matrices, strict=False)]
    shape = sum(map(len, starts)), max(matrix.shape[1] for matrix in matrices)
    columns = concatenate([matrix.indices for matrix in matrices], int)
    values = concatenate([matrix.data for matrix in matrices])
    return csr(values, columns, concatenate([*starts, firsts[-1:]], int), shape)


def block_diagonal(matrix: Sparse, copies: int) -> Sparse:
    (height, width), steps = matrix.shape, np.arange(copies)[:, None]
    starts = np.append(matrix.indptr[:-1] + matrix.nnz * steps, matrix.nnz * copies)
    columns, shape = (matrix.indices + width * steps).ravel(), (copies * height, copies * width)
    return csr(np.tile(matrix.data, copies), columns, starts, shape)


def sparse_product(left: Sparse, right: Sparse) -> Sparse:
    """``left @ right``. Most right factors only pick and scale entries."""
    picks = left.format == right.format == "csr" and right.nnz == right.shape[0]
    if not (picks and (np.diff(right.indptr) == 1).all()):
        return left @ right
    data, shape = left.data * right.data[left.indices], (left.shape[0], right.shape[1])
    result = csr(data, right.indices[left.indices], left.indptr.copy(), shape)
    result.sum_duplicates()
    return pruned(result)


def same_pattern(first: Sparse, second: Sparse) -> bool:
    return first is second or (
        first.shape == second.shape
        and np.array_equal(first.indptr, second.indptr)
        and np.array_equal(first.indices, second.indices)
    )


def same_entries(first: Sparse, second: Sparse) -> bool:
    return same_pattern(first, second) and np.array_equal(first.data, second.data)


def selector(columns: Array, width: int, values: Array | None = None) -> Sparse:
    """The matrix whose row i holds ``values[i]`` (default 1) in ``columns[i]``."""
    count = len(columns)
    data = np.ones(count) if values is None else values
    return csr(data, columns, np.arange(count + 1), (count, width))


def diagonal(values: Array) -> Sparse:
    return selector(np.arange(len(values)), len(values), values)


def identity(size: int) -> Sparse:
    return selector(np.arange(size), size)


def entry_rows(matrix: Sparse) -> Array:
    """The row of each stored entry."""
    return np.arange(matrix.shape[0]).repeat(matrix.indptr[1:] - matrix.indptr[:-1])


def row_pairs(rows: Array) -> tuple[Array, Array]:
    """The places of each two entries in a row, once. ``rows`` are the entries', in order."""
    places = np.arange(len(rows))
    counts = np.cumsum(np.bincount(rows))[rows] - places
    first = np.repeat(places, counts)
    return first, first + np.arange(len(first)) - np.repeat(np.cumsum(counts) - counts, counts)


def scaled(matrix: Matrix, rows: Array | None = None, columns: Array | None = None) -> Matrix:
    """``diag(rows) @ matrix @ diag(columns)``."""
    if sp.issparse(matrix):
        data = matrix.data if rows is None else matrix.data * rows[entry_rows(matrix)]
        data = data if columns is None else data * columns[matrix.indices]
        return csr(data, matrix.indices.copy(), matrix.indptr.copy(), matrix.shape)
    result = matrix if rows is None else matrix * rows[:, None]
    return result if columns is None else result * columns


def multiplier(matrix: Sparse, *, adjoint: bool = False) -> Callable[[Array], Array]:
    """``x -> matrix @ x``. Most sparse factors only scale a range of x, at which SciPy is slow."""
    if adjoint and matrix.nnz > max(BLOCK_ENTRIES, *matrix.shape):
        return matrix.T.__matmul__  # with no copy
    matrix = transposed(matrix) if adjoint else matrix
    height, data = matrix.shape[0], matrix.data
    if not matrix.nnz:
        return lambda x: np.zeros((height, *x.shape[1:]))
    rows, columns = entry_rows(matrix), matrix.indices
    if (rows[1:] != rows[:-1] + 1).any() or (columns[1:] != columns[:-1] + 1).any():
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


def by_parts(reduction: Callable[..., Any], *vectors: Array) -> list[Any]:
    """Its result for each part of the vectors. The temporary arrays then stay in the cache."""
    if len(vectors[0]) <= 2 * PART:
        return [reduction(*vectors)]
    starts = range(0, len(vectors[0]), PART)
    return [reduction(*(vector[k : k + PART] for vector in vectors)) for k in starts]


def entrywise(formula: Callable[..., Array], *vectors: Array) -> Array:
    """``formula(*vectors)``, by parts."""
    if len(vectors[0]) <= 2 * PART:
        return formula(*vectors)
    result = np.empty(len(vectors[0]))
    by_parts(lambda own, *parts: np.copyto(own, formula(*parts)), result, *vectors)
    return result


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
        result = (self.diagonal * x.T).T
        if self.vectors is not None:
            result += self.vectors.T @ (self.weights * (self.vectors @ x).T).T
        for indices, multiply in self.blocks:
            result[indices] = multiply(x[indices])
        return result

    def principal(self, indices: Array) -> "DiagonalPlusLowRank":
        vectors = None if self.vectors is None else self.vectors[:, indices]
        return DiagonalPlusLowRank(self.diagonal[indices], vectors, self.weights)

    def low_rank(self) -> Array:
        assert self.vectors is not None
        return dense(self.vectors.T @ scaled(self.vectors, self.weights))


@dataclass(frozen=True)
class Form:
    """The symmetric matrix ``factor * matrix``, which is not copied to be scaled."""

    matrix: Matrix
    factor: float = 1.0

    def __matmul__(self, x: Array) -> Array:
        return self.factor * (self.matrix @ x)
