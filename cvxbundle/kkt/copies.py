"""Find a dense block for each column of W, in a saddle-point system on data ``X @ W``.

A block also takes the few other unknowns that meet only it, such as an intercept or the
multiplier of a column's sum. Rows that tie several blocks border the factor. For a wide X, the
same is done on the transpose, so that a block has the order of X's rows. The rows that tie
blocks are then columns, and border the factor too.
"""

from dataclasses import dataclass, replace

import numpy as np

from ..linalg.arrays import (
    Array,
    entry_rows,
    from_triplets,
)
from ..linalg.cores import DenseCore
from ..linalg.flat import around, flat_transpose
from ..linalg.graphs import Sorted
from ..linalg.linear import LinearMap, Product

FEWEST_COPIES = 3  # below which one Gram matrix of them all is as fast
NARROW, WIDE = 32, 4  # columns of X, and for each of its rows: past both, its rows had better stay
OBLONG = 1.5  # columns for each row, from which its blocks are on the rows if they can be
GROWTH, FEW_MORE = 2, 8  # the order of a block is at most so many times X's width, and so many more
MOST_ENTRIES = 3 * 10**7  # in all the blocks, and in the border
SMALL_EFFORT = 5  # the flops of a large matrix that take as long as a block's, over its order cubed
MOST_READINGS = 4  # of arrays on one W, that are stacked
LINKS = 3  # rows that may lead from a column of W to another unknown of its block
UNKNOWN, SHARED = -1, -2  # in place of a block's number


@dataclass(frozen=True, eq=False)
class Blocks:
    """Each column's block and each row's; one that has none lies in the border."""

    columns: Array
    rows: Array
    count: int
    order: int  # the most columns in one
    flops: float  # of a factor
    on_rows: bool = False  # whether all this is of the transpose


def _shared_labels(owners: Array, labels: Array, size: int) -> Array:
    """For each owner, the label that all its known ones are."""
    least, most = np.full(size, np.iinfo(int).max), np.full(size, UNKNOWN)
    known = labels >= 0
    np.minimum.at(least, owners[known], labels[known])
    np.maximum.at(most, owners[known], labels[known])
    return np.where(least < most, SHARED, most)


def _picks(product: Product, count: int) -> bool:
    """Whether it has that many copies of an array, whose rows and columns it only picks."""
    core, sides = product.core, (product.left, product.right.sparse)
    if not isinstance(core, DenseCore) or core.copies != count or product.right.products:
        return False
    height, width = core.matrix.shape
    single = all(np.diff(side.indptr).max() <= 1 for side in sides)
    distinct = np.bincount(sides[1].indices).max() <= 1
    return single and distinct and width <= max(NARROW, WIDE * height)


def blocks_of(M: LinearMap, *, may_share: bool = False) -> Blocks | None:
    """None unless M has such blocks. They ``may_share`` columns that no array reads."""
    (height, width), count = M.shape, M.copies
    if count < FEWEST_COPIES or not all(_picks(product, count) for product in M.products):
        return None
    rights = [product.right.sparse for product in M.products]
    own_rows = np.concatenate([entry_rows(product.left) for product in M.products])
    if np.bincount(own_rows).max() > 1:
        return None
    copies = np.concatenate([entry_rows(right) * count // right.shape[0] for right in rights])
    columns = _shared_labels(np.concatenate([right.indices for right in rights]), copies, width)
    if (columns == SHARED).any():
        return None
    data = np.concatenate([p.left.indices // len(p.array) for p in M.products])
    i, j = entry_rows(M.sparse), M.sparse.indices
    rows = _shared_labels(np.append(own_rows, i), np.append(data, columns[j]), height)
    for links_left in range(LINKS, -1, -1):
        if (columns != UNKNOWN).all():
            break
        # What no row leads to, as the top of a cone, joins the first block.
        linked = _shared_labels(j, rows[i], width) if links_left else 0
        columns = np.where(columns == UNKNOWN, linked, columns)
        rows = _shared_labels(np.append(own_rows, i), np.append(data, columns[j]), height)
    if (columns.min() < 0 and not may_share) or rows[own_rows].min() < 0:
        return None
    order = int(np.bincount(columns[columns >= 0]).max())
    border = int((rows < 0).sum() + (columns < 0).sum())
    narrow = order <= GROWTH * max(p.array.shape[1] for p in M.products) + FEW_MORE
    if not narrow or border > width / 2 or count * order * max(order, border) > MOST_ENTRIES:
        return None
    flops = SMALL_EFFORT * count * order**3 + 4.0 * count * order * border * (order + border)
    return Blocks(columns, rows, count, order, flops)


def transpose_by_copies(M: LinearMap) -> LinearMap:
    """Arrays on one W are stacked, each as often as a row of it is read, as by two limits."""
    first, count = M.products[0], M.copies
    if not all(
        p.right.same_as(first.right) and p.left.shape[1] == count * len(p.array) for p in M.products
    ):
        return flat_transpose(M)
    arrays, triplets = list[Array](), []
    for p in M.products:
        turns = Sorted(p.left.indices, p.left.shape[1]).local
        copy, row = np.divmod(p.left.indices, len(p.array))
        place = sum(map(len, arrays)) + turns * len(p.array) + row
        triplets.append((entry_rows(p.left), copy, place, p.left.data))
        arrays += [p.array] * min(int(turns.max()) + 1, MOST_READINGS + 1)
    if not 1 < len(arrays) <= MOST_READINGS:
        return flat_transpose(M)
    array = np.vstack(arrays)
    rows, copy, place, data = map(np.concatenate, zip(*triplets, strict=True))
    left = from_triplets(rows, copy * len(array) + place, data, (M.shape[0], count * len(array)))
    return flat_transpose(LinearMap(M.sparse, (around(left, array, first.right.sparse, count),)))


def blocks_of_rows(M: LinearMap) -> Blocks | None:
    """Those of its transpose, if each X is wide, so that they are the smaller."""
    cores = [p.core for p in M.products if not p.right.products]
    shapes = [core.matrix.shape for core in cores if isinstance(core, DenseCore)]
    wide = len(shapes) == len(M.products) and all(OBLONG * h <= w > NARROW for h, w in shapes)
    blocks = blocks_of(transpose_by_copies(M), may_share=True) if wide else None
    return blocks and replace(blocks, on_rows=True)
