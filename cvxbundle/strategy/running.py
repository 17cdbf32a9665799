"""Run one stage: iterate, hear the accelerators, and measure what comes of both."""

from math import inf

import cvxpy as cp
import numpy as np

from ..accelerators.base import Offer, View
from ..accelerators.guard import Guarded
from ..methods.steps import AdaptiveSteps
from ..subproblems.backend import TimeUp
from ..verdicts.certificates import Certificates
from ..verdicts.residuals import Candidate, Gauge, Measurement
from ..verdicts.stop import Stop
from .assembly import assemble
from .attempt import FillsIn
from .context import Context
from .progress import WINDOW, Progress
from .stage import Stage
from .starts import Start
from .table import ACCELERATORS, may_use_boxes, patience
from .watch import Watch

CLEARLY_CLOSER = 0.5  # of the least error so far, for a proposed point to count
NEARLY_FEASIBLE = 1e-6  # from here on, a lower value is enough
EFFORT_PER_ITERATION = 3  # Newton steps in the subproblem of a plain iteration
SETTLING = 3, 5  # a passing point may improve for three iterations, or a fifth of the run
# A sharp excess of 1e-10 natural units, which solving the same subproblem again would not lower.
INTERIOR_EXCESS = 1e4
PROBE_STEP = 1e-4  # of the way back to the start; only a short step exposes a wrong gradient


class StageRun:
    def __init__(self, context: Context, stage: Stage, start: Start) -> None:
        self.context, self.stage, self.monitor = context, stage, context.monitor
        self.composite, self.options = composite, options = context.composite, context.options
        point, v, units, curvature = start.point, start.v, start.units, start.curvature
        context.value_unit = min(context.value_unit, units.objective)
        tolerances = options.eps_abs, options.eps_rel
        interior = stage.public_form == "full"
        self.gauge = Gauge(
            composite,
            units,
            curvature,
            *tolerances,
            interior,
            context.value_unit,
            stage.form == "rows",
        )
        certificates = Certificates(composite, units, context.backend)
        self.iteration = assemble(context, stage, self.gauge, certificates, point, v)
        self.watch = Watch(context, self.iteration, certificates)
        self.view = View(
            self.iteration,
            units,
            curvature,
            start.anchor,
            context.memory.hessian,
            context.memory.trail,
            v,
        )
        self.accelerators = [
            Guarded(kind, self.view, self.monitor.note)
            for kind in ACCELERATORS
            if kind.suits(self.iteration)
        ]
        self._start, self.progress = point.x, Progress()
        self._draft: Candidate | None = None
        cone_rows = np.zeros(len(units.cone_rows))
        first = Candidate(point, v, cone_rows, cone_rows)
        if stage.form == "compact":  # its start counts only if the first step is cut short
            self._draft = first
        else:
            self.latest = self._measure(first)
            self.monitor.offer(self.latest)

    def run(self, *, alone: bool) -> None:
        """Iterate until ``Stop`` is raised. Return on a stall, unless nothing else can be tried."""
        try:
            self._iterate(alone)
        except (TimeUp, KeyboardInterrupt):
            if self._draft:
                self.monitor.offer(self.gauge.measure(self._draft))
            raise

    def _iterate(self, alone: bool) -> None:
        if self.context.memory.steps and self.iteration.first_order:
            self._try_points()
        while True:
            self.context.backend.check_time()
            for accelerator in self.accelerators:
                for offer in accelerator.before_step():
                    most = self.stage.most_flops
                    if most < inf and self.context.system.saddle.sparse_flops > most:
                        raise FillsIn
                    self._take(offer)
                    self.monitor.note(accelerator.inner.note)
                    self.context.backend.check_time()
            if candidate := self.watch.advance():
                for accelerator in self.accelerators:
                    self._take(accelerator.after_step(candidate.point))
                self.latest = self._measure(candidate)
                self.view.error = self.latest.error
                self.iteration.steps.rebalance(self.latest.feasibility, self.latest.stationarity)
            else:
                self.monitor.null_steps += 1
            self._record(self.latest, max(1, self.iteration.effort / EFFORT_PER_ITERATION))
            self.watch.check_growth(self.gauge.units)
            self._try_points()
            budget = self.stage.budget
            if self.stage.form == "compact" and self.view.count >= budget:
                return
            if (
                self.view.count > WINDOW
                and min(self.view.work, self.view.left) > budget
                and not self.latest.passes
            ):
                return
            if self.progress.stalled(patience(self.stage, self.composite, self.options)):
                if (
                    budget == inf or self.composite.prox.spectral
                ):  # otherwise the row-wise model will find them sooner
                    self.watch.look_for_certificates(ray=True)
                kinked = self.composite.f.seems_kinked and may_use_boxes(self.options)
                if not alone or kinked or self.stage.soars(self.options):
                    return

    def remember(self) -> None:
        memory, iteration = self.context.memory, self.iteration
        if self.stage.form == "compact":
            return
        memory.curvature, memory.units = self.gauge.curvature, self.gauge.units
        memory.system = vars(self.context).get("system")
        if isinstance(iteration.steps, AdaptiveSteps) and iteration.bundle:
            memory.steps = iteration.steps.for_restart()
            memory.bundle = (iteration.bundle, iteration.centre)

    def _take(self, offer: Offer | None) -> None:
        if offer is None:
            return
        self._draft = Candidate(*offer.draft, smoothed=True) if offer.draft else self._draft
        if offer.draft and offer.hints:
            self.watch.certificates.stop_if_proven(offer.draft[0].x, offer.hints)
        if offer.centre and offer.multipliers is not None:
            self.iteration.jump(offer.centre, offer.multipliers)
        elif offer.centre:
            self.iteration.move_centre(offer.centre)
        if offer.guide:
            self.iteration.steps.guide = offer.guide
        if offer.curvature is not None:
            self.gauge.curvature = self.view.curvature = offer.curvature
            if offer.units:
                self.gauge.units = self.view.units = offer.units
                self.monitor.answer, self.progress = None, Progress()  # both were in the old units
            elif self.stage.cuts:
                self.iteration.steps.reshape(offer.curvature, self.gauge.units)

    def _measure(self, candidate: Candidate) -> Measurement:
        measured, gain = self.gauge.measure(candidate), 0.0
        for accelerator in self.accelerators:
            if measured.passes and (offer := accelerator.on_passing(candidate.point, candidate.y)):
                self._take(offer)
                measured = self.gauge.measure(candidate, gain := gain + offer.gain)
        return measured

    def _record(self, measured: Measurement, work: float) -> None:
        """Count an iteration, and raise ``Stop`` if it ends the solve."""
        monitor, progress, view = self.monitor, self.progress, self.view
        progress.add(measured, work)
        view.count, view.work, view.y = len(progress), progress.work, measured.candidate.y
        view.left = progress.iterations_left(self.options.eps_rel)
        self.watch.certificates.see(measured)
        asked_to_stop = monitor.record(measured)
        monitor.offer(measured, regardless=asked_to_stop or not self.options.adaptive)
        wait = 1 if self.stage.soars(self.options) else max(SETTLING[0], view.count // SETTLING[1])
        enough = INTERIOR_EXCESS if self.stage.form == "compact" else 1.0
        if monitor.answer and monitor.answer.passes and progress.converged(wait, enough):
            self.context.confirm(monitor.answer, self.gauge)
            if self.composite.f.opaque:
                nearby = (1 - PROBE_STEP) * measured.candidate.point.x + PROBE_STEP * self._start
                self.composite.f.evaluate(self.composite.prox.project(nearby))
            raise Stop(cp.OPTIMAL, "Feasibility, stationarity and the gap are within tolerance.")
        if asked_to_stop:
            raise Stop(cp.USER_LIMIT, "The callback stopped the solve.")
        monitor.check_iterations()

    def _try_points(self) -> None:
        for accelerator in self.accelerators:
            best, misses = self.latest, 0
            for point, y in accelerator.points():
                self.context.backend.check_time()
                measured = self._measure(Candidate(point, y, smoothed=self.stage.form == "rows"))
                closer = measured.error < CLEARLY_CLOSER * min(best.error, self.progress.least)
                lower = measured.feasibility < NEARLY_FEASIBLE and measured.value < best.value
                if closer or lower or measured.passes:
                    self.monitor.note(accelerator.inner.note)
                    best, misses = measured, 0
                    self._record(measured, work=1)
                elif (misses := misses + 1) > accelerator.inner.patience:
                    break
            if best is not self.latest:
                self.latest = best
                self.iteration.jump(best.candidate.point, best.candidate.y)
