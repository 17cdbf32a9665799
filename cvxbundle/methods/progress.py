"""Tell from a run's residuals whether it has converged, stalled, or is about to finish."""

from bisect import bisect_right
from math import inf, log

from .residuals import Measurement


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
        if measured.excess <= 1 or self._sharp:
            self._sharp.append(min([measured.sharp_excess, *self._sharp[-1:]]))

    def converged(self, wait: int) -> bool:
        """The absolute tolerance rests on estimated units, so it counts only once progress ends."""
        sharp = self._sharp
        if not sharp:
            return False
        return sharp[-1] <= 1 or (len(sharp) > wait and sharp[-1] > sharp[-1 - wait] / 2)

    def stalled(self, patience: float) -> bool:
        """Whether that much work has failed to cut the error to a third."""
        earlier = bisect_right(self._work, self.work - patience) - 1
        return earlier >= 0 and not self._sharp and not self.least < self.errors[earlier] / 3

    def iterations_left(self, target: float) -> float:
        """An estimate from the rate of the last ten iterations."""
        if len(self) <= 10 or not 0 < target < self.least < self.errors[-11] < inf:
            return inf
        return 10 * log(self.least / target) / log(self.errors[-11] / self.least)
