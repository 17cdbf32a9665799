"""A full convolution as the core of a linear map. Its matrix and its Gram matrix are banded."""

from functools import cached_property

import numpy as np
import scipy.sparse as sp
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft

from .arrays import Array, Matrix, Sparse, blocks, selector

DIRECT_BELOW = 400  # entries of the shorter sequence; past this, transforms are faster


def _convolve(first: Array, second: Array) -> Array:
    if min(len(first), len(second)) < DIRECT_BELOW:
        return np.convolve(first, second)
    size = len(first) + len(second) - 1
    padded = fft.next_fast_len(size, real=True)
    return fft.irfft(fft.rfft(first, padded) * fft.rfft(second, padded), padded)[:size]


class ConvolutionCore:
    explicit = True

    def __init__(self, kernel: Array, width: int) -> None:
        self.kernel, self.shape = kernel, (width + len(kernel) - 1, width)
        self.entries = width * len(kernel)

    def apply(self, x: Array) -> Array:
        return _convolve(self.kernel, x)

    def adjoint(self, y: Array) -> Array:
        return self._correlate(self.kernel, y)

    def _correlate(self, kernel: Array, y: Array) -> Array:
        return _convolve(kernel[::-1], y)[len(kernel) - 1 : self.shape[0]]

    def row_squares(self, weights: Array) -> Array:
        return np.maximum(_convolve(self.kernel**2, weights), 0)

    def column_squares(self, weights: Array) -> Array:
        return np.maximum(self._correlate(self.kernel**2, weights), 0)

    def block(self, rows: Array, columns: Array) -> Matrix:
        length = len(self.kernel)
        places = (columns[:, None] + np.arange(length)).ravel()
        arrays = np.tile(self.kernel, len(columns)), places, length * np.arange(len(columns) + 1)
        return sp.csc_array(arrays, shape=(self.shape[0], len(columns))).tocsr()[rows]

    @cached_property
    def sketch(self) -> Sparse:
        rows = np.arange(self.shape[0])
        columns = np.clip(rows - np.abs(self.kernel).argmax(), 0, self.shape[1] - 1)
        return selector(
            columns, self.shape[1], np.full(len(rows), np.sqrt(np.mean(self.kernel**2)))
        )

    def gram_band(self, weights: Array) -> Array:
        """Entry (j, k) is entry (j + k, j) of the weighted Gram matrix."""
        length, width = len(self.kernel), self.shape[1]
        delayed = sliding_window_view(np.append(np.zeros(length - 1), self.kernel), length)[:, ::-1]
        products, windows = self.kernel[:, None] * delayed, sliding_window_view(weights, length)
        if (weights == weights[0]).all():
            band = np.tile(weights[0] * products.sum(axis=0), (width, 1))
        else:
            band = np.vstack(
                [windows[rows] @ products for rows in blocks(np.arange(width), length)]
            )
        last = np.arange(max(width - length, 0), width)
        band[last] *= last[:, None] + np.arange(length) < width
        return band
