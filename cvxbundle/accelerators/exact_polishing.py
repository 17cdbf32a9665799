"""Polish Clarabel's answer to a small problem with Newton steps on its active set.

On a curved cone, an interior-point solver's x has half the digits of its gap: about 1e-6, which
is the default tolerance. Rounding alone would then decide whether the answer passes.
"""

from collections.abc import Iterator
from dataclasses import replace
from math import inf

import numpy as np

from ..functions.smooth import Point
from ..linalg.arrays import Array
from ..methods.iteration import Iteration
from ..subproblems.backend import SubproblemFailure
from ..subproblems.compact import CompactForm
from ..subproblems.request import Guide
from ..subproblems.rows import RowForm
from ..subproblems.system import NewtonSystem
from .base import Accelerator

NEAR_OPTIMAL = 1e-3  # a larger error is not Clarabel's rounding
ACTIVE = 1e-6  # in natural units: a constraint this close to its limit is taken to be active
FINAL_MU = 1e-9  # in natural units: about the barrier parameter at which Clarabel ends


class ExactPolishing(Accelerator):
    note = "Newton steps on the active set polished the answer."

    @staticmethod
    def suits(iteration: Iteration) -> bool:
        prox = iteration.composite.prox
        only_cones = all(groups is prox.cones for groups in prox.groups)
        compact = isinstance(iteration.primal, CompactForm)
        return compact and only_cones and not iteration.composite.cones

    def points(self) -> Iterator[tuple[Point, Array]]:
        if not self.view.error < NEAR_OPTIMAL:
            return
        composite, iteration, y = self.composite, self.iteration, self.view.y
        request = replace(iteration.steps.request(iteration.point, y, None), guide=self._guide())
        form = RowForm(composite, self.view.units, iteration.dual.backend, NewtonSystem(composite))
        try:
            proposal = form.solve(request)
        except SubproblemFailure:
            return
        yield composite.f.evaluate(proposal.x), proposal.y

    def _guide(self) -> Guide:
        composite, point, units = self.composite, self.iteration.point, self.view.units
        prox, x, near = composite.prox, point.x, ACTIVE * units.columns
        kinks = np.where(prox.below + prox.above > 0, prox.kink, inf)
        held = np.abs(x - np.array([prox.lower, prox.upper, kinks])).min(axis=0) < near
        holds = np.zeros((2, 0), bool)
        if cones := prox.cones:
            eigenvalues = cones.axes(x[cones.columns] - cones.centre)[:2]
            holds = np.array(eigenvalues) < near[cones.columns[cones.starts]]
        slopes = -point.gradient - composite.tangent(x).A.adjoint(self.view.y)
        metric = units.objective / units.columns**2
        return Guide(np.where(held, inf, -inf), holds, metric, slopes, FINAL_MU * units.objective)
