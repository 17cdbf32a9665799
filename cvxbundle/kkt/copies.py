"""A saddle-point system on data of the form ``X @ W``, with a dense block for each column of W.

A block also takes the few other unknowns that meet only it, such as an intercept or the
multiplier of a column's sum. Rows that tie several blocks border the factor. For a wide X, the
same is done on the transpose, so that a block has the order of X's rows. The rows that tie
blocks are then columns, and border the factor too.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from ..interrupts import check_time
from ..linalg.arrays import (
    Array,
    Form,
    as_slice,
    csr,
    dense,
    entry_rows,
    from_triplets,
    scaled,
    taken_rows,
    transposed,
)
from ..linalg.cores import DenseCore
from ..linalg.flat import around, flat_transpose
from ..linalg.gram import PROPORTIONAL, grams
from ..linalg.graphs import Sorted
from ..linalg.linear import LinearMap, Product
from .batched import inverse_ldl
from .interface import Bordered, Solve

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
        turns, (copy, row) = (
            Sorted(p.left.indices, p.left.shape[1]).local,
            np.divmod(p.left.indices, len(p.array)),
        )
        place = sum(map(len, arrays)) + turns * len(p.array) + row
        triplets.append((entry_rows(p.left), copy, place, p.left.data))
        arrays += [p.array] * min(int(turns.max()) + 1, MOST_READINGS + 1)
    if not 1 < len(arrays) <= MOST_READINGS:
        return flat_transpose(M)
    array, (rows, copy, place, data) = (
        np.vstack(arrays),
        map(np.concatenate, zip(*triplets, strict=True)),
    )
    left = from_triplets(rows, copy * len(array) + place, data, (M.shape[0], count * len(array)))
    return flat_transpose(LinearMap(M.sparse, (around(left, array, first.right.sparse, count),)))


def blocks_of_rows(M: LinearMap) -> Blocks | None:
    """Those of its transpose, if each X is wide, so that they are the smaller."""
    cores = [p.core for p in M.products if not p.right.products]
    shapes = [core.matrix.shape for core in cores if isinstance(core, DenseCore)]
    wide = len(shapes) == len(M.products) and all(OBLONG * h <= w > NARROW for h, w in shapes)
    blocks = blocks_of(transpose_by_copies(M), may_share=True) if wide else None
    return blocks and replace(blocks, on_rows=True)


class _Data:
    """One product's part in the blocks."""

    def __init__(self, product: Product, places: Array, blocks: Blocks) -> None:
        self._array, self._left, right = product.array, product.left, product.right.sparse
        self._squares = transposed(self._left.power(2))
        self._gains = np.zeros((blocks.count, self._array.shape[1]))
        self._places = np.zeros(self._gains.shape, int)
        self._gains.flat[entry_rows(right)] = right.data
        self._places.flat[entry_rows(right)] = places[right.indices]
        self._in_order = (self._places == np.arange(self._array.shape[1])).all()

    @cached_property
    def _unweighted(self) -> Array:
        return self._array.T @ self._array

    def _grams(self, weights: Array) -> Array:
        """Those of a sum of squares, or of a norm, change only by a factor."""
        if (np.abs(weights - weights[:, :1]) > PROPORTIONAL * np.abs(weights)).any():
            return grams(self._array, weights)
        return weights[:, :1, None] * self._unweighted

    def add(self, stack: Array, weights: Array, weighted: sp.csr_array, at: Array) -> None:
        """With its cross terms. ``weighted`` has the sparse columns, ``at`` their rows of stack."""
        (count, width), order, places = self._gains.shape, stack.shape[1], self._places
        own = self._grams((self._squares @ weights).reshape(count, -1))
        if (self._gains != 1).any():
            own *= self._gains[:, None] * self._gains[:, :, None]
        if self._in_order:
            stack[:, :width, :width] += own
        else:
            key = np.arange(count)[:, None, None], places[:, :, None], places[:, None]
            np.add.at(stack, key, own)
        if (meeting := weighted @ self._left).nnz:
            used = np.flatnonzero(np.diff(meeting.indptr))
            meeting, height = taken_rows(meeting, used), len(self._array)
            folded = csr(
                meeting.data, meeting.indices % height, meeting.indptr, (len(used), height)
            )
            block, place = np.divmod(at[used], order)
            cross = folded @ self._array * self._gains[block]
            np.add.at(stack, (block[:, None], place[:, None], places[block]), cross)
            np.add.at(stack, (block[:, None], places[block], place[:, None]), cross)

    def add_crossed(self, total: Array, weighted: sp.csr_array) -> None:
        """Its cross terms with the shared columns. ``total`` has a row of blocks for each."""
        meeting, (count, _), height = weighted @ self._left, self._gains.shape, len(self._array)
        block, row = np.divmod(meeting.indices, height)
        shape = len(total) * count, height
        folded = from_triplets(entry_rows(meeting) * count + block, row, meeting.data, shape)
        cross = (folded @ self._array).reshape(len(total), count, -1) * self._gains
        block, place = np.nonzero(self._gains)
        total[:, block, self._places[block, place]] += cross[:, block, place]


class ByCopies:
    """Eliminates the rows, but for the equalities, and factors all the blocks together."""

    def __init__(self, blocks: Blocks, equalities: Array) -> None:
        self._blocks, self._border = blocks, np.flatnonzero(blocks.rows < 0)
        self._equalities = equalities & (blocks.rows >= 0)
        self._own = as_slice(np.flatnonzero(blocks.columns >= 0))
        self._shared = np.flatnonzero(blocks.columns < 0)

    def load(self, M: LinearMap) -> None:
        blocks, kept = self._blocks, self._equalities.copy()
        self._whole, self._ties = M, transposed(M.sparse[:, self._shared])
        M, labels = M.columns(np.flatnonzero(blocks.columns >= 0)), blocks.columns[self._own]
        # Those past the width of a block are a steep penalty, as they cannot all be independent.
        local = Sorted(np.where(kept, blocks.rows, -1), blocks.count).local
        kept &= local < blocks.order
        self._kept, self._soft = np.flatnonzero(kept), (blocks.rows >= 0) & ~kept
        self._order = order = blocks.order + int(local[kept].max(initial=-1)) + 1
        places = Sorted(labels, blocks.count).local
        self._at = labels * order + places
        self._kept_at = blocks.rows[kept] * order + blocks.order + local[kept]
        self._data = [_Data(product, places, blocks) for product in M.products]
        self._sparse = scaled(M.sparse, 1.0 * self._soft)
        self._sparse.eliminate_zeros()
        self._transposed = transposed(self._sparse)
        self._hard = sp.coo_array(M.rows(self._kept).to_matrix())
        self._F = np.zeros((len(self._border), blocks.count * order))
        self._F[:, self._at] = dense(M.rows(self._border).to_matrix())

    def _stack(self, d: Array, e: Array, weights: Array) -> Array:
        order, at, hard = self._order, self._at, self._hard
        stack = np.zeros((self._blocks.count, order, order))
        rows, weighted = stack.reshape(-1, order), scaled(self._transposed, columns=weights)
        if (gram := weighted @ self._sparse).nnz:
            rows[at[entry_rows(gram)], at[gram.indices] % order] = gram.data
        for data in self._data:
            check_time()
            data.add(stack, weights, weighted, at)
        first, second = self._kept_at[hard.row], at[hard.col]
        rows[first, second % order] = rows[second, first % order] = hard.data
        # A block with fewer unknowns than the others is padded with an identity.
        diagonal = np.tile(np.where(np.arange(order) < self._blocks.order, 1.0, -1), len(stack))
        diagonal[at], diagonal[self._kept_at] = d, -e[self._kept]
        np.einsum("kii->ki", stack)[:] += diagonal.reshape(-1, order)
        return stack

    def _with_shared_columns(self, d: Array, e: Array, weights: Array) -> tuple[Array, Array]:
        """The border's rows, and the negative of its own block."""
        ties, border = self._ties, self._border
        if not len(self._shared):
            return self._F, e[border]
        weighted = scaled(ties, columns=weights)
        F = np.zeros((len(self._shared), self._F.shape[1]))
        F[:, self._at], F[:, self._kept_at] = (
            dense(weighted @ self._sparse),
            dense(ties[:, self._kept]),
        )
        for data in self._data:
            data.add_crossed(F.reshape(len(F), self._blocks.count, -1), weighted)
        corner, own = dense(ties[:, border]), dense(weighted @ ties.T) + np.diag(d[self._shared])
        return np.vstack([self._F, F]), np.block([[np.diag(e[border]), -corner.T], [-corner, -own]])

    def factor(self, d: Array, e: Array, forms: Sequence[Form]) -> Solve:
        weights = np.divide(1, e, out=np.zeros(len(e)), where=self._soft)
        stack, at, kept, border = (
            self._stack(d[self._own], e, weights),
            self._at,
            self._kept,
            self._border,
        )
        size = stack.shape[0] * stack.shape[1]
        if alike := (stack[-1] == stack[0]).all() and (stack == stack[0]).all():
            stack = stack[:1].copy()  # as in least squares under one penalty
        inverse, pivots = np.zeros_like(stack), np.einsum("kii->ki", stack).copy()
        np.einsum("kii->ki", inverse)[:] = 1
        inverse_ldl(stack, inverse, pivots)

        def by_blocks(sides: Array, nothing: Array) -> tuple[Array, Array]:
            if alike and sides.ndim == 1:
                half = sides.reshape(-1, self._order) @ inverse[0].T / pivots
                return (half @ inverse[0]).ravel(), nothing
            half = inverse @ sides.reshape(self._blocks.count, self._order, -1) / pivots[:, :, None]
            return (inverse.mT @ half).reshape(sides.shape), nothing

        whole = Bordered(by_blocks, 0, *self._with_shared_columns(d, e, weights))

        def solve(p: Array, q: Array) -> tuple[Array, Array]:
            sides = np.zeros((size, *p.shape[1:]))
            x = p + self._whole.adjoint((weights * q.T).T)
            sides[at], sides[self._kept_at] = x[self._own], q[kept]
            w, last = whole(sides, np.concatenate([q[border], x[self._shared]]))
            x[self._own], x[self._shared] = w[at], last[len(border) :]
            y = (weights * (self._whole @ x - q).T).T
            y[kept], y[border] = w[self._kept_at], last[: len(border)]
            return x, y

        return solve
