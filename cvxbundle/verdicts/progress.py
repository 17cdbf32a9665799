"""Tell from a run's residuals whether it has converged, stalled, or is about to finish."""

from bisect import bisect_right
from math import inf, log

from .residuals import Measurement

WINDOW = 10  # iterations over which a rate is measured
STALLED, SETTLED = 3, 2  # the fall in the error that counts as progress, before and after passing


class Progress:
    """The least error so far, against the work done. A plain iteration is one unit of work."""

    def __init__(self) -> None:
        self.errors: list[float] = []
        self._work: list[float] = []
        self._sharp: list[float] = []  # the least sharp excess, since the tolerances were first met

    def __len__(self) -> int:
        return len(self.errors)

    @property
    def least(self) -> float:
        return self.errors[-1] if self.errors else inf

    @property
    def work(self) -> float:
        return self._work[-1] if self._work else 0.0

    def add(self, measured: Measurement, work: float) -> None:
        self.errors.append(min(measured.error, self.least))
        self._work.append(self.work + work)
        if measured.passes or self._sharp:
            self._sharp.append(min([measured.sharp_excess, *self._sharp[-1:]]))

    def settled(self, wait: int) -> bool:
        """``eps_abs`` rests on estimated scales, so it counts only when progress ends."""
        sharp = self._sharp
        return len(sharp) > wait and sharp[-1] > sharp[-1 - wait] / SETTLED

    def stalled(self, patience: float) -> bool:
        """Whether that much work has failed to cut the error."""
        earlier = bisect_right(self._work, self.work - patience) - 1
        return earlier >= 0 and not self._sharp and not self.least < self.errors[earlier] / STALLED

    def iterations_left(self, target: float) -> float:
        """An estimate from the recent rate."""
        earlier = self.errors[-1 - WINDOW] if len(self) > WINDOW else inf
        if not 0 < target < self.least < earlier < inf:
            return inf
        return WINDOW * log(self.least / target) / log(earlier / self.least)
