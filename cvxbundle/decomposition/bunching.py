"""Bunching: with fixed recourse, an optimal basis is optimal wherever it is feasible."""

from typing import NamedTuple

import numpy as np

from ..linalg.arrays import Array, dense, members
from .evidence import Findings
from .family import Family
from .simplex import Batch

MOST_ROWS, FEWEST_SCENARIOS = 150, 200  # for which a dense inverse may pay
MOST_BASES = 3000
TOLERANCE = 1e-9  # equilibrated
WELL_POSED = 1e7  # the largest entry of an inverse that is trusted
TRIAL = 20  # new bases, over which their yield is judged
# In multiplications: one simplex run, and the making of one basis.
RUN_COST, BASIS_COST = 1e5, 3e5


class Basis(NamedTuple):
    """It is feasible where ``tests @ sides >= floors``. Then ``y = gains @ sides + start``."""

    tests: Array
    floors: Array
    gains: Array
    start: Array
    z: Array
    intercept: float

    def covers(self, sides: Array) -> Array:
        """Here each scenario is a column."""
        return (self.tests @ sides - self.floors).min(axis=0, initial=0) >= 0


class Bunching:
    """The bases found so far, and the last one that served each scenario."""

    def __init__(self, family: Family) -> None:
        self.family, self.bases = family, list[Basis]()
        self.owners, self._yields = np.full(len(family), -1, np.int16), list[int]()
        self.single = Batch(family.take(slice(1)))
        self._matrix = dense(family.G.of(family.G.entries.base))

    @staticmethod
    def suits(family: Family) -> bool:
        small = 0 < family.G.shape[0] <= MOST_ROWS and len(family) >= FEWEST_SCENARIOS
        return small and family.linear and family.fixed_recourse and family.constant.fixed

    def members(self) -> list[Array]:
        """The scenarios with no basis, and then those of each."""
        return members(self.owners + 1, len(self.bases) + 1)

    def cover(self, sides: Array) -> Array:
        """Give each scenario a known basis, its last one first. Return those that none serves."""
        left, *served = self.members()
        pairs = zip(self.bases, served, strict=True)
        lost = [own[~basis.covers(sides.take(own, 1))] for basis, own in pairs if len(own)]
        left = np.concatenate([left, *lost])
        self.owners[left], waiting = -1, sides.take(left, 1)
        for number in np.argsort([-len(own) for own in served], kind="stable").tolist():
            if not len(left):
                break
            left, waiting = self.offer(number, left, waiting)
        self._yields.clear()
        return left

    def offer(self, number: int, left: Array, waiting: Array) -> tuple[Array, Array]:
        covered = self.bases[number].covers(waiting)
        self._yields.append(int(np.count_nonzero(covered)))
        if not self._yields[-1]:
            return left, waiting
        self.owners[left[covered]] = number
        return left[~covered], waiting.compress(~covered, axis=1)

    def pays(self, left: int) -> bool:
        """Whether the latest bases have spared more simplex runs than they cost."""
        if len(self._yields) < TRIAL:
            return len(self.bases) < MOST_BASES
        cost = BASIS_COST + len(self._matrix) ** 2 * (left + len(self._matrix))
        return len(self.bases) < MOST_BASES and np.mean(self._yields[-TRIAL:]) * RUN_COST > cost

    def add(self, y: Array, found: Findings) -> bool:
        """Keep the basis at which ``single`` has just ended, unless it is nearly singular."""
        family, G = self.family, self._matrix
        basic = np.asarray(self.single.highs.getBasicVariables()[1])
        columns, loose = basic[basic >= 0], -1 - basic[basic < 0]
        tight = np.ones(len(G), bool)
        tight[loose] = False
        try:
            inverse = np.linalg.inv(G[tight][:, columns])
        except np.linalg.LinAlgError:
            return False
        if not np.abs(inverse).max(initial=0) < WELL_POSED:
            return False
        gains, start = np.zeros(G.shape[::-1]), y.copy()
        start[columns] = 0
        gains[np.ix_(columns, tight)] = -inverse
        start += gains @ (G @ start)
        # What must stay within limits: the basic variables, and the loose rows.
        maps = np.vstack([gains[columns], G[loose] @ gains + np.eye(len(G))[loose]])
        starts = np.append(start[columns], G[loose] @ start)
        lower = np.append(family.lower[columns], np.zeros(len(loose)))
        upper = np.append(family.upper[columns], np.where(loose < family.sizes.zero, 0, np.inf))
        floors = np.append(lower - starts, starts - upper) - TOLERANCE
        used = np.isfinite(floors)
        tests = np.vstack([maps, -maps])[used], floors[used, None]
        self.bases.append(Basis(*tests, gains, start, found.z[0], float(found.intercepts[0])))
        return True
