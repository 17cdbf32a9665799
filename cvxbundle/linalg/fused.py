"""A sum of many products around arrays, applied as one.

Each product on its own would take a pass over all the rows and all the columns of the sum.
"""

from collections.abc import Sequence
from itertools import groupby

import numpy as np

from .arrays import Array, Sparse, multiplier, one_below_another, transposed


def _each(arrays: Sequence[tuple[Array, int]], x: Array) -> Array:
    """The product with a block-diagonal matrix, which has so many copies of each array."""
    images, end = list[Array](), 0
    for array, copies in arrays:
        own = x[end : (end := end + copies * array.shape[1])]
        if x.ndim == 1:
            images.append((own.reshape(copies, -1) @ array.T).ravel())
        else:
            image = array @ own.reshape(copies, array.shape[1], x.shape[1])
            images.append(image.reshape(copies * len(array), x.shape[1]))
    return np.concatenate(images) if len(images) > 1 else images[0]


class Fused:
    """The sum of each ``left @ array @ right``. It takes a vector, or several as columns."""

    def __init__(self, parts: Sequence[tuple[Sparse, Array, Sparse]]) -> None:
        lefts, arrays, rights = zip(*parts, strict=True)
        runs = [[*run] for _, run in groupby(arrays, id)]
        self._arrays = [(run[0], len(run)) for run in runs]
        self._turned = [(run[0].T, len(run)) for run in runs]
        sides = one_below_another([*map(transposed, lefts)]), one_below_another(rights)
        self._into, self._out_of = (
            [multiplier(m, adjoint=a) for m in sides] for a in (False, True)
        )

    def apply(self, x: Array) -> Array:
        return self._out_of[0](_each(self._arrays, self._into[1](x)))

    def adjoint(self, y: Array) -> Array:
        return self._out_of[1](_each(self._turned, self._into[0](y)))
