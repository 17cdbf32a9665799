"""The termination criteria for prices: a feasible mix of the blocks' solutions, and a small gap."""

from dataclasses import replace
from math import inf

import numpy as np

from ..accelerators.base import Candidate
from ..functions.composite import Multipliers
from ..functions.nonsmooth import Payload
from ..functions.primal import Mix, Primal
from ..methods.iteration import Iteration
from ..methods.proximal import ProximalSteps, Solved
from .bounds import SOLVER_ERROR
from .criteria import Audit
from .cut_criteria import CutCriteria
from .residuals import FEASIBILITY_FACTOR, ROUNDING, Measurement, Residuals

CHECK_EVERY = 4  # rounds
SOLVED = 1e-11  # of its terms: what the subproblems resolve of a value that cancels


class PriceCriteria(CutCriteria):
    """The master minimises the negated dual function, and the measurements are of the primal."""

    success = "The blocks' solutions meet the tying rows, and the duality gap is within tolerance."

    def __init__(self, iteration: Iteration, steps: ProximalSteps, audit: Audit, primal: Primal):
        super().__init__(iteration, steps, audit)
        self._primal, self._dual_value = primal, -inf
        # As on the other routes, a row's size is the root of the sum of its squared terms.
        self._allowed = max(FEASIBILITY_FACTOR * audit.eps_rel / primal.block_count**0.5, ROUNDING)
        self._best: tuple[Mix, Multipliers] | None = None

    def measure(self, candidate: Candidate) -> Measurement:
        master, steps = super().measure(candidate), self._steps
        if steps.solved:
            self._offer(self._multipliers(master, steps.solved))
            if steps.form.last is not steps.solved:
                self._offer(self._multipliers(master, steps.form.last))
        else:
            ticket, groups = master.replies[0].payload, np.isfinite(master.replies[0].heights)
            cuts = [(Payload(ticket, group), 1.0) for group in np.flatnonzero(groups).tolist()]
            self._offer(replace(master.multipliers, cuts=cuts))
        assert self._best
        (mix, multipliers), error = self._best, self._error(master)
        if steps.settled and steps.solved:
            self._dual_value = max(self._dual_value, -master.value - error)
        gap = abs(mix.value + master.value) + error
        excess = max(mix.violation / self._allowed, gap / steps.tolerable) if steps.settled else inf
        scale = steps.tolerable / max(self._eps_rel, 1e-16)
        return replace(
            master,
            value=mix.value,
            residuals=Residuals(mix.violation, master.residuals.stationarity, gap / scale),
            error=max(mix.violation, gap / scale),
            excess=excess if np.isfinite(excess) else inf,
            sharp_excess=excess,
            multipliers=multipliers,
            bound=self._dual_value,
        )

    def _floor(self, unit: float) -> float:
        """Prices of redundant ties may be of any size, so the dual's terms are no yardstick."""
        size = self._best[0].size if self._best else 0.0
        return super()._floor(min(unit, size, 1.0)) + self._eps_abs * min(unit, 1.0) + SOLVED * size

    def _is_due(self, nearly: bool) -> bool:
        """That gives a feasible mix, which the proximal term may prevent."""
        close = self._steps.predicted < self._steps.tolerable
        return close or not len(self.progress) % CHECK_EVERY

    def _raise_bound(self) -> None:
        """The cost of a feasible mix is that bound."""

    def _multipliers(self, master: Measurement, solved: Solved) -> Multipliers:
        own, cuts = np.split(solved.proposal.cone_multipliers, [self._composite.cone_rows])
        return replace(master.multipliers, cones=own).with_cuts(solved.payloads, cuts)

    def _offer(self, multipliers: Multipliers) -> None:
        """Keep the cheapest feasible mix, or else the most nearly feasible."""

        def rank(mix: Mix) -> tuple[float, float]:
            return max(mix.violation, self._allowed), mix.value

        mix = self._primal.mix(multipliers)
        if self._best is None or rank(mix) < rank(self._best[0]):
            self._best = mix, multipliers

    def _error(self, master: Measurement) -> float:
        """In the dual value: the solvers', and the worth of the residuals of its equations."""
        point, error = master.candidate.point, 0.0
        for block, rows in self._composite.constraints:
            equations = slice(block.sizes.zero)
            residual, u = block.arguments[0](point.x), master.multipliers.cones[rows]
            error += float(np.abs(residual[equations] * u[equations]).sum())
        return error + SOLVER_ERROR * abs(master.value) + ROUNDING * point.magnitude
