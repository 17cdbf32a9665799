"""Polish Clarabel's answer to the whole problem, if it falls just short of the tolerances."""

from collections.abc import Callable, Iterator

from ..conic.refinement import MOST_STEPS
from ..subproblems.full import FullForm
from .base import Accelerator, Candidate, View


class ConicPolishing(Accelerator):
    note = "Newton steps on the cone program's KKT conditions polished the answer."
    patience = MOST_STEPS  # a step that changes the active set may first do harm

    def __init__(self, view: View, form: FullForm, is_futile: Callable[[], bool]) -> None:
        super().__init__(view)
        self._form, self._is_futile = form, is_futile

    def points(self) -> Iterator[Candidate]:
        if self._is_futile():
            return
        for step in self._form.refined():
            self.view.steps["newton"] += 1
            cones = step.cone_multipliers, step.cone_slacks
            yield Candidate(self.composite.f.evaluate(step.x), step.y, *cones, whole=step.whole)
