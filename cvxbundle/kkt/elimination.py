"""Solve ``[[diag(d) + forms, M.T], [M, -diag(e)]]`` by eliminating the rows of M.

Sparse columns go next, through a diagonal, banded or sparse factor. What is left is the dense
Gram matrix of the core columns. A few rows that would spoil this, the border, come last,
together with the columns that only they read.
"""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ..linalg.arrays import (
    Array,
    Form,
    Matrix,
    Sparse,
    as_permutation,
    as_slice,
    concatenate,
    dense,
    scaled,
    sparse_product,
    transposed,
    without_rows,
)
from ..linalg.flat import bands_of, merged
from ..linalg.gram import Gram, Placer, UpdatedGram, signed_syrk
from ..linalg.like_rows import DENSE_SHARE
from ..linalg.linear import LinearMap
from .cholesky import LEAST_JITTER, Inverse, cholesky, lu, screened_cholesky
from .interface import Solve
from .plan import Plan, only_in_border
from .sparse import SparseCholesky

SHORT_COLUMN = 4  # entries, as an epigraph variable has


class _Border(NamedTuple):
    """Its rows once the sparse columns are eliminated, and how x moves with their multipliers."""

    on_core: Array
    local: Matrix
    core: Array
    inverse: Inverse  # of their Schur complement, with the columns that only they read


class Elimination:
    def __init__(self, plan: Plan, M: LinearMap) -> None:
        self._plan = plan
        self._solve_core: Inverse | None
        self._sparse: SparseCholesky | None = None
        self._gram: Gram | None = None
        outer = only_in_border(M, plan.border, plan.forms)
        core, local = np.flatnonzero(plan.core & ~outer), np.flatnonzero(~plan.core & ~outer)
        self._columns, self._outer = (core, local), np.flatnonzero(outer)
        self._core, self._local = as_slice(core), as_slice(local)
        self._order = as_permutation(np.argsort(plan.border, kind="stable"))
        inner = np.flatnonzero(~plan.border)
        self._cliques = [
            (np.searchsorted(inner, rows), np.searchsorted(local, columns))
            for rows, columns in plan.cliques
        ]
        self._placers, self._sparse_forms = {}, {}
        self._clique_forms = dict[
            int, tuple[Array, Array]
        ]()  # their columns, and the form on those
        for k, (matrix, right) in enumerate(plan.forms):
            if plan.in_cliques and not sp.issparse(matrix):
                columns = np.unique(right.indices)
                Placer(right[:, columns]).add(form := np.zeros((len(columns),) * 2), matrix)
                self._clique_forms[k] = np.searchsorted(local, columns), form
            elif sp.issparse(matrix):
                form = sp.csr_array(right.T @ matrix @ right)
                rows = form[local]
                self._sparse_forms[k] = form[core][:, core], rows[:, core], rows[:, local]
            else:
                self._placers[k] = Placer(right[:, core])

    def load(self, M: LinearMap) -> None:
        (core, local), border = self._columns, self._plan.border
        rows = M.rows(np.flatnonzero(~border))
        if border.any():
            F = M.rows(np.flatnonzero(border))
            self._F_core = dense(F.columns(core).to_matrix())
            self._F_outer = dense(F.columns(self._outer).to_matrix())
            own = F.columns(local)
            few = not own.products and own.entries < DENSE_SHARE * np.prod(own.shape)
            self._F_local = own.sparse if few else dense(own.to_matrix())
        self._C, self._B = rows.columns(core), rows.columns(local)
        self._C = merged(self._C)
        self._gram = Gram(self._C, self._gram) if len(core) else None
        self._grams, plain = list[tuple[Array, UpdatedGram]](), self._B.sparse
        for i, j in (cliques := self._cliques):
            array = dense(self._B.rows(i).columns(j).to_matrix())
            self._grams.append((i, UpdatedGram(partial(signed_syrk, array, np.arange(len(j))))))
        if cliques:
            taken = concatenate([rows for rows, _ in cliques], int)
            plain = without_rows(plain, np.bincount(taken, minlength=plain.shape[0]) > 0)
        if len(local) and not self._sparse:
            band = max((len(core.kernel) - 1 for _, core, _ in bands_of(self._B)), default=0)
            forms = [form for *_, form in self._sparse_forms.values()]
            indices = [j for _, j in cliques] + [j for j, _ in self._clique_forms.values()]
            self._sparse = SparseCholesky(plain, forms, band, indices)
        if self._sparse:
            self._sparse.load(plain)
            self._B_transposed = transposed(self._B.sparse)
            counts = np.diff(self._B_transposed.indptr).astype(float)
            # Eliminating a column ties each two of its rows, which may be more than the coupling.
            ties = counts @ counts
            self._has_long_columns = ties > max(SHORT_COLUMN * counts.sum(), len(local) * len(core))

    @property
    def general_cost(self) -> float:
        return self._sparse.general_cost if self._sparse else 0.0

    def is_within(self, flops: float) -> bool:
        """Whether the factor of any sparse columns takes fewer dense flops."""
        return not self._sparse or self._sparse.is_within(flops)

    def factor(self, d: Array, e: Array, forms: Sequence[Form]) -> Solve:
        """Each solve reads the dense data twice."""
        core, local, C, B = self._core, self._local, self._C, self._B
        (order, back), height = self._order, C.shape[0]
        weights, e, outer = 1 / e[order][:height], e[order][height:], self._outer
        entries = self._local_entries(d, weights, forms)
        cliques = [gram(weights[rows]) for rows, gram in self._grams]
        cliques += [forms[k].factor * form for k, (_, form) in self._clique_forms.items()]
        solve_local = self._sparse.factor(entries, cliques) if self._sparse else None
        crosses = [forms[k].factor * cross for k, (_, cross, _) in self._sparse_forms.items()]
        inverse = None
        if self._sparse and solve_local and not crosses and (self._gram or len(e)):
            inverse = self._sparse.sparse_inverse(entries, solve_local)
        self._solve_core = solve_core = None
        if self._gram:
            matrix = self._core_matrix(weights, solve_local, inverse, crosses)
            semidefinite = min(weights.min(initial=0), d[core].min()) >= 0
            self._solve_core = solve_core = self._core_factor(matrix, d, forms, semidefinite)
        self._border = border = (
            self._bordered(weights, d, e, solve_local, inverse, crosses) if len(e) else None
        )

        def weighted(values: Array) -> Array:
            return (weights * values.T).T

        def solve(p: Array, q: Array) -> tuple[Array, Array]:
            q = q[order]
            x, y, last = np.empty_like(p), -weighted(q[:height]), q[height:]
            if solve_local:
                x[local] = solve_local(p[local] - B.adjoint(y))
                y += weighted(B @ x[local])
            if solve_core:
                x[core] = solve_core(
                    p[core] - C.adjoint(y) - sum(cross.T @ x[local] for cross in crosses)
                )
            change: Array | None = None
            if border:
                missed = self._F_local @ x[local] + border.on_core @ x[core] - last
                both = border.inverse(np.concatenate([missed, p[outer]]))
                last, x[outer] = both[: len(e)], -both[len(e) :]
                x[core] -= border.core @ last
                change = border.local @ last
            if solve_core:
                pull = weighted(C @ x[core])
                y += pull
                if solve_local:
                    own = solve_local(B.adjoint(pull) + sum(cross @ x[core] for cross in crosses))
                    change = own if change is None else own + change
            if solve_local and change is not None:
                x[local] -= change
                y -= weighted(B @ change)
            return x, (np.concatenate([y, last])[back] if border else y)

        return solve

    def inverse_on(self, columns: Array) -> Array:
        """The last factor's inverse on those columns of the core. It reads no data."""
        assert self._solve_core
        core = self._columns[0]
        places = np.searchsorted(core, columns)
        inner = self._solve_core(np.eye(len(core))[:, places])[places]
        if not self._border:
            return inner
        part = np.pad(self._border.core[places], [(0, 0), (0, len(self._outer))])
        return inner - part @ self._border.inverse(part.T)

    def _bordered(
        self,
        weights: Array,
        d: Array,
        e: Array,
        solve_local: Inverse | None,
        inverse: Sparse | None,
        crosses: list[Sparse],
    ) -> _Border:
        """Sparse rows stay sparse if the sparse columns have a sparse ``inverse``."""
        F, on_core = self._F_local, self._F_core
        local, schur = F.T, np.diag(e)
        if solve_local:
            stays_sparse = inverse is not None and sp.issparse(F)
            local = inverse @ F.T if stays_sparse else solve_local(dense(F).T)
            schur += dense(F @ local)
            if self._solve_core and stays_sparse:
                pulls = transposed(scaled(self._B.sparse @ local, weights))
                on_core = on_core - dense(self._C.premultiplied(pulls).to_matrix())
            elif self._solve_core:
                on_core = on_core - self._C.adjoint(scaled(self._B @ local, weights)).T
                on_core -= sum(local.T @ cross for cross in crosses)
        core = self._solve_core(on_core.T) if self._solve_core else on_core.T
        schur += on_core @ core
        if len(self._outer):
            schur = np.block([[schur, self._F_outer], [self._F_outer.T, -np.diag(d[self._outer])]])
        return _Border(on_core, local, core, lu(schur))

    def _local_entries(self, d: Array, weights: Array, forms: Sequence[Form]) -> Array:
        if not self._sparse:
            return np.zeros(0)
        factors = [forms[k].factor for k in self._sparse_forms]
        entries = self._sparse.entries(d[self._local], weights, factors)
        for left, core, columns in bands_of(self._B):
            band = core.gram_band(weights @ left.power(2))
            entries.reshape(self._sparse.size, -1)[as_slice(columns), : band.shape[1]] += band
        return entries

    def _core_matrix(
        self,
        weights: Array,
        solve_local: Inverse | None,
        inverse: Sparse | None,
        crosses: list[Sparse],
    ) -> Array:
        """What the rows add to the core, once the sparse columns are eliminated."""
        gram = self._gram
        assert gram
        if not solve_local:
            return gram(weights)
        weighted = scaled(self._B_transposed, columns=weights)
        if inverse is not None and not self._has_long_columns:
            return gram(
                weights, sparse_product(scaled(self._B.sparse, weights), inverse) @ weighted
            )
        if self._B.products:
            coupling = self._B.adjoint(scaled(dense(self._C.to_matrix()), weights))
        else:
            coupling = dense(self._C.premultiplied(weighted).to_matrix())
        coupling = coupling + sum(map(dense, crosses))
        return gram(weights) - coupling.T @ solve_local(coupling)

    def _core_factor(
        self, matrix: Array, d: Array, forms: Sequence[Form], semidefinite: bool
    ) -> Inverse:
        """A cone or a log_sum_exp gives negative weights, forms or d. Only the sum is definite."""
        for k, placer in self._placers.items():
            placer.add(matrix, forms[k].matrix, forms[k].factor)
            semidefinite &= forms[k].matrix.diagonal().min(initial=0) >= 0
        for k, (form, *_) in self._sparse_forms.items():
            matrix += forms[k].factor * form
        places = np.diag_indices(len(matrix))
        if not semidefinite:
            rounding = LEAST_JITTER * (np.abs(matrix[places]) + d[self._core])
            matrix[places] = np.maximum(matrix[places] + d[self._core], 0) + rounding
            return cholesky(matrix)
        own = np.maximum(matrix[places], 0)
        matrix[places] = own * (1 + LEAST_JITTER) + d[self._core]
        return screened_cholesky(matrix, own / d[self._core])
