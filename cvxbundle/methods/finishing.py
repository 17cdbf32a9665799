"""Finish on the active set: a run of Newton steps from an iterate, and when to try one.

Nothing rests on this. Its points are measured like any other, and dropped if they are no better.
"""

from collections.abc import Iterator

import numpy as np
from scipy.linalg import LinAlgError

from ..functions.arrays import Array, largest
from ..functions.composite import Composite
from ..functions.prox import Prox
from ..functions.smooth import Point
from .newton import MAX_SIZE, Face, HessianCache, NewtonStep

MAX_STEPS = 30
MAX_SECANT_STEPS = 1000
MAX_SECANT_SIZE = 1000
WELL_CURVED = 1e-4
HEAD_START = 12  # iterations of credit for the first attempt, which usually succeeds
# Nominal speeds. They weigh one kind of work against another, so that no clock steers a solve.
FLOPS = 5e10
ENTRIES_PER_SECOND = 2e9


def can_finish(composite: Composite) -> bool:
    known_or_small = composite.f.explicit or composite.size <= MAX_SECANT_SIZE
    return known_or_small and composite.A.explicit and not composite.cones


class Finisher:
    """Where f has no closed form, its Hessian is learnt from every pair of gradients."""

    def __init__(self, composite: Composite, cache: HessianCache) -> None:
        self.composite, self.cache = composite, cache
        self.secant = not composite.f.explicit
        self._newton = NewtonStep(composite, cache)
        reads = composite.f.entries + 30 * composite.A.entries + 300 * composite.size
        self._iteration_seconds = 2e-3 + reads / ENTRIES_PER_SECOND
        self._work_at_last, self._reluctance = 0.0, 1.0

    def observe(self, before: Point, after: Point, metric: Array) -> None:
        """Learn from a step of the bundle method."""
        if not self.secant:
            return
        step, change = after.x - before.x, after.gradient - before.gradient
        if not self.cache.matrix.size and step @ change > 0:
            self.cache.columns = np.arange(len(step))
            self.cache.matrix = np.diag(metric * (step @ change) / (step @ (metric * step)))
        self.cache.learn(before, after)

    def due(self, point: Point, y: Array, metric: Array, work: float, left: float) -> bool:
        """Try once the bundle has worked as long as an attempt takes, unless it is nearly done.

        ``work`` and ``left`` count iterations. No work at all marks a warm start, which is
        worth a try at once if an attempt is cheap.
        """
        budget = min((work - self._work_at_last) / self._reluctance, left) if work else 40
        credit = HEAD_START if work and not (self._work_at_last or self.secant) else 0
        return budget >= 3 and min(budget + credit, left) >= self._cost(point, y, metric)

    def rest(self, work: float) -> None:
        """An attempt has ended short of the solution, so wait longer before the next."""
        self._work_at_last, self._reluctance = work, 1.5 * self._reluctance

    def hidden_gain(self, point: Point, y: Array, metric: Array, work: float) -> float:
        """What a tiny gradient may hide along a nearly flat direction, if that is cheap to see."""
        if self.secant or self._newton.least_curvature > WELL_CURVED:
            return 0.0
        if self._cost(point, y, metric) > 10 + work / 4:
            return 0.0
        face = self._face(self.composite.prox, point, y, 1 / metric)
        try:
            return self._newton.decrement(point, y, metric, face)
        except LinAlgError:
            return 0.0

    def _cost(self, point: Point, y: Array, metric: Array) -> float:
        """Of an attempt, in iterations."""
        f = self.composite.f
        columns, rows = self._newton.unknowns(self._face(self.composite.prox, point, y, 1 / metric))
        size, height = len(columns), len(rows)
        if max(size, height) > MAX_SIZE or (self.secant and not self.cache.matrix.size):
            return np.inf
        hessians = 0 if self.cache.covers(columns) else 1 if f.quadratic else 2
        flops = hessians * sum(term.hessian_flops(size) for term in f.closed_forms)
        flops += 4 * (size**3 / 3 + size * height * (size + height) + height**3 / 3)
        return 3 + flops / FLOPS / self._iteration_seconds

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
        return prox.with_bounds(lower, upper), np.where(face.free | prox.grouped, 1, 1e-4) * steps

    def points(self, point: Point, y: Array, metric: Array) -> Iterator[tuple[Point, Array]]:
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
            slow = not (exact or self.secant) and lengths[-1] > 0.4 * lengths[-2]
            try:
                step, y = self._newton(point, y, metric, face, damping, refresh=slow)
            except LinAlgError:
                return
            lengths.append(float(np.sqrt(step @ (metric * step))))
            if not lengths[-1] <= 1e3 * lengths[2]:
                return
            x = point.x + step
            projected = prox.project(x)
            # A user's function may be undefined outside the domain of h.
            inside = self.secant or largest((projected - x) * np.sqrt(metric)) <= 1e-3 * lengths[-1]
            before, point = point, f.evaluate(projected if inside else x)
            if not point.finite:
                return
            if not exact:
                self.cache.learn(before, point)
            if inside:
                yield point, y
