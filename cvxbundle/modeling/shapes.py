"""What the shape of a term's data says about the form that suits it."""

import numpy as np

from ..functions.groups import EuclideanNorms, SecondOrderCones
from ..functions.norms import PNorm
from ..kkt.augmented import FEW_ROWS
from ..kkt.copies import FEWEST_COPIES
from ..kkt.fill import fills_in
from ..kkt.unfolded import is_thin
from ..linalg.affine import Affine
from ..linalg.arrays import concatenate, selector, transposed
from ..linalg.flat import flattened
from ..linalg.graphs import spreads_quickly
from ..linalg.linear import LinearMap
from ..methods.costs import LARGE_EXPANDER
from .parts import Grouped, Losses, Part

WIDE_ROWS, WIDE_ENTRIES = 4000, 50_000  # a loss is lifted if that gives a cheap factor, and pays
LONGEST_EDGE = 200  # variables in a norm, past which even the pattern of its factor is large
FEWEST_TIED = 400  # variables, below which even a dense factor is cheap
GRID_FLOPS = 5  # times the order squared: the most that the band of an image takes
# Entries in a group. Along a chain or a grid, ADMM is slow and short cones are cheap.
LONG_GROUP, LONG_BESIDE_DATA = 8, 3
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


def rows_fill_in(arguments: list[Affine]) -> bool:
    """Whether they are many, and so scattered that a factor of them would be nearly dense."""
    maps = [argument.linear for argument in arguments]
    width = max(linear.shape[1] for linear in maps)
    large = min(width, sum(linear.shape[0] for linear in maps)) >= LARGE_EXPANDER
    if not large or any(linear.products for linear in maps):
        return False
    matrix = LinearMap.stack(maps, width).sparse
    shared = np.flatnonzero(np.bincount(matrix.indices) > 1)
    return len(shared) >= LARGE_EXPANDER and spreads_quickly(matrix[:, shared])


def cones_would_be_costly(groups: list[Grouped], width: int, *, beside_dense_data: bool) -> bool:
    """Whether they are many norms or balls, and long or along a graph with a costly factor.

    As a cone, each ties all its entries together in a factor. With a prox, none does.
    """
    maps = [part.argument.linear for part in groups]
    lengths = concatenate([np.full(len(p.sizes), p.argument.size // len(p.sizes)) for p in groups])
    cones = any(part.kind is SecondOrderCones for part in groups)
    if cones or len(lengths) <= FEW_ROWS or width < FEWEST_TIED:
        return False
    if lengths.mean() >= (LONG_BESIDE_DATA if beside_dense_data else LONG_GROUP):
        return True
    if any(linear.products for linear in maps):
        return False
    members = np.repeat(np.arange(len(lengths)), lengths.astype(int))
    reads = transposed(selector(members, len(lengths))) @ abs(LinearMap.stack(maps, width).sparse)
    short = np.diff(reads.indptr).max() <= LONGEST_EDGE
    return bool(short and fills_in(reads.T @ reads, GRID_FLOPS * width**2))
