"""Have CVXPY put expressions in standard form."""

from collections.abc import Sequence
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from ..cvxpy_internals import Compiled
from ..linalg.arrays import Array, entry_rows, largest, selector
from .cones import ConeSizes, StandardForm

SYMMETRY_ROUNDING = 1e-13  # of the largest constant, or coefficient


class Canonical:
    """The ``form`` of a problem, in the entries of ``inputs`` and then CVXPY's own variables."""

    def __init__(
        self, cost: Any, constraints: Sequence[Any], inputs: Sequence[Any], *, constant: bool = True
    ) -> None:
        # CVXPY renames and reorders variables. One marker row for each input shows its column.
        markers = [cp.Zero(vector) for vector in inputs]
        problem = cp.Problem(cp.Minimize(cost), [*constraints, *markers])
        self._compiled = compiled = Compiled(problem, cp.CLARABEL, constant=constant)
        matrix, offset = sp.csr_array(-compiled.data["A"]), compiled.data["b"]
        matrix.eliminate_zeros()
        width, rows_of = matrix.shape[1], dict(compiled.equality_rows())
        columns, self._kept, known = np.full(width, -1), np.ones(len(offset), bool), 0
        for marker in markers:
            columns[matrix[rows_of[marker.id]].indices] = known + np.arange(marker.size)
            self._kept[rows_of[marker.id]], known = False, known + marker.size
        self.auxiliary, self.constant = width - known, compiled.offset
        columns[columns < 0] = np.arange(known, width)

        sizes = ConeSizes(*compiled.cone_sizes)
        self._kept[sizes.inequalities] = offset[sizes.inequalities] != np.inf
        # Symmetry, which some atoms demand, gives rows such as 1e-16 x == 1e-10 on large data.
        rounding = SYMMETRY_ROUNDING * largest(offset[np.isfinite(offset)])
        rows, own = entry_rows(matrix), columns[matrix.indices] >= known
        noise = SYMMETRY_ROUNDING * largest(matrix.data[self._kept[rows] & ~own])
        trivial = np.bincount(rows, own | (np.abs(matrix.data) > noise), len(offset)) == 0
        trivial &= np.abs(offset) <= rounding
        self._kept[: sizes.zero] &= ~trivial[: sizes.zero]
        zero, nonnegative = self._kept[: sizes.zero].sum(), self._kept[sizes.inequalities].sum()
        sizes = sizes._replace(zero=int(zero), nonnegative=int(nonnegative))
        hessian = sp.csr_array(compiled.data.get("P", (width, width)))
        kept = matrix[np.flatnonzero(self._kept)], offset[self._kept]
        self.form = moved(StandardForm(*kept, sizes, compiled.data["c"], hessian), columns, width)

    def duals(self, multipliers: Array) -> dict[int, Any]:
        """The dual of each constraint by id, from the multipliers of the form's rows."""
        every_row = np.zeros(len(self._kept))
        every_row[self._kept] = multipliers
        return self._compiled.duals_by_id(every_row)


def moved(form: StandardForm, columns: Array, width: int) -> StandardForm:
    """The form with its variables in those columns of a vector of that width."""
    to_new = selector(columns, width)
    hessian = sp.csr_array(to_new.T @ form.hessian @ to_new)
    return StandardForm(form.matrix @ to_new, form.offset, form.sizes, form.cost @ to_new, hessian)
