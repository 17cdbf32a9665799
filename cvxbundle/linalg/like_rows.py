"""The rows of a sparse matrix that make up dense arrays, as those of ``X @ W`` written out do.

So do those of ``x[t + 1] == A @ x[t]`` for each t, though each has an entry that the others lack.
"""

import numpy as np
import scipy.sparse as sp

from .arrays import (
    Array,
    Sparse,
    concatenate,
    csr,
    entry_rows,
    members,
    selector,
    taken_rows,
    transposed,
)
from .graphs import Sorted

DENSE_SHARE = 0.06  # of nonzeros, from which BLAS beats a sparse product
# Pairs of entries in a row, over all the rows that are taken at once, that pay Python's overhead.
FEWEST_PAIRS = 20_000
FEWEST_ROWS, SHORTEST = 4, 6
LEAST_SAVING = 1.5  # pairs of entries in its rows, over the entries of an array's Gram matrix
HASHES = 2  # more would leave out more rows for their own entries, and fewer would join unlike ones


def labelled(matrix: Sparse) -> tuple[Array, Sparse]:
    """Each row's set, or -1; and a row for each set, with the columns that it reads.

    Rows that share most of their columns mostly have the same min-hash (Broder, 1997).
    """
    (height, width), lengths = matrix.shape, np.diff(matrix.indptr).astype(float)
    labels, filled = np.full(height, -1), np.flatnonzero(lengths)
    if lengths @ lengths < FEWEST_PAIRS or lengths.max() < SHORTEST:
        return labels, sp.csr_array((0, width))
    marks = np.random.default_rng(0).integers(2**30, size=(HASHES, width), dtype=np.int32)
    prints = np.zeros(len(filled), int)
    for own in marks:
        prints = 2**30 * prints + np.minimum.reduceat(own[matrix.indices], matrix.indptr[filled])
    long = lengths[filled] >= SHORTEST
    _, sets, counts = np.unique(prints[long], return_inverse=True, return_counts=True)
    several = counts[sets] >= FEWEST_ROWS
    rows, sets = filled[long][several], (np.cumsum(counts >= FEWEST_ROWS) - 1)[sets[several]]
    counts = counts[counts >= FEWEST_ROWS]
    pattern = csr(np.ones(matrix.nnz), matrix.indices, matrix.indptr, matrix.shape)
    read = transposed(selector(sets, len(counts))) @ selector(rows, height) @ pattern
    widths = np.diff(read.indptr).astype(float)
    entries, pairs = (np.bincount(sets, lengths[rows] ** k, len(counts)) for k in (1, 2))
    pays = (entries >= DENSE_SHARE * counts * widths) & (pairs >= LEAST_SAVING * widths**2)
    labels[rows] = np.where(pays, np.arange(len(pays)), -1)[sets]
    return labels, read


def like_rows(matrix: Sparse) -> list[Array]:
    """Large sets of like rows; and one of all the other rows that are nearly dense."""
    lengths, (labels, read) = np.diff(matrix.indptr).astype(float), labelled(matrix)
    odd = read.shape[0]
    labels[labels < 0] = odd + (lengths <= DENSE_SHARE * matrix.shape[1])[labels < 0]
    pays = np.bincount(labels, lengths**2, odd + 2) >= FEWEST_PAIRS
    pays[-1] = False
    return members((np.cumsum(pays) * pays)[labels])[1:]


class _Stack:
    """Arrays of one shape, given their rows and their columns in B."""

    def __init__(self, B: Sparse, rows: Array, columns: Array) -> None:
        self._rows, self._shape = rows, (*rows.shape, columns.shape[1])
        numbered = taken_rows(csr(np.arange(B.nnz), B.indices, B.indptr, B.shape), rows.ravel())
        own, shifts = entry_rows(numbered), B.shape[1] * np.arange(len(rows))
        keys = shifts[own // rows.shape[1]] + numbered.indices
        places = np.searchsorted((shifts[:, None] + columns).ravel(), keys) % columns.shape[1]
        self._entries, self._places = numbered.data, own * columns.shape[1] + places
        self.load(np.ones(B.nnz, np.float32))
        meeting = np.triu(self._arrays.mT @ self._arrays > 0)
        self._nonzeros = np.flatnonzero(meeting)
        self.ends = [
            np.broadcast_to(side, meeting.shape)[meeting]
            for side in (columns[:, :, None], columns[:, None])
        ]

    def load(self, data: Array) -> None:
        self._arrays = np.zeros(self._shape, data.dtype)
        self._arrays.reshape(-1)[self._places] = data[self._entries]

    def gram_entries(self, weights: Array) -> Array:
        weighted = self._arrays * weights[self._rows][:, :, None]
        return (self._arrays.mT @ weighted).take(self._nonzeros)


class RowArrays:
    """Forms the like rows' part of ``B.T @ diag(weights) @ B`` by BLAS, for B of a fixed pattern.

    ``taken`` masks those rows. One triangle of that part is a sum of entries at ``ends``.
    """

    def __init__(self, B: Sparse) -> None:
        self.taken, self._stacks = np.zeros(B.shape[0], bool), list[_Stack]()
        labels, read = labelled(B)
        if read.nnz:
            self._gather(B, labels, read)
        self.ends = [concatenate([s.ends[k] for s in self._stacks], np.int32) for k in (0, 1)]

    def _gather(self, B: Sparse, labels: Array, read: Sparse) -> None:
        read.sort_indices()
        by_set, widths = Sorted(labels, read.shape[0]), np.diff(read.indptr)
        shapes = np.unique(by_set.lengths * (B.shape[1] + 1) + widths, return_inverse=True)[1]
        pairs = np.bincount(shapes, by_set.sums(np.diff(B.indptr) ** 2.0))
        for shape in np.flatnonzero(pairs >= FEWEST_PAIRS):
            sets = np.flatnonzero(shapes == shape)
            rows, columns = by_set.grid(sets), taken_rows(read, sets).indices
            self._stacks.append(_Stack(B, rows, columns.reshape(len(sets), -1)))
            self.taken[rows] = True

    def load(self, B: Sparse) -> None:
        for stack in self._stacks:
            stack.load(B.data)

    def gram_entries(self, weights: Array) -> Array:
        return concatenate([stack.gram_entries(weights) for stack in self._stacks])
