"""The weighted Gram matrix of a linear map, which follows its weights."""

from collections import Counter
from collections.abc import Callable
from functools import cache, cached_property, partial
from itertools import combinations_with_replacement
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..interrupts import check_time, in_thread
from .arrays import (
    Array,
    Sparse,
    as_slice,
    concatenate,
    dense,
    diagonal,
    entry_rows,
    selector,
    taken_rows,
    transposed,
    without_rows,
)
from .flat import LONG_LEFT, around, flattened
from .like_rows import DENSE_SHARE, like_rows
from .linear import LinearMap, Product
from .scattered import ScatteredGram

# Entries that are scaled at a time: to stay in cache, or at most.
BLOCK, LARGEST_BLOCK = 2**16, 2**22
PAIRED_BLOCK, FEWEST_ROWS = 2**19, 64  # the same for products of columns, and the rows in those
WIDTH_PER_GRAM = 3  # columns, up to which Gram matrices of one array are formed together
MOST_CANCELLATION = 100  # an updated matrix whose diagonal has shrunk this much is formed again
PROPORTIONAL = 1e-10  # weights this close to a multiple of the last ones reuse their matrix
WIDE_ARRAY = 200  # columns


def _syrk(array: Array, columns: Array, weights: Array) -> Array:
    """``B.T @ diag(weights) @ B`` for those columns B of the array, and weights >= 0."""
    height, width, used = len(array), len(columns), np.flatnonzero(weights)
    step = max(BLOCK // width, min(4 * width, LARGEST_BLOCK // width))
    gather, key, by_columns = 2 * len(used) < height, as_slice(columns), array.flags.f_contiguous
    count = len(used) if gather else height
    buffer = np.empty((min(step, count), width), order="F" if by_columns else "C")
    total, roots = np.zeros((width, width)), np.sqrt(weights)
    for start in range(0, count, step):
        rows: Any = used[start : start + step] if gather else slice(start, start + step)
        if gather and not isinstance(key, slice):
            block = array[np.ix_(rows, key)]
        else:
            block = array.T[key].take(rows, 1).T if gather and by_columns else array[rows, key]
        block = np.multiply(block, roots[rows, None], out=buffer[: len(block)])
        total += in_thread(partial(np.matmul, block.T, block), block.size * width)
        check_time()
    return total


def signed_syrk(array: Array, columns: Array, weights: Array) -> Array:
    total = _syrk(array, columns, np.maximum(weights, 0))
    if weights.min(initial=0) < 0:
        total -= _syrk(array, columns, np.maximum(-weights, 0))
    return total


def grams(array: Array, weights: Array) -> Array:
    """``array.T @ diag(w) @ array`` for each row w of the weights."""
    (height, width), count = array.shape, len(weights)
    if width * height > WIDTH_PER_GRAM * np.count_nonzero(weights):
        return np.array([signed_syrk(array, np.arange(width), own) for own in weights])
    # The products of each two columns serve them all.
    first, second = np.triu_indices(width)
    sums, step = np.zeros((count, len(first))), max(PAIRED_BLOCK // len(first), FEWEST_ROWS)
    for start in range(0, height, step):
        columns = np.ascontiguousarray(array[start : start + step].T)
        products, end = np.empty((len(first), columns.shape[1])), 0
        for k, column in enumerate(columns):
            np.multiply(columns[k:], column, out=products[end : (end := end + width - k)])
        sums += weights[:, start : start + step] @ products.T
        check_time()
    result = np.empty((count, width, width))
    result[:, first, second] = result[:, second, first] = sums
    return result


def _sandwich(first: Array, inner: Sparse, second: Array) -> Array:
    if len(second) < min(len(first), second.shape[1]):
        return (inner.T @ first).T @ second
    total = np.zeros((first.shape[1], second.shape[1]))
    step = max(4 * BLOCK // second.shape[1], 256)
    second = np.ascontiguousarray(second)  # or SciPy would copy it for each block
    for start in range(0, len(first), step):
        total += first[start : start + step].T @ (inner[start : start + step] @ second)
        check_time()
    return total


def _as_array(matrix: Sparse, rows: Array, columns: Array) -> Product:
    left = transposed(selector(rows, matrix.shape[0]))
    array = dense(taken_rows(matrix, rows)[:, columns])
    return around(left, array, selector(columns, matrix.shape[1]))


def _add_crossed(total: Array, first: Sparse, block: Array, second: Sparse) -> None:
    """Add ``first.T @ block @ second`` and its transpose."""
    if all(
        (np.diff(m.indptr) == 1).all() and (np.diff(m.indices) > 0).all() for m in (first, second)
    ):
        block = block * first.data[:, None] * second.data
        total[np.ix_(first.indices, second.indices)] += block
        total[np.ix_(second.indices, first.indices)] += block.T
    else:
        block = first.T @ block @ second
        total += block + block.T


class UpdatedGram:
    """``form(weights)``, which is linear in the weights, from the last one if few have changed."""

    def __init__(self, form: Callable[[Array], Array]) -> None:
        self._form, self._weights = form, np.zeros(0)
        self._gram, self._peak = np.zeros((2, 0))

    def __call__(self, weights: Array) -> Array:
        if weights.min(initial=0) < 0:
            return self._form(weights)
        old = self._weights if self._gram.size else 0 * weights
        if old.any():
            factor = float(weights.sum() / old.sum())
            if (np.abs(weights - factor * old) <= PROPORTIONAL * weights).all():
                return factor * self._gram
        gram, self._gram = self._gram, np.zeros(0)  # an interrupted update must not be kept
        self._weights, self._gram = weights, self._updated(gram, weights - old, weights)
        return self._gram

    def _updated(self, gram: Array, change: Array, weights: Array) -> Array:
        if 2 * np.count_nonzero(change) < np.count_nonzero(weights):
            gram += self._form(np.maximum(change, 0))
            self._peak = np.maximum(self._peak, gram.diagonal())
            gram -= self._form(np.maximum(-change, 0))
            if (MOST_CANCELLATION * gram.diagonal() >= self._peak).all():
                return gram
        gram = self._form(weights)
        self._peak = gram.diagonal().copy()
        return gram


class Placer:
    """Adds ``right.T @ block @ right`` to a matrix. Most often ``right`` only picks a range."""

    def __init__(self, right: Sparse) -> None:
        self.right, columns = right, right.indices
        picks = (np.diff(right.indptr) == 1).all() and (np.diff(columns) > 0).all()
        self.key = as_slice(columns) if picks else None
        self._factors = right.data if picks and (right.data != 1).any() else None

    def add(self, total: Array, block: Array, factor: float = 1.0) -> None:
        if self.key is None:
            total += factor * (self.right.T @ (self.right.T @ block).T).T
            return
        if self._factors is not None:
            block = block * self._factors * self._factors[:, None]
        key = (self.key, self.key) if isinstance(self.key, slice) else np.ix_(self.key, self.key)
        total[key] += block if factor == 1 else factor * block


class Gram:
    """``M.T @ inner @ M`` as a dense matrix, for a sequence of inner matrices."""

    def __init__(self, linear: LinearMap, earlier: "Gram | None" = None) -> None:
        """It takes over what an ``earlier`` one has formed of the same arrays."""
        M, (height, width) = flattened(linear, bands=False), linear.shape
        counts = np.bincount(M.sparse.indices, minlength=width)
        rows = np.flatnonzero(np.diff(M.sparse.indptr))
        full = counts > DENSE_SHARE * len(rows)
        # As in ``X @ W``, where each column of W has a part. Those come first.
        arrays = Counter(id(part.array) for part in M.products)
        shared, self._copies = arrays.most_common(1)[0] if arrays else (0, 0)
        self._parts = sorted(M.products, key=lambda part: id(part.array) != shared)
        columns, inside = np.flatnonzero(full), full[M.sparse.indices]
        if len(columns) > WIDE_ARRAY:  # short rows beside it, as differences are, stay sparse
            long = np.bincount(entry_rows(M.sparse)[inside], minlength=height) >= LONG_LEFT
            rows, inside = np.flatnonzero(long), inside & long[entry_rows(M.sparse)]
        self._sparse = M.sparse.copy()
        self._sparse.data[inside] = 0
        self._sparse.eliminate_zeros()
        # Columns such as an intercept. They multiply the rest in one pass over it.
        self._narrow = columns if M.products and len(columns) <= LONG_LEFT else columns[:0]
        self._narrow_block = np.asfortranarray(dense(M.sparse[:, self._narrow]))
        if len(columns) > len(self._narrow):
            self._parts.append(_as_array(M.sparse, rows, columns))
        # A few rows beside an array, for which SciPy's set-up would take longer than the rest.
        rows = np.flatnonzero(np.diff(self._sparse.indptr))
        if M.products and 0 < len(rows) <= LONG_LEFT:
            self._parts.append(_as_array(self._sparse, rows, np.unique(self._sparse.indices)))
            self._sparse = LinearMap.zero(height, width).sparse
        pairs = [(part, np.flatnonzero(np.diff(part.right.sparse.indptr))) for part in self._parts]
        self._M, self._placers = (
            M,
            [Placer(taken_rows(part.right.sparse, used)) for part, used in pairs],
        )
        self._lefts = [transposed(part.left) for part in self._parts]
        self._squares = [left.power(2) for left in self._lefts]
        self._plain = [np.diff(part.left.indptr).max() <= 1 for part in self._parts]
        self._masks = [np.diff(part.left.indptr) > 0 for part in self._parts]
        self._keys = [(id(part.array), used.tobytes()) for part, used in pairs]
        self._scattered: ScatteredGram = earlier._scattered if earlier else ScatteredGram()
        known = [*zip(earlier._keys, earlier._grams, strict=True)] if earlier else []
        self._grams: list[UpdatedGram] = [
            known[k][1]
            if k < len(known) and known[k][0] == key
            else UpdatedGram(partial(signed_syrk, part.array, used))
            for k, (key, (part, used)) in enumerate(zip(self._keys, pairs, strict=True))
        ]

    def __call__(self, weights: Array, correction: Sparse | None = None) -> Array:
        """For ``inner = diag(weights) - correction``. Weights may have either sign."""
        total = np.zeros((self._M.shape[1],) * 2)
        inner = cache(lambda: diagonal(weights) - (0 if correction is None else correction))
        weighed = cache(lambda p: self._lefts[p] @ inner())
        coupled = correction is not None or np.sum(self._masks, axis=0).max(initial=0) > 1
        by_row = self._row_weights(inner()) if coupled and self._copies > 1 else None
        if by_row is not None:
            self._add_copies(total, by_row)
        for p, q in combinations_with_replacement(range(len(self._parts)), 2):
            if by_row is not None and q < self._copies:
                continue
            if p == q and correction is None and self._plain[p]:
                self._add_own(total, p, self._squares[p] @ weights)
            elif correction is not None or (self._masks[p] & self._masks[q]).any():
                self._add_pair(total, p, q, weighed(p) @ self._parts[q].left)
        if self._sparse.nnz:
            weighed_sparse = cache(lambda: (inner() @ self._sparse).T.tocsr())
            if correction is None:
                self._add_like_rows(total, weights)
            else:
                total += dense(weighed_sparse() @ self._sparse)
            for part in self._parts:
                if (shared := weighed_sparse() @ part.left).nnz:
                    rows = np.flatnonzero(np.diff(shared.indptr))
                    cross = shared[rows] @ part.array @ part.right.sparse
                    total[as_slice(rows)] += cross
                    total[:, as_slice(rows)] += cross.T
        if len(self._narrow):
            weighted = weights[:, None] * self._narrow_block
            if correction is not None:
                weighted -= correction @ self._narrow_block
            cross = self._M.adjoint(weighted)
            total[:, self._narrow] += cross
            cross[self._narrow] = 0
            total[self._narrow] += cross.T
        return total

    @cached_property
    def _like_rows(self) -> tuple[list[tuple[Array, Array, Array]], Sparse]:
        """The arrays in the sparse part, each with its rows and columns; and the rest of it."""
        sparse, arrays = self._sparse, []
        for rows in (sets := like_rows(sparse)):
            own = taken_rows(sparse, rows)
            columns = np.flatnonzero(np.bincount(own.indices))
            array = np.zeros((len(rows), len(columns)))
            array[entry_rows(own), np.searchsorted(columns, own.indices)] = own.data
            arrays.append((rows, columns, array))
        taken = np.bincount(concatenate(sets, int), minlength=sparse.shape[0]) > 0
        return arrays, without_rows(sparse, taken) if sets else sparse

    def _add_like_rows(self, total: Array, weights: Array) -> None:
        arrays, rest = self._like_rows
        for rows, columns, array in arrays:
            total[columns[:, None], columns] += (array.T * weights[rows]) @ array
        if rest.nnz:
            self._scattered.add(total, rest, weights)

    def _row_weights(self, inner: Sparse) -> Array | None:
        """For each two copies, the weights of the array's rows; None if different rows meet."""
        count, height = self._copies, len(self._parts[0].array)
        lefts = sp.vstack(self._lefts[:count], format="csr")
        joint = lefts @ inner @ lefts.T
        (p, rows), (q, others) = (
            np.divmod(at, height) for at in (entry_rows(joint), joint.indices)
        )
        if (rows != others).any():
            return None
        table = np.zeros((count, count, height))
        table[p, q, rows] = joint.data
        return table

    def _add_copies(self, total: Array, table: Array) -> None:
        array, count = self._parts[0].array, self._copies
        first, second = np.nonzero(np.triu(table.any(axis=2)))
        joint = np.zeros((count, array.shape[1], count, array.shape[1]))
        joint[first, :, second] = joint[second, :, first] = grams(array, table[first, second])
        right = sp.vstack([part.right.sparse for part in self._parts[:count]], format="csr")
        Placer(right).add(total, joint.reshape(right.shape[0], -1))

    def _add_own(self, total: Array, p: int, weights: Array) -> None:
        self._placers[p].add(total, self._grams[p](weights))

    def _add_pair(self, total: Array, p: int, q: int, inner: Sparse) -> None:
        first, second = self._parts[p], self._parts[q]
        if p == q and (inner.indices == entry_rows(inner)).all():
            self._add_own(total, p, inner.diagonal())
        elif p == q:
            Placer(first.right.sparse).add(total, _sandwich(first.array, inner, first.array))
        elif inner.nnz:
            block = _sandwich(first.array, inner, second.array)
            _add_crossed(total, first.right.sparse, block, second.right.sparse)
