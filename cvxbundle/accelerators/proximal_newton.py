"""Proximal Newton steps, for an h that only a conic solver takes.

Each minimises h and the quadratic model of f, so the rows of f's data stay out of the cone program.
"""

from collections.abc import Iterator
from dataclasses import replace
from math import inf

import numpy as np

from ..functions.composite import Composite
from ..functions.smooth import Point, Smooth
from ..functions.terms import QuadraticFormTerm
from ..linalg.affine import Affine
from ..linalg.arrays import dense
from ..subproblems.backend import Backend, SubproblemFailure
from ..subproblems.full import FullForm, Workspace
from ..subproblems.request import Proposal, Request
from .base import Accelerator, Candidate, View

MOST_CURVED = 1000  # variables; the model is dense in them
MOST_STEPS, MOST_HALVINGS = 25, 20
SUFFICIENT = 0.1  # of the decrease that the tangent predicts
ROUNDING, RIDGE = 1e-12, 1e-10  # of the value's terms; and of the metric


def suits(composite: Composite) -> bool:
    f = composite.f
    dense_data = f.explicit and any(term.dense for term in f.terms) and not f.separable
    return bool(dense_data and f.curved.sum() <= MOST_CURVED)


class ProximalNewton(Accelerator):
    """It runs after iterations 1, 2, 4, 8..., each of which leaves a point that meets h."""

    note = "Proximal Newton steps, each a cone program, did most of the work."
    patience = MOST_STEPS

    def __init__(self, view: View, backend: Backend) -> None:
        super().__init__(view)
        self._backend, self._due = backend, 1

    def points(self) -> Iterator[Candidate]:
        if self.view.count < self._due:
            return
        point = self.iteration.point
        try:
            for _ in range(MOST_STEPS):
                step = self._minimiser(point)
                if not (found := self._along(point, step)):
                    return
                self.view.steps["newton"] += 1
                gain, point = self.composite.value(point) - self.composite.value(found), found
                yield Candidate(point, step.y, step.cone_multipliers, step.cone_slacks)
                if abs(gain) <= ROUNDING * point.magnitude:
                    return
        except SubproblemFailure:
            return
        finally:
            self._due = 2 * self.view.count

    def _minimiser(self, point: Point) -> Proposal:
        composite, scales, v = self.composite, self.view.scales, self.iteration.v
        curved = np.flatnonzero(composite.f.curved)
        hessian = dense(composite.f.hessian(point, curved))
        hessian = hessian + np.diag(RIDGE * scales.objective / scales.columns[curved] ** 2)
        step = Affine.of_columns(curved, composite.size).shifted(-point.x[curved])
        model = Smooth([QuadraticFormTerm(hessian, 0.5, step)], point.gradient, 0.0)
        form = FullForm(
            replace(composite, f=model), scales, self._backend, 0, Workspace(centred=True)
        )
        return form.solve(Request(point.x, v, None, 0.0, inf, 0 * point.x, 0 * v))

    def _along(self, point: Point, step: Proposal) -> Point | None:
        """Backtrack until f lies near enough to its tangent. h is convex, and needs no test."""
        composite, direction = self.composite, step.x - point.x
        slope = float(point.gradient @ direction)
        in_h = sum(block.value(step.x) - block.value(point.x) for block in composite.h)
        rounding = ROUNDING * point.magnitude
        for length in 0.5 ** np.arange(MOST_HALVINGS):
            found = composite.f.evaluate(step.x if length == 1 else point.x + length * direction)
            allowed = (1 - SUFFICIENT) * length * abs(slope + in_h) + rounding
            if found.finite and point.rise_to(found) - length * slope <= allowed:
                return found
        return None
