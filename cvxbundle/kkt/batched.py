"""LDL factors of many copies of one pattern at once, which leave a Schur complement on the border.

In the table of entries and in the right-hand sides, each copy is a column.
"""

from functools import cached_property

import numpy as np
from scipy.linalg.lapack import dpotrf, dtrtri

from ..linalg.arrays import Array
from ..linalg.in_place import add_product, add_rows
from .ordering import JITTER, Fronts, Ordering

UPDATE_ENTRIES = 2**15  # that are made at a time, and so stay in the cache
CALLS_WORTH = 2  # with fewer matrices than this power of their order, LAPACK takes each in turn


def _guard(pivots: Array, given: Array) -> Array:
    """In place, a pivot that has cancelled to zero becomes the diagonal entry that it was."""
    if not pivots.all():
        np.copyto(pivots, given, where=pivots == 0)
    return pivots


def _updated(matrices: Array, updates: Array, signs: Array) -> Array:
    """Their difference, in place of the updates, with each pivot kept clear of rounding."""
    pivots = np.einsum("kii->ki", updates[:, :, : updates.shape[1]])
    pivots -= np.copysign(JITTER * pivots, signs)
    return np.subtract(matrices, updates, out=updates)


def _by_cholesky(matrices: Array, inverse: Array, pivots: Array) -> bool:
    """False, with nothing written, unless each matrix is definite."""
    signs = np.sign(pivots[:, :1])
    definite = np.multiply(matrices, signs[:, :, None], order="C")
    np.einsum("kii->ki", definite)[:] *= 1 + JITTER
    for own in definite:
        root, failed = dpotrf(own.T, overwrite_a=True)
        if failed:
            return False
        dtrtri(root, overwrite_c=True)
    roots = 1 / definite.diagonal(axis1=1, axis2=2)
    pivots[:] = signs * roots**2
    np.multiply(definite, roots[:, :, None], out=inverse)
    return True


def inverse_ldl(matrices: Array, inverse: Array, pivots: Array) -> None:
    """Fill in the inverses of L, which keep twice the digits of the matrices' own, and D."""
    size = matrices.shape[1]
    if size < 2:
        pivots[:] = _guard(matrices.diagonal(axis1=1, axis2=2).copy(), pivots)
        return
    changes = np.flatnonzero(np.diff(pivots > 0).any(axis=0)) + 1
    if (
        not len(changes)
        and len(pivots) < size**CALLS_WORTH
        and _by_cholesky(matrices, inverse, pivots)
    ):
        return
    middle = changes[len(changes) // 2] if len(changes) else size // 2
    a, b = slice(middle), slice(middle, None)
    inverse_ldl(matrices[:, a, a], inverse[:, a, a], pivots[:, a])
    columns = matrices[:, b, a] @ inverse[:, a, a].mT
    lower = columns / pivots[:, None, a]
    rest = _updated(matrices[:, b, b], lower @ columns.mT, pivots[:, b])
    inverse_ldl(rest, inverse[:, b, b], pivots[:, b])
    inverse[:, b, a] = -inverse[:, b, b] @ (lower @ inverse[:, a, a])


def ldl_of_each(matrices: Array) -> tuple[Array, Array]:
    """The inverses of L, and the diagonals of D, in new arrays."""
    inverse, pivots = np.zeros_like(matrices), np.einsum("kii->ki", matrices).copy()
    np.einsum("kii->ki", inverse)[:] = 1
    inverse_ldl(matrices, inverse, pivots)
    return inverse, pivots


def _stacked(matrices: Array) -> Array:
    return matrices.reshape(len(matrices) * matrices.shape[1], matrices.shape[2])


class _FrontFactors:
    """It subtracts their part from the ``schur`` complement."""

    def __init__(self, fronts: Fronts, table: Array, given: Array, schur: Array, size: int) -> None:
        self._fronts, self._copies = fronts, table.shape[1]
        (count, tall), wide = fronts.apart.shape, fronts.others.shape[1]
        width, self._border = wide + len(fronts.border), fronts.border - size
        whole = np.zeros((self._copies, count * (tall + wide) * width))
        whole[:, fronts.places] = table[fronts.slots].T
        whole = whole.reshape(self._copies * count, tall + wide, width)
        top, rest, every = whole[:, :tall], whole[:, tall:], np.arange(wide)
        self._apart = _guard(self._read(table, fronts.apart), self._read(given, fronts.apart))
        self._top = top / self._apart[:, :, None]
        self._inverse, pivots = (
            np.zeros((len(rest), wide, wide)),
            self._read(given, fronts.others),
        )
        padding = np.tile(fronts.others == len(given) - 1, (self._copies, 1))
        np.copyto(pivots, np.sign(pivots[:, :1]), where=padding)
        rest[:, every, every] = np.where(padding, pivots, self._read(table, fronts.others))
        rest = _updated(rest, top[:, :, :wide].mT @ self._top, pivots)
        self._inverse[:, every, every] = 1
        inverse_ldl(rest[:, :, :wide], self._inverse, pivots)
        # With the roots of the pivots in it, the update is a symmetric product.
        roots, self._signs = np.sqrt(np.abs(pivots)), np.sign(pivots)
        self._inverse /= roots[:, :, None]
        self._coupling = coupling = _stacked(self._inverse @ rest[:, :, wide:])
        signs = self._signs.ravel()
        definite = len(signs) and not np.ptp(signs)
        update = signs[0] * (coupling.T @ coupling) if definite else (coupling.T * signs) @ coupling
        update += _stacked(top[:, :, wide:]).T @ _stacked(self._top[:, :, wide:])
        schur[np.ix_(self._border, self._border)] -= update

    def _read(self, array: Array, grid: Array) -> Array:
        return array[grid.ravel()].T.reshape(self._copies * len(grid), grid.shape[1])

    def _write(self, array: Array, grid: Array, values: Array) -> None:
        array[grid.ravel()] = values.reshape(self._copies, grid.size).T

    def forward(self, w: Array, border: Array) -> None:
        apart, others = self._fronts[:2]
        pushes, wide = (self._read(w, apart)[:, None] @ self._top)[:, 0], others.shape[1]
        sides = (self._inverse @ (self._read(w, others) - pushes[:, :wide])[:, :, None])[:, :, 0]
        border[self._border] -= (
            pushes[:, wide:].sum(axis=0) + (sides * self._signs).ravel() @ self._coupling
        )
        self._write(w, others, sides)

    def backward(self, w: Array, border: Array) -> None:
        (apart, others), own = self._fronts[:2], border[self._border]
        sides = self._read(w, others)
        sides = (sides - (self._coupling @ own).reshape(sides.shape)) * self._signs
        solved = (sides[:, None] @ self._inverse)[:, 0]
        known = np.hstack([solved, np.broadcast_to(own, (len(solved), len(own)))])
        pulls = (self._top @ known[:, :, None])[:, :, 0]
        self._write(w, apart, self._read(w, apart) / self._apart - pulls)
        self._write(w, others, solved)


class Batch:
    """Copies of a pattern. Its ``unknowns``, ``entries`` and ``border`` are these of the whole."""

    def __init__(self, ordering: Ordering, unknowns: Array, entries: Array, border: Array) -> None:
        self.ordering, self.unknowns, self._entries, self.border = (
            ordering,
            unknowns,
            entries,
            border,
        )
        self._table = np.empty((ordering.length, unknowns.shape[1]))

    @cached_property
    def _columns(self) -> list[tuple[slice, Array, Array, Array]]:
        """Each level's pivots, and the rows, columns and a view of the values of its part of -L."""
        copies, levels = self._table.shape[1], self.ordering.levels
        return [
            (
                slice(level.pivots.start * copies, level.pivots.stop * copies),
                *places,
                self._table[level.entries].ravel(),
            )
            for level, places in zip(levels, self.ordering.tiled(copies), strict=True)
        ]

    def factor(self, diagonal: Array, values: Array) -> Array:
        """Return what it adds to the Schur complement."""
        ordering, size, width, table = (
            self.ordering,
            self.ordering.size,
            len(self.border),
            self._table,
        )
        table[size:] = 0
        table[:size], table[size + width] = diagonal.take(self.unknowns), 1
        table[ordering.slots], given = values.take(self._entries), table[: size + width + 1].copy()
        length = 1 + UPDATE_ENTRIES // table.shape[1]
        for level in ordering.levels:
            _guard(table[level.pivots], given[level.pivots])
            entries = table[level.entries]
            lower = table.take(level.owners, 0)
            np.divide(entries, lower, out=lower)
            for start in range(0, len(level.targets), length):
                some = slice(start, start + length)
                updates = lower.take(level.first[some], 0)
                updates *= entries.take(level.second[some], 0)
                add_rows(table, level.targets[some], level.weights[some], updates)
            np.negative(lower, out=entries)
        schur, (rows, columns) = np.zeros((width, width)), ordering.border_places
        schur[rows, columns] = schur[columns, rows] = table[ordering.border_slots].sum(axis=1)
        self._fronts = [_FrontFactors(each, table, given, schur, size) for each in ordering.fronts]
        return schur

    def forward(self, sides: Array) -> tuple[Array, Array]:
        """The blocks' sides after the elimination, and what it adds to those of the border."""
        size = self.ordering.size
        w = np.empty((size + len(self.border) + 1, self._table.shape[1]))
        sides.take(self.unknowns, out=w[:size], mode="clip")
        w[size:], flat = 0, w.ravel()
        for pivots, rows, columns, values in self._columns:
            add_product(flat[pivots.stop :], rows, columns, values, flat[pivots])
        border = w[size:-1].sum(axis=1)
        for fronts in self._fronts:
            fronts.forward(w, border)
        return w, border

    def backward(self, w: Array, border: Array, solution: Array) -> None:
        """Write the blocks' unknowns into the solution, given those of the border."""
        size, flat, diagonal = self.ordering.size, w.ravel(), self._table.ravel()
        w[size:-1] = border[:, None]
        for fronts in self._fronts:
            fronts.backward(w, border)
        for pivots, rows, columns, values in self._columns[::-1]:
            flat[pivots] /= diagonal[pivots]
            add_product(flat[pivots], columns, rows, values, flat[pivots.stop :])
        solution[self.unknowns.ravel()] = w[:size].ravel()
