"""A sparse saddle-point system that some ordering makes banded, by LU with pivoting.

That needs no penalty on the equalities, so it stays accurate along chains of any length.
"""

from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp
from scipy.linalg import LinAlgError
from scipy.linalg.lapack import dgbtrf, dgbtrs
from scipy.sparse.csgraph import reverse_cuthill_mckee

from ..linalg.arrays import Array, Form, Sparse, entry_rows
from ..linalg.linear import LinearMap
from .interface import Solve

WIDEST_BAND = 24


class BandedSaddle:
    def __init__(self, M: Sparse) -> None:
        self._width, size = M.shape[1], sum(M.shape)
        ends = M.indices, self._width + entry_rows(M)
        rows, columns = np.concatenate(ends), np.concatenate(ends[::-1])
        whole = sp.csr_array((np.ones(len(rows)), (rows, columns)), shape=(size, size))
        self._order = reverse_cuthill_mckee(whole, symmetric_mode=True)
        self._place = np.argsort(self._order)
        rows, columns = self._place[rows], self._place[columns]
        self.band = band = int(np.abs(rows - columns).max(initial=0))
        self._shape, self._slots = (3 * band + 1, size), (2 * band + rows - columns, columns)

    def load(self, M: LinearMap) -> None:
        self._values = np.tile(M.sparse.data, 2)

    def factor(self, d: Array, e: Array, factors: Sequence[Form]) -> Solve:
        band, pivots = self.band, np.concatenate([d, -e])[self._order]
        matrix = np.zeros(self._shape, order="F")
        matrix[self._slots], matrix[2 * band] = self._values, pivots
        factor, swaps, failed = dgbtrf(matrix, band, band, overwrite_ab=True)
        if failed:
            raise LinAlgError("the matrix is singular")

        def solve(p: Array, q: Array) -> tuple[Array, Array]:
            sides = np.concatenate([p, q])[self._order]
            w = dgbtrs(factor, band, band, sides, swaps)[0][self._place]
            return w[: self._width], w[self._width :]

        return solve
