"""Systems ``[[diag(d) + forms, M.T], [M, -diag(e)]] @ [x, y] = [p, q]`` with M's pattern fixed.

Singletons, the columns and rows with one entry, are eliminated first: slacks, whether they were
lifted or written by hand. The rest is eliminated from whichever side is cheaper.
"""

from collections.abc import Sequence

import numpy as np

from ..linalg.arrays import Array, Form, as_slice, entry_rows, same_pattern, selector
from ..linalg.flat import bands_of, covered, flat_transpose
from ..linalg.linear import LinearMap
from .banded import BAND_EFFORT, WIDEST_BAND, BandedSaddle
from .by_copies import ByCopies
from .copies import FEW_MORE, blocks_of, blocks_of_rows, transpose_by_copies
from .elimination import Elimination
from .interface import Solve
from .plan import ALL_CORE, COSTLY_FLOPS, WIDEST_CLIQUE, PlacedForm, Plan, are_constant

# Times the cost of a factor with penalties, whose rounding adds up along a dense recursion.
PIVOTING_PREMIUM = 10
SINGLETON_ROUNDS = 4  # a chain would otherwise be eliminated a link at a time
Eliminator = Elimination | BandedSaddle | ByCopies


class NoBlocks(Exception):
    """The columns of W in a product ``X @ W`` are tied by too much."""


class _Singletons:
    """Unknowns that each meet one partner, through the entries ``places`` of M."""

    def __init__(self, own: Array, partners: Array, places: Array, size: int) -> None:
        order = np.argsort(own, kind="stable")
        own, partners, self.places = own[order], partners[order], places[order]
        self.own, self._size = as_slice(own), size
        increasing = (np.diff(partners) > 0).all()
        self.partners = as_slice(partners) if increasing else partners
        self._sums = None if increasing else selector(partners, size).T

    def subtract(self, total: Array, amounts: Array) -> None:
        if self._sums is None:
            total[self.partners] -= amounts
        else:
            total -= self._sums @ amounts


class Saddle:
    """``free`` marks where d is only a regularisation, and ``equalities`` where e is."""

    def __init__(
        self,
        M: LinearMap,
        forms: Sequence[PlacedForm],
        free: Array,
        equalities: Array,
        *,
        flip: bool = True,
    ) -> None:
        """Without ``flip`` the rows go first, and e may be negative on some.

        M must be flattened, or have the blocks of ``copies.py``; else this raises ``NoBlocks``.
        """
        height, self.width = M.shape
        size = self.width + height
        alive, soft = np.ones(size, bool), ~np.concatenate([free, equalities])
        self._held = np.concatenate(covered(M, object)[::-1])
        held = self._held.copy()
        for form in forms:
            held[form.right.indices] = True
        ends = (M.sparse.indices, self.width + entry_rows(M.sparse))
        places = np.arange(M.sparse.nnz)
        self._singletons = []
        for side in (1, 0) * (SINGLETON_ROUNDS // 2) + (1,):
            own, partners = ends[side], ends[1 - side]
            single = ((np.bincount(own, minlength=size) == 1) & ~held)[own]
            if single.any():
                # A pivot that is only regularisation would cancel, so it waits for its partner's.
                softened = np.bincount(partners[single & soft[own]], minlength=size) > 0
                softened |= soft & (np.bincount(partners, minlength=size) == 1) & ~held
                single &= soft[own] | ~softened[partners]
                self._singletons.append(
                    _Singletons(own[single], partners[single], places[single], size)
                )
                alive[own[single]] = False
                soft[partners[single]] = True
                ends, places = (ends[0][~single], ends[1][~single]), places[~single]
        columns, rows = np.flatnonzero(alive[: self.width]), np.flatnonzero(alive[self.width :])
        self.M, self._alive = M, (rows, columns)
        rest, rows = M.rows(rows).columns(columns), self.width + rows
        self._elimination: Eliminator | None = None
        self._loaded = self._flipped = False
        if M.copies == 1:
            forms = [PlacedForm(form.matrix, form.right[:, columns]) for form in forms]
            self._choose_plan(rest, (rows, columns), soft, forms, flip)
        else:
            self._choose_blocks(rest, (rows, columns), soft, flip)

    def _choose_blocks(
        self, rest: LinearMap, alive: tuple[Array, Array], soft: Array, flip: bool
    ) -> None:
        rows, columns = alive
        # A free column would be eliminated by a pivot that is only its regularisation.
        flip &= int(np.count_nonzero(~soft[columns])) <= FEW_MORE * rest.copies
        if blocks := flip and blocks_of_rows(rest):
            self._flipped, rest, rows, columns = True, transpose_by_copies(rest), columns, rows
        elif not (blocks := blocks_of(rest)):
            raise NoBlocks
        self._elimination, self.flops = ByCopies(blocks, ~soft[rows]), blocks.flops
        self._kept, self._eliminated, self._rest = as_slice(columns), as_slice(rows), rest
        self.penalised = rows[:0]

    def _choose_plan(
        self,
        rest: LinearMap,
        alive: tuple[Array, Array],
        soft: Array,
        forms: list[PlacedForm],
        flip: bool,
    ) -> None:
        rows, columns = alive
        self._plan = Plan.best(rest, ~soft[rows], forms)
        other = None
        if flip and not (forms or bands_of(self.M)) and len(columns) > ALL_CORE:
            other = Plan.best(flat_transpose(rest), ~soft[columns], [])
        least = min(self._plan.flops, other.flops if other else np.inf)
        if sparser := flip and Plan.by_cliques(rest, ~soft[rows], forms, least):
            self._plan = sparser
        elif other and other.safe_flops < self._plan.safe_flops:
            self._plan, self._flipped, columns, rows = other, True, rows, columns
        self._kept, self._eliminated = as_slice(columns), as_slice(rows)
        self._rest, self.flops = flat_transpose(rest) if self._flipped else rest, self._plan.flops
        self.penalised = rows[~soft[rows] & ~self._plan.border]  # indices into [x, y]
        chained = len(self.penalised) and not forms
        widest = (self.flops / BAND_EFFORT / max(sum(rest.shape), 1)) ** 0.5  # of a band that pays
        costly = self.flops > COSTLY_FLOPS and are_constant(forms, min(widest, WIDEST_CLIQUE))
        if (chained or costly) and not rest.products:
            banded = BandedSaddle(self._rest.sparse, forms)
            affordable = self._plan.in_arrays and banded.flops < PIVOTING_PREMIUM * self.flops
            for_accuracy = chained and (affordable or banded.band <= WIDEST_BAND)
            if for_accuracy or (costly and banded.flops < self.flops):
                self._elimination, self.penalised, self.flops = banded, rows[:0], banded.flops

    def load(self, M: LinearMap) -> bool:
        """Take new values, unless their pattern is another."""
        covers = np.concatenate(covered(M, object)[::-1])
        if (covers & ~self._held).any() or not same_pattern(M.sparse, self.M.sparse):
            return False
        rest = M.rows(self._alive[0]).columns(self._alive[1])
        flip = transpose_by_copies if isinstance(self._elimination, ByCopies) else flat_transpose
        self.M, self._rest, self._loaded = M, flip(rest) if self._flipped else rest, False
        return True

    @property
    def too_large(self) -> bool:
        return self.flops == np.inf

    @property
    def general_cost(self) -> float:
        """Of a factor with its fill, in dense flops; zero if it is banded or in blocks."""
        elimination = self._loaded_elimination()
        return (
            self.flops + elimination.general_cost if isinstance(elimination, Elimination) else 0.0
        )

    def is_within(self, flops: float) -> bool:
        """Whether its factor is banded or in fronts, and takes fewer than those."""
        if self.flops >= flops:
            return False
        elimination = self._loaded_elimination()
        return not isinstance(elimination, Elimination) or elimination.is_within(flops)

    def pivot(self) -> bool:
        """Change to an LU factor, which does not square the condition number, if a band allows."""
        rest, done = self._rest, isinstance(self._elimination, BandedSaddle)
        possible = not (done or rest.products or self._plan.forms)
        if possible and (banded := BandedSaddle(rest.sparse)).band <= WIDEST_BAND:
            self._elimination, self._loaded, self.penalised = banded, False, self.penalised[:0]
        return isinstance(self._elimination, BandedSaddle)

    def _loaded_elimination(self) -> Eliminator:
        self._elimination = self._elimination or Elimination(self._plan, self._rest)
        if not self._loaded:
            self._elimination.load(self._rest)
            self._values = [self.M.sparse.data[single.places] for single in self._singletons]
            self._loaded = True
        return self._elimination

    def factor(self, d: Array, e: Array, forms: Sequence[Form] = ()) -> Solve:
        """The solver takes vectors, or blocks of them."""
        elimination = self._loaded_elimination()
        pivots, ratios = np.concatenate([d, -e]), []
        for single, values in zip(self._singletons, self._values, strict=True):
            ratios.append(values / pivots[single.own])
            single.subtract(pivots, values * ratios[-1])
        # With its sign changed, the system is of the same kind with x and y swapped.
        sign, kept, eliminated = -1 if self._flipped else 1, self._kept, self._eliminated
        inner = elimination.factor(sign * pivots[kept], -sign * pivots[eliminated], forms)

        def solve(p: Array, q: Array) -> tuple[Array, Array]:
            w = np.concatenate([p, q])
            shape = (-1,) + (1,) * (w.ndim - 1)
            for single, ratio in zip(self._singletons, ratios, strict=True):
                single.subtract(w, ratio.reshape(shape) * w[single.own])
            if self._flipped:
                w[kept], other = inner(-w[kept], w[eliminated])
                w[eliminated] = -other
            else:
                w[kept], w[eliminated] = inner(w[kept], w[eliminated])
            for single, ratio in zip(self._singletons[::-1], ratios[::-1], strict=True):
                scaled_side = w[single.own] / pivots[single.own].reshape(shape)
                w[single.own] = scaled_side - ratio.reshape(shape) * w[single.partners]
            return w[: self.width], w[self.width :]

        return solve

    def inverse_on(self, columns: Array) -> Array:
        """The last factor's inverse on the columns of a dense form whose values change."""
        assert isinstance(self._elimination, Elimination)
        return self._elimination.inverse_on(np.searchsorted(self._alive[1], columns))
