"""Norms and the geometric mean as losses. Each is homogeneous, and so has a tip at zero."""

from dataclasses import dataclass, replace

import cvxpy as cp
import numpy as np
from scipy.special import logsumexp

from ..conic.cones import ConeSizes
from ..conic.program import ConeProgram
from ..conic.vector import Vector
from ..linalg.arrays import Array, DiagonalPlusLowRank
from .losses import PEAK_WIDTH, Loss, Recession, divergences, peak_curvature


class _Norm(Loss):
    """Its Hessian is a diagonal, less one direction for each group that leaves it flat along z."""

    homogeneous = True


@dataclass(frozen=True)
class EuclideanNorm(_Norm):
    """The norm of each group of ``width`` entries, or of their positive parts when one-sided."""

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

    def damped_hessian(
        self, z: Array, weights: Array, damping: float, curvature: Array
    ) -> DiagonalPlusLowRank:
        whole = self.hessian(z, weights)
        assert whole.weights is not None
        return replace(whole, weights=(1 - damping) * whole.weights)

    def epigraph(self, program: ConeProgram, z: Vector, sizes: Array) -> Vector:
        norms = self.norms(sizes)
        z, top = z.times(1 / np.repeat(norms, self.width)), program.new(len(norms))
        tails = program.above(z) if self.one_sided else z
        program.add_norms(top, tails, np.full(len(norms), self.width))
        return top.times(norms)

    def recession(self, direction: cp.Expression, weights: Array) -> Recession:
        base = cp.pos(direction) if self.one_sided else direction
        return weights @ cp.norm(self._columns(base), 2, axis=0), []


@dataclass(frozen=True)
class PNorm(_Norm):
    """The p-norm of ``width`` entries, for p > 1."""

    exponent: float
    width: int

    def _split(self, z: Array) -> tuple[Array, Array]:
        """The norms, and each entry's size as a share of its norm."""
        sizes = np.abs(z).reshape(-1, self.width)
        peaks = np.maximum(sizes.max(axis=1, keepdims=True), 1e-100)  # so that no power overflows
        norms = peaks * np.linalg.norm(sizes / peaks, self.exponent, axis=1, keepdims=True)
        return norms.ravel(), (sizes / np.maximum(norms, 1e-100)).ravel()

    def evaluate(self, z: Array) -> tuple[Array, Array]:
        norms, shares = self._split(z)
        return norms, np.sign(z) * shares ** (self.exponent - 1)

    def _factors(self, norms: Array) -> Array:
        return (self.exponent - 1) / np.where(norms > 0, norms, np.inf)

    def curvature(self, z: Array) -> Array:
        norms, shares = self._split(z)
        powers = np.power(shares, self.exponent - 2, out=np.zeros(len(z)), where=shares > 0)
        return np.repeat(self._factors(norms), self.width) * powers

    def typical_curvature(self, z: Array) -> Array:
        factors = self._factors(self._split(z)[0])
        return np.repeat(factors * self.width ** (2 / self.exponent - 1), self.width)

    def hessian(self, z: Array, weights: Array) -> DiagonalPlusLowRank:
        norms, slopes = self.evaluate(z)
        diagonal = np.repeat(weights, self.width) * self.curvature(z)
        radial = weights * self._factors(norms)
        return DiagonalPlusLowRank(diagonal, self._row_vectors(slopes), -radial)

    def damped_hessian(
        self, z: Array, weights: Array, damping: float, curvature: Array
    ) -> DiagonalPlusLowRank:
        """For a large p it is nearly a maximum, with hardly any curvature below the peak."""
        (norms, shares), p = self._split(z), self.exponent
        distances = 1 - shares.reshape(-1, self.width) + PEAK_WIDTH / p
        floor = damping / (p - 1) * self._factors(norms)[:, None] * peak_curvature(distances)
        diagonal = np.maximum(curvature, floor.ravel())
        # Along z it keeps that share of the curvature of a Euclidean norm's majorant.
        along = (diagonal * z * z).reshape(-1, self.width).sum(axis=1)
        radial = weights * (1 - damping / max(p - 1, 1)) / np.where(along > 0, along, np.inf)
        vectors = self._row_vectors(diagonal * z)
        return DiagonalPlusLowRank(np.repeat(weights, self.width) * diagonal, vectors, -radial)

    def epigraph(self, program: ConeProgram, z: Vector, sizes: Array) -> Vector:
        """With |z|^p <= r t^(p - 1) for each entry, and the r of a norm summing to its t."""
        norms = self._split(sizes)[0]
        top, parts = program.new(len(norms)), program.new(z.size)
        tops, unit = (
            Vector.of(np.repeat(top.entries, self.width)),
            self.width ** (-1 / self.exponent),
        )
        cones = ConeSizes(power=(1 / self.exponent,) * z.size)
        program.add_triples(parts, tops, z.times(1 / np.repeat(unit * norms, self.width)), cones)
        program.zero(
            top.minus(parts.premultiplied(self._row_vectors(np.full(z.size, 1 / self.width))))
        )
        return top.times(norms)

    def recession(self, direction: cp.Expression, weights: Array) -> Recession:
        columns = self._columns(direction)
        return sum(w * cp.pnorm(columns[:, k], self.exponent) for k, w in enumerate(weights)), []


@dataclass(frozen=True)
class NegativeConcaveNorm(Loss):
    """``-sum(z ** p) ** (1 / p)`` for each group, with p < 1."""

    exponent: float
    width: int
    positive_domain = homogeneous = True
    lower_bound = -np.inf

    def _split(self, z: Array) -> tuple[Array, Array]:
        """The norms, and their gradients."""
        p, logs = self.exponent, np.log(z.reshape(-1, self.width))
        log_norms = logsumexp(p * logs, axis=1, keepdims=True) / p
        return np.exp(log_norms).ravel(), np.exp((p - 1) * (logs - log_norms)).ravel()

    def evaluate(self, z: Array) -> tuple[Array, Array]:
        norms, slopes = self._split(z)
        return -norms, -slopes

    def curvature(self, z: Array) -> Array:
        return (1 - self.exponent) * self._split(z)[1] / z

    def hessian(self, z: Array, weights: Array) -> DiagonalPlusLowRank:
        norms, slopes = self._split(z)
        diagonal = np.repeat(weights, self.width) * self.curvature(z)
        radial = weights * (1 - self.exponent) / norms
        return DiagonalPlusLowRank(diagonal, self._row_vectors(slopes), -radial)

    def epigraph(self, program: ConeProgram, z: Vector, sizes: Array) -> Vector:
        """With r_i for ``z_i^p t^(1 - p)``, and the r of a norm summing to its t."""
        p, norms = self.exponent, self._split(sizes)[0]
        top, parts = program.new(len(norms)), program.new(z.size)
        tops = Vector.of(np.repeat(top.entries, self.width))
        z = z.times(self.width ** (1 / p) / np.repeat(norms, self.width))
        triple, share = ((z, tops, parts), p) if p > 0 else ((z, parts, tops), p / (p - 1))
        program.add_triples(*triple, ConeSizes(power=(share,) * z.size))
        means = self._row_vectors(np.full(z.size, 1 / self.width))
        program.zero(top.minus(parts.premultiplied(means)))
        return top.times(-norms)

    def recession(self, direction: cp.Expression, weights: Array) -> Recession:
        columns = self._columns(direction)
        return -sum(w * cp.pnorm(columns[:, k], self.exponent) for k, w in enumerate(weights)), []


@dataclass(frozen=True)
class NegativeGeometricMean(Loss):
    """``-prod(z ** exponents)`` for each group, with positive exponents that sum to one."""

    exponents: tuple[float, ...]
    width: int
    positive_domain = homogeneous = True
    lower_bound = -np.inf

    def _split(self, z: Array) -> tuple[Array, Array]:
        """The means, and the gradients of their logarithms."""
        groups = z.reshape(-1, self.width)
        return np.exp(np.log(groups) @ self.exponents), self.exponents / groups

    def evaluate(self, z: Array) -> tuple[Array, Array]:
        means, slopes = self._split(z)
        return -means, -(means[:, None] * slopes).ravel()

    def curvature(self, z: Array) -> Array:
        return -self.evaluate(z)[1] / z

    def hessian(self, z: Array, weights: Array) -> DiagonalPlusLowRank:
        means, slopes = self._split(z)
        diagonal = np.repeat(weights, self.width) * self.curvature(z)
        return DiagonalPlusLowRank(diagonal, self._row_vectors(slopes.ravel()), -weights * means)

    def epigraph(self, program: ConeProgram, z: Vector, sizes: Array) -> Vector:
        """t is at most the mean if ``exponents @ (t log(t / z)) <= 0``."""
        means = self._split(sizes)[0]
        top = program.new(len(means))
        tops = Vector.of(np.repeat(top.entries, self.width))
        sums = self._row_vectors(-np.tile(self.exponents, len(means)))
        program.nonnegative(divergences(program, tops, z.times(1 / sizes)).premultiplied(sums))
        return top.times(-means)

    def recession(self, direction: cp.Expression, weights: Array) -> Recession:
        columns, p = self._columns(direction), list(self.exponents)
        return -sum(
            w * cp.geo_mean(columns[:, k], p, approx=False) for k, w in enumerate(weights)
        ), []
