"""The QP over the simplex of cut weights (the paper's Lemma 2.1)."""

import threading

import cvxpy as cp
import numpy as np

from ..cvxpy_internals import compiling, set_unchecked
from ..linalg.arrays import Array
from .backend import Backend, Program

LONGEST_MOVE = 1e4  # in normalised units; a longer one takes another QP

_templates = threading.local()


class _Template:
    """Minimise ``|root @ move|^2 / 2 - gain @ move`` with ``scales @ move = 0, move >= floor``."""

    def __init__(self, size: int) -> None:
        self.move, self.root = cp.Variable(size), cp.Parameter((size, size))
        self.gain, self.scales, self.floor = (cp.Parameter(size) for _ in range(3))
        objective = 0.5 * cp.sum_squares(self.root @ self.move) - self.gain @ self.move
        constraints = [self.scales @ self.move == 0, self.move >= self.floor]
        self.program = Program(cp.Problem(cp.Minimize(objective), constraints))


def _template(size: int, solver: str | None) -> _Template:
    cache = _templates.__dict__
    key = f"{size} {solver}"
    if key not in cache:
        with compiling():
            cache[key] = _Template(size)
    return cache[key]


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

    eigenvalues, vectors = np.linalg.eigh(hessian)
    count, template = len(weights), _template(capacity, backend.solver)
    root = np.eye(capacity)
    root[:count, :count] = np.sqrt(np.maximum(eigenvalues, 0))[:, None] * vectors.T
    padding = np.zeros(capacity - count)
    set_unchecked(template.root, root)
    set_unchecked(template.gain, np.append(gradient, padding - 1))
    set_unchecked(template.scales, np.append(scales / scales.max(), padding))
    set_unchecked(template.floor, np.append(floor, padding))
    answer = backend.solve(template.program)

    move = answer.value(template.move)[:count]
    # An interior-point solver leaves dust on the cuts that should have no weight.
    dust = answer.multipliers[-capacity:][:count] > 1e3 * (move - floor)
    result = np.maximum(weights + scales * np.where(dust, floor, move), 0)
    result[dust & (floor > -LONGEST_MOVE)] = 0
    return result / result.sum() if result.any() else weights
