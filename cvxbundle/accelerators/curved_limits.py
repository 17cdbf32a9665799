"""Nonlinear inequalities ``g(x) <= u`` along a step of the interior-point method.

A Newton step sees only their tangents. After a step of length t, g lies about ``t^2 c`` above
those, where c is the second-order term.
"""

import numpy as np

from ..functions.composite import Composite
from ..linalg.arrays import Array

OVERSHOOT = 1.0  # times its slack and its present error, by which a step may break one
MOST_HALVINGS = 6  # of the length at which the second-order terms are measured
RESET_SHARE = 0.1  # of a slack: a smaller error in its row is taken up by that slack


class CurvedLimits:
    """Each is a row ``g(x) - w == 0``, whose lifted variable w has the bound u and no other use."""

    def __init__(self, composite: Composite) -> None:
        own = np.isin(composite.row_of, composite.nonlinear.rows) & (composite.readers == 1)
        own &= (composite.f.slope == 0) & ~composite.prox.has_kink
        self.columns = np.flatnonzero(own & np.isfinite(composite.prox.upper))
        self.rows, self._composite = composite.row_of[self.columns], composite

    def __len__(self) -> int:
        return len(self.columns)

    def _slacks(self, x: Array) -> Array:
        return self._composite.prox.upper[self.columns] - x[self.columns]

    def longest_step(
        self, x: Array, residual: Array, dx: Array, foreseen: Array | float, trial: float
    ) -> tuple[float, Array]:
        """And the second-order terms. dx makes up for those that were ``foreseen``."""
        errors, rates = residual[self.rows], dx[self.columns] - foreseen
        room = (1 + OVERSHOOT) * self._slacks(x) + OVERSHOOT * np.abs(errors)
        for _ in range(MOST_HALVINGS):
            rises = self._composite.residual(x + trial * dx)[self.rows] - (1 - trial) * errors
            terms = (
                np.clip(np.nan_to_num(rises + trial * foreseen, nan=np.inf), 0, 1e150) / trial**2
            )
            # The positive root of ``rates t + terms t^2 = room``.
            inverse = ((rates + np.sqrt(rates**2 + 4 * terms * room)) / (2 * room)).max()
            if inverse * trial < 2:
                return float(1 / inverse) if inverse > 0 else np.inf, terms
            trial /= 2
        return trial, terms

    def slack_reset(self, x: Array, residual: Array) -> Array:
        """The changes in w that make its rows hold, where they are small beside its slack."""
        errors = residual[self.rows]
        return errors * (np.abs(errors) <= RESET_SHARE * self._slacks(x))
