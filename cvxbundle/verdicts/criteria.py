"""The termination criteria: every test that a point must pass to be called optimal."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from math import inf

import cvxpy as cp
from scipy.linalg import LinAlgError

from ..accelerators.active_set import NewtonStep
from ..accelerators.base import Candidate
from ..accelerators.equilibration import equilibrate
from ..functions.smooth import Point
from ..linalg.arrays import largest
from .offsets import better_origin
from .progress import Progress
from .residuals import KKTTest, Leeway, Measurement
from .status import FailedVerification, Verdict

SETTLING = 3, 5  # a passing point may improve for three iterations, or a fifth of the run
MOST_REFITS = 3  # scales may keep shrinking towards a solution at zero; a large f is not one
RESPITES = 2  # more steps along a path, which cost less than a new one after an objection
FAR_FLATTER, FAR_SMALLER = 1e-3, 1e-2  # past these ratios, old scales would loosen the tolerances
WELL_CURVED = 1e-4  # a pivot, relative to the metric, above which no gain can hide
DECREMENT_BUDGET, DECREMENT_SHARE = 10, 0.25  # in iterations, and of the work so far
PROBE_STEP = 1e-4  # of the way back to the start; only a short step exposes a wrong gradient


class Criteria(ABC):
    """Those of one run of one method."""

    thorough = False  # whether no test may be skipped for its cost

    def __init__(self) -> None:
        self.progress = Progress()  # it is replaced when the residuals change their scale

    @abstractmethod
    def measure(self, candidate: Candidate) -> Measurement: ...

    def after_null_step(self, latest: Measurement) -> Measurement:
        return latest

    def without_gradient(self, candidate: Candidate) -> tuple[Measurement, str] | None:
        """If it solves a cone program, another measurement by which it passes, and a note."""
        return None

    @abstractmethod
    def check(self, answer: Measurement) -> None:
        """Raise the ``Verdict`` if the best point so far is optimal."""


@dataclass
class Audit:
    """The last check, on the user's own expressions and to the user's own tolerances."""

    objection: Callable[[Measurement, Leeway], tuple[float, str]]
    eps_abs: float
    eps_rel: float


class KKTCriteria(Criteria):
    """For a problem with gradients.

    ``newton`` looks for gain along nearly flat directions. With ``exact`` subproblems, a passing
    point gets one more iteration to settle, and none if its sharp excess is ``View.enough``.
    """

    def __init__(
        self, test: KKTTest, audit: Audit, newton: NewtonStep | None, *, exact: bool
    ) -> None:
        super().__init__()
        self.test, self._audit, self._newton, self._view = test, audit, newton, test.view
        self._exact, self._refits, self._respites = exact, 0, RESPITES
        view, self._composite = test.view, test.view.iteration.composite
        f, self._start = self._composite.f, view.iteration.point
        moved = f.steep and f.explicit and view.anchor is not self._start
        self._fitted_at = (
            view.anchor.x,
            f.typical_curvature(view.anchor) if moved else view.curvature,
        )

    def measure(self, candidate: Candidate) -> Measurement:
        measured, gain = self.test.measure(candidate), 0.0
        if measured.passes and (gain := self._hidden_gain(candidate)):
            measured = self.test.measure(candidate, gain)
        if measured.passes and self._refit(candidate.point):
            measured, self.progress = self.test.measure(candidate, gain), Progress()
        return measured

    def without_gradient(self, candidate: Candidate) -> tuple[Measurement, str] | None:
        solved = candidate.whole or candidate.interior
        if not (solved and candidate.point.finite) or self._composite.needs_gradient:
            return None
        if candidate.whole and (measured := self.test.measure(candidate, conic=True)).passes:
            return measured, "The answer was checked in conic form, as its gradient is inexact."
        if (lowest := self.test.at_lower_bound(candidate)) and lowest.passes:
            return lowest, "The value is as low as its terms can be, so the duals are zero."
        return None

    def _hidden_gain(self, candidate: Candidate) -> float:
        """The Newton decrement, which a tiny gradient may hide. It is skipped if it is costly."""
        newton, state = self._newton, (candidate.point, candidate.y)
        if newton is None or newton.least_curvature > WELL_CURVED:
            return 0.0
        metric = self._view.iteration.steps.natural_metric
        cost = newton.cost(face := newton.face(*state, 1 / metric))
        budget = DECREMENT_BUDGET + DECREMENT_SHARE * self._view.work
        if cost <= budget or (self.thorough and cost < inf):
            with suppress(LinAlgError):
                return newton.decrement(*state, metric, face)
        return 0.0

    def _refit(self, point: Point) -> bool:
        """Equilibrate again, if the scales come from a far larger x or a far steeper f."""
        f, view = self._composite.f, self._view
        if self._refits >= MOST_REFITS and (point.magnitude <= 1 or not f.steep):
            return False
        curvature = f.typical_curvature(point) if f.steep else view.curvature
        flatter = f.steep and (curvature < FAR_FLATTER * self._fitted_at[1]).any()
        new, old = (largest(x / view.scales.columns) for x in (point.x, self._fitted_at[0]))
        if not (flatter or new < FAR_SMALLER * old):
            return False
        self._fitted_at, self._refits = (point.x, curvature), self._refits + 1
        view.curvature, view.scales = curvature, equilibrate(self._composite, point, curvature)
        return True

    def check(self, answer: Measurement) -> None:
        """Raise ``FailedVerification`` if it meets the tolerances but the last check objects."""
        wait = 1 if self._exact else max(SETTLING[0], len(self.progress) // SETTLING[1])
        if not (
            answer.passes
            and (answer.sharp_excess <= self._view.enough or self.progress.settled(wait))
        ):
            return
        composite, tolerances = self._composite, (self._audit.eps_abs, self._audit.eps_rel)
        excess, objection = self._audit.objection(answer, self.test.leeway(answer, *tolerances))
        if (origin := better_origin(composite, answer, *tolerances)) is not None:
            if answer.candidate.interior and self._respites:
                self._respites -= 1
                return
            raise FailedVerification(
                origin, "a large offset in the data may hide an error", max(excess, 1)
            )
        if 1 < excess < inf and self.test.newton and self._respites:
            self._respites -= 1
            return
        if excess > 1:
            raise FailedVerification(None, objection, excess)
        if composite.f.opaque:  # it raises if the gradient is wrong
            nearby = (1 - PROBE_STEP) * answer.candidate.point.x + PROBE_STEP * self._start.x
            composite.f.evaluate(composite.prox.project(nearby))
        raise Verdict(cp.OPTIMAL, "Feasibility, stationarity and the gap are within tolerance.")
