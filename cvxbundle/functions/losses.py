"""Smooth convex functions of a vector z. A term of f is a weighted sum of one of them.

A loss maps ``width`` consecutive entries of z to a number, so z has ``width`` entries a weight.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from scipy.special import expit

from ..linalg.arrays import Array, DiagonalPlusLowRank

Recession = tuple[cp.Expression | float, list[cp.Constraint]]


class Loss(ABC):
    """Subclasses are frozen dataclasses: terms with equal losses merge into one."""

    width = 1
    positive_domain = False  # finite, with a gradient, only where z > 0
    lower_bound = 0.0
    smoothness = np.inf  # the largest second derivative
    quadratic = False

    @abstractmethod
    def evaluate(self, z: Array) -> tuple[Array, Array]:
        """The value of each loss, and the derivative in each entry of z."""

    @abstractmethod
    def curvature(self, z: Array) -> Array:
        """The diagonal of the Hessian, or a bound on it where the loss couples entries."""

    @abstractmethod
    def expression(self, z: cp.Expression, weights: Array) -> cp.Expression:
        """The weighted sum in CVXPY."""

    @abstractmethod
    def recession(self, direction: cp.Expression, weights: Array) -> Recession:
        """The slope of the weighted sum far out along a direction, and where that is finite."""

    def hessian(self, z: Array, weights: Array) -> DiagonalPlusLowRank:
        return DiagonalPlusLowRank(weights * self.curvature(z))

    def typical_curvature(self, z: Array) -> Array:
        """A curvature to scale steps by, which should not vanish on flat stretches."""
        return self.curvature(z)

    def _row_vectors(self, values: Array) -> sp.csr_array:
        starts = np.arange(0, len(values) + 1, self.width)
        return sp.csr_array((values, np.arange(len(values)), starts))


@dataclass(frozen=True)
class Square(Loss):
    """z^2."""

    smoothness = 2.0
    quadratic = True

    def evaluate(self, z: Array) -> tuple[Array, Array]:
        return z * z, 2 * z

    def curvature(self, z: Array) -> Array:
        return np.full(len(z), 2.0)

    def expression(self, z: cp.Expression, weights: Array) -> cp.Expression:
        return cp.sum_squares(cp.multiply(np.sqrt(weights), z))

    def recession(self, direction: cp.Expression, weights: Array) -> Recession:
        return 0.0, [direction == 0]


@dataclass(frozen=True)
class HighPower(Loss):
    """|z|^p for p > 1, or max(z, 0)^p when one-sided."""

    exponent: float
    one_sided: bool

    @property
    def smoothness(self) -> float:  # type: ignore[override]
        return 2.0 if self.exponent == 2 else np.inf

    def _base(self, z: Array) -> Array:
        return np.maximum(z, 0) if self.one_sided else np.abs(z)

    def evaluate(self, z: Array) -> tuple[Array, Array]:
        base = self._base(z)
        lowered = base ** (self.exponent - 1)
        return lowered * base, self.exponent * np.sign(z) * lowered

    def curvature(self, z: Array) -> Array:
        base, p = self._base(z), self.exponent
        return p * (p - 1) * np.power(base, p - 2, out=np.zeros(len(z)), where=base > 0)

    def typical_curvature(self, z: Array) -> Array:
        p, size = self.exponent, np.abs(z)
        size = np.maximum(size, 1e-3 * size.mean())
        return (
            p
            * (p - 1)
            * np.power(size, p - 2, out=np.full(len(z), p == 2.0, float), where=size > 0)
        )

    def expression(self, z: cp.Expression, weights: Array) -> cp.Expression:
        inner = cp.multiply(weights ** (1 / self.exponent), z)
        return cp.sum(cp.power(cp.pos(inner) if self.one_sided else cp.abs(inner), self.exponent))

    def recession(self, direction: cp.Expression, weights: Array) -> Recession:
        return 0.0, [direction <= 0 if self.one_sided else direction == 0]


@dataclass(frozen=True)
class LowPower(Loss):
    """z^p for p < 0, and -z^p for 0 < p < 1."""

    exponent: float
    positive_domain = True

    @property
    def lower_bound(self) -> float:  # type: ignore[override]
        return 0.0 if self.exponent < 0 else -np.inf

    def evaluate(self, z: Array) -> tuple[Array, Array]:
        values = -np.sign(self.exponent) * z**self.exponent
        return values, self.exponent * values / z

    def curvature(self, z: Array) -> Array:
        return abs(self.exponent * (self.exponent - 1)) * z ** (self.exponent - 2)

    def expression(self, z: cp.Expression, weights: Array) -> cp.Expression:
        return -np.sign(self.exponent) * weights @ cp.power(z, self.exponent)

    def recession(self, direction: cp.Expression, weights: Array) -> Recession:
        return 0.0, [direction >= 0]


@dataclass(frozen=True)
class Huber(Loss):
    """z^2 for |z| <= M, and 2 M |z| - M^2 beyond."""

    threshold: float
    smoothness = 2.0

    def evaluate(self, z: Array) -> tuple[Array, Array]:
        clipped = np.clip(z, -self.threshold, self.threshold)
        return clipped * (2 * z - clipped), 2 * clipped

    def curvature(self, z: Array) -> Array:
        return 2.0 * (np.abs(z) <= self.threshold)

    def typical_curvature(self, z: Array) -> Array:
        return 2 * self.threshold / np.maximum(np.abs(z), self.threshold)

    def expression(self, z: cp.Expression, weights: Array) -> cp.Expression:
        return self.threshold**2 * weights @ cp.huber(z / self.threshold)

    def recession(self, direction: cp.Expression, weights: Array) -> Recession:
        return 2 * self.threshold * weights @ cp.abs(direction), []


@dataclass(frozen=True)
class Logistic(Loss):
    """log(1 + exp(z))."""

    smoothness = 0.25

    def evaluate(self, z: Array) -> tuple[Array, Array]:
        small = np.exp(-np.abs(z))
        return np.maximum(z, 0) + np.log1p(small), np.where(z > 0, 1.0, small) / (1 + small)

    def curvature(self, z: Array) -> Array:
        return expit(z) * expit(-z)

    def typical_curvature(self, z: Array) -> Array:
        return np.maximum(self.curvature(z), 1e-2 / (1 + np.abs(z)) ** 2)

    def expression(self, z: cp.Expression, weights: Array) -> cp.Expression:
        return weights @ cp.logistic(z)

    def recession(self, direction: cp.Expression, weights: Array) -> Recession:
        return weights @ cp.pos(direction), []


@dataclass(frozen=True)
class Exponential(Loss):
    """exp(z)."""

    def evaluate(self, z: Array) -> tuple[Array, Array]:
        values = np.exp(z)
        return values, values

    def curvature(self, z: Array) -> Array:
        return np.exp(z)

    def expression(self, z: cp.Expression, weights: Array) -> cp.Expression:
        return cp.sum(cp.exp(z + np.log(weights)))

    def recession(self, direction: cp.Expression, weights: Array) -> Recession:
        return 0.0, [direction <= 0]


@dataclass(frozen=True)
class NegativeLog(Loss):
    """-log(z)."""

    positive_domain = True
    lower_bound = -np.inf

    def evaluate(self, z: Array) -> tuple[Array, Array]:
        return -np.log(z), -1 / z

    def curvature(self, z: Array) -> Array:
        return z**-2.0

    def expression(self, z: cp.Expression, weights: Array) -> cp.Expression:
        return -weights @ cp.log(z)

    def recession(self, direction: cp.Expression, weights: Array) -> Recession:
        return 0.0, [direction >= 0]


@dataclass(frozen=True)
class NegativeEntropy(Loss):
    """z log(z)."""

    positive_domain = True
    lower_bound = -1 / np.e

    def evaluate(self, z: Array) -> tuple[Array, Array]:
        logs = np.log(z)
        return z * logs, logs + 1

    def curvature(self, z: Array) -> Array:
        return 1 / z

    def expression(self, z: cp.Expression, weights: Array) -> cp.Expression:
        return -weights @ cp.entr(z)

    def recession(self, direction: cp.Expression, weights: Array) -> Recession:
        return 0.0, [direction == 0]


@dataclass(frozen=True)
class RelativeEntropy(Loss):
    """a log(a / b) for each pair (a, b)."""

    width = 2
    positive_domain = True
    lower_bound = -np.inf

    def evaluate(self, z: Array) -> tuple[Array, Array]:
        ratio = z[::2] / z[1::2]
        logs = np.log(ratio)
        return z[::2] * logs, np.column_stack([logs + 1, -ratio]).ravel()

    def _root(self, z: Array) -> Array:
        root = np.sqrt(z[::2])
        return np.column_stack([1 / root, -root / z[1::2]]).ravel()

    def curvature(self, z: Array) -> Array:
        return self._root(z) ** 2

    def hessian(self, z: Array, weights: Array) -> DiagonalPlusLowRank:
        return DiagonalPlusLowRank(np.zeros(len(z)), self._row_vectors(self._root(z)), weights)

    def expression(self, z: cp.Expression, weights: Array) -> cp.Expression:
        return weights @ cp.rel_entr(z[::2], z[1::2])

    def recession(self, direction: cp.Expression, weights: Array) -> Recession:
        return self.expression(direction, weights), []


@dataclass(frozen=True)
class LogSumExp(Loss):
    """log(sum(exp(z))) over each group of ``width`` entries."""

    width: int
    lower_bound = -np.inf
    smoothness = 0.5

    def evaluate(self, z: Array) -> tuple[Array, Array]:
        groups = z.reshape(-1, self.width)
        peaks = groups.max(axis=1)
        powers = np.exp(groups - peaks[:, None])
        sums = powers.sum(axis=1)
        return peaks + np.log(sums), (powers / sums[:, None]).ravel()

    def curvature(self, z: Array) -> Array:
        return self.evaluate(z)[1]

    def typical_curvature(self, z: Array) -> Array:
        return np.maximum(self.curvature(z), 1e-3 / self.width)

    def hessian(self, z: Array, weights: Array) -> DiagonalPlusLowRank:
        shares = self.curvature(z)
        diagonal = np.repeat(weights, self.width) * shares
        return DiagonalPlusLowRank(diagonal, self._row_vectors(shares), -weights)

    def _groups(self, z: cp.Expression) -> cp.Expression:
        return cp.reshape(z, (self.width, z.size // self.width), order="F")

    def expression(self, z: cp.Expression, weights: Array) -> cp.Expression:
        return weights @ cp.log_sum_exp(self._groups(z), axis=0)

    def recession(self, direction: cp.Expression, weights: Array) -> Recession:
        return weights @ cp.max(self._groups(direction), axis=0), []


@dataclass(frozen=True)
class EuclideanNorm(Loss):
    """The norm of each group of ``width`` entries, or of their positive parts when one-sided.

    It is smooth wherever it is not zero.
    """

    width: int
    one_sided: bool = False

    def _base(self, z: Array) -> Array:
        return np.maximum(z, 0) if self.one_sided else z

    def norms(self, z: Array) -> Array:
        return np.linalg.norm(z.reshape(-1, self.width), axis=1)

    def _inverse(self, z: Array) -> Array:
        return np.repeat(1 / np.maximum(self.norms(z), 1e-100), self.width)

    def evaluate(self, z: Array) -> tuple[Array, Array]:
        base = self._base(z)
        return self.norms(base), base * self._inverse(base)

    def curvature(self, z: Array) -> Array:
        return self._inverse(self._base(z)) * (z > 0 if self.one_sided else 1)

    def typical_curvature(self, z: Array) -> Array:
        return self._inverse(z) * np.repeat(self.norms(z) > 0, self.width)  # a tip has none

    def hessian(self, z: Array, weights: Array) -> DiagonalPlusLowRank:
        curvature = self.curvature(z)
        radial = weights * curvature.reshape(-1, self.width).max(axis=1)
        diagonal = np.repeat(weights, self.width) * curvature
        return DiagonalPlusLowRank(diagonal, self._row_vectors(z * curvature), -radial)

    def expression(self, z: cp.Expression, weights: Array) -> cp.Expression:
        z = cp.pos(z) if self.one_sided else z
        return weights @ cp.norm(cp.reshape(z, (self.width, len(weights)), order="F"), 2, axis=0)

    def recession(self, direction: cp.Expression, weights: Array) -> Recession:
        return self.expression(direction, weights), []
