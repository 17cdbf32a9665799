"""Step rules: the parameters of the next subproblem, and whether to accept its solution."""

from dataclasses import dataclass

import numpy as np
from cvxpy.error import SolverError

from ..functions.composite import Composite
from ..functions.smooth import Point
from ..linalg.arrays import Array
from ..linalg.equilibration import Equilibration
from ..subproblems.request import ActiveSetEstimate, Cuts, Proposal, Request

# Newton steps in a subproblem, by which the next one is made harder or not, and by how much.
EASY_EFFORT, HARD_EFFORT, BOLDNESS = 5, 20, (10, 4, 1)
LAGGING = 0.1  # a residual above this share of the other one is pressed harder
# rho / c_p. With a large one, a subproblem is hard until its active set has settled, the more so
# the more rows an entry of x enters. With an exact model of f, the first may be the last.
LEAST_RATIO, USUAL_RATIO, RATIO_IF_EXACT, MOST_RATIO = 1.0, 1e4, 1e8, 1e10
MOST_COUPLING = 300  # rows that an entry of x may enter, on average, for a large first ratio
EASE_IF_UNSOLVED, EASE_AT_EDGE = 30, 10
# The proximal term where f is flat: it bounds a step there, and so the effort of a subproblem.
LEAST_FLATNESS, MOST_FLATNESS, FLATNESS_RISE, FLATNESS_PACE = 1e-7, 1e4, 10, 0.6
LEAST_CURVATURE = 1e-6  # in equilibrated units; less counts as flat
TINY_RATIO = 1e-100  # of rho to c_p, which must not underflow however many steps leave the domain
# c_p rises faster than it falls, as a null step wastes an evaluation.
C_P_RANGE, RISE_RANGE, RISE_AT_EDGE, RISE_IF_UNSOLVED = (1e-8, 1e30), (1.5, 10), 4, 2
SLOW_FALL, FAST_FALL, NEWTON_FALL, AMPLE_MARGIN = 1.3, 4, 3, 20
C_D_MEMORY = 0.9  # one step sees only part of |A|^2 / mu, so earlier ones still count
RESTART = 1e3, USUAL_RATIO, 1e-2  # the boldest c_p, rho / c_p and flatness for changed data
# With f exact: c_p and rho, first and last. Past the last, Clarabel's regularisation decides.
EXACT_C_P, EXACT_RHO, EXACT_PACE = (1e-12, 1e-20), (1e10, 1e16), 1e3
SUBPROBLEM_GAP = 0.1  # of the proximal terms; BMM's proof has that much to spare
RISE_ROUNDING, TEST_ROUNDING = 1e-14, 1e-6
# How much of a step to keep when it leaves the domain of f. NUDGES undo a solver's rounding.
NUDGES, RETREATS = (1 - 1e-10, 1 - 1e-6), (0.9, *(0.25**k for k in range(1, 40)))


class LeftDomain(SolverError):
    """A step landed where f is infinite, and there is no way back."""


@dataclass(frozen=True, eq=False)
class Trial:
    """A subproblem's solution, and how the model of f did there."""

    centre: Point
    point: Point
    proposal: Proposal
    model_error: float
    left_domain: bool


class Steps:
    """The paper's rule: fixed parameters, Euclidean norms, and every step accepted."""

    adaptive = False
    tolerance = 0.0
    estimate: ActiveSetEstimate | None = None

    def __init__(self, composite: Composite, c_p: float, c_d: float, rho: float) -> None:
        self.composite, self.c_p, self.c_d, self.rho = composite, c_p, c_d, rho
        self.metric, self.row_weights = np.ones(composite.size), np.ones(len(composite.b))
        self.natural_metric = self.metric  # the metric before any of it is relaxed

    def request(self, centre: Point, v: Array, cuts: Cuts | None) -> Request:
        weights = self.metric, self.row_weights
        return Request(
            centre.x, v, cuts, self.c_p, self.rho, *weights, self.tolerance, centre, self.estimate
        )

    def land(self, centre: Point, request: Request, proposal: Proposal) -> Trial | None:
        """Evaluate f at the proposal, or return None to have the subproblem solved again."""
        f, step = self.composite.f, proposal.x - centre.x
        point = f.evaluate(proposal.x)
        if left_domain := not point.finite:
            shares = (NUDGES * (not request.cuts) + RETREATS) * self.adaptive
            nearer = (f.evaluate(centre.x + share * step) for share in shares)
            if not (point := next((p for p in nearer if p.finite), point)).finite:
                raise LeftDomain("A step left the domain of f.")
            step = point.x - centre.x
        error = centre.rise_to(point) - request.cuts(step) if request.cuts else 0.0
        error -= RISE_ROUNDING * float(np.abs(point.gradient * step).sum())
        return Trial(centre, point, proposal, error, left_domain)

    def judge(self, trial: Trial) -> bool:
        """Adjust the parameters, and say whether to move to the trial point."""
        return True

    def rebalance(self, feasibility: float, stationarity: float) -> None:
        """Adjust the parameters to the residuals of the last accepted point."""

    def reshape(self, curvature: Array, scales: Equilibration) -> None:
        """Take a new estimate of the diagonal of f's Hessian."""


def _typical(values: Array) -> float:
    return float(np.exp(np.log(values).mean())) if len(values) else 1.0


def _first_ratio(composite: Composite) -> float:
    # A decomposition couples all entries, which only curvature in f makes up for.
    flat_matrix = any(not composite.f.curved[g.columns].all() for g in composite.prox.implicit)
    if len(composite.slacks) or flat_matrix or composite.A.entries > MOST_COUPLING * composite.size:
        return LEAST_RATIO
    return RATIO_IF_EXACT if composite.diagonal else USUAL_RATIO


class AdaptiveSteps(Steps):
    """A diagonal metric, with c_p as small as the model of f allows.

    BMM's proof needs only ``f(x+) - model(x+) <= c_p / 2 * |x+ - x|^2``. A trial that fails
    this is a null step. Entries of x that f is flat in, and rho, go as far as the subproblem's
    Newton method copes with.
    """

    adaptive = True
    tolerance = SUBPROBLEM_GAP

    def __init__(
        self, composite: Composite, scales: Equilibration, curvature: Array, augmented: bool
    ):
        super().__init__(composite, 1.0, 1.0, 0.0)
        self.augmented = augmented
        self.rho_ratio = _first_ratio(composite)  # rho / c_p
        self._moved = False
        self.flatness = 1.0  # weight of the proximal term where f has no curvature
        self._effort, self._uneven = 0, np.zeros(0)
        self.reshape(curvature, scales)

    def for_restart(self) -> tuple[float, float, float]:
        """c_p, rho / c_p and flatness, eased enough for a subproblem whose data has changed."""
        c_p, rho_ratio, flatness = RESTART
        return min(self.c_p, c_p), min(self.rho_ratio, rho_ratio), max(self.flatness, flatness)

    def start_from(self, c_p: float | None, c_d: float | None, rho: float | None) -> None:
        """Take starting values in the user's units."""
        self.c_p = c_p / _typical(self.metric) if c_p else self.c_p
        self.c_d = c_d * _typical(self.row_weights) if c_d else self.c_d
        if self.augmented and (rho := rho or (c_d and 1 / c_d)):
            self.rho_ratio = rho / _typical(self.row_weights) / self.c_p
        self._derive()

    def reshape(self, curvature: Array, scales: Equilibration) -> None:
        composite = self.composite
        flat = scales.objective / scales.columns**2
        for g in composite.prox.implicit:  # one step serves all entries, so the steepest decides
            curvature = curvature.copy()
            curvature[g.columns] = g.multiplicity * (curvature[g.columns] / g.multiplicity).max()
        self._curvature = curvature
        inverse = 1 / np.where(curvature > 0, np.maximum(curvature, LEAST_CURVATURE * flat), flat)
        inverse[composite.slacks] *= curvature[composite.slacks] > 0
        squares = composite.A.row_squares(inverse)
        self.row_weights = 1 / np.where(squares > 0, squares, scales.rows**2 / scales.objective)
        # A slack costs as much to move as the entries that it stands for.
        flat[composite.slacks] = self.row_weights[composite.slack_rows]
        self._flat = np.where(curvature > 0, LEAST_CURVATURE, 1.0) * flat
        self.natural_metric = composite.prox.evened(np.maximum(curvature, self._flat))
        self._derive()

    def _derive(self) -> None:
        metric = np.maximum(self._curvature, self.flatness * self._flat)
        if not np.array_equal(metric, self._uneven):
            self._uneven, self.metric = metric, self.composite.prox.evened(metric)
        if self.augmented:
            self.rho = self.rho_ratio * self.c_p
            self.c_d = 1 / self.rho

    def judge(self, trial: Trial) -> bool:
        step = trial.point.x - trial.centre.x
        metric = self.metric if trial.proposal.metric is None else trial.proposal.metric
        length = float(step @ (metric * step))
        needed = 2 * trial.model_error / length if length > 0 else 0.0
        accepted = False
        self._effort = trial.proposal.effort
        if not trial.proposal.solved:
            self.rho_ratio = (
                max(self.rho_ratio / EASE_IF_UNSOLVED, LEAST_RATIO) if self._moved else LEAST_RATIO
            )
            self.flatness = min(FLATNESS_RISE * self.flatness, MOST_FLATNESS)
            self.c_p *= 1 if self.flatness < MOST_FLATNESS else RISE_IF_UNSOLVED
        elif trial.left_domain:
            self.c_p *= RISE_AT_EDGE
            self.rho_ratio = max(self.rho_ratio / EASE_AT_EDGE, TINY_RATIO)
        elif needed > self.c_p * (1 + TEST_ROUNDING):
            self.c_p = float(np.clip(needed, *np.multiply(RISE_RANGE, self.c_p)))
        else:
            accepted = self._moved = True
            self._relax(needed, trial)
        self.c_p = min(self.c_p, C_P_RANGE[1])
        self._derive()
        return accepted

    def _relax(self, needed: float, trial: Trial) -> None:
        if self.composite.diagonal:
            # One is Newton's step. Where f steepens along it, that would be a null step each time.
            self.c_p = max(self.c_p / NEWTON_FALL, min(self.c_p, max(needed, 1.0)))
        elif trial.proposal.effort < HARD_EFFORT:
            fall = FAST_FALL if needed < self.c_p / AMPLE_MARGIN else SLOW_FALL
            self.c_p = max(self.c_p / fall, needed, C_P_RANGE[0])
        if not self.augmented:
            self._fit_dual_step(trial)

    def _fit_dual_step(self, trial: Trial) -> None:
        """BDA needs ``c_d > |A|^2 / mu``. Measure that ratio along the step just taken."""
        step = trial.point.x - trial.centre.x
        curvature = float((trial.point.gradient - trial.centre.gradient) @ step)
        if curvature > 0:
            ratio = float(self.row_weights @ (self.composite.A @ step) ** 2) / curvature
            self.c_d = max(C_D_MEMORY * self.c_d, ratio)

    def rebalance(self, feasibility: float, stationarity: float) -> None:
        boldness = BOLDNESS[(self._effort > EASY_EFFORT) + (self._effort >= HARD_EFFORT)]
        if feasibility > LAGGING * stationarity:
            self.rho_ratio = min(boldness * self.rho_ratio, MOST_RATIO)
        if stationarity > LAGGING * feasibility:
            least = LEAST_FLATNESS / min(self.c_p, 1)
            self.flatness = max(self.flatness / boldness**FLATNESS_PACE, least)
        self._derive()


class ExactSteps(AdaptiveSteps):
    """For subproblems that keep f exact: a vanishing proximal term and a fast-growing rho."""

    def __init__(
        self, composite: Composite, scales: Equilibration, curvature: Array, augmented: bool
    ):
        super().__init__(composite, scales, curvature, augmented)
        self.c_p = EXACT_C_P[0] if augmented else 0.0
        self.rho_ratio = EXACT_RHO[0] / EXACT_C_P[0]
        if augmented:
            self.metric = scales.objective / scales.columns**2
            self.row_weights = scales.objective / scales.rows**2
        self._derive()

    def _derive(self) -> None:
        if self.augmented and self.c_p:
            self.rho = self.rho_ratio * self.c_p
            self.c_d = 1 / self.rho

    def judge(self, trial: Trial) -> bool:
        if self.augmented:
            rho = min(EXACT_PACE * self.rho, EXACT_RHO[1])
            self.c_p = max(self.c_p / EXACT_PACE, EXACT_C_P[1])
            self.rho_ratio = rho / self.c_p
            self._derive()
        else:
            self._fit_dual_step(trial)
        return True

    def rebalance(self, feasibility: float, stationarity: float) -> None:
        pass


class SteadySteps(Steps):
    """The last of those steps, kept, for crossover."""

    adaptive = True

    def __init__(self, composite: Composite, scales: Equilibration) -> None:
        super().__init__(composite, EXACT_C_P[0], 1 / EXACT_RHO[1], EXACT_RHO[1])
        self.metric = scales.objective / scales.columns**2
        self.row_weights = scales.objective / scales.rows**2


class LimitSteps(SteadySteps):
    """Their limit, c_p = 0 and rho = inf, in which the first subproblem is the problem."""

    def __init__(self, composite: Composite, scales: Equilibration) -> None:
        super().__init__(composite, scales)
        self.c_p, self.c_d, self.rho = 0.0, 0.0, np.inf
