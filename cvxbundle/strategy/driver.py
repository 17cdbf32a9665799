"""Follow the table of stages and fallbacks until there is a verdict."""

from dataclasses import replace
from math import inf
from typing import Protocol

import cvxpy as cp
import numpy as np
from cvxpy.error import SolverError

from ..functions.composite import Composite
from ..linalg.arrays import Array
from ..methods.steps import LeftDomain
from ..options import Options
from ..subproblems.backend import Backend, SubproblemFailure, TimeUp
from ..verdicts.certificates import stop_if_bounds_cross
from ..verdicts.level import better_origin
from ..verdicts.residuals import Gauge, Leeway, Measurement
from ..verdicts.stop import Stop
from .attempt import Attempt, Doubt, FillsIn, Policy, Standing
from .context import Context, Memory, Prepared
from .monitor import Monitor
from .nonsmooth import BoxRun
from .running import StageRun
from .stage import Stage
from .starts import NoStart, compact_start, first_start, later_start
from .table import FALLBACKS, Facts, box_stage, choose_stages

NEARLY_DONE = 1e-3  # an error from which a failed subproblem is no reason to lose the answer


class Source(Protocol):
    """The user's problem, as a solve needs it."""

    prepared: Prepared

    def composite(self, policy: Policy, reread: bool) -> Composite: ...

    def warm_start(self) -> tuple[Array | None, Array, Memory]: ...

    def padded(self, x: Array) -> Array: ...

    def objection(self, measured: Measurement, leeway: Leeway) -> tuple[float, str]: ...


class Driver:
    context: Context
    _last_stage: Stage | None = None

    def __init__(self, source: Source, options: Options, backend: Backend, monitor: Monitor):
        self.source, self.options, self.backend, self.monitor = source, options, backend, monitor

    def run(self) -> Stop:
        options, monitor = self.options, self.monitor
        try:
            doubt = self._follow_fallbacks()
        except Stop as verdict:
            if self._last_stage and self._last_stage.form == "compact":
                self.source.prepared.solves = 0
            return verdict
        except TimeUp:
            return Stop(cp.USER_LIMIT, f"Stopped at time_limit={options.time_limit:g} seconds.")
        except SubproblemFailure as failure:
            raise SolverError(
                f"{failure} This was at iteration {monitor.iterations + 1} of {monitor.method}. "
                f"{failure.remedy}"
            ) from failure
        return monitor.verdict_on_stall(doubt, too_large=bool(self.context.composite.prox.spectral))

    def _follow_fallbacks(self) -> Doubt:
        options, compact = self.options, self.source.prepared.worth_a_try()
        standing = self._attempt(Attempt(Policy.of(options), options.warm, compact=compact))
        left = [fallback for fallback in FALLBACKS for _ in range(fallback.times)]
        while fallback := next((item for item in left if item.applies(standing)), None):
            left.remove(fallback)
            self.monitor.check_iterations()
            self.monitor.note(fallback.note.format(standing.doubt))
            standing = self._attempt(fallback.next(standing), standing)
        if standing.failure:
            raise standing.failure
        return standing.doubt

    def _attempt(self, attempt: Attempt, last: Standing | None = None) -> Standing:
        """Raise ``Stop`` with the verdict. Return if the stages stall, fail or are in doubt."""
        composite = self.source.composite(attempt.policy, attempt.reread).shifted(attempt.origin)
        self._last_stage = None
        options, monitor, answer = self.options, self.monitor, self.monitor.answer
        guess, v, memory = None, np.zeros(len(composite.b)), Memory()
        if attempt.warm:
            guess, v, memory = self.source.warm_start()
        elif attempt.policy.boxes and answer:
            guess = self.source.padded(answer.x)
        elif (
            attempt.resume
            and answer
            and (len(answer.x), len(answer.candidate.y)) == (composite.size, len(v))
        ):
            guess, v = (
                answer.x - (0 if attempt.origin is None else attempt.origin),
                answer.candidate.y,
            )
        if warm_started := attempt.warm and guess is not None:
            monitor.notes.append("Warm-started from the values in the variables.")
        # A guess counts as one for as long as the attempts go on from it.
        warm_started |= bool(attempt.resume and last and last.warm_started)
        if last and (last.composite is not composite or last.doubt.excess or last.compact):
            monitor.answer, monitor.ran_away = None, False
        tolerances = {
            name: attempt.tightening * getattr(options, name) for name in ("eps_abs", "eps_rel")
        }
        memory = memory if options.adaptive else Memory()
        self.context = Context(
            composite,
            replace(options, **tolerances),
            self.backend,
            monitor,
            memory,
            self.source.prepared,
            self._confirm,
        )
        composite.f.evaluations, composite.f.rounds, composite.f.seconds = 0, 0, 0.0
        doubt, failure = Doubt(), None
        try:
            self._run_stages(attempt, guess, v)
        except Doubt as raised:
            doubt = raised
        except (NoStart, SubproblemFailure, LeftDomain) as raised:
            failure = raised
            self.source.prepared.filled |= isinstance(raised, FillsIn)
        finally:
            monitor.evaluations += (
                composite.f.rounds if composite.boxes else composite.f.evaluations
            )
            monitor.gradient_seconds += composite.f.seconds
        if not doubt.excess and monitor.answer and not (monitor.ran_away or composite.boxes):
            doubt = Doubt(self._better_origin(monitor.answer))
        return Standing(attempt, composite, options, warm_started, self._last_stage, doubt, failure)

    def _better_origin(self, answer: Measurement) -> Array | None:
        composite, options = self.context.composite, self.options
        shift = better_origin(composite, answer, options.eps_abs, options.eps_rel)
        return shift if shift is None or composite.origin is None else shift + composite.origin

    def _confirm(self, answer: Measurement, gauge: Gauge) -> None:
        """Raise ``Doubt`` unless a point that meets the tolerances may be called optimal."""
        leeway = gauge.leeway(answer, self.options.eps_abs, self.options.eps_rel)
        excess, objection = self.source.objection(answer, leeway)
        if (origin := self._better_origin(answer)) is not None:
            raise Doubt(origin, "a large level in the data may hide an error", max(excess, 1))
        if excess > 1:
            raise Doubt(None, objection, excess)

    def _run_stages(self, attempt: Attempt, guess: Array | None, v: Array) -> None:
        context, composite, monitor = self.context, self.context.composite, self.monitor
        if composite.boxes:
            self._last_stage = stage = box_stage(composite, self.options)
            monitor.method, monitor.form = stage.method, stage.form
            monitor.notes.append(f"From iteration {monitor.iterations + 1}, {stage}.")
            stop_if_bounds_cross(composite)
            BoxRun(context, guess, v).run()
            return
        context.constants.check_convexity(self.options.method)
        facts = Facts(
            composite, self.options, attempt, lambda: context.system, context.prepared.filled
        )
        stages = choose_stages(facts)
        monitor.method, monitor.form = stages[0].method, stages[0].public_form
        self._last_stage = stages[-1]
        stop_if_bounds_cross(composite)
        if stages[0].form == "rows" and context.system.saddle.flops == inf:
            raise SubproblemFailure("The row-wise model would need too large a dense factor.")
        compact = stages[0].form == "compact"
        start = compact_start(context) if compact else first_start(context, guess, v)
        for number, stage in enumerate(stages, 1):
            monitor.method, monitor.form = stage.method, stage.public_form
            monitor.notes.append(f"From iteration {monitor.iterations + 1}, {stage}.")
            if number > 1:
                context.memory = Memory()
                start = later_start(composite, monitor.answer) if monitor.answer else start
            current = StageRun(context, stage, start)
            try:
                current.run(alone=stage.endless or (len(stages) == 1 and stage.budget == inf))
            except (SubproblemFailure, LeftDomain) as failure:
                nearly_done = number > 1 and monitor.answer and monitor.answer.error < NEARLY_DONE
                if number == len(stages) and not (nearly_done or monitor.ran_away):
                    raise
                monitor.notes.append(str(failure))
            finally:
                current.remember()
                if resets := current.iteration.resets:
                    monitor.notes.append(f"The bundle was reset after {resets} failed subproblems.")
