"""A cheap minorant of every scenario's value, from the multipliers found so far.

The QP has one model for each group of scenarios. This one is far finer, and spares rounds.
"""

from typing import NamedTuple

import numpy as np

from ..linalg.arrays import Array, Sparse, blocks, concatenate, selector
from .family import Family

MOST_OWN_ENTRIES, MOST_ROUNDS = 2 * 10**7, 40  # in the cuts that scenarios keep of their own
SHARED_PAIRS, FEWEST_SHARED = 10**7, 500  # scenarios times cuts that serve all of them


class Selection(NamedTuple):
    """A cut for each scenario, as in ``Outcomes``, with its height at one point."""

    vertices: Array
    z: Array
    intercepts: Array
    heights: Array

    @staticmethod
    def at(family: Family, x: Array, vertices: Array, z: Array, intercepts: Array) -> "Selection":
        """A scenario with no cut gets a last vertex, whose height is -inf."""
        z, intercepts = np.vstack([z, np.zeros(z.shape[1])]), np.append(intercepts, -np.inf)
        vertices = np.where(vertices < 0, len(z) - 1, vertices)
        heights = intercepts[vertices] - np.einsum("ij,ij->i", z[vertices], family.sides(x))
        return Selection(vertices, z, intercepts, heights)

    def slopes(self, family: Family, sums: Sparse | None = None) -> Array:
        """In x: of each scenario, or of those sums of them."""
        if sums is not None and family.T.entries.fixed:
            z = sums @ selector(self.vertices, len(self.z)) @ self.z
            return -family.T.transposed.apply(family.table, z)
        each = -family.T.transposed.apply(family.table, self.z[self.vertices])
        return each if sums is None else sums @ each


class _Round(NamedTuple):
    cuts: Selection  # with their heights at x = 0
    slopes: Array


class ScenarioCuts:
    def __init__(self, family: Family) -> None:
        self.family, self._rounds = family, list[_Round]()
        self._shares = family.fixed_recourse and family.T.entries.fixed and family.constant.fixed
        self._z, self._intercepts = np.zeros((0, family.G.shape[0])), np.zeros(0)
        # Any cut is valid, so single precision will do for choosing one.
        self._mean = family.table.mean(axis=0, keepdims=True)
        self._rough_table: Array | None = None

    def __bool__(self) -> bool:
        return bool(self._rounds)

    def inherit(self, old: "ScenarioCuts") -> None:
        """Keep the multipliers that are still feasible for the dual, whatever the sides are now."""
        a, b = self.family, old.family
        if not (
            (len(a), a.sizes, a.T.shape) == (len(b), b.sizes, b.T.shape)
            and all(getattr(a, n).same_as(getattr(b, n)) for n in ("G", "P", "cost", "constant"))
            and np.array_equal([a.lower, a.upper], [b.lower, b.upper])
            and ((a.fixed_recourse and a.constant.fixed) or np.array_equal(a.table, b.table))
        ):
            return
        for cuts, _ in old._rounds[::-1]:
            self.learn(cuts)

    def learn(self, cuts: Selection) -> None:
        family, (height, width) = self.family, self.family.T.shape
        kept = int(np.clip(MOST_OWN_ENTRIES // (len(family) * (height + width)), 1, MOST_ROUNDS))
        at_zero = Selection.at(family, np.zeros(width), *cuts[:3])
        self._rounds = [_Round(at_zero, np.ascontiguousarray(cuts.slopes(family))), *self._rounds]
        del self._rounds[kept:]
        if self._shares:
            self._share(
                cuts.z[cuts.intercepts > -np.inf], cuts.intercepts[cuts.intercepts > -np.inf]
            )

    def _share(self, z: Array, intercepts: Array) -> None:
        """Each vertex is kept once, and the newest come first."""
        family, room = self.family, max(SHARED_PAIRS // len(self.family), FEWEST_SHARED)
        step = 1 + 2 * len(z) // room
        z, intercepts = (
            np.vstack([z[::step], self._z]),
            np.append(intercepts[::step], self._intercepts),
        )
        keys = (z @ np.random.default_rng(0).random(z.shape[1])).astype(np.float32)
        first = np.sort(np.unique(keys, return_index=True)[1])[:room]
        self._z, self._intercepts = z[first], intercepts[first]
        self._tilts = np.vstack([-(family.offset.moves.T @ self._z.T), np.zeros(len(first))])
        self._tilts = self._tilts.astype(np.float32)
        if self._rough_table is None:
            columns = family.table - self._mean, np.ones(len(family))
            self._rough_table = np.column_stack(columns).astype(np.float32)

    def highest(self, x: Array) -> Selection:
        family = self.family
        heights = np.array([cuts.heights + slopes @ x for cuts, slopes in self._rounds])
        best = heights.argmax(axis=0)
        z, intercepts = np.empty((len(family), family.G.shape[0])), np.empty(len(family))
        for number in np.unique(best).tolist():
            cuts, own = self._rounds[number].cuts, np.flatnonzero(best == number)
            z[own], intercepts[own] = (
                cuts.z[cuts.vertices[own]],
                cuts.intercepts[cuts.vertices[own]],
            )
        heights = heights.max(axis=0)
        if len(self._z):
            shared = Selection.at(family, x, self._best_shared(x), self._z, self._intercepts)
            higher = np.flatnonzero(shared.heights > heights)
            heights[higher], chosen = shared.heights[higher], shared.vertices[higher]
            z[higher], intercepts[higher] = shared.z[chosen], shared.intercepts[chosen]
        return Selection(np.arange(len(family)), z, intercepts, heights)

    def _best_shared(self, x: Array) -> Array:
        assert self._rough_table is not None
        family = self.family
        mean_sides = family.offset.at(self._mean)[0] + family.T.apply(self._mean, x)
        at_mean = self._intercepts - self._z @ mean_sides
        self._tilts[-1] = at_mean - at_mean.max()
        parts = blocks(np.arange(len(family)), len(at_mean))
        return concatenate(
            [(self._rough_table[rows] @ self._tilts).argmax(1) for rows in parts], int
        )
