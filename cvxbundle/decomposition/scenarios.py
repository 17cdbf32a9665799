"""A weighted sum of scenarios, or their CVaR, as an oracle in the first-stage point."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from math import inf
from typing import Any
from weakref import WeakValueDictionary

import numpy as np
from cvxpy.error import SolverError

from ..conic.program import ConeProgram
from ..conic.vector import Vector
from ..functions.nonsmooth import Components, Payload, Reply
from ..linalg.arrays import Array, Sparse, concatenate, selector
from .edges import ScenarioFailure
from .part import Part, Solved
from .sample import write_sample
from .scenario_cuts import Selection
from .shard import Outcomes, Query, Shard
from .workers import MOST_GROUPS, Crew, groups_of


@dataclass(eq=False)
class Round:
    """What a reply was made from: for each part its cuts, and its solutions unless estimated."""

    cuts: list[Selection]
    solved: list[Solved]

    @property
    def rays(self) -> list[tuple[int, Any]]:
        """Each with its part, in the order of the reply's feasibility cuts."""
        return [(k, ray) for k, solved in enumerate(self.solved) for ray in solved.rays]


def _key(x: Array) -> bytes:
    return (x + 0.0).tobytes()  # without the sign of a zero


def tail_weights(values: Array, weights: Array, level: float) -> Array:
    """The weights under which the mean of the values is their CVaR, times the total weight."""
    order, result = np.argsort(-values, kind="stable"), np.empty(len(values))
    ends = np.minimum(np.cumsum(weights[order]) / (1 - level), weights.sum())
    result[order] = np.diff(ends, prepend=0)
    return result


class Scenarios(Components):
    """``names`` gives, for each part, the number by which an error names each of its scenarios.

    With ``payloads``, each reply holds its ``Round``, solutions included.
    """

    has_scenarios = True

    def __init__(
        self,
        parts: Sequence[Part],
        names: Sequence[Array] | None,
        *,
        cvar: float | None = None,
        payloads: bool = False,
        count: int | None = None,
    ) -> None:
        self.parts, self._names, self._cvar, self._payloads = parts, names, cvar, payloads
        self._weights = concatenate([part.weights for part in parts])
        self._ends = np.cumsum([len(part.family) for part in parts])[:-1]
        self.count = count or min(len(self._weights), MOST_GROUPS)
        # Neighbours are alike, so the cuts of a group lose little by being summed.
        self.groups = groups_of([part.family for part in parts], self.count)
        self._sums = list(self._summing(self._weights))
        self._crew = Crew(may_travel=len(self._weights) > 1)
        self._rounds = WeakValueDictionary[bytes, Round]()  # by their points, while they are held
        self._last: tuple[Array, Reply] | None = None

    def inherit(self, old: "Scenarios") -> None:
        """Keep whatever cuts and bases still hold."""
        if len(old.parts) == len(self.parts):
            for part, before in zip(self.parts, old.parts, strict=True):
                part.inherit(before)

    @property
    def _bunched(self) -> bool:
        return all(part.bunched for part in self.parts)

    def _summing(self, weights: Array) -> Iterator[Sparse]:
        for groups, own in zip(self.groups, np.split(weights, self._ends), strict=True):
            sums = selector(groups, self.count, own.copy()).T.tocsr()
            sums.eliminate_zeros()  # a scenario with no weight may have no cut
            yield sums

    def solve(self, x: Array, *, primal: bool, every: bool = False) -> list[Solved]:
        """One round."""
        lanes = self._crew.lanes()
        for part in self.parts:
            part.prepare(x, self._crew.shard_count(part.family, lanes))
        shards = [shard for part in self.parts for shard in part.shards]
        work = sum(len(part.family) * part.family.work for part in self.parts if not part.bunched)
        try:
            queries = [Query(x, primal, every)] * len(shards)
            outcomes = iter(self._crew.run(Shard.solve, shards, queries, work))
        except ScenarioFailure as failure:
            raise SolverError(self._explained(*failure.args)) from None

        def own(part: Part) -> list[Outcomes]:
            return [next(outcomes) for _ in part.shards]

        learn = len(self.parts) > 1 and not self._bunched
        return [part.gathered(x, own(part), learn=learn) for part in self.parts]

    def _explained(self, place: int, complaint: str, shard: int) -> str:
        if self._names is None:
            return f"the inner problem {complaint}."
        owners = [(k, own) for k, part in enumerate(self.parts) for own in range(len(part.shards))]
        k, own = owners[shard]
        given = self.parts[k].places == own + place * len(self.parts[k].shards)
        return f"scenario {self._names[k][given].min()} {complaint}."

    def reply(self, array: Array) -> Reply:
        if not (self._last and np.array_equal(self._last[0], array)):
            solved = self.solve(array, primal=self._payloads)
            found = self._rounds.setdefault(_key(array), Round([s.cuts for s in solved], solved))
            self._last = array, self._summed(array, found)
        return self._last[1]

    def round_at(self, x: Array) -> Round:
        """That of an earlier reply, which must still be held."""
        return self._rounds[_key(x)]

    def estimate(self, array: Array) -> Reply | None:
        if len(self._weights) < 2 or self._bunched or not all(p.minorant for p in self.parts):
            return None
        return self._summed(array, Round([p.minorant.highest(array) for p in self.parts], []))

    def _summed(self, x: Array, found: Round) -> Reply:
        def totals(each: list[Array]) -> tuple[Array, list[Sparse]]:
            sums = self._sums
            if self._cvar:
                sums = [*self._summing(tail_weights(concatenate(each), self._weights, self._cvar))]
            return np.sum([a @ b for a, b in zip(sums, each, strict=True)], axis=0), sums

        heights, sums = totals([cuts.heights for cuts in found.cuts])
        triples = zip(self.parts, found.cuts, sums, strict=True)
        slopes = np.sum([cuts.slopes(part.family, own) for part, cuts, own in triples], axis=0)
        values = totals([solved.values for solved in found.solved])[0] if found.solved else heights
        for groups, solved in zip(self.groups, found.solved, strict=False):
            values[groups[solved.values == inf]] = inf  # even with no weight
        feasibility_cuts = tuple(self.parts[k].feasibility_cut(x, ray) for k, ray in found.rays)
        payload = found if self._payloads else None
        return Reply(values, slopes, feasibility_cuts, heights, payload)

    def mixed(self, cuts: Sequence[tuple[Payload, float]]) -> list[Array]:
        """For each part, the multipliers that those weights of the cuts give to its scenarios."""
        result = [np.zeros((len(part.family), part.family.G.shape[0])) for part in self.parts]
        for (found, number), weight in cuts:
            if number < 0:
                k, ray = found.rays[-1 - number]
                result[k][ray.scenario] += weight * ray.z / self.parts[k].weights[ray.scenario]
                continue
            for z, groups, chosen in zip(result, self.groups, found.cuts, strict=True):
                own = slice(*np.searchsorted(groups, [number, number + 1]))
                z[own] += weight * chosen.z[chosen.vertices[own]]
        return result

    def write_sample(self, program: ConeProgram, argument: Vector, weight: float) -> None:
        write_sample(self.parts, program, argument, weight)
