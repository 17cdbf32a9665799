"""Factors of ``diag(diagonal) + B.T @ diag(weights) @ B + forms`` for B of a fixed pattern."""

from collections.abc import Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np
import qdldl
import scipy.sparse as sp
from scipy.linalg import LinAlgError
from scipy.linalg.lapack import dpbtrf
from scipy.sparse.csgraph import reverse_cuthill_mckee

from ..interrupts import LONG_FLOPS, in_thread
from ..linalg.arrays import (
    Array,
    Sparse,
    diagonal,
    entry_rows,
    from_triplets,
    largest,
    row_pairs,
    selector,
)
from ..linalg.graphs import Sorted, components
from ..linalg.like_rows import RowArrays
from ..process import reraise_interruption
from .band_solves import BandSolves
from .cholesky import JITTERS, Inverse
from .fill import fills_in
from .frontal import Frontal

# A banded factor runs at the speed of BLAS, which a general sparse one is far from.
BANDED_FLOPS, NARROW_BAND = 1e9, 12
CHEAP_SHARE = 0.1  # of those flops, past which it serves only if much of the band fills in anyway
FULL_BAND = 0.25  # of its entries, in arrays: no other order could then save much
# Flops from which fronts may beat QDLDL, in all and for each unknown; times more, if only guessed.
FRONTAL_FLOPS, FRONTAL_FLOPS_EACH, FORESIGHT = 1.5e8, 1e4, 3
ANALYSIS_FLOPS = 2e5  # dense ones for each unknown, that take half as long as finding the fronts
SMALL_BLOCK = 8  # unknowns, up to which its inverse is cheaper than a solve for each dense column
INVERTED_BLOCK = 24  # the same where only a product with that inverse is needed
SUSPECT_RESIDUAL = 1e-3
SPARSE_EFFORT = 25  # dense flops that take as long as one of QDLDL's


def _factored(triangle: Any, solver: Any) -> Any:
    """QDLDL's constructor raises on a zero pivot, but ``update`` stops there in silence."""
    if solver is None:
        return qdldl.Solver(triangle, upper=True)
    solver.update(triangle, upper=True)
    # Reading the pivots copies the factor, so a residual first says whether that is needed.
    own = triangle.data[triangle.indptr[1:] - 1]
    x = solver.solve(roots := np.sqrt(np.abs(own)))
    residual = triangle @ x + x @ triangle - own * x - roots
    if not (largest(residual / roots) < SUSPECT_RESIDUAL or solver.factors()[1].all()):
        raise LinAlgError("a pivot is zero")
    return solver


def _symmetric_pattern(rows: Array, columns: Array, size: int) -> Sparse:
    half = sp.csr_array((np.ones(len(rows)), (rows, columns)), shape=(size, size))
    return (half + half.T).sign().tocsr()


class SparseCholesky:
    """Finds an ordering once. The entries are then one sparse product away from the weights."""

    def __init__(
        self, B: Sparse, forms: Sequence[Sparse], least_band: int = 0, cliques: Sequence[Array] = ()
    ) -> None:
        """With ``least_band`` the order is kept, so that the caller can add to the band.

        Each of the ``cliques`` has the indices of a dense matrix that ``factor`` adds.
        """
        height, size = B.shape
        self._arrays = arrays = RowArrays(B)
        rows = entry_rows(B)
        plain = np.flatnonzero(~arrays.taken[rows])
        self._first, self._second = first, second = [plain[k] for k in row_pairs(rows[plain])]
        pieces = [(rows[first], B.indices[first], B.indices[second], np.zeros(0))]
        for k, form in enumerate(forms):
            upper = sp.triu(form).tocoo()
            pieces.append((np.full(upper.nnz, height + k), upper.row, upper.col, upper.data))
        every = np.arange(size, dtype=np.int32)
        pieces.append((height + len(forms) + every, every, every, np.ones(size)))
        pieces.append((every[:0], arrays.ends[0], arrays.ends[1], np.zeros(0)))
        sources, i, j, self._constants = map(np.concatenate, zip(*pieces, strict=True))
        self.size, self.band = size, int(np.abs(i - j).max(initial=least_band))
        self.band = size if cliques else self.band
        self._order: Array | slice = slice(None)
        given = i, j
        in_arrays = len(arrays.ends[0]) / max(size, 1)
        if self.band > max(NARROW_BAND, in_arrays / FULL_BAND) and not (least_band or cliques):
            order = reverse_cuthill_mckee(_symmetric_pattern(i, j, size), symmetric_mode=True)
            place = np.argsort(order)
            if (band := int(np.abs(place[i] - place[j]).max())) < self.band:
                i, j, self.band, self._order = place[i], place[j], band, order
        low, high = np.minimum(i, j).astype(int), np.maximum(i, j).astype(int)
        narrow = self.band <= NARROW_BAND or least_band > 0
        self._ends = given if self.band < INVERTED_BLOCK and not (least_band or cliques) else None
        in_forms = SPARSE_EFFORT * sum(np.diff(form.indptr).max(initial=0) ** 3.0 for form in forms)
        flops = size * self.band**2
        full = in_arrays >= FULL_BAND * self.band
        cheap = narrow or full or flops <= max(CHEAP_SHARE * BANDED_FLOPS, in_forms)
        if not (cheap or cliques) and flops <= BANDED_FLOPS:
            cheap = fills_in(_symmetric_pattern(i, j, size), flops / SPARSE_EFFORT)
        self.banded, self._cliques = cheap and not cliques, cliques
        if self.banded:
            slots, length = low * (self.band + 1) + high - low, size * (self.band + 1)
        else:
            keys, slots = np.unique(high * size + low, return_inverse=True)
            starts, length = np.searchsorted(keys, size * np.arange(size + 1)), len(keys)
            self._triangle = sp.csc_matrix((np.ones(length), keys % size, starts), (size, size))
        self._shape = length, height + len(forms) + size
        starts = np.searchsorted(sources, np.arange(self._shape[1] + 1))  # they are in order
        self._pattern = slots[: len(sources)].astype(np.int32), starts.astype(np.int32)
        self._array_slots = slots[len(sources) :]
        self._solver: Any = None
        self.flops = 0.0  # of a general factor, once one has been made

    def is_within(self, flops: float) -> bool:
        """Whether a band or fronts take fewer dense flops. It says no if finding out costs more."""
        if self.banded:
            return self.size * self.band**2 < flops
        if self._cliques:
            return self._frontal.flops < flops
        return ANALYSIS_FLOPS * self.size < flops and self._frontal.cost < flops

    @property
    def general_cost(self) -> float:
        """In dense flops, of a factor outside any band or clique. A small one may count as zero."""
        if self.banded or self._cliques:
            return 0.0
        return self._frontal.cost if self._in_fronts else SPARSE_EFFORT * self.flops

    @property
    def _worth_fronts(self) -> float:
        return max(FRONTAL_FLOPS, FRONTAL_FLOPS_EACH * self.size)

    @cached_property
    def _may_fill_in(self) -> bool:
        """A quick guess, as the analysis into fronts takes as long as a cheap factor."""
        if self.size * self.band**2 < (flops := FORESIGHT * self._worth_fronts):
            return False
        ends = entry_rows(self._triangle), self._triangle.indices
        return fills_in(_symmetric_pattern(*ends, self.size), flops)

    @cached_property
    def _frontal(self) -> Frontal:
        ends = entry_rows(self._triangle), self._triangle.indices.astype(int)
        return Frontal(*ends, self._cliques)

    @property
    def _in_fronts(self) -> bool:
        worth_a_look = self.flops > self._worth_fronts if self.flops else self._may_fill_in
        return worth_a_look and self._frontal.cost <= SPARSE_EFFORT * self._frontal.flops

    def load(self, B: Sparse) -> None:
        """Take the values of a B with the pattern that was analysed."""
        self._arrays.load(B)
        # Their weights, and their part of the entries.
        self._from_arrays: tuple[Array, Array] = np.zeros(0), np.zeros(0)
        values = np.append(B.data[self._first] * B.data[self._second], self._constants)
        self._entries = sp.csc_array((values, *self._pattern), shape=self._shape)

    def entries(self, d: Array, weights: Array, factors: Sequence[float]) -> Array:
        total = self._entries @ np.concatenate([weights, factors, d])
        own = weights[self._arrays.taken]
        if not len(own):
            return total
        if not np.array_equal(own, self._from_arrays[0]):  # those of equalities never change
            part = np.bincount(self._array_slots, self._arrays.gram_entries(weights), len(total))
            self._from_arrays = own, part
        return np.add(total, self._from_arrays[1], out=total)

    def factor(self, entries: Array, cliques: Sequence[Array] = ()) -> Inverse:
        """This overwrites the factor behind the previous solver."""
        if self._cliques:
            return self._frontal.factor(entries, cliques)
        if not self.band:
            return lambda sides: (sides.T / entries).T
        if self.banded:
            inner = self._banded(entries)
        elif self._in_fronts:
            inner, self._solver = self._frontal.factor(entries, ()), None
        else:
            inner = self._general(entries)

        def solve(sides: Array) -> Array:
            if sides.ndim > 1 and sides.shape[1] > 2 * INVERTED_BLOCK and self._small_blocks:
                return self._inverse(solve) @ sides
            result = np.empty_like(sides)
            result[self._order] = inner(sides[self._order])
            return result

        return solve

    @cached_property
    def _small_blocks(self) -> tuple[Array, Array, Array] | None:
        """If the matrix has only those: each index's place in its block, and their entries."""
        if not self._ends:
            return None
        labels = components(*self._ends, self.size)
        if np.bincount(labels).max() > INVERTED_BLOCK:
            return None
        own = selector(labels, int(labels.max()) + 1)
        pattern = (own @ own.T).tocoo()
        return Sorted(labels, own.shape[1]).local, pattern.row, pattern.col

    def sparse_inverse(self, entries: Array, solve: Inverse) -> Sparse | None:
        """The inverse, if the matrix is diagonal or falls into small blocks."""
        if not self.band:
            return diagonal(1 / entries)
        small = self._small_blocks and self._small_blocks[0].max() < SMALL_BLOCK
        return self._inverse(solve) if small else None

    def _inverse(self, solve: Inverse) -> Sparse:
        assert self._small_blocks
        places, rows, columns = self._small_blocks
        solved = solve(np.eye(places.max() + 1)[places])
        return from_triplets(rows, columns, solved[rows, places[columns]], (self.size,) * 2)

    @cached_property
    def _band_storage(self) -> Array:
        """Fresh pages for each factor took as long as the factor."""
        return np.empty((self.band + 1, self.size), order="F")

    def _banded(self, entries: Array) -> Inverse:
        for jitter in JITTERS:
            (band := self._band_storage)[:] = entries.reshape((-1, self.size), order="F")
            band[0] *= 1 + jitter
            factor, failed = dpbtrf(band, lower=True, overwrite_ab=True)
            if not failed:
                return BandSolves(factor)
        raise LinAlgError("the matrix is not positive definite")

    def _general(self, entries: Array) -> Inverse:
        entries[self._triangle.indptr[1:] - 1] *= 1 + JITTERS[1]
        triangle, solver, self._solver = self._triangle, self._solver, None
        flops = SPARSE_EFFORT * (self.flops if solver else self.size**3 / 3)
        triangle = (
            triangle.copy() if flops >= LONG_FLOPS else triangle
        )  # a thread may outlive this call
        triangle.data[:] = np.where(entries == 0, 1e-300, entries)
        try:
            self._solver = in_thread(partial(_factored, triangle, solver), flops, daemon=True)
        except (RuntimeError, ValueError) as error:
            reraise_interruption(error)
            raise LinAlgError(str(error)) from error
        self.flops = self.flops or float((np.diff(self._solver.factors()[0].indptr) ** 2.0).sum())
        return partial(np.apply_along_axis, self._solver.solve, 0)
