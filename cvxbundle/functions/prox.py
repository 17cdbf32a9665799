"""The part of h that has a cheap prox."""

from __future__ import annotations

from contextlib import nullcontext
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from operator import and_
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..conic.program import ConeProgram
from ..linalg.arrays import Array, DiagonalPlusLowRank, selector
from .blocks import Ability, Block, ConicSize
from .groups import Balls, Groups, SecondOrderCones
from .small_matrices import SmallMatrices, batched
from .spectral import Spectral


@dataclass(frozen=True, eq=False)
class Prox(Block):
    """For each entry two bounds and one kink; or, on entries with neither, a group norm or ball.

    Entry j costs ``below[j] * max(kink[j] - x, 0) + above[j] * max(x - kink[j], 0)``.
    """

    lower: Array
    upper: Array
    kink: Array
    below: Array
    above: Array
    groups: tuple[Groups, ...] = ()

    @cached_property
    def abilities(self) -> Ability:
        entrywise = Ability.PROX | Ability.JACOBIAN | Ability.BARRIER | Ability.CONIC | Ability.QP
        shared = reduce(and_, (g.abilities for g in self.groups), entrywise)
        mixed = all(g.abilities & (Ability.BARRIER | Ability.ENVELOPE) for g in self.groups)
        return shared | Ability.ENVELOPE if mixed and self.implicit else shared

    @cached_property
    def has_kink(self) -> Array:
        return self.below + self.above > 0

    @cached_property
    def kinked(self) -> Array:
        return np.flatnonzero(self.has_kink)

    @cached_property
    def inner_kinks(self) -> Array:
        """Each entry's kink if it lies strictly between its bounds, or else inf."""
        inside = self.has_kink & (self.lower < self.kink) & (self.kink < self.upper)
        return np.where(inside, self.kink, np.inf)

    @property
    def breakpoints(self) -> Array:
        """Three rows: where each entry's slope jumps. Those that it lacks are infinite."""
        return np.array([self.inner_kinks, self.lower, self.upper])

    def reads(self, width: int) -> Array:
        return self.grouped | self.has_kink | np.isfinite(self.lower) | np.isfinite(self.upper)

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
    def second_order(self) -> SecondOrderCones | None:
        return next((g for g in self.groups if isinstance(g, SecondOrderCones)), None)

    @cached_property
    def implicit(self) -> list[Groups]:
        """Groups whose prox is costly and mixes all their entries, as a decomposition does."""
        return [g for g in self.groups if Ability.JACOBIAN not in g.abilities]

    @cached_property
    def batches(self) -> tuple[Groups, ...]:
        """The groups, with many small matrices as one."""
        return tuple(batched(self.groups))

    @cached_property
    def matrix_batches(self) -> list[Spectral | SmallMatrices]:
        return [g for g in self.batches if isinstance(g, Spectral | SmallMatrices)]

    @property
    def has_many_matrices(self) -> bool:
        """If so, Python's overhead makes Newton steps on them slow."""
        return len(self.matrix_batches) < len(self.implicit)

    def value(self, x: Array) -> float:
        total = 0.0
        if len(self.kinked):
            offset = x - self.kink
            total = float(np.maximum(self.above * offset, -self.below * offset).sum())
        return total + sum(g.value(x[g.columns] - g.centre) for g in self.batches)

    def project(self, x: Array) -> Array:
        result = np.clip(x, self.lower, self.upper)
        for g in self.batches:
            if g.is_constraint:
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
        for g in self.batches:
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
        vectors, weights, blocks = [], [np.zeros(0)], list[Any]()
        for g in self.batches:
            part = g.jacobian(z[g.columns] - g.centre, steps[g.columns[g.starts]])
            diagonal[g.columns] = part.diagonal
            blocks += part.blocks
            if part.weights is not None:
                vectors.append(part.vectors @ selector(g.columns, len(z)))
                weights.append(part.weights)
        all_weights = np.concatenate(weights)
        used = np.flatnonzero(all_weights)
        if not len(used):
            return DiagonalPlusLowRank(diagonal, blocks=tuple(blocks))
        return DiagonalPlusLowRank(
            diagonal, sp.vstack(vectors).tocsr()[used], all_weights[used], tuple(blocks)
        )

    def evened(self, metric: Array) -> Array:
        """The nearest metric that each group's prox can take, by the geometric mean."""
        result = metric.copy()
        for g in self.batches:
            logs = np.log(metric[g.columns] / g.multiplicity)
            result[g.columns] = np.exp(g.means(logs)) * g.multiplicity
        return result

    def nearby_subgradient(
        self, x: Array, pull: Array, steps: Array, *, from_prox: bool = False
    ) -> tuple[Array, Array]:
        """A point near x, and a subgradient there that is near ``-pull``.

        An x ``from_prox`` is the result of a step, and not of a projection, so one may be at hand.
        """
        known = [(g, g.known_subgradient(x[g.columns] - g.centre)) for g in self.batches]
        known = [(g, found if from_prox else None) for g, found in known]
        rest, (near, subgradient) = self, np.empty((2, len(x)))
        if settled := sum(len(found) for _, found in known if found is not None):
            rest = replace(self, groups=tuple(g for g, found in known if found is None))
        if settled < len(x):
            steps = 1 / rest.evened(1 / steps) if rest.groups else steps
            target = x - steps * pull
            near = rest.prox(target, steps)
            subgradient = rest.subgradient(near, target, steps)
        for g, found in known:
            if found is not None:
                near[g.columns], subgradient[g.columns] = x[g.columns], found
        return near, subgradient

    def slopes(self) -> Array:
        """The steepest slope in each entry."""
        result = np.maximum(self.below, self.above)
        for g in self.batches:
            if not g.is_constraint:
                result[g.columns] = g.spread(g.sizes / np.sqrt(g.lengths))
        return result

    def _kink_part(self, x: Array, subgradient: Array) -> Array:
        if not len(self.kinked):
            return np.zeros(len(x))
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
        """What the bounds must supply of a subgradient at x, after the kinks have done all."""
        return subgradient - self._kink_part(x, subgradient)

    def with_bounds(self, lower: Array, upper: Array) -> Prox:
        return replace(self, lower=lower, upper=upper)

    def shifted(self, origin: Array) -> Prox:
        groups = tuple(replace(g, centre=g.centre - origin[g.columns]) for g in self.groups)
        kink = np.where(self.has_kink, self.kink - origin, 0.0)
        return Prox(self.lower - origin, self.upper - origin, kink, self.below, self.above, groups)

    def domain(self) -> Prox:
        groups, zero = tuple(g for g in self.groups if g.is_constraint), np.zeros(len(self.kink))
        return Prox(self.lower, self.upper, zero, zero, zero, groups)

    def conic(self, program: ConeProgram) -> None:
        scales, fixed = program.scales.columns, self.lower == self.upper
        for require, sign, limits, mask in (
            (program.zero, 1, self.lower, fixed),
            (program.nonnegative, 1, self.lower, np.isfinite(self.lower) & ~fixed),
            (program.nonnegative, -1, self.upper, np.isfinite(self.upper) & ~fixed),
        ):
            if mask.any():
                with program.domain():
                    require(program.x(mask, limits[mask], sign * scales[mask]))
        if len(at := self.kinked):
            z = program.x(at, self.kink[at], scales[at])
            weights = scales[at] / program.scales.objective
            program.charge_kinks(z, weights * self.below[at], weights * self.above[at])
        for g in self.groups:
            own = scales[g.columns[g.starts]]
            with program.domain() if g.is_constraint else nullcontext():
                g.conic(program, program.x(g.columns, g.centre, g.spread(own)), own)

    def conic_size(self) -> ConicSize:
        return reduce(ConicSize.plus, (g.conic_size() for g in self.batches), ConicSize())
