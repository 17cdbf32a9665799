"""Smooth losses whose curvature jumps or nearly so, written with a bound or a kink at that place.

A Newton step does not see such a place coming, and a barrier does::

    pos(a)^2 = min (a + u)^2            over u >= 0
    huber(a) = min (a + u)^2 + 2 M |u|  over u
    |a|^p    = min u^p                  over u >= |a|
"""

from dataclasses import replace

import numpy as np

from ..functions.losses import HighPower, Huber, Loss, Square
from ..functions.norms import PNorm
from ..kkt.data_split import STENCIL
from ..linalg.affine import Affine
from ..linalg.graphs import spreads_quickly
from ..linalg.linear import LinearMap
from ..methods.costs import LARGE_EXPANDER
from .parts import Kinks, Losses, Nonpositive
from .placement import Placement

ONE_SIDED_SQUARE = HighPower(2.0, one_sided=True)
NARROW = 100  # the spread of its data over its threshold, from which huber is all but a kink
LOW_EXPONENT = 1.25  # up to which a Newton step overshoots a zero of |a|^p fourfold or more
LOW_FOR_SUMS = 1.5  # and more than twofold, which matters even for long sums


def is_narrow_huber(loss: Loss, argument: Affine) -> bool:
    """Whether few residuals are likely to lie where it is curved, as with M = 1 and dollars."""
    if not (isinstance(loss, Huber) and argument.size):
        return False
    data = argument.offset
    return bool(np.median(np.abs(data - np.median(data))) > NARROW * loss.threshold)


def _fills_in(linear: LinearMap) -> bool:
    large_and_sparse = linear.shape[1] >= LARGE_EXPANDER and not linear.products
    return large_and_sparse and spreads_quickly(linear.sparse)


def _is_low_power(loss: Loss) -> bool:
    return isinstance(loss, HighPower | PNorm) and loss.exponent <= LOW_EXPONENT


def _is_power_of_differences(part: Losses) -> bool:
    """Its curvature has no bound at zero, so a step frees only the ends of a flat stretch."""
    loss, linear = part.loss, part.argument.linear
    if not isinstance(loss, HighPower) or linear.products or linear.single_entry_rows.all():
        return False
    return loss.exponent < (2 if linear.sparse.nnz <= STENCIL * linear.shape[0] else LOW_FOR_SUMS)


def needs_barriers(part: Losses, *, many_rows: bool, cuts_failed: bool, has_kinks: bool) -> bool:
    """Unless there are many rows, cuts try first on one-sided squares and on powers of x itself."""
    loss, linear = part.loss, part.argument.linear
    if isinstance(loss, Huber):
        return cuts_failed or (is_narrow_huber(loss, part.argument) and not _fills_in(linear))
    if _is_low_power(loss):
        return cuts_failed or many_rows or loss.homogeneous or not linear.single_entry_rows.all()
    if _is_power_of_differences(part):
        return not (has_kinks or _fills_in(linear))
    return (loss.has_flat_side and cuts_failed) or (loss == ONE_SIDED_SQUARE and many_rows)


def with_barriers(part: Losses, placement: Placement) -> Losses:
    """The loss that is left. Its new variable u, and what holds u, go to ``placement``."""
    loss, a = part.loss, part.argument
    u = placement.new(a.size)
    if isinstance(loss, Huber):
        slopes = 2 * loss.threshold * part.weights
        placement.place(Kinks(u, slopes, slopes))
    else:
        placement.place(Nonpositive(u.scaled(-1.0)))
    if isinstance(loss, Huber) or loss == ONE_SIDED_SQUARE:
        return Losses(Affine.total([a, u]), part.weights, Square())
    for sign in (1.0,) if isinstance(loss, HighPower) and loss.one_sided else (1.0, -1.0):
        placement.place(Nonpositive(Affine.total([a.scaled(sign), u.scaled(-1.0)])))
    return replace(part, argument=u)
