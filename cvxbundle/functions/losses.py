"""Smooth convex functions of a vector z. A term of f is a weighted sum of one of them.

A loss maps ``width`` consecutive entries of z to a number, so z has ``width`` entries a weight.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from scipy.special import expit

from ..conic.cones import ConeSizes
from ..conic.program import ConeProgram
from ..conic.vector import Vector
from ..linalg.arrays import Array, DiagonalPlusLowRank

Recession = tuple[cp.Expression | float, list[cp.Constraint]]
FLAT_SHARE = 1e-3  # of the mean: the least size, and curvature, that counts as typical of a power


class Loss(ABC):
    """Subclasses are frozen dataclasses: terms with equal losses merge into one."""

    width = 1
    positive_domain = False  # finite, with a gradient, only where z > 0
    vanishes_at_edge = False  # whether its value is zero where z is, though its slope is infinite
    definite = False  # whether it is zero where z is, and positive elsewhere
    lower_bound = 0.0
    smoothness = np.inf  # the largest second derivative
    quadratic = False
    piecewise_quadratic = False  # then it has ``squares``, and a cost needs no cone
    perspective = False  # of pairs (a, b): it has no gradient where both vanish
    has_flat_side = False  # on which it has no curvature at all
    homogeneous = False  # a norm: it has no gradient at zero, and no curvature along its argument

    @abstractmethod
    def evaluate(self, z: Array) -> tuple[Array, Array]:
        """The value of each loss, and the derivative in each entry of z."""

    @abstractmethod
    def curvature(self, z: Array) -> Array:
        """The diagonal of the Hessian, or a bound on it where the loss couples entries."""

    def epigraph(self, program: ConeProgram, z: Vector, sizes: Array) -> Vector:
        """Rows that are at least each loss. The ``sizes`` of z let its cones be near one.

        A loss gives either this or ``expression``.
        """
        raise NotImplementedError

    def expression(self, z: cp.Expression, weights: Array) -> cp.Expression:
        """The weighted sum in CVXPY, which is simpler to write but compiled at each solve."""
        raise NotImplementedError

    def squares(self, program: ConeProgram, z: Vector, roots: Array) -> Vector:
        """Variables, half of whose squares complete the cost ``roots**2 @ loss(z) / 2``."""
        raise NotImplementedError

    @abstractmethod
    def recession(self, direction: cp.Expression, weights: Array) -> Recession:
        """The slope of the weighted sum far out along a direction, and where that is finite."""

    def hessian(self, z: Array, weights: Array) -> DiagonalPlusLowRank:
        return DiagonalPlusLowRank(weights * self.curvature(z))

    def damped_hessian(
        self, z: Array, weights: Array, damping: float, curvature: Array
    ) -> DiagonalPlusLowRank:
        """Along a slope with no curvature, a Newton step has no end.

        There it has that share of the curvature of reweighted least squares, which lies above it.
        The ``curvature`` is its own, or else the secants of ``secants.py``.
        """
        entrywise = self.width == 1
        return DiagonalPlusLowRank(weights * curvature) if entrywise else self.hessian(z, weights)

    def typical_curvature(self, z: Array) -> Array:
        """A curvature to scale steps by, which should not vanish on flat stretches."""
        return self.curvature(z)

    def _row_vectors(self, values: Array) -> sp.csr_array:
        starts = np.arange(0, len(values) + 1, self.width)
        return sp.csr_array((values, np.arange(len(values)), starts))

    def _columns(self, z: cp.Expression) -> cp.Expression:
        return cp.reshape(z, (self.width, z.size // self.width), order="F")


def _ones(z: Vector) -> Vector:
    return Vector.constant(np.ones(z.size))


def _squares(program: ConeProgram, z: Vector) -> Vector:
    """z^2 <= t says that (t + 1, t - 1, 2 z) lies in a second-order cone."""
    top, cones = program.new(z.size), ConeSizes(second_order=(3,) * z.size)
    program.add_triples(top.shifted(1.0), top.shifted(-1.0), z.times(2.0), cones)
    return top


def _exponentials(program: ConeProgram, z: Vector) -> Vector:
    top = program.new(z.size)
    program.add_triples(z, _ones(z), top, ConeSizes(exponential=z.size))
    return top


def divergences(program: ConeProgram, a: Vector, b: Vector) -> Vector:
    """a log(a / b)."""
    top = program.new(a.size)
    program.add_triples(top.times(-1.0), a, b, ConeSizes(exponential=a.size))
    return top


@dataclass(frozen=True)
class Square(Loss):
    """z^2."""

    smoothness = 2.0
    quadratic = piecewise_quadratic = definite = True

    def evaluate(self, z: Array) -> tuple[Array, Array]:
        return z * z, 2 * z

    def curvature(self, z: Array) -> Array:
        return np.full(len(z), 2.0)

    def epigraph(self, program: ConeProgram, z: Vector, sizes: Array) -> Vector:
        return _squares(program, z.times(1 / sizes)).times(sizes**2)

    def squares(self, program: ConeProgram, z: Vector, roots: Array) -> Vector:
        return program.variable_for(z.times(roots))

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

    @property
    def piecewise_quadratic(self) -> bool:  # type: ignore[override]
        return self.exponent == 2 and self.one_sided

    @property
    def has_flat_side(self) -> bool:  # type: ignore[override]
        return self.one_sided

    @property
    def definite(self) -> bool:  # type: ignore[override]
        return not self.one_sided

    def _base(self, z: Array) -> Array:
        return np.maximum(z, 0) if self.one_sided else np.abs(z)

    def evaluate(self, z: Array) -> tuple[Array, Array]:
        base = self._base(z)
        lowered = base ** (self.exponent - 1)
        return lowered * base, self.exponent * np.sign(z) * lowered

    def curvature(self, z: Array) -> Array:
        base, p = self._base(z), self.exponent
        return p * (p - 1) * np.power(base, p - 2, out=np.zeros(len(z)), where=base > 0)

    def damped_hessian(
        self, z: Array, weights: Array, damping: float, curvature: Array
    ) -> DiagonalPlusLowRank:
        """Above p = 2 it is flat at zero. There it has that share of the mean curvature.

        Below, a Newton step overshoots zero, and that of reweighted least squares does not. It is
        taken by the entries that cost less than that share of the mean.
        """
        own, p = curvature, self.exponent
        if p >= 2:
            return DiagonalPlusLowRank(weights * np.maximum(own, (p > 2) * damping * own.mean()))
        costs = weights * self._base(z) ** p
        return DiagonalPlusLowRank(
            weights * own / np.where(costs < damping * costs.mean(), p - 1, 1)
        )

    def typical_curvature(self, z: Array) -> Array:
        p, size = self.exponent, np.maximum(np.abs(z), FLAT_SHARE * np.abs(z).mean())
        powers = np.power(size, p - 2, out=np.full(len(z), p == 2.0, float), where=size > 0)
        return p * (p - 1) * np.maximum(powers, (p > 3) * FLAT_SHARE * powers.mean())

    def epigraph(self, program: ConeProgram, z: Vector, sizes: Array) -> Vector:
        z, top = z.times(1 / sizes), program.new(z.size)
        cones = ConeSizes(power=(1 / self.exponent,) * z.size)
        program.add_triples(top, _ones(z), program.above(z) if self.one_sided else z, cones)
        return top.times(sizes**self.exponent)

    def squares(self, program: ConeProgram, z: Vector, roots: Array) -> Vector:
        return program.above(z.times(roots))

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

    @property
    def vanishes_at_edge(self) -> bool:  # type: ignore[override]
        return self.exponent > 0

    def evaluate(self, z: Array) -> tuple[Array, Array]:
        values = -np.sign(self.exponent) * z**self.exponent
        return values, self.exponent * values / z

    def curvature(self, z: Array) -> Array:
        return abs(self.exponent * (self.exponent - 1)) * z ** (self.exponent - 2)

    def epigraph(self, program: ConeProgram, z: Vector, sizes: Array) -> Vector:
        z, power, p = z.times(1 / sizes), program.new(z.size), self.exponent
        triple, share = ((z, _ones(z), power), p) if p > 0 else ((power, z, _ones(z)), 1 / (1 - p))
        program.add_triples(*triple, ConeSizes(power=(share,) * z.size))
        return power.times(-np.sign(p) * sizes**p)

    def recession(self, direction: cp.Expression, weights: Array) -> Recession:
        return 0.0, [direction >= 0]


@dataclass(frozen=True)
class Huber(Loss):
    """z^2 for |z| <= M, and 2 M |z| - M^2 beyond."""

    threshold: float
    piecewise_quadratic = has_flat_side = definite = True
    smoothness = 2.0

    def evaluate(self, z: Array) -> tuple[Array, Array]:
        clipped = np.clip(z, -self.threshold, self.threshold)
        return clipped * (2 * z - clipped), 2 * clipped

    def curvature(self, z: Array) -> Array:
        return 2.0 * (np.abs(z) <= self.threshold)

    def typical_curvature(self, z: Array) -> Array:
        return 2 * self.threshold / np.maximum(np.abs(z), self.threshold)

    def damped_hessian(
        self, z: Array, weights: Array, damping: float, curvature: Array
    ) -> DiagonalPlusLowRank:
        floor = damping * self.typical_curvature(z)
        return DiagonalPlusLowRank(weights * np.maximum(curvature, floor))

    def epigraph(self, program: ConeProgram, z: Vector, sizes: Array) -> Vector:
        inner = program.new(z.size)
        beyond = program.absolute(z.times(1 / sizes).minus(inner)).times(2 * self.threshold * sizes)
        return _squares(program, inner).times(sizes**2).plus(beyond)

    def squares(self, program: ConeProgram, z: Vector, roots: Array) -> Vector:
        inner = program.new(z.size)
        program.charge_kinks(z.times(roots).minus(inner), *[self.threshold * roots] * 2)
        return inner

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

    def damped_hessian(
        self, z: Array, weights: Array, damping: float, curvature: Array
    ) -> DiagonalPlusLowRank:
        # About tanh(z / 2) / (2 z), on the side where the loss becomes linear.
        floor = damping * (z > 0) / (2 * np.maximum(z, 0) + 4)
        return DiagonalPlusLowRank(weights * np.maximum(curvature, floor))

    def epigraph(self, program: ConeProgram, z: Vector, sizes: Array) -> Vector:
        top = program.new(z.size)
        shares = _exponentials(program, top.times(-1.0)).plus(_exponentials(program, z.minus(top)))
        program.nonnegative(_ones(z).minus(shares))
        return top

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

    def epigraph(self, program: ConeProgram, z: Vector, sizes: Array) -> Vector:
        return _exponentials(program, z)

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

    def epigraph(self, program: ConeProgram, z: Vector, sizes: Array) -> Vector:
        return divergences(program, _ones(z), z.times(1 / sizes)).shifted(-np.log(sizes))

    def recession(self, direction: cp.Expression, weights: Array) -> Recession:
        return 0.0, [direction >= 0]


@dataclass(frozen=True)
class NegativeEntropy(Loss):
    """z log(z)."""

    positive_domain = vanishes_at_edge = True
    lower_bound = -1 / np.e

    def evaluate(self, z: Array) -> tuple[Array, Array]:
        logs = np.log(z)
        return z * logs, logs + 1

    def curvature(self, z: Array) -> Array:
        return 1 / z

    def epigraph(self, program: ConeProgram, z: Vector, sizes: Array) -> Vector:
        top = divergences(program, z.times(1 / sizes), _ones(z))
        return top.times(sizes).plus(z.times(np.log(sizes)))

    def recession(self, direction: cp.Expression, weights: Array) -> Recession:
        return 0.0, [direction == 0]


class _Perspective(Loss):
    """b g(a / b) for each pair (a, b). Its Hessian is the outer product of one vector."""

    width = 2
    positive_domain = perspective = True

    @abstractmethod
    def _root(self, z: Array) -> Array:
        """That vector, for each pair."""

    def curvature(self, z: Array) -> Array:
        return self._root(z) ** 2

    def hessian(self, z: Array, weights: Array) -> DiagonalPlusLowRank:
        return DiagonalPlusLowRank(np.zeros(len(z)), self._row_vectors(self._root(z)), weights)


@dataclass(frozen=True)
class RelativeEntropy(_Perspective):
    """a log(a / b) for each pair (a, b)."""

    lower_bound = -np.inf

    def evaluate(self, z: Array) -> tuple[Array, Array]:
        ratio = z[::2] / z[1::2]
        logs = np.log(ratio)
        return z[::2] * logs, np.column_stack([logs + 1, -ratio]).ravel()

    def _root(self, z: Array) -> Array:
        root = np.sqrt(z[::2])
        return np.column_stack([1 / root, -root / z[1::2]]).ravel()

    def epigraph(self, program: ConeProgram, z: Vector, sizes: Array) -> Vector:
        a, b = (Vector.of(z.entries[side::2], scales=sizes[::2]) for side in (0, 1))
        return divergences(program, a, b).times(sizes[::2])

    def recession(self, direction: cp.Expression, weights: Array) -> Recession:
        return weights @ cp.rel_entr(direction[::2], direction[1::2]), []


@dataclass(frozen=True)
class PowerPerspective(_Perspective):
    """b (a / b)^p for each pair (a, b), and p > 1."""

    exponent: float

    def evaluate(self, z: Array) -> tuple[Array, Array]:
        p, ratio = self.exponent, z[::2] / z[1::2]
        lowered = ratio ** (p - 1)
        slopes = np.column_stack([p * lowered, (1 - p) * lowered * ratio])
        return z[::2] * lowered, slopes.ravel()

    def _root(self, z: Array) -> Array:
        p, ratio = self.exponent, z[::2] / z[1::2]
        root = np.sqrt(p * (p - 1) * ratio ** (p - 2) / z[1::2])
        return np.column_stack([root, -root * ratio]).ravel()

    def epigraph(self, program: ConeProgram, z: Vector, sizes: Array) -> Vector:
        a, b = (Vector.of(z.entries[side::2], scales=sizes[side::2]) for side in (0, 1))
        top = program.new(a.size)
        program.add_triples(top, b, a, ConeSizes(power=(1 / self.exponent,) * a.size))
        program.nonnegative(a)
        return top.times(self.evaluate(sizes)[0])

    def recession(self, direction: cp.Expression, weights: Array) -> Recession:
        a, b, top = direction[::2], direction[1::2], cp.Variable(len(weights))
        return weights @ top, [cp.PowCone3D(top, b, a, 1 / self.exponent), a >= 0]


PEAK_WIDTH = 2  # e-folds below the largest term of a soft maximum, within which others still count


def peak_curvature(distances: Array) -> Array:
    """What a barrier on ``t >= z`` gives to entries so far below t, with a row for each t.

    Their multipliers sum to one and fall as 1 / d, and each over its d is a curvature.
    """
    return distances**-2.0 / (1 / distances).sum(axis=1, keepdims=True)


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

    def damped_hessian(
        self, z: Array, weights: Array, damping: float, curvature: Array
    ) -> DiagonalPlusLowRank:
        groups = z.reshape(-1, self.width)
        floor = damping * peak_curvature(groups.max(axis=1, keepdims=True) - groups + PEAK_WIDTH)
        shares = np.maximum(curvature, floor.ravel())
        sums = shares.reshape(-1, self.width).sum(axis=1)
        diagonal = np.repeat(weights, self.width) * shares
        return DiagonalPlusLowRank(diagonal, self._row_vectors(shares), -weights / sums)

    def epigraph(self, program: ConeProgram, z: Vector, sizes: Array) -> Vector:
        top, groups = program.new(z.size // self.width), np.arange(z.size) // self.width
        shares = _exponentials(program, z.minus(Vector.of(top.entries[groups])))
        program.nonnegative(_ones(top).minus(shares.added_into(groups, top.size)))
        return top

    def recession(self, direction: cp.Expression, weights: Array) -> Recession:
        return weights @ cp.max(self._columns(direction), axis=0), []
