"""Aggregate the many kinks that scenarios put on one variable, as a newsvendor's demands do.

Neighbours become one kink at their weighted mean. By Jensen's inequality that is a minorant, and it
is exact outside their span. So a solution that lies inside no span solves the true problem.
"""

from collections.abc import Sequence
from typing import NamedTuple, TypeGuard

import numpy as np

from ..linalg.affine import Affine
from ..linalg.arrays import Array, to_sparse
from ..strategy.attempt import MOST_REFINEMENTS
from .parts import Kinks, Linear, Part
from .placement import Entries

MANY_KINKS = 2000  # from which ties are sought; they change the shape of A with the data
# Distinct kinks that pay for a second solve: in all, on a variable, and for each entry of data.
FEWEST_IN_ALL, FEWEST_ON_ONE, FEWEST_PER_ENTRY = 10_000, 100, 0.03
REACH = 0.7  # of the first aggregates' length: the kinks on each side of a point that stay apart


class Spans(NamedTuple):
    """Where the aggregates lie below the true function."""

    columns: Array
    lower: Array
    upper: Array

    def contain(self, x: Array) -> bool:
        own = x[self.columns]
        return bool(((self.lower < own) & (own < self.upper)).any())


class _SortedKinks(NamedTuple):
    """``jumps @ neg(x[columns] - roots)``, in order of column and root."""

    columns: Array
    roots: Array
    jumps: Array

    def merged(self, first: Array) -> tuple["_SortedKinks", Spans]:
        """One kink for each run. The mask marks where those begin."""
        starts = np.flatnonzero(first)
        lower, upper = self.roots[starts], self.roots[np.append(starts[1:], len(first)) - 1]
        jumps = np.add.reduceat(self.jumps, starts)
        moments = np.add.reduceat(self.jumps * (self.roots - lower[first.cumsum() - 1]), starts)
        columns, wide = self.columns[starts], lower < upper
        spans = Spans(columns[wide], lower[wide], upper[wide])
        return _SortedKinks(columns, lower + moments / jumps, jumps), spans

    def runs(self, exact_near: Sequence[Sequence[float]]) -> Array:
        """At first they are equal. Later they are single near each point, and then double."""
        columns, counts = self.columns, np.bincount(self.columns)
        ranks = np.arange(len(columns)) - (counts.cumsum() - counts)[columns]
        first = (ranks == 0) | (counts < FEWEST_ON_ONE)[columns]
        lengths = np.sqrt(counts / (2 * REACH)) + 1  # so that each solve has about as many kinks
        if not exact_near:
            return first | (ranks % lengths.astype(int)[columns] == 0)
        for x in exact_near:
            passed = np.bincount(columns, self.roots < np.array(x)[columns]).astype(int)
            beyond = np.abs(ranks - passed[columns]) - (REACH * lengths).astype(int)[columns]
            first |= (beyond <= 0) | (beyond & (beyond - 1) == 0)
        return first


def on_single_entries(part: Part, size: int) -> TypeGuard[Kinks]:
    """Whether it has kinks, each on one of the first ``size`` entries of x."""
    if not (isinstance(part, Kinks) and part.argument.linear.single_entry_rows.all()):
        return False
    matrix = part.argument.linear.sparse
    return bool(matrix.data.all() and matrix.indices.max(initial=0) < size)


def crowded(parts: list[Kinks], width: int) -> Kinks | None:
    """All of those as one, if they are many and most share their entry."""
    if (count := sum(part.argument.size for part in parts)) < MANY_KINKS:
        return None
    argument = Affine.stack([part.argument for part in parts], width)
    below, above = np.hstack([(part.below, part.above) for part in parts])
    shared = 2 * np.count_nonzero(argument.linear.column_counts) < count
    return Kinks(argument, below, above) if shared and (below + above).any() else None


def aggregated(
    part: Kinks, entries: int, exact_near: Sequence[Sequence[float]] | None
) -> tuple[Linear, Kinks, Spans]:
    """In a model with so many ``entries`` of data. Without ``exact_near``, only ties are merged."""
    matrix, offset = part.argument.linear.sparse, part.argument.offset
    columns, gains, width = matrix.indices, matrix.data, matrix.shape[1]
    roots, jumps = -offset / gains, np.abs(gains) * (part.below + part.above)
    order = np.argsort(roots)
    order = order[jumps[order] > 0]
    # With short integers the stable sort is a radix sort.
    order = order[np.argsort(columns[order].astype(np.min_scalar_type(width)), kind="stable")]
    kinks = _SortedKinks(columns[order], roots[order], jumps[order])
    distinct = (np.diff(kinks.columns) != 0) | (np.diff(kinks.roots) != 0)
    kinks, spans = kinks.merged(np.append(True, distinct))
    pays = len(kinks.roots) >= max(FEWEST_IN_ALL, FEWEST_PER_ENTRY * entries)
    if pays and exact_near is not None and len(exact_near) <= MOST_REFINEMENTS:
        kinks, spans = kinks.merged(kinks.runs(exact_near))

    # Beyond all its kinks, the function is affine.
    slopes = np.where(gains > 0, part.above, -part.below)
    beyond = Linear(part.argument.premultiplied(to_sparse(slopes[None])), np.ones(1))
    ones = np.ones(len(kinks.roots))
    argument = Entries(kinks.columns, ones, kinks.roots).affine(width)
    return beyond, Kinks(argument, kinks.jumps, 0 * ones), spans
