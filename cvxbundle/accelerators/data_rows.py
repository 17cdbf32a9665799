"""The rows of tall data, each with slacks of its own, and how far each lies from a breakpoint.

Given the other variables, a row's slacks are settled: one of them takes up its residual, and the
rest lie on their breakpoints. The row then acts as one linear piece, with a known multiplier.
"""

from typing import NamedTuple

import numpy as np

from ..functions.composite import Composite
from ..linalg.arrays import Array, entry_rows

# A row with more sparse entries, or this share of the rows in them, sums the data as a CVaR does.
LONGEST_ROW, LONGEST_SHARE = 1000, 1 / 3


class Pieces(NamedTuple):
    """At a point, for each data row."""

    x: Array  # the point with its slacks settled
    free: Array  # the slack that takes up the residual
    multipliers: Array
    room: Array  # the change in the residual that ends the piece; none if the row must stay


def first_breakpoints(points: Array) -> Array:
    """Of each entry's kink and bounds, the first that it has; or zero."""
    return np.select(list(np.isfinite(points)), list(points))


class DataRows:
    """``rows`` of A, and their ``slacks``, which no other row reads but for long sums."""

    def __init__(self, composite: Composite) -> None:
        self.composite, A, prox = composite, composite.A, composite.prox
        matrix, rows = A.sparse, entry_rows(A.sparse)
        longest = min(LONGEST_ROW, LONGEST_SHARE * len(composite.b))
        short = (np.diff(matrix.indptr) <= longest) & (composite.nonlinear.signs == 0)
        in_sparse = np.bincount(matrix.indices, minlength=composite.size)
        in_short = np.bincount(matrix.indices, short[rows], composite.size)
        own = (composite.readers == in_sparse) & (in_short == 1) & ~prox.grouped
        own &= prox.reads(composite.size) | (composite.row_of >= 0)  # a weight may be zero
        # A lifted variable and the row that defines it go together, or stay together.
        lifted, defining = composite.slacks, composite.slack_rows
        own[lifted] &= short[defining]
        short[defining] &= own[lifted]
        places = np.flatnonzero(own[matrix.indices] & short[rows])
        self.slacks, self.gains = matrix.indices[places], matrix.data[places]
        self.rows, self._starts, self.row_of = np.unique(
            rows[places], return_index=True, return_inverse=True
        )
        self.summed = in_sparse[self.slacks] > 1
        # A second slack would be held on a kink, where its slope is not known.
        shared = np.diff(self._starts, append=len(places))[self.row_of] > 1
        self._unsettled = self.row_of[shared & np.isfinite(prox.inner_kinks[self.slacks])]
        self.others = composite.size - len(self.slacks)
        self._points = prox.breakpoints[:, self.slacks]
        self._start = first_breakpoints(self._points) * shared  # a far one would cost digits

    def pieces(self, x: Array) -> Pieces:
        composite, slacks, row_of = self.composite, self.slacks, self.row_of
        prox, (kink, lower, upper) = composite.prox, self._points
        x = x.copy()
        x[slacks] = start = self._start
        moves = (composite.b - composite.A @ x)[self.rows][row_of] / self.gains
        ends = start + moves
        slopes = np.where(ends > prox.kink[slacks], prox.above[slacks], -prox.below[slacks])
        slopes += composite.f.slope[slacks]
        room = np.minimum(np.minimum(ends - lower, upper - ends), np.abs(ends - kink))
        # The cheapest one that can move that way takes it up.
        prices = np.where(room > 0, slopes * moves, np.inf)
        cheapest = np.flatnonzero(prices == np.minimum.reduceat(prices, self._starts)[row_of])
        chosen = self._starts.copy()
        chosen[row_of[cheapest]] = cheapest
        x[slacks[chosen]] = ends[chosen]
        room = np.where(self.summed, 0, room * np.abs(self.gains))[chosen]
        room[self._unsettled] = 0
        return Pieces(x, slacks[chosen], -(slopes / self.gains)[chosen], room)
