"""A sparse saddle-point system that some ordering makes banded, by LU with pivoting.

That needs no penalty on the equalities, so it stays accurate along chains of any length.
"""

from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp
from scipy.linalg import LinAlgError
from scipy.linalg.lapack import dgbtrf, dgbtrs
from scipy.sparse.csgraph import reverse_cuthill_mckee

from .arrays import Array, Sparse, entry_rows
from .elimination import SaddleSolve

WIDEST_BAND = 24


class BandedSaddle:
    def __init__(self, M: Sparse) -> None:
        self._width, size = M.shape[1], sum(M.shape)
        whole = sp.block_array([[None, M.T], [M, None]], format="csr")
        self._order = reverse_cuthill_mckee(whole, symmetric_mode=True)
        self._place = np.argsort(self._order)
        rows, columns = self._place[entry_rows(whole)], self._place[whole.indices]
        self.band = band = int(np.abs(rows - columns).max(initial=0))
        self._shape, self._values = (3 * band + 1, size), whole.data
        self._slots = 2 * band + rows - columns, columns

    def factor(self, d: Array, e: Array, factors: Sequence[float]) -> SaddleSolve:
        band, pivots = self.band, np.concatenate([d, -e])[self._order]
        matrix = np.zeros(self._shape, order="F")
        matrix[self._slots], matrix[2 * band] = self._values, pivots
        factor, swaps, failed = dgbtrf(matrix, band, band, overwrite_ab=True)
        if failed:
            raise LinAlgError("the matrix is singular")

        def solve(p: Array, q: Array) -> tuple[Array, Array]:
            w = dgbtrs(factor, band, band, np.concatenate([p, q])[self._order], swaps)[0][
                self._place
            ]
            return w[: self._width], w[self._width :]

        return solve
