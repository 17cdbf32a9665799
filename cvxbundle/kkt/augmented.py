"""The back end for any mix of sparse and dense data, with regularisation and refinement."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cache, partial
from typing import NamedTuple

import numpy as np
from scipy.linalg import LinAlgError

from ..linalg.arrays import Array, Form, as_permutation, concatenate, dense, selector
from ..linalg.cores import DenseCore
from ..linalg.flat import covered, flattened
from ..linalg.gram import signed_syrk
from ..linalg.linear import LinearMap
from .block_angular import BlockAngular
from .copies import FEWEST_COPIES
from .interface import Bordered, Condensed, Scalings, Solve
from .plan import ALL_CORE, COSTLY_FLOPS, MOST_DENSE, PlacedForm
from .saddle import NoBlocks, Saddle
from .unfolded import Unfolded, is_thin

# Shares of ``scales``. They define a factor where x or y is not unique; refinement undoes them.
REGULARISATION, PENALTY_REGULARISATION = 1e-12, 1e-9
CURVED_SHARE = 1e-6  # of the former, where a column has a curvature of its own, perhaps a small one
# A penalty's weight cancels when the sparse columns of its row go. If that leaves only rounding,
# those columns are soft, and such a share is still small beside them. With no penalty, a
# factor that fails has its regularisation raised by the same factors.
SOFTER_PENALTIES = 1e-6, 1e-3
# Its rounding may also stall refinement, at so many times what is allowed. If that is so many times
# the error in the rows, which grows as the penalty softens, later factors take the first of those.
STALLED, LOPSIDED = 10, 1e4
PIVOTED_REGULARISATION = 1e-22  # with an LU factor, where refinement cannot undo more
FEW_ROWS = 24  # changing rows that border the factor; more enter it
MOST_BORDERING = 3 * FEW_ROWS  # of all terms together
CONDENSED_SHARE = 1 / 3  # of nonzeros in their columns, from which those are taken as one array
FEW_COLUMNS = 1000  # whose dense factor is not costly
MOST_REFINEMENTS = 4
SOFTEST = 1e-150  # the weight of a row that has none
Analysis = Saddle | BlockAngular | Unfolded


class Scales(NamedTuple):
    """The usual sizes of the diagonal's entries, and the mask of the columns that f curves."""

    sizes: Array
    curved: Array


def _by_copies(M: LinearMap, free: Array, equalities: Array, flip: bool) -> Saddle | None:
    with suppress(NoBlocks):
        return Saddle(M, [], free, equalities, flip=flip) if M.copies >= FEWEST_COPIES else None
    return None


def _cheapest(
    M: LinearMap, forms: Sequence[PlacedForm], free: Array, equalities: Array, *, flip: bool
) -> Saddle | BlockAngular:
    """With few columns besides slacks, a search for blocks would cost more than it could save."""
    saddle = cache(partial(Saddle, M, forms, free, equalities, flip=flip))
    if np.count_nonzero(M.column_counts > 1) <= FEW_COLUMNS and saddle().flops < COSTLY_FLOPS:
        return saddle()
    blocks = BlockAngular.found(M, forms, free, equalities, lambda flops: saddle().is_within(flops))
    return blocks or saddle()


class AugmentedKKT:
    """``free`` marks the columns where P is zero, and ``equalities`` the rows where W is infinite.

    P must be diagonal: the caller gives any low-rank part as rows.
    """

    def __init__(
        self,
        M: LinearMap,
        forms: Sequence[PlacedForm],
        free: Array,
        equalities: Array,
        *,
        flip: bool = True,
    ) -> None:
        self._fixed, self._forms, self._free = M, forms, free
        by_copies = None if forms else _by_copies(M, free, equalities, flip)
        self.used = self.saddle = by_copies or self._analysed(flattened(M), forms, equalities, flip)
        self._equalities = equalities
        self._with_form: tuple[Array, Analysis] | None = None  # and the columns of that form
        self._extended: dict[tuple[int, bool], Analysis] = {}
        self._flip, self._regularisation, self._sharpened = flip, REGULARISATION, False
        self._softened = False

    @property
    def flops(self) -> float:
        """About the work of a step, in dense ones; inf if the factor is too large."""
        saddle = self.saddle
        return np.inf if saddle.too_large else max(saddle.flops, saddle.general_cost)

    def sharpen(self) -> None:
        """For long chains of differences, whose least eigenvalue lies below the regularisation."""
        if not self._sharpened and self.used is self.saddle and isinstance(self.saddle, Saddle):
            self._sharpened = True
            self._regularisation = PIVOTED_REGULARISATION if self.saddle.pivot() else REGULARISATION

    def _analysed(
        self, M: LinearMap, forms: Sequence[PlacedForm], equalities: Array, flip: bool
    ) -> Analysis:
        analyse = partial(_cheapest, flip=flip)
        structure = M, forms, self._free, equalities
        return (
            Unfolded(*structure, analyse) if any(map(is_thin, M.products)) else analyse(*structure)
        )

    def factor(self, scalings: Scalings, scales: Scales | None = None) -> Solve:
        """Without ``scales``, no regularisation is added."""
        *shares, last = (PENALTY_REGULARISATION, *SOFTER_PENALTIES)[self._softened :]
        for share in shares:
            try:
                return self._factor(scalings, scales, share)
            except LinAlgError:
                if scales is None:
                    raise
        return self._factor(scalings, scales, last)

    def _factor(self, scalings: Scalings, scales: Scales | None, penalty_share: float) -> Solve:
        weights, (height, width) = scalings.weights, self._fixed.shape
        rows = list(scalings.rows)
        if weights.vectors is not None and weights.weights is not None:
            rows.append((self._fixed.premultiplied(weights.vectors), weights.weights))
        in_border = sum(len(own) for _, own in rows if len(own) <= FEW_ROWS)
        longest = FEW_ROWS if in_border <= MOST_BORDERING else 0
        many = [linear for linear, own in rows if len(own) > longest]
        few = [row for linear, own in rows if len(own) <= longest for row in linear.to_rows()]
        every, self._d = weights.diagonal, scalings.primal.diagonal
        self._order: Array | slice = slice(None)
        self._back: Array | slice = slice(None)
        if rows:
            last = [np.zeros(height), *(np.full(len(w), len(w) <= longest) for _, w in rows)]
            order = np.argsort(np.concatenate(last), kind="stable")
            self._order, self._back = as_permutation(order)
            every = concatenate([every, *(own for _, own in rows)])[self._order]
        self._e = 1 / np.where(abs(every) > SOFTEST, every, SOFTEST)
        self._few, self._factors = np.reshape(few, (len(few), width)), scalings.forms
        cut = len(every) - len(few)
        condensed = self._condensed(many) if many and self._e[height:cut].all() else None
        if not condensed:
            self.used = self._with_rows(many, self._e[:cut]) if many else self.saddle
        self._parts = [self.used.M]

        d, e, saddle = self._d, self._e, self.used
        if scales is not None:
            sizes = scales.sizes
            sizes = np.append(sizes[:width], sizes[width:][self._order]) if rows else sizes
            softer = 1 if len(saddle.penalised) else penalty_share / PENALTY_REGULARISATION
            extra = softer * self._regularisation * sizes
            extra[:width][scales.curved] *= CURVED_SHARE
            extra[saddle.penalised] = penalty_share * sizes[saddle.penalised]
            d, e = d + extra[:width], e + extra[width:]
        if condensed:
            (array, columns), own = condensed, 1 / e[height:cut]
            self._parts.append(LinearMap(selector(columns, width)).through(DenseCore(array)))
            forms = [*self._factors, Form(signed_syrk(array, np.arange(len(columns)), own))]
            inner: Solve = Condensed(saddle.factor(d, e[:height], forms), self._parts[1], own)
        else:
            inner = saddle.factor(d, e[:cut], self._factors)
        self._solve = Bordered(inner, cut, self._few, e[cut:])
        return self.solve

    def _condensed(self, many: list[LinearMap]) -> tuple[Array, Array] | None:
        """Rows that are dense in their columns, as an array and those. They enter as a form.

        M then stays loaded, which with many cones is most of the work.
        """
        rows = LinearMap.stack(many, self._fixed.shape[1])
        read = rows.column_counts > 0
        if not (self._with_form and read[self._with_form[0]].sum() == read.sum()):
            columns = np.flatnonzero(read)
            full = rows.written_out >= CONDENSED_SHARE * rows.shape[0] * len(columns)
            # With fewer rows than that, they had better border the factor.
            tall = min(max(rows.shape[0], covered(self.saddle.M)[0].sum()), MOST_DENSE)
            if not 0 < len(columns) <= max(full * tall, ALL_CORE):
                return None
            forms = [*self._forms, PlacedForm(np.empty((0, 0)), selector(columns, len(read)))]
            M = flattened(self.saddle.M) if self.saddle.M.copies > 1 else self.saddle.M
            self._with_form = columns, self._analysed(M, forms, self._equalities, False)
        columns, self.used = self._with_form
        return dense(flattened(rows.columns(columns), bands=False).to_matrix()), columns

    def inverse_on(self, columns: Array) -> Array:
        """The last factor's inverse on the columns of a dense form whose values change."""
        assert not isinstance(self.used, BlockAngular)
        return self._solve.inverse_on(columns, self.used.inverse_on(columns))

    def _still_by_copies(self, M: LinearMap, e: Array, key: tuple[int, bool]) -> Analysis | None:
        """With the new rows in the blocks or in their border, if that beats one dense factor."""
        known = self._extended.get(key)
        if known and (known.M.copies == 1 or known.load(M)):
            return known if known.M.copies > 1 else None
        self._extended.pop(key, None)
        blocks = _by_copies(M, self._free, e == 0, self._flip and not key[1])
        order = float((M.column_counts > 1).sum())
        if blocks and blocks.flops < order**3 / 3:
            self._extended[key] = blocks
        return self._extended.get(key)

    def _with_rows(self, many: list[LinearMap], e: Array) -> Analysis:
        """The analysis of M with these rows is kept, for as long as their pattern does not grow."""
        M = LinearMap.stack([self.saddle.M, *many], self._fixed.shape[1])
        key = len(e), bool((e < 0).any() or (self._d < 0).any())
        if self.saddle.M.copies > 1 and (blocks := self._still_by_copies(M, e, key)):
            return blocks
        M = flattened(M)
        if known := self._extended.get(key):
            if known.load(M):
                return known
            room = known.M.sparse.copy()
            room.data[:] = 1e-300  # SciPy would drop a true zero
            if known.load(M := LinearMap(M.sparse + room, M.products)):
                return known
        flip = self._flip and not key[1]  # rows with negative weights must be eliminated
        self._extended[key] = self._analysed(M, self._forms, e == 0, flip)
        return self._extended[key]

    def _residuals(self, x: Array, y: Array, p: Array, q: Array) -> tuple[Array, Array]:
        p, images, cut = p - self._d * x, [], 0
        for M in self._parts:
            p -= M.adjoint(y[cut : (cut := cut + M.shape[0])])
            images.append(M @ x)
        for (_, right), form in zip(self._forms, self._factors, strict=True):
            p -= right.T @ (form @ (right @ x))
        if len(self._few):
            p -= y[cut:] @ self._few
            images.append(self._few @ x)
        return p, q - np.concatenate(images) + self._e * y

    def _unrefined(self, p: Array, q: Array, excess: float) -> tuple[Array, Array]:
        """For sides that are so many times the residuals that are allowed."""
        return self._solve(p, q)

    def solve(
        self, p: Array, q: Array, excess: Callable[[Array, Array], float] | None = None
    ) -> tuple[Array, Array]:
        """With the last factor. It refines until ``excess`` of the residuals is at most one."""
        q, error = q[self._order], np.inf
        x, y = self._unrefined(p, q, error)
        for _ in range(MOST_REFINEMENTS if excess else 0):
            residuals = self._residuals(x, y, p, q)
            previous, error = error, excess(*residuals) if excess else 0
            if not 1 < error < previous / 2:
                if excess and error > STALLED and len(self.used.penalised):
                    self._softened |= error > LOPSIDED * excess(0 * residuals[0], residuals[1])
                break
            dx, dy = self._unrefined(*residuals, error)
            x, y = x + dx, y + dy
        return x, y[self._back]
