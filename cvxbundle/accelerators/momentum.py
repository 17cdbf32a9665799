"""Nesterov's momentum, restarted whenever the last step went against it."""

from collections.abc import Iterator

from ..functions.smooth import Point
from .base import Accelerator, Offer

MOMENTUM_AFTER = 30  # iterations; it doubles the evaluations, and easy problems end sooner


class Momentum(Accelerator):
    _previous: Point | None = None
    _streak = 0

    def after_step(self, point: Point) -> Iterator[Offer]:
        iteration, composite = self.iteration, self.composite
        unbroken, self._previous = iteration.previous is self._previous, point
        travel, step = point.x - iteration.previous.x, point.x - iteration.last_step[0].x
        # Beside a decomposition, an evaluation is nothing.
        begun = self.view.count >= MOMENTUM_AFTER or composite.prox.implicit
        onward = begun and step @ (iteration.steps.metric * travel) > 0
        self._streak = self._streak * unbroken + 1 if onward else 0
        if self._streak < 2:
            return
        ahead = point.x + (self._streak - 1) / (self._streak + 2) * travel
        # A user's function may be undefined outside the domain of h.
        ahead = ahead if composite.f.explicit else composite.prox.project(ahead)
        if (centre := composite.f.evaluate(ahead)).finite:
            yield Offer(centre)
