"""Solve ``[[diag(d) + forms, M.T], [M, -diag(e)]]`` by eliminating the rows of M.

Sparse columns go next, through a diagonal, banded or sparse factor. What is left is the dense
Gram matrix of the core columns. A few rows that would spoil this border it instead.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from .arrays import Array, Matrix, Sparse, as_slice, dense, entry_rows, scaled
from .dense_systems import LEAST_JITTER, lu, screened_cholesky
from .factored import DenseGram, Factored, Placer
from .sparse_gram import SparseGram
from .sparse_systems import Solve

ALL_CORE = 120  # columns, up to which a dense factor is the fastest whatever the pattern
LONG = 40  # nonzeros, past which a column joins the core, and a row the border
MOST_DENSE = 6000  # columns in the core, or rows in the border
BAND_PASSES = 3  # one for the factor of a band, and two for forming it
FEW_STIFF = 200  # equalities that border the system; more are a steep penalty inside it
# The cost of sparse work, in dense flops.
PER_PAIR, PER_COLUMN, PER_SOLVE, PENALTY_REFINEMENT = 300, 3000, 300, 3


SaddleSolve = Callable[[Array, Array], tuple[Array, Array]]


class Form(NamedTuple):
    """The quadratic form ``right.T @ matrix @ right``, with a factor that may change."""

    matrix: Matrix
    right: Sparse


class Plan:
    """Which columns are core and which rows border, and about how many flops a factor takes."""

    def __init__(self, M: Factored, stiff: Array, forms: Sequence[Form]) -> None:
        (height, width), sparse = M.shape, M.sparse
        core = M.dense_columns | (width <= ALL_CORE and not M.bands)
        for form in forms:
            core[form.right.indices] |= not sp.issparse(form.matrix)
        long = ~core & (np.bincount(sparse.indices, minlength=width) > LONG)
        core |= long & (long.sum() <= MOST_DENSE)
        rows = entry_rows(sparse)
        local = np.bincount(rows[~core[sparse.indices]], minlength=height)
        in_core = np.diff(sparse.indptr) - local + M.dense_rows * float(M.dense_columns.sum())
        border = local > LONG
        border |= stiff & (stiff.sum() <= FEW_STIFF or stiff.sum() <= core.sum())
        self.M, self.forms, self.core, self.border = M, forms, core, border
        k, n, extra = float(core.sum()), float((~core).sum()), float(border.sum())
        local, in_core = local[~border].astype(float), in_core[~border]
        self.flops = (
            k**3 / 3
            + np.minimum(in_core**2 * np.where(M.dense_rows[~border], 1, PER_PAIR), k * k).sum()
        )
        self.flops += PER_PAIR * local @ local + PER_COLUMN * n
        self.flops += extra * (2 * k * k + PER_SOLVE * n + 2 * extra * (k + n) + extra**2)
        self.flops += n * k * (2 * k + PER_SOLVE) * (local.max(initial=0) > 1)
        self.flops *= PENALTY_REFINEMENT if (stiff & ~border).any() else 1
        usable = max(k, extra) <= MOST_DENSE
        for left, kernel, right in M.bands:
            self.flops += BAND_PASSES * n * len(kernel.kernel) ** 2
            # A band's rows must meet no other sparse column, and its columns must stay sparse.
            shared = np.diff(left.indptr)[~border] * (
                local + sum(np.diff(b.left.indptr)[~border] for b in M.bands) - 1
            )
            usable &= not (core[right.indices].any() or shared.any())
        if not usable:
            self.flops = np.inf


class Elimination:
    def __init__(self, plan: Plan) -> None:
        M = plan.M
        inner, border = np.flatnonzero(~plan.border), np.flatnonzero(plan.border)
        core, local = np.flatnonzero(plan.core), np.flatnonzero(~plan.core)
        self._inner, self._border, self._core, self._local = map(
            as_slice, (inner, border, core, local)
        )
        self._rows = M.rows(inner)
        self._F = M.rows(border).to_dense() if len(border) else np.zeros((0, M.shape[1]))
        self._C, self._B = self._rows.columns(core), self._rows.columns(local)
        self._gram = DenseGram(self._C) if len(core) else None
        self._dense_forms, sparse_forms = {}, {}
        for k, (matrix, right) in enumerate(plan.forms):
            if sp.issparse(matrix):
                sparse_forms[k] = sp.csr_array(right.T @ matrix @ right)
            else:
                self._dense_forms[k] = matrix, Placer(right[:, core])
        self._sparse_forms = {
            k: (form[core][:, core], form[local][:, core]) for k, form in sparse_forms.items()
        }
        band = max((len(band.core.kernel) - 1 for band in self._B.bands), default=0)
        local_forms = [form[local][:, local] for form in sparse_forms.values()]
        self._sparse = SparseGram(self._B.sparse, local_forms, band) if len(local) else None

    @property
    def sparse_flops(self) -> float:
        return self._sparse.flops if self._sparse else 0.0

    def factor(self, d: Array, e: Array, factors: Sequence[float]) -> SaddleSolve:
        inner, border, F = self._inner, self._border, self._F
        without_border = self._without_border(d, 1 / e[inner], factors)
        if not len(F):
            return without_border
        bent = without_border(F.T, np.zeros((self._rows.shape[0], len(F))))
        schur = lu(F @ bent[0] + np.diag(e[border]))

        def solve(p: Array, q: Array) -> tuple[Array, Array]:
            y = np.empty_like(q)
            x, y[inner] = without_border(p, q[inner])
            y[border] = schur(F @ x - q[border])
            y[inner] -= bent[1] @ y[border]
            return x - bent[0] @ y[border], y

        return solve

    def _without_border(self, d: Array, weights: Array, factors: Sequence[float]) -> SaddleSolve:
        """Each solve reads the dense data twice."""
        core, local, C, B = self._core, self._local, self._C, self._B
        entries = self._local_entries(d, weights, factors)
        solve_local = self._sparse.factor(entries) if self._sparse else None
        crosses = [factors[k] * cross for k, (_, cross) in self._sparse_forms.items()]
        solve_core = None
        if self._gram:
            matrix = self._core_matrix(self._gram, weights, entries, solve_local, crosses)
            solve_core = self._core_factor(matrix, d, factors)

        def weighted(values: Array) -> Array:
            return (weights * values.T).T

        def solve(p: Array, q: Array) -> tuple[Array, Array]:
            x, y = np.empty_like(p), -weighted(q)
            if solve_local:
                x[local] = solve_local(p[local] - B.T @ y)
                y += weighted(B @ x[local])
            if solve_core:
                x[core] = solve_core(
                    p[core] - C.T @ y - sum(cross.T @ x[local] for cross in crosses)
                )
                pull = weighted(C @ x[core])
                y += pull
                if solve_local:
                    change = solve_local(B.T @ pull + sum(cross @ x[core] for cross in crosses))
                    x[local] -= change
                    y -= weighted(B @ change)
            return x, y

        return solve

    def _local_entries(self, d: Array, weights: Array, factors: Sequence[float]) -> Array:
        if not self._sparse:
            return np.zeros(0)
        entries = self._sparse.entries(
            d[self._local], weights, [factors[k] for k in self._sparse_forms]
        )
        for left, core, right in self._B.bands:
            band = core.gram_band(weights @ left.power(2))
            entries.reshape(self._sparse.size, -1)[as_slice(right.indices), : band.shape[1]] += band
        return entries

    def _core_matrix(
        self,
        gram: DenseGram,
        weights: Array,
        entries: Array,
        solve_local: Solve | None,
        crosses: list[Sparse],
    ) -> Array:
        """What the rows add to the core, once the sparse columns are eliminated."""
        if not (self._sparse and solve_local):
            return gram(weights)
        weighted = scaled(self._B.T.sparse, columns=weights)
        if not (self._sparse.band or crosses):
            return gram(weights, scaled(self._B.sparse, weights, 1 / entries) @ weighted)
        if self._B.bands:
            coupling = self._B.T @ scaled(self._C.to_dense(), weights)
        else:
            coupling = self._C.to_dense(weighted)
        coupling = coupling + sum(map(dense, crosses))
        return gram(weights) - coupling.T @ solve_local(coupling)

    def _core_factor(self, matrix: Array, d: Array, factors: Sequence[float]) -> Solve:
        for k, (form, placer) in self._dense_forms.items():
            placer.add(matrix, form, factors[k])
        for k, (form, _) in self._sparse_forms.items():
            matrix += factors[k] * form
        places = np.diag_indices(len(matrix))
        own = np.maximum(matrix[places], 0)
        matrix[places] = own * (1 + LEAST_JITTER) + d[self._core]
        return screened_cholesky(matrix, own / d[self._core])
