"""The QP over the slopes of the entries whose side crossover has yet to decide.

It is the paper's Lemma 2.1 with a box in place of the simplex: each entry has two cuts of its own.
"""

import numpy as np
from scipy.linalg import LinAlgError

from ..linalg.arrays import Array
from .backend import Backend
from .small_qp import minimise

WIDEST = 1e7  # in normalised units; an interior-point solver is thrown by a box beyond this
PADDING = 8  # sizes are multiples of this, so that a loop of solves compiles few


def best_slopes(
    backend: Backend, hessian: Array, gain: Array, floor: Array, ceiling: Array
) -> tuple[Array, Array]:
    """Minimise ``move @ hessian @ move / 2 - gain @ move`` with ``floor <= move <= ceiling``.

    Return the move, and for each entry -1 if it is on the floor, 1 if on the ceiling, else 0.
    """
    if not (np.isfinite(hessian).all() and np.isfinite(gain).all()):
        raise LinAlgError("the model overflowed")
    floor, ceiling = np.maximum(floor, -WIDEST), np.minimum(ceiling, WIDEST)
    capacity = PADDING * -(-len(gain) // PADDING)
    move, down, up = minimise(backend, capacity, hessian, gain, floor, ceiling, boxed=True)
    low = (down > move - floor) & (floor > -WIDEST)
    high = (up > ceiling - move) & (ceiling < WIDEST)
    return move, np.where(low & high, np.sign(up - down), 1.0 * high - low)
