"""One iteration, from section 2.2 of the paper: all six methods are its settings."""

from ..functions.smooth import Point
from ..linalg.arrays import Array
from ..subproblems.backend import SubproblemFailure
from ..subproblems.request import PrimalSubproblem, Proposal, Request
from .bundle import Bundle
from .dual import DualModel
from .steps import AdaptiveSteps, Steps, Trial


class Iteration:
    """The iterate x, the multiplier v and their models.

    With no ``bundle``, f is kept exact.
    """

    def __init__(
        self,
        steps: Steps,
        primal: PrimalSubproblem,
        dual: DualModel,
        bundle: Bundle | None,
        start: Point,
        v: Array,
    ) -> None:
        self.composite, self.steps = steps.composite, steps
        self.primal, self.dual, self.bundle = primal, dual, bundle
        self.point = self.previous = self.centre = start  # accelerators may move the centre
        self.v, self.last_step = v, (start, start)
        self.effort = self.resets = 0

    def advance(self) -> Proposal | None:
        """Take one step. Return the subproblem's solution, or None after a null step."""
        steps, c_d = self.steps, self.steps.c_d
        # Primal step: x = argmin f^(x) + h(x) + v'(Ax - b) + rho/2 |Ax - b|^2 + c_p/2 |x - x_k|^2.
        request, proposal = self._primal_step()
        while not (trial := steps.land(self.centre, request, proposal)):  # never, in the paper
            request, proposal = self._primal_step()
        accepted = steps.judge(trial)  # always, in the paper
        # Primal model: f^ gains the tangent of f at x.
        self._update_primal_model(trial, accepted)
        if not accepted:
            return None
        self.previous, self.point, self.centre = self.point, trial.point, trial.point
        if not c_d:  # the subproblem held A x = b itself
            self.v = proposal.y
        elif len(self.v):
            # Dual model: q^ gains the plane L(x, .).
            residual = self.composite.residual(self.point.x)
            self.dual.update(request, self.composite.value(self.point), residual)
            # Dual step: v = argmax q^(v) - c_d/2 |v - v_k|^2.
            self.v = self.dual.step(request, c_d, proposal.y if steps.adaptive else None)
        return proposal

    def _primal_step(self) -> tuple[Request, Proposal]:
        while True:
            cuts = self.bundle.cuts() if self.bundle else None
            request = self.steps.request(self.centre, self.v, cuts)
            try:
                return request, self.primal.solve(request)
            except SubproblemFailure:
                if not (self.steps.adaptive and self.bundle and len(self.bundle.levels) > 1):
                    raise
                self.bundle.reset()
                self.resets += 1

    def _update_primal_model(self, trial: Trial, accepted: bool) -> None:
        centre, point = self.last_step = trial.centre, trial.point
        self.effort = trial.proposal.effort
        if self.bundle:
            self.bundle.model.check_floor(point)
            self.bundle.weigh(trial.proposal.weights)
            cut = self.bundle.move if accepted else self.bundle.add
            cut(point.x - centre.x, centre.rise_to(point), point.gradient)

    @property
    def first_order(self) -> bool:
        """Whether adaptive steps lack curvature. With a separable f, BMM's are Newton steps."""
        newton = self.composite.diagonal and self.steps.rho > 0
        return isinstance(self.steps, AdaptiveSteps) and self.bundle is not None and not newton

    def move_centre(self, centre: Point) -> None:
        if self.bundle:
            self.bundle.move(centre.x - self.centre.x, self.centre.rise_to(centre), centre.gradient)
        self.centre = centre

    def jump(self, point: Point, v: Array) -> None:
        """Go on from a better point that was found some other way."""
        self.move_centre(point)
        self.point, self.v, self.dual.bundle = point, v, None
