"""The QP over the slopes of the rows that a row-wise model keeps exact.

It is the paper's Lemma 2.1 with a box in place of the simplex: each row has two cuts of its own.
"""

import threading
from typing import Any

import cvxpy as cp
import numpy as np
from scipy.linalg import LinAlgError

from ..cvxpy_internals import compiling, set_unchecked
from ..linalg.arrays import Array
from .backend import Backend, Program

TEMPLATE_SIZE = 12  # up to here one compiled problem serves; a larger one compiles slowly
WIDEST = 1e7  # in normalised units; an interior-point solver is thrown by a box beyond this

_templates = threading.local()


class _Box:
    """Minimise ``|root @ move|^2 / 2 - gain @ move`` with ``floor <= move <= ceiling``."""

    def __init__(self, root: Any, gain: Any, floor: Any, ceiling: Any) -> None:
        self.data, self.move = (root, gain, floor, ceiling), cp.Variable(gain.size)
        self.limits = [self.move >= floor, self.move <= ceiling]
        if isinstance(root, cp.Parameter):
            bend = cp.sum_squares(root @ self.move)
        else:
            bend = cp.quad_form(self.move, cp.psd_wrap(root.T @ root))
        problem = cp.Problem(cp.Minimize(bend / 2 - gain @ self.move), self.limits)
        self.program = Program(problem, constant=not isinstance(root, cp.Parameter))


def _loaded(solver: str | None, root: Array, *vectors: Array) -> _Box:
    count, size, cache = len(root), TEMPLATE_SIZE, _templates.__dict__
    with compiling():
        if count > size:
            return _Box(root, *vectors)
        if str(solver) not in cache:
            cache[str(solver)] = _Box(
                cp.Parameter((size, size)), *(cp.Parameter(size) for _ in vectors)
            )
    box, padded = cache[str(solver)], np.eye(size)
    padded[:count, :count] = root
    fills = (
        np.append(v, np.full(size - count, fill))
        for v, fill in zip(vectors, (0, -1, 1), strict=True)
    )
    for parameter, value in zip(box.data, (padded, *fills), strict=True):
        set_unchecked(parameter, value)
    return box


def best_slopes(
    backend: Backend, hessian: Array, gain: Array, floor: Array, ceiling: Array
) -> tuple[Array, Array]:
    """The minimiser, and for each entry -1 if it is on the floor, 1 if on the ceiling, else 0."""
    count = len(gain)
    if not (np.isfinite(hessian).all() and np.isfinite(gain).all()):
        raise LinAlgError("the model overflowed")
    eigenvalues, vectors = np.linalg.eigh(hessian)
    root = np.sqrt(np.maximum(eigenvalues, 0))[:, None] * vectors.T
    floor, ceiling = np.maximum(floor, -WIDEST), np.minimum(ceiling, WIDEST)
    box = _loaded(backend.solver, root, gain, floor, ceiling)
    answer = backend.solve(box.program)
    move = answer.value(box.move)[:count]
    down, up = (answer.dual(limit)[:count] for limit in box.limits)
    low = (down > move - floor) & (floor > -WIDEST)
    high = (up > ceiling - move) & (ceiling < WIDEST)
    return move, np.where(low & high, np.sign(up - down), 1.0 * high - low)
