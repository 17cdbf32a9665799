"""The termination criteria for nonsmooth oracles: the gap to the minimum of the cuts.

A proven gap ends the solve. Where the cuts are unbounded below, the gap is estimated within a box
about the centre, and that counts only once steps to the box's minimiser have found nothing lower.
"""

from dataclasses import replace
from math import inf

import cvxpy as cp
import numpy as np

from ..accelerators.base import Candidate
from ..functions.composite import Multipliers
from ..linalg.arrays import Array, concatenate, largest, scaled
from ..methods.iteration import Iteration
from ..methods.proximal import MOST_FALL, WIDE_MODEL, ProximalSteps
from ..methods.steps import C_P_RANGE
from ..subproblems.backend import SubproblemFailure
from .bounds import lagrangian, model_bound, stationarity, without_dust
from .criteria import Audit, Criteria
from .residuals import (
    FEASIBILITY_FACTOR,
    ROUNDING,
    Leeway,
    Measurement,
    Residuals,
    slope_sizes,
    worst_ratio,
)
from .status import FailedVerification, Verdict

CHECK_EVERY = 5  # rounds between searches for a bound, while none has been found
NONSMOOTH_FLOOR = 100  # times eps_abs; a subproblem resolves no finer
CONFIDENT = 1e-2  # of the gap's estimate: a smaller predicted decrease is the proximal term's doing
STUCK = 1e-3  # of the value: a predicted decrease from which the scales are questioned
MOST_REFINEMENTS, NEARLY_RIGHT = (
    8,
    0.1,
)  # while the predicted decrease is under this share of the gap
SOLVED_SLOPES = 1e-9  # the error in the slopes of a scenario, relative to their terms
REACH = 2.0  # times the size of x: the box in which the cuts are searched
PROBES = 3, 20  # null steps to its minimiser: so many, and one for each variable up to so many
# On a curved constraint the multiplier has half the digits of the gap, so that is lowered further.
DUAL_DIGITS, DUAL_PATIENCE = 1e-5, 12  # by this factor, while so many rounds bring progress


class CutCriteria(Criteria):
    """It always measures the centre, about which a null step teaches as much as a serious one."""

    success = "The cuts leave no room for a lower value, within tolerance."

    def __init__(self, iteration: Iteration, steps: ProximalSteps, audit: Audit):
        super().__init__()
        self._iteration, self._steps, self._composite = iteration, steps, steps.composite
        self._audit, self._eps_abs, self._eps_rel = audit, audit.eps_abs, audit.eps_rel
        self._scenarios = all(oracle.has_scenarios for oracle in self._composite.oracles)
        self._bound, self._rounding = -inf, SOLVED_SLOPES if self._scenarios else ROUNDING
        self._probes = PROBES[0] + min(int(steps.model.read.sum()), PROBES[1]) * (
            not self._scenarios
        )
        self._sharpens = not self._composite.cost_only[steps.model.columns].all()

    def check(self, answer: Measurement) -> None:
        if not (
            answer.passes and (answer.sharp_excess <= 1 or self.progress.settled(DUAL_PATIENCE))
        ):
            return
        if self._composite.split:
            excess, objection = self._audit.objection(
                answer, Leeway(np.zeros(0), self._steps.tolerable)
            )
            if excess > 1:
                raise FailedVerification(None, objection, excess)
        raise Verdict(cp.OPTIMAL, self.success)

    def after_null_step(self, latest: Measurement) -> Measurement:
        self._probes -= self._steps.form.probed
        return self.measure(latest.candidate)

    def measure(self, candidate: Candidate) -> Measurement:
        composite, steps, probe = self._composite, self._steps, self._steps.centre
        value, magnitude = composite.value(probe.point), probe.point.magnitude
        unit = min(steps.scales.objective, max(magnitude, 1.0)) + magnitude
        steps.tolerable = tolerance = self._eps_rel * abs(value) + self._floor(unit)
        gap, broken = self._gap(tolerance, unit), self._violation() if steps.settled else inf
        gap = abs(gap) if self._scenarios else gap  # a value below the cuts shows one to be wrong
        value += 0.0 if np.isfinite(probe.excess).all() else inf
        scale = tolerance / max(self._eps_rel, 1e-16)
        residuals = Residuals(
            broken * self._eps_rel, max(steps.predicted, 0) / scale, max(gap, 0) / scale
        )
        error = max(residuals.feasibility, min(residuals.gap, residuals.stationarity / CONFIDENT))
        excess = max(broken, gap / tolerance) if np.isfinite(value) else inf
        excess = inf if steps.form.probing else excess

        y, z, normal = self._iteration.v, np.zeros(composite.cone_rows), np.zeros(composite.size)
        if steps.solved:
            model, found, scales = steps.solved[:3]
            z = found.cone_multipliers[: len(z)]
            normal = model.prox.normal_part(*stationarity(model, found, scales)[2:])
        candidate, multipliers = Candidate(probe.point, y, z), Multipliers.with_normal(y, z, normal)
        if steps.solved:
            weights = steps.solved.proposal.cone_multipliers[len(z) :]
            multipliers = multipliers.with_cuts(steps.solved.payloads, weights)
        sharp = max(excess, steps.predicted / tolerance / DUAL_DIGITS if self._sharpens else 0)
        judged = residuals, error, excess, sharp, multipliers
        return Measurement(
            candidate, value, *judged, probe.point.x, None, self._bound, probe.replies
        )

    def _floor(self, unit: float) -> float:
        """The absolute tolerance of the gap."""
        return NONSMOOTH_FLOOR * self._eps_abs * unit

    def _gap(self, tolerance: float, unit: float) -> float:
        """The centre's value less the model's minimum. That takes a QP, so not in every round."""
        steps = self._steps
        if not (steps.solved and steps.settled):
            return inf
        merit, nearly = steps.merit(steps.centre), steps.predicted <= tolerance / CONFIDENT
        slopes, lengths = self._leftover(unit)
        promising = slopes * lengths > max(tolerance, steps.predicted)
        # While the steps still gain, a small slope may be chance.
        if steps.lengthen(lengths, promising & (steps.predicted < STUCK * abs(merit) or nearly)):
            return merit - self._bound
        if merit - self._bound <= tolerance and self._sharpens:
            return merit - self._bound
        if not self._is_due(nearly):
            return inf
        estimate = merit - self._lowest_in_box(lengths)
        # Far from the centre the model is poor, and a minorant mends that without a round.
        for _ in range(MOST_REFINEMENTS * (steps.model.read.sum() <= WIDE_MODEL)):
            if not (
                max(tolerance, steps.predicted / NEARLY_RIGHT) < estimate < inf
                and steps.refine(estimate)
            ):
                break
            estimate = merit - self._lowest_in_box(lengths)
        proven = merit - self._bound
        gap = min(estimate, proven)
        if gap <= tolerance < proven and self._probes > 0:
            steps.form.probing = True
        elif estimate <= tolerance and not self._sharpens:
            # These multipliers owe nothing to a proximal term.
            steps.take_multipliers()
            self._iteration.v = steps.solved.proposal.y
        # Scenarios refute too long a step at little cost, so there it is lengthened sooner.
        # Many blocks have a nearly smooth dual, where a wide gap only shows too few cuts.
        small = inf if self._scenarios and gap < inf and not self._composite.primal else tolerance
        if steps.predicted <= min(CONFIDENT * gap, small):
            steps.c_p /= MOST_FALL
        # The proximal term can be made no weaker, so the box takes its place.
        steps.form.probing |= steps.c_p <= C_P_RANGE[0] and tolerance < estimate < inf
        return gap

    def _is_due(self, nearly: bool) -> bool:
        """Whether to minimise the model in a box."""
        return nearly or self._bound > -inf or not len(self.progress) % CHECK_EVERY

    def _leftover(self, unit: float) -> tuple[Array, Array]:
        """The slope that the last subproblem left in each entry, and the entry's length.

        That is how far it can move alone before some cut, or some term, has changed by the unit.
        It comes from the cuts, so it follows the user's choice of units whatever the scales are.
        """
        assert self._steps.solved
        model, found, scales, counts, _ = self._steps.solved
        point, pull, _, subgradient = stationarity(model, found, scales)
        (y, z), (cuts, rows) = without_dust(model, found, scales), model.constraints[-1]
        owners = np.repeat(np.arange(len(counts)), counts)
        weights = np.bincount(owners, z[rows], len(counts))[owners]  # of each cut's oracle
        rates = weights / (unit + weights * np.maximum(cuts.offset, 0))
        steepest = abs(scaled(cuts.matrix, rates)).max(axis=0).toarray().ravel()
        z[rows] = 0
        steepest += (slope_sizes(model, point, y, z) + model.prox.slopes()) / unit
        steepest += np.sqrt(model.f.typical_curvature(point) / unit)
        lengths = np.where((steepest > 0) & self._steps.model.read, 1 / steepest, 0.0)
        return np.abs(pull + subgradient), np.minimum(lengths, model.prox.upper - model.prox.lower)

    def _lowest_in_box(self, lengths: Array) -> float:
        """Estimate the model's minimum, and raise the proven bound if that can be done.

        Both rest on the subproblem's multipliers, and not on its word that it is solved. The
        slope that they leave at the box's edge is charged over each entry's length.
        """
        steps = self._steps
        form, prox, centre = steps.form, steps.composite.prox, steps.centre.point
        if len(form.model.uncut):
            return -inf
        free, columns = form.model.read & ~prox.grouped, steps.scales.columns
        radii = REACH * (max(largest((centre.x / columns)[free]), steps.travelled) or 1.0) * columns
        request = replace(steps.request(centre, self._iteration.v, None), c_p=0.0)
        try:
            form.solve(request, np.where(free, radii, inf))
        except SubproblemFailure:
            return -inf
        (model, found, scales), boxed = form.last[:3], form.last_bounded
        self._raise_bound()
        point, pull, near, subgradient = stationarity(boxed, found, scales)
        lowest = lagrangian(boxed, point, found.y, found.cone_multipliers)
        lowest += boxed.prox.value(near) + subgradient @ (found.x - near)
        reach = np.where(free, 2 * radii, np.abs(found.x) + columns)
        lowest -= np.abs(pull + subgradient) @ np.minimum(reach, prox.upper - prox.lower)
        outward = np.abs(pull + stationarity(model, found, scales)[3])
        lowest -= largest(outward * np.maximum(lengths - radii, 0))
        return float(lowest) if np.isfinite(lowest) else -inf

    def _raise_bound(self) -> None:
        model, found, scales = self._steps.form.last[:3]
        self._bound = max(self._bound, model_bound(model, found, scales, self._rounding))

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
