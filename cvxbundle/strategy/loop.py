"""The one loop, for every method: step, hear the accelerators, measure, and ask for a verdict."""

from collections.abc import Callable, Iterable, Iterator
from functools import partial
from math import inf
from typing import TypeVar

import numpy as np
from cvxpy.error import SolverError

from ..accelerators.base import Accelerator, Candidate, Offer, OutOfSteps
from ..interrupts import TimeUp, check_time, until
from ..process import reraise_interruption
from ..verdicts.progress import WINDOW
from ..verdicts.residuals import Measurement
from ..verdicts.status import STOPPED_BY_CALLBACK, at_limit
from .method import Method
from .nonsmooth import allows_nonsmooth
from .starts import Start

CLEARLY_CLOSER = 0.5  # of the least error so far, for a proposed point to count
NEARLY_FEASIBLE = 1e-6  # from here on, a lower value is enough
EFFORT_PER_ITERATION = 3  # Newton steps in the subproblem of a plain iteration
Item = TypeVar("Item")


class Run:
    def __init__(self, method: Method, start: Start) -> None:
        self.method, self.options, self.monitor = method, method.options, method.context.monitor
        self.view, self.criteria, self.watch, accelerators = method.assemble(start)
        self.iteration, self.accelerators = self.view.iteration, list(accelerators)
        zeros = np.zeros(method.composite.cone_rows)
        self._draft: Candidate | None = Candidate(start.point, start.v, zeros, zeros)
        self._latest: Measurement | None = None

    def run(self) -> None:
        """Iterate until a ``Verdict`` is raised, or until the method should give way."""
        try:
            if self._draft and self.method.measures_start:
                self._latest, self._draft = self._measure(self._draft), None
                self.monitor.offer(self._latest)
                self._try_points()
            self._iterate()
            while not self._gives_way():
                self._iterate()
        except (TimeUp, KeyboardInterrupt, OutOfSteps):
            if self._draft:
                with until(inf):
                    self.monitor.offer(self._measure(self._draft))
            raise
        finally:
            self._remember()

    def _iterate(self) -> None:
        check_time()
        for accelerator in self.accelerators:
            for offer in self._guarded(accelerator, accelerator.before_step):
                self._take(offer)
                check_time()
        if candidate := self.watch.advance():
            for accelerator in self.accelerators:
                for offer in self._guarded(
                    accelerator, partial(accelerator.after_step, candidate.point)
                ):
                    self._take(offer)
            self._update_curvature(candidate)
            self._latest = self._measure(candidate)
            self.view.error = self._latest.error
            self.iteration.steps.rebalance(*self._latest.residuals[:2])
        else:
            assert self._latest
            self._latest = self.criteria.after_null_step(self._latest)
            self.monitor.null_steps += 1
        self._record(self._latest, max(1, self.iteration.effort / EFFORT_PER_ITERATION))
        self.watch.check_growth(self.view.scales)
        if candidate and (measured := self._without_gradient(candidate)):
            self._record(measured, work=0)
        self._try_points()

    def _without_gradient(self, candidate: Candidate) -> Measurement | None:
        measured, note = self.criteria.without_gradient(candidate) or (None, "")
        self.monitor.note(note)
        return measured

    def _gives_way(self) -> bool:
        method, view, passes = self.method, self.view, self._latest and self._latest.passes
        work = min(view.work + view.polishing, view.left)
        over_budget = view.count > WINDOW and not passes and method.is_over_budget(work)
        if over_budget or (view.count >= method.most_iterations and not passes):
            return True
        if not self.criteria.progress.stalled(method.patience):
            return False
        if method.seeks_certificates:
            self.watch.look_for_certificates(ray=True)
        kinked = method.composite.f.seems_kinked and allows_nonsmooth(self.options)
        return not method.endless or method.is_exact or kinked

    def _guarded(
        self, accelerator: Accelerator, hook: Callable[[], Iterable[Item]]
    ) -> Iterator[Item]:
        """An accelerator only proposes, so its failure must not end a solve."""
        try:
            yield from hook()
        except (SolverError, TimeUp):  # a user's function failed, or time is up
            raise
        except Exception as error:
            reraise_interruption(error)
            self.switch_off(accelerator, error)

    def switch_off(self, accelerator: Accelerator, error: Exception) -> None:
        self.accelerators = [other for other in self.accelerators if other is not accelerator]
        self.criteria.thorough = True  # the accelerator's work might have made a test cheap
        name = type(accelerator).__name__
        self.monitor.note(f"{name} was turned off after {type(error).__name__}: {error}")

    def _take(self, offer: Offer) -> None:
        if offer.draft:
            self._draft = offer.draft
            if offer.hints:
                self.watch.certificates.stop_if_proven(offer.draft.point.x, offer.hints)
            if offer.finished:
                self.view.error = (measured := self._measure(offer.draft)).error
                if measured.passes:
                    self.monitor.note(offer.note)
                    self._record(measured, work=1)
        if offer.centre and offer.multipliers is not None:
            self.iteration.jump(offer.centre, offer.multipliers)
        elif offer.centre:
            self.iteration.move_centre(offer.centre)
        self.iteration.steps.estimate = offer.estimate or self.iteration.steps.estimate

    def _update_curvature(self, candidate: Candidate) -> None:
        """At each iteration where that is exact and cheap, else at 1, 2, 4, 8..."""
        composite, view, steps = self.method.composite, self.view, self.iteration.steps
        if composite.f.quadratic or steps.estimate:
            return
        if composite.diagonal or (view.count + 1).bit_count() == 1:
            view.curvature = composite.f.typical_curvature(candidate.point)
            if self.method.cuts:
                steps.reshape(view.curvature, view.scales)

    def _measure(self, candidate: Candidate) -> Measurement:
        scales, measured = self.view.scales, self.criteria.measure(candidate)
        if self.view.scales is not scales:
            self.monitor.answer = None  # it was measured in the old scales
        return measured

    def _record(self, measured: Measurement, work: float) -> None:
        """Count an iteration, and raise the ``Verdict`` if it ends the solve."""
        monitor, progress, view = self.monitor, self.criteria.progress, self.view
        progress.add(measured, work)
        view.count, view.work, view.y = len(progress), progress.work, measured.candidate.y
        view.left = progress.iterations_left(self.options.eps_rel)
        view.passed |= measured.passes
        self.watch.certificates.see(measured)
        asked_to_stop = monitor.record(measured)
        monotone = self.method.monotone and not (monitor.answer and monitor.answer.passes)
        latest = asked_to_stop or monotone or not self.options.adaptive
        monitor.offer(measured, regardless=latest)
        self.criteria.check(monitor.answer or measured)
        if asked_to_stop:
            raise at_limit(STOPPED_BY_CALLBACK)
        monitor.check_iterations()

    def _try_points(self) -> None:
        for accelerator in self.accelerators:
            assert self._latest
            best, misses = self._latest, 0
            for candidate in self._guarded(accelerator, accelerator.points):
                check_time()
                measured = self._measure(candidate)
                if not measured.passes:
                    measured = self._without_gradient(candidate) or measured
                closer = measured.error < CLEARLY_CLOSER * min(
                    best.error, self.criteria.progress.least
                )
                lower = (
                    measured.residuals.feasibility < NEARLY_FEASIBLE and measured.value < best.value
                )
                if closer or lower or measured.passes:
                    self.monitor.note(accelerator.note)
                    best, misses = measured, 0
                    self._record(measured, work=1)
                elif (misses := misses + 1) > accelerator.patience:
                    break
            if best is not self._latest:
                self._latest = best
                self.iteration.jump(best.candidate.point, best.candidate.y)

    def _remember(self) -> None:
        self.method.remember(self.view)
        if (answer := self.monitor.answer) and answer.passes and self.view.count:
            for accelerator in self.accelerators:
                accelerator.remember(answer.candidate.point, answer.candidate.y)
        if resets := self.iteration.resets:
            self.monitor.note(f"The bundle was reset after {resets} failed subproblems.")
