"""The smooth part f: an affine function plus terms, each a function of an affine argument."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from operator import iadd
from time import perf_counter

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from .arrays import Array, Matrix, dense, scaled
from .linear import Affine, LinearMap
from .losses import Loss, Recession


class Term(ABC):
    """A smooth convex function of ``z = argument(x)``."""

    argument: Affine
    quadratic = False
    positive_domain = False
    elementwise = False
    steep = True  # whether its curvature may be unbounded
    lower_bound = -np.inf
    name = ""

    @property
    def explicit(self) -> bool:
        """Whether the term has a closed form that CVXPY can take."""
        return self.argument.linear.explicit

    @property
    def entries(self) -> int:
        """Multiplications in one evaluation."""
        return 2 * self.argument.linear.entries

    @property
    def dense(self) -> bool:
        return bool(self.argument.linear.products)

    def live_argument(self) -> LinearMap:
        """The rows of the argument that the term depends on."""
        return self.argument.linear

    def same_as(self, other: Term) -> bool:
        """True only if the two are certainly the same function."""
        return False

    @abstractmethod
    def evaluate(self, z: Array) -> tuple[float, float, Array]:
        """The value (inf outside the domain), the size of what it sums, and the gradient in z."""

    @abstractmethod
    def typical_curvature(self, z: Array) -> Array:
        """About the diagonal of the Hessian in z."""


class ClosedFormTerm(Term):
    """A term whose formula is known."""

    @abstractmethod
    def hessian(self, z: Array, columns: Array) -> Array:
        """The dense Hessian in x, on ``columns``."""

    @abstractmethod
    def hessian_flops(self, size: int) -> float:
        """The cost of ``hessian`` on that many columns."""

    @abstractmethod
    def curvature_bound(self, direction: Array) -> Array:
        """Multiply by a matrix that is at least every Hessian in z (and equal, if quadratic)."""

    @abstractmethod
    def expression(self, matrix: Matrix, x: cp.Variable, factor: float) -> cp.Expression:
        """``factor`` times the term in CVXPY, up to a constant, at ``z = matrix @ x + offset``."""

    @abstractmethod
    def recession(self, direction: cp.Expression, factor: float, sizes: Array) -> Recession:
        """The slope of ``factor`` times the term at infinity, and where that is finite.

        The conditions are scaled for a direction whose entries have the given sizes.
        """


class LossTerm(ClosedFormTerm):
    """``weights @ loss(z)`` with positive weights."""

    def __init__(self, loss: Loss, weights: Array, argument: Affine) -> None:
        self.loss, self.weights, self.argument = loss, weights, argument
        self.quadratic, self.positive_domain = loss.quadratic, loss.positive_domain
        self.elementwise, self.steep = loss.width == 1, loss.smoothness == np.inf
        self.lower_bound = loss.lower_bound * float(weights.sum())
        self._entry_weights = np.repeat(weights, loss.width)

    def same_as(self, other: Term) -> bool:
        return (
            isinstance(other, LossTerm)
            and self.loss == other.loss
            and np.array_equal(self.weights, other.weights)
            and self.argument.same_as(other.argument)
        )

    def evaluate(self, z: Array) -> tuple[float, float, Array]:
        if self.positive_domain and z.min() <= 0:
            return np.inf, np.inf, z
        values, slopes = self.loss.evaluate(z)
        values = self.weights * values
        return float(values.sum()), float(np.abs(values).sum()), self._entry_weights * slopes

    def typical_curvature(self, z: Array) -> Array:
        return self._entry_weights * self.loss.typical_curvature(z)

    def hessian(self, z: Array, columns: Array) -> Array:
        inner, linear = self.loss.hessian(z, self.weights), self.argument.linear.columns(columns)
        result = linear.gram(inner.diagonal)
        if inner.weights is not None:
            sign = np.sign(inner.weights[0])
            result += sign * linear.premultiplied(inner.vectors).gram(sign * inner.weights)
        return result

    def hessian_flops(self, size: int) -> float:
        linear = self.argument.linear
        height = linear.shape[0] if linear.products else linear.entries / max(linear.shape[1], 1)
        return height * size * (size + 100.0)

    def curvature_bound(self, direction: Array) -> Array:
        return self.loss.smoothness * self._entry_weights * direction

    def expression(self, matrix: Matrix, x: cp.Variable, factor: float) -> cp.Expression:
        return self.loss.expression(matrix @ x + self.argument.offset, factor * self.weights)

    def recession(self, direction: cp.Expression, factor: float, sizes: Array) -> Recession:
        slope = self.loss.recession(direction, factor * self.weights)[0]
        return slope, self.loss.recession(direction / sizes, self.weights)[1]


class QuadraticFormTerm(ClosedFormTerm):
    """``weight * z @ matrix @ z`` for a symmetric matrix, convex with the sign of its weight."""

    quadratic = True
    steep = False
    lower_bound = 0.0

    def __init__(self, matrix: Matrix, weight: float, argument: Affine) -> None:
        self.matrix, self.weight, self.argument = matrix, weight, argument

    @property
    def entries(self) -> int:
        return super().entries + self.matrix.size

    @property
    def dense(self) -> bool:
        return super().dense or not sp.issparse(self.matrix)

    def live_argument(self) -> LinearMap:
        return self.argument.rows(np.flatnonzero(self.matrix.diagonal())).linear

    def same_as(self, other: Term) -> bool:
        return (
            isinstance(other, QuadraticFormTerm)
            and self.matrix is other.matrix
            and self.weight == other.weight
            and self.argument.same_as(other.argument)
        )

    def evaluate(self, z: Array) -> tuple[float, float, Array]:
        half = self.weight * (self.matrix @ z)
        value = float(z @ half)
        return value, abs(value), 2 * half

    def typical_curvature(self, z: Array) -> Array:
        return np.maximum(2 * self.weight * self.matrix.diagonal(), 0)

    def hessian(self, z: Array, columns: Array) -> Array:
        linear = self.argument.linear.columns(columns)
        matrix = linear.to_matrix()
        if not sp.issparse(matrix):
            return 2 * self.weight * matrix.T @ (self.matrix @ matrix)
        used = np.flatnonzero(np.diff(matrix.indptr))
        block, matrix = self.matrix[np.ix_(used, used)], matrix[used]
        if np.array_equal(matrix.indices, np.arange(len(columns))) and len(used) == len(columns):
            block = dense(block)
            block *= 2 * self.weight * matrix.data
            block *= matrix.data[:, None]
            return block
        return 2 * self.weight * dense(matrix.T @ block @ matrix)

    def hessian_flops(self, size: int) -> float:
        height = self.argument.size
        return 2.0 * height**2 * size if self.argument.linear.products else 200.0 * size**2

    def curvature_bound(self, direction: Array) -> Array:
        return 2 * self.weight * (self.matrix @ direction)

    def expression(self, matrix: Matrix, x: cp.Variable, factor: float) -> cp.Expression:
        inner = sp.csr_array(self.matrix) * (factor * self.weight)
        if self.argument.linear.single_entry_rows.all():
            slope = 2 * (inner @ self.argument.offset) @ matrix
            form = matrix.T @ inner @ matrix
            return cp.quad_form(x, cp.psd_wrap((form + form.T) / 2)) + slope @ x
        roots = np.sqrt(np.abs(inner.diagonal()))
        inverse = np.divide(1, roots, out=np.zeros(len(roots)), where=roots > 0)
        form, z = scaled(inner, inverse, inverse), matrix @ x + self.argument.offset
        return cp.quad_form(cp.multiply(roots, z), cp.psd_wrap((form + form.T) / 2))

    def recession(self, direction: cp.Expression, factor: float, sizes: Array) -> Recession:
        norms = abs(self.matrix) @ sizes
        return 0.0, [scaled(self.matrix, 1 / np.where(norms > 0, norms, 1)) @ direction == 0]


@dataclass(frozen=True, eq=False)
class Point:
    """f at x. ``magnitude`` is the size of the numbers that were summed into ``value``."""

    x: Array
    value: float
    gradient: Array
    magnitude: float
    arguments: tuple[Array, ...]

    @property
    def finite(self) -> bool:
        return bool(np.isfinite(self.value))

    def rise_to(self, other: Point) -> float:
        """``other.value - self.value``, from the gradients once rounding swamps the difference."""
        difference = other.value - self.value
        trapezoid = 0.5 * float((self.gradient + other.gradient) @ (other.x - self.x))
        return trapezoid if abs(difference - trapezoid) <= 1e-13 * self.magnitude else difference


class Smooth:
    """``f(x) = slope @ x + constant + sum of terms``. Counts and times its evaluations."""

    def __init__(self, terms: Sequence[Term], slope: Array, constant: float) -> None:
        self.terms, self.slope, self.constant = tuple(terms), slope, constant
        self.evaluations, self.seconds = 0, 0.0

    @cached_property
    def closed_forms(self) -> list[ClosedFormTerm]:
        return [term for term in self.terms if isinstance(term, ClosedFormTerm)]

    @property
    def opaque(self) -> bool:
        """Whether some term is a user's function."""
        return len(self.closed_forms) < len(self.terms)

    @property
    def explicit(self) -> bool:
        return all(term.explicit for term in self.terms)

    @property
    def quadratic(self) -> bool:
        return all(term.quadratic for term in self.terms)

    @property
    def steep(self) -> bool:
        return any(term.steep for term in self.terms)

    @property
    def entries(self) -> int:
        return sum(term.entries for term in self.terms)

    @cached_property
    def separable(self) -> bool:
        """Whether the Hessian is diagonal."""
        return all(t.elementwise and t.argument.linear.single_entry_rows.all() for t in self.terms)

    @cached_property
    def curved(self) -> Array:
        """Mask of the entries of x that some term depends on."""
        counts = sum(term.live_argument().column_counts for term in self.terms)
        return np.broadcast_to(counts, self.slope.shape) > 0

    @property
    def lower_bound(self) -> float:
        if self.slope.any():
            return -np.inf
        return self.constant + sum(term.lower_bound for term in self.terms)

    def same_terms(self, other: Smooth) -> bool:
        pairs = zip(self.terms, other.terms, strict=False)
        return len(self.terms) == len(other.terms) and all(a.same_as(b) for a, b in pairs)

    def evaluate(self, x: Array) -> Point:
        started = perf_counter()
        self.evaluations += 1
        value, magnitude = float(self.slope @ x), float(np.abs(self.slope * x).sum())
        gradient = self.slope.copy()
        arguments = tuple(term.argument(x) for term in self.terms)
        for term, z in zip(self.terms, arguments, strict=True):
            term_value, term_magnitude, slopes = term.evaluate(z)
            value, magnitude = value + term_value, magnitude + term_magnitude
            if not np.isfinite(value):
                value = np.inf
                break
            gradient += term.argument.linear.adjoint(slopes)
        self.seconds += perf_counter() - started
        return Point(x, value + self.constant, gradient, magnitude + abs(self.constant), arguments)

    def typical_curvature(self, point: Point) -> Array:
        """About the diagonal of the Hessian."""
        total = np.zeros(len(self.slope))
        for term, z in zip(self.terms, point.arguments, strict=True):
            total += term.argument.linear.column_squares(term.typical_curvature(z))
        return np.minimum(total, 1e150)

    def hessian(self, point: Point, columns: Array) -> Array:
        pairs = zip(self.closed_forms, point.arguments, strict=True)
        parts = (term.hessian(z, columns) for term, z in pairs)
        return reduce(iadd, parts) if self.terms else np.zeros((len(columns), len(columns)))

    def domain(self) -> Affine:
        """What must be positive for f to be finite."""
        parts = [term.argument for term in self.terms if term.positive_domain]
        width = len(self.slope)
        return (
            Affine.stack(parts, width) if parts else Affine(LinearMap.zero(0, width), np.zeros(0))
        )
