"""The dual bundle subproblem, which has no h."""

import numpy as np

from ..linalg.arrays import Array
from .backend import Backend
from .request import Cuts
from .simplex import best_weights

MAX_QPS = 4


def dual_step(
    backend: Backend, capacity: int, cuts: Cuts, steps: Array, noise: float
) -> tuple[Array, Array]:
    """Minimise ``cuts(d) + sum(d**2 / steps) / 2``. Return d and the cut weights.

    The plain gradient step on the last cut is the answer when no other cut lies above it by
    more than ``noise``, the rounding error of the levels. No QP is needed then.
    """
    weights = np.zeros(len(cuts.levels))
    weights[-1] = 1.0
    for solved in range(MAX_QPS + 1):
        aggregate = weights @ cuts.slopes
        step, centred = -steps * aggregate, cuts.slopes - aggregate
        heights = cuts.levels + centred @ step
        gap = heights.max() - weights @ heights
        if gap <= noise - 1e-12 * float(aggregate @ step) or solved == MAX_QPS:
            break
        weights = best_weights(backend, capacity, weights, (centred * steps) @ centred.T, heights)
    return step, weights
