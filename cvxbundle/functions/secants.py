"""Primal-dual Newton steps for losses whose curvature changes fast (Chan, Golub and Mulet, 1999).

Far from its bend, a softplus has no curvature, so a Newton step does not see the bend coming. But
each step also predicts the slope p at its end. The next one takes the secant

    (phi'(z) - p) / (z - w),  where phi'(w) = p,

in place of phi''(z). That is large only where z and p disagree, and tends to phi''(z).
"""

from collections.abc import Callable
from math import inf
from typing import NamedTuple

import numpy as np
from scipy.special import logit

from ..linalg.arrays import Array
from .losses import Exponential, HighPower, Huber, Logistic, LogSumExp, Loss
from .norms import PNorm

KEPT_DISTANCE = 0.1  # the least share that a step leaves of a slope's distance from its limits
NEARLY_EQUAL = 1e-6  # relative to z: between points this close, a secant is mostly rounding


class Slopes(NamedTuple):
    """The range of a loss's derivative, with its inverse and a slope that is well inside."""

    lowest: float
    highest: float
    inverse: Callable[[Array], Array]
    central: float | None = None  # by default the slope at the start


def _signed_power(values: Array, exponent: float) -> Array:
    return np.sign(values) * np.abs(values) ** exponent


def slopes_of(loss: Loss) -> Slopes | None:
    """None for a loss that gains nothing by secants."""
    match loss:
        case Logistic():
            return Slopes(0, 1, logit, 0.5)
        case Exponential():
            return Slopes(0, inf, np.log, 1.0)
        case LogSumExp(width):
            return Slopes(0, inf, np.log, 1 / width)
        case Huber(threshold):
            return Slopes(-2 * threshold, 2 * threshold, lambda p: p / 2, 0.0)
        case HighPower(exponent=power, one_sided=one_sided) if power >= 2:
            lowest = 0 if one_sided else -inf
            return Slopes(lowest, inf, lambda p: _signed_power(p / power, 1 / (power - 1)))
        case PNorm(exponent=power):
            return Slopes(-inf, inf, lambda p: _signed_power(p, 1 / (power - 1)))
    return None


class Secants:
    """The predicted slopes of one term. They start at its own, unless they are to be central."""

    def __init__(self, loss: Loss, slopes: Slopes, z: Array, *, central: bool) -> None:
        self._loss, self._range = loss, slopes
        if central and slopes.central is not None:
            self._predicted = np.full(len(z), slopes.central)
        else:
            flat_side = central and slopes.lowest == 0
            self._predicted = loss.evaluate(np.abs(z) + np.abs(z).mean() if flat_side else z)[1]

    def at(self, z: Array) -> Array:
        loss, unit = self._loss, np.ones(1)
        (values, slopes), curvature = loss.evaluate(z), loss.curvature(z)
        # The slopes of these two depend on z only up to a shift, or a factor.
        if isinstance(loss, LogSumExp):
            z = z - np.repeat(values, loss.width)
        elif isinstance(loss, PNorm):
            z = z / (unit := np.repeat(values, loss.width))
        distances = z - self._range.inverse(self._predicted)
        secants = (slopes - self._predicted) / (distances * unit)
        sound = (np.abs(distances) > NEARLY_EQUAL * np.abs(z)) & (secants > 0) & (secants < inf)
        return np.where(sound, secants, curvature)

    def advance(self, slopes: Array, length: float) -> None:
        """That share of the way to the slopes that a step predicts."""
        old, (lowest, highest, *_) = self._predicted, self._range
        low, high = (
            end + KEPT_DISTANCE * (old - end) if abs(end) < inf else end
            for end in (lowest, highest)
        )
        self._predicted = np.clip(old + length * (slopes - old), low, high)
        if isinstance(self._loss, LogSumExp):
            groups = self._predicted.reshape(-1, self._loss.width)
            groups /= groups.sum(axis=1, keepdims=True)
