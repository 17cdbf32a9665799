"""How large the entries of x can be, by their bounds and by one pass of bound propagation."""

import numpy as np

from ..functions.composite import Composite
from ..linalg.arrays import Array, entry_rows

CANCELLED = 1e-6  # of a row's terms: less room than this may be their rounding


def reach(composite: Composite) -> Array:
    """The largest magnitude of each entry; inf if none is known. Only sparse rows are read."""
    A, b, lower, upper = composite.A, composite.b, composite.prox.lower, composite.prox.upper
    result, matrix = np.maximum(np.abs(lower), np.abs(upper)), A.sparse
    plain = composite.nonlinear.signs == 0
    for product in A.products:
        plain &= np.diff(product.left.indptr) == 0
    if np.isfinite(result).all() or not plain.any():
        return result
    rows, columns = entry_rows(matrix), matrix.indices
    for sign in (1, -1):
        # Each entry can leave the end where its term is least, until the row's room is used up.
        gains = sign * matrix.data
        least = gains * np.where(gains > 0, lower[columns], upper[columns])
        room = sign * b - np.bincount(rows, least, len(b))
        if (usable := plain & (room < np.inf)).any():
            usable &= room > CANCELLED * (np.abs(b) + np.bincount(rows, np.abs(least), len(b)))
            far = np.where(usable, room, np.inf)[rows] + least
            np.fmin.at(result, columns, np.maximum(np.abs(least), np.abs(far)) / np.abs(gains))
    return result
