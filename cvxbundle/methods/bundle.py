"""Cut models of a convex function. The dual side uses them on -q."""

from dataclasses import dataclass

import numpy as np

from ..functions.smooth import Point
from ..linalg.arrays import Array
from ..subproblems.request import Cuts

MODELS = ("linear", "polyak", "cutting-plane", "polyak-cutting-plane", "two-cut")
FIXED_SIZES = {"linear": 1, "polyak": 1, "two-cut": 2}
DEFAULT_SIZE = 10  # the largest in the paper's experiments
FLOOR_ROUNDING = 1e-9


def bundle_size(model: str | None, size: int | None) -> int:
    return FIXED_SIZES.get(model or "", size or DEFAULT_SIZE)


@dataclass(frozen=True)
class Model:
    """Which cuts are kept: at most ``size``, and a constant ``floor`` in the Polyak models."""

    name: str
    size: int
    floor: float | None = None

    @property
    def rows(self) -> int:
        return self.size + (self.floor is not None)

    def check_floor(self, point: Point) -> None:
        if self.floor is not None and point.value < self.floor - FLOOR_ROUNDING * point.magnitude:
            raise ValueError(
                f"f_lower_bound={self.floor:g} is not a lower bound: f reached {point.value:g}. "
                "Give a value below the minimum of the smooth part f, as cb.decompose shows it."
            )


class Bundle:
    """The cuts of one model, stored relative to a centre and the function's value there.

    Small differences keep their accuracy that way, however large the value is.

    Parameters
    ----------
    model : Model
        What to keep.
    slope, value
        The first cut, at the centre.
    sliding : bool
        When full, drop the oldest cut as the paper does. Otherwise merge the two lightest,
        which keeps the aggregate cut inside the model.
    """

    def __init__(self, model: Model, slope: Array, value: float, sliding: bool) -> None:
        self.model, self.value = model, value
        self.sliding = sliding and model.name != "two-cut"
        # Oldest first, except that the cut at the centre is always last.
        self.slopes, self.levels, self.weights = slope[None, :], np.zeros(1), np.ones(1)
        self._floor_weight = 0.0

    def cuts(self) -> Cuts:
        if self.model.floor is None:
            return Cuts(self.slopes, self.levels, self.weights)
        return Cuts(
            np.vstack([np.zeros(self.slopes.shape[1]), self.slopes]),
            np.append(self.model.floor - self.value, self.levels),
            np.append(self._floor_weight, self.weights),
        )

    def weigh(self, weights: Array) -> None:
        """Record the multipliers of ``cuts()`` in the last subproblem."""
        self.weights = weights[-len(self.levels) :]
        self._floor_weight = 0.0 if self.model.floor is None else float(weights[0])

    def move(self, step: Array, rise: float, slope: Array) -> None:
        """Move the centre by ``step``, where the function is ``rise`` higher, and cut there."""
        self.levels = self.levels + (self.slopes @ step - rise)
        self.value += rise
        self._make_room(len(self.levels))
        self._insert(len(self.levels), slope, 0.0)

    def add(self, step: Array, rise: float, slope: Array) -> None:
        """Cut at a trial point, if that can be done without losing the cut at the centre."""
        if len(self.levels) < self.model.size or self.model.size > 2:
            self._make_room(len(self.levels) - 1)
            self._insert(len(self.levels) - 1, slope, rise - float(slope @ step))

    def reset(self) -> None:
        """Keep only the cut at the centre."""
        self.slopes, self.levels, self.weights = self.slopes[-1:], self.levels[-1:], np.ones(1)
        self._floor_weight = 0.0

    def _make_room(self, candidates: int) -> None:
        if len(self.levels) < self.model.size:
            return
        dropped = 0
        if not self.sliding and candidates > 1:
            dropped, kept = pair = np.argsort(self.weights[:candidates], kind="stable")[:2]
            total = self.weights[pair].sum()
            if self.weights[dropped] > 0:
                shares = self.weights[pair] / total
                self.slopes, self.weights = self.slopes.copy(), self.weights.copy()
                self.slopes[kept] = shares @ self.slopes[pair]
                self.levels[kept] = shares @ self.levels[pair]
                self.weights[kept] = total
        keep = np.arange(len(self.levels)) != dropped
        self.slopes, self.levels = self.slopes[keep], self.levels[keep]
        self.weights = self.weights[keep]

    def _insert(self, at: int, slope: Array, level: float) -> None:
        missing = max(1.0 - self._floor_weight - self.weights.sum(), 0.0)
        self.slopes = np.concatenate([self.slopes[:at], slope[None, :], self.slopes[at:]])
        self.levels = np.concatenate([self.levels[:at], [level], self.levels[at:]])
        self.weights = np.concatenate([self.weights[:at], [missing], self.weights[at:]])
