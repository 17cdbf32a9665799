"""Run one stage: iterate, try to finish, and watch for convergence, a stall or divergence."""

import cvxpy as cp
import numpy as np
from cvxpy.error import SolverError

from ..functions.arrays import Array, largest
from ..functions.smooth import Point
from ..subproblems.backend import SubproblemFailure
from .assembly import assemble
from .certificates import Certificates
from .context import Context
from .finishing import Finisher, can_finish
from .iteration import LeftDomain
from .monitor import Stop
from .plan import Stage
from .progress import Progress
from .residuals import Candidate, Gauge, Measurement
from .scaling import find_units
from .steps import AdaptiveSteps

SUSPICIOUS_SIZE = 1e6  # in natural units
DIVERGED_GROWTH = 1e10
MOMENTUM_AFTER = 30  # iterations; it doubles the evaluations, and easy problems end sooner
MAX_RESCALINGS = 3
FINISHED = "Newton steps on the active set helped to finish."


class StageRun:
    def __init__(self, context: Context, stage: Stage, start: Point, v: Array) -> None:
        self.context, self.stage, self.monitor = context, stage, context.monitor
        self.composite, self.options = composite, options = context.composite, context.options
        memory, f = context.memory, composite.f
        curvature = f.typical_curvature(start) if memory.curvature is None else memory.curvature
        settled = self.monitor.iterations > 0
        units = memory.units or find_units(composite, start, curvature, settled=settled)
        context.value_unit = min(context.value_unit, units.objective)
        interior = stage.form == "full"
        self.gauge = Gauge(
            composite,
            units,
            curvature,
            options.eps_abs,
            options.eps_rel,
            interior,
            context.value_unit,
        )
        self.certificates = Certificates(composite, units, context.backend)
        self.iteration = assemble(context, stage, self.gauge, self.certificates, start, v)
        self._start = start.x
        self.steps, self.progress = self.iteration.steps, Progress()

        self._adaptive_cuts = options.adaptive and stage.cuts > 0
        # With a separable f, the subproblems of BMM are Newton steps already.
        self._first_order = self._adaptive_cuts and not (f.separable and options.augmented)
        finishes = self._first_order and can_finish(composite)
        self.finisher = Finisher(composite, memory.hessian) if finishes else None
        self._scaled_at, self._rescalings, self._first_size = (start.x, curvature), 0, 0.0

        cone_rows = np.zeros(len(units.cone_rows))
        self.latest = self._measure(Candidate(start, v, cone_rows, cone_rows))
        self.monitor.offer(self.latest)

    def run(self, *, alone: bool) -> None:
        """Iterate until ``Stop`` is raised. Return on a stall, unless nothing else can be tried."""
        if self.context.memory.steps:
            self._try_to_finish()
        while True:
            self.context.backend.check_time()
            candidate = self._advance()
            if candidate is None:
                self.monitor.null_steps += 1
            else:
                self._follow_curvature(candidate.point)
                self.latest = self._measure(candidate)
                self.steps.rebalance(self.latest.feasibility, self.latest.stationarity)
            self._record(self.latest, work=max(1, self.iteration.effort / 3))
            self._watch_growth()
            if self.finisher:
                self.finisher.observe(*self.iteration.last_step, self.steps.natural_metric)
            self._try_to_finish()
            if self._first_order and len(self.progress) >= MOMENTUM_AFTER:
                self.iteration.momentum = self.options.augmented or not len(self.composite.b)
            if self.progress.stalled(self._patience):
                self._look_for_certificates(ray=True)
                if not alone or self._soars:
                    return

    @property
    def _soars(self) -> bool:
        """Whether rho grows so fast that a few iterations settle the matter."""
        return self.options.adaptive and self.options.augmented and not self.stage.cuts

    @property
    def _patience(self) -> float:
        if self.stage.form == "full":
            return 3 if self._soars else 20
        # The larger the data, the more a solve with f exact costs.
        return float(np.clip((self.composite.f.entries + self.composite.A.entries) / 1000, 40, 400))

    def remember(self) -> None:
        memory, steps, iteration = self.context.memory, self.steps, self.iteration
        memory.curvature, memory.units = self.gauge.curvature, self.gauge.units
        if isinstance(steps, AdaptiveSteps) and iteration.bundle:
            memory.steps = steps.for_restart()
            memory.bundle = (iteration.bundle, iteration.centre)

    def _measure(self, candidate: Candidate) -> Measurement:
        measured = self.gauge.measure(candidate)
        if measured.excess <= 1 and self.finisher:
            metric, work = self.steps.natural_metric, self.progress.work
            if gain := self.finisher.hidden_gain(candidate.point, candidate.y, metric, work):
                return self.gauge.measure(candidate, gain)
        return measured

    def _advance(self) -> Candidate | None:
        try:
            return self.iteration.advance()
        except (SubproblemFailure, LeftDomain) as failure:
            self._look_for_certificates(ray=True)
            if not self.options.adaptive and (
                len(self.progress) or isinstance(failure, LeftDomain)
            ):
                self._report_divergence(str(failure), certain=isinstance(failure, LeftDomain))
            raise

    def _follow_curvature(self, point: Point) -> None:
        """At each iteration where that is exact and cheap; otherwise at 1, 2, 4, 8 and so on."""
        f, count = self.composite.f, len(self.progress) + 1
        if not f.quadratic and (f.separable or count.bit_count() == 1):
            self.gauge.curvature = f.typical_curvature(point)
            if self.stage.cuts:
                self.steps.reshape(self.gauge.curvature, self.gauge.units)

    def _record(self, measured: Measurement, work: float) -> None:
        """Count an iteration, and raise ``Stop`` if it ends the solve."""
        monitor = self.monitor
        if measured.excess <= 1 and self._rescale(measured.candidate.point):
            self.latest = measured = self._measure(measured.candidate)
            monitor.answer, self.progress = None, Progress()
        self.progress.add(measured, work)
        self.certificates.known_feasible |= measured.feasibility <= 1e-8
        asked_to_stop = monitor.record(measured)
        monitor.offer(measured, regardless=asked_to_stop or not self.options.adaptive)
        wait = 1 if self._soars else max(3, len(self.progress) // 5)
        if monitor.passes and self.progress.converged(wait):
            self._probe_oracles(measured.candidate.point)
            raise Stop(cp.OPTIMAL, "Feasibility, stationarity and the gap are within tolerance.")
        if asked_to_stop:
            raise Stop(cp.USER_LIMIT, "The callback stopped the solve.")
        monitor.check_iterations()

    def _probe_oracles(self, point: Point) -> None:
        """Evaluate one point nearby: only a short step exposes a slightly wrong gradient."""
        if self.composite.f.opaque:
            nearby = point.x + 1e-4 * (self._start - point.x)
            self.composite.f.evaluate(self.composite.prox.project(nearby))

    def _rescale(self, point: Point) -> bool:
        """Find the units again if they come from a far larger x or a far steeper f."""
        f, gauge, (old_x, old_curvature) = self.composite.f, self.gauge, self._scaled_at
        if self._rescalings == MAX_RESCALINGS:
            return False
        curvature = f.typical_curvature(point) if f.steep and not f.separable else gauge.curvature
        flatter = f.steep and (curvature < 1e-3 * old_curvature).any()
        sizes = [largest(x / gauge.units.columns) for x in (point.x, old_x)]
        if not (flatter or sizes[0] < 1e-2 * sizes[1]):
            return False
        gauge.curvature, self._scaled_at = curvature, (point.x, curvature)
        gauge.units = find_units(self.composite, point, curvature)
        self._rescalings += 1
        return True

    def _try_to_finish(self) -> None:
        point, y, metric = self.iteration.point, self.latest.candidate.y, self.steps.natural_metric
        left = self.progress.iterations_left(self.options.eps_rel)
        if not (self.finisher and self.finisher.due(point, y, metric, self.progress.work, left)):
            return
        best, misses = self.latest, 0
        for found, found_y in self.finisher.points(point, y, metric):
            self.context.backend.check_time()
            measured = self._measure(Candidate(found, found_y, np.zeros(0), np.zeros(0)))
            closer = measured.error < 0.5 * min(best.error, self.progress.least)
            lower = measured.feasibility < 1e-6 and measured.value < best.value
            if closer or lower or measured.excess <= 1:
                self.monitor.note(FINISHED)
                best, misses = measured, 0
                self._record(measured, work=1)
            elif (misses := misses + 1) > (3 if self.finisher.secant else 8):
                break
        self.finisher.rest(self.progress.work)
        if best is not self.latest:
            self.latest = best
            self.iteration.jump(best.candidate.point, best.candidate.y)

    def _watch_growth(self) -> None:
        units, iteration = self.gauge.units, self.iteration
        x_size = largest(iteration.point.x / units.columns)
        v_size = largest(iteration.v * units.rows) / units.objective
        if not self.options.adaptive:
            self._first_size = self._first_size or max(x_size, v_size, 1.0)
            if not max(x_size, v_size) < DIVERGED_GROWTH * self._first_size:
                self._report_divergence("The iterates grew without bound.", certain=True)
        elif max(x_size, v_size) > SUSPICIOUS_SIZE:
            self.monitor.ran_away |= x_size > SUSPICIOUS_SIZE
            self._look_for_certificates(ray=x_size > SUSPICIOUS_SIZE)

    def _report_divergence(self, symptom: str, *, certain: bool) -> None:
        given = {name: value for name in ("c_p", "c_d") if (value := getattr(self.options, name))}
        causes = self.context.constants.violations(self.stage.method, given, self.steps.rho)
        if causes or certain:
            raise SolverError(
                f"{self.stage.method} diverged at iteration {self.monitor.iterations}. {symptom} "
                f"{' '.join(causes)} Raise {' and '.join(given) or 'c_p and c_d'}, keep more cuts, "
                "or use adaptive=True."
            )

    def _look_for_certificates(self, *, ray: bool) -> None:
        # When A x cannot reach b, v and the weighted residual each tend to a certificate.
        residual = self.composite.A @ self.iteration.point.x - self.composite.b
        self.certificates.stop_if_infeasible(self.iteration.v, self.steps.row_weights * residual)
        if ray:
            self.certificates.stop_if_unbounded()
