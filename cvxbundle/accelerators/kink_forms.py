"""Two ways to a sum of kinks in few variables: from tall data, and from the dual of a wide LP."""

from math import inf

import numpy as np

from ..functions.composite import Composite
from ..linalg.arrays import Array, identity, scaled
from ..linalg.equilibration import Equilibration
from ..linalg.flat import flat_transpose, flattened
from ..linalg.linear import LinearMap
from .data_rows import DataRows, first_breakpoints
from .piecewise_linear import PiecewiseLinear, RowKinks

ROUNDING = 1e-13  # of an entry and its scale: so near a breakpoint, it lies on it


class PrimalKinks(PiecewiseLinear):
    """Each row of A, once its slacks are settled, is a kink in the other variables w.

    So is each of those by itself.
    """

    def __init__(self, data: DataRows, scales: Equilibration) -> None:
        self._data, composite = data, data.composite
        self._own = np.flatnonzero(np.bincount(data.slacks, minlength=composite.size) == 0)
        own, width = scales.columns[self._own], len(self._own)
        rows = LinearMap.stack([composite.A.columns(self._own), LinearMap(identity(width))], width)
        kinks = self._in_own_units(composite)
        super().__init__(rows, kinks, (own, np.append(scales.rows, own)), scales.objective)
        origin, units = composite.f.evaluate(np.zeros(composite.size)), own / scales.objective
        self.cost = origin.gradient[self._own] * units
        if composite.f.terms:
            self.hessian = scaled(composite.f.hessian(origin, self._own), own, units)

    @staticmethod
    def suits(data: DataRows) -> bool:
        """Whether no sum reads the slacks, and those that share a row have one breakpoint each."""
        shared = data.slacks[np.bincount(data.row_of)[data.row_of] > 1]
        counts = np.isfinite(data.composite.prox.breakpoints[:, shared]).sum(axis=0)
        return bool((counts <= 1).all() and not data.summed.any())

    def _in_own_units(self, composite: Composite) -> RowKinks:
        """An entry of w is taken as the slack of a row of its own."""
        data, prox, height = self._data, composite.prox, len(composite.b)
        broken = np.flatnonzero(prox.reads(composite.size)[self._own])
        columns = np.append(data.slacks, self._own[broken])
        rows = np.append(data.rows[data.row_of], height + broken)
        gains = np.append(data.gains, -np.ones(len(broken)))
        costs = np.append(composite.f.slope[data.slacks], np.zeros(len(broken)))
        start = first_breakpoints(points := prox.breakpoints[:, columns])
        lower, upper = points[1:]
        at, below, above = prox.kink[columns], prox.below[columns], prox.above[columns]
        up = np.where(start < upper, costs + np.where(start >= at, above, -below), inf)
        down = np.where(start > lower, costs + np.where(start > at, above, -below), -inf)
        positions = np.append(composite.b, np.zeros(len(self._own)))
        positions -= np.bincount(rows, gains * start, len(positions))
        # On each side the cheapest slack takes up the change.
        left, right = np.full(len(positions), -inf), np.full(len(positions), inf)
        np.maximum.at(left, rows, np.where(gains < 0, down, up) / -gains)
        np.minimum.at(right, rows, np.where(gains < 0, up, down) / -gains)
        first = np.append(np.arange(height), height + broken)
        parts = [RowKinks(first, positions[first], left[first], right[first])]
        for bound in (lower, upper):
            far = np.flatnonzero(np.isfinite(bound) & (bound != start))
            offsets = gains[far] * (start - bound)[far]
            slopes = np.where(offsets < 0, -inf, 0), np.where(offsets > 0, inf, 0)
            parts.append(RowKinks(rows[far], positions[rows[far]] + offsets, *slopes))
        return RowKinks.joined(parts)

    def variables(self, x: Array, y: Array) -> Array:
        return x[self._own] / self._scales

    def solution(self, w: Array, slopes: Array, held: Array) -> tuple[Array, Array]:
        composite, (rows, positions, *_) = self._data.composite, self._kinks
        height = len(composite.b)
        x, held = np.zeros(composite.size), held[rows[held] >= height]
        x[self._own] = w * self._scales
        x[self._own[rows[held] - height]] = positions[held]
        x = self._data.pieces(x).x if len(self._data.slacks) else x
        return x, self._row_slopes(slopes)[:height]


class DualKinks(PiecewiseLinear):
    """The dual of an LP is to minimise ``b @ y + sum(conj(h_j)(-c_j - a_j @ y))``.

    Each conjugate has a kink for each piece of h_j, and its slope in ``a_j @ y`` is ``-x_j``.
    """

    def __init__(self, composite: Composite, scales: Equilibration) -> None:
        prox, cost, every = composite.prox, composite.f.slope, np.arange(composite.size)
        self._points = kink, lower, upper = prox.breakpoints
        two, self._sizes = np.isfinite(kink), scales.columns
        last = np.where(two | (prox.kink <= lower), prox.above, -prox.below)
        kinks = RowKinks.joined(
            [
                RowKinks(every, -cost - last, -upper, -np.where(two, kink, lower)),
                RowKinks(every[two], (prox.below - cost)[two], 0 * kink[two], (kink - lower)[two]),
            ]
        )
        columns = flat_transpose(flattened(composite.A, bands=False))
        units = scales.objective / scales.rows, scales.objective / scales.columns
        super().__init__(columns, kinks, units, scales.objective)
        self.cost = composite.b / scales.rows

    def variables(self, x: Array, y: Array) -> Array:
        return y / self._scales

    def solution(self, w: Array, slopes: Array, held: Array) -> tuple[Array, Array]:
        x = -self._row_slopes(slopes)
        for points in self._points:
            x = np.where(np.abs(x - points) < ROUNDING * (np.abs(x) + self._sizes), points, x)
        return x, w * self._scales
