"""The alternating direction method of multipliers, in Douglas and Rachford's form.

With a diagonal metric D, the Hessian H of f and a relaxation a, each step is::

    x = prox of h at z,    g = D (z - x)
    (H + D) dx + A' dy = -(gradient(x) + A'y + g),    A dx = b - A x
    z <- z + a dx

So it takes one decomposition for each matrix term, and a solve with a factor that seldom changes.
"""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.linalg import LinAlgError

from ..functions.smooth import Point
from ..interrupts import check_time
from ..linalg.arrays import Array, largest
from ..subproblems.system import NewtonSystem
from .anderson import Anderson
from .base import Accelerator, Candidate, Offer, OutOfSteps, View
from .path_starts import WarmStart
from .penalties import Penalties
from .smooth_prox import SmoothProx

RELAXATION = 1.6
REJECTED = 2  # growth in the residual for which an extrapolation is taken back
# The metric is fitted at this step, and again after so many more and that share of all so far.
FIRST_FIT, FIT_PAUSE, FIT_SHARE = 3, 5, 0.25
WORTH_A_FACTOR = 2  # a change in the metric
# Between measurements of its point: the range of the fall in its residual, or so many steps.
MEASURED_FALL, MEASURE_EVERY = (0.01, 0.5), 5
# Where there is no solution, the relative residual about halves as the steps double.
FEWEST_STEPS, FEWEST_AMONG_GROUPS, LEAST_GAIN = 240, 120, 2.5
AT_ROUNDING = 1e-2  # of the tolerance: a residual that stays there needs no more steps to judge
NEAR_THE_END = 3  # times the limit on its steps, once it has half the digits
MOST_MISSES = 8  # by Newton steps on f, as there are at the tip of a norm
RUNAWAY = 1e9  # a size of x or y in equilibrated units


class RanAway(OutOfSteps):
    """x or y has grown as it does when there is no solution."""


class _Step(NamedTuple):
    point: Point
    subgradient: Array
    image: Array  # the next z
    residual: Array  # dx, times the root of the metric
    size: float  # its norm


class ADMM(Accelerator):
    """It raises ``OutOfSteps`` if it stalls, or soon after ``most_steps``."""

    def __init__(
        self, view: View, system: NewtonSystem, warm: WarmStart, tolerance: float, most_steps: float
    ) -> None:
        super().__init__(view)
        self._warm, self._tolerance, self._most_steps = warm, tolerance, most_steps
        start = self.iteration.point, self.iteration.v
        self._smooth = SmoothProx(self.composite, system, view.scales, *start)
        self._penalties = Penalties.first(self.composite.prox, view.scales)
        self._relaxation = np.where(self._penalties.blocks < 0, 1.0, RELAXATION)
        self._anderson = Anderson(self.composite.size)
        self._least: list[float] = []  # relative residual, up to each step

    def before_step(self) -> Iterator[Offer]:
        goal, view = self._tolerance, self.view
        with suppress(LinAlgError):
            for count, step in enumerate(self._steps(), 1):
                check_time()
                view.steps["admm"] += 1
                if not np.isfinite(error := self._relative(step)):
                    break
                self._least.append(min([error, *self._least[-1:]]))
                stalled, periodic = self._has_stalled(), count % MEASURE_EVERY == 0
                due = stalled or error < goal or (view.passed and periodic)
                if periodic and self._size(step) > RUNAWAY:
                    raise RanAway("ADMM's iterates grew without bound.")
                if step.point.finite:
                    yield Offer(draft=Candidate(step.point, self._smooth.y), finished=due)
                if due:
                    goal = error * np.clip(self._tolerance / (view.error or 1), *MEASURED_FALL)
                if stalled and not view.passed:
                    break
        raise OutOfSteps("ADMM made too little progress.")

    def remember(self, point: Point, y: Array) -> None:
        """Each entry's own penalty suits only this active set, and would slow the next solve."""
        self._warm.penalties = replace(self._penalties, own=0 * self._penalties.own)

    def _relative(self, step: _Step) -> float:
        x, slopes = step.point.x * self._penalties.root, step.subgradient / self._penalties.root
        return step.size / max(float(np.sqrt(x @ x + slopes @ slopes)), 1e-300)

    def _size(self, step: _Step) -> float:
        scales = self.view.scales
        y = largest(self._smooth.y * scales.rows) / scales.objective
        return max(largest(step.point.x / scales.columns), y)

    def _has_stalled(self) -> bool:
        least, count = self._least, len(self._least)
        idle = LEAST_GAIN * least[-1] >= least[count // 2]
        near = least[-1] < self._tolerance**0.5
        late = count >= max(self._most_steps, FEWEST_STEPS) * (NEAR_THE_END if near else 1)
        fewest = FEWEST_STEPS if self.composite.prox.implicit else FEWEST_AMONG_GROUPS
        judged = count >= fewest or least[count // 2] < AT_ROUNDING * self._tolerance
        return (judged and (idle or late)) or self._smooth.misses > MOST_MISSES

    def _steps(self) -> Iterator[_Step]:
        z, next_fit = self._start(), float(FIRST_FIT)
        plain: _Step | None = None  # the last step, if z was extrapolated from it
        while True:
            yield (step := self._step(z))
            if plain and step.size > REJECTED * plain.size:
                z, plain = plain.image, None
                self._anderson.reset()
                continue
            if (count := len(self._least)) >= next_fit:
                next_fit = count * (1 + FIT_SHARE) + FIT_PAUSE
                if self._refit(step):
                    z, plain = step.point.x + step.subgradient / self._penalties.metric, None
                    continue
            ahead = self._anderson.extrapolated(step.image, step.residual)
            z, plain = (step.image, None) if ahead is None else (ahead, step)

    def _start(self) -> Array:
        point, slopes = self.iteration.point, np.zeros(self.composite.size)
        known, self._warm.penalties = self._warm.penalties, None
        if known and np.array_equal(known.blocks, self._penalties.blocks):
            self._penalties = known
            slopes = -self.composite.lagrangian_gradient(point, self._smooth.y)
            slopes[known.blocks < 0] = 0
        self._fitted_at = point.x, slopes
        self._smooth.factor(self._penalties.metric)
        return point.x + slopes / self._penalties.metric

    def _step(self, z: Array) -> _Step:
        composite, penalties = self.composite, self._penalties
        point = composite.f.evaluate(x := penalties.prox(composite.prox, z))
        subgradient = penalties.metric * (z - x)
        residual = (dx := self._smooth.step(point, subgradient)) * penalties.root
        size = float(np.linalg.norm(residual))
        return _Step(point, subgradient, z + self._relaxation * dx, residual, size)

    def _refit(self, step: _Step) -> bool:
        """Say whether the metric has changed."""
        (x, slopes), self._fitted_at = self._fitted_at, (step.point.x, step.subgradient)
        old = self._penalties
        new = old.refitted(self.composite.prox, step.point.x - x, step.subgradient - slopes)
        if largest(new.logarithms - old.logarithms) < np.log(WORTH_A_FACTOR):
            return False
        self._penalties = new
        self._smooth.factor(new.metric)
        self._anderson.reset()
        return True
