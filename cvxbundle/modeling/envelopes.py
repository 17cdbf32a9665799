"""Losses whose curvature jumps, written as the Moreau envelopes that they are::

    pos(a)^2 = min over u >= 0 of (a + u)^2,    huber(a) = min over u of (a + u)^2 + 2 M |u|

A Newton step does not see such a jump coming. A bound or a kink on u has a barrier, which does.
"""

import numpy as np

from ..functions.losses import HighPower, Huber, Loss, Square
from ..linalg.affine import Affine
from .parts import Kinks, Losses, Nonpositive
from .placement import Placement

NARROW = 100  # the data of a Huber loss over its threshold, from which it is all but a kink


def is_envelope(loss: Loss) -> bool:
    return isinstance(loss, Huber) or loss == HighPower(2.0, one_sided=True)


def is_narrow_huber(part: Losses) -> bool:
    """Whether few residuals are likely to lie where it is curved, as with M = 1 and dollars."""
    data, loss = np.abs(part.argument.offset), part.loss
    return isinstance(loss, Huber) and 2 * (data > NARROW * loss.threshold).sum() > len(data)


def as_squares(part: Losses, placement: Placement) -> Losses:
    """The squares of ``a + u``. The new variable u, and its bound or kink, go to ``placement``."""
    u = Affine.of_columns(placement.add_columns(part.argument.size), placement.width)
    if isinstance(part.loss, Huber):
        slopes = 2 * part.loss.threshold * part.weights
        placement.place(Kinks(u, slopes, slopes))
    else:
        placement.place(Nonpositive(u.scaled(-1.0)))
    return Losses(Affine.total([part.argument, u]), part.weights, Square())
