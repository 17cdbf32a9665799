"""Interior-point steps on a working set: the rows of tall data that lie near a breakpoint.

Each other row is replaced by its linear piece. The point is then carried back to the whole problem,
where the rows that have crossed a breakpoint are found, and join the next working set.
"""

from collections import Counter
from contextlib import suppress
from math import inf

import numpy as np
from scipy.linalg import LinAlgError

from ..functions.restriction import restricted
from ..interrupts import check_time
from ..linalg.arrays import Array
from ..linalg.equilibration import Equilibration
from ..subproblems.system import NewtonSystem
from .central_path import Path
from .clipping import LAST_CLIPPED
from .data_rows import DataRows, Pieces
from .path_starts import BLOCKED, PathPoint, start_cold

# A working set has the larger of these, beyond the rows that have no piece to stand for them.
SHARE, ROWS_PER_VARIABLE = 0.2, 3
SPARSE_SHARE = 0.3  # as such rows cost less, and their analysis more
MOST_KEPT = 0.6  # of the rows
LEAST_SAVING = 2.5e5  # entries of dropped rows, below which Python's overhead is most of a step
ROW_ENTRIES = 100  # the work on a row's slacks, in entries of data
FIRST_ERROR = 0.5  # of the path, from which few rows lie far from their last piece
LATEST_STEP = 6  # or from this step on, if dropping rows only relaxes the problem
RUNAWAY = 0.1  # of the working set: with more rows crossing, it was chosen too early
LEAST_GAIN = 0.8  # of the gap: so it was too, if its steps leave more
RETRY = 0.2  # of the gap at which it was
FALL, MOST_STEPS = 30, 6  # of the gap, or steps, before the next look at all rows
ROUNDING = 1e-14  # of an entry: its least distance from a bound
WARM_BOLDNESS = 0.2  # of a cold start's, as the last solution is near
WARM_GAP, WARM_STEPS = 1e-2, 25  # of the value, or steps, before the first look in a re-solve


def _copy_groups(source: Path, target: Path) -> None:
    """A working set keeps them whole."""
    if source.cones and target.cones:
        target.cones.s, target.cones.z = source.cones.s, source.cones.z
    if source.matrices and target.matrices:
        target.matrices.state, target.remaining = source.matrices.state, source.remaining
        target.matrices.newton_steps += source.matrices.newton_steps
        source.matrices.newton_steps = 0


class _Part:
    """A path on the data rows that are ``kept``, which goes on from the whole one."""

    def __init__(self, whole: Path, data: DataRows, pieces: Pieces, kept: Array) -> None:
        self.whole, self.data, composite, scales = whole, data, whole.composite, whole.scales
        self.pieces, self.kept, self.reached = pieces, kept, whole.point
        self.rows, self.columns = np.ones(len(composite.b), bool), np.ones(composite.size, bool)
        self.rows[data.rows], self.columns[data.slacks] = kept, kept[data.row_of]
        part = restricted(composite, self.rows, self.columns, pieces.x, self._multipliers(pieces))
        own = Equilibration(
            scales.columns[self.columns], scales.rows[self.rows], scales.cone_rows, scales.objective
        )
        point = part.f.evaluate(whole.point.x[self.columns])
        self.path = path = Path(part, NewtonSystem(part), own, point)
        self._pairs, path.y = whole.pairs.among(self.columns), whole.y[self.rows]
        path.pairs.s, path.pairs.z = whole.pairs.s[self._pairs], whole.pairs.z[self._pairs]
        _copy_groups(whole, path)

    def _multipliers(self, pieces: Pieces) -> Array:
        return np.bincount(self.data.rows, pieces.multipliers, len(self.rows))

    @property
    def gap(self) -> float:
        """That of the whole problem at the same mu."""
        return self.path.gap * self.whole.count / self.path.count

    def point(self) -> Array:
        x = self.whole.point.x.copy()
        x[self.columns] = self.path.point.x
        return x

    def carry_back(self, pieces: Pieces) -> None:
        """The slacks of the other rows lie on the central path, as near as their pieces allow."""
        whole, path, composite = self.whole, self.path, self.whole.composite
        mu, x, y = path.gap / path.count, pieces.x.copy(), self._multipliers(pieces)
        y[self.rows] = path.y
        pulls = np.abs(composite.f.slope + composite.A.sparse.T @ y)
        margins = mu / np.maximum(pulls, np.sqrt(mu * whole.natural))
        x = whole.pairs.inside(x, np.maximum(margins, ROUNDING * np.abs(x)))
        x[self.columns] = path.point.x
        whole.pairs.centre(x, mu)
        whole.pairs.s[self._pairs], whole.pairs.z[self._pairs] = path.pairs.s, path.pairs.z
        _copy_groups(path, whole)
        whole.jump(composite.f.evaluate(x), y, path)
        self.reached = whole.point


class WorkingSet:
    """It moves the ``path`` of the whole problem, and adds to the count in ``steps``."""

    def __init__(self, path: Path, data: DataRows, size: int, steps: Counter[str]) -> None:
        self._path, self._data, self._size, self._steps = path, data, size, steps
        self._entries = path.composite.A.entries / len(data.rows) + ROW_ENTRIES  # in a row
        self._part: _Part | None = None
        self._norms, self._retry_at = np.zeros(0), inf
        self._before_crossing: PathPoint | None = None

    @staticmethod
    def of(path: Path, steps: Counter[str]) -> "WorkingSet | None":
        """None unless the data are tall enough for it to pay."""
        composite, A = path.composite, path.composite.A
        wide = composite.size - len(composite.slacks) > A.shape[0] and not A.products
        if wide or A.entries + ROW_ENTRIES * A.shape[0] < LEAST_SAVING:
            return None
        data, share = DataRows(composite), SHARE if A.products else SPARSE_SHARE
        if not (count := len(data.rows)):
            return None
        size = int(max(share * count, ROWS_PER_VARIABLE * data.others))
        found = WorkingSet(path, data, size, steps)
        return found if found._pays(count, size) else None

    def _pays(self, before: int, after: int) -> bool:
        return after < MOST_KEPT * before and (before - after) * self._entries >= LEAST_SAVING

    def _nearest(self, pieces: Pieces) -> Array:
        """Distances are in the diagonal of the barrier's Hessian, so each variable keeps rows."""
        if not len(self._norms):
            A, weights = self._path.composite.A, np.zeros(len(self._path.y))
            room = np.maximum(pieces.room, 0)
            some = room[(room > 0) & (room < inf)]
            near = np.quantile(some, SHARE) if len(some) else 1.0
            weights[self._data.rows] = (room + near) ** -2
            inverse = 1 / (A.column_squares(weights) + 1e-300)
            inverse[self._data.slacks] = 0
            self._norms = np.sqrt(A.row_squares(inverse))[self._data.rows] + 1e-300
        distances = pieces.room / self._norms
        count = min(self._size + int((distances <= 0).sum()), len(distances) - 1)
        return distances <= np.partition(distances, count)[count]

    def start_near(self, x: Array) -> float:
        """Start on the rows near a breakpoint at x. Return the first gap, or 0 if that fails."""
        path, pieces = self._path, self._data.pieces(x)
        kept = self._nearest(pieces)
        if not (self._pays(len(kept), int(kept.sum())) and (found := path.evaluate(pieces.x))):
            return 0.0
        value, part = abs(path.composite.value(found[0])), _Part(path, self._data, pieces, kept)
        with suppress(LinAlgError):
            start_cold(part.path, WARM_BOLDNESS)
            first = part.gap
            if self._follow(part, WARM_GAP * min(value, first), WARM_STEPS, first):
                return first
        return 0.0

    def advance(self, error: float, steps: int, goal: float) -> bool:
        """Take some steps towards a gap of ``goal``; False if the whole path should take one."""
        path, part = self._path, self._part
        if not (part and part.reached is path.point):
            if path.gap > self._retry_at or not (error < FIRST_ERROR or steps >= LATEST_STEP):
                return False
            pieces = self._data.pieces(path.point.x)
            kept = self._nearest(pieces)
            early = error >= FIRST_ERROR and pieces.multipliers[~kept].any()
            if early or not self._pays(len(kept), int(kept.sum())):
                return False
            part = _Part(path, self._data, pieces, kept)
        here = PathPoint.of(path)
        with suppress(LinAlgError):
            if self._follow(part, max(goal, path.gap / FALL), MOST_STEPS, path.gap, here):
                return True
        if earlier := self._before_crossing:
            # The rows that crossed are too far out for so small a gap, on the whole path as well.
            earlier.restore_pairs(path)
            path.jump(path.composite.f.evaluate(earlier.x), earlier.y, path)
        self._part, self._retry_at, self._before_crossing = None, RETRY * path.gap, None
        return False

    def _follow(
        self, part: _Part, goal: float, steps: int, first: float, earlier: PathPoint | None = None
    ) -> bool:
        """``earlier`` is where the whole path stands, if it has started."""
        lengths, value = [1.0], abs(self._path.composite.value(self._path.point))
        while len(lengths) <= steps and part.gap > goal:
            check_time()
            part.path.step(clip=bool(part.gap > LAST_CLIPPED * value))
            self._steps["interior point"] += 1
            lengths.append(part.path.length)
            if max(lengths[-2:]) < BLOCKED:
                if self._before_crossing:
                    return False
                break
        now, before = self._data.pieces(part.point()), part.pieces
        moved = (now.free != before.free) | (now.multipliers != before.multipliers)
        crossed = ~part.kept & (moved | (now.room <= 0))
        if crossed.sum() > RUNAWAY * self._size or not part.gap < LEAST_GAIN * first:
            return False
        self._before_crossing = earlier if crossed.any() else None
        part.carry_back(now)
        kept = self._nearest(now) | crossed
        if crossed.any() or self._pays(int(part.kept.sum()), int(kept.sum())):
            part = _Part(self._path, self._data, now, kept)
        self._part = part
        return True
