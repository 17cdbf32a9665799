"""A sparse saddle-point system that some ordering makes banded, by LU with pivoting.

That needs no penalty on the equalities, so it stays accurate along chains of any length.
"""

from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp
from scipy.linalg import LinAlgError
from scipy.linalg.lapack import dgbtrf, dgbtrs
from scipy.sparse.csgraph import reverse_cuthill_mckee

from ..linalg.arrays import Array, Form, Sparse
from ..linalg.linear import LinearMap
from .entries import Entries
from .interface import Bordered, Solve
from .plan import LONG, MOST_DENSE, PlacedForm

WIDEST_BAND = 24  # that is worth having for its accuracy alone
MOST_HUBS, HUB_FACTOR = 8, 3  # each costs a solve; and its entries, over those of any other unknown
BAND_EFFORT = 25  # dense flops that take as long as its LU, for each unknown and square of the band


class BandedSaddle:
    """A few unknowns that meet very many others, as a peak does, border the band."""

    def __init__(self, M: Sparse, forms: Sequence[PlacedForm] = ()) -> None:
        self._width, size, self._entries = M.shape[1], sum(M.shape), Entries(M, forms)
        ends = self._entries.ends(M)
        rows, columns = np.concatenate(ends), np.concatenate(ends[::-1])
        degrees = np.bincount(rows, minlength=size)
        usual = np.sort(degrees)[-MOST_HUBS - 1 :].min(initial=size)
        hubs = degrees > max(HUB_FACTOR * usual, LONG)
        self._inner = inner = ~(hubs[rows] | hubs[columns])
        whole = sp.csr_array((np.ones(inner.sum()), (rows[inner], columns[inner])), (size, size))
        order = reverse_cuthill_mckee(whole, symmetric_mode=True)
        self._order = np.append(order[~hubs[order]], np.flatnonzero(hubs))
        self._place, self._size = np.argsort(self._order), size - int(hubs.sum())
        self._outer, rows, columns = hubs[columns], self._place[rows], self._place[columns]
        self._outer_slots = rows[self._outer], columns[self._outer] - self._size
        rows, columns = rows[inner], columns[inner]
        self.band = band = int(np.abs(rows - columns).max(initial=0))
        self._shape, self._slots = (3 * band + 1, self._size), (2 * band + rows - columns, columns)
        fits = size * self._shape[0] <= MOST_DENSE**2
        self.flops = BAND_EFFORT * size * band**2 if fits else np.inf

    def load(self, M: LinearMap) -> None:
        self._M = M.sparse

    def factor(self, d: Array, e: Array, forms: Sequence[Form]) -> Solve:
        band, (pivots, values) = self.band, self._entries.values(self._M, d, e, forms)
        size, pivots, values = self._size, pivots[self._order], np.tile(values, 2)
        matrix = np.zeros(self._shape, order="F")
        matrix[self._slots], matrix[2 * band] = values[self._inner], pivots[:size]
        factor, swaps, failed = dgbtrf(matrix, band, band, overwrite_ab=True)
        if failed:
            raise LinAlgError("the matrix is singular")

        def in_band(sides: Array, nothing: Array) -> tuple[Array, Array]:
            return dgbtrs(factor, band, band, sides, swaps)[0], nothing

        border = np.zeros((len(pivots), len(pivots) - size))
        border[self._outer_slots] = values[self._outer]
        whole = Bordered(in_band, 0, border[:size].T, -np.diag(pivots[size:]) - border[size:])

        def solve(p: Array, q: Array) -> tuple[Array, Array]:
            sides = np.concatenate([p, q])[self._order]
            w = np.concatenate(whole(sides[:size], sides[size:]))[self._place]
            return w[: self._width], w[self._width :]

        return solve
