"""The blocks' part of the dual function, negated, as an oracle in the prices."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import count, pairwise
from typing import Any, NoReturn
from weakref import WeakValueDictionary

import numpy as np

from ..functions.nonsmooth import Components, Payload, Reply
from ..linalg.arrays import Array
from .blocks import Blocks, InfeasibleBlock
from .edges import ScenarioFailure
from .knapsack import Knapsack
from .priced_shard import Order, PricedShard, Share, Totals
from .workers import MOST_GROUPS, Crew, groups_of

NO_WEIGHT = 1e-12  # what an interior-point solver leaves on a cut that plays no part
TRIED_BLOCKS = 1000  # of a family, which show whether it has a closed form
_numbers = count()


@dataclass(eq=False)
class Ticket:
    """A reply's totals. The solutions stay in the shards, under its number."""

    number: int
    prices: Array
    costs: Array
    usage: Array
    rays: list[tuple[int, int, float, Array]]  # the shard, the place in it, the cost and the usage


class Weights:
    """Those of the cuts, made to sum to one in each group."""

    def __init__(self, cuts: Sequence[tuple[Payload, float]], groups: int) -> None:
        self.groups, self.rays = dict[Ticket, Array](), list[tuple[Ticket, int, float]]()
        for (ticket, number), weight in cuts:
            if weight > NO_WEIGHT or number < 0:
                own = self.groups.setdefault(ticket, np.zeros(groups))
                if number < 0:
                    self.rays.append((ticket, -1 - number, weight))
                else:
                    own[number] += weight
        totals = sum(self.groups.values(), np.zeros(groups))
        self.complete = bool(totals.all())
        self.groups = {t: own / np.where(totals, totals, 1) for t, own in self.groups.items()}

    def totals(self) -> tuple[Array, Array]:
        """The cost and then the usage; and the size of the terms of each."""
        terms = [
            own[own > 0, None] * np.column_stack([ticket.costs, ticket.usage])[own > 0]
            for ticket, own in self.groups.items()
        ]
        terms += [weight * np.append(*ticket.rays[k][2:]) for ticket, k, weight in self.rays]
        return (stacked := np.vstack(terms)).sum(axis=0), np.abs(stacked).sum(axis=0)


class DualFunction(Components):
    """A group's cut is ``usage @ prices - cost`` for solutions of its blocks."""

    has_scenarios = True

    def __init__(
        self, families: Sequence[Blocks], stop_at_block: Callable[[int, int, Array], NoReturn]
    ) -> None:
        """``stop_at_block`` hears an infeasible block's family and place, and its certificate."""
        self.families, self._stop_at_block, self._crew = families, stop_at_block, Crew()
        groups = groups_of([blocks.family for blocks in families], MOST_GROUPS)
        used = np.unique(np.concatenate(groups))  # a large block may span several
        self._groups, self.count = [np.searchsorted(used, own) for own in groups], len(used)
        self._shards, self._places, self._lanes = list[PricedShard](), list[tuple[int, slice]](), 0
        self._with_cuts = WeakValueDictionary[int, Ticket]()
        self._with_duals = WeakValueDictionary[int, Array]()  # for as long as the reply is held
        self._asked = False

    def inherit(self, old: "DualFunction") -> bool:
        """Keep the bases; and the solutions too if it is the same function, which it returns."""
        if len(old.families) != len(self.families):
            return False
        pairs = zip(self.families, old.families, strict=True)
        if same := all(a is b or a.same_as(b) for a, b in pairs):
            self._shards, self._places, self._lanes = old._shards, old._places, old._lanes
            self._crew, self._asked, self._with_cuts = old._crew, old._asked, old._with_cuts
        elif old._shards:
            for shard, before in zip(self._dealt(), old._shards, strict=False):
                shard.inherit(before)
        return same

    @cached_property
    def closed_forms(self) -> list[bool]:
        with np.errstate(all="ignore"):
            return [
                Knapsack.of(blocks.take(slice(0, TRIED_BLOCKS))) is not None
                for blocks in self.families
            ]

    def _dealt(self) -> list[PricedShard]:
        if self._lanes != (lanes := self._crew.lanes()) and not (self._shards and self._with_cuts):
            self._lanes, self._shards, self._places = lanes, [], []
            for k, (blocks, groups) in enumerate(zip(self.families, self._groups, strict=True)):
                wanted = self._crew.shard_count(blocks.family, lanes)
                ends = np.linspace(0, len(blocks), wanted + 1).astype(int)
                for own in (slice(*pair) for pair in pairwise(ends.tolist())):
                    self._shards.append(PricedShard(blocks.take(own), groups[own], self.count))
                    self._places.append((k, own))
        return self._shards

    def _run(self, method: Callable[..., Any], arguments: Any) -> list[Any]:
        """``arguments`` are one for all shards, or a list with one for each."""
        shards = self._dealt()
        each = arguments if isinstance(arguments, list) else [arguments] * len(shards)
        work = sum(len(blocks) * blocks.family.work for blocks in self.families)
        try:
            return self._crew.run(method, shards, each, work)
        except InfeasibleBlock as found:
            place, z, shard = found.args
            family, own = self._places[shard]
            self._stop_at_block(family, own.start + place, z)
        except ScenarioFailure as failure:
            raise ScenarioFailure(f"A block {failure.args[1]}.") from None

    def _order(self, number: int, prices: Array) -> Order:
        return Order(number, prices, set(self._with_cuts), set(self._with_duals))

    def named_reply(self, array: Array, name: str) -> Reply:
        return self.reply(array)

    def reply(self, array: Array) -> Reply:
        order = self._order(next(_numbers), array)
        found, self._asked = self._run(PricedShard.solve, order), True
        reply = self._summed(order, found)
        reply = reply._replace(values=-np.sum([each.bounds for each in found], axis=0))
        self._with_duals[order.number] = reply.values
        return reply

    def estimate(self, array: Array) -> Reply | None:
        if all(self.closed_forms) or not self._asked:
            return None
        order = self._order(next(_numbers), array)
        return self._summed(order, self._run(PricedShard.estimate, order))

    def _summed(self, order: Order, found: list[Totals]) -> Reply:
        costs = np.sum([each.costs for each in found], axis=0)
        usage = np.sum([each.usage for each in found], axis=0)
        rays = [(k, j, *ray) for k, each in enumerate(found) for j, ray in enumerate(each.rays)]
        self._with_cuts[order.number] = ticket = Ticket(*order[:2], costs, usage, rays)
        heights = usage @ order.prices - costs
        edges = tuple((slope, float(slope @ order.prices - cost)) for *_, cost, slope in rays)
        return Reply(heights, usage, edges, heights, ticket)

    def _by_family(self, found: list[Array]) -> list[Array]:
        pairs = list(zip(self._places, found, strict=True))
        return [np.vstack([a for (j, _), a in pairs if j == k]) for k in range(len(self.families))]

    def solutions(self, weights: Weights) -> list[Array]:
        """For each family, a row for each block."""
        shares = [
            {t: Share(t.number, t.prices, own, {}) for t, own in weights.groups.items()}
            for _ in self._dealt()
        ]
        for ticket, k, weight in weights.rays:
            shard, place = ticket.rays[k][:2]
            shares[shard][ticket].rays[place] = weight
        return self._by_family(self._run(PricedShard.mixed, [[*s.values()] for s in shares]))

    def duals(self, ticket: Ticket) -> list[Array]:
        order = self._order(ticket.number, ticket.prices)
        return self._by_family(self._run(PricedShard.duals, order))
