"""A saddle-point system that falls into many blocks without a few unknowns, its border.

Those are tying rows, or the first stage of scenarios. The blocks are factored, like ones together,
and a dense factor of the Schur complement gives the border.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ..interrupts import check_time
from ..linalg.arrays import Array, Form, concatenate, same_pattern
from ..linalg.graphs import Sorted, components
from ..linalg.linear import LinearMap
from .batched import Batch
from .cholesky import lu
from .entries import Entries
from .interface import Solve
from .ordering import Ordering, Pattern, TooDense
from .plan import COSTLY_FLOPS, PlacedForm, are_constant

FEWEST_UNKNOWNS = 2000  # for the search to be made
MOST_BORDER, MOST_BORDERS = 1500, 3  # unknowns in one, and those that are tried
BORDER_GAP, BORDER_DEGREE = 1.3, 10  # its unknowns have so many times the score of any other
LARGEST_BLOCK = 0.2  # of the unknowns
WIDEST_FORM = 80  # of a dense form, past which a front of its own is faster
SMALLEST_BLOCK = 4  # that most unknowns must be in, or eliminating singletons does as well
FAMILY_ENTRIES, FEWEST_COPIES = 20_000, 8  # from which like blocks are worth a pattern of their own
BATCH_ENTRIES = 2**20  # in the factor of a batch, which then stays in the cache
PER_SCHUR_ENTRY = 100  # dense flops that take as long as a block's part in one entry
PER_PLANNED_ENTRY = 1e4  # the same for an entry of M in planning another factor


class _Graph(NamedTuple):
    """The entries above the diagonal. The unknowns are x, and then y."""

    first: Array
    second: Array
    is_row: Array
    soft: Array


def _outstanding(scores: Array) -> Iterator[Array]:
    """Masks of the few unknowns that score more than the rest, the plainest first."""
    long = np.sort(scores[scores >= BORDER_DEGREE])[::-1]
    top = np.append(long, scores.max(where=scores < BORDER_DEGREE, initial=1))[: MOST_BORDER + 1]
    gaps = top[:-1] / top[1:]
    for place in np.argsort(-gaps, kind="stable")[:MOST_BORDERS]:
        if gaps[place] >= BORDER_GAP:
            yield scores >= top[place]


def _borders(graph: _Graph) -> Iterator[Array]:
    """Those with the most entries; or the rows whose entries lie furthest apart; or none."""
    size = len(graph.soft)
    degrees = np.add(*(np.bincount(end, minlength=size) for end in graph[:2]))
    yield from _outstanding(degrees)
    # A dense block's rows may be longer than the ties, but its variables are mostly neighbours.
    shared = (degrees[graph.first] > 1) & graph.is_row[graph.second]
    least, most = np.full(size, size), np.zeros(size, int)
    np.minimum.at(least, graph.second[shared], graph.first[shared])
    np.maximum.at(most, graph.second[shared], graph.first[shared])
    yield from _outstanding((most - least) * (degrees >= BORDER_DEGREE))
    yield degrees < 0


def _labels(graph: _Graph) -> Array | None:
    """Each unknown's block, or -1 on the border."""
    size = len(graph.soft)
    for border in _borders(graph):
        if border.sum() > LARGEST_BLOCK * size:
            continue
        inner = ~(border[graph.first] | border[graph.second])
        labels = components(graph.second[inner], graph.first[inner], size)
        kept = np.bincount(labels, ~border)
        if kept.max() <= LARGEST_BLOCK * size and 2 * kept[kept >= SMALLEST_BLOCK].sum() > size:
            # Alone, a free column or an equality would be a pivot that is only its regularisation.
            if 0 < (alone := ~graph.soft & (kept[labels] == 1)).sum() <= MOST_BORDER:
                border, kept[labels[alone]] = border | alone, 0
            return np.where(border, -1, (np.cumsum(kept > 0) - 1)[labels])
    return None


def _patterns(graph: _Graph, labels: Array) -> Iterator[tuple[Array, Array]]:
    """Each has a row of unknowns and a row of edges for each of its copies.

    Blocks that are like few others make up one pattern together.
    """
    count, ends = int(labels.max()) + 1, graph[:2]
    unknowns, edges = Sorted(labels, count), Sorted(np.maximum(*(labels[e] for e in ends)), count)
    # A number on the border is negative.
    local = np.where(labels < 0, -1 - unknowns.local, unknowns.local)
    kinds = 2 * graph.is_row + graph.soft
    noise = np.random.default_rng(0).integers(2**20, size=(3, local.max() - local.min() + 4))
    marks = noise[0][local[ends[0]]] * noise[1][local[ends[1]]]
    prints = edges.sums(marks * noise[2][edges.local % noise.shape[1]])
    prints += unknowns.sums(noise[0][kinds] * noise[2][local])
    classes, odd = np.unique(prints, return_inverse=True)[1], np.ones(count, bool)
    copies, work = np.bincount(classes), np.bincount(classes, edges.lengths + unknowns.lengths)
    for own in np.flatnonzero((copies >= FEWEST_COPIES) & (work >= FAMILY_ENTRIES)):
        blocks = np.flatnonzero(classes == own)
        odd[blocks] = False
        yield unknowns.grid(blocks), edges.grid(blocks)
    if odd.any():
        rest = np.flatnonzero(odd)
        yield unknowns.ragged(rest)[0][None], edges.ragged(rest)[0][None]


def _entries_to_update(graph: _Graph, labels: Array, edges: Array) -> float:
    """Those of the Schur complement in each copy of a pattern, and the pairs to order in one."""
    ends = np.array([end[edges[0]] for end in graph[:2]])
    blocks, tied = labels[ends].max(axis=0), labels[ends] < 0
    ties = np.unique((blocks * len(labels) + ends)[tied]) // len(labels)
    reaches, degrees = np.bincount(ties).astype(float), np.bincount(ends[~tied]).astype(float)
    return float(len(edges) * reaches @ reaches + degrees @ degrees)


def _copies(graph: _Graph, labels: Array, unknowns: Array, edges: Array) -> Iterator[Batch]:
    own, ends = unknowns[0], np.array([end[edges[0]] for end in graph[:2]])
    border = np.unique(ends[labels[ends] < 0])
    numbers = np.empty(len(labels), int)
    numbers[np.append(own, border)] = np.arange(len(own) + len(border))
    blocks = np.unique(labels[own], return_inverse=True)[1]
    first, second = numbers[ends]
    pattern = Pattern(first, second, blocks, graph.is_row[own], graph.soft[own], len(border))
    ordering = Ordering(pattern)
    parts = min(1 + ordering.entries * len(unknowns) // BATCH_ENTRIES, len(unknowns))
    for some in np.array_split(np.arange(len(unknowns)), parts):
        places = np.ascontiguousarray(unknowns[some][:, ordering.order].T)
        yield Batch(ordering, places, np.ascontiguousarray(edges[some].T, np.int32), border)


class BlockAngular:
    """It serves as a ``Saddle`` does. Make it with ``found``."""

    too_large = False

    def __init__(
        self,
        M: LinearMap,
        forms: Sequence[PlacedForm],
        soft: Array,
        is_beaten: Callable[[float], bool],
    ) -> None:
        self.M, width = M, M.shape[1]
        self._entries = Entries(M.sparse, forms)
        soft[self._entries.curved] = True
        first, second = self._entries.ends(M.sparse)
        graph = _Graph(first, second, np.arange(len(soft)) >= width, soft)
        if (labels := _labels(graph)) is None:
            raise TooDense
        self._border, patterns = np.flatnonzero(labels < 0), list(_patterns(graph, labels))
        self.block_count, self.border_size = int(labels.max()) + 1, len(self._border)
        # A few long chains, tied at each step, make a band about as wide as they are many.
        band_flops = len(soft) * (len(soft) / np.bincount(labels + 1)[1:].max()) ** 2
        entries = sum(_entries_to_update(graph, labels, edges) for _, edges in patterns)
        self.flops = PER_SCHUR_ENTRY * entries + self.border_size**3
        worth_asking = max(COSTLY_FLOPS, min(band_flops, PER_PLANNED_ENTRY * len(first)))
        if self.flops >= worth_asking and is_beaten(self.flops):
            raise TooDense
        self._batches = [batch for each in patterns for batch in _copies(graph, labels, *each)]
        self._outer = np.flatnonzero((labels[first] < 0) & (labels[second] < 0))
        self._outer_ends = [np.searchsorted(self._border, end[self._outer]) for end in graph[:2]]
        self._places = [np.searchsorted(self._border, each.border) for each in self._batches]
        self.penalised = concatenate(
            [each.unknowns[each.ordering.penalised].ravel() for each in self._batches], int
        )

    @staticmethod
    def found(
        M: LinearMap,
        forms: Sequence[PlacedForm],
        free: Array,
        equalities: Array,
        is_beaten: Callable[[float], bool] = lambda flops: False,
    ) -> "BlockAngular | None":
        """None unless M is sparse, the forms are constant, and there are such blocks.

        If they are costly, ``is_beaten`` is asked whether another factor takes fewer flops.
        """
        size = sum(M.shape)
        plain = are_constant(forms, min(LARGEST_BLOCK * M.shape[1], WIDEST_FORM))
        if size < FEWEST_UNKNOWNS or M.products or not plain:
            return None
        try:
            return BlockAngular(M, forms, ~np.concatenate([free, equalities]), is_beaten)
        except TooDense:
            return None

    @property
    def general_cost(self) -> float:
        return 0.0

    def is_within(self, flops: float) -> bool:
        return self.flops < flops

    def load(self, M: LinearMap) -> bool:
        """Take new values, unless their pattern is another."""
        if same := not M.products and same_pattern(M.sparse, self.M.sparse):
            self.M = M
        return same

    def factor(self, d: Array, e: Array, forms: Sequence[Form] = ()) -> Solve:
        batches = self._batches
        diagonal, values = self._entries.values(self.M.sparse, d, e, forms)
        schur, (rows, columns) = np.diag(diagonal[self._border]), self._outer_ends
        schur[rows, columns] = schur[columns, rows] = values[self._outer]
        for places, batch in zip(self._places, batches, strict=True):
            check_time()
            schur[np.ix_(places, places)] += batch.factor(diagonal, values)
        inverse = lu(schur) if len(schur) else np.copy

        def solve_one(w: Array) -> Array:
            border, states = w[self._border], [batch.forward(w) for batch in batches]
            for places, (_, part) in zip(self._places, states, strict=True):
                border[places] += part
            w[self._border] = border = inverse(border)
            for places, batch, (own, _) in zip(self._places, batches, states, strict=True):
                batch.backward(own, border[places], w)
            return w

        def solve(p: Array, q: Array) -> tuple[Array, Array]:
            w = np.concatenate([p, q])
            w = solve_one(w) if w.ndim == 1 else np.array([*map(solve_one, w.T.copy())]).T
            return w[: len(p)], w[len(p) :]

        return solve
