"""Record the iterates of a solve, keep the best, and enforce the limits."""

from collections.abc import Callable, Sequence
from time import perf_counter

import cvxpy as cp
import numpy as np

from ..result import HISTORY, Iterate
from ..verdicts.residuals import FEASIBLE, Measurement
from ..verdicts.stop import Stop
from .attempt import Doubt

INACCURATE_EXCESS = 100.0  # times the tolerances
CLEARLY_LOWER = 1e-3  # relative, in the value

Observer = Callable[[Iterate], object]  # a true result stops the solve


class Monitor:
    """``answer`` is the iterate to return if the solve ends now."""

    def __init__(
        self, sign: float, started: float, max_iter: int, observers: Sequence[Observer]
    ) -> None:
        self.sign, self.started, self.max_iter = sign, started, max_iter
        self.observers = observers
        self.answer: Measurement | None = None
        self.history: dict[str, list[float]] = {name: [] for name in HISTORY}
        self.notes: list[str] = []
        self.iterations = self.null_steps = self.evaluations = 0
        self.gradient_seconds = 0.0
        self.bound = -np.inf  # proven, on the value of the minimisation
        self.method = self.form = ""
        self.ran_away = False  # whether x has grown far past its natural size

    def note(self, text: str) -> None:
        if text not in self.notes:
            self.notes.append(text)

    def offer(self, measured: Measurement, *, regardless: bool = False) -> None:
        if regardless or self.answer is None or _better(measured, self.answer):
            self.answer = measured

    def record(self, measured: Measurement) -> bool:
        """Count an iteration that ended at this point. Say whether an observer asks to stop."""
        self.iterations += 1
        candidate = measured.candidate
        iterate = Iterate(
            iteration=self.iterations,
            seconds=perf_counter() - self.started,
            value=self.sign * measured.value,
            feasibility=measured.feasibility,
            stationarity=measured.stationarity,
            gap=measured.gap,
            x=_read_only(measured.x),
            v=_read_only(candidate.y),
            bound=self.sign * self.bound,
        )
        for name, column in self.history.items():
            column.append(getattr(iterate, name))
        answers = [observer(iterate) for observer in self.observers]
        return any(isinstance(answer, bool | np.bool_) and answer for answer in answers)

    def verdict_on_stall(self, doubt: Doubt, *, too_large: bool) -> Stop:
        """``too_large`` says that the full form would have been next, had it fitted in memory."""
        if doubt.excess:
            return Stop(
                cp.OPTIMAL_INACCURATE if doubt.excess <= INACCURATE_EXCESS else cp.USER_LIMIT,
                f"The residuals are small, but {doubt.objection}. Centre and rescale the data, or "
                "solve directly.",
            )
        if too_large:
            return Stop(
                cp.USER_LIMIT,
                "Progress stopped short of the tolerances, and the full form would not fit in "
                'memory. Loosen eps_rel, or solve directly with solver="SCS".',
            )
        if self.ran_away:
            return Stop(
                cp.USER_LIMIT,
                "The iterates grew very large. The problem may be unbounded along a curve, or "
                "never attain its optimum. Bound the variables, or add a small ridge term.",
            )
        close = (
            self.answer is not None
            and self.answer.excess <= INACCURATE_EXCESS
            and doubt.origin is None
        )
        return Stop(
            cp.OPTIMAL_INACCURATE if close else cp.USER_LIMIT,
            "Progress stopped short of the tolerances. Loosen eps_rel, or solve directly.",
        )

    def check_iterations(self) -> None:
        if self.iterations >= self.max_iter:
            raise Stop(cp.USER_LIMIT, f"Stopped at max_iter={self.max_iter}. Raise it to go on.")


def _better(new: Measurement, old: Measurement) -> bool:
    """Small residuals rank points, unless a feasible one has a clearly lower value."""
    for lower, higher in ((new, old), (old, new)):
        clearly = higher.value - lower.value > CLEARLY_LOWER * abs(higher.value)
        if clearly and lower.feasibility < FEASIBLE and not higher.passes:
            return lower is new
    return _rank(new) <= _rank(old)


def _rank(measured: Measurement) -> tuple[bool, float]:
    return not measured.passes, measured.sharp_excess if measured.passes else measured.error


def _read_only(array: np.ndarray) -> np.ndarray:
    view = array.view()
    view.flags.writeable = False
    return view
