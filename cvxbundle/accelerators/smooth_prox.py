"""The half of an ADMM step that keeps f and the constraints."""

from dataclasses import replace
from math import inf

import numpy as np

from ..functions.composite import Composite
from ..functions.smooth import Point
from ..linalg.arrays import Array, DiagonalPlusLowRank
from ..linalg.equilibration import Equilibration
from ..methods.costs import is_tame
from ..subproblems.system import NewtonSystem
from .damping import Damping

ACCURACY = 0.3  # a Newton step of that share of the distance from x is the last
SLOW_RATE = 0.4  # a ratio of two Newton steps, from which the Hessian is formed again
MOST_NEWTON_STEPS, MOST_HALVINGS = 12, 30
ROUNDING = 1e-12  # of the terms of the Lagrangian


def without_groups(composite: Composite) -> Composite:
    """As the KKT matrix sees it: a group is then like a bound on each of its entries."""
    prox = composite.prox
    lower = np.where(prox.grouped, 0.0, prox.lower)
    return replace(composite, prox=replace(prox, lower=lower, groups=()))


class SmoothProx:
    """Minimises ``f(w) + g'w + (w - x)'D(w - x) / 2`` under the constraints, with multipliers y.

    One solve with an old Hessian does, unless f is steep or a constraint is nonlinear. Then Newton
    steps go on from the last w. Where a loss is flat, it has the curvature of reweighted least
    squares.
    """

    def __init__(
        self,
        composite: Composite,
        system: NewtonSystem,
        scales: Equilibration,
        start: Point,
        y: Array,
    ) -> None:
        self._composite, self._system, self._scales = without_groups(composite), system, scales
        self._tame = is_tame(composite)
        self._point, self.y = start, y
        self.misses = 0  # steps that ended short of their accuracy

    def factor(self, metric: Array) -> None:
        composite, self._metric = self._composite, metric
        state = self._point, composite.nonlinear.at(self._point.x), self.y
        self._solve = self._system.factor(
            composite,
            self._scales,
            state,
            DiagonalPlusLowRank(metric),
            hessian=Damping(1.0).hessian,
        )

    def step(self, at: Point, g: Array) -> Array:
        """``w - x``."""
        if self._tame:
            self._point = at
            return self._direction(at, g)
        last = inf
        for _ in range(MOST_NEWTON_STEPS):
            pull = g + self._metric * (self._point.x - at.x)
            share = self._search(step := self._direction(self._point, pull), pull)
            size, result = self._norm(step), self._point.x - at.x
            if last < inf and size <= ACCURACY * self._norm(result) and share == 1:
                break
            if size > SLOW_RATE * last or share < 1:
                self.factor(self._metric)
            last = size
        else:
            self.misses += 1
        return result

    def _norm(self, step: Array) -> float:
        return float(np.sqrt(step @ (self._metric * step)))

    def _direction(self, point: Point, pull: Array) -> Array:
        composite = self._composite
        at = composite.nonlinear.at(point.x) if composite.nonlinear else None
        slope = composite.lagrangian_gradient(point, self.y, at=at) + pull
        dx, dy = self._solve(-slope, -composite.residual(point.x, at), inf)
        self.y = self.y + dy
        return dx

    def _search(self, step: Array, pull: Array) -> float:
        """Move w by a share of the step that lowers the Lagrangian, and return that share."""
        composite, start = self._composite, self._point
        y = composite.nonlinear.convex_part(self.y)
        rows = composite.residual(start.x)
        slack = ROUNDING * (start.magnitude + np.abs(y) @ composite.row_sizes(start.x))
        for share in 0.5 ** np.arange(MOST_HALVINGS):
            point = composite.f.evaluate(start.x + share * step)
            rise = point.value - start.value + y @ (composite.residual(point.x) - rows)
            if rise + share * (pull @ step) + self._norm(share * step) ** 2 / 2 <= slack:
                self._point = point
                return float(share)
        return 0.0
