"""Simplex steps on an LP or a QP that is a sum of kinks in few variables.

From the last solution, after a small change in the data, few are needed.
"""

from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from typing import NamedTuple

from scipy.linalg import LinAlgError

from ..functions.composite import Composite
from ..functions.smooth import Point
from ..interrupts import check_time
from ..linalg.arrays import Array
from ..linalg.equilibration import Equilibration
from ..methods.costs import choice_seconds, pivot_seconds
from .base import Accelerator, Candidate, Offer, View
from .data_rows import DataRows
from .kink_forms import DualKinks, PrimalKinks
from .path_starts import WarmStart
from .piecewise_linear import PiecewiseLinear
from .simplex import Simplex, working_size

WARM_STEPS, COLD_STEPS, COLD_CHOICES = 0.6, 5, 0.15  # for each variable; the last of a working set
# Of a cold solve by interior-point steps: what the usual steps may take, and all of them.
WARM_SHARE, COLD_SHARE, MOST_SHARE = 0.5, 0.3, 0.7
SETUP_SECONDS = 0.012  # Python's overhead, before and after the steps
FEWEST_ENTRIES = 4000  # of A, below which one exact subproblem takes no longer than that
Form = Callable[[Equilibration], PiecewiseLinear]


def _form(composite: Composite, *, cold: bool) -> tuple[Form, int] | None:
    """The one with the fewer variables, and their number.

    From cold, steps on rows with a cost of their own pass so many that they gain nothing.
    """
    if cold and (composite.f.terms or composite.prox.has_kink[composite.slacks].any()):
        return None
    data, height = DataRows(composite), len(composite.b)
    if height < data.others and not composite.f.terms:
        return partial(DualKinks, composite), height
    if not PrimalKinks.suits(data) or (cold and composite.f.slope[data.slacks].any()):
        return None
    return partial(PrimalKinks, data), data.others


class PivotingPlan(NamedTuple):
    form: Form
    warm: WarmStart
    last: Array | None  # the solution that it starts from
    seconds: float
    most_seconds: float

    @staticmethod
    def of(composite: Composite, warm: WarmStart, seconds: float) -> "PivotingPlan | None":
        """For a solve that interior-point steps would take so many ``seconds`` for, from cold."""
        plain = composite.f.quadratic and not (composite.others or composite.prox.groups)
        if not (plain and composite.explicit and composite.A.entries >= FEWEST_ENTRIES):
            return None
        known = warm.solution is not None and len(warm.solution) == composite.size
        if not (found := _form(composite, cold=not known)):
            return None
        (form, width), last = found, warm.solution if known else None
        steps, share = (WARM_STEPS, WARM_SHARE) if known else (COLD_STEPS, COLD_SHARE)
        usual = steps * width * pivot_seconds(working_size(width), width)
        if not known and (height := max(composite.A.shape)) > working_size(width):
            usual += COLD_CHOICES * width * choice_seconds(height, width)
        plan = PivotingPlan(form, warm, last, SETUP_SECONDS + usual, MOST_SHARE * seconds)
        return plan if 0 < usual <= share * seconds and warm.pivoting.worth_a_try() else None


class Pivoting(Accelerator):
    def __init__(self, view: View, plan: PivotingPlan) -> None:
        super().__init__(view)
        self._plan, self._found = plan, False
        self._origin = "" if plan.last is None else " from the last solution"
        self.note = f"Simplex steps{self._origin} did the work."

    def before_step(self) -> Iterator[Offer]:
        with suppress(LinAlgError):
            if not self.view.count and (found := self._solve()):
                self._found = True
                yield Offer(draft=found, finished=True, note=self.note)
                self._found = False  # as the solve did not end there

    def _solve(self) -> Candidate | None:
        problem, last = self._plan.form(self.view.scales), self._plan.last
        self._plan.warm.pivoting.missed()  # until it succeeds
        last = self.iteration.point.x if last is None else last
        simplex = Simplex(problem, problem.variables(last, self.iteration.v))
        while simplex.step():
            check_time()
            self.view.steps["simplex"] += 1
            if simplex.seconds > self._plan.most_seconds:
                return None
        x, y = problem.solution(*simplex.solution(), simplex.held)
        point = self.composite.f.evaluate(self.composite.prox.project(x))
        return Candidate(point, y, algorithm=f"simplex{self._origin}")

    def remember(self, point: Point, y: Array) -> None:
        if self._found:
            self._plan.warm.pivoting.succeeded()
