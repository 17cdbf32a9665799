"""Replace the many rows of a sum of squares by as few as it has variables, for a conic solver."""

import numpy as np
from scipy.linalg import qr

from ..functions.losses import Square
from ..functions.terms import LossTerm, Term
from ..linalg.affine import Affine
from ..linalg.arrays import dense, selector
from ..linalg.cores import DenseCore
from ..linalg.linear import LinearMap

TALL, FEWEST_ENTRIES = 2, 50_000  # rows for each column, and entries, from which it saves time
MOST_COLUMNS = 3000  # past which the factor itself is too much for a conic solver


def _by_columns(term: LossTerm) -> Term | None:
    """With X = QR, ``|X W + D|^2`` is ``|R W + Q'D|^2`` and a constant, which is one more row."""
    linear = term.argument.linear
    core, left = linear.products[0].core, linear.products[0].left
    if len(linear.products) > 1 or linear.sparse.nnz or not isinstance(core, DenseCore):
        return None
    (height, width), gains = core.matrix.shape, np.abs(left.data)
    counts = np.append(np.diff(left.indptr), np.bincount(left.indices, minlength=left.shape[1]))
    if height < TALL * width or (counts != 1).any() or np.ptp(gains) or np.ptp(term.weights):
        return None
    Q, R = qr(core.matrix, mode="economic", check_finite=False)
    D = (term.argument.offset @ left).reshape(core.copies, height) / gains[0] ** 2
    inside = D @ Q
    rows = Affine(linear.products[0].right.through(DenseCore(R, core.copies)), inside.ravel())
    rest = Affine.constant(np.array([np.linalg.norm(D - inside @ Q.T)]), linear.shape[1])
    argument = Affine.stack([rows, rest], linear.shape[1])
    return LossTerm(term.loss, np.full(argument.size, term.weights[0] * gains[0] ** 2), argument)


def compressed(term: Term) -> Term:
    """``|[M d] (x, 1)|`` is ``|R (x, 1)|``, where R is the triangular factor of ``[M d]``."""
    linear = term.argument.linear
    if not (isinstance(term, LossTerm) and term.loss == Square() and linear.products):
        return term
    if linear.copies > 1:
        return _by_columns(term) or term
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
