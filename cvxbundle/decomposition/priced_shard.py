"""Some like blocks, with their solver and their solutions. Prices come in, and totals go out."""

import threading
from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ..functions.primal import CutsLost
from ..linalg.arrays import Array, Sparse, entry_rows, from_triplets
from .block_solver import BlockSolver
from .blocks import Blocks
from .columns import Columns
from .knapsack import Knapsack

Tick = Callable[[int], None]


class Order(NamedTuple):
    """Prices under a ticket's number, and the earlier tickets whose solutions or duals are held."""

    number: int
    prices: Array
    with_cuts: set[int]
    with_duals: set[int]


class Totals(NamedTuple):
    """For each group, the cost and the usage of its solutions, and a bound on its minimum.

    A cost is inf if some block has no solution yet. The rays have a cost and a usage each.
    """

    costs: Array
    usage: Array
    bounds: Array
    rays: list[tuple[float, Array]]


class Share(NamedTuple):
    """A ticket's part in a mix: a weight for each group, and for some of this shard's rays."""

    number: int
    prices: Array
    groups: Array
    rays: dict[int, float]


class PricedShard:
    """The ``groups`` of its blocks must be in order. A pickle holds only the data."""

    def __init__(self, blocks: Blocks, groups: Array, count: int) -> None:
        self.blocks, self._groups, self._count = blocks, groups, count
        self._columns, self._lock = Columns(*blocks.cost.shape), threading.Lock()
        self._duals, self._rays = dict[int, Array](), dict[int, list[tuple[int, Array]]]()

    def __reduce__(self) -> tuple[Any, ...]:
        return PricedShard, (self.blocks, self._groups, self._count)

    def __len__(self) -> int:
        return len(self.blocks)

    @cached_property
    def solver(self) -> Knapsack | BlockSolver:
        with np.errstate(all="ignore"):
            return Knapsack.of(self.blocks) or BlockSolver(self.blocks)

    def inherit(self, old: "PricedShard") -> None:
        """Start from the bases of other blocks of the same shape."""
        if isinstance(self.solver, BlockSolver) and isinstance(old.solver, BlockSolver):
            self.solver.inherit(old.solver)

    @cached_property
    def _usage_by_group(self) -> Sparse:
        usage, width = self.blocks.usage, self.blocks.cost.shape[1]
        variables, ties = entry_rows(usage), usage.shape[1]
        rows = self._groups[variables // width] * ties + usage.indices
        return from_triplets(rows, variables, usage.data, (self._count * ties, usage.shape[0]))

    def _summed(self, values: Array) -> Array:
        return np.bincount(self._groups, values, self._count)

    def _totals(self, y: Array, curved: Array) -> tuple[Array, Array]:
        costs = self._summed(np.einsum("ij,ij->i", self.blocks.cost, y) + curved)
        return costs, (self._usage_by_group @ y.ravel()).reshape(self._count, -1)

    def _chosen(self, number: int, choice: Array) -> tuple[Array, Array]:
        columns = self._columns
        columns.choices[number] = choice
        if not len(columns.y):
            return self._totals(0 * self.blocks.cost, np.full(len(self), np.inf))
        return self._totals(columns.y[choice], np.where(choice < 0, np.inf, columns.curved[choice]))

    def _forget(self, order: Order) -> None:
        self._columns.keep(order.with_cuts)
        self._duals = {key: z for key, z in self._duals.items() if key in order.with_duals}
        self._rays = {key: rays for key, rays in self._rays.items() if key in order.with_cuts}

    def solve(self, order: Order, tick: Tick) -> Totals:
        with self._lock, np.errstate(all="ignore"):
            self._forget(order)
            blocks, costs = self.blocks, self.blocks.costs_at(order.prices)
            y, bounds, z, rays = self.solver.solve(costs, tick)
            self._duals[order.number], self._rays[order.number] = z, rays
            curved, width = blocks.curved_costs(y), y.shape[1]
            if isinstance(self.solver, Knapsack):  # solving again is cheaper than keeping y
                totals = self._totals(y, curved)
            else:
                choice = self._columns.add(costs, y, curved, bounds > -np.inf)
                totals = self._chosen(order.number, choice)
            along = [
                (float(blocks.cost[k] @ ray), ray @ blocks.usage[k * width : (k + 1) * width])
                for k, ray in rays
            ]
            return Totals(*totals, self._summed(bounds), along)

    def estimate(self, order: Order, tick: Tick) -> Totals:
        """With the cheapest solutions that are known, and no bounds."""
        if isinstance(self.solver, Knapsack):
            return self.solve(order, tick)
        with self._lock, np.errstate(all="ignore"):
            choice = self._columns.cheapest(self.blocks.costs_at(order.prices))[0]
            return Totals(*self._chosen(order.number, choice), np.full(self._count, -np.inf), [])

    def mixed(self, shares: list[Share], tick: Tick) -> Array:
        y, ends = 0 * self.blocks.cost, np.searchsorted(self._groups, np.arange(self._count + 1))
        with self._lock, np.errstate(all="ignore"):
            try:
                for share in shares:
                    for group in np.flatnonzero(share.groups * np.diff(ends)).tolist():
                        own = slice(ends[group], ends[group + 1])
                        y[own] += share.groups[group] * self._solutions(share, own)
                    for place, weight in share.rays.items():
                        block, ray = self._rays[share.number][place]
                        y[block] += weight * ray
            except KeyError:
                raise CutsLost from None
        return y

    def _solutions(self, share: Share, own: slice) -> Array:
        if isinstance(self.solver, Knapsack):
            return self.solver.minimisers(self.blocks.take(own).costs_at(share.prices), own)[0]
        return self._columns.y[self._columns.choices[share.number][own]]

    def duals(self, order: Order, tick: Tick) -> Array:
        if order.number not in self._duals:
            self.solve(order, tick)
        return self._duals[order.number]
