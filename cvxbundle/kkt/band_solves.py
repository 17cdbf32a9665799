"""Solves with a banded Cholesky factor. LAPACK takes one side at a time, and this takes many."""

from functools import cached_property

import numpy as np
from scipy.linalg.blas import dtrsm
from scipy.linalg.lapack import dpbtrs

from ..linalg.arrays import Array

LEAST_PANEL = 32  # columns, for Python's overhead on each to be small
MANY_SIDES = 48


class BandSolves:
    """``factor`` is the lower triangle, in LAPACK's storage."""

    def __init__(self, factor: Array) -> None:
        self._factor, self._band = factor, len(factor) - 1
        self._width = max(self._band, LEAST_PANEL)

    @cached_property
    def _panels(self) -> Array:
        """The columns of the factor as the rows of dense arrays, with an identity at the end."""
        band, width, size = self._band, self._width, self._factor.shape[1]
        count = -(-size // width)
        skewed = np.zeros((count * width, width + band + 1))
        skewed[:size, : band + 1], skewed[size:, 0] = self._factor.T, 1
        # With rows that are one entry shorter, each begins one place further to the right.
        return skewed.reshape(count, -1)[:, : width * (width + band)].reshape(count, width, -1)

    def __call__(self, sides: Array) -> Array:
        if sides.ndim == 1 or sides.shape[1] < MANY_SIDES:
            return dpbtrs(self._factor, sides, lower=True)[0]
        panels, band, width = self._panels, self._band, self._width
        x = np.zeros((len(panels) + 1, width, sides.shape[1]))
        (rows := x.reshape(-1, sides.shape[1]))[: len(sides)] = sides
        for k, panel in enumerate(panels):
            dtrsm(1.0, panel[:, :width], x[k].T, side=1, overwrite_b=True)
            x[k + 1, :band] -= panel[:, width:].T @ x[k]
        for k, panel in reversed([*enumerate(panels)]):
            x[k] -= panel[:, width:] @ x[k + 1, :band]
            dtrsm(1.0, panel[:, :width], x[k].T, side=1, trans_a=True, overwrite_b=True)
        return rows[: len(sides)]
