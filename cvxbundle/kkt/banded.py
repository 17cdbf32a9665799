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
from .interface import Solve
from .plan import MOST_DENSE, PlacedForm

WIDEST_BAND = 24  # that is worth having for its accuracy alone
BAND_EFFORT = 25  # dense flops that take as long as its LU, for each unknown and square of the band


class BandedSaddle:
    def __init__(self, M: Sparse, forms: Sequence[PlacedForm] = ()) -> None:
        self._width, size, self._entries = M.shape[1], sum(M.shape), Entries(M, forms)
        ends = self._entries.ends(M)
        rows, columns = np.concatenate(ends), np.concatenate(ends[::-1])
        whole = sp.csr_array((np.ones(len(rows)), (rows, columns)), shape=(size, size))
        self._order = reverse_cuthill_mckee(whole, symmetric_mode=True)
        self._place = np.argsort(self._order)
        rows, columns = self._place[rows], self._place[columns]
        self.band = band = int(np.abs(rows - columns).max(initial=0))
        self._shape, self._slots = (3 * band + 1, size), (2 * band + rows - columns, columns)
        fits = size * self._shape[0] <= MOST_DENSE**2
        self.flops = BAND_EFFORT * size * band**2 if fits else np.inf

    def load(self, M: LinearMap) -> None:
        self._M = M.sparse

    def factor(self, d: Array, e: Array, forms: Sequence[Form]) -> Solve:
        band, (pivots, values) = self.band, self._entries.values(self._M, d, e, forms)
        matrix = np.zeros(self._shape, order="F")
        matrix[self._slots], matrix[2 * band] = np.tile(values, 2), pivots[self._order]
        factor, swaps, failed = dgbtrf(matrix, band, band, overwrite_ab=True)
        if failed:
            raise LinAlgError("the matrix is singular")

        def solve(p: Array, q: Array) -> tuple[Array, Array]:
            sides = np.concatenate([p, q])[self._order]
            w = dgbtrs(factor, band, band, sides, swaps)[0][self._place]
            return w[: self._width], w[self._width :]

        return solve
