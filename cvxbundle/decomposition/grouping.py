"""Sort the independent pieces of one cone program into families."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from ..conic.cones import ConeSizes, StandardForm
from ..linalg.arrays import Array, Sparse, entry_rows, from_triplets, members
from ..linalg.graphs import Sorted
from .family import Family, Matrices, Varying

FEWEST_ALIKE = 20  # pieces for each family, on average, for a finer sorting to be worth having
MOST_FAMILIES = 100  # past which a split does not pay
MOST_PADDING = 3  # entries of a common pattern, for each that a piece really has
ROUNDING = 1e-14  # numbers that differ by this share are the same


class Members(NamedTuple):
    """Piece ``pieces[k]`` is ``weights[k]`` times scenario k, in those rows and columns."""

    family: Family
    weights: Array
    pieces: Array
    rows: Array
    columns: Array


class _Entries(NamedTuple):
    """Of one of the pieces' matrices, in the pieces' own numbering."""

    owners: Sorted
    rows: Array
    columns: Array
    values: Array


def _noise(size: int, seed: int) -> Array:
    return np.random.default_rng(seed).uniform(1, 2, size)


def _classes(*keys: Array) -> Array:
    result = np.zeros(len(keys[0]), int)
    for key in keys:
        if np.ptp(key):
            distinct, own = np.unique(key, return_inverse=True)
            result = np.unique(result * len(distinct) + own, return_inverse=True)[1]
    return result


class Pieces:
    """The labels give each row and column its piece. Those with -1 are the first stage's."""

    def __init__(self, form: StandardForm, rows: Array, columns: Array) -> None:
        self.form, self.count = form, int(columns.max()) + 1
        self.rows, self.columns = Sorted(rows, self.count), Sorted(columns, self.count)
        self.width = int(np.count_nonzero(columns < 0))
        inner = columns[form.matrix.indices] >= 0
        self.G, self.T = (self._entries(form.matrix, self.rows, mask) for mask in (inner, ~inner))
        self.P = self._entries(form.hessian, self.columns, np.ones(form.hessian.nnz, bool))
        sizes = self.columns.sums(np.abs(form.cost))
        sizes += self.P.owners.sums(np.abs(self.P.values))
        self.costly = sizes > 0
        self.weights = np.where(self.costly, sizes, sizes.mean() or 1.0)
        self._cones = list(self._each_cone(form.sizes))

    def _entries(self, matrix: Sparse, rows: Sorted, mask: Array) -> _Entries:
        at = entry_rows(matrix)
        mask = mask & (rows.labels[at] >= 0) & (matrix.data != 0)
        at, columns = at[mask], self.columns.local[matrix.indices[mask]]
        owners = Sorted(rows.labels[at], self.count)
        return _Entries(owners, rows.local[at], columns, matrix.data[mask])

    @staticmethod
    def _each_cone(sizes: ConeSizes) -> Iterator[tuple[int, object]]:
        """For each nonlinear cone, its field of ``ConeSizes`` and its entry there."""
        families: tuple[Any, ...] = sizes[2:]
        for field, cones in enumerate(families, 2):
            yield from (
                (field, cone) for cone in ([0] * cones if isinstance(cones, int) else cones)
            )

    def sizes_of(self, rows: Array) -> ConeSizes:
        """The cones of some rows, which are in order."""
        signs, fields = self.form.sizes.inequalities, list[list[object]]([[] for _ in range(7)])
        for label in np.unique(self.form.labels[rows[rows >= signs.stop]]).tolist():
            field, cone = self._cones[label - signs.stop]
            fields[field].append(cone)
        zero, linear = np.searchsorted(rows, [signs.start, signs.stop]).tolist()
        sizes = ConeSizes(zero, linear - zero, *map(tuple, fields[2:]))  # type: ignore[arg-type]
        return sizes._replace(exponential=len(fields[4]))

    def _shapes(self) -> Array:
        """Pieces of one class have as many variables, and the same cones."""
        signs, kinds = self.form.sizes.inequalities, dict[object, int]()
        cones = np.array([kinds.setdefault(cone, 2 + len(kinds)) for cone in self._cones], int)
        kind = np.append(np.arange(signs.stop) >= signs.start, cones)[self.form.labels]
        marks = _noise(2 + len(kinds), 0)[kind] * _noise(len(kind), 1)[self.rows.local]
        return _classes(self.columns.lengths, self.rows.sums(marks))

    def _fingerprints(self) -> tuple[Array, Array]:
        """Of each piece's pattern; and of the numbers on which its dual's feasibility depends."""
        longest = max(self.rows.local.max(), self.columns.local.max()) + 1
        by_row, by_column, pattern = _noise(longest, 2), _noise(longest, 3), np.zeros(self.count)
        for factor, part in enumerate((self.P, self.T, self.G), 1):
            marks = np.sin(factor * by_row[part.rows] * by_column[part.columns])
            pattern += part.owners.sums(marks)
        costs = self.columns.sums(self.form.cost * by_column.take(self.columns.local))
        numbers = self.G.owners.sums(marks * self.G.values) + costs / self.weights
        return pattern, numbers.astype(np.float32)

    def families(self) -> Iterator[Members]:
        """The finest sorting that leaves many pieces in each family."""
        pattern, numbers = self._fingerprints()
        for pieces in members(self._shapes()):
            by_pattern = _classes(pattern[pieces])
            for classes in (_classes(by_pattern, numbers[pieces]), by_pattern):
                if (classes.max() + 1) * FEWEST_ALIKE <= len(pieces):
                    break
            else:
                classes = 0 * classes if self._share_a_pattern(pieces) else classes
            yield from (self._members(pieces[own]) for own in members(classes))

    def _share_a_pattern(self, pieces: Array) -> bool:
        common = own = 0.0
        for part in (self.G, self.T, self.P):
            at = part.owners.ragged(pieces)[0]
            common += len(np.unique(part.rows[at] * len(self.form.cost) + part.columns[at]))
            own += len(at) / len(pieces)
        return common <= MOST_PADDING * own

    def _members(self, pieces: Array) -> Members:
        rows, columns = self.rows.grid(pieces), self.columns.grid(pieces)
        height, width, weights = rows.shape[1], columns.shape[1], self.weights[pieces]
        shapes = (height, width), (height, self.width), (width, width)
        patterns, numbers = [], []
        for part, shape in zip((self.G, self.T, self.P), shapes, strict=True):
            at, places = part.owners.ragged(pieces)
            keys = part.rows[at] * shape[1] + part.columns[at]
            pattern = keys[: part.owners.lengths[pieces[0]]]
            if np.array_equal(keys, np.tile(pattern, len(pieces))):
                values = part.values[at].reshape(len(pieces), len(pattern))
            else:
                pattern, slots = np.unique(keys, return_inverse=True)
                values = np.zeros((len(pieces), len(pattern)))
                values[places, slots] = part.values[at]
            patterns.append(np.divmod(pattern, max(shape[1], 1)))
            numbers.append(values)
        per_weight = numbers.pop(), self.form.cost[columns], np.zeros((len(pieces), 1))
        numbers += [*(values / weights[:, None] for values in per_weight), self.form.offset[rows]]
        table, (*entries, cost, constant, offset) = tabulated(numbers)
        G, T, P = (
            Matrices(i, j, e, s) for (i, j), e, s in zip(patterns, entries, shapes, strict=True)
        )
        free = np.full(width, -np.inf), np.full(width, np.inf)
        family = Family(table, self.sizes_of(rows[0]), G, T, P, offset, cost, constant, *free)
        return Members(family, weights, pieces, rows, columns)


def tabulated(numbers: list[Array]) -> tuple[Array, list[Varying]]:
    """The table holds each number that is not the same in all scenarios."""
    masks = [np.ptp(values, axis=0) > ROUNDING * np.abs(values[0]) for values in numbers]
    table = np.hstack([values[:, mask] for values, mask in zip(numbers, masks, strict=True)])
    found, start = [], 0
    for values, mask in zip(numbers, masks, strict=True):
        at, shape = np.flatnonzero(mask), (len(mask), table.shape[1])
        moves = from_triplets(at, start + np.arange(len(at)), np.ones(len(at)), shape)
        found.append(Varying(np.where(mask, 0, values[0]), moves))
        start += len(at)
    return table, found
