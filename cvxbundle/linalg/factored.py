"""A linear map flattened for direct methods: a sparse matrix plus dense arrays used in place."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from functools import cache, cached_property, partial
from itertools import combinations_with_replacement
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from .arrays import (
    Array,
    Sparse,
    as_slice,
    dense,
    diagonal,
    entry_rows,
    multiplier,
    scaled,
    selector,
)
from .convolution import ConvolutionCore
from .cores import DenseCore
from .gram import UpdatedGram
from .linear import LinearMap, Product

MOST_PARTS = 24  # past this, pairs of parts cost more than one copy of them all
LONG_LEFT = 8  # a row that sums this many rows of an array is cheaper written out
DENSE_SHARE = 0.06  # of nonzeros, from which BLAS beats a sparse product
FEW_SIDES = 3  # BLAS takes these faster one at a time
GRAM_BLOCK = 2**16  # entries that are scaled at a time, so that they stay in cache


class Dense(NamedTuple):
    """``left @ array @ right``."""

    left: Sparse
    array: Array
    right: Sparse


class Band(NamedTuple):
    """``left @ core @ right``, where left picks rows and right picks a range of x."""

    left: Sparse
    core: ConvolutionCore
    right: Sparse


def _as_band(product: Product) -> Band | None:
    core, right = product.core, product.right
    if not isinstance(core, ConvolutionCore) or right.products:
        return None
    key = Placer(right.sparse).key
    plain = (
        isinstance(key, slice)
        and (right.sparse.data == 1).all()
        and np.diff(product.left.indptr).max() <= 1
    )
    return Band(product.left, core, right.sparse) if plain else None


def _parts_of(product: Product) -> Iterator[Dense]:
    core, right = product.core, product.right
    if right.products or not isinstance(core, DenseCore):
        used = np.flatnonzero(right.column_counts)
        array = dense(right.columns(used).through(core).to_matrix())
        yield Dense(product.left, array, selector(used, right.shape[1]))
    elif core.copies == 1:
        yield Dense(product.left, core.matrix, right.sparse)
    else:
        (height, width), left = core.matrix.shape, product.left.tocsc()
        for k in range(core.copies):
            rows = right.sparse[k * width : (k + 1) * width]
            yield Dense(left[:, k * height : (k + 1) * height].tocsr(), core.matrix, rows)


def _same_factors(first: Dense, second: Dense) -> bool:
    return first.array is second.array and not (first.right != second.right).nnz


class Factored:
    """``sparse + sum of parts``. It multiplies vectors and blocks of them."""

    def __init__(
        self, sparse: Sparse, parts: Iterable[Dense] = (), bands: Iterable[Band] = ()
    ) -> None:
        self.sparse, self.shape = sparse, sparse.shape
        self.bands = [band for band in bands if band.left.nnz and band.right.nnz]
        self._adjoint = False  # whether the bands are transposed
        self.parts = [part for part in parts if part.left.nnz and part.right.nnz]

    @staticmethod
    def of(linear: LinearMap) -> Factored:
        parts: list[Dense] = []
        bands = [_as_band(product) for product in linear.products]
        others = (p for p, band in zip(linear.products, bands, strict=True) if not band)
        for part in (part for product in others for part in _parts_of(product)):
            long = np.diff(part.left.indptr) >= LONG_LEFT
            if long.any() and long.sum() <= len(part.array):
                rows = np.flatnonzero(long)
                spread = selector(rows, len(long)).T.tocsr()
                parts.append(Dense(spread, part.left[rows] @ part.array, part.right))
                part = part._replace(left=scaled(part.left, 1.0 * ~long))
                part.left.eliminate_zeros()
            twin = next((k for k, other in enumerate(parts) if _same_factors(part, other)), None)
            if twin is None:
                parts.append(part)
            else:
                parts[twin] = part._replace(left=parts[twin].left + part.left)
        if len(parts) > MOST_PARTS:
            return Factored(sp.csr_array(linear.to_matrix()))
        return Factored(linear.sparse, parts, filter(None, bands))

    @cached_property
    def T(self) -> Factored:
        parts = (Dense(p.right.T.tocsr(), p.array.T, p.left.T.tocsr()) for p in self.parts)
        bands = (Band(b.right.T.tocsr(), b.core, b.left.T.tocsr()) for b in self.bands)
        result = Factored(self.sparse.T.tocsr(), parts, bands)
        result._adjoint = not self._adjoint
        return result

    def rows(self, indices: Array) -> Factored:
        if len(indices) == self.shape[0]:
            return self
        key = as_slice(indices)
        parts = [p._replace(left=p.left[key]) for p in self.parts]
        bands = [p._replace(left=p.left[key]) for p in self.bands]
        return Factored(self.sparse[key], parts, bands)

    def columns(self, indices: Array) -> Factored:
        if len(indices) == self.shape[1]:
            return self
        key = as_slice(indices)
        parts = [p._replace(right=p.right[:, key]) for p in self.parts]
        bands = [p._replace(right=p.right[:, key]) for p in self.bands]
        return Factored(self.sparse[:, key], parts, bands)

    @cached_property
    def dense_rows(self) -> Array:
        mask = np.zeros(self.shape[0], bool)
        for part in self.parts:
            mask |= np.diff(part.left.indptr) > 0
        return mask

    @cached_property
    def dense_columns(self) -> Array:
        mask = np.zeros(self.shape[1], bool)
        for part in self.parts:
            mask[part.right.indices] = True
        return mask

    def __matmul__(self, x: Array) -> Array:
        if x.ndim == 2 and (x.shape[1] <= FEW_SIDES or self.bands):
            return np.array([self @ column for column in x.T]).T
        sparse, parts = self._multipliers
        result: Any = sparse(x) if sparse else None
        for left, array, right in parts:
            image = left(array @ right(x))
            result = image if result is None else np.add(result, image, out=result)
        for left, core, right in self.bands:
            result += left @ (core.adjoint if self._adjoint else core.apply)(right @ x)
        return result

    @cached_property
    def _multipliers(self) -> tuple[Any, list[tuple[Any, Array, Any]]]:
        sparse = self.sparse.__matmul__ if self.sparse.nnz or not self.parts else None
        return sparse, [(multiplier(p.left), p.array, multiplier(p.right)) for p in self.parts]

    def to_dense(self, weights: Sparse | None = None) -> Array:
        """``weights @ self``."""
        result = dense(self.sparse if weights is None else weights @ self.sparse)
        for left, array, right in self.parts:
            result += (left if weights is None else weights @ left) @ array @ right
        for left, core, right in self.bands:
            rows = dense(left if weights is None else weights @ left)
            result += np.array([core.adjoint(row) for row in rows]) @ right
        return result


def _syrk(array: Array, weights: Array) -> Array:
    """``array.T @ diag(weights) @ array``, for weights >= 0."""
    height, width = array.shape
    used = np.flatnonzero(weights)
    gather, step = 2 * len(used) < height, max(GRAM_BLOCK // width, 4 * width)
    buffer = np.empty((min(step, height), width), order="F" if array.flags.f_contiguous else "C")
    total, roots = np.zeros((width, width)), np.sqrt(weights)
    for start in range(0, len(used) if gather else height, step):
        rows: Any = used[start : start + step] if gather else slice(start, start + step)
        factors = roots[rows, None]
        block = np.multiply(array[rows], factors, out=buffer[: len(factors)])
        total += block.T @ block
    return total


def _sandwich(first: Array, inner: Sparse, second: Array) -> Array:
    total = np.zeros((first.shape[1], second.shape[1]))
    step = max(4 * GRAM_BLOCK // second.shape[1], 256)
    second = np.ascontiguousarray(second)  # or SciPy would copy it for each block
    for start in range(0, len(first), step):
        total += first[start : start + step].T @ (inner[start : start + step] @ second)
    return total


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


class DenseGram:
    """``M.T @ inner @ M`` as a dense matrix, for a sequence of inner matrices."""

    def __init__(self, M: Factored) -> None:
        height, width = M.shape
        counts = np.bincount(M.sparse.indices, minlength=width)
        rows = np.flatnonzero(np.diff(M.sparse.indptr))
        full = counts > DENSE_SHARE * len(rows)
        self._parts, self._sparse = list(M.parts), scaled(M.sparse, columns=1.0 * ~full)
        self._sparse.eliminate_zeros()
        columns = np.flatnonzero(full)
        # Columns such as an intercept. They multiply the rest in one pass over it.
        self._narrow = columns if M.parts and len(columns) <= LONG_LEFT else columns[:0]
        self._narrow_block = np.asfortranarray(dense(M.sparse[:, self._narrow]))
        if len(columns) > len(self._narrow):
            array = dense(M.sparse[rows][:, columns])
            self._parts.append(
                Dense(selector(rows, height).T.tocsr(), array, selector(columns, width))
            )
        self._M, self._placers = M, [Placer(part.right) for part in self._parts]
        self._lefts = [part.left.T.tocsr() for part in self._parts]
        self._squares = [left.power(2) for left in self._lefts]
        self._plain = [np.diff(part.left.indptr).max() <= 1 for part in self._parts]
        self._masks = [np.diff(part.left.indptr) > 0 for part in self._parts]
        self._grams = [UpdatedGram(partial(_syrk, part.array)) for part in self._parts]

    def __call__(self, weights: Array, correction: Sparse | None = None) -> Array:
        """For ``inner = diag(weights) - correction``, which must be semidefinite on M's range."""
        total = np.zeros((self._M.shape[1],) * 2)
        inner = cache(
            lambda: diagonal(weights) - correction if correction is not None else diagonal(weights)
        )
        for p, q in combinations_with_replacement(range(len(self._parts)), 2):
            if p == q and correction is None and self._plain[p]:
                self._add_own(total, p, self._squares[p] @ weights)
            elif correction is not None or (self._masks[p] & self._masks[q]).any():
                self._add_pair(total, p, q, self._lefts[p] @ inner() @ self._parts[q].left)
        if self._sparse.nnz:
            weighted = (inner() @ self._sparse).T.tocsr()
            total += dense(weighted @ self._sparse)
            if self._parts:
                cross = Factored(0 * self._sparse, self._parts).to_dense(weighted)
                total += cross + cross.T
        if len(self._narrow):
            weighted = weights[:, None] * self._narrow_block
            if correction is not None:
                weighted -= correction @ self._narrow_block
            cross = self._M.T @ weighted
            total[:, self._narrow] += cross
            cross[self._narrow] = 0
            total[self._narrow] += cross.T
        return total

    def _add_own(self, total: Array, p: int, weights: Array) -> None:
        self._placers[p].add(total, self._grams[p](np.maximum(weights, 0)))

    def _add_pair(self, total: Array, p: int, q: int, inner: Sparse) -> None:
        first, second = self._parts[p], self._parts[q]
        if p == q and (inner.indices == entry_rows(inner)).all():
            self._add_own(total, p, inner.diagonal())
        elif p == q:
            self._placers[p].add(total, _sandwich(first.array, inner, first.array))
        elif inner.nnz:
            block = first.right.T @ _sandwich(first.array, inner, second.array) @ second.right
            total += block + block.T
