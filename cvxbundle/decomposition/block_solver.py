"""Solve blocks of any kind as scenarios are solved, with new costs in place of new sides."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from ..linalg.arrays import Array, selector
from .blocks import Blocks, InfeasibleBlock, Solved
from .edges import ScenarioFailure
from .evidence import ABSOLUTE
from .family import Family, Matrices, Varying
from .grouping import tabulated
from .part import DRIFT, fitted
from .scenario_cuts import Selection
from .shard import Outcomes, Query, Shard

MOST_RAYS = 20  # from a shard in one round


def _with_limits(blocks: Blocks) -> tuple[Family, Array]:
    """A family with the bounds, and the mask of its rows that are the blocks' own.

    Bounds that differ between blocks become inequalities. The table's last columns are the costs.
    """
    family, limits = blocks.family, np.hstack([blocks.lower, -blocks.upper])
    G, width, end = family.G, family.G.shape[1], family.sizes.inequalities.stop
    crossed = np.tile((blocks.lower > blocks.upper).any(axis=0), 2)
    differ = np.flatnonzero((limits != limits[0]).any(axis=0) | crossed)
    common, finite = limits[0].copy(), np.isfinite(limits[:, differ])
    common[differ] = -np.inf
    added = [np.where(differ < width, 1.0, -1.0) * finite, np.where(finite, -limits[:, differ], 1)]
    columns, (signs, floors) = tabulated(added)
    table = np.hstack([family.table, columns, np.zeros(blocks.cost.shape)])

    def widened(vector: Varying, start: int = 0) -> Varying:
        places = start + np.arange(vector.moves.shape[1])
        return Varying(vector.base, sp.csr_array(vector.moves @ selector(places, table.shape[1])))

    def joined(own: Varying, new: Varying) -> Varying:
        moves = sp.vstack([widened(own).moves, widened(new, family.table.shape[1]).moves], "csr")
        return Varying(np.append(own.base, new.base), moves)

    height, count = G.shape[0] + len(differ), len(differ)
    rows = np.append(G.rows + count * (G.rows >= end), end + np.arange(count))
    order = np.insert(np.arange(G.shape[0]), end, G.shape[0] + np.arange(count))
    costs = Varying(np.zeros(width), selector(np.arange(width), width))
    whole = Family(
        table,
        family.sizes._replace(nonnegative=family.sizes.nonnegative + count),
        Matrices(
            rows, np.append(G.columns, differ % width), joined(G.entries, signs), (height, width)
        ),
        Matrices.none((height, 0), table.shape[1]),
        replace(family.P, entries=widened(family.P.entries)),
        joined(family.offset, floors).take(order),
        widened(costs, table.shape[1] - width),
        Varying.same(np.zeros(1), table.shape[1]),
        common[:width],
        -common[width:],
    )
    return whole, order < G.shape[0]


class _Shard(Shard):
    """An unbounded block gives a direction, where an unbounded scenario is an error."""

    directions: list[tuple[int, Array]] | None = None  # once they were sought in this round

    def solve(self, query: Query, tick: Callable[[int], None]) -> Outcomes:
        self.directions = None
        return super().solve(query, tick)

    @property
    def _ended(self) -> bool:
        return bool(self._found.rays or self.directions)

    @cached_property
    def _recession(self) -> Shard:
        """The blocks' directions of recession, within a box."""
        family = self.family
        lower, upper = -1.0 * np.isinf(family.lower), 1.0 * np.isinf(family.upper)
        lower[family.P.rows] = upper[family.P.rows] = 0
        offset = Varying.same(np.zeros(family.G.shape[0]), family.table.shape[1])
        return Shard(replace(family, offset=offset, lower=lower, upper=upper), None)

    def _has_directions(self) -> bool:
        """Keep the steepest of all blocks, which cut off the most prices."""
        if self.directions is None:
            query = Query(self._x, primal=True, every=True, new_costs=True)
            found = self._recession.solve(query, lambda _: self._tick(0))
            assert found.y is not None
            steepest = np.argsort(found.values)[:MOST_RAYS].tolist()
            self.directions = [(k, found.y[k]) for k in steepest if found.values[k] < -ABSOLUTE]
        return bool(self.directions)

    def _unsolved(self, scenarios: Array, rays: Array | None) -> None:
        if rays is not None or not self._has_directions():
            super()._unsolved(scenarios, rays)

    def _with_care(self, scenario: int) -> None:
        try:
            super()._with_care(scenario)
        except ScenarioFailure:
            if not self._has_directions():
                raise


class BlockSolver:
    _shard: _Shard | None = None
    _cost_size = 0.0  # when the scales were fitted

    def __init__(self, blocks: Blocks) -> None:
        self._weights = blocks.weights[:, None]
        self._family, self._own_rows = _with_limits(blocks)

    def inherit(self, old: "BlockSolver") -> None:
        self._shard = old._shard

    def _prepared(self, costs: Array) -> _Shard:
        """The shard shares the family's table, so it sees the new costs."""
        family, old = self._family, self._shard
        family.table[:, -costs.shape[1] :] = costs
        size = float(np.abs(costs).mean()) or 1.0
        if old and self._cost_size / DRIFT < size < DRIFT * self._cost_size:
            return old
        self._scales, self._cost_size = fitted(family, family.typical_sides(np.zeros(0))), size
        self._shard = _Shard(family.equilibrated(self._scales), None)
        if old:
            self._shard.inherit(old)
        return self._shard

    def solve(self, costs: Array, tick: Callable[[int], None]) -> Solved:
        shard = self._prepared(costs / self._weights)
        scales, x = self._scales, np.zeros(0)
        found = shard.solve(Query(x, primal=True, every=False, new_costs=True), tick)
        for ray in found.rays:
            raise InfeasibleBlock(ray.scenario, (ray.z / scales.cone_rows)[self._own_rows])
        cuts = Selection.at(shard.family, x, found.vertices, found.z, found.intercepts)
        assert found.y is not None
        worth = scales.objective * self._weights
        bounds = np.where(found.values < np.inf, worth[:, 0] * cuts.heights, -np.inf)
        z = (worth * cuts.z[cuts.vertices] / scales.cone_rows)[:, self._own_rows]
        rays = [(block, ray * scales.columns) for block, ray in shard.directions or ()]
        return Solved(found.y * scales.columns, bounds, z, rays)
