"""Sparse products that add to an array. SciPy's public ones clear and return a new one each time.

These are its own kernels, which check no index. The arrays must be contiguous.
"""

import numpy as np
from scipy.sparse._sparsetools import coo_matvec, csc_matvecs

from .arrays import Array


def add_product(total: Array, rows: Array, columns: Array, values: Array, x: Array) -> None:
    """``total += matrix @ x``, for the matrix with those triplets."""
    coo_matvec(len(values), rows, columns, values, x, total)


def add_rows(total: Array, places: Array, weights: Array, rows: Array) -> None:
    """``total[places[k]] += weights[k] * rows[k]`` for each k."""
    (count, width), starts = rows.shape, np.arange(len(rows) + 1)
    csc_matvecs(len(total), count, width, starts, places, weights, rows.ravel(), total.ravel())
