"""The rows of a sparse matrix that make up dense arrays, as those of ``X @ W`` written out do."""

import numpy as np

from .arrays import Array, Sparse, csr, members

DENSE_SHARE = 0.06  # of nonzeros, from which BLAS beats a sparse product
# Pairs of entries in a row, over all the rows of an array, that pay for Python's overhead.
FEWEST_PAIRS = 20_000
FEWEST_ROWS = 4


def like_rows(matrix: Sparse) -> list[Array]:
    """Sets of rows that have one pattern; and one of all the other rows that are nearly dense."""
    lengths = np.diff(matrix.indptr).astype(float)
    if lengths @ lengths < FEWEST_PAIRS:
        return []
    marks = np.random.default_rng(0).integers(2**30, size=matrix.shape[1]).astype(float)
    prints = csr(np.ones(matrix.nnz), matrix.indices, matrix.indptr, matrix.shape) @ marks
    _, labels, counts = np.unique(prints, return_inverse=True, return_counts=True)
    labels[counts[labels] < FEWEST_ROWS] = odd = len(counts)
    labels[(labels == odd) & (lengths <= DENSE_SHARE * matrix.shape[1])] = odd + 1
    pays = np.bincount(labels, lengths**2, odd + 2) >= FEWEST_PAIRS
    pays[-1] = False
    return members((np.cumsum(pays) * pays)[labels])[1:]
