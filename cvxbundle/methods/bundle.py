"""The store of cuts, for every model: of f, of the dual function -q, and of an oracle."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..functions.smooth import Point
from ..linalg.arrays import Array
from ..subproblems.request import Cuts

MODELS = ("linear", "polyak", "cutting-plane", "polyak-cutting-plane", "two-cut")
FIXED_SIZES = {"linear": 1, "polyak": 1, "two-cut": 2}
DEFAULT_SIZE = 10  # the largest in the paper's experiments
FLOOR_ROUNDING = 1e-9
FEASIBILITY = -1  # the component of a cut that bounds the domain
USED = 1e-7  # of its component's weight: a cut with less played no part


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
    """The cuts ``slopes @ step + levels``, each of one component of a function.

    Steps are from a centre, and levels from the function's ``value`` there, so small differences
    keep their accuracy however large the value is. Both start at zero.

    When it is full, a ``sliding`` bundle drops its oldest cut, as the paper does. Otherwise it
    merges the two lightest, which keeps the aggregate cut in the model. ``extend`` does neither:
    for many components at a time, ``prune`` makes room.
    """

    def __init__(self, model: Model, width: int, *, sliding: bool = False) -> None:
        self.model, self.value, self._floor_weight = model, 0.0, 0.0
        self.sliding = sliding and model.name != "two-cut"
        # Oldest first, except that the cut at the centre is always last.
        self.slopes, (self.levels, self.weights) = np.zeros((0, width)), np.zeros((2, 0))
        self.components, self._idle = np.zeros((2, 0), int)
        self.payloads = np.zeros(0, object)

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
        self.weights = weights[len(weights) - len(self.levels) :]
        self._floor_weight = 0.0 if self.model.floor is None else float(weights[0])

    def move(self, step: Array, rise: float, slope: Array) -> None:
        """Move the centre by ``step``, where the function is ``rise`` higher, and cut there."""
        self.levels = self.levels + (self.slopes @ step - rise)
        self.value += rise
        self._make_room(len(self.levels))
        self.extend(slope[None], np.zeros(1), np.zeros(1, int))

    def add(self, step: Array, rise: float, slope: Array) -> None:
        """Cut at a trial point, if that can be done without losing the cut at the centre."""
        if len(self.levels) < self.model.size or self.model.size > 2:
            self._make_room(len(self.levels) - 1)
            self.extend(slope[None], np.array([rise - slope @ step]), np.zeros(1, int), before=1)

    def extend(
        self,
        slopes: Array,
        levels: Array,
        components: Array,
        before: int = 0,
        payloads: Sequence[Any] | None = None,
    ) -> None:
        """Add cuts ahead of the last so many. They take the weight that is missing."""
        at, missing = len(self.levels) - before, max(1 - self._floor_weight - self.weights.sum(), 0)
        held = np.fromiter(payloads or [None] * len(levels), object)
        new = slopes, levels, np.full(len(levels), missing), components, 0 * components, held
        self._set(
            [np.concatenate([a[:at], b, a[at:]]) for a, b in zip(self._arrays(), new, strict=True)]
        )

    def reset(self) -> None:
        """Keep only the cut at the centre."""
        self._keep(slice(-1, None))
        self.weights, self._floor_weight = np.ones(1), 0.0

    def totals(self, weights: Array, count: int) -> Array:
        """The sum for each component, with that of the feasibility cuts last."""
        return np.bincount(self.components % (count + 1), weights, count + 1)

    def prune(self, count: int) -> None:
        """If it is overfull, drop the cuts idle longest. There are ``count`` components."""
        used = self.weights > USED * self.totals(self.weights, count)[self.components]
        self._idle = np.where(used | (self.components == FEASIBILITY), 0, self._idle + 1)
        self._keep(self._idle <= np.sort(self._idle)[: self.model.size].max(initial=0))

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
        self._keep(np.arange(len(self.levels)) != dropped)

    def _arrays(self) -> tuple[Array, ...]:
        return self.slopes, self.levels, self.weights, self.components, self._idle, self.payloads

    def _set(self, arrays: list[Array]) -> None:
        self.slopes, self.levels, self.weights, self.components, self._idle, self.payloads = arrays

    def _keep(self, key: Array | slice) -> None:
        self._set([array[key] for array in self._arrays()])
