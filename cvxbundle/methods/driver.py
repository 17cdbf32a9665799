"""Run the stages of a solve in turn."""

import numpy as np
from cvxpy.error import SolverError

from ..functions.arrays import Array
from ..subproblems.backend import SubproblemFailure
from .certificates import stop_if_bounds_cross
from .context import Context, Memory
from .iteration import LeftDomain
from .plan import choose_stages
from .stage import StageRun
from .start import starting_point


class NoStart(SolverError):
    """No point was found at which f is finite."""


def run(context: Context, guess: Array | None, v: Array) -> None:
    """Raise ``Stop`` with the verdict, or return if every stage stalls."""
    composite, options, monitor = context.composite, context.options, context.monitor
    stages = choose_stages(composite, options, context.constants)
    monitor.method, monitor.form = stages[0].method, stages[0].form
    stop_if_bounds_cross(composite)
    if options.adaptive:
        start = starting_point(composite, guess)
    else:
        start = composite.f.evaluate(np.zeros(composite.size) if guess is None else guess)
    if start is None or not start.finite:
        raise NoStart(
            "f is infinite at every starting point that was tried. Set each variable's .value to "
            "a point inside the domain of f, and pass warm_start=True."
        )
    for number, stage in enumerate(stages, 1):
        last = number == len(stages)
        model = f"keeps {stage.cuts} cut{'s' * (stage.cuts > 1)}" if stage.cuts else "keeps f exact"
        monitor.method, monitor.form = stage.method, stage.form
        monitor.notes.append(
            f"From iteration {monitor.iterations + 1}, {stage.method} in {stage.form} form "
            f"{model}: {stage.reason}."
        )
        current = StageRun(context, stage, start, v)
        try:
            current.run(alone=len(stages) == 1)
        except (SubproblemFailure, LeftDomain) as failure:
            nearly_done = number > 1 and monitor.answer and monitor.answer.error < 1e-3
            if last and not (nearly_done or monitor.ran_away):
                raise
            monitor.notes.append(str(failure))
        finally:
            current.remember()
            if resets := current.iteration.resets:
                monitor.notes.append(f"The bundle was reset after {resets} failed subproblems.")
        if last:
            return
        context.memory = Memory()
        if monitor.answer:
            start, v = monitor.answer.candidate.point, monitor.answer.candidate.y
