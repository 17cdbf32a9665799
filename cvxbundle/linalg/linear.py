"""Linear maps of the one vector x, which keep sparse data sparse and copy no array."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from operator import add, iadd
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..interrupts import check_time
from .arrays import (
    FEW_ENTRIES,
    Array,
    DiagonalPlusLowRank,
    Matrix,
    Sparse,
    as_slice,
    concatenate,
    csr,
    dense,
    entry_rows,
    from_triplets,
    identity,
    is_range,
    multiplier,
    pruned,
    same_entries,
    scaled,
    selector,
    sparse_product,
    taken_rows,
    to_sparse,
)
from .cores import SKETCH_ENTRIES, Core, DenseCore, from_entries
from .fused import Fused

# Smaller dense matrices are held in the sparse part, where thousands of them merge into one.
SMALL_ENTRIES = 2000
# With more parts than this, each of no more entries, a pass for each costs more than the entries.
MOST_PARTS, SMALL_PART = 24, 50_000
MANY_COPIED, LEAST_SAVING = 50_000, 10  # entries in copies of rows, and over those of one copy
FEWEST_FUSED = 3  # products
APPLIED_AT_ONCE = 16  # vectors, whose images then stay in the cache
FEW_SIDES = 3  # BLAS takes these faster one at a time


def _is_diagonal(matrix: Matrix) -> bool:
    square = sp.issparse(matrix) and matrix.shape[1] == (size := matrix.shape[0])
    return square and is_range(matrix.indices, size) and is_range(matrix.indptr, size + 1)


def _picks_in_order(matrix: Matrix) -> bool:
    single = sp.issparse(matrix) and is_range(matrix.indptr, matrix.shape[0] + 1)
    return single and bool((np.diff(matrix.indices) > 0).all())


def _by_columns(core: Core, multiply: Callable[[Array], Array], x: Array) -> Array:
    if x.ndim == 1 or (x.shape[1] > FEW_SIDES and isinstance(core, DenseCore)):
        return multiply(x)
    return np.array([multiply(np.ascontiguousarray(column)) for column in x.T]).T


def _squared(matrix: Sparse) -> Sparse:
    # SciPy may sort the original's entries in place, unless they are in order.
    shared = matrix.nnz > FEW_ENTRIES and matrix.has_canonical_format
    indices = matrix.indices if shared else matrix.indices.copy()
    return csr(np.square(matrix.data), indices, matrix.indptr, matrix.shape)


def _without_sorting(pieces: Sequence[tuple[int, Sparse]], shape: tuple[int, int]) -> Sparse | None:
    """The same for two pieces with the same rows, or for any that lie one below the other."""
    if len(pieces) == 2 and pieces[0][1].shape[0] == pieces[1][1].shape[0] == shape[0]:
        return add(*(csr(m.data, m.indices, m.indptr, shape) for _, m in pieces))
    starts, end = np.zeros(shape[0] + 1, int), 0
    for start, matrix in pieces:
        if start < end:
            return None
        end = start + matrix.shape[0]
        starts[start + 1 : end + 1] = np.diff(matrix.indptr)
    values, columns = concatenate([m.data for _, m in pieces]), [m.indices for _, m in pieces]
    return csr(values, concatenate(columns, int), np.cumsum(starts, out=starts), shape)


def _overlay(pieces: Sequence[tuple[int, Sparse]], shape: tuple[int, int]) -> Sparse:
    """Sum sparse matrices, each shifted down by its number of rows, in linear time."""
    if 0 < len(pieces) * FEW_ENTRIES < sum(len(matrix.data) for _, matrix in pieces):
        total = _without_sorting(pieces, shape)
        if total is not None:
            total.sum_duplicates()
            return pruned(total)
    rows = concatenate([start + entry_rows(matrix) for start, matrix in pieces], int)
    columns = concatenate([matrix.indices for _, matrix in pieces], int)
    values = concatenate([matrix.data for _, matrix in pieces])
    return pruned(from_triplets(rows, columns, values, shape))


def _stack_cores(products: dict[tuple[Any, LinearMap], list[tuple[int, Sparse]]]) -> None:
    """Make one array, in place, of many that multiply the same vector."""
    alike = defaultdict(list)
    for core, right in products:
        if isinstance(core, DenseCore) and core.copies == 1 and not right.products:
            arrays = right.sparse.data, right.sparse.indices, right.sparse.indptr
            alike[tuple(array.tobytes() for array in arrays)].append((core, right))
    for keys in alike.values():
        if len(keys) > MOST_PARTS:
            starts = np.cumsum([0, *(core.shape[0] for core, _ in keys)])
            pairs = zip(keys, starts, strict=False)
            lefts = [(k, _moved(left, j)) for key, j in pairs for k, left in products.pop(key)]
            products[DenseCore(np.vstack([core.matrix for core, _ in keys])), keys[0][1]] = lefts


def _sampled(left: Sparse, right: Sparse) -> Sparse:
    """``left @ right``; but of a long row that is taken many times, a few entries each time."""
    lengths = np.diff(right.indptr)[left.indices]
    if lengths.sum() < max(MANY_COPIED, LEAST_SAVING * (left.nnz + right.nnz)):
        return left @ right
    at = np.repeat(np.flatnonzero(lengths), SKETCH_ENTRIES)
    places = right.indptr[left.indices[at]] + np.random.default_rng(0).integers(lengths[at])
    ends, shape = (entry_rows(left)[at], right.indices[places]), (left.shape[0], right.shape[1])
    return from_entries(left.data[at] * right.data[places], *ends, shape)


def _is_small(core: Core, right: LinearMap) -> bool:
    return isinstance(core, DenseCore) and core.entries <= SMALL_PART and not right.products


def _moved(matrix: Sparse, columns: int) -> Sparse:
    """To the right."""
    height, width = matrix.shape
    return csr(matrix.data, matrix.indices + columns, matrix.indptr, (height, width + columns))


def _written_out(
    products: dict[tuple[Any, LinearMap], list[tuple[int, Sparse]]], height: int, width: int
) -> Sparse:
    """The sum of small products, each with its left factors and their first rows."""
    lefts, rights, end = list[tuple[int, Sparse]](), list[tuple[int, Sparse]](), np.zeros(2, int)
    for (core, right), own in products.items():
        for start, left in own:
            lefts.append((start, _moved(left, end[0])))
        rights.append((end[1], right.sparse))
        end = end + core.shape
    arrays = [core.matrix for core, _ in products for _ in range(core.copies)]
    firsts = np.cumsum([(0, 0), *(array.shape for array in arrays)], axis=0)
    middle = _overlay(
        [(i, _moved(to_sparse(a), j)) for (i, j), a in zip(firsts, arrays, strict=False)],
        tuple(end),
    )
    return _overlay(lefts, (height, end[0])) @ middle @ _overlay(rights, (end[1], width))


@dataclass(frozen=True, eq=False)
class Product:
    """``left @ core @ right``."""

    left: Sparse
    core: Core
    right: LinearMap

    @cached_property
    def apply_left(self) -> Callable[[Array], Array]:
        return multiplier(self.left)

    @cached_property
    def adjoint_left(self) -> Callable[[Array], Array]:
        return multiplier(self.left, adjoint=True)

    @property
    def array(self) -> Array:
        assert isinstance(self.core, DenseCore)
        return self.core.matrix

    def to_matrix(self, convert: Callable[[Matrix], Matrix]) -> Matrix:
        """``convert`` makes the core's entries dense or sparse."""
        right = self.right.to_matrix()
        rows = np.flatnonzero(np.bincount(self.left.indices, minlength=1))
        columns = np.flatnonzero(np.diff(right.indptr) if sp.issparse(right) else right.any(1))
        left = self.left if len(rows) == self.left.shape[1] else self.left[:, rows]
        right = right if len(columns) == right.shape[0] else right[columns]
        block = self.core.block(rows, columns)
        block = block if convert is dense else convert(block)
        if not _is_diagonal(left):
            block = left @ block
        elif (left.data != 1).any():
            block = scaled(block, rows=left.data)
        spread = convert is dense and _picks_in_order(right)
        if not (spread or _is_diagonal(right)):
            return convert(block @ right)
        block = convert(scaled(block, columns=right.data) if (right.data != 1).any() else block)
        if block.shape[1] == right.shape[1]:
            return block
        whole = np.zeros((len(block), right.shape[1]))
        whole[:, as_slice(right.indices)] = block
        return whole


@dataclass(frozen=True, eq=False)
class LinearMap:
    """A sparse matrix plus any number of products around a dense array or an operator."""

    sparse: Sparse
    products: tuple[Product, ...] = ()

    @staticmethod
    def zero(height: int, width: int) -> LinearMap:
        empty = (np.zeros(0), np.zeros(0, np.int32), np.zeros(height + 1, np.int32))
        return LinearMap(csr(*empty, (height, width)))

    @staticmethod
    def without_empty(sparse: Sparse, products: Iterable[Product]) -> LinearMap:
        return LinearMap(sparse, tuple(p for p in products if p.left.nnz and p.right.entries))

    @staticmethod
    def overlay(pieces: Sequence[tuple[int, LinearMap]], height: int, width: int) -> LinearMap:
        """Sum maps, each shifted down by its number of rows. A shared core is applied once."""
        shared: dict[tuple[Core, LinearMap], list[tuple[int, Sparse]]] = {}
        firsts: dict[Any, LinearMap] = {}
        for start, piece in pieces:
            for product in piece.products:
                right = firsts.setdefault(product.right._origin, product.right)
                shared.setdefault((product.core, right), []).append((start, product.left))
        if len(shared) > MOST_PARTS:
            _stack_cores(shared)
        parts = [(start, piece.sparse) for start, piece in pieces]
        if len(small := [key for key in shared if _is_small(*key)]) > MOST_PARTS:
            parts.append((0, _written_out({key: shared.pop(key) for key in small}, height, width)))
        products = tuple(
            Product(_overlay(lefts, (height, core.shape[0])), core, right.widened(width))
            for (core, right), lefts in shared.items()
        )
        return LinearMap(_overlay(parts, (height, width)), products)

    @staticmethod
    def stack(maps: Sequence[LinearMap], width: int) -> LinearMap:
        if len(maps) == 1:
            return maps[0].widened(width)
        starts = np.cumsum([0, *(item.shape[0] for item in maps)])
        return LinearMap.overlay(list(zip(starts, maps, strict=False)), starts[-1], width)

    @staticmethod
    def total(maps: Sequence[LinearMap]) -> LinearMap:
        width = max(item.shape[1] for item in maps)
        return LinearMap.overlay([(0, item) for item in maps], maps[0].shape[0], width)

    @property
    def shape(self) -> tuple[int, int]:
        return self.sparse.shape

    @property
    def _origin(self) -> tuple[Any, ...]:
        """It is the same for a map that was only widened."""
        arrays = self.sparse.data, self.sparse.indices, self.sparse.indptr
        return *map(id, arrays), *((id(p.left), p.core, p.right._origin) for p in self.products)

    @cached_property
    def explicit(self) -> bool:
        """Whether entries can be read, which an operator's cannot."""
        return all(p.core.explicit and p.right.explicit for p in self.products)

    @property
    def copies(self) -> int:
        """How many columns W has, if this holds a product ``X @ W``."""
        return max((getattr(product.core, "copies", 1) for product in self.products), default=1)

    @cached_property
    def entries(self) -> int:
        """Multiplications in one product."""
        return self.sparse.nnz + sum(p.core.entries + p.right.entries for p in self.products)

    @cached_property
    def written_out(self) -> float:
        """Its entries as one matrix, which may be far more than those of its factors."""

        def row_length(right: LinearMap) -> float:
            read = int(np.count_nonzero(right.column_counts))
            return read if right.products else min(read, right.sparse.nnz / self.copies)

        filled = (
            (p.left.nnz if self.copies > 1 else np.count_nonzero(np.diff(p.left.indptr)))
            * row_length(p.right)
            * getattr(p.core, "density", 1)
            for p in self.products
        )
        return self.sparse.nnz + sum(filled)

    @property
    def is_chain(self) -> bool:
        """Whether one array multiplies another's product, as in ``A @ X @ B``."""
        return any(product.right.products for product in self.products)

    @cached_property
    def is_recursion(self) -> bool:
        """Whether rows tie an array's product to another copy, as ``x[t + 1] - A @ x[t]`` do."""
        for product in self.products if self.sparse.nnz else ():
            core, left, right = product.core, product.left, product.right.sparse
            if not isinstance(core, DenseCore) or core.copies == 1:
                continue
            of_rows, of_columns = np.full(self.shape[0], -1), np.full(self.shape[1], -1)
            of_rows[entry_rows(left)] = left.indices // len(product.array)
            of_columns[right.indices] = entry_rows(right) // product.array.shape[1]
            own, read = of_rows[entry_rows(self.sparse)], of_columns[self.sparse.indices]
            steps = np.abs(own - read)[(own >= 0) & (read >= 0)]
            if steps.max(initial=0) == 1 and 2 * steps.sum() > np.count_nonzero(of_rows >= 0):
                return True
        return False

    @property
    def is_cheaper_applied(self) -> bool:
        """Whether it is a chain, and far larger written out."""
        return self.is_chain and self.written_out > LEAST_SAVING * self.entries

    def applied_gram(self, inner: DiagonalPlusLowRank) -> Array:
        """``self.T @ inner @ self``, by products alone."""
        result = np.eye(self.shape[1])
        for some in np.array_split(result, 1 + len(result) // APPLIED_AT_ONCE):
            check_time()
            some[:] = self.adjoint(inner @ (self @ some.T)).T
        return result

    @cached_property
    def gram(self) -> Array:
        """The same with an identity. Do not write to it."""
        return self.applied_gram(DiagonalPlusLowRank(np.ones(self.shape[0])))

    @cached_property
    def _apply_sparse(self) -> Callable[[Array], Array]:
        return multiplier(self.sparse)

    @cached_property
    def _adjoint_sparse(self) -> Callable[[Array], Array]:
        return multiplier(self.sparse, adjoint=True)

    @cached_property
    def _fused(self) -> Fused | None:
        flat = (isinstance(p.core, DenseCore) and not p.right.products for p in self.products)
        if len(self.products) < FEWEST_FUSED or self.copies > 1 or not all(flat):
            return None
        return Fused([(p.left, p.array, p.right.sparse) for p in self.products])

    def __matmul__(self, x: Array) -> Array:
        """A flattened map also takes vectors as the columns of x, as does its adjoint."""
        if self._fused:
            return self._total(self._apply_sparse, x, iter([self._fused.apply(x)]))
        images = (
            p.apply_left(_by_columns(p.core, p.core.apply, p.right @ x)) for p in self.products
        )
        return self._total(self._apply_sparse, x, images)

    def adjoint(self, y: Array) -> Array:
        if self._fused:
            return self._total(self._adjoint_sparse, y, iter([self._fused.adjoint(y)]))
        inner = ((p, _by_columns(p.core, p.core.adjoint, p.adjoint_left(y))) for p in self.products)
        return self._total(self._adjoint_sparse, y, (p.right.adjoint(z) for p, z in inner))

    def _total(self, sparse: Callable[[Array], Array], x: Array, images: Iterator[Array]) -> Array:
        first = sparse(x) if self.sparse.nnz or not self.products else next(images)
        return reduce(iadd, images, first)

    def same_as(self, other: LinearMap) -> bool:
        return self is other or (
            same_entries(self.sparse, other.sparse)
            and len(self.products) == len(other.products)
            and all(
                a.core is b.core and same_entries(a.left, b.left) and a.right.same_as(b.right)
                for a, b in zip(self.products, other.products, strict=True)
            )
        )

    def through(self, core: Core) -> LinearMap:
        """``core @ self``."""
        zero = LinearMap.zero(core.shape[0], self.shape[1])
        return LinearMap(zero.sparse, (Product(identity(core.shape[0]), core, self),))

    def premultiplied(self, matrix: Sparse) -> LinearMap:
        products = tuple(Product(matrix @ p.left, p.core, p.right) for p in self.products)
        return LinearMap(sparse_product(matrix, self.sparse), products)

    def scaled(self, factors: Array) -> LinearMap:
        products = tuple(Product(scaled(p.left, factors), p.core, p.right) for p in self.products)
        return LinearMap(pruned(scaled(self.sparse, factors)), products)

    def rows(self, indices: Array) -> LinearMap:
        if is_range(indices, self.shape[0]):
            return self
        products = (Product(taken_rows(p.left, indices), p.core, p.right) for p in self.products)
        return LinearMap.without_empty(taken_rows(self.sparse, indices), products)

    def repeated(self, indices: Array) -> LinearMap:
        """As ``rows``, but a long row that is taken many times, as a mean may be, is held once."""
        lengths = sum((np.diff(p.left.indptr) for p in self.products), np.diff(self.sparse.indptr))
        copied, height = lengths[indices].sum(), self.shape[0]
        if copied < MANY_COPIED or not self.explicit:
            return self.rows(indices)
        used = np.flatnonzero(self.column_counts)
        if copied < LEAST_SAVING * (height * len(used) + len(indices)):
            return self.rows(indices)
        core = DenseCore(dense(self.columns(used).to_matrix()))
        return LinearMap(selector(used, self.shape[1])).through(core).rows(indices)

    def columns(self, indices: Array) -> LinearMap:
        """The indices must be sorted."""
        if len(indices) == self.shape[1]:
            return self
        products = (Product(p.left, p.core, p.right.columns(indices)) for p in self.products)
        return LinearMap.without_empty(self.sparse[:, as_slice(indices)], products)

    def widened(self, width: int) -> LinearMap:
        """The same map of a longer x."""
        if width == self.shape[1]:
            return self
        arrays = (self.sparse.data, self.sparse.indices, self.sparse.indptr)
        products = tuple(Product(p.left, p.core, p.right.widened(width)) for p in self.products)
        return LinearMap(csr(*arrays, (self.shape[0], width)), products)

    def compacted(self) -> LinearMap:
        """Move a sparse part that is over two thirds full to a dense core, which is smaller."""
        used = np.flatnonzero(np.bincount(self.sparse.indices, minlength=1))
        height, width = self.shape
        if self.sparse.nnz < max(SMALL_ENTRIES, 2 / 3 * height * len(used)) or len(used) == 1:
            return self
        moved = LinearMap(selector(used, width)).through(DenseCore(dense(self.sparse[:, used])))
        return LinearMap(moved.sparse, self.products + moved.products)

    def to_matrix(self) -> Matrix:
        """The entries: dense if a third of them may be nonzero, else sparse. Do not write to it."""
        if not self.products:
            return self.sparse
        height, width = self.shape
        if 3 * self.entries < height * width:
            return sum((p.to_matrix(sp.csr_array) for p in self.products), self.sparse).tocsr()
        parts = [product.to_matrix(dense) for product in self.products]
        total = sum(parts[1:], parts[0])
        return total + self.sparse if self.sparse.nnz else total

    def to_rows(self) -> Array:
        """A few rows, as an array. A product is applied only for those that it adds to."""
        rows = dense(self.sparse)
        for p in self.products:
            for k in np.flatnonzero(np.diff(p.left.indptr)):
                own = slice(*p.left.indptr[k : k + 2])
                mix = np.bincount(p.left.indices[own], p.left.data[own], p.left.shape[1])
                rows[k] += p.right.adjoint(p.core.adjoint(mix))
        return rows

    def sketch(self) -> Sparse:
        """A sparse matrix with a sample of the magnitudes of the entries."""
        parts = (
            _sampled(abs(p.left), abs(p.core.sketch)) @ p.right.sketch() for p in self.products
        )
        return sum(parts, abs(self.sparse)).tocsr()

    @cached_property
    def _squares(self) -> list[tuple[Sparse, Sparse]]:
        """The squared entries of the sparse part and of each left factor, with their transposes."""
        squares = map(_squared, [self.sparse, *(product.left for product in self.products)])
        return [(matrix, matrix.T) for matrix in squares]

    def row_squares(self, weights: Array) -> Array:
        """``(entries ** 2) @ weights``, ignoring cancellation between the factors."""
        total = self._squares[0][0] @ weights
        for (left, _), product in zip(self._squares[1:], self.products, strict=True):
            total += left @ product.core.row_squares(product.right.row_squares(weights))
        return total

    def column_squares(self, weights: Array) -> Array:
        """``weights @ (entries ** 2)``, ignoring cancellation between the factors."""
        total = self._squares[0][1] @ weights
        for (_, left), product in zip(self._squares[1:], self.products, strict=True):
            total += product.right.column_squares(product.core.column_squares(left @ weights))
        return total

    @cached_property
    def column_counts(self) -> Array:
        """Nonzeros in each column; any column that a core reads counts as full."""
        counts = np.bincount(self.sparse.indices, minlength=self.shape[1])
        for product in self.products:
            counts = counts + (self.shape[0] + 1) * (product.right.column_counts > 0)
        return counts

    @cached_property
    def single_entry_rows(self) -> Array:
        """Mask of the rows that read exactly one entry of x."""
        mask = self.sparse.indptr[1:] - self.sparse.indptr[:-1] == 1
        for product in self.products:
            mask &= np.diff(product.left.indptr) == 0
        return mask
