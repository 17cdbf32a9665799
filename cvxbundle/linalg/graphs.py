"""Connected components, and the indices that belong to each."""

from functools import cached_property

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from .arrays import Array, Sparse, csr, selector

HOPS, LEAST_GROWTH = 3, 3  # the reach of a grid grows by less than that from then on
# A hub is a row or a column with entries for that share of the columns, or with so many times the
# entries of a short one, as a tying row or a first-stage variable has.
HUB, HUB_FACTOR = 0.01, 10


def components(first: Array, second: Array, size: int) -> Array:
    """The label of each node, in the graph with edges between those."""
    if (np.diff(first) < 0).any():
        graph = sp.csr_array((np.ones(len(first)), (first, second)), (size, size))
    else:
        starts = np.append(0, np.cumsum(np.bincount(first, minlength=size)))
        arrays = np.ones(len(first)), second.astype(np.int32), starts.astype(np.int32)
        graph = csr(*arrays, (size, size))
    return connected_components(graph, directed=False)[1].astype(int)


class Sorted:
    """Indices in the order of their labels. A label of -1 is no piece's."""

    def __init__(self, labels: Array, count: int) -> None:
        # A transposition is a counting sort.
        by_label = selector(labels + 1, count + 1, np.ones(len(labels), bool)).tocsc()
        self.labels, self.order = labels, by_label.indices.astype(int, copy=False)
        self._ends = by_label.indptr.astype(int, copy=False)
        self.starts, self.lengths = self._ends[1:-1], np.diff(self._ends[1:])

    @cached_property
    def local(self) -> Array:
        """The place of each index among those with its label."""
        local = np.empty(len(self.labels), int)
        local[self.order] = np.arange(len(local)) - np.repeat(self._ends[:-1], np.diff(self._ends))
        return local

    def sums(self, values: Array) -> Array:
        """For each piece. Those of integers are exact, up to overflow."""
        totals = np.zeros(len(self._ends) - 1, values.dtype)
        np.add.at(totals, self.labels, values)
        return totals[:-1]

    def grid(self, pieces: Array) -> Array:
        """For pieces of one length, a row with each one's indices."""
        return self.order[self.starts[pieces, None] + np.arange(self.lengths[pieces[0]])]

    def ragged(self, pieces: Array) -> tuple[Array, Array]:
        """All their indices, and for each, the place of its piece."""
        lengths = self.lengths[pieces]
        places = np.repeat(np.arange(len(pieces)), lengths)
        shifts = self.starts[pieces] - np.cumsum(lengths) + lengths
        return self.order[np.arange(len(places)) + shifts[places]], places


def _are_no_hubs(degrees: Array, width: int) -> Array:
    entries = np.sort(degrees[degrees > 1])
    quartile = np.searchsorted(np.cumsum(entries), entries.sum() / 4)
    return degrees < min(HUB * width, HUB_FACTOR * np.append(entries, 1)[quartile])


def spreads_quickly(matrix: Sparse) -> bool:
    """Whether a typical column reaches half the others through a few rows, and not by hubs."""
    pattern = csr(np.ones(matrix.nnz), matrix.indices, matrix.indptr, matrix.shape)
    degrees = np.bincount(matrix.indices, minlength=matrix.shape[1])
    rows, columns = (_are_no_hubs(d, matrix.shape[1]) for d in (np.diff(matrix.indptr), degrees))
    reached = np.arange(len(degrees)) == np.argsort(degrees)[len(degrees) // 2]
    counts = [1]
    while len(counts) <= HOPS or counts[-1] > LEAST_GROWTH * counts[-2]:
        reached = columns & ((rows & (pattern @ reached > 0)) @ pattern > 0)
        counts.append(int(reached.sum()))
    return 2 * counts[-1] > len(reached)
