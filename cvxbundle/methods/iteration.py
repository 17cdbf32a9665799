"""One primal-dual bundle iteration. All six methods are settings of it."""

import numpy as np
from cvxpy.error import SolverError

from ..bundle import Bundle, Cuts, Model
from ..functions.arrays import Array
from ..functions.smooth import Point
from ..subproblems.backend import Backend, SubproblemFailure
from ..subproblems.dual import dual_step
from ..subproblems.request import PrimalSubproblem, Proposal, Request
from .residuals import Candidate
from .steps import Steps, Trial

# How much of a step to keep when it leaves the domain of f. The first few undo a solver's rounding.
RETREATS = (1 - 1e-10, 1 - 1e-6, 0.9, *(0.25**k for k in range(1, 40)))


class LeftDomain(SolverError):
    """A step landed where f is infinite, and there is no way back."""


class DualUpdate:
    """The bundle step on -q. A cut is affine in (v, rho) together, so it outlives a new rho."""

    def __init__(self, model: Model, backend: Backend, sliding: bool) -> None:
        self.model, self.backend, self.sliding = model, backend, sliding
        self.bundle: Bundle | None = None
        self._anchor, self._row_weights = np.zeros(0), np.zeros(0)

    def __call__(
        self, request: Request, c_d: float, value: float, residual: Array, plain: Array | None
    ) -> Array:
        """The next v, from the objective and ``A x - b`` at the new x.

        ``plain``, if known, is a more accurate value of the step on the newest cut alone.
        """
        anchor = np.append(request.v, request.rho)
        slope = -np.append(residual, 0.5 * request.row_weights @ residual**2)
        height = float(slope @ anchor) - value
        if self.bundle is None or request.row_weights is not self._row_weights:
            self.bundle = Bundle(self.model, slope, height, self.sliding)
        else:
            self.bundle.move(anchor - self._anchor, height - self.bundle.value, slope)
        self._anchor, self._row_weights = anchor, request.row_weights
        cuts = self.bundle.cuts()
        cuts = Cuts(cuts.slopes[:, :-1], cuts.levels, cuts.weights)
        steps, noise = request.row_weights / c_d, 4e-15 * abs(height)
        try:
            step, weights = dual_step(self.backend, self.model.rows, cuts, steps, noise)
        except SubproblemFailure:
            if self.sliding:
                raise
            self.bundle.reset()
            step, weights = steps * residual, np.eye(len(self.bundle.cuts().levels))[-1]
        self.bundle.weigh(weights)
        return plain if plain is not None and weights[-1] == 1 else request.v + step


class Iteration:
    """The state of a run: the iterate, the multiplier v and the bundles.

    ``bundle`` is None when the subproblem keeps f exact.
    """

    def __init__(
        self,
        steps: Steps,
        primal: PrimalSubproblem,
        dual: DualUpdate,
        bundle: Bundle | None,
        start: Point,
        v: Array,
    ) -> None:
        self.composite, self.steps = steps.composite, steps
        self.primal, self.dual, self.bundle = primal, dual, bundle
        self.point = self.centre = start  # they differ only under momentum
        self.v, self.last_step = v, (start, start)
        self.momentum, self._streak = False, 0
        self.effort = self.resets = 0

    def advance(self) -> Candidate | None:
        """Take one step, and return the new iterate; or None after a null step."""
        steps, bundle, centre = self.steps, self.bundle, self.centre
        c_d = steps.c_d
        request, proposal = self._propose()
        self.effort = proposal.effort
        point, left_domain = self._evaluate(proposal.x)
        self.last_step = (centre, point)
        step, rise = point.x - centre.x, centre.rise_to(point)
        model_error = rise - request.cuts(step) if request.cuts else 0.0
        model_error -= 1e-14 * float(np.abs(point.gradient * step).sum())
        accepted = steps.judge(Trial(centre, point, proposal, model_error, left_domain))
        if bundle:
            _check_floor(bundle.model, point)
            bundle.weigh(proposal.weights)
            (bundle.move if accepted else bundle.add)(step, rise, point.gradient)
        if not accepted:
            return None

        if len(self.v):
            residual = self.composite.A @ point.x - self.composite.b
            # A large rho would magnify the subproblem's error in the residual; y is free of it.
            plain = proposal.y if steps.adaptive and request.rho > 0 else None
            self.v = self.dual(request, c_d, self.composite.value(point), residual, plain)
        previous, self.point, self.centre = self.point, point, point
        if self.momentum:
            self._extrapolate(previous, step)
        y = proposal.y if steps.adaptive else self.v
        return Candidate(point, y, proposal.cone_multipliers, proposal.cone_slacks)

    def jump(self, point: Point, v: Array) -> None:
        """Go on from a better point that was found some other way."""
        self._move_centre(point)
        self.point, self.v, self._streak, self.dual.bundle = point, v, 0, None

    def _propose(self) -> tuple[Request, Proposal]:
        steps = self.steps
        while True:
            cuts = self.bundle.cuts() if self.bundle else None
            request = Request(
                self.centre.x,
                self.v,
                cuts,
                steps.c_p,
                steps.rho,
                steps.metric,
                steps.row_weights,
                steps.tolerance,
            )
            try:
                return request, self.primal.solve(request)
            except SubproblemFailure:
                if not (steps.adaptive and self.bundle and len(self.bundle.levels) > 1):
                    raise
                self.bundle.reset()
                self.resets += 1

    def _evaluate(self, x: Array) -> tuple[Point, bool]:
        point = self.composite.f.evaluate(x)
        if point.finite:
            return point, False
        for share in RETREATS if self.steps.adaptive else ():
            if self.bundle and share > 0.9:
                continue
            point = self.composite.f.evaluate(self.centre.x + share * (x - self.centre.x))
            if point.finite:
                return point, True
        raise LeftDomain("A step left the domain of f.")

    def _extrapolate(self, previous: Point, step: Array) -> None:
        """Nesterov's momentum, restarted whenever the last step went against it."""
        travel = self.point.x - previous.x
        self._streak = self._streak + 1 if step @ (self.steps.metric * travel) > 0 else 0
        if self._streak > 1:
            ahead = self.point.x + (self._streak - 1) / (self._streak + 2) * travel
            # A user's function may be undefined outside the domain of h.
            if not self.composite.f.explicit:
                ahead = self.composite.prox.project(ahead)
            if (centre := self.composite.f.evaluate(ahead)).finite:
                self._move_centre(centre)

    def _move_centre(self, centre: Point) -> None:
        if self.bundle:
            self.bundle.move(centre.x - self.centre.x, self.centre.rise_to(centre), centre.gradient)
        self.centre = centre


def _check_floor(model: Model, point: Point) -> None:
    if model.floor is not None and point.value < model.floor - 1e-9 * point.magnitude:
        raise ValueError(
            f"f_lower_bound={model.floor:g} is not a lower bound: f reached {point.value:g}. "
            "Give a value below the minimum of the smooth part f, as cb.decompose shows it."
        )
