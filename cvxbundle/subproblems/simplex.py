"""The QP over the simplex of cut weights (the paper's Lemma 2.1)."""

import numpy as np

from ..linalg.arrays import Array
from .backend import Backend
from .small_qp import minimise

LONGEST_MOVE = 1e4  # in normalised units; a longer one takes another QP


def best_weights(
    backend: Backend, capacity: int, weights: Array, hessian: Array, gradient: Array
) -> Array:
    """Maximise ``gradient @ change - change @ hessian @ change / 2`` over the simplex.

    The QP is posed in the change from ``weights``, scaled so that the best gain is near one.
    It would lose all accuracy near the optimum otherwise. It is padded to ``capacity``
    variables, so one compiled problem serves a bundle as it fills.
    """
    gradient = gradient - weights @ gradient
    pull = hessian @ weights
    hessian = hessian - pull - pull[:, None] + weights @ pull
    curvature, rising = np.maximum(hessian.diagonal(), 0), np.maximum(gradient, 0)
    gain = (rising**2 / np.maximum(np.maximum(curvature, rising), 1e-300)).max()
    if not gain > 1e-290:
        return weights
    scales = 1 / np.maximum(np.maximum(np.sqrt(curvature / gain), np.abs(gradient) / gain), 1)
    hessian, gradient = hessian * np.outer(scales, scales) / gain, gradient * scales / gain
    floor = np.maximum(-weights / scales, -LONGEST_MOVE)

    move, down, _ = minimise(
        backend, capacity, hessian, gradient, floor, scales / scales.max(), boxed=False
    )
    # An interior-point solver leaves dust on the cuts that should have no weight.
    dust = down > 1e3 * (move - floor)
    result = np.maximum(weights + scales * np.where(dust, floor, move), 0)
    result[dust & (floor > -LONGEST_MOVE)] = 0
    return result / result.sum() if result.any() else weights
