"""Step rules: the parameters of the next subproblem, and whether to accept its solution."""

from dataclasses import dataclass

import numpy as np

from ..functions.arrays import Array
from ..functions.composite import Composite, Units
from ..functions.smooth import Point
from ..subproblems.request import Proposal

# Newton steps in a subproblem, by which the next one is made harder or not.
EASY_EFFORT, HARD_EFFORT = 5, 20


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

    def __init__(self, composite: Composite, c_p: float, c_d: float, rho: float) -> None:
        self.composite, self.c_p, self.c_d, self.rho = composite, c_p, c_d, rho
        self.metric, self.row_weights = np.ones(composite.size), np.ones(len(composite.b))
        self.natural_metric = self.metric  # the metric before any of it is relaxed

    def judge(self, trial: Trial) -> bool:
        """Adjust the parameters, and say whether to move to the trial point."""
        return True

    def rebalance(self, feasibility: float, stationarity: float) -> None:
        """Adjust the parameters to the residuals of the last accepted point."""

    def reshape(self, curvature: Array, units: Units) -> None:
        """Take a new estimate of the diagonal of f's Hessian."""


def _typical(values: Array) -> float:
    return float(np.exp(np.log(values).mean())) if len(values) else 1.0


def _first_stiffness(composite: Composite) -> float:
    """With many rows a stiff subproblem is hard until its active set has settled.

    Networks are the exception: a soft one takes as long, so one stiff attempt comes first.
    """
    height, width = composite.A.shape
    if not len(composite.slacks) and height <= 300:
        return 1e4
    network = not len(composite.slacks) and 10 * composite.A.entries < height * width
    return 1e8 if network and composite.f.separable else 1.0


class AdaptiveSteps(Steps):
    """A diagonal metric, with c_p as small as the model of f allows.

    BMM's proof needs only ``f(x+) - model(x+) <= c_p / 2 * |x+ - x|^2``. A trial that fails
    this is a null step. Entries of x that f is flat in, and rho, go as far as the subproblem's
    Newton method copes with.
    """

    adaptive = True
    tolerance = 0.1

    def __init__(self, composite: Composite, units: Units, curvature: Array, augmented: bool):
        super().__init__(composite, 1.0, 1.0, 0.0)
        self.augmented = augmented
        self.stiffness = _first_stiffness(composite)  # rho / c_p
        self._moved = False
        self.flatness = 1.0  # weight of the proximal term where f has no curvature
        self._effort = 0
        self.reshape(curvature, units)

    def for_restart(self) -> tuple[float, float, float]:
        """c_p, stiffness and flatness, eased enough for a subproblem whose data has changed."""
        return min(self.c_p, 1e3), min(self.stiffness, 1e4), max(self.flatness, 1e-2)

    def start_from(self, c_p: float | None, c_d: float | None, rho: float | None) -> None:
        """Take starting values in the user's units."""
        self.c_p = c_p / _typical(self.metric) if c_p else self.c_p
        self.c_d = c_d * _typical(self.row_weights) if c_d else self.c_d
        if self.augmented and (rho := rho or (c_d and 1 / c_d)):
            self.stiffness = rho / _typical(self.row_weights) / self.c_p
        self._derive()

    def reshape(self, curvature: Array, units: Units) -> None:
        composite = self.composite
        flat = units.objective / units.columns**2
        self._curvature = curvature
        inverse = 1 / np.where(curvature > 0, np.maximum(curvature, 1e-6 * flat), flat)
        inverse[composite.slacks] *= curvature[composite.slacks] > 0
        squares = composite.A.row_squares(inverse)
        self.row_weights = 1 / np.where(squares > 0, squares, units.rows**2 / units.objective)
        # A slack costs as much to move as the entries that it stands for.
        flat[composite.slacks] = self.row_weights[composite.slack_rows]
        self._flat = np.where(curvature > 0, 1e-6, 1.0) * flat
        self.natural_metric = composite.prox.evened(np.maximum(curvature, self._flat))
        self._derive()

    def _derive(self) -> None:
        metric = np.maximum(self._curvature, self.flatness * self._flat)
        self.metric = self.composite.prox.evened(metric)
        if self.augmented:
            self.rho = self.stiffness * self.c_p
            self.c_d = 1 / self.rho

    def judge(self, trial: Trial) -> bool:
        step = trial.point.x - trial.centre.x
        length = float(step @ (self.metric * step))
        needed = 2 * trial.model_error / length if length > 0 else 0.0
        accepted = False
        self._effort = trial.proposal.effort
        if not trial.proposal.solved:
            self.stiffness = max(self.stiffness / 30, 1.0) if self._moved else 1.0
            self.flatness = min(10 * self.flatness, 1e4)
            self.c_p *= 1 if self.flatness < 1e4 else 2
        elif trial.left_domain:
            self.c_p *= 4
            self.stiffness /= 10
        elif needed > self.c_p * (1 + 1e-6):
            self.c_p = float(np.clip(needed, 1.5 * self.c_p, 10 * self.c_p))
        else:
            accepted = self._moved = True
            self._relax(needed, trial)
        self.c_p = min(self.c_p, 1e30)
        self._derive()
        return accepted

    def _relax(self, needed: float, trial: Trial) -> None:
        if self.composite.f.separable:
            self.c_p = max(self.c_p / 3, min(self.c_p, 1.0))  # one is Newton's step
        elif trial.proposal.effort < HARD_EFFORT:
            self.c_p = max(self.c_p / (4 if needed < self.c_p / 20 else 1.3), needed, 1e-8)
        if not self.augmented:
            self._fit_dual_step(trial)

    def _fit_dual_step(self, trial: Trial) -> None:
        """BDA needs ``c_d > |A|^2 / mu``. Measure that ratio along the step just taken."""
        step = trial.point.x - trial.centre.x
        curvature = float((trial.point.gradient - trial.centre.gradient) @ step)
        if curvature > 0:
            ratio = float(self.row_weights @ (self.composite.A @ step) ** 2) / curvature
            self.c_d = max(0.9 * self.c_d, ratio)

    def rebalance(self, feasibility: float, stationarity: float) -> None:
        boldness = 10 if self._effort <= EASY_EFFORT else 4 if self._effort < HARD_EFFORT else 1
        if feasibility > 0.1 * stationarity:
            self.stiffness = min(boldness * self.stiffness, 1e10)
        if stationarity > 0.1 * feasibility:
            self.flatness = max(self.flatness / boldness**0.6, 1e-7 / min(self.c_p, 1))
        self._derive()


class ExactSteps(AdaptiveSteps):
    """For subproblems that keep f exact: a vanishing proximal term and a soaring rho."""

    def __init__(self, composite: Composite, units: Units, curvature: Array, augmented: bool):
        super().__init__(composite, units, curvature, augmented)
        self.c_p = 1e-12 if augmented else 0.0
        self.stiffness = 1e22
        if augmented:
            self.metric = units.objective / units.columns**2
            self.row_weights = units.objective / units.rows**2
        self._derive()

    def _derive(self) -> None:
        if self.augmented and self.c_p:
            self.rho = self.stiffness * self.c_p
            self.c_d = 1 / self.rho

    def judge(self, trial: Trial) -> bool:
        if self.augmented:
            rho = min(1e3 * self.rho, 1e16)
            self.c_p = max(self.c_p / 1e3, 1e-20)
            self.stiffness = rho / self.c_p
            self._derive()
        else:
            self._fit_dual_step(trial)
        return True

    def rebalance(self, feasibility: float, stationarity: float) -> None:
        pass
