"""Record the iterates of a solve, keep the best, and enforce the limits."""

from collections import Counter
from collections.abc import Callable, Sequence
from time import perf_counter

import numpy as np

from ..linalg.arrays import Array
from ..result import HISTORY, Iterate
from ..verdicts.residuals import FEASIBLE, Measurement
from ..verdicts.status import at_limit

CLEARLY_LOWER = 1e-3  # relative, in the value

Observer = Callable[[Iterate], object]  # a true result stops the solve


class Monitor:
    """``answer`` is the iterate to return if the solve ends now."""

    latest: Measurement

    def __init__(
        self,
        sign: float,
        started: float,
        max_iter: int,
        observers: Sequence[Observer],
        announce: Callable[[str], object],
        as_written: Callable[[Array], Array],
    ) -> None:
        """``as_written`` gives the multipliers of the user's rows, from those after presolve."""
        self.sign, self.started, self.max_iter = sign, started, max_iter
        self.observers, self._announce, self._as_written = observers, announce, as_written
        self.answer: Measurement | None = None
        self.history: dict[str, list[float]] = {name: [] for name in HISTORY}
        self.notes: list[str] = []
        self.iterations = self.null_steps = self.evaluations = 0
        self.gradient_seconds, self.steps = 0.0, Counter[str]()
        self.bound = -np.inf  # proven, on the value of the minimisation
        self.method = self.form = self.algorithm = ""
        self.ran_away = False  # whether x has grown far past its natural size

    def note(self, text: str) -> None:
        if text and text not in self.notes:
            self.notes.append(text)
            self._announce(text)

    def begin(self, method: str, form: str, algorithm: str, description: str) -> None:
        self.method, self.form, self.algorithm = method, form, algorithm
        self.note(f"From iteration {self.iterations + 1}, {description}.")

    def offer(self, measured: Measurement, *, regardless: bool = False) -> None:
        if regardless or self.answer is None or is_better(measured, self.answer):
            self.answer = measured

    def record(self, measured: Measurement) -> bool:
        """Count an iteration that ended at this point. Say whether an observer asks to stop."""
        self.iterations, self.latest = self.iterations + 1, measured
        self.bound, seconds = max(self.bound, measured.bound), perf_counter() - self.started
        x, v = _read_only(measured.x), _read_only(self._as_written(measured.candidate.y))
        value, bound = self.sign * measured.value, self.sign * self.bound
        iterate = Iterate(self.iterations, seconds, value, *measured.residuals, x, v, bound)
        for name, column in self.history.items():
            column.append(getattr(iterate, name))
        answers = [observer(iterate) for observer in self.observers]
        return any(isinstance(answer, bool | np.bool_) and answer for answer in answers)

    def check_iterations(self) -> None:
        if self.iterations >= self.max_iter:
            raise at_limit(f"Stopped at max_iter={self.max_iter}. Raise it to go on.")


def is_better(new: Measurement, old: Measurement) -> bool:
    """Small residuals rank points, unless a feasible one has a clearly lower value."""
    for lower, higher in ((new, old), (old, new)):
        clearly = higher.value - lower.value > CLEARLY_LOWER * abs(higher.value)
        if clearly and lower.residuals.feasibility < FEASIBLE and not higher.passes:
            return lower is new
    return _rank(new) <= _rank(old)


def _rank(measured: Measurement) -> tuple[bool, float]:
    return not measured.passes, measured.sharp_excess if measured.passes else measured.error


def _read_only(array: np.ndarray) -> np.ndarray:
    view = array.view()
    view.flags.writeable = False
    return view
