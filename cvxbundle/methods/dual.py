"""The model of the dual function q, and the bundle step on it."""

import numpy as np

from ..linalg.arrays import Array
from ..subproblems.backend import Backend, SubproblemFailure
from ..subproblems.dual import dual_step
from ..subproblems.request import Cuts, Request
from .bundle import Bundle, Model

LEVEL_ROUNDING = 4e-15  # of the height of a cut


class DualModel:
    """Cuts of -q. A cut is affine in (v, rho) together, so it outlives a new rho."""

    def __init__(self, model: Model, backend: Backend, sliding: bool) -> None:
        self.model, self.backend, self.sliding = model, backend, sliding
        self.bundle: Bundle | None = None
        self._anchor, self._row_weights = np.zeros(0), np.zeros(0)

    def update(self, request: Request, value: float, residual: Array) -> None:
        """Add the cut of a new x, from the objective and ``A x - b`` there."""
        anchor = np.append(request.v, request.rho)
        slope = -np.append(residual, 0.5 * request.row_weights @ residual**2)
        height = float(slope @ anchor) - value
        if self.bundle is None or request.row_weights is not self._row_weights:
            self.bundle = Bundle(self.model, len(anchor), sliding=self.sliding)
            self._anchor = anchor
        self.bundle.move(anchor - self._anchor, height - self.bundle.value, slope)
        self._anchor, self._row_weights = anchor, request.row_weights

    def step(self, request: Request, c_d: float, y: Array | None) -> Array:
        """The next v. The subproblem's y is the step on the newest cut, free of rho's rounding."""
        assert self.bundle
        cuts = self.bundle.cuts()
        cuts = Cuts(cuts.slopes[:, :-1], cuts.levels, cuts.weights)
        steps, noise = request.row_weights / c_d, LEVEL_ROUNDING * abs(self.bundle.value)
        try:
            step, weights = dual_step(self.backend, self.model.rows, cuts, steps, noise)
        except SubproblemFailure:
            if self.sliding:
                raise
            self.bundle.reset()
            step, weights = -steps * cuts.slopes[-1], np.eye(len(self.bundle.cuts().levels))[-1]
        self.bundle.weigh(weights)
        return y if y is not None and request.rho > 0 and weights[-1] == 1 else request.v + step
