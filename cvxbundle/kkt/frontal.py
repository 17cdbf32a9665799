"""A multifrontal Cholesky factor of a sparse matrix plus any dense ones on cliques of indices.

BLAS factors each front. Indices that lie in the same cliques stay in one. Those in none, such as
a period's epigraph variables, go first if they have few neighbours.
"""

from collections.abc import Sequence
from contextlib import suppress
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import LinAlgError
from scipy.linalg.blas import dsyrk, dtrsm, dtrsv

from ..interrupts import check_time
from ..linalg.arrays import Array, as_slice, from_triplets, members, row_pairs
from .cholesky import JITTERS, Inverse, cholesky_factor
from .ordering import SPARSE_DEGREE, independent
from .supernodes import Supernodes

PANEL = 96  # rows of an update that are added at a time, so that little lies below the diagonal
KEPT_ORDER = 500


class _Front(NamedTuple):
    """Its upper triangle has a row for each pivot, and then for each of the ``later`` indices."""

    pivots: slice
    later: Array
    entries: Array  # the sparse ones that it takes,
    places: Array  # and where
    cliques: list[tuple[int, Array]]  # each with the places of its indices
    children: list[tuple[int, Array]]


def _extend_add(front: Array, places: Array, block: Array) -> None:
    """If the places are in order, only the upper triangle is sure to be added."""
    if not (np.diff(places) > 0).all():
        front[np.ix_(places, places)] += block
    elif isinstance(key := as_slice(places), slice):
        front[key, key] += block
    else:
        for k in range(0, len(places), PANEL):
            flat = places[k : k + PANEL, None] * len(front) + places[k:]
            np.add.at(front.ravel(), flat.ravel(), block[k : k + PANEL, k:].ravel())


def _substituted(root: Array, sides: Array, *, transposed: bool) -> Array:
    if sides.ndim == 1:
        return dtrsv(root, sides, lower=True, trans=transposed)
    return dtrsm(1.0, root, sides.T, side=1, lower=True, trans_a=not transposed).T


def _labels(size: int, cliques: Sequence[Array]) -> Array:
    """A label for each index, which it shares with those in the same cliques, if it is in any."""
    labels, count = np.zeros(size, int), 1
    for own in cliques:
        known, shared = np.unique(labels[own], return_inverse=True)
        labels[own], count = count + shared, count + len(known)
    return np.where(labels, size + labels, np.arange(size))


class Frontal:
    """``rows`` and ``columns`` give the sparse entries: each once, and all of the diagonal.

    ``flops`` and ``cost`` are as in ``Supernodes``.
    """

    def __init__(self, rows: Array, columns: Array, cliques: Sequence[Array]) -> None:
        off, self._storage = rows != columns, dict[int, Array]()
        self._diagonal, self._cliques = np.flatnonzero(~off)[np.argsort(rows[~off])], cliques
        size, ends = len(self._diagonal), (rows[off], columns[off])
        tails, heads = np.concatenate(ends), np.concatenate(ends[::-1])
        labels, degrees = _labels(size, cliques), np.bincount(tails, minlength=size)
        ranks = degrees + np.random.default_rng(0).random(size)
        apart = independent(tails, heads, (labels < size) & (degrees <= SPARSE_DEGREE), ranks)
        own = np.flatnonzero(apart[tails])
        own = own[np.argsort(tails[own], kind="stable")]
        self._apart, self._owners = np.flatnonzero(apart), (np.cumsum(apart) - 1)[tails[own]]
        self._couplings = np.tile(np.flatnonzero(off), 2)[own]
        self._kept = np.flatnonzero(~(apart[rows] | apart[columns]))
        self._pairs, partners = row_pairs(self._owners), heads[own]
        first = np.append(rows[self._kept], partners[self._pairs[0]])
        second = np.append(columns[self._kept], partners[self._pairs[1]])

        nodes, rest = np.zeros(size, int), np.flatnonzero(~apart)
        nodes[rest] = np.unique(labels[rest], return_inverse=True)[1]
        edges = [np.array([nodes[first], nodes[second]])]
        edges += [
            own[np.array(row_pairs(0 * own))] for own in (np.unique(nodes[c]) for c in cliques)
        ]
        found = Supernodes(np.hstack(edges), np.bincount(nodes[rest]))
        self.flops, self.cost, turns = found.flops, found.cost, found.turns[nodes[rest]]
        self._order, place = rest[np.argsort(turns, kind="stable")], np.zeros(size, int)
        place[self._order] = np.arange(len(rest))
        self._partners, entries = place[partners], np.sort([place[first], place[second]], axis=0)
        self._layout = np.cumsum(np.bincount(turns)), entries, [place[own] for own in cliques]

    @cached_property
    def _fronts(self) -> list[_Front]:
        """Each entry, clique and update goes to the front that has its first index as a pivot."""
        stops, entries, cliques = self._layout
        owner = np.repeat(np.arange(len(stops)), np.diff(stops, prepend=0))
        taken = members(owner[np.array([own.min() for own in cliques], int)], len(stops))
        children, fronts = [list[int]() for _ in stops], list[_Front]()
        for k, own in enumerate(members(owner[entries[0]], len(stops))):
            pivots = slice(stops[k - 1] if k else 0, stops[k])
            blocks = {c: cliques[c] for c in taken[k]}, {c: fronts[c].later for c in children[k]}
            every = np.unique(
                np.concatenate([entries[1, own], *(i for b in blocks for i in b.values())])
            )
            i, j = np.searchsorted(every, entries[:, own])
            keys = ([(c, every.searchsorted(i)) for c, i in b.items()] for b in blocks)
            later = every[pivots.stop - pivots.start :]
            fronts.append(_Front(pivots, later, own, i * len(every) + j, *keys))
            if len(later):
                children[owner[later[0]]].append(k)
        return fronts

    def factor(self, entries: Array, matrices: Sequence[Array]) -> Inverse:
        """``matrices`` are those of the cliques. This overwrites the previous factor."""
        if self.cost == np.inf:
            raise LinAlgError("the factor would be too large")
        diagonal = entries[self._diagonal]
        for own, matrix in zip(self._cliques, matrices, strict=True):
            diagonal[own] += matrix.diagonal()
        for jitter in JITTERS:
            raised = entries.copy()
            raised[self._diagonal] += jitter * diagonal
            with suppress(LinAlgError):
                return self._factor(raised, matrices)
        raise LinAlgError("the matrix is not positive definite")

    def _zeros(self, front: int, pivots: int, later: int) -> Array:
        """A large one that the factor holds anyway is kept, as fresh pages take as long as that."""
        if later or pivots < KEPT_ORDER:
            return np.zeros((pivots + later,) * 2)
        if front not in self._storage:
            self._storage[front] = np.empty((pivots, pivots))
        self._storage[front].fill(0)
        return self._storage[front]

    def _factor(self, entries: Array, matrices: Sequence[Array]) -> Inverse:
        pivots, couplings = entries[self._diagonal[self._apart]], entries[self._couplings]
        ratios, (first, second) = couplings / pivots[self._owners], self._pairs
        values = np.append(entries[self._kept], -ratios[first] * couplings[second])
        lower = from_triplets(self._partners, self._owners, ratios, (len(self._order), len(pivots)))
        upper, updates, factors = lower.T, dict[int, Array](), list[tuple[Array, Array]]()
        for k, front in enumerate(self._fronts):
            check_time()
            n = front.pivots.stop - front.pivots.start
            matrix = self._zeros(k, n, len(front.later))
            np.add.at(matrix.ravel(), front.places, values[front.entries])
            for clique, places in front.cliques:
                _extend_add(matrix, places, matrices[clique])
            for child, places in front.children:
                _extend_add(matrix, places, updates.pop(child))
            root = cholesky_factor(matrix[:n, :n], JITTERS[:1], overwrite=True)
            below = matrix[:n, n:].T
            if len(below):
                below = dtrsm(1.0, root, below, side=1, lower=True, trans_a=1)
                updates[k] = dsyrk(-1.0, below, 1.0, matrix[n:, n:].T, lower=True).T
            factors.append((root, below))
        steps = [*zip(self._fronts, factors, strict=True)]

        def solve(sides: Array) -> Array:
            own, result = sides[self._apart], np.empty_like(sides)
            w = sides[self._order] - lower @ own
            for (own_rows, later, *_), (root, below) in steps:
                w[own_rows] = _substituted(root, w[own_rows], transposed=False)
                w[later] -= below @ w[own_rows]
            for (own_rows, later, *_), (root, below) in steps[::-1]:
                w[own_rows] = _substituted(root, w[own_rows] - below.T @ w[later], transposed=True)
            result[self._order], result[self._apart] = w, (own.T / pivots).T - upper @ w
            return result

        return solve
