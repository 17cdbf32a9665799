"""Polishing: a run of Newton steps on the active set of an iterate, and when to try one.

Nothing rests on this. Its points are measured like any other, and dropped if they are no better.
"""

from collections.abc import Iterator

import numpy as np
from scipy.linalg import LinAlgError

from ..functions.prox import Prox
from ..functions.smooth import Point
from ..interrupts import check_time
from ..linalg.arrays import Array, largest
from .active_set import LEAST_COST, Face, NewtonStep
from .base import Accelerator, Candidate, View

MAX_STEPS, MAX_SECANT_STEPS = 30, 1000  # a learnt Hessian takes about a step for each variable
MAX_SECANT_SIZE = 1000
PATIENCE, SECANT_PATIENCE = 8, 3  # useless points in a row; a user's function may be costly
# Budgets, in iterations: the first attempt usually succeeds, and so does one from a warm start.
HEAD_START, WARM_BUDGET, RELUCTANCE = 12, 40, 1.5
STICKINESS = 1e-4  # a shorter prox step, which keeps an entry on the piece that it is on
SLOW_RATE, RUNAWAY, INSIDE = 0.4, 1e3, 1e-3  # ratios of step lengths


class Polishing(Accelerator):
    """Where f has no closed form, its Hessian is learnt from every pair of gradients."""

    note = "Newton steps on the active set polished the answer."

    def __init__(self, view: View, newton: NewtonStep, *, warm: bool) -> None:
        """After a ``warm`` start, it tries before the first step."""
        super().__init__(view)
        self._warm = warm
        self._newton, self.cache, self.secant = newton, newton.cache, not self.composite.f.explicit
        self.patience = SECANT_PATIENCE if self.secant else PATIENCE
        self._work_at_last, self._reluctance = 0.0, 1.0

    def points(self) -> Iterator[Candidate]:
        if not (self.view.count or self._warm):
            return
        state = self.iteration.point, self.view.y, self.iteration.steps.natural_metric
        if self.secant:
            self._learn(*self.iteration.last_step, state[2])
        if self.due(*state):
            try:
                yield from self._attempt(*state)
            finally:  # it has ended short of the solution, so wait longer before the next
                self._work_at_last, self._reluctance = self.view.work, RELUCTANCE * self._reluctance

    def _learn(self, before: Point, after: Point, metric: Array) -> None:
        step, change = after.x - before.x, after.gradient - before.gradient
        if not self.cache.matrix.size and step @ change > 0:
            self.cache.columns = np.arange(len(step))
            self.cache.matrix = np.diag(metric * (step @ change) / (step @ (metric * step)))
        self.cache.learn(before, after)

    def due(self, point: Point, y: Array, metric: Array) -> bool:
        """Try once the bundle has worked as long as an attempt takes, unless it is nearly done."""
        work, left = self.view.work, self.view.left
        budget = min((work - self._work_at_last) / self._reluctance, left) if work else WARM_BUDGET
        credit = HEAD_START if work and not (self._work_at_last or self.secant) else 0
        if budget < LEAST_COST or (self.secant and not self.cache.matrix.size):
            return False
        return min(budget + credit, left) >= self._newton.cost(
            self._newton.face(point, y, 1 / metric)
        )

    def _neighbourhood(self, face: Face, steps: Array) -> tuple[Prox, Array]:
        """Let each entry move only to an adjacent piece of h. Jumping over one leads to cycles."""
        prox = self.composite.prox
        side = np.sign(face.near - prox.kink) * prox.has_kink
        lower = np.where(side > 0, np.maximum(prox.lower, prox.kink), prox.lower)
        upper = np.where(side < 0, np.minimum(prox.upper, prox.kink), prox.upper)
        steps = np.where(face.free | prox.grouped, 1, STICKINESS) * steps
        return prox.with_bounds(lower, upper), steps

    def _attempt(self, point: Point, y: Array, metric: Array) -> Iterator[Candidate]:
        """Yield the Newton iterates that lie in the domain of h."""
        f, prox = self.composite.f, self.composite.prox
        piece, steps, exact = prox, 1 / metric, f.quadratic and not self.secant
        reach = max(point.magnitude, 1e-300)
        seen: list[bytes] = []
        lengths = [np.inf, np.inf]
        for _ in range(MAX_SECANT_STEPS if self.secant else MAX_STEPS):
            check_time()
            face = self._newton.face(point, y, steps, piece)
            piece, steps = self._neighbourhood(face, 1 / metric)
            name = face.free.tobytes() + np.sign(face.subgradient).tobytes()
            if seen.count(name) > 2 and name != seen[-1]:
                return  # a cycle
            seen.append(name)
            # Levenberg and Marquardt: no step is longer than x, and the damping fades at the end.
            pull = (self.composite.lagrangian_gradient(point, y) + face.subgradient) * face.free
            reach = max(reach, float(point.x @ (metric * point.x)))
            damping = float(np.sqrt(pull @ (pull / metric) / reach))
            if not np.array_equal(pinned := np.where(face.free, point.x, face.near), point.x):
                point = f.evaluate(prox.project(pinned) if self.secant else pinned)
            if not (point.finite and np.isfinite(damping)):
                return
            slow = not (exact or self.secant) and lengths[-1] > SLOW_RATE * lengths[-2]
            try:
                step, y = self._newton.step(point, y, metric, face, damping, refresh=slow)
            except LinAlgError:
                return
            self.view.steps["newton"] += 1
            self.view.polishing += self._newton.factor_cost(face)
            if slow:  # a new Hessian is as much as half a usual run
                self.view.polishing += self._newton.cost(face) / 2
            lengths.append(float(np.sqrt(step @ (metric * step))))
            if not lengths[-1] <= RUNAWAY * lengths[2]:
                return
            x = point.x + step
            projected = prox.project(x)
            # A user's function may be undefined outside the domain of h.
            outside = largest((projected - x) * np.sqrt(metric))
            inside = self.secant or outside <= INSIDE * lengths[-1]
            before, point = point, f.evaluate(projected if inside else x)
            if not point.finite:
                return
            if not exact:
                self.cache.learn(before, point)
            if inside:
                yield Candidate(point, y)
