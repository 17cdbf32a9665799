"""Factor a saddle-point system in the blocks that ``copies.py`` has found, all together."""

from collections.abc import Sequence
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
from ..linalg.gram import PROPORTIONAL, grams
from ..linalg.graphs import Sorted
from ..linalg.linear import LinearMap, Product
from .batched import ldl_of_each
from .copies import Blocks
from .interface import Bordered, Solve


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
        F[:, self._at] = dense(weighted @ self._sparse)
        F[:, self._kept_at] = dense(ties[:, self._kept])
        for data in self._data:
            data.add_crossed(F.reshape(len(F), self._blocks.count, -1), weighted)
        corner, own = dense(ties[:, border]), dense(weighted @ ties.T) + np.diag(d[self._shared])
        return np.vstack([self._F, F]), np.block([[np.diag(e[border]), -corner.T], [-corner, -own]])

    def factor(self, d: Array, e: Array, forms: Sequence[Form]) -> Solve:
        weights = np.divide(1, e, out=np.zeros(len(e)), where=self._soft)
        stack = self._stack(d[self._own], e, weights)
        at, kept, border = self._at, self._kept, self._border
        size = stack.shape[0] * stack.shape[1]
        if alike := (stack[-1] == stack[0]).all() and (stack == stack[0]).all():
            stack = stack[:1].copy()  # as in least squares under one penalty
        inverse, pivots = ldl_of_each(stack)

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
