"""Flatten a linear map for direct methods: each product is then one array, or one band."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from .arrays import (
    Array,
    Sparse,
    dense,
    entry_rows,
    from_triplets,
    identity,
    scaled,
    selector,
    taken_rows,
    transposed,
)
from .convolution import ConvolutionCore
from .cores import DenseCore
from .linear import MOST_PARTS, LinearMap, Product

LONG_LEFT = 8  # a row that sums this many rows of an array is cheaper written out
PER_SUMMED_PAIR = 100  # dense flops that take as long as a pair of those in a sparse product
MOST_LARGE, SMALL_ARRAY = 100, 10_000  # arrays with more entries than this, that stay apart
SHORT_ARRAY, FEWEST_SHORT = 24, 4  # rows, and copies from which it is written out
PATCHY_ARRAY, SHORT_COLUMN = 120, 12  # rows up to which it is too, with so few nonzeros to a column
SHORT_RECURSION = 2 * 10**6  # entries, up to which its steps are cheaper in a band than in fronts
SUMMED = 1.2  # times the work of a product with copies: the entries of one array in their place
MOST_MERGED, MERGED_GROWTH = 400_000, 1.3  # entries of that array, and over those of its parts
FEWEST_JOINED, MOST_JOINED = 20_000, 10**7  # entries, for which a copy in one array pays
FULL_SHARE = 0.5  # of nonzeros, from which a row or a column counts as dense
GATHERED = 0.7  # of an array's rows, below which a copy of them pays


def around(left: Sparse, array: Array, right: Sparse, copies: int = 1) -> Product:
    return Product(left, DenseCore(array, copies), LinearMap(right))


def _is_band(product: Product) -> bool:
    """Whether it is a convolution of a range of x, of which the left factor picks rows."""
    right = product.right.sparse
    if not isinstance(product.core, ConvolutionCore) or product.right.products:
        return False
    picks = (np.diff(right.indptr) == 1).all() and np.diff(product.left.indptr).max() <= 1
    return bool(picks and (right.data == 1).all() and (np.diff(right.indices) == 1).all())


def _sums_its_copies(product: Product) -> bool:
    """Whether rows add up those of all copies, as in ``sum(multiply(X @ W, Y), axis=1)``."""
    core, rows = product.core, int(np.count_nonzero(np.diff(product.left.indptr)))
    return core.shape[0] > len(product.array) and rows * core.shape[1] <= SUMMED * core.entries


def _summed(product: Product) -> Product:
    rows, height = np.flatnonzero(np.diff(product.left.indptr)), len(product.array)
    left, right = taken_rows(product.left, rows).tocsc(), product.right.sparse
    starts = range(0, left.shape[1], height)
    array = np.hstack([left[:, k : k + height].tocsr() @ product.array for k in starts])
    if len(used := np.unique(right.indices)) < right.shape[0]:  # as a symmetric W has
        array, right = array @ right[:, used], selector(used, right.shape[1])
    return around(transposed(selector(rows, product.left.shape[0])), array, right)


def _arrays_of(product: Product) -> Iterator[Product]:
    core, right = product.core, product.right
    if isinstance(core, DenseCore) and not right.products and _sums_its_copies(product):
        yield _summed(product)
    elif right.products or not isinstance(core, DenseCore):
        used = np.flatnonzero(right.column_counts)
        if isinstance(core, DenseCore):
            array = core.apply(dense(right.columns(used).to_matrix()))
        else:
            array = dense(right.columns(used).through(core).to_matrix())
        yield around(product.left, array, selector(used, right.shape[1]))
    elif core.copies == 1:
        yield product
    else:
        (height, width), left = core.matrix.shape, product.left.tocsc()
        for k in range(core.copies):
            rows = right.sparse[k * width : (k + 1) * width]
            yield around(left[:, k * height : (k + 1) * height].tocsr(), core.matrix, rows)


def _written_out(linear: LinearMap) -> LinearMap:
    # SciPy sorts in place when it pleases, which would move the entries that were analysed.
    return LinearMap(sp.csr_array(linear.to_matrix()).sorted_indices())


def _are_too_many(sizes: list[int]) -> bool:
    """Whether arrays with so many entries each are better written out as one sparse matrix."""
    return len(sizes) > MOST_LARGE or sum(size <= SMALL_ARRAY for size in sizes) > MOST_PARTS


def _has_too_many_copies(core: DenseCore) -> bool:
    """Those of a short array, as for each period's limits, are rows that tie sparse blocks."""
    (height, width), many = core.matrix.shape, core.copies >= FEWEST_SHORT
    short = height <= SHORT_ARRAY
    if many and SHORT_ARRAY < height <= PATCHY_ARRAY:
        short = np.count_nonzero(core.matrix) <= SHORT_COLUMN * width
    return bool(short and many) or _are_too_many([core.matrix.size] * core.copies)


def _pays_to_multiply(part: Product, long: Array) -> bool:
    """Those rows of its left factor with its array. Otherwise each pairs all the rows it sums."""
    (height, width), lengths = part.array.shape, np.diff(part.left.indptr)[long].astype(float)
    cheaper = PER_SUMMED_PAIR * lengths @ lengths > len(lengths) * width**2
    return len(lengths) <= height or (cheaper and len(lengths) * width <= MOST_JOINED)


def flattened(linear: LinearMap, *, bands: bool = True) -> LinearMap:
    """Without ``bands``, a convolution is written out."""
    height, width = linear.shape
    if 0 < height < linear.copies:  # one short array, and not a part for each copy
        used = np.flatnonzero(linear.column_counts)
        return LinearMap(selector(used, width)).through(DenseCore(linear.to_rows()[:, used]))
    plain = (p.core for p in linear.products if not p.right.products)
    if any(isinstance(core, DenseCore) and _has_too_many_copies(core) for core in plain):
        return _written_out(linear)
    if linear.is_recursion and linear.entries <= SHORT_RECURSION:
        return _written_out(linear)
    kept, parts = [p for p in linear.products if bands and _is_band(p)], list[Product]()
    for part in (part for p in linear.products if p not in kept for part in _arrays_of(p)):
        long = np.diff(part.left.indptr) >= LONG_LEFT
        if long.any() and _pays_to_multiply(part, long):
            rows = np.flatnonzero(long)
            spread = transposed(selector(rows, len(long)))
            parts.append(around(spread, part.left[rows] @ part.array, part.right.sparse))
            part = replace(part, left=scaled(part.left, 1.0 * ~long))
            part.left.eliminate_zeros()
        for twin in [p for p in parts if p.array is part.array and p.right.same_as(part.right)]:
            parts.remove(twin)
            part = replace(part, left=twin.left + part.left)
        parts.append(part)
    if _are_too_many([part.array.size for part in parts]):
        return _written_out(linear)
    sparse = linear.sparse if linear.sparse.has_canonical_format else linear.sparse.sorted_indices()
    return LinearMap.without_empty(sparse, parts + kept)


def merged(M: LinearMap) -> LinearMap:
    """As one array, if it is small and nearly dense. A pass over each part would take longer."""
    (height, width), several = M.shape, len(M.products) + bool(M.sparse.nnz) > 1
    if not (several and height * width <= min(MOST_MERGED, MERGED_GROWTH * M.entries)):
        return M
    array = np.ascontiguousarray(dense(M.to_matrix()))
    return LinearMap(
        LinearMap.zero(height, width).sparse, (around(identity(height), array, identity(width)),)
    )


def as_one_array(M: LinearMap) -> LinearMap:
    """With its dense rows and columns in one array, if they came in parts, as from a loop."""
    plain = all(isinstance(p.core, DenseCore) and not p.right.products for p in M.products)
    if not plain or M.copies > 1 or not FEWEST_JOINED <= M.entries <= MOST_JOINED:
        return M
    (rows, columns), sparse, own = covered(M), M.sparse, entry_rows(M.sparse)
    columns |= np.bincount(sparse.indices, minlength=len(columns)) > FULL_SHARE * len(rows)
    counts = np.bincount(own, columns[sparse.indices], len(rows))
    rows |= counts > max(FULL_SHARE * columns.sum(), LONG_LEFT)
    inside = rows[own] & columns[sparse.indices]
    several = len(M.products) > 1 or inside.sum() >= FEWEST_JOINED
    if not several or rows.sum() * columns.sum() > MERGED_GROWTH * M.entries:
        return M
    rows, columns = np.flatnonzero(rows), np.flatnonzero(columns)
    array = np.ascontiguousarray(dense(M.rows(rows).columns(columns).to_matrix()))
    rest = from_triplets(own[~inside], sparse.indices[~inside], sparse.data[~inside], M.shape)
    left, right = transposed(selector(rows, M.shape[0])), selector(columns, M.shape[1])
    return LinearMap(rest, (around(left, array, right),))


def flat_transpose(M: LinearMap) -> LinearMap:
    """Of a map whose products are arrays, or copies of one, between sparse factors."""

    def turned(product: Product) -> Product:
        left, array, right = product.left, product.array, product.right.sparse
        return around(transposed(right), array.T, transposed(left), left.shape[1] // len(array))

    return LinearMap(transposed(M.sparse), tuple(map(turned, M.products)))


def bands_of(M: LinearMap) -> list[tuple[Sparse, ConvolutionCore, Array]]:
    """Each band's left factor, its kernel and its columns."""
    found = ((p.left, p.core, p.right.sparse.indices) for p in M.products)
    return [(left, core, at) for left, core, at in found if isinstance(core, ConvolutionCore)]


def covered(M: LinearMap, kind: type = DenseCore) -> tuple[Array, Array]:
    """Masks of the rows and of the columns that products with such a core touch."""
    rows, columns = np.zeros(M.shape[0], bool), np.zeros(M.shape[1], bool)
    for product in (p for p in M.products if isinstance(p.core, kind)):
        rows |= np.diff(product.left.indptr) > 0
        columns[product.right.sparse.indices] = True
    return rows, columns


def _gathered_copies(product: Product) -> Product:
    height, copies = len(product.array), product.core.shape[0] // len(product.array)
    used = np.flatnonzero(np.bincount(product.left.indices % height))
    if len(used) >= GATHERED * height:
        return product
    left = product.left[:, (height * np.arange(copies)[:, None] + used).ravel()]
    return Product(left, DenseCore(product.array[used], copies), product.right)


def gathered(linear: LinearMap) -> LinearMap:
    """With a copy of the rows that it reads of each array, where those are few."""
    if not linear.products:
        return linear
    picked = all(np.diff(p.left.indptr).max() <= 1 for p in linear.products)
    if picked and linear.copies > 1 and all(isinstance(p.core, DenseCore) for p in linear.products):
        return LinearMap(linear.sparse, tuple(map(_gathered_copies, linear.products)))
    M = flattened(linear)
    parts, sharing = list(M.products), defaultdict(list)
    for k, part in enumerate(parts):
        if isinstance(part.core, DenseCore):
            sharing[id(part.array)].append(k)
    for places in sharing.values():  # a Gram matrix gains from their sharing the copy
        array, read = parts[places[0]].array, [parts[k].left.indices for k in places]
        used = np.flatnonzero(np.bincount(np.concatenate(read), minlength=1))
        if len(used) < GATHERED * len(array):
            array = array[used]
            for k in places:
                parts[k] = Product(parts[k].left[:, used], DenseCore(array), parts[k].right)
    return LinearMap(M.sparse, tuple(parts))
