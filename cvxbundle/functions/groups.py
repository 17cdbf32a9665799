"""Norms and balls on disjoint groups of entries, with all groups of one kind handled at once."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from ..conic.cones import ConeSizes
from ..conic.program import ConeProgram
from ..conic.vector import Vector
from ..linalg.arrays import Array, DiagonalPlusLowRank, csr
from .blocks import Ability, ConicSize

ROUND = 1e-12  # a relative difference in a cone's eigenvalues, below which it is rounding


@dataclass(frozen=True, eq=False)
class Groups(ABC):
    """Group g is a function of the next ``lengths[g]`` entries of ``x[columns] - centre``.

    ``sizes`` holds each group's weight, or its radius. Steps must be equal within a group.
    """

    columns: Array
    centre: Array
    lengths: Array
    sizes: Array
    abilities = Ability.PROX | Ability.JACOBIAN | Ability.CONIC
    is_constraint = False
    decomposition_size = 0  # the order of a matrix that its prox decomposes

    @cached_property
    def starts(self) -> Array:
        return np.cumsum(self.lengths) - self.lengths

    @cached_property
    def multiplicity(self) -> Array:
        """How often each entry counts in the distance. Steps must go by its inverse."""
        return np.ones(len(self.columns))

    def known_subgradient(self, z: Array) -> Array | None:
        """A subgradient at z, if one is at hand and a prox would be costly."""
        return None

    def spread(self, per_group: Array) -> Array:
        return np.repeat(per_group, self.lengths)

    def sums(self, per_entry: Array) -> Array:
        return np.add.reduceat(per_entry, self.starts)

    def means(self, per_entry: Array) -> Array:
        """For each entry, that of its group."""
        return self.spread(self.sums(per_entry) / self.lengths)

    @cached_property
    def _are_alike(self) -> bool:
        return len(self.lengths) > 1 and not np.ptp(self.lengths)

    def dots(self, u: Array, v: Array) -> Array:
        if not self._are_alike:
            return self.sums(u * v)
        shape = len(self.lengths), -1
        return np.einsum("ij,ij->i", u.reshape(shape), v.reshape(shape))

    def norms(self, z: Array) -> Array:
        return np.sqrt(self.dots(z, z))

    @abstractmethod
    def prox(self, z: Array, steps: Array) -> Array:
        """The prox of centred entries, with one step a group."""

    @abstractmethod
    def jacobian(self, z: Array, steps: Array) -> DiagonalPlusLowRank:
        """Its Jacobian. The vectors are orthonormal, and the diagonal is constant under each."""

    def value(self, z: Array) -> float:
        return float(self.sizes @ self.norms(z))

    def project(self, z: Array) -> Array:
        """The nearest point of its domain."""
        return z

    def conic(self, program: ConeProgram, z: Vector, scales: Array) -> None:
        """Write it for the centred entries divided by ``scales``, which has one for each group."""
        tops = program.new(len(scales))
        program.charge(tops.times(self.sizes * scales / program.scales.objective))
        self.bound_norms(program, tops, z)

    def bound_norms(self, program: ConeProgram, tops: Vector, z: Vector) -> None:
        program.add_norms(tops, z, self.lengths)

    def conic_size(self) -> ConicSize:
        return ConicSize()

    def _with_vectors(self, diagonal: Array, entries: Array, weights: Array) -> DiagonalPlusLowRank:
        lengths = np.sqrt(self.sums(entries * entries))
        unit = entries / self.spread(np.where(lengths > 0, lengths, 1))
        vectors = sp.csr_array((unit, np.arange(len(unit)), np.append(self.starts, len(unit))))
        return DiagonalPlusLowRank(diagonal, vectors, weights)


class EuclideanNorms(Groups):
    """weight * ||z||_2."""

    def _shrinkage(self, z: Array, steps: Array) -> Array:
        return np.maximum(1 - steps * self.sizes / np.maximum(self.norms(z), 1e-150), 0)

    def prox(self, z: Array, steps: Array) -> Array:
        return z * self.spread(self._shrinkage(z, steps))

    def jacobian(self, z: Array, steps: Array) -> DiagonalPlusLowRank:
        kept = self._shrinkage(z, steps)
        return self._with_vectors(self.spread(kept), z, (kept > 0) * (1 - kept))


class MaximumNorms(Groups):
    """weight * ||z||_inf."""

    abilities = Groups.abilities | Ability.QP

    def norms(self, z: Array) -> Array:
        return np.maximum.reduceat(np.abs(z), self.starts)

    def bound_norms(self, program: ConeProgram, tops: Vector, z: Vector) -> None:
        for sign in (1.0, -1.0):
            program.nonnegative(Vector.of(self.spread(tops.entries)).plus(z.times(sign)))

    def _caps(self, z: Array, steps: Array) -> Array:
        """The level at which clipping removes ``step * weight`` from a group's l1 norm."""
        caps = np.empty(len(self.lengths))
        for length in np.unique(self.lengths):
            members = np.flatnonzero(self.lengths == length)
            ordered = -np.sort(-np.abs(z[self.starts[members, None] + np.arange(length)]))
            excess = ordered.cumsum(axis=1) - (steps * self.sizes)[members, None]
            caps[members] = (excess / np.arange(1, length + 1)).max(axis=1)
        return self.spread(np.maximum(caps, 0))

    def prox(self, z: Array, steps: Array) -> Array:
        caps = self._caps(z, steps)
        return np.clip(z, -caps, caps)

    def jacobian(self, z: Array, steps: Array) -> DiagonalPlusLowRank:
        caps = self._caps(z, steps)
        free = np.abs(z) < caps
        tied = np.sign(z) * (~free & (caps > 0))
        return self._with_vectors(free.astype(float), tied, 1.0 * (caps[self.starts] > 0))


class Constraints(Groups):
    """The prox is a projection, so it ignores the steps."""

    is_constraint = True

    def value(self, z: Array) -> float:
        return 0.0

    def project(self, z: Array) -> Array:
        return self.prox(z, np.ones(len(self.sizes)))


class Balls(Constraints):
    """The constraint ||z|| <= radius."""

    dual_order: float  # of the norm that measures a normal vector

    def conic(self, program: ConeProgram, z: Vector, scales: Array) -> None:
        self.bound_norms(program, Vector.constant(self.sizes / scales), z)

    @abstractmethod
    def farthest(self, direction: Array) -> Array:
        """The point of each ball that lies farthest in a direction."""


class EuclideanBalls(Balls):
    """||z||_2 <= radius."""

    dual_order = 2

    def _ratios(self, z: Array) -> Array:
        return self.sizes / np.maximum(self.norms(z), 1e-150)

    def prox(self, z: Array, steps: Array) -> Array:
        return z * self.spread(np.minimum(self._ratios(z), 1))

    def jacobian(self, z: Array, steps: Array) -> DiagonalPlusLowRank:
        kept = np.minimum(self._ratios(z), 1)
        return self._with_vectors(self.spread(kept), z, -kept * (kept < 1))

    def farthest(self, direction: Array) -> Array:
        return direction * self.spread(self._ratios(direction))


class AbsoluteBalls(Balls):
    """||z||_1 <= radius. Its projection is what the prox of the infinity-norm leaves over."""

    abilities = Groups.abilities | Ability.QP
    dual_order = np.inf

    @cached_property
    def _dual(self) -> MaximumNorms:
        return MaximumNorms(self.columns, self.centre, self.lengths, self.sizes)

    def bound_norms(self, program: ConeProgram, tops: Vector, z: Vector) -> None:
        sums = program.absolute(z).added_into(self.spread(np.arange(tops.size)), tops.size)
        program.nonnegative(tops.minus(sums))

    def prox(self, z: Array, steps: Array) -> Array:
        return z - self._dual.prox(z, np.ones(len(steps)))

    def jacobian(self, z: Array, steps: Array) -> DiagonalPlusLowRank:
        dual = self._dual.jacobian(z, np.ones(len(steps)))
        return DiagonalPlusLowRank(1 - dual.diagonal, dual.vectors, -np.asarray(dual.weights))

    def farthest(self, direction: Array) -> Array:
        peaks = np.abs(direction) == self.spread(self._dual.norms(direction))
        return np.sign(direction) * peaks * self.spread(self.sizes / self.sums(1.0 * peaks))


class SelfDualCones(Constraints):
    """The constraint that the entries lie in a cone that is its own dual."""


class SecondOrderCones(SelfDualCones):
    """The constraint ||z[1:]||_2 <= z[0]. ``sizes`` play no part."""

    abilities = Groups.abilities | Ability.BARRIER

    def conic(self, program: ConeProgram, z: Vector, scales: Array) -> None:
        program.require(z, ConeSizes(second_order=tuple(self.lengths.tolist())))

    def axes(self, z: Array) -> tuple[Array, Array, Array]:
        """The two eigenvalues of each group, smaller first, and the unit direction of its tail."""
        heads, tails = z[self.starts], z.copy()
        tails[self.starts] = 0
        norms = self.norms(tails)
        return heads - norms, heads + norms, tails / self.spread(np.maximum(norms, 1e-150))

    def compose(self, small: Array, large: Array, direction: Array) -> Array:
        """The inverse of ``axes``."""
        z = direction * self.spread((large - small) / 2)
        z[self.starts] = (large + small) / 2
        return z

    def scaling(
        self, middle: Array, small: Array, large: Array, direction: Array
    ) -> DiagonalPlusLowRank:
        """The matrix with eigenvalues ``small`` and ``large`` on the axes, else ``middle``."""
        one, starts = np.full(len(middle), np.sqrt(2)), np.append(self.starts, len(direction))
        axes = (self.compose(one, 0 * one, direction), self.compose(0 * one, one, direction))
        vectors = sp.vstack([sp.csr_array((axis, np.arange(len(axis)), starts)) for axis in axes])
        return DiagonalPlusLowRank(
            self.spread(middle), vectors.tocsr(), np.append(small - middle, large - middle)
        )

    def _with_one_vector(
        self, middle: Array, small: Array, large: Array, direction: Array
    ) -> DiagonalPlusLowRank:
        """The same, if the axes' mean is at least ``middle``. A head's diagonal may be negative.

        On the head and the direction the matrix is ``[[a, b], [b, a]]``. With ``c = a - middle``,
        the vector ``(b / c, direction)`` of weight c leaves ``a - b^2 / c`` on the head.
        """
        first, second = small - middle, large - middle  # in which nothing large cancels
        mean = (first + second) / 2
        c = np.maximum(mean, ROUND * middle + 1e-300)
        diagonal, entries = self.spread(middle), direction.copy()
        diagonal[self.starts] += (first * second + mean * (c - mean)) / c
        entries[self.starts] = (second - first) / (2 * c)
        starts = np.append(self.starts, len(entries))
        vectors = csr(entries, np.arange(len(entries)), starts, (len(c), len(entries)))
        return DiagonalPlusLowRank(diagonal, vectors, c)

    def embedded(
        self,
        eigenvalues: tuple[Array, Array, Array],
        direction: Array,
        others: Array,
        one_vector: bool,
    ) -> DiagonalPlusLowRank:
        """The ``scaling`` on the cones' entries, and the diagonal ``others`` on the rest of x."""
        form = self._with_one_vector if one_vector else self.scaling
        matrix, whole = form(*eigenvalues, direction), others.copy()
        whole[self.columns], vectors = matrix.diagonal, matrix.vectors
        assert vectors is not None
        shape = vectors.shape[0], len(whole)
        vectors = csr(vectors.data, self.columns[vectors.indices], vectors.indptr, shape)
        return DiagonalPlusLowRank(whole, vectors, matrix.weights)

    def prox(self, z: Array, steps: Array) -> Array:
        small, large, direction = self.axes(z)
        nearest = self.compose(np.maximum(small, 0), np.maximum(large, 0), direction)
        return np.where(self.spread(small >= 0), z, nearest)

    def jacobian(self, z: Array, steps: Array) -> DiagonalPlusLowRank:
        small, large, direction = self.axes(z)
        middle = np.where(small >= 0, 1, np.maximum(large, 0) / np.maximum(large - small, 1e-150))
        return self.scaling(
            middle, 1.0 * (small >= 0), 1.0 * ((large > 0) | (small >= 0)), direction
        )
