"""Systems ``[[diag(d) + forms, M.T], [M, -diag(e)]] @ [x, y] = [p, q]`` with a fixed M.

Columns and rows with a single entry are peeled off exactly. Slacks go that way, whether they were
lifted or written by hand. The rest is eliminated from whichever side is cheaper.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from .arrays import Array, as_slice, entry_rows, selector
from .banded_saddle import WIDEST_BAND, BandedSaddle
from .elimination import ALL_CORE, Elimination, Form, Plan, SaddleSolve
from .factored import Factored

MOST_PEELS = 4  # rounds; a chain would otherwise be peeled a link at a time


class _Peel:
    """Unknowns that each meet one partner, through ``values``."""

    def __init__(self, own: Array, partners: Array, values: Array, size: int) -> None:
        order = np.argsort(own, kind="stable")
        own, partners, self.values = own[order], partners[order], values[order]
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
    """``free`` marks where d is only a regularisation, and ``stiff`` where e is."""

    def __init__(
        self, M: Factored, forms: Sequence[Form], free: Array, stiff: Array, *, signed: bool = False
    ) -> None:
        """With ``signed``, e may be negative on rows that only bend a definite matrix."""
        height, self.width = M.shape
        size = self.width + height
        alive, soft = np.ones(size, bool), ~np.concatenate([free, stiff])
        held = np.concatenate([M.dense_columns, M.dense_rows])
        for band in M.bands:
            held[band.right.indices] = held[self.width + entry_rows(band.left)] = True
        for form in forms:
            held[form.right.indices] = True
        ends, values = (M.sparse.indices, self.width + entry_rows(M.sparse)), M.sparse.data
        self._peels = []
        for side in (1, 0) * (MOST_PEELS // 2) + (1,):
            own, partners = ends[side], ends[1 - side]
            single = ((np.bincount(own, minlength=size) == 1) & ~held)[own]
            if single.any():
                self._peels.append(_Peel(own[single], partners[single], values[single], size))
                alive[own[single]] = False
                soft[partners[single]] = True
                ends, values = (ends[0][~single], ends[1][~single]), values[~single]
        columns, rows = np.flatnonzero(alive[: self.width]), np.flatnonzero(alive[self.width :])
        rest, rows = M.rows(rows).columns(columns), self.width + rows
        forms = [Form(form.matrix, form.right[:, columns]) for form in forms]
        self._plan, self._flipped = Plan(rest, ~soft[rows], forms), False
        if not (forms or signed or M.bands) and len(columns) > ALL_CORE:
            other = Plan(rest.T, ~soft[columns], [])
            if other.flops < self._plan.flops:
                self._plan, self._flipped, columns, rows = other, True, rows, columns
        self._kept, self._eliminated = as_slice(columns), as_slice(rows)
        self.flops, self._banded = self._plan.flops, None
        self.penalised = rows[~soft[rows] & ~self._plan.border]  # indices into [x, y]
        if len(self.penalised) and not (forms or rest.parts or M.bands):
            banded = BandedSaddle(self._plan.M.sparse)
            if banded.band <= WIDEST_BAND:
                self._banded, self.penalised = banded, rows[:0]

    @cached_property
    def _elimination(self) -> Elimination | BandedSaddle:
        return self._banded or Elimination(self._plan)

    @property
    def sparse_flops(self) -> float:
        """What the last factor spent outside any band or dense block, which no plan foresees."""
        made = vars(self).get("_elimination")
        return made.sparse_flops if isinstance(made, Elimination) else 0.0

    def factor(self, d: Array, e: Array, factors: Sequence[float] = ()) -> SaddleSolve:
        """The solver takes vectors, or blocks of them."""
        pivots, ratios = np.concatenate([d, -e]), []
        for peel in self._peels:
            ratios.append(peel.values / pivots[peel.own])
            peel.subtract(pivots, peel.values * ratios[-1])
        # With its sign changed, the system is of the same kind with x and y swapped.
        sign, kept, eliminated = -1 if self._flipped else 1, self._kept, self._eliminated
        inner = self._elimination.factor(sign * pivots[kept], -sign * pivots[eliminated], factors)

        def solve(p: Array, q: Array) -> tuple[Array, Array]:
            w = np.concatenate([p, q])
            shape = (-1,) + (1,) * (w.ndim - 1)
            for peel, ratio in zip(self._peels, ratios, strict=True):
                peel.subtract(w, ratio.reshape(shape) * w[peel.own])
            if self._flipped:
                w[kept], other = inner(-w[kept], w[eliminated])
                w[eliminated] = -other
            else:
                w[kept], w[eliminated] = inner(w[kept], w[eliminated])
            for peel, ratio in zip(self._peels[::-1], ratios[::-1], strict=True):
                scaled_side = w[peel.own] / pivots[peel.own].reshape(shape)
                w[peel.own] = scaled_side - ratio.reshape(shape) * w[peel.partners]
            return w[: self.width], w[self.width :]

        return solve
