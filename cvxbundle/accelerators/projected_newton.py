"""Projected Newton steps with conjugate gradients, where f's sparse data would fill a factor in.

Each entry keeps to one piece of h during a step. Few leave a breakpoint at a time, so that the
products read only the columns of a working set.
"""

from collections.abc import Iterator

import numpy as np

from ..functions.composite import Composite
from ..functions.smooth import Point
from ..functions.terms import LossTerm
from ..interrupts import check_time
from ..kkt.iterative import conjugate_gradients, jacobi
from ..linalg.arrays import Array, csr
from .base import Accelerator, Candidate, View

FEWEST_VARIABLES = 1500  # below which a dense Hessian serves
MOST_STEPS, MOST_HALVINGS, MOST_PRODUCTS = 60, 12, 30
FEWEST_LEAVING, LEAVING = 300, 0.5  # a breakpoint in one step; and for each free entry
FORCING = 0.1  # the relative residual in a step
DAMPING, DAMPING_FACTOR = 0.1, 4  # of the metric; its fall after a full step
SUFFICIENT, ROUNDING = 1e-4, 1e-15  # of the predicted decrease; of the value's terms
MEASURED = 1e-6  # of the value's terms: a point that gained more is not worth measuring


def suits(composite: Composite) -> bool:
    f = composite.f
    plain = not (len(composite.b) or composite.others or composite.prox.groups or f.separable)
    sparse = all(isinstance(t, LossTerm) and not t.argument.linear.products for t in f.terms)
    return plain and sparse and composite.size >= FEWEST_VARIABLES


class ProjectedNewton(Accelerator):
    """It runs after iterations 1, 2, 4, 8..."""

    note = "Projected Newton steps with conjugate gradients did most of the work."
    patience = 3

    def __init__(self, view: View) -> None:
        super().__init__(view)
        self._due, self._damping = 1, DAMPING
        self._columns = [t.argument.linear.sparse.T.tocsr() for t in self.composite.f.terms]

    def points(self) -> Iterator[Candidate]:
        if self.view.count < self._due:
            return
        point, composite = self.iteration.point, self.composite
        try:
            for left in range(MOST_STEPS)[::-1]:
                check_time()
                before, found = composite.value(point), self._step(point)
                point = found or point
                gain = before - composite.value(point)
                self.view.steps["newton"] += 1
                if not left or gain <= MEASURED * point.magnitude:
                    yield Candidate(point, self.view.y)
                if not found:
                    return
        finally:
            self._due = 2 * self.view.count

    def _step(self, point: Point) -> Point | None:
        prox, x, gradient = self.composite.prox, point.x, point.gradient
        # The least subgradient, which is zero where a breakpoint holds an entry.
        left = np.where(x <= prox.lower, -np.inf, np.where(x > prox.kink, prox.above, -prox.below))
        right = np.where(x >= prox.upper, np.inf, np.where(x < prox.kink, -prox.below, prox.above))
        slopes, free = gradient + np.clip(-gradient, left, right), left == right
        metric = self.iteration.steps.natural_metric
        pushes = np.where(free, 0, slopes**2 / metric)
        count = min(int(max(FEWEST_LEAVING, LEAVING * free.sum())), len(x) - 1)
        free |= pushes > np.partition(pushes, -count - 1)[-count - 1]
        if not slopes.any():
            return None
        step, used = np.zeros(len(x)), np.flatnonzero(free)
        step[used] = self._direction(point, used, slopes[used], self._damping * metric[used])
        side = np.where(x == prox.kink, -slopes, x - prox.kink) * prox.has_kink
        lower = np.where(side > 0, np.maximum(prox.lower, prox.kink), prox.lower)
        upper = np.where(side < 0, np.minimum(prox.upper, prox.kink), prox.upper)
        for halvings in range(MOST_HALVINGS):
            found = self.composite.f.evaluate(np.clip(x + step / 2**halvings, lower, upper))
            rise = point.rise_to(found) + prox.value(found.x) - prox.value(x)
            allowed = SUFFICIENT * min(slopes @ (found.x - x), 0) + ROUNDING * point.magnitude
            if found.finite and rise <= allowed:
                self._damping *= DAMPING_FACTOR ** (halvings or -1)
                return found
        return None

    def _direction(self, point: Point, used: Array, slopes: Array, ridge: Array) -> Array:
        terms = zip(self.composite.f.closed_forms, point.arguments, self._columns, strict=True)
        diagonal, parts = ridge.copy(), []
        for term, z, columns in terms:
            assert isinstance(term, LossTerm)
            own, inner = columns[used], term.inner_hessian(z, term.weights)
            diagonal += csr(own.data**2, own.indices, own.indptr, own.shape) @ inner.diagonal
            parts.append((own, inner, own.T))

        def multiply(x: Array) -> Array:
            return sum((own @ (inner @ (rows @ x)) for own, inner, rows in parts), ridge * x)

        sides = -slopes[:, None]
        step, _ = conjugate_gradients(multiply, jacobi(diagonal), sides, MOST_PRODUCTS, FORCING)
        return step[:, 0]
