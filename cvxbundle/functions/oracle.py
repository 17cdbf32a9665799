"""A term of f that is known only through its values and gradients."""

from collections import deque
from collections.abc import Callable
from typing import Any

import numpy as np
from cvxpy.error import SolverError

from ..interrupts import TimeUp
from ..linalg.affine import Affine
from ..linalg.arrays import Array, dense
from ..process import reraise_interruption
from .terms import Term

REMEMBERED_POINTS = 10
KINK_RATIO = 1e3
# Slack in the convexity test, relative to the values.
DOUBLE_ROUNDING, SINGLE_ROUNDING = 1e-10, 1e-5
LEAST_ROUNDING = 1e-14  # absolute


def call_named(function: Callable[[Array], Any], name: str, array: Array) -> Any:
    """Call a user's function, and put its name on any error."""
    try:
        return function(array.copy())
    except TimeUp:
        raise
    except Exception as error:
        reraise_interruption(error)
        if isinstance(error, SolverError):  # from a check further in, as on a shard
            raise SolverError(f"{name}: {error}") from error
        raise SolverError(f"{name} raised {type(error).__name__}: {error}") from error


def call_checked(
    function: Callable[[Array], Any], name: str, array: Array
) -> tuple[float, Array | None]:
    """Call a user's function. The gradient is None outside its domain."""
    answer = call_named(function, name, array)
    if not isinstance(answer, tuple | list) or len(answer) != 2:
        raise SolverError(
            f"{name} returned {type(answer).__name__}. It must return a pair (value, gradient)."
        )
    try:
        value = np.asarray(answer[0]).astype(float, casting="same_kind")
        if value.size == 1 and value == np.inf:
            return np.inf, None
        gradient = dense(answer[1]).astype(float, casting="same_kind")
    except (TypeError, ValueError) as error:
        raise SolverError(f"{name} must return a real value and a real gradient array.") from error
    if value.size != 1:
        raise SolverError(f"{name} returned a value of shape {value.shape}. Return a scalar.")
    if gradient.shape != array.shape and not gradient.size == array.size == 1:
        raise SolverError(
            f"{name} returned a gradient of shape {gradient.shape}. "
            f"It must have the shape of the argument, {array.shape}."
        )
    if not (np.isfinite(value).all() and np.isfinite(gradient).all()):
        raise SolverError(
            f"{name} returned NaN or an infinite {'gradient' if np.isfinite(value) else 'value'}. "
            "Outside its domain, return the value +inf."
        )
    return value.item(), gradient


def check_convex(name: str, overshoot: Array, size: Array, values: Array) -> None:
    """No cut may lie above a value. ``size`` is that of the numbers that each overshoot sums."""
    single = (values.astype(np.float32) == values).all()
    if (overshoot > (SINGLE_ROUNDING if single else DOUBLE_ROUNDING) * size + LEAST_ROUNDING).any():
        raise SolverError(
            f"{name} is not convex, or its gradient is wrong: the cut from one point lies "
            f"{overshoot.max():.3g} above the value at another. Check the gradient or subgradient "
            "with finite differences (scipy.optimize.check_grad)."
        )


class OracleTerm(Term):
    """``weight * function(z)``. Recent calls are kept, to repeat none and to test convexity."""

    def __init__(
        self,
        function: Callable[[Array], Any],
        name: str,
        shape: tuple[int, ...],
        weight: float,
        argument: Affine,
    ) -> None:
        self.function, self.name, self.shape = function, name, shape
        self.weight, self.argument = weight, argument
        self._seen: deque[tuple[Array, float, Array]] = deque(maxlen=REMEMBERED_POINTS)
        self._outside: deque[Array] = deque(maxlen=REMEMBERED_POINTS)
        self._curvature, self._first_value, self._secants = 0.0, 0.0, (np.inf, 0.0)

    @property
    def explicit(self) -> bool:
        return False

    @property
    def seems_kinked(self) -> bool:  # type: ignore[override]
        """Across a kink, the curvature grows as the steps shrink."""
        return self._secants[1] > KINK_RATIO * self._secants[0]

    def evaluate(self, z: Array) -> tuple[float, float, Array]:
        if not np.isfinite(z).all() or any(np.array_equal(z, other) for other in self._outside):
            return np.inf, np.inf, z
        known = next((seen for seen in self._seen if np.array_equal(seen[0], z)), None)
        if known is None:
            value, gradient = call_checked(
                self.function, self.name, z.reshape(self.shape, order="F")
            )
            if gradient is None:
                self._outside.append(z)
                return np.inf, np.inf, z
            known = (z, value, gradient.ravel(order="F"))
            self._learn(*known)
        return self.weight * known[1], self.weight * abs(known[1]), self.weight * known[2]

    def _learn(self, z: Array, value: float, gradient: Array) -> None:
        if self._seen:
            others, values, gradients = map(np.array, zip(*self._seen, strict=True))
            steps, rises = z - others, value - values
            overshoot = np.maximum(
                (gradients * steps).sum(axis=1) - rises, rises - steps @ gradient
            )
            # A value near zero may be the difference of large numbers, as the first one shows.
            size = abs(value) + abs(values) + np.abs(gradient * z).sum() + 1e-3 * self._first_value
            check_convex(self.name, overshoot, size, np.array(value))
            if (change := float((gradient - gradients[-1]) @ steps[-1])) > 0:
                self._curvature = secant = change / max(float(steps[-1] @ steps[-1]), 1e-300)
                self._secants = min(self._secants[0], secant), max(self._secants[1], secant)
        else:
            self._first_value = abs(value)
        self._seen.append((z, value, gradient))

    def typical_curvature(self, z: Array) -> Array:
        """The last secant's; before there is one, a guess that sizes the first step."""
        guess = np.linalg.norm(self._seen[-1][2]) / max(float(np.linalg.norm(z)), 1.0)
        return np.full(len(z), self.weight * (self._curvature or guess))
