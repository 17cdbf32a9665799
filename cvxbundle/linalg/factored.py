"""A linear map flattened for direct methods: a sparse matrix plus dense arrays used in place."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from .arrays import (
    Array,
    Sparse,
    as_slice,
    csr,
    dense,
    multiplier,
    same_pattern,
    scaled,
    selector,
)
from .convolution import ConvolutionCore
from .cores import DenseCore
from .linear import LinearMap, Product

MOST_PARTS = 24  # past this, pairs of parts cost more than one copy of them all
LONG_LEFT = 8  # a row that sums this many rows of an array is cheaper written out
FEW_SIDES = 3  # BLAS takes these faster one at a time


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
    picks, ones = (np.diff(right.sparse.indptr) == 1).all(), (right.sparse.data == 1).all()
    plain = picks and ones and (np.diff(right.sparse.indices) == 1).all()
    plain = plain and np.diff(product.left.indptr).max() <= 1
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
    def of(linear: LinearMap, *, bands: bool = True) -> Factored:
        """Without ``bands``, a convolution is written out."""
        parts: list[Dense] = []
        found = [_as_band(product) if bands else None for product in linear.products]
        others = (p for p, band in zip(linear.products, found, strict=True) if not band)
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
            return Factored(sp.csr_array(linear.to_matrix()).sorted_indices())
        # SciPy sorts in place when it pleases, which would move the entries that were analysed.
        return Factored(linear.sparse.sorted_indices(), parts, filter(None, found))

    def padded_to(self, other: Factored) -> Factored:
        """The same values, with room wherever the other's sparse part has an entry."""
        room = csr(
            np.full(other.sparse.nnz, 1e-300), other.sparse.indices, other.sparse.indptr, self.shape
        )
        return Factored(self.sparse + room, self.parts, self.bands)

    def has_pattern_of(self, other: Factored) -> bool:
        return (
            same_pattern(self.sparse, other.sparse)
            and not (self.dense_rows & ~other.dense_rows).any()
            and not (self.dense_columns & ~other.dense_columns).any()
        )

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
