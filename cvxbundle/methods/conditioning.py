"""How well f is conditioned, which decides how many first-order steps it takes."""

from collections.abc import Iterator

import numpy as np
import scipy.sparse as sp

from ..functions.composite import Composite
from ..linalg.arrays import Array
from ..linalg.cores import DenseCore
from ..linalg.flat import covered
from ..linalg.linear import LinearMap

SAMPLED_ROWS, SAMPLED_COLUMNS, ROWS_PER_COLUMN = 600, 64, 8
MOST_COLUMNS = 300  # whose spectrum takes no longer than an iteration on more
# A quarter of the sample's eigenvalues lie below this if it is correlated. For independent columns
# they lie below 0.7, and for those with a few common factors below 0.5.
CORRELATED = 1 / 3
STIFF = 100  # the curvature from sparse rows over a ridge's, which bounds the condition number
VERY_STIFF = 1e4  # the same over that of tall data, whose Gram matrix costs more
WIDE = 2  # such entries of x for each row of dense data


def _arrays(composite: Composite) -> Iterator[Array]:
    products = (p for term in composite.f.terms for p in term.argument.linear.products)
    return (p.array for p in products if isinstance(p.core, DenseCore))


def _spectrum(array: Array) -> Array:
    """Of its Gram matrix with a unit diagonal, without any columns of zeros."""
    gram = array.T @ array
    roots = np.sqrt(gram.diagonal()[used := gram.diagonal() > 0])
    return (
        np.linalg.eigvalsh(gram[used][:, used] / roots / roots[:, None])
        if used.any()
        else np.ones(1)
    )


def condition(composite: Composite) -> float:
    """About the largest condition number of such a matrix."""
    corners = (a[: ROWS_PER_COLUMN * MOST_COLUMNS, :MOST_COLUMNS] for a in _arrays(composite))
    spectra = map(_spectrum, corners)
    return max((float(own[-1] / max(own[0], 1e-16)) for own in spectra), default=1.0)


def is_stiff(composite: Composite) -> bool:
    """Whether the curvature of sparse rows, such as differences, far outweighs all other.

    Wide data have none in most directions. A ridge makes up for that, as do kinks.
    """
    if not any(term.argument.linear.sparse.nnz for term in composite.f.terms):
        return False
    chained, separable = np.zeros((2, composite.size))
    rank, data = int(covered(composite.A)[0].sum()), list[tuple[LinearMap, Array]]()
    for term in composite.f.closed_forms:
        linear, weights = term.argument.linear, term.typical_curvature(term.argument.offset)
        if term.matrix is None:
            dense_rows, single = covered(linear, object)[0], linear.single_entry_rows
        else:
            dense_rows = np.full(len(weights), term.dense or not sp.issparse(term.matrix))
            single = ~dense_rows if dense_rows.all() else np.diff(term.matrix.indptr) == 1
        rank += int(dense_rows.sum())
        data.append((linear, weights * dense_rows))
        if not dense_rows.all():
            own = LinearMap(linear.sparse)
            chained += own.column_squares(weights * ~(dense_rows | single))
            separable += own.column_squares(weights * single)
    stiff = (chained > STIFF * separable) & ~composite.prox.has_kink
    if stiff.sum() > WIDE * rank:
        return True
    if 2 * stiff.sum() < composite.size - len(composite.slacks):
        return False
    others = sum((linear.column_squares(weights) for linear, weights in data), separable)
    return bool(2 * (stiff & (chained > VERY_STIFF * others)).sum() > stiff.sum())


def is_correlated(composite: Composite) -> bool:
    """Whether a sample of some array has many nearly flat directions."""
    for array in _arrays(composite):
        rows = array[:: max(len(array) // SAMPLED_ROWS, 1)]
        sample = rows[:, : min(SAMPLED_COLUMNS, len(rows) // ROWS_PER_COLUMN)]
        if np.quantile(_spectrum(sample - sample.mean(axis=0)), 0.25) < CORRELATED:
            return True
    return False
