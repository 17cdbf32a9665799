"""Whether norms and balls keep their prox, for cuts or ADMM, or become cones for barriers."""

import numpy as np

from ..functions.groups import SecondOrderCones
from ..kkt.augmented import FEW_ROWS
from ..kkt.fill import fills_in
from ..kkt.normal import DENSE_ROWS
from ..linalg.affine import Affine
from ..linalg.arrays import concatenate, selector, transposed
from ..linalg.graphs import spreads_quickly
from ..linalg.linear import LinearMap
from ..methods.costs import LARGE_EXPANDER
from .parts import Grouped
from .placement import Placement
from .shapes import is_wide

LONGEST_EDGE = 200  # variables in a norm, past which even the pattern of its factor is large
FEWEST_TIED = 400  # variables, below which even a dense factor is cheap
GRID_FLOPS = 5  # times the order squared: the most that the band of an image takes
# Entries in a group. Along a chain or a grid, ADMM is slow and short cones are cheap.
LONG_GROUP, LONG_BESIDE_DATA = 8, 3


def keep_their_prox(
    groups: list[Grouped], placement: Placement, losses: list[Affine], equalities: list[Affine]
) -> bool:
    """Given the arguments of the losses, and the residuals of the equalities."""
    if not groups:
        return True
    arguments = [*placement.lifted, *losses, *(part.argument for part in groups)]
    dense = any(each.linear.products and not each.linear.is_recursion for each in arguments)
    return _suit_cuts(groups, placement, equalities) or _cones_would_be_costly(
        groups, placement.width, beside_dense_data=dense
    )


def _suit_cuts(groups: list[Grouped], placement: Placement, equalities: list[Affine]) -> bool:
    """Whether they need few rows, and the model has few others or else too many to factor."""
    own_entries = (
        placement.is_direct(part)
        or (part.kind is not SecondOrderCones and is_wide(part, by_copies=True))
        for part in groups
    )
    if not all(own_entries) or placement.overlap(groups):
        return False
    if placement.slacks:
        return _rows_fill_in(placement.lifted)
    local = [each for each in equalities if each.linear.is_recursion or not each.linear.products]
    many = sum(len(part.sizes) for part in groups) > FEW_ROWS
    return not many or sum(each.size for each in local) <= DENSE_ROWS or _rows_fill_in(local)


def _rows_fill_in(arguments: list[Affine]) -> bool:
    """Whether they are many, and so scattered that a factor of them would be nearly dense."""
    maps = [argument.linear for argument in arguments]
    width = max(linear.shape[1] for linear in maps)
    large = min(width, sum(linear.shape[0] for linear in maps)) >= LARGE_EXPANDER
    if not large or any(linear.products for linear in maps):
        return False
    matrix = LinearMap.stack(maps, width).sparse
    shared = np.flatnonzero(np.bincount(matrix.indices) > 1)
    return len(shared) >= LARGE_EXPANDER and spreads_quickly(matrix[:, shared])


def _cones_would_be_costly(groups: list[Grouped], width: int, *, beside_dense_data: bool) -> bool:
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
