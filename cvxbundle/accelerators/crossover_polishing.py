"""Polish Clarabel's answer to a small problem by crossover, which takes Newton steps.

On a curved cone, an interior-point solver's x has half the digits of its gap: about 1e-6, which
is the default tolerance. Rounding alone would then decide whether the answer passes.
"""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np

from ..functions.smooth import Point
from ..linalg.arrays import Array
from ..subproblems.backend import SubproblemFailure
from ..subproblems.crossover import Crossover
from ..subproblems.request import ActiveSetEstimate
from ..subproblems.system import NewtonSystem
from .base import Accelerator
from .interior_point import known_active_set

NEAR_OPTIMAL = 1e-3  # a larger error is not Clarabel's rounding
ACTIVE = 1e-6  # in equilibrated units: a constraint this close to its limit is taken to be active
FINAL_MU = 1e-9  # in equilibrated units: about the barrier parameter at which Clarabel ends


class CrossoverPolishing(Accelerator):
    note = "Newton steps on the active set polished the answer."

    def points(self) -> Iterator[tuple[Point, Array]]:
        if not self.view.error < NEAR_OPTIMAL:
            return
        composite, iteration = self.composite, self.iteration
        scales, y = self.view.scales, self.view.y
        point, near, holds = iteration.point, ACTIVE * scales.columns, np.zeros((2, 0), bool)
        if cones := composite.prox.second_order:
            eigenvalues = cones.axes(point.x[cones.columns] - cones.centre)[:2]
            holds = np.array(eigenvalues) < near[cones.columns[cones.starts]]
        rough = ActiveSetEstimate(
            near, holds, scales.objective / scales.columns**2, near, FINAL_MU * scales.objective
        )
        estimate = known_active_set(composite, point, y, rough, near)
        form = Crossover(
            composite, scales, iteration.dual.backend, NewtonSystem(composite), self.view.steps
        )
        with suppress(SubproblemFailure):
            proposal = form.solve(
                replace(iteration.steps.request(point, y, None), estimate=estimate)
            )
            yield composite.f.evaluate(proposal.x), proposal.y
