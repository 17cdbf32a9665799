"""Norms and balls on disjoint groups of entries, with all groups of one kind handled at once."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from ..linalg.arrays import Array, DiagonalPlusLowRank, selector


@dataclass(frozen=True, eq=False)
class Groups(ABC):
    """Group g is a function of the next ``lengths[g]`` entries of ``x[columns] - centre``.

    ``sizes`` holds each group's weight, or its radius. Steps must be equal within a group.
    """

    columns: Array
    centre: Array
    lengths: Array
    sizes: Array
    polyhedral = False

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

    def norms(self, z: Array) -> Array:
        return np.sqrt(self.sums(z * z))

    @abstractmethod
    def prox(self, z: Array, steps: Array) -> Array:
        """The prox of centred entries, with one step a group."""

    @abstractmethod
    def jacobian(self, z: Array, steps: Array) -> DiagonalPlusLowRank:
        """Its Jacobian. The vectors are orthonormal, and the diagonal is constant under each."""

    def value(self, z: Array) -> float:
        return float(self.sizes @ self.norms(z))

    def norm_expression(self, z: cp.Expression) -> cp.Expression:
        return cp.norm(z, 2, axis=0)

    def norm_expressions(self, z: cp.Expression) -> Iterator[tuple[Array, cp.Expression]]:
        """The norms in CVXPY: one vector for the groups of each length, with their indices."""
        for length in np.unique(self.lengths):
            members = np.flatnonzero(self.lengths == length)
            yield (
                members,
                self.norm_expression(z[self.starts[members] + np.arange(length)[:, None]]),
            )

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

    polyhedral = True

    def norms(self, z: Array) -> Array:
        return np.maximum.reduceat(np.abs(z), self.starts)

    def norm_expression(self, z: cp.Expression) -> cp.Expression:
        return cp.max(cp.abs(z), axis=0)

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


class Balls(Groups):
    """The constraint ||z|| <= radius. The prox is a projection, so it ignores the steps."""

    dual_order: float  # of the norm that measures a normal vector

    def value(self, z: Array) -> float:
        return 0.0

    def project(self, z: Array) -> Array:
        return self.prox(z, np.ones(len(self.sizes)))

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

    polyhedral = True
    dual_order = np.inf

    @cached_property
    def _dual(self) -> MaximumNorms:
        return MaximumNorms(self.columns, self.centre, self.lengths, self.sizes)

    def norm_expression(self, z: cp.Expression) -> cp.Expression:
        return cp.sum(cp.abs(z), axis=0)

    def prox(self, z: Array, steps: Array) -> Array:
        return z - self._dual.prox(z, np.ones(len(steps)))

    def jacobian(self, z: Array, steps: Array) -> DiagonalPlusLowRank:
        dual = self._dual.jacobian(z, np.ones(len(steps)))
        return DiagonalPlusLowRank(1 - dual.diagonal, dual.vectors, -np.asarray(dual.weights))

    def farthest(self, direction: Array) -> Array:
        peaks = np.abs(direction) == self.spread(self._dual.norms(direction))
        return np.sign(direction) * peaks * self.spread(self.sizes / self.sums(1.0 * peaks))


class Conic(Groups):
    """The constraint that the entries lie in a cone that is its own dual."""

    @abstractmethod
    def project(self, z: Array) -> Array:
        """The nearest point of the cone."""


class SecondOrderCones(Conic):
    """The constraint ||z[1:]||_2 <= z[0]. ``sizes`` play no part."""

    def tails(self, z: Array) -> Array:
        """z without the first entry of each group."""
        tails = z.copy()
        tails[self.starts] = 0
        return tails

    def axes(self, z: Array) -> tuple[Array, Array, Array]:
        """The two eigenvalues of each group, smaller first, and the unit direction of its tail."""
        tails = self.tails(z)
        norms = self.norms(tails)
        return (
            z[self.starts] - norms,
            z[self.starts] + norms,
            tails / self.spread(np.maximum(norms, 1e-150)),
        )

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

    def embedded(self, matrix: DiagonalPlusLowRank, others: Array) -> DiagonalPlusLowRank:
        """The matrix on the cones' entries, and the diagonal ``others`` on the rest of x."""
        whole = others.copy()
        whole[self.columns] = matrix.diagonal
        return DiagonalPlusLowRank(
            whole, matrix.vectors @ selector(self.columns, len(whole)), matrix.weights
        )

    def value(self, z: Array) -> float:
        return 0.0

    def project(self, z: Array) -> Array:
        small, large, direction = self.axes(z)
        inside = self.spread(small >= 0)
        return np.where(
            inside, z, self.compose(np.maximum(small, 0), np.maximum(large, 0), direction)
        )

    def prox(self, z: Array, steps: Array) -> Array:
        return self.project(z)

    def jacobian(self, z: Array, steps: Array) -> DiagonalPlusLowRank:
        small, large, direction = self.axes(z)
        middle = np.where(small >= 0, 1, np.maximum(large, 0) / np.maximum(large - small, 1e-150))
        return self.scaling(
            middle, 1.0 * (small >= 0), 1.0 * ((large > 0) | (small >= 0)), direction
        )
