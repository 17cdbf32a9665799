"""A change of variables that makes the cuts of a cone program sparse.

The cuts of one component often agree in most entries. Measured from one of them, as
``t' = t - slope @ x``, the others keep only the entries in which they differ.
"""

from dataclasses import replace

import numpy as np

from ..linalg.arrays import Array, Sparse, from_triplets, identity, scaled, selector, taken_rows
from .cones import StandardForm

CANCELLED = 1e-13  # of its terms: a smaller difference is rounding


def sparsified(form: StandardForm, tops: Array) -> tuple[StandardForm, Sparse] | None:
    """The form in u', and the matrix M of ``u = M u'``; or None if that is no sparser.

    ``tops`` are epigraph variables with no curvature, no two of which share a row.
    """
    entries, width = form.matrix[:, tops].tocoo(), len(form.cost)
    rows, owners, values = (a[entries.data != 0] for a in (entries.row, entries.col, entries.data))
    # For each, the cut that is highest at the origin.
    order = np.lexsort((form.offset[rows] / np.abs(values), owners))
    chosen = order[np.unique(owners[order], return_index=True)[1]]
    places = selector(tops[owners[chosen]], width)
    slopes = (places - scaled(taken_rows(form.matrix, rows[chosen]), 1 / values[chosen])).tocoo()
    moved = tops[owners[chosen]][slopes.row]
    change = identity(width) + from_triplets(moved, slopes.col, slopes.data, (width, width))
    matrix = form.matrix @ change
    matrix = matrix.multiply(abs(matrix) > CANCELLED * abs(form.matrix)).tocsr()
    if matrix.nnz >= form.matrix.nnz:
        return None
    return replace(form, matrix=matrix, cost=form.cost @ change), change
