"""Replace the many rows of a sum of squares, or of its root, by as few as it has variables."""

from collections.abc import Hashable

import numpy as np
from scipy.linalg import qr

from ..functions.losses import Square
from ..functions.norms import EuclideanNorm
from ..functions.terms import LossTerm, Term
from ..linalg.affine import Affine
from ..linalg.arrays import Array, dense, selector
from ..linalg.cores import DenseCore
from ..linalg.linear import LinearMap
from .cache import Cache

TALL, FEWEST_ENTRIES = 2, 50_000  # rows for each column, and entries, from which it saves time
MOST_COLUMNS = 3000  # past which the factor itself is too much for a conic solver
# Without a conic solver, only a product with a matrix of variables pays: it has so many entries,
# and its data has at most so many columns for each of the matrix's.
COSTLY_PRODUCT, COLUMNS_PER_COPY = 2 * 10**6, 50


def _by_columns(term: LossTerm, cache: Cache, name: Hashable) -> Term | None:
    """With X = QR, ``|X W + D|^2`` is ``|R W + Q'D|^2`` and a constant, which is one more row."""
    linear = term.argument.linear
    core, left = linear.products[0].core, linear.products[0].left
    if len(linear.products) > 1 or linear.sparse.nnz or not isinstance(core, DenseCore):
        return None
    (height, width), gains = core.matrix.shape, np.abs(left.data)
    counts = np.append(np.diff(left.indptr), np.bincount(left.indices, minlength=left.shape[1]))
    if height < TALL * width or (counts != 1).any() or np.ptp(gains) or np.ptp(term.weights):
        return None

    def build() -> tuple[Array, LinearMap]:
        Q, R = qr(core.matrix, mode="economic", check_finite=False)
        rows = linear.products[0].right.through(DenseCore(R, core.copies))
        rows = rows.scaled(np.full(rows.shape[0], gains[0]))
        return Q, LinearMap.stack([rows, LinearMap.zero(1, linear.shape[1])], linear.shape[1])

    Q, rows = cache.built(("compressed", name), [linear], build)
    D = (term.argument.offset @ left).reshape(core.copies, height) / gains[0]
    inside = D @ Q
    argument = Affine(rows, np.append(inside, np.linalg.norm(D - inside @ Q.T)))
    if term.homogeneous:
        return LossTerm(EuclideanNorm(argument.size), term.weights, argument)
    return LossTerm(term.loss, np.full(argument.size, term.weights[0]), argument)


def compressed(term: Term, cache: Cache, name: Hashable, *, conic: bool) -> Term:
    """``|[M d] (x, 1)|`` is ``|R (x, 1)|``, where R is the triangular factor of ``[M d]``."""
    linear = term.argument.linear
    if not (isinstance(term, LossTerm) and linear.products):
        return term
    if linear.copies > 1 and term.loss in (Square(), EuclideanNorm(term.argument.size)):
        narrow = linear.products[0].core.shape[1] <= COLUMNS_PER_COPY * linear.copies**2
        pays = conic or linear.is_cheaper_applied or (narrow and linear.entries >= COSTLY_PRODUCT)
        return (pays and _by_columns(term, cache, name)) or term
    if not (conic and term.loss == Square()):
        return term
    used = np.flatnonzero(linear.column_counts)
    tall = len(used) <= min(linear.shape[0] / TALL, MOST_COLUMNS)
    if not (tall and linear.explicit and linear.entries >= FEWEST_ENTRIES):
        return term
    table = np.empty((linear.shape[0], len(used) + 1), order="F")
    table[:, :-1], table[:, -1] = dense(linear.columns(used).to_matrix()), term.argument.offset
    table *= np.sqrt(term.weights)[:, None]
    factor = qr(table, overwrite_a=True, mode="raw", check_finite=False)[1]
    core = DenseCore(np.ascontiguousarray(factor[:, :-1]))
    argument = Affine(
        LinearMap(selector(used, linear.shape[1])).through(core), factor[:, -1].copy()
    )
    return LossTerm(term.loss, np.ones(len(factor)), argument)
