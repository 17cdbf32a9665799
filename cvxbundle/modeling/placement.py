"""Put prox parts on entries of x, lifting an argument to new entries when it is not one."""

from copy import copy
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ..functions.groups import Balls, Groups, SecondOrderCones
from ..functions.prox import Prox
from ..functions.spectral import Spectral
from ..linalg.affine import Affine
from ..linalg.arrays import Array, concatenate, same_entries, selector, taken_rows
from ..linalg.equilibration import LOOSE_LIMIT
from ..linalg.linear import LinearMap
from .affine_atoms import Unrecognised
from .parts import Grouped, Kinks, Nonpositive, Owner, ProxPart, Spectra
from .validate import check_bounds

NEEDS_LIFTING = "it needs a lifted variable, which this method does not add"
OFFSET_SHARE = 1e-3  # of a loose limit: if x = 0 breaks another by more, x itself is that large


@dataclass(frozen=True)
class Entries:
    """The vector ``coefficients * (x[columns] - roots)``."""

    columns: Array
    coefficients: Array
    roots: Array

    def __getitem__(self, key: Array) -> "Entries":
        return Entries(self.columns[key], self.coefficients[key], self.roots[key])

    def affine(self, width: int) -> Affine:
        matrix = selector(self.columns, width, self.coefficients)
        return Affine(LinearMap(matrix), -self.coefficients * self.roots)

    @staticmethod
    def join(parts: list["Entries"]) -> "Entries":
        return Entries(
            concatenate([part.columns for part in parts], int),
            concatenate([part.coefficients for part in parts]),
            concatenate([part.roots for part in parts]),
        )


def _matrix_group(entries: Entries, part: Any) -> Spectral:
    lengths, gain = np.array([len(entries.columns)]), float(entries.coefficients[0])
    return part.kind(
        entries.columns, entries.roots, lengths, part.sizes, part.rule, part.shape, gain
    )


def _pattern(argument: Affine) -> int:
    linear = argument.linear
    return hash((linear.sparse.indices.tobytes(), *(product.core for product in linear.products)))


def _are_opposite(linear: LinearMap, first: Array, second: Array) -> bool:
    """Whether those rows are the negatives of these."""
    if not 0 < len(first) == len(second):
        return False
    for matrix in (linear.sparse, *(product.left for product in linear.products)):
        lengths = np.diff(matrix.indptr)
        if not np.array_equal(lengths[first], lengths[second]):
            return False
        if not same_entries(taken_rows(matrix, first), -taken_rows(matrix, second)):
            return False
    return True


@dataclass
class Placement:
    """Collects the prox of h. ``lifted`` lists what the entries ``slacks`` of x stand for."""

    size: int
    may_lift: bool
    lifted: list[Affine] = field(default_factory=list)
    bounds: list[tuple[Entries, Owner | None]] = field(default_factory=list)
    groups: list[tuple[Entries, Grouped]] = field(default_factory=list)

    def __post_init__(self) -> None:
        self.width, self.slacks = self.size, list[int]()
        self._kinks: list[tuple[Entries, Array, Array]] = []
        self._kinked: dict[int, tuple[Affine, Entries]] = {}  # by their arguments' patterns
        self._domains: dict[int, tuple[Affine, Entries]] = {}  # the same for bounds of our own
        self._kink_at = np.zeros(0)  # it grows only if there are kinks
        self._taken = np.zeros(self.size, bool)

    def copy(self) -> "Placement":
        twin = copy(self)
        for name in (
            "lifted",
            "bounds",
            "groups",
            "slacks",
            "_kinks",
            "_kinked",
            "_domains",
            "_kink_at",
            "_taken",
        ):
            setattr(twin, name, getattr(self, name).copy())
        return twin

    @property
    def placed(self) -> list[Any]:
        """All that the prox is built from."""
        return [*self.bounds, *self.groups, *self._kinks]

    def lift(self, argument: Affine) -> Array:
        """Add entries of x that equal the argument, and return their columns."""
        if not self.may_lift:
            raise Unrecognised(NEEDS_LIFTING)
        self.lifted.append(argument)
        columns = self.add_columns(argument.size)
        self.slacks += columns.tolist()
        return columns

    def add_columns(self, count: int) -> Array:
        self.width += count
        if (missing := self.width - len(self._taken)) > 0:
            missing = max(missing, len(self._taken))  # doubling keeps many small additions linear
            self._taken = np.append(self._taken, np.zeros(missing, bool))
        return np.arange(self.width - count, self.width)

    def new(self, count: int) -> Affine:
        """So many free entries, added to x."""
        return Affine.of_columns(self.add_columns(count), self.width)

    def bound_if_simple(self, excess: Affine) -> None:
        """State an implied bound outright, so that the answer obeys it to the last bit."""
        self.place(Nonpositive(excess.rows(np.flatnonzero(excess.linear.single_entry_rows))))

    def place(self, part: ProxPart) -> bool:
        """Add a part, and say whether it was lifted. Groups must come after everything else."""
        if isinstance(part, Nonpositive):
            self._place_bounds(part)
            entries = self.bounds[-1][0]
        elif isinstance(part, Kinks):
            self._place_kinks(part)
            entries = self._kinks[-1][0]
        else:
            self._place_groups(part)
            entries = self.groups[-1][0]
        return bool((entries.columns >= self.size).any())

    def _read(self, argument: Affine) -> tuple[Entries, Array]:
        """The rows that read a single entry of x, and their mask. Other rows hold filler."""
        direct, matrix = argument.linear.single_entry_rows.copy(), argument.linear.sparse
        columns, coefficients = np.zeros(argument.size, int), np.ones(argument.size)
        stored = matrix.indptr[:-1][direct]
        columns[direct], coefficients[direct] = matrix.indices[stored], matrix.data[stored]
        direct &= coefficients != 0
        return Entries(columns, coefficients, 0.0 - argument.offset / coefficients), direct

    def _lift_others(self, argument: Affine, entries: Entries, direct: Array) -> None:
        rows = np.flatnonzero(~direct)
        if len(rows):
            entries.columns[rows] = self.lift(argument.rows(rows))
            entries.coefficients[rows], entries.roots[rows] = 1.0, 0.0
        self._taken[entries.columns] = True

    def _place_bounds(self, part: Nonpositive) -> None:
        check_bounds(part.argument.offset, "a term or a constraint")
        present = np.flatnonzero(part.argument.offset > -np.inf)
        argument, owner = part.argument.rows(present), part.owner
        entries, direct = self._read(argument)
        # The two sides of a bound on abs(a) share their lifted entries.
        rows = np.flatnonzero(~direct)
        first, second = rows[: len(rows) // 2], rows[len(rows) // 2 :]
        limits = np.where(~direct & (argument.offset <= -LOOSE_LIMIT), -argument.offset, 0)
        if limits.any() and argument.offset.max() > OFFSET_SHARE * limits.max():
            limits[:] = 0
        written, argument = argument, argument.shifted(limits)
        if _are_opposite(argument.linear, first, second):
            direct[second] = True
            entries.columns[second], entries.coefficients[second] = (
                self.width + np.arange(len(first)),
                -1,
            )
            entries.roots[second] = argument.offset[first] + written.offset[second]
        self._lift_others(argument, entries, direct)
        entries.roots[~direct] = limits[~direct]
        if owner:
            owner = replace(owner, entries=owner.entries[present], factors=owner.factors[present])
        elif len(rows) == part.argument.size > 0:
            self._domains[_pattern(argument)] = written, entries
        self.bounds.append((entries, owner))

    def _place_kinks(self, part: Kinks) -> None:
        # pos(a) and neg(a), as in a quantile loss, share their lifted entries.
        if known := self.kinked_entries(part.argument):
            self._kinks.append((known, part.below, part.above))
            return
        entries, direct = self._read(part.argument)
        # An entry has one kink: the first claims it, and a kink elsewhere is lifted.
        columns, roots = entries.columns[direct], entries.roots[direct]
        if missing := len(self._taken) - len(self._kink_at):
            self._kink_at = np.append(self._kink_at, np.full(missing, np.nan))
        before = self._kink_at[columns]
        self._kink_at[columns] = np.where(np.isnan(before), roots, before)
        direct[direct] = self._kink_at[columns] == roots
        try:
            self._lift_others(part.argument, entries, direct)
        except Unrecognised:
            self._kink_at[columns] = before
            raise
        self._kinks.append((entries, part.below, part.above))
        self._kinked[_pattern(part.argument)] = part.argument, entries

    def kinked_entries(self, argument: Affine) -> Entries | None:
        """Those that stand for this argument, if it has been given kinks."""
        known = self._kinked.get(_pattern(argument)) if self._kinked else None
        return known[1] if known and known[0].same_as(argument) else None

    def lifted_for_domain(self, argument: Affine) -> Affine | None:
        """The entries that stand for this argument, if they were lifted to keep it nonnegative."""
        excess = argument.scaled(-1.0)
        known = self._domains.get(_pattern(excess)) if self._domains else None
        same = known and known[0].same_as(excess)
        return known[1].affine(self.width).scaled(-1.0) if known and same else None

    def is_direct(self, part: Grouped) -> bool:
        """Whether the groups can have entries of x to themselves."""
        entries, direct = self._read(part.argument)
        sizes = np.abs(entries.coefficients).reshape(len(part.sizes), -1)
        return bool(
            part.kind is not SecondOrderCones
            and direct.all()
            and (sizes == sizes[:, :1]).all()
            and not (isinstance(part, Spectra) and np.ptp(entries.coefficients))
            and not self._taken[entries.columns].any()
            and len(np.unique(entries.columns)) == len(direct)
        )

    def overlap(self, parts: list[Grouped]) -> bool:
        """Whether they read the same entries of x outright, so that some would be lifted."""
        read = (
            entries.columns[direct]
            for entries, direct in map(self._read, (p.argument for p in parts))
        )
        return bool(np.bincount(concatenate([*read], int), minlength=1).max() > 1)

    def _place_groups(self, part: Grouped) -> None:
        entries, direct = self._read(part.argument)
        self._lift_others(part.argument, entries, direct & self.is_direct(part))
        self.groups.append((entries, part))

    def build(self, width: int) -> Prox:
        lower, upper = np.full(width, -np.inf), np.full(width, np.inf)
        bounds = Entries.join([entries for entries, _ in self.bounds])
        for limit, side, tighten in ((lower, -1, np.maximum), (upper, 1, np.minimum)):
            rows = bounds[side * bounds.coefficients > 0]
            tighten.at(limit, rows.columns, rows.roots)
        # Bounds that cross by rounding alone, such as 0.1 * 3 and 0.3, meet.
        touching = (lower > upper) & np.isclose(lower, upper, rtol=1e-12, atol=0)
        upper[touching] = lower[touching]

        kink, below, above = np.zeros((3, width))
        for entries, slope_below, slope_above in self._kinks:
            size, rising = np.abs(entries.coefficients), entries.coefficients > 0
            kink[entries.columns] = entries.roots
            np.add.at(below, entries.columns, size * np.where(rising, slope_below, slope_above))
            np.add.at(above, entries.columns, size * np.where(rising, slope_above, slope_below))
        kinds = dict.fromkeys(part.kind for _, part in self.groups if not isinstance(part, Spectra))
        matrices = [
            _matrix_group(*placed) for placed in self.groups if isinstance(placed[1], Spectra)
        ]
        return Prox(lower, upper, kink, below, above, (*map(self._merged_groups, kinds), *matrices))

    def _merged_groups(self, kind: type[Groups]) -> Groups:
        members = [(entries, part) for entries, part in self.groups if part.kind is kind]
        entries = Entries.join([entries for entries, _ in members])
        lengths = concatenate(
            [np.full(len(p.sizes), p.argument.size // len(p.sizes)) for _, p in members], int
        )
        sizes = concatenate([part.sizes for _, part in members])
        factors = np.abs(entries.coefficients[np.cumsum(lengths) - 1])
        sizes = sizes / factors if issubclass(kind, Balls) else sizes * factors
        return kind(entries.columns, entries.roots, lengths, sizes)
