"""The symbolic analysis of a pattern of blocks: a multiple minimum-degree ordering, in levels.

The pivots of a level are not adjacent, so a few array operations eliminate them all. Once what is
left of a block is nearly dense, it becomes a front, which BLAS factors.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from ..interrupts import check_time
from ..linalg.arrays import Array, concatenate, members, row_pairs

SPARSE_DEGREE = 8  # up to which a pivot is cheaper in a level than in any front
DENSE_SHARE = 0.25  # of what is left of a block: pivots with so many neighbours are left to a front
DEGREE_SLACK = 1.5, 2  # a pivot has at most this multiple of the least degree, and so many more
SEARCHES = 3  # for further pivots that are adjacent to none of a level's
PADDING = 1.3  # the factor in size within which fronts are factored together
# Of its terms: what is left of a pivot that cancels, which then exceeds its rounding error.
JITTER = 1e-14
MOST_PAIRS = 3 * 10**7  # whose places are held


class TooDense(Exception):
    """The analysis itself would take too long."""


class Pattern(NamedTuple):
    """A graph on the blocks' unknowns, and then on those of the border. Each edge stands once.

    A ``soft`` unknown has a diagonal entry that is more than a regularisation.
    """

    first: Array
    second: Array
    labels: Array  # of each unknown's block
    is_row: Array
    soft: Array
    border: int


class Level(NamedTuple):
    """Each entry joins one of the pivots, its owner, to a partner. Two entries make an update."""

    pivots: slice
    entries: slice
    owners: Array
    partners: Array
    first: Array
    second: Array
    targets: Array  # the slots that the updates are added to,
    weights: Array  # with these


class Fronts(NamedTuple):
    """For each of some blocks, pivots that are not adjacent, and then the others.

    A front has a row for each of both, and a column for each of the others and of the ``border``.
    """

    apart: Array
    others: Array
    border: Array
    places: Array  # in the fronts laid end to end,
    slots: Array  # of these entries


def _distinct(keys: Array) -> Array:
    keys = np.sort(keys)
    return keys[np.diff(keys, prepend=-1) > 0]


def independent(tails: Array, heads: Array, wanted: Array, ranks: Array) -> Array:
    """Mask of wanted unknowns of which no two are adjacent, those of a low rank first."""
    chosen, wanted = np.zeros(len(wanted), bool), wanted.copy()
    for _ in range(SEARCHES):
        both = wanted[tails] & wanted[heads]
        tails, heads, best = tails[both], heads[both], wanted.copy()
        best[tails[ranks[heads] < ranks[tails]]] = False
        chosen |= best
        wanted &= ~best
        wanted[heads[best[tails]]] = False
    return chosen


def _depths(tails: Array, heads: Array, soft: Array) -> tuple[Array, Array, Array]:
    """Each unknown's distance from a soft one, the edges to singletons, and what may be a penalty.

    A pivot waits for its neighbours of less depth, as the rows of normal equations do, so that it
    is no mere regularisation. But if it has a soft singleton, it waits for that alone.
    """
    size = len(soft)
    softened = ~soft[tails] & soft[heads] & (np.bincount(tails, minlength=size)[heads] == 1)
    depths = np.where(soft, 0, size)
    depths[tails[softened]] = 0
    for depth in range(1, SEARCHES + 1):
        depths[heads[(depths[tails] < depth) & (depths[heads] == size)]] = depth
    penalised = depths > 1
    penalised[tails[(depths[tails] > 0) & (depths[heads] > depths[tails])]] = True
    return depths, softened, penalised


class Ordering:
    """A table holds the diagonal, in the ``order`` of elimination, and then the other entries.

    The diagonal ends with the border's, and with one more that pads the fronts.
    """

    def __init__(self, pattern: Pattern) -> None:
        self._pattern, self.size = pattern, len(pattern.labels)
        self._span = span = self.size + pattern.border + 1
        ends = pattern.first, pattern.second
        tails, heads = np.concatenate(ends), np.concatenate(ends[::-1])
        inner = np.maximum(tails, heads) < self.size
        depths, softened, penalised = _depths(tails[inner], heads[inner], pattern.soft)
        # Among free columns and equalities alone, the rows go first.
        self._depths = np.where((depths == self.size) & pattern.is_row, SEARCHES + 1, depths)
        waits = softened | (self._depths[heads[inner]] < self._depths[tails[inner]])
        self._waits = tails[inner][waits], heads[inner][waits]
        self._noise = np.random.default_rng(0).permutation(span) / span
        self._alive = np.arange(span) < self.size
        self._keys = _distinct((tails * span + heads)[tails < self.size])
        self._left, self._tiled = list[Array](), dict[int, list[Any]]()
        columns = list(self._eliminate())
        order = [pivots for pivots, *_ in columns] + [np.flatnonzero(self._alive)]
        self.order = concatenate(order, int)
        self.penalised = penalised[self.order]
        self._place = np.append(np.argsort(self.order), np.arange(self.size, span))
        self._lay_out(columns)
        self.slots = self._slots(*(self._place[end] for end in ends))

    def _ready(self) -> Array:
        ready, (waiting, awaited) = self._alive.copy(), self._waits
        ready[waiting[self._alive[awaited]]] = False
        return ready

    def _eliminate(self) -> Iterator[tuple[Array, Array, Array]]:
        """The pivots of each level, and the two ends of their entries."""
        span, labels, border = self._span, self._pattern.labels, self._pattern.border
        count, pairs = int(labels.max()) + 1, 0.0
        labels, sparse = np.append(labels, np.full(border + 1, count)), np.arange(count + 1) < count
        while sparse.any():
            check_time()
            tails, heads = np.divmod(self._keys, span)
            degrees, ready = np.bincount(tails, minlength=span), self._ready() & sparse[labels]
            least = np.full(count + 1, span)
            np.minimum.at(least, labels[ready], degrees[ready])
            ready &= degrees <= DEGREE_SLACK[0] * least[labels] + DEGREE_SLACK[1]
            chosen = independent(tails, heads, ready, degrees + self._noise)
            others = np.bincount(labels, self._alive & ~chosen) + border
            sparse &= (least < span) & (least <= np.maximum(SPARSE_DEGREE, DENSE_SHARE * others))
            chosen &= sparse[labels]
            if (pairs := pairs + float(degrees[chosen] @ degrees[chosen]) / 2) > MOST_PAIRS:
                raise TooDense
            own = chosen[tails]
            first, second = (heads[own][k] for k in row_pairs(tails[own]))
            fill = np.append(first * span + second, second * span + first)
            fill = fill[np.tile(first != second, 2) & (fill < self.size * span)]
            kept, waiting = ~own & ~chosen[heads], sparse[labels[tails]]
            self._left.append(self._keys[kept & ~waiting])
            self._keys = _distinct(np.append(self._keys[kept & waiting], fill))
            self._alive &= ~chosen
            if chosen.any():
                yield np.flatnonzero(chosen), tails[own], heads[own]

    def _key(self, first: Array, second: Array) -> Array:
        return np.minimum(first, second) * self._span + np.maximum(first, second)

    def _slots(self, first: Array, second: Array) -> Array:
        found = self._span + np.searchsorted(self._entries, self._key(first, second))
        return np.where(first == second, first, found)

    def _lay_out(self, columns: list[tuple[Array, Array, Array]]) -> None:
        span, place, size = self._span, self._place, self.size
        tails, heads = np.divmod(concatenate(self._left, int), span)
        keys = [np.sort(place[owners] * span + place[partners]) for _, owners, partners in columns]
        ends = [np.divmod(own, span) for own in keys]
        is_row = np.append(self._pattern.is_row[self.order], np.zeros(span - size, bool))
        pairs = [row_pairs(owners) for owners, _ in ends]
        rest = [self._key(place[tails], place[heads])]
        for (_, partners), (first, second) in zip(ends, pairs, strict=True):
            outer = (partners[first] >= size) & (first != second)
            rest.append(self._key(partners[first[outer]], partners[second[outer]]))
        self._entries = concatenate([*keys, _distinct(np.concatenate(rest))], int)
        self.length, self.levels, pivot, entry = span + len(self._entries), list[Level](), 0, span
        for (pivots, *_), (owners, partners), (i, j) in zip(columns, ends, pairs, strict=True):
            own = (
                slice(pivot, pivot := pivot + len(pivots)),
                slice(entry, entry := entry + len(owners)),
            )
            growing = (i == j) & (is_row[owners[i]] != is_row[partners[i]]) & (partners[i] < size)
            slots = self._slots(partners[i], partners[j])
            self.levels.append(Level(*own, owners, partners, i, j, slots, -1 - JITTER * growing))
        outer = np.arange(np.searchsorted(self._entries, size * span), len(self._entries))
        diagonal = np.arange(size, span - 1)
        self.border_slots = np.append(diagonal, span + outer)
        self.border_places = [
            np.append(diagonal, k) - size for k in np.divmod(self._entries[outer], span)
        ]
        self.fronts = list(self._fronts(tails, heads)) if self._alive.any() else []

    def _fronts(self, tails: Array, heads: Array) -> Iterator[Fronts]:
        pattern, size, span, place = self._pattern, self.size, self._span, self._place
        ready, degrees = self._ready(), np.bincount(tails, minlength=span)
        # All of one kind go first, as in normal equations, and then those that they make soft.
        is_row = np.append(pattern.is_row, np.zeros(span - size, bool))
        later = is_row != (2 * np.count_nonzero(ready & is_row) > np.count_nonzero(ready))
        apart = independent(tails, heads, ready, span * later + degrees + self._noise)
        left = np.flatnonzero(self._alive)
        left = left[
            np.lexsort(
                (later[left], ~ready[left], self._depths[left], ~apart[left], pattern.labels[left])
            )
        ]
        blocks = np.cumsum(np.diff(pattern.labels[left], prepend=-1) > 0) - 1
        counts = np.bincount(2 * blocks + ~apart[left], minlength=2 * blocks[-1] + 2)
        local, owner = np.zeros((2, span), int)
        local[left] = np.arange(len(left)) - np.repeat(np.cumsum(counts) - counts, counts)
        owner[left], counts = blocks, counts.reshape(-1, 2)
        classes = np.floor(np.log(counts + 1) / np.log(PADDING)).astype(int) @ [span, 1]
        for own in members(np.unique(classes, return_inverse=True)[1]):
            number = np.full(len(counts), -1)
            number[own] = np.arange(len(own))
            (tall, wide), nodes = counts[own].max(axis=0), left[number[blocks] >= 0]
            rows = local + tall * ~apart
            grid = np.full((len(own), tall + wide), span - 1)
            grid[number[owner[nodes]], rows[nodes]] = place[nodes]
            edges = (number[owner[tails]] >= 0) & ~apart[heads]
            i, j = tails[edges], heads[edges]
            border = _distinct(j[j >= size])
            columns = np.where(j < size, local[j], wide + np.searchsorted(border, j))
            places = (number[owner[i]] * (tall + wide) + rows[i]) * (wide + len(border)) + columns
            slots = self._slots(place[i], place[j])
            yield Fronts(grid[:, :tall], grid[:, tall:], border, places, slots)

    def tiled(self, copies: int) -> list[tuple[Array, Array]]:
        """The rows and columns of each level's entries, for copies that are interleaved."""
        if copies not in self._tiled:
            ends = ((k.partners - k.pivots.stop, k.owners - k.pivots.start) for k in self.levels)
            self._tiled[copies] = [
                tuple(
                    (copies * end[:, None] + np.arange(copies)).astype(np.int32).ravel()
                    for end in both
                )
                for both in ends
            ]
        return self._tiled[copies]

    @property
    def entries(self) -> int:
        """In a factor of one copy."""
        return self.length + sum(
            (each.apart.size + each.others.size) * (each.others.shape[1] + len(each.border))
            for each in self.fronts
        )
