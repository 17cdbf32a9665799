"""Follow the table of stages and fallbacks until there is a verdict."""

from dataclasses import replace
from typing import Protocol

import cvxpy as cp
import numpy as np
from cvxpy.error import SolverError

from ..accelerators.start import starting_point
from ..functions.composite import Composite
from ..linalg.arrays import Array
from ..methods.steps import LeftDomain
from ..options import Options
from ..subproblems.backend import Backend, SubproblemFailure, TimeUp
from ..verdicts.certificates import stop_if_bounds_cross
from ..verdicts.stop import Stop
from .context import Context, Memory
from .monitor import Monitor
from .running import StageRun
from .table import FALLBACKS, Policy, choose_stages

NEARLY_DONE = 1e-3  # an error from which a failed subproblem is no reason to lose the answer


class NoStart(SolverError):
    """No point was found at which f is finite."""


class Source(Protocol):
    """The user's problem, as a solve needs it."""

    def composite(self, policy: Policy) -> Composite: ...

    def warm_start(self) -> tuple[Array | None, Array, Memory]: ...


class Driver:
    def __init__(self, source: Source, options: Options, backend: Backend, monitor: Monitor):
        self.source, self.options, self.backend, self.monitor = source, options, backend, monitor

    def run(self) -> Stop:
        options, monitor = self.options, self.monitor
        try:
            self._follow_fallbacks()
        except Stop as verdict:
            return verdict
        except TimeUp:
            return Stop(cp.USER_LIMIT, f"Stopped at time_limit={options.time_limit:g} seconds.")
        except SubproblemFailure as failure:
            raise SolverError(
                f"{failure} This was at iteration {monitor.iterations + 1} of {monitor.method}. "
                "Try without solver and solver_options, or solve the problem directly."
            ) from failure
        return monitor.verdict_on_stall()

    def _follow_fallbacks(self) -> None:
        options, policy = self.options, Policy.of(self.options)
        failure = self._attempt(policy, options.warm)
        for fallback in FALLBACKS:
            if fallback.applies(self.context.composite, options):
                self.monitor.notes.append(fallback.note)
                self.monitor.answer, policy = None, replace(policy, **fallback.change)
                failure = self._attempt(policy, warm=False)
        if failure:
            raise failure

    def _attempt(self, policy: Policy, warm: bool) -> SolverError | None:
        """Raise ``Stop`` with the verdict. Return if every stage stalls, or one fails."""
        composite, options, monitor = self.source.composite(policy), self.options, self.monitor
        cold = None, np.zeros(len(composite.b)), Memory()
        guess, v, memory = self.source.warm_start() if warm else cold
        if guess is not None:
            monitor.notes.append("Warm-started from the values in the variables.")
        memory = memory if options.adaptive else Memory()
        self.context = Context(composite, options, self.backend, monitor, memory)
        composite.f.evaluations, composite.f.seconds = 0, 0.0
        try:
            self._run_stages(guess, v)
        except (NoStart, SubproblemFailure, LeftDomain) as failure:
            return failure
        finally:
            monitor.evaluations += composite.f.evaluations
            monitor.gradient_seconds += composite.f.seconds
        return None

    def _run_stages(self, guess: Array | None, v: Array) -> None:
        context, composite, monitor = self.context, self.context.composite, self.monitor
        context.constants.check_convexity(self.options.method)
        stages = choose_stages(composite, self.options)
        monitor.method, monitor.form = stages[0].method, stages[0].form
        stop_if_bounds_cross(composite)
        if self.options.adaptive:
            start = starting_point(composite, guess)
        else:
            start = composite.f.evaluate(np.zeros(composite.size) if guess is None else guess)
        if start is None or not start.finite:
            raise NoStart(
                "f is infinite at every starting point that was tried. Set each variable's .value "
                "to a point inside the domain of f, and pass warm_start=True."
            )
        for number, stage in enumerate(stages, 1):
            monitor.method, monitor.form = stage.method, stage.form
            monitor.notes.append(f"From iteration {monitor.iterations + 1}, {stage}.")
            if number > 1:
                context.memory = Memory()
            if number > 1 and monitor.answer:
                start, v = monitor.answer.candidate.point, monitor.answer.candidate.y
            current = StageRun(context, stage, start, v)
            try:
                current.run(alone=len(stages) == 1)
            except (SubproblemFailure, LeftDomain) as failure:
                nearly_done = number > 1 and monitor.answer and monitor.answer.error < NEARLY_DONE
                if number == len(stages) and not (nearly_done or monitor.ran_away):
                    raise
                monitor.notes.append(str(failure))
            finally:
                current.remember()
                if resets := current.iteration.resets:
                    monitor.notes.append(f"The bundle was reset after {resets} failed subproblems.")
