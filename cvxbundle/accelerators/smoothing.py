"""Place the centre of a row-wise bundle step by following the smoothed problem's path."""

from collections.abc import Iterator
from dataclasses import replace
from math import inf
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import LinAlgError

from ..functions.smooth import Point
from ..linalg.arrays import Array, largest
from ..methods.iteration import Iteration
from ..subproblems.request import Guide
from ..subproblems.rows import AMBIGUOUS, RowForm
from .base import Accelerator, Hints, Offer, View
from .path import Path
from .path_starts import Waypoint, start_cold, start_warm

FIRST_GAP, NEXT_GAP = 1e-6, 1e-2  # relative to the value; then by this factor for each bundle step
ZERO_VALUE = 1e-6  # of the first gap: a smaller value is no yardstick
NEARLY_FEASIBLE = 1e-4  # in natural units
MOST_STEPS, IDLE_STEPS, IDLE_GAIN = 200, 12, 0.5  # it gives up after so many with so little gain
BLOCKED, BLOCKED_STEPS, BOLDER = 0.03, 4, 30  # so many steps this short call for a bolder start
NOISY_STEPS = 3
CLOSE = 1e-2  # an error from which a step has found the corners, or nearly all of them
HINDSIGHT = 100  # an entry's firmness is read from its metric when the gap was this much wider
RUNAWAY = 1e4  # growth in x or y from which they are shown to the verdicts
WARM_ROUNDS = 6  # of rows joining the model, in a step that has no smoothing to guide it
WAYPOINTS = 1e-1, 3e-3, 1e-4  # the relative gaps at which the path is kept for the next solve


class _Mark(NamedTuple):
    gap: float
    metric: Array
    axial: Array


class _Entry(NamedTuple):
    shortfall: float
    violation: float
    length: float


class Smoother(Accelerator):
    note = "Smoothed Newton steps placed the centre."

    def __init__(self, view: View) -> None:
        super().__init__(view)
        form: Any = self.iteration.primal
        self.path = Path(self.composite, form.system, view.units, self.iteration.point)
        self._tolerance, self._error, self._exhausted, self._boldness = FIRST_GAP, inf, False, 1.0
        self._log: list[_Entry] = []
        self._marks: list[_Mark] = []
        self._landed: tuple[Point, Array] | None = None
        self._repeating = False

    @staticmethod
    def suits(iteration: Iteration) -> bool:
        return isinstance(iteration.primal, RowForm)

    def before_step(self) -> Iterator[Offer]:
        landed, self._landed = self._landed, None
        if landed and self.view.error < CLOSE:
            # A step is exact on flat pieces of h only. On a cone, one more squares its error.
            self._repeating = True
            yield Offer(centre=landed[0], multipliers=landed[1], guide=self._landing(*landed))
            return
        self._repeating = False
        if self._exhausted:
            return
        path, trail = self.path, self.view.trail
        landing, trail.landing = trail.landing, None
        if landing and not self.view.count and np.array_equal(landing[0], path.corners.pattern):
            # After a small change, the bundle step alone finds the few corners that differ.
            trail.misses += 1
            if trail.misses.bit_count() == 1:
                yield Offer(guide=landing[1])
                return
        try:
            if not self._log:
                self._start()
                yield Offer()  # the stage may leave, now that it knows what a step costs
            while not (self._exhausted or self._error <= self._tolerance):
                path.step()
                self._remember()
                yield Offer(draft=(path.point, path.y), hints=self._hints())
                self._review()
                if self._at_rounding():
                    break
            if self.view.count and not (path.quadratic or self._exhausted):
                # Towards the edge of a logarithm's domain, no narrowing step is nearly linear.
                path.settle()
        except LinAlgError:
            self._exhausted = True
        self._tolerance = NEXT_GAP * min(self._tolerance, self._error)
        self._exhausted |= not self._error
        if self._marks:
            yield Offer(centre=path.point, multipliers=path.y, guide=self._guide())

    def after_step(self, point: Point) -> Offer | None:
        if self.path.round and self._log and not self._repeating:
            self._landed = point, self.iteration.v
        return None

    def on_passing(self, point: Point, y: Array) -> Offer | None:
        if guide := self._landing(point, y):
            self.view.trail.landing = self.path.corners.pattern, guide
            self.view.trail.misses *= bool(self._log)
        return None

    def _landing(self, point: Point, y: Array) -> Guide | None:
        """The guide for a step from the corners that a point lies on."""
        guide, prox, x = self.iteration.steps.guide, self.composite.prox, point.x
        if guide is None:
            return None
        held = (x == prox.lower) | (x == prox.upper)
        held |= (x == prox.kink) & (prox.below + prox.above > 0)
        slopes = -point.gradient - self.composite.tangent(x).A.adjoint(y)
        firmness = np.where(held, inf, -inf)
        return replace(guide, firmness=firmness, subgradient=slopes, rounds=WARM_ROUNDS)

    def points(self) -> Iterator[tuple[Point, Array]]:
        """Its own point, in case the bundle step did worse."""
        if self._log:
            x = self.composite.prox.project(self.path.point.x)
            yield self.composite.f.evaluate(x), self.path.y

    def _start(self) -> None:
        path, trail = self.path, self.view.trail.waypoints
        warm = start_warm(path, trail)
        if not warm:
            # A guess lies on corners, where the path cannot be joined.
            path.move_to((self.view.anchor, None))
            start_cold(path)
        self._first_gap = path.gap / (WAYPOINTS[len(trail) - 1] * ZERO_VALUE**0.5 if warm else 1)
        self._first_sizes, self._marks = self._sizes(), [self._mark()]

    def _sizes(self) -> Array:
        path, units = self.path, self.view.units
        sizes = (
            largest(path.point.x / units.columns),
            largest(path.y * units.rows) / units.objective,
        )
        return np.maximum(sizes, 1)

    def _hints(self) -> Hints | None:
        path, (x_grew, y_grew) = self.path, self._sizes() > RUNAWAY * self._first_sizes
        dx, dy = path.last
        return Hints([path.y, dy] * int(y_grew), [dx] * int(x_grew)) if x_grew or y_grew else None

    def _remember(self) -> None:
        path, gap, units, trail = (
            self.path,
            self.path.gap,
            self.view.units,
            self.view.trail.waypoints,
        )
        value = abs(self.composite.value(path.point))
        if path.count:
            value = float(np.clip(value, ZERO_VALUE * self._first_gap, max(self._first_gap, gap)))
        violation = largest(path.residual / units.rows) / max(
            largest(path.point.x / units.columns), 1
        )
        shortfall = gap + path.remaining + abs(float(path.y @ path.residual))
        self._error = max(shortfall / max(value, 1e-300), violation * FIRST_GAP / NEARLY_FEASIBLE)
        self._log.append(_Entry(shortfall, violation, path.length))
        if gap < self._marks[-1].gap / 10 and self._error < HINDSIGHT**2 * self._tolerance:
            self._marks = [*self._marks[-2:], self._mark()]
        if len(trail) < len(WAYPOINTS) and self._error < WAYPOINTS[len(trail)]:
            trail.append(Waypoint.of(path))

    def _at_rounding(self) -> bool:
        """Near the end the steps on a cone are mostly rounding, and a bundle step does better."""
        recent = [entry.shortfall for entry in self._log[-NOISY_STEPS - 1 :]]
        return (
            self._error < WAYPOINTS[-1]
            and min(recent) > IDLE_GAIN * recent[0]
            and len(recent) > NOISY_STEPS
        )

    def _review(self) -> None:
        """Give up if the path leads nowhere; but first start again, further from the corners."""
        log = np.array(self._log[-IDLE_STEPS - 1 :])
        blocked = len(log) >= BLOCKED_STEPS and log[-BLOCKED_STEPS:, 2].max() < BLOCKED
        if blocked and self._boldness == 1 and self._error > WAYPOINTS[0] and not self._hints():
            self._boldness = BOLDER
            start_cold(self.path, BOLDER)
            self._log, self._marks = self._log[-1:], [self._mark()]
            self._first_sizes = np.maximum(self._first_sizes, self._sizes())
            return
        idle = (
            len(log) > IDLE_STEPS and not (log[1:, :2].min(axis=0) < IDLE_GAIN * log[0, :2]).any()
        )
        self._exhausted = idle or len(self._log) >= MOST_STEPS or not np.isfinite(log[-1]).all()

    def _mark(self) -> _Mark:
        path = self.path
        if path.round:
            path.round.curvature()
        return _Mark(
            path.gap, path.corners.curvature(), path.round.axial if path.round else np.zeros((2, 0))
        )

    def _guide(self) -> Guide:
        """The metric of an entry that ends on a corner grows, and that of any other shrinks."""
        path, now = self.path, self._mark()
        then = next((m for m in self._marks[::-1] if m.gap > HINDSIGHT * now.gap), self._marks[0])
        mask = path.corners.mask
        firmness = np.where(path.corners.fixed, inf, -inf)
        firmness[mask] = np.log(now.metric[mask] / then.metric[mask])
        # The metric that lies midway between the two kinds. An entry that ends on its corner with
        # no force to hold it there is of neither, and there may be more of those than of the rest.
        clear = mask & (np.abs(firmness) > min(AMBIGUOUS, largest(firmness[mask]) / 2))
        logs, firm = np.log(now.metric[clear] / path.natural[clear]), firmness[clear] > 0
        middle = (
            (np.median(logs[firm]) + np.median(logs[~firm])) / 2
            if 0 < firm.sum() < len(firm)
            else 0.0
        )
        width = max(now.gap / max(path.count, 1), 1e-300)
        return Guide(
            firmness,
            now.axial > then.axial,
            np.exp(middle) * path.natural,
            path.subgradient(),
            width,
        )
