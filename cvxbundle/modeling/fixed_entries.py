"""Presolve: an entry of x that an equality fixes, as a known pixel is, leaves the other rows of A.

It then ties no other entries together in a factor. It keeps its column and its own row, so this is
a set of row operations, ``A - E @ A``, which their transpose undoes on the multipliers.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ..functions.composite import SHIFT_ROUNDING, Composite
from ..linalg.arrays import Array, Sparse, csr, entry_rows, from_triplets, pruned
from ..linalg.flat import covered
from ..linalg.linear import LinearMap
from .cache import Cache

FEWEST_FIXED, LEAST_SHARE = 500, 0.1  # entries, and of all that are not lifted, to change a factor


@dataclass(frozen=True)
class RowOperations:
    """``E`` takes from each row a multiple of those that fix its entries. Its square is zero."""

    E: Sparse

    def undone(self, y: Array) -> Array:
        """The multipliers of the rows as they were."""
        return y - y @ self.E

    def done(self, y: Array) -> Array:
        return y + y @ self.E


def _eliminated(A: LinearMap, lifted: int) -> tuple[LinearMap, RowOperations] | None:
    """The last ``lifted`` rows define lifted variables, and fix nothing."""
    sparse, (height, width) = A.sparse, A.shape
    rows = np.flatnonzero(A.single_entry_rows[: height - lifted])
    places = sparse.indptr[rows]
    places = places[(sparse.data[places] != 0) & ~covered(A, object)[1][sparse.indices[places]]]
    if len(places) < max(FEWEST_FIXED, LEAST_SHARE * (width - lifted)):
        return None
    pivots, own = np.full(width, -1), entry_rows(sparse)
    pivots[sparse.indices[places]] = places
    pivots = pivots[sparse.indices]
    # A row with no other entry stays, or its rounding would be all that was left of it.
    moved = (pivots >= 0) & (np.bincount(own[pivots < 0], minlength=height) > 0)[own]
    pivots = pivots[moved]
    factors = sparse.data[moved] / sparse.data[pivots]
    E = from_triplets(own[moved], own[pivots], factors, (height, height))
    rest = csr(sparse.data * ~moved, sparse.indices.copy(), sparse.indptr.copy(), A.shape)
    return LinearMap(pruned(rest), A.products), RowOperations(E)


def without_fixed_entries(
    composite: Composite, cache: Cache
) -> tuple[Composite, RowOperations] | None:
    """None unless there are many."""
    A, b, lifted = composite.A, composite.b, len(composite.slacks)
    if len(b) - lifted < FEWEST_FIXED or A.is_chain:
        return None
    if not (found := cache.built("fixed entries", [A], partial(_eliminated, A, lifted))):
        return None
    A, operations = found
    sizes = abs(operations.E) @ np.abs(b)
    rounding = np.append(SHIFT_ROUNDING * sizes, np.zeros(composite.cone_rows))
    b = b - operations.E @ b
    b[np.abs(b) <= rounding[: len(b)]] = 0
    return replace(composite, A=A, b=b, offset_rounding=rounding), operations
