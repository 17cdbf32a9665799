"""Presolve: totals that agree only to single precision, as the marginals of a transport plan may.

Balances are often dependent, so the rounding in their constants leaves them no solution. Each
constant is then moved, by far less than the tolerance, to the nearest ones that have a solution.
"""

from contextlib import suppress
from dataclasses import replace

import numpy as np
from scipy.linalg import LinAlgError

from ..functions.composite import Composite
from ..kkt.saddle import Saddle
from ..linalg.arrays import Array, Sparse, entry_rows, taken_rows
from ..linalg.flat import covered
from ..linalg.linear import LinearMap

MOST_MOVED = 4 * float(np.finfo(np.float32).eps)  # of a constant: under half the default tolerance
SHORT_MANTISSA = 2**16  # a number that is this short, as 0.375 is, was probably meant
SOFTNESS, ROUNDS = 1e-10, 3  # of the rows, in the method of multipliers; and its steps
MOST_FLOPS = 2e10  # for a factor


def _look_rounded(b: Array) -> Array:
    """Mask of the fractions that fill a single-precision number, and no more."""
    mantissas = np.frexp(b)[0]
    fits = mantissas.astype(np.float32) == mantissas
    return fits & (mantissas * SHORT_MANTISSA % 1 != 0) & (b % 1 != 0)


def _least_move(A: Sparse, b: Array) -> Array | None:
    """The d with the least ``sum(d^2 / |b|)`` for which ``A x = b + d`` can be solved, if tiny."""
    height, width = A.shape
    saddle = Saddle(LinearMap(A), [], np.zeros(width, bool), np.zeros(height, bool))
    if not saddle.is_within(MOST_FLOPS):
        return None
    softness = SOFTNESS * np.maximum(np.abs(b) / np.abs(b).max(), SOFTNESS)
    solve, x = saddle.factor(np.ones(width), softness), np.zeros(width)
    for _ in range(ROUNDS):
        x, y = solve(x, b)
    move = softness * y
    move += softness * solve(x, b + move)[1]  # the factor is nearly singular, so y has few digits
    tiny = np.abs(move) <= MOST_MOVED * np.maximum(np.abs(b), SOFTNESS * np.abs(b).max())
    return np.clip(move, -MOST_MOVED * np.abs(b), MOST_MOVED * np.abs(b)) if tiny.all() else None


def with_consistent_totals(composite: Composite) -> Composite:
    """Limits count as balances too, for a supply that is meant to equal the demand."""
    b, sparse, prox, slacks = composite.b, composite.A.sparse, composite.prox, composite.slacks
    rounded = _look_rounded(b)
    if rounded.sum() < 2:
        return composite
    equalities = np.bincount(entry_rows(sparse), np.abs(sparse.data) != 1, len(b)) == 0
    equalities &= ~covered(composite.A, object)[0] & (composite.nonlinear.signs == 0)
    with_limits, limited = equalities.copy(), (prox.lower[slacks] == 0) | (prox.upper[slacks] == 0)
    equalities[composite.slack_rows], with_limits[composite.slack_rows[~limited]] = False, False
    for mask in [with_limits] + [equalities] * bool((with_limits > equalities).any()):
        if not rounded[rows := np.flatnonzero(mask)].any():
            continue
        A = taken_rows(sparse, rows)[:, composite.row_of < 0].sorted_indices()
        with suppress(LinAlgError):
            if (move := _least_move(A, b[rows])) is not None:
                return replace(composite, b=b + np.bincount(rows, move, len(b)))
    return composite
