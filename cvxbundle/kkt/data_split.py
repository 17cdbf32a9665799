"""Take out of a KKT matrix the data whose Gram matrix would be costly to factor."""

from collections.abc import Sequence
from math import inf
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ..linalg.arrays import Array, Sparse, csr, entry_rows, pruned, taken_rows
from ..linalg.cores import DenseCore
from ..linalg.flat import covered
from ..linalg.graphs import HUB, components, spreads_quickly
from ..linalg.linear import LinearMap, Product
from .copies import NARROW
from .fill import OVERESTIMATE, envelope_flops, fills_in
from .plan import MOST_DENSE, PER_PAIR, PER_SOLVE, WIDE, PlacedForm
from .supernodes import MOST_STORED

STENCIL, CANCELLED = 9, 1e-12  # a row with so few entries, whose sum cancels, is a difference
# A conjugate gradient in dense flops: Python's overhead, each sparse entry, and each unknown.
PER_ITERATION, PER_ENTRY, PER_UNKNOWN = 1e7, 100, 500
PER_PRODUCT, PER_READ = 4, 50  # each multiplication by a dense entry, and each such entry
USUAL_ITERATIONS, FEWEST_ITERATIONS = (
    60,
    120,
)  # in the solves of a step; that a factor must be worth
MOST_PAIRS = 10**7  # of entries in a row, over all rows, for the pattern of a factor to be studied


class DataRows(NamedTuple):
    """Masks of the rows that may be data, and of those that must be if any are.

    An equality may be, if ``slacks`` has a column for it and not -1. Each other row of that column
    must have no other entry, and be no equality.
    """

    allowed: Array
    coupled: Array
    slacks: Array


class DataSplit(NamedTuple):
    """M is ``data + rest``, and ``forms`` marks the forms that are data too.

    ``flops`` are about those of a factor of it all, or inf if that is too large.
    """

    data: LinearMap
    rest: LinearMap
    forms: list[bool]
    flops: float


def iteration_flops(maps: Sequence[LinearMap]) -> float:
    """Of a conjugate gradient, on those rows together."""
    dense = sum((M.entries - M.sparse.nnz) * (PER_PRODUCT + PER_READ / M.copies) for M in maps)
    unknowns = maps[0].shape[1] + sum(M.shape[0] for M in maps)
    sparse = sum(M.sparse.nnz for M in maps)
    return PER_ITERATION + dense + PER_ENTRY * sparse + PER_UNKNOWN * unknowns


def least_flops(maps: Sequence[LinearMap]) -> float:
    """Of a factor, for conjugate gradients to be tried."""
    return FEWEST_ITERATIONS * iteration_flops(maps)


def may_pay(maps: Sequence[LinearMap]) -> bool:
    """Whether even a dense factor would take as many. It reads only their sizes."""
    width = float(maps[0].shape[1])
    return width**3 / 3 + width * sum(M.entries for M in maps) >= least_flops(maps)


def _only(matrix: Sparse, mask: Array) -> Sparse:
    pattern = matrix.indices.copy(), matrix.indptr.copy()
    return pruned(csr(matrix.data * mask, *pattern, matrix.shape))


def _part(M: LinearMap, entries: Array, rows: Array) -> LinearMap:
    """Those entries of its sparse matrix, and those rows of its products."""
    products = (
        Product(_only(p.left, rows[entry_rows(p.left)]), p.core, p.right) for p in M.products
    )
    return LinearMap.without_empty(_only(M.sparse, entries), products)


def _dense_flops(product: Product) -> float:
    """Of a factor of its Gram matrix. Other rows are taken to tie any copies of its array."""
    core = product.core
    if not isinstance(core, DenseCore) or (core.copies > 1 and core.matrix.shape[1] <= NARROW):
        return 0.0  # a band, or small blocks
    height = float(np.count_nonzero(np.diff(product.left.indptr)))
    width = float(np.count_nonzero(product.right.column_counts))
    order = width if core.copies > 1 else min(height, width)
    entries = height * width if product.right.products else core.entries  # a chain is written out
    flops = inf if order > MOST_DENSE else order**3 / 3 + order * entries
    if WIDE * height < width and height <= MOST_DENSE:  # its rows may border the factor
        return min(flops, height * width * (PER_SOLVE + 2 * height) + height**3)
    return flops


def _ties_its_columns(rest: Sparse, data: Sparse) -> bool:
    """Whether the other rows join most of them to a neighbour, as differences on a grid do."""
    read = np.bincount(data.indices, minlength=data.shape[1]) > 0
    counts = np.bincount(entry_rows(rest), read[rest.indices])
    return bool(2 * np.count_nonzero(counts > 1) > read.sum())


def _sparse_flops(
    matrix: Sparse, least: float, *, only_expanders: bool = False, tied: bool = False
) -> float:
    """Of a factor of its Gram matrix, from the cheaper side. Below ``least`` they may be zero.

    If its columns are ``tied``, each row of a wide one takes a solve with their sparse factor.
    """
    if not matrix.nnz:
        return 0.0
    (height, width), lengths = matrix.shape, np.diff(matrix.indptr).astype(float)
    labels = components(entry_rows(matrix), height + matrix.indices, height + width)
    sides = labels[:height], labels[height:]
    heights, widths = (np.bincount(side, minlength=labels.max() + 1) for side in sides)
    orders = np.minimum(heights, widths).astype(float)
    pairs = np.bincount(sides[0], lengths**2, len(orders))
    each = orders**3 / 3 + np.minimum(PER_PAIR * pairs, heights * orders**2)
    if tied:
        each += np.minimum(orders * widths * (PER_SOLVE + orders), (widths**3.0 - orders**3) / 3)
    if (flops := float(each.sum())) < least:
        return 0.0
    # The costliest component stands for all, as each column of W has one in ``X @ W``.
    rows, columns = (np.flatnonzero(side == each.argmax()) for side in sides)
    own, share = abs(taken_rows(matrix, rows)[:, columns]), each.max() / flops
    if own.nnz > HUB * np.prod(own.shape) or spreads_quickly(own):
        return inf if orders @ orders > 2 * MOST_STORED else flops
    if only_expanders or pairs.max() > MOST_PAIRS:
        return 0.0
    fills = fills_in(pattern := (own.T @ own).tocsr(), share * least / OVERESTIMATE)
    return min(flops, envelope_flops(pattern) / share) if fills else 0.0


def _form_flops(form: PlacedForm, least: float) -> float:
    """Of a factor of a sparse one that fills in; zero if they are fewer than ``least``."""
    matrix, order = form.matrix, float(form.matrix.shape[0])
    if not (
        sp.issparse(matrix) and order**3 / 3 >= least and spreads_quickly(sp.csr_array(matrix))
    ):
        return 0.0
    return inf if order**2 > 2 * MOST_STORED else order**3 / 3


def split_data(M: LinearMap, rows: DataRows, forms: Sequence[PlacedForm]) -> DataSplit | None:
    """None unless a factor would cost as much as many conjugate gradients.

    Rows with one entry stay in the rest. So do differences along a chain or a grid, as no diagonal
    is like their Gram matrix.
    """
    if not (rows.allowed.any() or forms):
        return None
    sparse, own, least = M.sparse, entry_rows(M.sparse), least_flops([M])
    dense_rows = covered(M, object)[0] & rows.allowed
    entries = rows.allowed[own] & (sparse.indices != rows.slacks[own])
    count, total, size = (
        np.bincount(own, entries * each, M.shape[0]) for each in (1, sparse.data, abs(sparse.data))
    )
    taken = dense_rows | rows.coupled
    entries &= ((count > 1) | taken)[own]
    differences = (count <= STENCIL) & (np.abs(total) <= CANCELLED * size) & ~taken
    data = _part(M, chosen := entries & ~differences[own], rows.allowed)
    tied = _ties_its_columns(_only(sparse, ~chosen), data.sparse)
    flops = max([_sparse_flops(data.sparse, least, tied=tied), *map(_dense_flops, data.products)])
    graph = flops < least and differences[own][entries].any()
    if graph and (flops := _sparse_flops(_only(sparse, entries), least, only_expanders=True)):
        data = _part(M, chosen := entries, rows.allowed)
    in_forms = [_form_flops(form, least) for form in forms]
    if (flops := max([flops, *in_forms])) < least:
        return None
    return DataSplit(data, _part(M, ~chosen, ~rows.allowed), [*map(bool, in_forms)], flops)
