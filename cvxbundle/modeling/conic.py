"""Have CVXPY put the terms and constraints that have no fast path in conic form."""

from collections.abc import Sequence
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy.transforms import indicator

from ..cvxpy_internals import Compiled, compiling, leaving_no_trace, stored_value
from ..functions.cones import Cones
from ..linalg.arrays import Array, largest, selector
from .inventory import walk
from .layout import Layout
from .validate import check_bounds, check_finite, check_not_nan

SYMMETRY_ROUNDING = 1e-13  # of the largest constant
WHERE = "a nonsmooth term or a constraint"


def is_semidefinite(variable: cp.Variable) -> bool:
    return bool(variable.attributes["PSD"] or variable.attributes["NSD"])


def _with_constants(node: Any) -> Any:
    if isinstance(node, cp.Parameter):
        return cp.Constant(stored_value(node))
    if not node.parameters():
        return node
    if isinstance(node, cp.Problem):
        return cp.Problem(
            _with_constants(node.objective), [*map(_with_constants, node.constraints)]
        )
    arguments = [*map(_with_constants, node.args)]
    return (
        indicator(arguments, node.err_tol) if isinstance(node, indicator) else node.copy(arguments)
    )


class ConicRest:
    """The conic part of h, with its auxiliary variables in the columns from ``start`` on."""

    def __init__(
        self,
        terms: Sequence[tuple[Any, Array]],
        constraints: Sequence[cp.Constraint],
        layout: Layout,
        start: int,
    ) -> None:
        pieces = [weights @ cp.vec(atom, order="F") for atom, weights in terms]
        objective = cp.Minimize(cp.sum(cp.hstack(pieces)) if pieces else 0)
        nodes = list(walk([objective, *constraints, *layout.variables]))
        # CVXPY cannot put values for Parameters inside an indicator or a partial problem.
        if nested := any(isinstance(node, cp.Problem | indicator) for node in nodes):
            objective, *constraints = map(_with_constants, (objective, *constraints))
        for leaf in nodes:
            if isinstance(leaf, cp.Constant | cp.Parameter):
                check_not_nan(stored_value(leaf), WHERE)
        used = {v.id for item in (objective, *constraints) for v in item.variables()}
        variables = [v for v in layout.variables if v.size and (v.id in used or is_semidefinite(v))]
        # CVXPY renames and reorders variables. One marker row for each free entry shows its column.
        markers = [cp.Zero(cp.vec(v, order="F")[layout.free_entries(v)[1]]) for v in variables]
        with compiling():
            problem = cp.Problem(objective, [*constraints, *markers])
            with leaving_no_trace(nodes):
                self._compiled = compiled = Compiled(problem, cp.CLARABEL, constant=not nested)
        matrix, offset = sp.csr_array(-compiled.data["A"]), compiled.data["b"]
        matrix.eliminate_zeros()

        columns, self._kept = np.full(matrix.shape[1], -1), np.ones(len(offset), bool)
        rows_of = dict(compiled.equality_rows())
        for variable, marker in zip(variables, markers, strict=True):
            columns[matrix[rows_of[marker.id]].indices] = layout.free_entries(variable)[0]
            self._kept[rows_of[marker.id]] = False
        auxiliary = int((columns < 0).sum())
        columns[columns < 0] = start + np.arange(auxiliary)
        self._columns, to_x = columns, selector(columns, start + auxiliary)

        sizes = compiled.cone_sizes
        inequalities = slice(sizes.zero, sizes.zero + sizes.nonnegative)
        check_bounds(-offset[inequalities], WHERE)
        self._kept[inequalities] = np.isfinite(offset[inequalities])
        # Symmetry, which some atoms demand, gives rows such as 0 == 1e-10 on large data.
        rounding = SYMMETRY_ROUNDING * largest(offset[np.isfinite(offset)])
        trivial = (np.diff(matrix.indptr) == 0) & (np.abs(offset) <= rounding)
        self._kept[: sizes.zero] &= ~trivial[: sizes.zero]
        hessian = sp.csr_array(compiled.data.get("P", (len(columns), len(columns))))
        for values in (matrix, offset[self._kept], compiled.data["c"], hessian, compiled.offset):
            check_finite(values, WHERE)
        self.cones = Cones(
            matrix[np.flatnonzero(self._kept)] @ to_x,
            offset[self._kept],
            sizes.with_linear_rows(
                int(self._kept[: sizes.zero].sum()), int(self._kept[inequalities].sum())
            ),
            compiled.data["c"] @ to_x,
            sp.csr_array(to_x.T @ hessian @ to_x),
            compiled.offset,
            auxiliary,
        )

    def duals(self, multipliers: Array) -> dict[int, Any]:
        """The dual of each constraint by id, from the multipliers of the cones."""
        every_row = np.zeros(len(self._kept))
        every_row[self._kept] = multipliers
        return self._compiled.duals_by_id(np.zeros(len(self._columns)), every_row)
