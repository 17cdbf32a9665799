"""The Gram matrix of sparse rows with no pattern in common, as in tomography, for many weights."""

import numpy as np
import scipy.sparse as sp

from .arrays import (
    Array,
    Sparse,
    dense,
    entry_rows,
    row_pairs,
    same_entries,
    scaled,
    transposed,
    without_rows,
)

# Pairs of entries in a row, over all rows: from which listing them pays, and that may be held.
FEWEST_PAIRS, MOST_PAIRS = 10**5, 10**7
LEAST_SHARE = 0.2  # pairs for each entry of the result, or passes over that would take longer
SHORT_ROW = 8  # entries: shorter rows cost little, and those of a cone change in every step
PLAIN_USES = 2  # before the pairs are listed, which takes as long as a few sparse products


def _outer_products(rows: Sparse) -> sp.csc_array:
    """A column for each row, with one triangle of its outer product, flattened."""
    (height, width), own = rows.shape, entry_rows(rows)
    first, second = row_pairs(own)
    places = rows.indices[first].astype(np.int32) * np.int32(width) + rows.indices[second]
    values = rows.data[first] * rows.data[second]
    values[first == second] /= 2
    starts = np.searchsorted(own[first], np.arange(height + 1)).astype(np.int32)
    return sp.csc_array((values, places, starts), (width**2, height))


class ScatteredGram:
    """Once the same long rows have come a few times, one sparse product with the weights serves."""

    def __init__(self) -> None:
        self._long: Sparse | None = None
        self._uses, self.products = 0, sp.csc_array((0, 0))

    def add(self, total: Array, rows: Sparse, weights: Array) -> None:
        """Add ``rows.T @ diag(weights) @ rows``."""
        lengths = np.diff(rows.indptr).astype(float)
        long = lengths >= SHORT_ROW
        pairs = lengths[long] @ lengths[long] / 2
        worth_listing = max(FEWEST_PAIRS, LEAST_SHARE * total.size) <= pairs <= MOST_PAIRS
        if worth_listing and self._has_listed(without_rows(rows, ~long)):
            half = (self.products @ weights).reshape(total.shape)
            total += half
            total += half.T
            short = without_rows(rows, long)
            rest = (transposed(scaled(short, weights)) @ short).tocoo()
            total[rest.row, rest.col] += rest.data
        else:
            total += dense(transposed(scaled(rows, weights)) @ rows)

    def _has_listed(self, long: Sparse) -> bool:
        known = self._long
        if known is None or known.shape != long.shape or not same_entries(known, long):
            self._long, self._uses = long, 0
        if self._uses == PLAIN_USES:
            self.products = _outer_products(long)
        self._uses += 1
        return self._uses > PLAIN_USES
