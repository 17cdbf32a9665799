"""The termination criteria for nonsmooth oracles: the gap to the minimum of the cuts."""

from math import inf

import cvxpy as cp
import numpy as np

from ..functions.composite import Multipliers
from ..linalg.arrays import concatenate
from ..methods.iteration import Iteration
from ..methods.proximal import MOST_FALL, ProximalSteps
from .bounds import lowest_cut, stationarity
from .criteria import Criteria
from .residuals import FEASIBILITY_FACTOR, Candidate, Measurement, Residuals, worst_ratio
from .status import Verdict

CHECK_EVERY = 5  # rounds between searches for a bound, while none has been found
NONSMOOTH_FLOOR = 100  # times eps_abs; a subproblem resolves no finer
CONFIDENT = 1e-2  # of the gap's estimate: a smaller predicted decrease is the proximal term's doing


class CutCriteria(Criteria):
    """It always measures the centre, about which a null step teaches as much as a serious one."""

    def __init__(self, iteration: Iteration, steps: ProximalSteps, eps_abs: float, eps_rel: float):
        super().__init__()
        self._iteration, self._steps, self._composite = iteration, steps, steps.composite
        self._eps_abs, self._eps_rel, self._bound = eps_abs, eps_rel, -inf

    def check(self, answer: Measurement) -> None:
        if answer.passes:
            raise Verdict(cp.OPTIMAL, "The cuts leave no room for a lower value, within tolerance.")

    def after_null_step(self, latest: Measurement) -> Measurement:
        return self.measure(latest.candidate)

    def measure(self, candidate: Candidate) -> Measurement:
        composite, steps, probe = self._composite, self._steps, self._steps.centre
        value, magnitude = composite.value(probe.point), probe.point.magnitude
        unit = min(steps.scales.objective, max(magnitude, 1.0)) + magnitude
        tolerance = self._eps_rel * abs(value) + NONSMOOTH_FLOOR * self._eps_abs * unit
        gap, broken = self._gap(tolerance), self._violation() if steps.settled else inf
        value += 0.0 if np.isfinite(probe.excess).all() else inf
        scale = tolerance / max(self._eps_rel, 1e-16)
        residuals = Residuals(
            broken * self._eps_rel, max(steps.predicted, 0) / scale, max(gap, 0) / scale
        )
        error = max(residuals.feasibility, min(residuals.gap, residuals.stationarity / CONFIDENT))
        excess = max(broken, gap / tolerance) if np.isfinite(value) else inf

        y, z, normal = self._iteration.v, np.zeros(composite.cone_rows), np.zeros(composite.size)
        if steps.solved:
            model, found = steps.solved
            z = found.cone_multipliers[: len(z)]
            normal = model.prox.normal_part(*stationarity(model, found, steps.scales)[2:])
        candidate, multipliers = Candidate(probe.point, y, z), Multipliers.with_normal(y, z, normal)
        return Measurement(
            candidate,
            value,
            residuals,
            error,
            excess,
            excess,
            multipliers,
            probe.point.x,
            None,
            self._bound,
        )

    def _gap(self, tolerance: float) -> float:
        """The centre's value less the model's minimum. That takes a QP, so not in every round."""
        steps = self._steps
        merit, nearly = steps.merit(steps.centre), steps.predicted <= tolerance / CONFIDENT
        due = nearly or self._bound > -inf or not len(self.progress) % CHECK_EVERY
        if not (steps.solved and steps.settled and due):
            return inf
        lowest, proven = lowest_cut(steps, self._iteration.v)
        self._bound = max(self._bound, proven)
        gap = merit - (lowest if lowest > -inf else self._bound)
        if merit - lowest <= tolerance:  # these multipliers owe nothing to a proximal term
            steps.take_multipliers()
            self._iteration.v = steps.solved[1].y
        if steps.predicted <= min(CONFIDENT * gap, tolerance):
            steps.c_p /= MOST_FALL
        return gap

    def _violation(self) -> float:
        """Of the rows and the oracles' constraints, as a multiple of the tolerances."""
        composite, probe, scales = self._composite, self._steps.centre, self._steps.scales
        x, pairs = probe.point.x, zip(composite.oracles, probe.replies, strict=True)
        terms = [
            np.abs(r.values) + np.abs(r.slopes) @ np.abs(oracle.argument(x)) for oracle, r in pairs
        ]
        sizes = concatenate([np.sqrt(composite.A.row_squares(x * x)) + np.abs(composite.b), *terms])
        floors = np.append(scales.rows, scales.columns[self._steps.model.columns])
        tolerances = FEASIBILITY_FACTOR * self._eps_rel * sizes
        tolerances += self._eps_abs * np.minimum(floors, np.maximum(sizes, 1))
        violations = np.append(np.abs(composite.residual(x)), np.maximum(probe.excess, 0))
        return worst_ratio(violations, tolerances)
