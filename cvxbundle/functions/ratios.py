"""Primal-dual Newton steps for a perspective ``b g(a / b)``, whose slopes depend only on a / b.

Where a and b both tend to zero, a step that shrinks them a hundredfold magnifies the error in their
ratio as much, and Newton's method diverges. So the ratio r is an unknown of its own, with the
equation ``a = r b``. That is Newton's method from the point ``(r b, b)``.
"""

import numpy as np

from ..linalg.arrays import Array
from .losses import Loss
from .secants import KEPT_DISTANCE

MOST_APART = 10  # the factor by which r may differ from a / b

SHRUNK = 0.8  # a step leaves less than this share of a pair that tends to zero


class Ratios:
    """Those of one term. Each is NaN, for a / b itself, unless the last step shrank its pair."""

    def __init__(self, loss: Loss, z: Array) -> None:
        self._loss, self._ratios = loss, np.full(len(z) // 2, np.nan)

    @property
    def vanish(self) -> bool:
        return not np.isnan(self._ratios).all()

    def anchor(self, z: Array) -> Array:
        """The point from which a Newton step is taken."""
        own, anchor = z[::2] / z[1::2], z.copy()
        ratios = np.clip(self._ratios, own / MOST_APART, own * MOST_APART)
        anchor[::2] = np.where(np.isnan(ratios), z[::2], ratios * z[1::2])
        return anchor

    def slope_errors(self, z: Array, weights: Array) -> Array:
        """Of the quadratic model at the anchor."""
        loss, anchor = self._loss, self.anchor(z)
        change = np.repeat(weights, 2) * (loss.evaluate(anchor)[1] - loss.evaluate(z)[1])
        return change + loss.hessian(anchor, weights) @ (z - anchor)

    def advance(self, z: Array, change: Array, length: float) -> None:
        """That share of a step, of which the whole would so change z."""
        ratios, end = self.anchor(z)[::2] / z[1::2], z + change
        moves = (end[::2] - ratios * end[1::2]) / z[1::2]
        after = z + length * change
        vanishing = (after < SHRUNK * z).reshape(-1, 2).all(axis=1)
        predicted = np.maximum(ratios + length * moves, KEPT_DISTANCE * ratios)
        self._ratios = np.where(vanishing, predicted, np.nan)
