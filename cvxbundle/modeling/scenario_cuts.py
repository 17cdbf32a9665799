"""A cheap minorant of every scenario's value, from the solves so far.

The QP has one model for each group of scenarios. This one is far finer, and spares rounds.
"""

import numpy as np

from ..linalg.arrays import Array, blocks, concatenate
from .recourse import Outcome

MOST_OWN_ENTRIES, MOST_ROUNDS = 10**7, 40  # in the cuts that scenarios keep of their own
SHARED_PAIRS, FEWEST_SHARED = 2 * 10**7, 2000  # scenarios times cuts that serve all of them


class ScenarioCuts:
    def __init__(self, table: Array) -> None:
        self.table, self._given = table, np.zeros(0)
        # Any cut is valid, so single precision will do for choosing one.
        self._mean = table.mean(axis=0)
        self._rough = np.column_stack([table - self._mean, np.ones(len(table))]).astype(np.float32)
        self._own: list[Array] = []  # for each round, a row for each scenario: slope, then level
        self._shared: list[Array] = []  # the same, with the slope in the data after the point's

    def holds_for(self, given: Array) -> bool:
        """Whether there are cuts, and they were made at these values of the other Parameters."""
        return bool(self._own) and np.array_equal(given, self._given)

    def learn(self, point: Array, outcomes: list[Outcome], given: Array) -> None:
        if not self.holds_for(given):
            self._own, self._shared, self._given = [], [], given
        size, width = len(point), len(point) + self.table.shape[1]
        slopes = np.array([outcome.slope[:size] for outcome in outcomes])
        levels = [o.value if o.feasible else -np.inf for o in outcomes] - slopes @ point
        kept = int(np.clip(MOST_OWN_ENTRIES // slopes.size, 1, MOST_ROUNDS))
        self._own = [np.column_stack([slopes, levels]), *self._own][:kept]
        # A cut in the point and the data together serves every scenario.
        known = [k for k, o in enumerate(outcomes) if o.feasible and len(o.slope) >= width]
        room = max(SHARED_PAIRS // len(outcomes), FEWEST_SHARED)
        if known := known[:: 1 + 2 * len(known) // room]:
            planes = np.array([outcomes[k].slope[:width] for k in known])
            heights = levels[known] - (planes[:, size:] * self.table[known]).sum(axis=1)
            self._shared = [np.vstack([np.column_stack([planes, heights]), *self._shared])[:room]]

    def highest(self, point: Array) -> tuple[Array, Array]:
        """The value and the slope of each scenario's highest cut; -inf if it has none."""
        size, rounds = len(point), self._own.copy()
        for planes in self._shared:
            levels = planes[:, :size] @ point + planes[:, -1]
            rough = np.vstack(
                [planes[:, size:-1].T, levels + planes[:, size:-1] @ self._mean]
            ).astype(np.float32)
            parts = blocks(np.arange(len(self.table)), len(planes))
            best = planes[
                concatenate(
                    [(self._rough[rows] @ rough).argmax(1) for rows in parts],
                    int,
                )
            ]
            heights = best[:, -1] + (best[:, size:-1] * self.table).sum(axis=1)
            rounds.append(np.column_stack([best[:, :size], heights]))
        values, slopes = np.full(len(self.table), -np.inf), np.zeros((len(self.table), size))
        for cuts in rounds:
            found = cuts @ np.append(point, 1)
            higher = found > values
            values[higher], slopes[higher] = found[higher], cuts[higher, :size]
        return values, slopes
