"""The terms of f, each a smooth convex function of an affine argument."""

from __future__ import annotations

from abc import ABC, abstractmethod
from copy import copy
from typing import Self

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from ..linalg.affine import Affine
from ..linalg.arrays import Array, Matrix, dense, scaled
from ..linalg.convolution import ConvolutionCore
from ..linalg.factored import DenseGram, Factored
from ..linalg.linear import LinearMap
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
        return any(not isinstance(p.core, ConvolutionCore) for p in self.argument.linear.products)

    def live_argument(self) -> LinearMap:
        """The rows of the argument that the term depends on."""
        return self.argument.linear

    def shifted(self, origin: Array) -> Self:
        """``x -> term(origin + x)``."""
        return self.of(Affine(self.argument.linear, self.argument(origin)))

    def of(self, argument: Affine) -> Self:
        result = copy(self)
        result.argument = argument
        return result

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
    """A term whose formula is known: ``weights @ summands(z)``."""

    weights: Array

    @abstractmethod
    def summands(self, z: Array) -> tuple[Array, Array]:
        """Their values (inf outside the domain), and the derivative in each entry of z."""

    @abstractmethod
    def bend(self, z: Array, step: Array, weights: Array) -> float:
        """The second derivative of ``weights @ summands`` along a step in x."""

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

    def summands(self, z: Array) -> tuple[Array, Array]:
        if self.positive_domain and z.min() <= 0:
            return np.full(len(self.weights), np.inf), z
        return self.loss.evaluate(z)

    def evaluate(self, z: Array) -> tuple[float, float, Array]:
        values, slopes = self.summands(z)
        values = self.weights * values
        return float(values.sum()), float(np.abs(values).sum()), self._entry_weights * slopes

    def typical_curvature(self, z: Array) -> Array:
        return self._entry_weights * self.loss.typical_curvature(z)

    def bend(self, z: Array, step: Array, weights: Array) -> float:
        change = self.argument.linear @ step
        return float(change @ (self.loss.hessian(z, weights) @ change))

    def hessian(self, z: Array, columns: Array) -> Array:
        inner, linear = self.loss.hessian(z, self.weights), self.argument.linear.columns(columns)
        repeated = linear.copies > 1
        # The Gram matrix of X @ W is made of those of X.
        result = (
            DenseGram(Factored.of(linear))(inner.diagonal)
            if repeated
            else linear.gram(inner.diagonal)
        )
        if inner.weights is not None:
            sign = np.sign(inner.weights[0])
            result += sign * linear.premultiplied(inner.vectors).gram(sign * inner.weights)
        return result

    def hessian_flops(self, size: int) -> float:
        linear = self.argument.linear
        height = linear.shape[0] if linear.products else linear.entries / max(linear.shape[1], 1)
        return height * size * (size + 100.0) / linear.copies ** (1 + self.elementwise)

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
        self.weights = np.array([weight])

    def summands(self, z: Array) -> tuple[Array, Array]:
        half = self.matrix @ z
        return np.array([z @ half]), 2 * half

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

    def bend(self, z: Array, step: Array, weights: Array) -> float:
        return 2 * float(weights @ self.summands(self.argument.linear @ step)[0])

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
