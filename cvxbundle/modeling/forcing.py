"""Presolve: what the bounds and the sparse rows of A leave no room for.

A forcing row can be met only with each of its terms at its least, or each at its greatest.
"""

import numpy as np

from ..functions.composite import SHIFT_ROUNDING, Composite
from ..linalg.arrays import Array, Sparse, entry_rows, taken_rows, transposed
from ..linalg.flat import covered

MOST_ROUNDS = 200  # of propagation, which along a chain fixes one link in each


def remainders(A: Sparse, b: Array, values: Array) -> Array:
    """``b - A @ x``, with a value of x for each entry of A. Mere rounding becomes zero."""
    terms, rows = np.where(A.data == 0, 0, A.data * values), entry_rows(A)
    rest, size = b - np.bincount(rows, terms, len(b)), np.bincount(rows, np.abs(terms), len(b))
    return np.where(np.abs(rest) < SHIFT_ROUNDING * size, 0, rest)


def least_ends(A: Sparse, signs: Array | int, lower: Array, upper: Array) -> Array:
    """For each entry of A, the bound at which its term times its sign is least."""
    return np.where(signs * A.data > 0, lower[A.indices], upper[A.indices])


def _fix_by_rows(A: Sparse, b: Array, lower: Array, upper: Array) -> Array:
    """Close the bounds that singleton rows and forcing rows leave no room in. Return which."""
    rows, columns = entry_rows(A), A.indices
    loose, values = (lower < upper)[columns] & (A.data != 0), np.full(A.nnz, np.nan)
    for sign in (1, -1):
        ends = least_ends(A, sign, lower, upper)
        values = np.where(remainders(A, b, ends)[rows] == 0, ends, values)
    alone = np.bincount(rows, loose, len(b))[rows] == 1
    rest = remainders(A, b, np.where(loose, 0, lower[columns]))
    values = np.where(alone, rest[rows] / A.data, values)
    found = loose & (lower[columns] <= values) & (values <= upper[columns])
    lower[columns[found]] = upper[columns[found]] = values[found]
    return columns[found]


def closed_bounds(composite: Composite) -> tuple[Array, Array]:
    """Its bounds, which meet at each entry that can take only one value."""
    A, lower, upper = composite.A.sparse, composite.prox.lower.copy(), composite.prox.upper.copy()
    plain = (composite.nonlinear.signs == 0) & ~covered(composite.A, object)[0]
    rows, readers = np.flatnonzero(plain), None
    for _ in range(MOST_ROUNDS):
        if not len(fixed := _fix_by_rows(taken_rows(A, rows), composite.b[rows], lower, upper)):
            break
        readers = transposed(A) if readers is None else readers
        rows = np.unique(taken_rows(readers, fixed).indices)
        rows = rows[plain[rows]]
    return lower, upper
