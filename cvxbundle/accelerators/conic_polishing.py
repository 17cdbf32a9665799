"""Polish Clarabel's answer to the whole problem, if it falls just short of the tolerances."""

from collections.abc import Callable, Iterable, Iterator

from ..conic.refinement import MOST_STEPS
from ..subproblems.full import FullForm
from ..subproblems.request import Proposal
from .base import Accelerator, Candidate, View


class ConicPolishing(Accelerator):
    note = "Newton steps on the cone program's KKT conditions polished the answer."
    patience = MOST_STEPS  # a step that changes the active set may first do harm

    def __init__(self, view: View, form: FullForm, is_futile: Callable[[], bool]) -> None:
        super().__init__(view)
        self._form, self._is_futile = form, is_futile

    def _counted(self) -> Iterator[Proposal]:
        for step in self._form.refined():
            self.view.steps["newton"] += 1
            yield step

    def points(self) -> Iterator[Candidate]:
        if self._is_futile():
            return
        steps: Iterable[Proposal] = self._counted()
        if self.composite.is_linear:
            # They end on a vertex. An earlier point may pass with a multiplier of the wrong sign.
            steps = [*steps][::-1]
        for step in steps:
            cones = step.cone_multipliers, step.cone_slacks
            yield Candidate(self.composite.f.evaluate(step.x), step.y, *cones, whole=step.whole)
