"""The part of h that has a cheap prox."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from ..linalg.arrays import Array, DiagonalPlusLowRank, selector
from .groups import Balls, Groups, SecondOrderCones


@dataclass(frozen=True, eq=False)
class Prox:
    """For each entry a box and one kink; or, on entries with neither, a group norm or ball.

    Entry j costs ``below[j] * max(kink[j] - x, 0) + above[j] * max(x - kink[j], 0)``.
    """

    lower: Array
    upper: Array
    kink: Array
    below: Array
    above: Array
    groups: tuple[Groups, ...] = ()

    @cached_property
    def kinked(self) -> Array:
        return np.flatnonzero(self.below + self.above)

    @cached_property
    def bounded(self) -> bool:
        return bool(np.isfinite(self.lower).any() or np.isfinite(self.upper).any())

    @cached_property
    def grouped(self) -> Array:
        mask = np.zeros(len(self.lower), bool)
        for g in self.groups:
            mask[g.columns] = True
        return mask

    @property
    def balls(self) -> list[Balls]:
        return [groups for groups in self.groups if isinstance(groups, Balls)]

    @property
    def cones(self) -> SecondOrderCones | None:
        return next((g for g in self.groups if isinstance(g, SecondOrderCones)), None)

    def value(self, x: Array) -> float:
        """The value at a point of the domain."""
        offset = x - self.kink
        total = float(np.maximum(self.above * offset, -self.below * offset).sum())
        return total + sum(g.value(x[g.columns] - g.centre) for g in self.groups)

    def project(self, x: Array) -> Array:
        result = np.clip(x, self.lower, self.upper)
        for g in self.groups:
            if isinstance(g, Balls | SecondOrderCones):
                result[g.columns] = g.centre + g.project(x[g.columns] - g.centre)
        return result

    def _shrink(self, z: Array, steps: Array) -> Array:
        if not len(self.kinked):
            return z.copy()
        # Exactly the kink inside the dead zone, which subtracting a clipped value would not give.
        return np.minimum(np.maximum(self.kink, z - steps * self.above), z + steps * self.below)

    def prox(self, z: Array, steps: Array) -> Array:
        """Minimise ``h(x) + sum((x - z)**2 / steps) / 2``."""
        x = self._shrink(z, steps)
        if self.bounded:
            np.minimum(np.maximum(x, self.lower, out=x), self.upper, out=x)
        for g in self.groups:
            x[g.columns] = g.centre + g.prox(z[g.columns] - g.centre, steps[g.columns[g.starts]])
        return x

    def jacobian(self, z: Array, steps: Array) -> DiagonalPlusLowRank:
        """A generalised Jacobian of ``prox``."""
        x = self._shrink(z, steps)
        free = (x >= self.lower) & (x <= self.upper) & (self.lower < self.upper)
        free[self.kinked] &= (x != self.kink)[self.kinked]
        diagonal = free.astype(float)
        if not self.groups:
            return DiagonalPlusLowRank(diagonal)
        vectors, weights = [], []
        for g in self.groups:
            part = g.jacobian(z[g.columns] - g.centre, steps[g.columns[g.starts]])
            diagonal[g.columns] = part.diagonal
            vectors.append(part.vectors @ selector(g.columns, len(z)))
            weights.append(np.asarray(part.weights))
        all_weights = np.concatenate(weights)
        used = np.flatnonzero(all_weights)
        if not len(used):
            return DiagonalPlusLowRank(diagonal)
        return DiagonalPlusLowRank(diagonal, sp.vstack(vectors).tocsr()[used], all_weights[used])

    def evened(self, positive: Array) -> Array:
        """Replace the numbers in each group by their geometric mean."""
        result = positive.copy()
        for g in self.groups:
            result[g.columns] = g.spread(np.exp(g.sums(np.log(positive[g.columns])) / g.lengths))
        return result

    def slopes(self) -> Array:
        """The steepest slope in each entry."""
        result = np.maximum(self.below, self.above)
        for g in self.groups:
            if not isinstance(g, Balls | SecondOrderCones):
                result[g.columns] = g.spread(g.sizes / np.sqrt(g.lengths))
        return result

    def _kink_part(self, x: Array, subgradient: Array) -> Array:
        least = np.where(x > self.kink, self.above, -self.below)
        most = np.where(x < self.kink, -self.below, self.above)
        return np.clip(subgradient, least, most)

    def subgradient(self, x: Array, z: Array, steps: Array) -> Array:
        """The subgradient at ``x = prox(z, steps)``, exact even where the step is lost in z."""
        estimate = (z - x) / steps
        within = self._kink_part(x, estimate)
        pushed = np.where(estimate > within, x >= self.upper, x <= self.lower)
        return np.where(pushed | self.grouped, estimate, within)

    def normal_part(self, x: Array, subgradient: Array) -> Array:
        """What the box must supply of a subgradient at x, after the kinks have done their most."""
        return subgradient - self._kink_part(x, subgradient)

    def with_bounds(self, lower: Array, upper: Array) -> Prox:
        return replace(self, lower=lower, upper=upper)

    def shifted(self, origin: Array) -> Prox:
        """``x -> h(origin + x)``."""
        groups = tuple(replace(g, centre=g.centre - origin[g.columns]) for g in self.groups)
        kink = np.where(self.below + self.above > 0, self.kink - origin, 0.0)
        return replace(
            self, lower=self.lower - origin, upper=self.upper - origin, kink=kink, groups=groups
        )
