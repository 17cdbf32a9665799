"""The small dense QPs of the reduced form and of crossover, each compiled once for its size."""

import threading
from typing import NamedTuple

import cvxpy as cp
import numpy as np

from ..cvxpy_internals import compiling, set_unchecked
from ..linalg.arrays import Array
from .backend import Backend, KeptProgram

_templates = threading.local()


class Minimiser(NamedTuple):
    move: Array
    down: Array  # the multipliers of the floor
    up: Array  # and of any ceiling


class _Template:
    """Minimise ``|root @ move|^2 / 2 - gain @ move`` over ``move >= floor``.

    ``limit`` is a ceiling if it is ``boxed``, and otherwise ``limit @ move = 0``.
    """

    def __init__(self, size: int, boxed: bool) -> None:
        self.move, self.root = cp.Variable(size), cp.Parameter(size * size)
        self.gain, self.limit, self.floor = (cp.Parameter(size) for _ in range(3))
        image = cp.reshape(self.root, (size, size), order="C") @ self.move
        objective = cp.Minimize(0.5 * cp.sum_squares(image) - self.gain @ self.move)
        limit = self.move <= self.limit if boxed else self.limit @ self.move == 0
        problem = cp.Problem(objective, [limit, self.move >= self.floor])
        # Where Clarabel fails on crossover's QP, OSQP takes longer than a whole path would.
        self.program = KeptProgram(problem, quadratic=not boxed)


def minimise(
    backend: Backend,
    capacity: int,
    hessian: Array,
    gain: Array,
    floor: Array,
    limit: Array,
    *,
    boxed: bool,
) -> Minimiser:
    """The template's QP with that Hessian, padded to ``capacity`` variables so that few serve."""
    cache, key = vars(_templates), f"{capacity} {boxed} {backend.solver}"
    if key not in cache:
        with compiling():
            cache[key] = _Template(capacity, boxed)
    count, template, (eigenvalues, vectors) = len(gain), cache[key], np.linalg.eigh(hessian)
    root, padding = np.eye(capacity), np.zeros(capacity - count)
    root[:count, :count] = np.sqrt(np.maximum(eigenvalues, 0))[:, None] * vectors.T
    set_unchecked(template.root, root.ravel())
    set_unchecked(template.gain, np.append(gain, padding - 1))
    set_unchecked(template.limit, np.append(limit, padding + boxed))
    set_unchecked(template.floor, np.append(floor, padding))
    answer = backend.solve(template.program)
    up, down = (answer.multipliers[-k * capacity :][:count] for k in (2, 1))
    return Minimiser(answer.value(template.move)[:count], down, up * boxed)
