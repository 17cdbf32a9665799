"""Finish on the active set: a run of Newton steps from an iterate, and when to try one.

Nothing rests on this. Its points are measured like any other, and dropped if they are no better.
"""

from collections.abc import Iterator
from contextlib import suppress

import numpy as np
from scipy.linalg import LinAlgError

from ..functions.prox import Prox
from ..functions.smooth import Point
from ..linalg.arrays import Array, largest
from ..methods.iteration import Iteration
from .base import Accelerator, Offer, View
from .newton import MAX_SIZE, Face, NewtonStep

MAX_STEPS, MAX_SECANT_STEPS = 30, 1000  # a learnt Hessian takes about a step for each variable
MAX_SECANT_SIZE = 1000
PATIENCE, SECANT_PATIENCE = 8, 3  # useless points in a row; a user's function may be costly
WELL_CURVED = 1e-4  # a pivot, relative to the metric, above which no gain can hide
# Budgets, in iterations: the first attempt usually succeeds, and so does one from a warm start.
LEAST_COST, HEAD_START, WARM_BUDGET, RELUCTANCE = 3, 12, 40, 1.5
CHECK_BUDGET, CHECK_SHARE = 10, 0.25  # for the search for hidden gain
STICKINESS = 1e-4  # a shorter prox step, which keeps an entry on the piece that it is on
SLOW_RATE, RUNAWAY, INSIDE = 0.4, 1e3, 1e-3  # ratios of step lengths
# Nominal speeds. They weigh one kind of work against another, so that no clock steers a solve.
FLOPS, ENTRIES_PER_SECOND, OVERHEAD_SECONDS = 5e10, 2e9, 2e-3
READS_OF_A, READS_OF_X = 30, 300  # in one iteration


class Finisher(Accelerator):
    """Where f has no closed form, its Hessian is learnt from every pair of gradients."""

    note = "Newton steps on the active set helped to finish."

    def __init__(self, view: View) -> None:
        super().__init__(view)
        composite, self.cache = self.composite, view.hessian
        self.secant = not composite.f.explicit
        self.patience = SECANT_PATIENCE if self.secant else PATIENCE
        self._newton = NewtonStep(composite, self.cache)
        reads = composite.f.entries + READS_OF_A * composite.A.entries + READS_OF_X * composite.size
        self._iteration_seconds = OVERHEAD_SECONDS + reads / ENTRIES_PER_SECOND
        self._work_at_last, self._reluctance = 0.0, 1.0

    @staticmethod
    def suits(iteration: Iteration) -> bool:
        composite = iteration.composite
        small = composite.f.explicit or composite.size <= MAX_SECANT_SIZE
        plain = composite.A.explicit and not (composite.cones or composite.prox.spectral)
        return iteration.first_order and small and plain

    def points(self) -> Iterator[tuple[Point, Array]]:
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
        return budget >= LEAST_COST and min(budget + credit, left) >= self._cost(point, y, metric)

    def on_passing(self, point: Point, y: Array) -> Offer | None:
        """What a tiny gradient may hide along a nearly flat direction, if that is cheap to see."""
        metric = self.iteration.steps.natural_metric
        if self.secant or self._newton.least_curvature > WELL_CURVED:
            return None
        if self._cost(point, y, metric) <= CHECK_BUDGET + CHECK_SHARE * self.view.work:
            face = self._face(self.composite.prox, point, y, 1 / metric)
            with suppress(LinAlgError):
                return Offer(gain=self._newton.decrement(point, y, metric, face))
        return None

    def _cost(self, point: Point, y: Array, metric: Array) -> float:
        """Of an attempt, in iterations."""
        f = self.composite.f
        columns, rows = self._newton.unknowns(self._face(self.composite.prox, point, y, 1 / metric))
        size, height = len(columns), len(rows)
        if max(size, height) > MAX_SIZE or (self.secant and not self.cache.matrix.size):
            return np.inf
        hessians = 0 if self.cache.covers(columns) else 1 if f.quadratic else 2
        flops = hessians * sum(term.hessian_flops(size) for term in f.closed_forms)
        copies = (
            max((term.argument.linear.copies for term in f.terms), default=1) if f.quadratic else 1
        )
        flops += 4 * (size**3 / 3 / copies**2 + size * height * (size + height) + height**3 / 3)
        return LEAST_COST + flops / FLOPS / self._iteration_seconds

    def _face(self, prox: Prox, point: Point, y: Array, steps: Array) -> Face:
        z = point.x - steps * (point.gradient + self.composite.A.adjoint(y))
        near, jacobian = prox.prox(z, steps), prox.jacobian(z, steps)
        free = jacobian.diagonal > 0
        if jacobian.vectors is not None:
            free[jacobian.vectors.indices[jacobian.vectors.data != 0]] = True
        return Face(near, prox.subgradient(near, z, steps), jacobian, free)

    def _neighbourhood(self, face: Face, steps: Array) -> tuple[Prox, Array]:
        """Let each entry move only to an adjacent piece of h. Jumping over one leads to cycles."""
        prox = self.composite.prox
        side = np.sign(face.near - prox.kink) * (prox.below + prox.above > 0)
        lower = np.where(side > 0, np.maximum(prox.lower, prox.kink), prox.lower)
        upper = np.where(side < 0, np.minimum(prox.upper, prox.kink), prox.upper)
        steps = np.where(face.free | prox.grouped, 1, STICKINESS) * steps
        return prox.with_bounds(lower, upper), steps

    def _attempt(self, point: Point, y: Array, metric: Array) -> Iterator[tuple[Point, Array]]:
        """Yield the Newton iterates that lie in the domain of h."""
        f, prox = self.composite.f, self.composite.prox
        piece, steps, exact = prox, 1 / metric, f.quadratic and not self.secant
        reach = max(point.magnitude, 1e-300)
        seen: list[bytes] = []
        lengths = [np.inf, np.inf]
        for _ in range(MAX_SECANT_STEPS if self.secant else MAX_STEPS):
            face = self._face(piece, point, y, steps)
            piece, steps = self._neighbourhood(face, 1 / metric)
            name = face.free.tobytes() + np.sign(face.subgradient).tobytes()
            if seen.count(name) > 2 and name != seen[-1]:
                return  # a cycle
            seen.append(name)
            # Levenberg and Marquardt: no step is longer than x, and the damping fades at the end.
            pull = (point.gradient + self.composite.A.adjoint(y) + face.subgradient) * face.free
            reach = max(reach, float(point.x @ (metric * point.x)))
            damping = float(np.sqrt(pull @ (pull / metric) / reach))
            if not np.array_equal(pinned := np.where(face.free, point.x, face.near), point.x):
                point = f.evaluate(prox.project(pinned) if self.secant else pinned)
            if not point.finite:
                return
            slow = not (exact or self.secant) and lengths[-1] > SLOW_RATE * lengths[-2]
            try:
                step, y = self._newton(point, y, metric, face, damping, refresh=slow)
            except LinAlgError:
                return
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
                yield point, y
