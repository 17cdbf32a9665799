"""Linear blocks with at most one row, in closed form: continuous knapsack problems.

Each variable starts on the bound where it takes least of the row. They are then filled in the order
of their cost for each unit of the row, and the last one's is the row's multiplier.
"""

from collections.abc import Callable

import numpy as np

from ..linalg.arrays import Array
from .blocks import Blocks, Solved

CACHED_ENTRIES = 2**16  # that are solved at a time, so that the work arrays stay in the cache


class Knapsack:
    """The row reads ``least <= sum(gains * (y - start)) <= most``, with no term below zero."""

    def __init__(self, blocks: Blocks, sign: float) -> None:
        family, lower, upper = blocks.family, blocks.lower, blocks.upper
        self._sign, self._height = sign, family.G.shape[0]
        gains = np.zeros(lower.shape)
        gains[:, family.G.columns] = sign * family.G.entries.at(family.table)
        self._start, self._end = (
            np.where(gains < 0, upper, lower),
            np.where(gains < 0, lower, upper),
        )
        self._idle = gains == 0
        self._room = np.where(self._idle, 0, gains * (self._end - self._start))
        self._inverse = np.where(self._idle, 0, 1 / gains)
        need = -np.einsum("ij,ij->i", gains, self._start)
        need -= sign * family.offset.at(family.table).sum(axis=1)
        self._need, equal = need, family.sizes.zero
        self._least = need if equal or sign > 0 else 0 * need
        self._most = need if equal or sign < 0 else np.full(len(need), np.inf)
        # As in a simplex, the best variable alone can take all.
        self._one_fills = bool(((self._room >= self._most[:, None]) | self._idle).all())

    @staticmethod
    def of(blocks: Blocks) -> "Knapsack | None":
        """None unless every block has a solution at all prices."""
        if not blocks.family.linear or blocks.family.G.shape[0] > 1:
            return None
        return next(filter(Knapsack._is_solvable, (Knapsack(blocks, s) for s in (-1, 1))), None)

    def _is_solvable(self) -> bool:
        total = self._room.sum(axis=1)
        finite = np.isfinite(self._start).all() and np.isfinite(self._end[self._idle]).all()
        return bool(
            finite
            and (self._start[self._idle] <= self._end[self._idle]).all()
            and (self._room >= 0).all()
            and np.isfinite(np.minimum(total, self._most)).all()
            and (np.maximum(self._least, 0) <= np.minimum(total, self._most)).all()
        )

    def solve(self, costs: Array, tick: Callable[[int], None]) -> Solved:
        y, price = np.empty(costs.shape), np.empty(len(costs))
        length = 1 + CACHED_ENTRIES // costs.shape[1]
        for own in (slice(start, start + length) for start in range(0, len(costs), length)):
            y[own], price[own] = self.minimisers(costs[own], own)
        tick(len(y))
        z = (self._sign * price)[:, None][:, : self._height]
        return Solved(y, np.einsum("ij,ij->i", costs, y), z, [])

    def minimisers(self, costs: Array, own: slice) -> tuple[Array, Array]:
        """Of some blocks, with the price of each one's row."""
        idle, room, inverse = self._idle[own], self._room[own], self._inverse[own]
        least, most, each = np.maximum(self._least[own], 0), self._most[own], np.arange(len(costs))
        ratios, y = costs * inverse, self._start[own].copy()
        if idle.any():
            ratios[idle] = np.inf
            np.copyto(y, self._end[own], where=idle & (costs < 0))
        if self._one_fills:
            last = ratios.argmin(axis=1)
            wanted = np.where(ratios[each, last] < 0, np.inf, 0)
            y[each, last] += np.clip(wanted, least, most) * inverse[each, last]
        else:
            order, wanted = ratios.argsort(axis=1), np.where(ratios < 0, room, 0).sum(axis=1)
            places = order + y.shape[1] * each[:, None]
            amount, ends = np.clip(wanted, least, most)[:, None], room.take(places).cumsum(axis=1)
            last = order[each, np.argmax(ends >= np.minimum(amount, ends[:, -1:]), 1)]
            np.minimum(ends, amount, out=ends)
            filled = np.empty(y.shape)
            filled.ravel()[places[:, 0]] = ends[:, 0]
            filled.ravel()[places[:, 1:]] = ends[:, 1:] - ends[:, :-1]
            y += np.multiply(filled, inverse, out=filled)
        price = np.nan_to_num(ratios[each, last], posinf=0)
        # Only an equality's price may have either sign.
        floor = np.where(self._most[own] == self._need[own], -np.inf, 0)
        ceiling = np.where(self._least[own] == self._need[own], np.inf, 0)
        binding = (wanted >= most) | (wanted <= self._least[own])
        return y, np.clip(price, floor, ceiling) * binding
