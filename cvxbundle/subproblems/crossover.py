"""Crossover: from a point near the optimum to the exact active set, by one bundle subproblem.

Entries whose side of a breakpoint is in doubt keep both their pieces. Each of the others is
replaced by its active piece, and those add up to one cut; entries that plainly sit on a breakpoint
are held there. In the metric of a Newton step, what is left is a small QP in the slopes of the
doubtful entries. An entry that crosses its breakpoint, or is held by too steep a slope, joins them.
When none does, the solution and its multipliers are exact.
"""

from collections import Counter
from contextlib import suppress
from dataclasses import replace
from math import inf
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import LinAlgError

from ..functions.composite import Composite
from ..functions.prox import Prox
from ..functions.smooth import Point
from ..interrupts import check_time
from ..linalg.arrays import Array, DiagonalPlusLowRank, largest
from ..linalg.equilibration import Equilibration
from .backend import Backend, SubproblemFailure
from .request import Proposal, Request
from .slopes import best_slopes
from .system import NewtonSolve, NewtonSystem

# The proximal weights of held and of free entries, in the estimate's metric.
HELD, FREE = 1e5, 1e-5
PASSES = 5  # proximal steps with one factor; each gains about as many digits as HELD has
AMBIGUOUS = 2.0  # e-folds of the Tapia indicator, within which an entry stays exact
LEAST_EXACT, MOST_EXACT = 6, 64
RESPONSE_ENTRIES = 2**19  # each exact entry costs a solve, so a large problem has fewer
HOPELESS = 2**18  # entries, among which so few exact ones settle nothing
CROSSING = 1e-6  # of the distance or slope at which the ambiguous entries were left
GRAZING = 1e-3  # of the same: where an entry ends that has no multiplier on either side
SETTLED = 1e-4  # of that distance: after a pass this short, the next would change nothing
EXACTNESS = 0.1  # of the gap: what moving the held entries onto their breakpoints may cost
STEADY = 0.1  # a crossing that a pass changes by a smaller share will not be undone
SIDES_AT_ONCE = 2**17  # entries in a block of right-hand sides


class Crossover:
    """It adds its Newton steps to the count in ``steps``."""

    def __init__(
        self,
        composite: Composite,
        scales: Equilibration,
        backend: Backend,
        system: NewtonSystem,
        steps: Counter[str],
    ) -> None:
        self.steps = steps
        self.composite, self.scales, self.backend, self.system = composite, scales, backend, system

    def solve(self, request: Request) -> Proposal:
        try:
            return _Subproblem(self, request).run()
        except LinAlgError as error:
            raise SubproblemFailure(f"A subproblem could not be factored ({error}).") from error


class _Model:
    """Each entry's nearest breakpoint, and its ``side`` of it: -1, 1, or 0 if it is held there."""

    def __init__(self, prox: Prox, x: Array, held: Array) -> None:
        self.prox, self._kink = prox, prox.inner_kinks
        self.nearest, self.least, self.most = np.zeros((3, len(x)))
        self.anchor(slice(None), x)
        # An entry with no breakpoint has one at infinity, and is on the left of it.
        side = np.where(
            np.isinf(self.least), 1, np.where(np.isinf(self.most), -1, np.sign(x - self.nearest))
        )
        self.side = np.where(held, 0, side)

    def anchor(self, entries: Any, x: Array) -> None:
        """Take the breakpoint that is nearest to x."""
        prox = self.prox
        lower, upper, kink = prox.lower[entries], prox.upper[entries], self._kink[entries]
        bound = np.where(x - lower < upper - x, lower, upper)
        self.nearest[entries] = nearest = np.where(abs(x - kink) < abs(x - bound), kink, bound)
        at, left, right = prox.kink[entries], -prox.below[entries], prox.above[entries]
        self.least[entries] = np.where(
            nearest == lower, -np.inf, np.where(nearest > at, right, left)
        )
        self.most[entries] = np.where(nearest == upper, np.inf, np.where(nearest < at, left, right))

    def cross(self, entries: Array, x: Array, slopes: Array) -> None:
        """Hold the free ones among these on the breakpoint that they passed; free the rest."""
        held = self.side[entries] == 0
        self.anchor(entries[~held], x[~held])
        self.side[entries] = held * np.where(slopes > self.most[entries], 1, -1)

    def slopes(self, estimates: Array) -> Array:
        held = np.clip(estimates, self.least, self.most)
        return np.where(self.side > 0, self.most, np.where(self.side < 0, self.least, held))

    def ends(self) -> tuple[Array, Array]:
        """The stretch on which each free entry's piece is h itself."""
        lower, upper, kink, nearest = self.prox.lower, self.prox.upper, self._kink, self.nearest
        below = np.where(self.side > 0, nearest, np.where(kink < nearest, kink, lower))
        above = np.where(
            self.side < 0, nearest, np.where(kink > nearest, np.minimum(kink, upper), upper)
        )
        return below, above


class _System(NamedTuple):
    """A factor, its held entries, and the proximal weights that hold those and the cones."""

    solve: NewtonSolve
    held: Array
    holds: DiagonalPlusLowRank


class _Subproblem:
    def __init__(self, form: Crossover, request: Request) -> None:
        if not (request.point and request.estimate):
            raise SubproblemFailure("Crossover has no point to start from.")
        self.form, self.request, self.estimate = form, request, request.estimate
        self.composite = composite = form.composite
        self.point, self.x = request.point, request.centre
        self.at = composite.nonlinear.at(self.x)
        self.pull, self.residual = self._linearised(self.point, request.v)
        self.model = _Model(composite.prox, self.x, self.estimate.indicators > 0)
        self.breaks = np.isfinite(self.model.nearest)
        self.slope_scale = np.sqrt(self.estimate.mu * self.estimate.metric)
        self.length_scale = self.estimate.mu / self.slope_scale

    def _linearised(self, point: Point, y: Array) -> tuple[Array, Array]:
        """The gradient of the Lagrangian without h, and the residual. NaN outside the domain."""
        at = self.composite.nonlinear.at(point.x)
        pull = self.composite.lagrangian_gradient(point, y, at=at)
        residual = self.composite.residual(point.x, at)
        return pull if point.finite and at.finite else np.nan * pull, residual

    def run(self) -> Proposal:
        model, clarity = self.model, np.abs(self.estimate.indicators)
        most = int(np.clip(RESPONSE_ENTRIES / max(len(clarity), 1), LEAST_EXACT, MOST_EXACT))
        count = int(np.clip((clarity < AMBIGUOUS).sum(), LEAST_EXACT, most))
        exact = np.argpartition(clarity, min(count, len(clarity) - 1))[:count]
        exact, slopes = exact[np.isfinite(clarity[exact])], self.estimate.subgradient
        exact = exact[: 0 if len(clarity) > HOPELESS else None]
        undecided = len(exact) > 0
        for rounds_left in range(self.estimate.rounds)[::-1]:
            check_time()
            if undecided:
                slopes = self._choose_sides(exact, slopes)
            x, y, found = self._step(slopes)
            if not np.isfinite(x).all():
                raise LinAlgError("the step overflowed")
            excess = self._excess(x, found)
            joining = crossed = np.flatnonzero(excess > CROSSING)
            if len(crossed) > most:  # those that only graze a breakpoint need no QP
                joining = np.flatnonzero(excess > GRAZING)
            if not (rounds_left and 0 < len(joining) <= min(most, self.estimate.most_joining)):
                break
            model.cross(crossed, x[crossed], found[crossed])
            # Where the QP itself misjudged a side, asking it again would not help.
            undecided = not np.isin(joining, exact).any()
            exact = np.union1d(joining, exact)
        x = self.composite.prox.project(np.where(model.side == 0, model.nearest, x))
        if self.composite.prox.second_order:
            x = self._tidy_cones(x, y)
        # The multiplier of a free row is exactly its slope.
        slacks = self.composite.slacks
        plain = ((self.composite.readers == 1) & ~self.composite.prox.grouped & (model.side != 0))[
            slacks
        ]
        y[self.composite.slack_rows[plain]] = (found + self.composite.f.slope)[slacks[plain]]
        return Proposal(x, y, np.ones(1), solved=not len(crossed))

    def _tidy_cones(self, x: Array, y: Array) -> Array:
        """Fit their entries to their rows, and in place their multipliers to their normals.

        Else entries that should be zero hold noise, which no relative test excuses.
        """
        composite, (on_edge, at_tip) = self.composite, self.estimate.cone_holds
        cones = composite.prox.second_order
        assert cones
        columns, rows = cones.columns, composite.row_of[cones.columns]
        x[columns] += composite.residual(x)[rows] * ~cones.spread(at_tip)
        x = composite.prox.project(x)
        one, direction = np.ones(len(on_edge)), cones.axes(x[columns] - cones.centre)[2]
        normals = cones.compose(2**0.5 * one, 0 * one, direction)
        sizes = cones.dots(y[rows], normals) * on_edge
        y[rows] = np.where(cones.spread(at_tip), y[rows], cones.spread(sizes) * normals)
        return x

    def _system(self, held: Array) -> _System:
        metric, cones = self.estimate.metric, self.composite.prox.second_order
        loose, holding_weights = FREE * metric * (self.breaks & ~held), HELD * metric * held
        whole = holds = DiagonalPlusLowRank(holding_weights)
        if cones:
            columns, (on_edge, at_tip) = cones.columns, self.estimate.cone_holds
            on_edge, scale = on_edge | at_tip, metric[columns[cones.starts]]
            small, large, direction = cones.axes(self.x[columns] - cones.centre)
            multiplier = cones.axes(-self.estimate.subgradient[columns])[1] * on_edge
            loose[columns] = cones.spread(FREE * scale * ~on_edge)
            tip, curvature = HELD * scale * at_tip, multiplier / (large - small + 1e-300) * ~at_tip
            edge = np.maximum(HELD * scale * on_edge, HELD * curvature)
            rest = direction, holding_weights, self.form.system.one_vector
            holds = cones.embedded((tip, edge, tip), *rest)
            whole = cones.embedded((tip + curvature, edge, tip + FREE * curvature), *rest)
        whole = replace(whole, diagonal=whole.diagonal + loose)
        state = self.point, self.at, self.request.v
        solve = self.form.system.factor(self.composite, self.form.scales, state, whole)
        return _System(solve, held, holds)

    def _aims(
        self, system: _System, x: Array, slopes: Array, normals: Array
    ) -> tuple[Array, Array]:
        """The slopes of h, with ``normals`` turned to the cones' own at x; and the holds' pull."""
        target, slopes = np.where(system.held, self.model.nearest, x), slopes.copy()
        if cones := self.composite.prox.second_order:
            columns, (on_edge, at_tip) = cones.columns, self.estimate.cone_holds
            on_edge = on_edge | at_tip
            small, large, direction = cones.axes(x[columns] - cones.centre)
            multiplier = cones.axes(-normals[columns])[1] * on_edge
            along_edge = -cones.compose(multiplier, 0 * large, direction)
            slopes[columns] = np.where(cones.spread(at_tip), normals[columns], along_edge)
            target[columns] = cones.centre + cones.compose(
                small * ~on_edge, large * ~at_tip, direction
            )
        return slopes, system.holds @ (target - x)

    def _first_side(self, system: _System, slopes: Array) -> Array:
        slopes, holding = self._aims(system, self.x, slopes, self.estimate.subgradient)
        return holding - self.pull - slopes

    def _choose_sides(self, exact: Array, estimates: Array) -> Array:
        model, size = self.model, len(self.x)
        model.side[exact] = 0
        slopes, held = model.slopes(estimates), model.side == 0
        held[exact] = False
        system = self._system(held)
        solve, side = system.solve, self._first_side(system, slopes)
        step = solve(side, -self.residual, CROSSING * self.estimate.mu)[0]
        offsets, scales = (self.x + step - model.nearest)[exact], self.slope_scale[exact]
        response = []
        for part in np.array_split(exact, min(len(exact), 1 + len(exact) * size // SIDES_AT_ONCE)):
            pushes = np.zeros((size, len(part)))
            pushes[part, np.arange(len(part))] = 1
            response.append(solve(pushes, np.zeros((len(self.residual), len(part))), inf)[0][exact])
        hessian = np.hstack(response) * np.outer(scales, scales) / self.estimate.mu
        limits = ((ends - slopes)[exact] / scales for ends in (model.least, model.most))
        with suppress(SubproblemFailure):  # they stay held, and the path goes on if that is wrong
            move, model.side[exact] = best_slopes(
                self.form.backend,
                (hessian + hessian.T) / 2,
                offsets / self.length_scale[exact],
                *limits,
            )
            slopes[exact] += scales * move
        return slopes

    def _step(self, estimates: Array) -> tuple[Array, Array, Array]:
        """x, y and the slopes of h, with every entry on the side that it has been given."""
        held, slopes = self.model.side == 0, self.model.slopes(estimates)
        system, weights = self._system(held), HELD * self.estimate.metric * held
        x, y, residual, length, worst = self.x, self.request.v, self.residual, inf, inf
        side = self._first_side(system, slopes)
        for _ in range(PASSES):
            dx, dy = system.solve(side, -residual, CROSSING * self.estimate.mu)
            x, y = x + dx, y + dy
            self.form.steps["newton"] += 1
            slopes = slopes + weights * (off := np.where(held, x - self.model.nearest, 0))
            previous, length = length, largest(dx / self.length_scale)
            if not (length < previous and (length > SETTLED or self._is_costly_to_round(off))):
                break
            before, worst = worst, float(self._excess(x, slopes).max())
            if worst > GRAZING and abs(worst - before) < STEADY * worst:
                break
            pull, residual = self._linearised(self.composite.f.evaluate(x), y)
            if not np.isfinite(pull).all():
                break
            turned, holding = self._aims(system, x, slopes, -pull)
            side = holding - pull - turned
        return x, y, slopes

    def _is_costly_to_round(self, distances: Array) -> bool:
        """Moving held entries onto their breakpoints moves the rows, which a steep kink charges."""
        composite = self.composite
        steepness = composite.prox.slopes()[composite.slacks]
        if not steepness.any():
            return False
        changes = np.abs(composite.A @ distances)[composite.slack_rows]
        return bool(steepness @ changes > EXACTNESS * self.estimate.mu * len(distances))

    def _excess(self, x: Array, slopes: Array) -> Array:
        """How far each entry is past its breakpoint, or its slope outside the subgradients."""
        model = self.model
        below, above = model.ends()
        too_steep = np.maximum(model.least - slopes, slopes - model.most) / self.slope_scale
        too_far = np.maximum(below - x, x - above) / self.length_scale
        return np.where(model.side == 0, too_steep, too_far)
