"""Run the planned methods, and then the fallbacks, until there is a verdict."""

from contextlib import nullcontext
from dataclasses import replace
from math import inf
from typing import Protocol

import cvxpy as cp
import numpy as np
from cvxpy.error import SolverError
from scipy.linalg import LinAlgError

from ..accelerators.interior_point import FillsIn
from ..functions.composite import Composite
from ..interrupts import TimeUp, until
from ..linalg.arrays import Array
from ..linalg.blas import one_thread
from ..methods.costs import gains_from_threads
from ..methods.steps import LeftDomain
from ..options import Options
from ..subproblems.backend import Backend, SubproblemFailure
from ..subproblems.highs import LinearProgram, TooManySteps
from ..verdicts.certificates import stop_if_bounds_cross
from ..verdicts.criteria import Audit
from ..verdicts.offsets import better_origin
from ..verdicts.residuals import Leeway, Measurement
from ..verdicts.status import STOPPED_BY_CALLBACK, FailedVerification, Verdict, at_limit, on_stall
from .alternating_directions import AlternatingDirections
from .attempt import Attempt, Policy
from .context import Context, Memory, Prepared
from .fallbacks import FALLBACKS
from .interior_methods import OneSubproblem
from .loop import Run
from .method import Method
from .monitor import Monitor, is_better
from .planner import plan
from .stage_result import NeedsCones, StageResult
from .starts import NoStart, Start, later_start
from .watch import Leave

WORTH_A_MOVE = 0.1  # of the error before: what a move of the origin must reach to earn another
NEARLY_DONE = 1e-3  # an error from which a failed subproblem is no reason to lose the answer


class Source(Protocol):
    """The user's problem, as a solve needs it."""

    prepared: Prepared

    def composite(self, policy: Policy, reread: bool) -> Composite: ...
    def warm_start(self) -> tuple[Array | None, Array, Memory]: ...
    def padded(self, x: Array) -> Array: ...
    def unsplit(self, measured: Measurement) -> tuple[Array, Array] | None: ...
    def inexact_at(self, measured: Measurement) -> tuple[float, ...] | None: ...
    def objection(self, measured: Measurement, leeway: Leeway) -> tuple[float, str]: ...


class CostTooLarge(SubproblemFailure):
    remedy = "Scale down the arguments of its exponentials and powers, or take its logarithm."


class Driver:
    context: Context
    _method: Method | None = None  # the last one that was planned
    _earlier: tuple[Context, Measurement] | None = None  # the best answer of past attempts
    _finite_cost = False  # whether f was finite everywhere, before any of its terms moved to h

    def __init__(self, source: Source, options: Options, backend: Backend, monitor: Monitor):
        self.source, self.options, self.backend, self.monitor = source, options, backend, monitor

    def run(self) -> Verdict:
        try:
            verdict = self._verdict()
        except KeyboardInterrupt:
            self._return_to_best()
            raise
        if verdict.status == cp.USER_LIMIT and verdict.message != STOPPED_BY_CALLBACK:
            self._return_to_best()
        return verdict

    def _set_aside(self, last: StageResult) -> None:
        """The next attempt measures its points in other terms, but may end before a better one."""
        answer, monitor = self.monitor.answer, self.monitor
        sound = not (last.failed.excess or monitor.ran_away or last.composite.split)
        sound &= last.composite.explicit and not last.composite.oracles
        if answer and sound and (not self._earlier or is_better(answer, self._earlier[1])):
            self._earlier = self.context, answer
        monitor.answer, monitor.ran_away = None, False

    def _return_to_best(self) -> None:
        answer = self.monitor.answer
        if self._earlier and (not answer or not is_better(answer, self._earlier[1])):
            self.source.composite(self._earlier[0].attempt.policy, reread=False)
            self.context, self.monitor.answer = self._earlier

    def _verdict(self) -> Verdict:
        monitor, prepared = self.monitor, self.source.prepared
        try:
            with until(monitor.started + self.options.time_limit):
                last = self._follow_fallbacks()
        except Verdict as verdict:
            if isinstance(self._method, OneSubproblem):
                prepared.whole.succeeded()
            if isinstance(self._method, AlternatingDirections):
                prepared.admm.succeeded()
            if self.backend.last_solver == cp.HIGHS:
                prepared.simplex.succeeded()
            prepared.solved = True
            return verdict
        except TimeUp:
            return at_limit(f"Stopped at time_limit={self.options.time_limit:g} seconds.")
        except SubproblemFailure as failure:
            raise SolverError(
                f"{failure} This was at iteration {monitor.iterations + 1} of {monitor.method}. "
                f"{failure.remedy}"
            ) from failure
        return on_stall(
            monitor.answer, last.failed, ran_away=monitor.ran_away, too_large=last.too_large
        )

    def _follow_fallbacks(self) -> StageResult:
        options, prepared = self.options, self.source.prepared
        if not options.warm:
            prepared.workspace.standard.simplex = LinearProgram()
        whole, simplex = prepared.whole.worth_a_try(), prepared.simplex.worth_a_try()
        policy, admm = Policy.of(options), prepared.admm.worth_a_try()
        last = self._attempt(Attempt(policy, options.warm, whole=whole, admm=admm, simplex=simplex))
        left = [fallback for fallback in FALLBACKS for _ in range(fallback.times)]
        while fallback := next((item for item in left if item.applies(last)), None):
            left.remove(fallback)
            self.monitor.check_iterations()
            self.monitor.note(fallback.note.format(last.failed))
            last = self._attempt(fallback.next(last), last)
        if last.failure:
            raise last.failure
        return last

    def _first_guess(
        self, attempt: Attempt, composite: Composite
    ) -> tuple[Array | None, Array, Memory]:
        answer, v = self.monitor.answer, np.zeros(len(composite.b))
        if attempt.warm:
            return self.source.warm_start()
        if answer and attempt.policy.nonsmooth:
            return self.source.padded(answer.x), v, Memory()
        if (
            answer
            and attempt.resume
            and (len(answer.candidate.y), len(answer.x)) == composite.A.shape
        ):
            return (
                answer.x - (0 if attempt.origin is None else attempt.origin),
                answer.candidate.y,
                Memory(),
            )
        return None, v, Memory()

    def _attempt(self, attempt: Attempt, last: StageResult | None = None) -> StageResult:
        """Raise the ``Verdict``. Return if the methods stall, fail, or fail the last check."""
        answer, reached = self.monitor.answer, None
        if last and last.composite.split and attempt.policy.split is False and answer:
            reached = None if self.monitor.ran_away else self.source.unsplit(answer)
        composite = self.source.composite(attempt.policy, attempt.reread).shifted(attempt.origin)
        options, monitor, f, self._method = self.options, self.monitor, composite.f, None
        if not attempt.policy.quadratic_only:
            self._finite_cost = not any(term.positive_domain for term in f.terms)
        guess, v, memory = self._first_guess(attempt, composite)
        if warm_started := attempt.warm and guess is not None:
            monitor.note("Warm-started from the values in the variables.")
        # A guess counts as one for as long as the attempts go on from it.
        warm_started |= bool(attempt.resume and last and last.warm_started)
        if reached and (len(reached[1]), len(reached[0])) == composite.A.shape:
            (guess, v), warm_started = reached, True
        if last and (last.composite is not composite or last.failed.excess or last.whole):
            self._set_aside(last)
        tolerances, factor = (options.eps_abs, options.eps_rel), attempt.tightening
        tightened = replace(options, eps_abs=factor * tolerances[0], eps_rel=factor * tolerances[1])
        memory = memory if options.adaptive else Memory()
        if last and last.composite is composite and isinstance(last.failure, TooManySteps):
            memory.system = vars(self.context).get("system")  # it was analysed for the costs
        audit = Audit(self.source.objection, *tolerances)
        self.context = Context(
            composite,
            tightened,
            self.backend,
            monitor,
            memory,
            self.source.prepared,
            attempt,
            audit,
        )

        f.evaluations, f.rounds, f.seconds = 0, 0, 0.0
        failed = FailedVerification()
        failure: SolverError | None = None
        try:
            with nullcontext() if gains_from_threads(composite) else one_thread("numpy"):
                self._run_plan(guess, v)
        except Verdict as verdict:
            failure = self._doubt(verdict)
            if not failure:
                raise
        except FailedVerification as raised:
            failed = raised
        except SolverError as raised:
            if not (
                composite.split or isinstance(raised, NoStart | SubproblemFailure | LeftDomain)
            ):
                raise
            failure = raised
            self.source.prepared.filled |= isinstance(raised, FillsIn)
        finally:
            monitor.evaluations += f.rounds or f.evaluations
            monitor.gradient_seconds += f.seconds
        if not (failed.excess or monitor.ran_away) and failed.origin is None and monitor.answer:
            failed = FailedVerification(better_origin(composite, monitor.answer, *tolerances))
        if isinstance(failure, TooManySteps):
            self.source.prepared.simplex.missed()
        elif isinstance(self._method, AlternatingDirections):
            self.source.prepared.admm.missed()
        elif isinstance(self._method, OneSubproblem):
            self.source.prepared.whole.missed()
            warm_started = False  # it takes no start
        error = monitor.answer.error if monitor.answer else inf
        gained = attempt.origin is None or last is None or error < WORTH_A_MOVE * last.error
        inexact_at = self.source.inexact_at(monitor.answer) if monitor.answer else None
        ending = self._method, failed, failure, error, gained, inexact_at
        return StageResult(attempt, composite, options, warm_started, *ending)

    def _doubt(self, verdict: Verdict) -> SubproblemFailure | None:
        """Why a certificate does not count, if so."""
        composite = self.context.composite
        if verdict.certificate and (composite.smooth_cones or composite.implied_rows):
            return NeedsCones("A certificate needs the multipliers of the cones themselves.")
        # A cost that is finite everywhere is in no conflict, but a vast one looks so in h.
        if verdict.certificate and self.context.attempt.policy.quadratic_only and self._finite_cost:
            return CostTooLarge(
                "The objective is too large to compute with wherever it is feasible."
            )
        return None

    def _run_plan(self, guess: Array | None, v: Array) -> None:
        context, composite, monitor = self.context, self.context.composite, self.monitor
        if not composite.oracles:
            context.constants.check_convexity(self.options.method)
        methods = plan(context)
        self._method = methods[-1]
        monitor.begin(methods[0].name, methods[0].form, methods[0].algorithm, str(methods[0]))
        stop_if_bounds_cross(composite)
        start = methods[0].start(guess, v)
        for number, method in enumerate(methods):
            if number:
                monitor.begin(method.name, method.form, method.algorithm, str(method))
                context.memory = Memory()
                start = later_start(composite, monitor.answer) if monitor.answer else start
            try:
                self._run_method(method, start)
            except (SubproblemFailure, LeftDomain) as failure:
                nearly_done = number and monitor.answer and monitor.answer.error < NEARLY_DONE
                if method is methods[-1] and not (nearly_done or monitor.ran_away):
                    raise
                monitor.note(str(failure))

    @staticmethod
    def _run_method(method: Method, start: Start | None) -> None:
        while start:
            try:
                return Run(method, start).run()
            except Leave as leave:
                start = leave.restart
            except LinAlgError as error:  # as when a point has overflowed
                raise SubproblemFailure(f"A decomposition failed: {error}.") from error
