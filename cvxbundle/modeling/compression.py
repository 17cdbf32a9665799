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


def compressed(term: Term) -> Term:
    """``|[M d] (x, 1)|`` is ``|R (x, 1)|``, where R is the triangular factor of ``[M d]``."""
    linear = term.argument.linear
    if not (isinstance(term, LossTerm) and term.loss == Square() and linear.products):
        return term
    used = np.flatnonzero(linear.column_counts)
    tall = len(used) <= min(linear.shape[0] / TALL, MOST_COLUMNS) and linear.copies == 1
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
