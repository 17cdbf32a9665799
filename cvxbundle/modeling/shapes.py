"""What the shape of a term's data says about the form that suits it."""

import numpy as np

from ..functions.groups import EuclideanNorms
from ..functions.norms import PNorm
from ..kkt.copies import FEWEST_COPIES
from ..kkt.unfolded import is_thin
from ..linalg.affine import Affine
from ..linalg.flat import flattened
from .parts import Grouped, Losses, Part

WIDE_ROWS, WIDE_ENTRIES = 4000, 50_000  # a loss is lifted if that gives a cheap factor, and pays
MANY_POINTS = 100  # among fewer, a median often lies on one of them


def is_smooth_norm(part: Part) -> bool:
    """Whether it is the norm of a residual with more rows than unknowns, so unlikely to vanish."""
    if not (isinstance(part, Grouped) and part.kind is EuclideanNorms):
        return False
    return _seldom_vanishes(part.argument, len(part.sizes))


def needs_cones(part: Losses) -> bool:
    """For a loss with a tip. A p-norm has so many cones that reaching its tip must be likely."""
    return not (isinstance(part.loss, PNorm) and _seldom_vanishes(part.argument, len(part.weights)))


def _seldom_vanishes(argument: Affine, count: int) -> bool:
    width, unknowns = argument.size // count, np.count_nonzero(argument.linear.column_counts)
    # Distances from many points vanish only at one of those, where a median seldom lies.
    long = width > unknowns or (width == unknowns > 1 and count >= MANY_POINTS)
    return bool(long and argument.offset.reshape(count, -1).any(axis=1).all())


def is_wide(part: Losses | Grouped, *, by_copies: bool = False) -> bool:
    """Whether the loss is flat in most directions, so that its few rows belong in A.

    ``by_copies`` counts the rows for one column of W in ``X @ W``, as the reduced form may.
    """
    linear = part.argument.linear
    copies = linear.copies if by_copies and linear.copies >= FEWEST_COPIES else 1
    return (
        bool(linear.products)
        and linear.explicit
        and (isinstance(part, Grouped) or (part.loss.width == 1 and not part.loss.positive_domain))
        and linear.shape[0] <= min(WIDE_ROWS * copies, np.count_nonzero(linear.column_counts) / 2)
        and linear.entries >= WIDE_ENTRIES
    )


def repeats_a_sum(part: Losses) -> bool:
    """Whether each summand's Hessian would be dense, as those of ``rel_entr(x, sum(x))`` are."""
    linear = part.argument.linear
    coupled = part.loss.perspective and bool(linear.products)
    return coupled and all(map(is_thin, flattened(linear).products))
