"""The terms of f, each a smooth convex function of an affine argument."""

from __future__ import annotations

from abc import abstractmethod
from copy import copy
from typing import Self

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from ..conic.program import ConeProgram
from ..conic.vector import Vector, stacked
from ..linalg.affine import Affine
from ..linalg.arrays import (
    Array,
    DiagonalPlusLowRank,
    Form,
    Matrix,
    Sparse,
    dense,
    largest,
    scaled,
    taken_rows,
    to_sparse,
)
from ..linalg.convolution import ConvolutionCore
from ..linalg.equilibration import Equilibration
from ..linalg.gram import Gram
from ..linalg.linear import LinearMap
from .blocks import Ability, Block, ConicSize
from .losses import Loss, Recession, Square
from .norms import EuclideanNorm

APPLIED_EFFORT = 10  # flops of a Gram matrix that take as long as two products do, for each entry
KEPT_GRAM = 3000  # the order up to which that of a chain of arrays is kept


class Term(Block):
    """A smooth convex function of ``z = argument(x)``."""

    argument: Affine
    quadratic = False
    positive_domain = False
    elementwise = False
    steep = True  # whether its curvature may be unbounded
    lower_bound = -np.inf
    name = ""
    homogeneous = False  # or nearly so, as a determinant is: some directions are almost flat
    seems_kinked = False
    matrix: Matrix = None  # the pattern of its Hessian in z, unless that is diagonal plus low rank
    isotropic = False  # whether its typical curvature is the same in all entries of a summand

    @property
    def abilities(self) -> Ability:
        return Ability.GRADIENT | (
            Ability.HESSIAN | Ability.CONIC if self.explicit else Ability.NONE
        )

    @property
    def arguments(self) -> tuple[Affine]:
        return (self.argument,)

    def value(self, x: Array) -> float:
        return self.evaluate(self.argument(x))[0]

    def has_gradient(self, z: Array) -> bool:
        return True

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
    def inner_hessian(self, z: Array, weights: Array) -> DiagonalPlusLowRank | Form:
        """The Hessian of ``weights @ summands`` in z."""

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
    def epigraph(self, program: ConeProgram, weights: Sparse) -> Vector:
        """Rows that are at least ``weights @ summands``, for a matrix of weights >= 0."""

    @abstractmethod
    def epigraph_size(self) -> ConicSize: ...

    def conic(self, program: ConeProgram) -> None:
        weights = to_sparse(self.weights[None] / program.scales.objective)
        program.charge(self.epigraph(program, weights))

    def conic_size(self) -> ConicSize:
        return self.epigraph_size()

    def recession(self, direction: cp.Expression, scales: Equilibration) -> Recession:
        """The equilibrated slope at infinity along a direction in z, and where that is finite."""
        return 0.0, [direction == 0]

    def argument_sizes(self, scales: Equilibration) -> Array:
        sizes = np.sqrt(self.argument.linear.row_squares(scales.columns**2))
        return np.where(sizes > 0, sizes, 1)


class LossTerm(ClosedFormTerm):
    """``weights @ loss(z)`` with positive weights."""

    def __init__(self, loss: Loss, weights: Array, argument: Affine) -> None:
        self.loss, self.weights, self.argument = loss, weights, argument
        self.quadratic, self.positive_domain = loss.quadratic, loss.positive_domain
        self.elementwise, self.steep = loss.width == 1, loss.smoothness == np.inf
        self.homogeneous = loss.homogeneous
        self.isotropic = loss in (Square(), EuclideanNorm(loss.width))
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

    def has_gradient(self, z: Array) -> bool:
        return not self.homogeneous or bool(z.reshape(len(self.weights), -1).any(axis=1).all())

    def inner_hessian(self, z: Array, weights: Array) -> DiagonalPlusLowRank:
        return self.loss.hessian(z, weights)

    def hessian(self, z: Array, columns: Array) -> Array:
        inner, whole = self.loss.hessian(z, self.weights), self.argument.linear
        linear = whole.columns(columns)
        kept = whole.is_chain and whole.copies > 1 and whole.shape[1] <= KEPT_GRAM
        if kept and self.isotropic and len(self.weights) == 1:
            # A norm's changes only by a factor, and by its part of rank one.
            result = inner.diagonal[0] * whole.gram[columns].take(columns, 1)
        elif linear.is_cheaper_applied:
            return linear.applied_gram(inner)
        else:
            result = Gram(linear)(inner.diagonal)
        if inner.weights is not None:
            result += Gram(linear.premultiplied(inner.vectors))(inner.weights)
        return result

    def hessian_flops(self, size: int) -> float:
        linear = self.argument.linear
        if linear.is_cheaper_applied:
            return APPLIED_EFFORT * size * linear.entries
        height = linear.shape[0] if linear.products else linear.entries / max(linear.shape[1], 1)
        return height * size * (size + 100.0) / linear.copies ** (1 + self.elementwise)

    def curvature_bound(self, direction: Array) -> Array:
        return self.loss.smoothness * self._entry_weights * direction

    @property
    def abilities(self) -> Ability:
        linear_rows = self.explicit and self.loss.piecewise_quadratic
        return super().abilities | (Ability.QP if linear_rows else Ability.NONE)

    @property
    def _by_expression(self) -> bool:
        return type(self.loss).epigraph is Loss.epigraph

    def epigraph(self, program: ConeProgram, weights: Sparse) -> Vector:
        loss, (z, sizes) = self.loss, program.argument(self.argument)
        if not self._by_expression:
            return loss.epigraph(program, z, sizes).premultiplied(weights)

        def build(entries: cp.Variable) -> tuple[cp.Expression, list[cp.Constraint]]:
            rows = (taken_rows(weights, np.array([k])) for k in range(weights.shape[0]))
            places = np.arange(z.size).reshape(-1, loss.width)
            sums = [
                loss.expression(entries[places[row.indices].ravel()], row.data) if row.nnz else 0
                for row in rows
            ]
            return cp.hstack(sums), []

        return program.epigraph_of(build, z, nonneg=self.positive_domain)

    def epigraph_size(self) -> ConicSize:
        # An entry of the argument takes a variable and a row, and perhaps a cone of its own.
        size = self.argument.size
        symmetric = self.loss.piecewise_quadratic or isinstance(self.loss, EuclideanNorm)
        return ConicSize(0, 2 * size, size * (not symmetric), compilations=self._by_expression)

    def conic(self, program: ConeProgram) -> None:
        linear, roots = self.argument.linear, np.sqrt(2 * self.weights / program.scales.objective)
        if not self.loss.piecewise_quadratic:
            super().conic(program)
        elif self.quadratic and linear.single_entry_rows.all():
            z = program.x(linear.sparse.indices).times(linear.sparse.data)
            program.charge_squares(z.shifted(self.argument.offset).times(roots))
        else:
            z = program.argument(self.argument)[0]
            program.charge_squares(self.loss.squares(program, z, roots))

    def recession(self, direction: cp.Expression, scales: Equilibration) -> Recession:
        slope = self.loss.recession(direction, self.weights / scales.objective)[0]
        return slope, self.loss.recession(direction / self.argument_sizes(scales), self.weights)[1]


def _correlations(matrix: Matrix, weight: float) -> tuple[Array, Sparse]:
    """The roots of the diagonal, and the convex matrix with ones there."""
    sign = np.sign(weight)
    roots = np.sqrt(np.maximum(sign * matrix.diagonal(), 0))
    inverse = 1 / np.where(roots > 0, roots, np.inf)
    return roots, scaled(to_sparse(matrix), sign * inverse, inverse)


def root(matrix: Matrix, weight: float) -> Sparse:
    """F, such that ``F.T @ F`` is the matrix times the sign of the weight."""
    roots, form = _correlations(matrix, weight)
    values, vectors = np.linalg.eigh(dense(form))
    return to_sparse((vectors * np.sqrt(np.maximum(values, 0))).T * roots)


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

    def inner_hessian(self, z: Array, weights: Array) -> Form:
        return Form(self.matrix, 2 * float(weights[0]))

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

    @property
    def abilities(self) -> Ability:
        return super().abilities | (Ability.QP if self.explicit else Ability.NONE)

    def epigraph(self, program: ConeProgram, weights: Sparse) -> Vector:
        size = 1 / (largest(weights.data) or 1)
        factor = root(self.matrix, self.weight) / np.sqrt(size)
        image, top = program.argument(self.argument)[0].premultiplied(factor), program.new(1)
        tails = stacked([top.shifted(-1.0), image.times(2.0)])
        program.add_norms(top.shifted(1.0), tails, np.array([tails.size]))
        return top.times(size).premultiplied(weights)

    def epigraph_size(self) -> ConicSize:
        return ConicSize(self.argument.size**2 / 2)

    def conic(self, program: ConeProgram) -> None:
        roots, form = _correlations(self.matrix, self.weight)
        roots *= np.sqrt(2 * abs(self.weight) / program.scales.objective)
        program.charge_form(program.argument(self.argument)[0].times(roots), form)

    def conic_size(self) -> ConicSize:
        return ConicSize(self.matrix.size / 2)

    def recession(self, direction: cp.Expression, scales: Equilibration) -> Recession:
        norms = abs(self.matrix) @ self.argument_sizes(scales)
        return 0.0, [scaled(self.matrix, 1 / np.where(norms > 0, norms, 1)) @ direction == 0]
