"""Steps past the boundary, after which the few pairs that crossed it are put back inside.

Among very many pairs, some block every step. Clipping them leaves a residual for the next step to
remove, and so needs no solve, whereas each of Gondzio's correctors needs one.
"""

import numpy as np

from ..functions.barriers import ComplementarityPairs, Move
from ..linalg.arrays import Array

# The share of the pairs that may cross; a step's most against one that none crosses; and its most.
CROSSING_SHARE, MOST_GAIN, LONGEST = 0.03, 2.5, 0.9
KEPT = 0.6  # of what the step would leave of a value that it led straight to zero
FEWEST_PAIRS, SAMPLED_PAIRS = 1000, 5000
# An error below which the residuals from clipping would outlast the gap.
LAST_CLIPPED, LAST_AMONG_BLOCKS = 1e-2, 1e-4


def past_the_boundary(values: Array, changes: Array, longest: float) -> float:
    """A step that leaves nearly all the values positive, as the ``longest`` does all."""
    some = slice(None, None, len(values) // SAMPLED_PAIRS | 1)
    fastest = -np.quantile(changes[some] / values[some], CROSSING_SHARE)
    return max(longest, min(1 / max(fastest, 1), MOST_GAIN * longest, LONGEST))


def _crossing(values: Array, changes: Array, length: float, share: float) -> tuple[Array, Array]:
    """Where a step takes over that share of a value, and the changes that would do instead."""
    places = np.flatnonzero(changes < -share / length * values)
    kept = max(1 - share, KEPT * (1 - length))
    return places, (kept - 1) / length * values[places]


class Clipping:
    """Of a move with those step lengths. It adds ``shift`` to the change in x."""

    def __init__(
        self, pairs: ComplementarityPairs, move: Move, lengths: tuple[float, float], share: float
    ) -> None:
        self._pairs, self._move = pairs, move
        self._primal = places, changes = _crossing(pairs.s, move.s, lengths[0], share)
        self._dual = _crossing(pairs.z, move.z, lengths[1], share)
        self.shift = pairs.shift_of_x(places, changes - move.s[places])

    def apply(self, dx: Array) -> None:
        """To dx and the move, in place."""
        dx += self.shift
        for changes, (places, clipped) in zip(self._move, (self._primal, self._dual), strict=True):
            changes[places] = clipped
        self._pairs.reconcile(dx, self._move, self._dual[0])
