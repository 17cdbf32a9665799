"""A cone program in standard form, as a CVXPY problem of very few nodes.

Compiling takes longer than solving a small one. So the problem is kept, and the numbers that are
seen to change become its Parameters.
"""

from typing import Any

import cvxpy as cp
import numpy as np

from ..cvxpy_internals import Compiled, QuadForm, Reloadable, compiling, set_unchecked
from ..functions.cones import Cones
from ..linalg.arrays import (
    Array,
    diagonal,
    entry_rows,
    same_entries,
    same_pattern,
    selector,
    taken_rows,
)
from .backend import Backend, Program, SubproblemFailure
from .encoding import nonlinear_cones

# CVXPY allocates (variables) x (parameter entries). Past this, compiling anew is cheaper.
MOST_PARAMETRISED = 5 * 10**6
TOLERANCES = "tol_gap_abs", "tol_gap_rel", "tol_feas"
# Off the central path, a point on a cone has half the digits of the gap. Shorter steps stay on it.
CENTRED = {
    **dict.fromkeys(TOLERANCES, 1e-11),
    **dict.fromkeys(("iterative_refinement_reltol", "iterative_refinement_abstol"), 1e-15),
    "static_regularization_constant": 1e-10,
    "max_step_fraction": 0.9,
}
# Exponential and power cones need more digits still. On others, Clarabel breaks down before that.
# An earlier switch of its scaling saves iterations on a few cones, but fails on hundreds.
UNSYMMETRIC = CENTRED | dict.fromkeys(TOLERANCES, 1e-13)


class _KeptProgram(Program):
    _kept: Reloadable | None = None

    def compile(self, solver: str) -> Compiled:
        if self._kept is None:
            with compiling():
                self._kept = Reloadable(self.problem)
        self._kept.reload()
        return self._kept


class StandardProgram:
    """Minimises ``Cones`` by themselves, with Clarabel."""

    def __init__(self) -> None:
        self._compiled: Cones | None = None
        self._varying: Array | None = None  # mask of the matrix's entries; None if all is constant

    def solve(self, cones: Cones, bends: Array, backend: Backend) -> tuple[Array, Array, Array]:
        """The minimiser, the rows' multipliers, and the solver's points inside the cones.

        ``bends`` add to the diagonal of the Hessian.
        """
        self._prepare(cones, bends)
        if isinstance(self._bends, cp.Parameter):
            set_unchecked(self._bends, bends / 2)
        if self._varying is not None:
            set_unchecked(self._cost, cones.cost)
            for parameter, rows in self._offsets:
                set_unchecked(parameter, cones.offset[rows])
            for parameter, entries in self._entries:
                set_unchecked(parameter, cones.matrix.data[entries])
        # Its retries would settle nothing: a checked certificate does that.
        answer = backend.solve(self._program, may_be_infeasible=True)
        if answer.infeasible:
            raise SubproblemFailure("Clarabel finds a subproblem infeasible.")
        multipliers = np.array(answer.raw.z)
        multipliers[: cones.sizes.zero] *= -1  # CVXPY gives an equality the other sign
        return answer.value(self._variable), multipliers, np.asarray(answer.raw.s)

    def _prepare(self, new: Cones, bends: Array) -> None:
        old, varying, bending = self._compiled, None, False
        if (
            old
            and len(new.offset)  # CVXPY keeps no map for a matrix with no rows
            and old.sizes == new.sizes
            and same_pattern(old.matrix, new.matrix)
            and same_entries(old.hessian, new.hessian)
        ):
            varying = old.matrix.data != new.matrix.data
            bent = isinstance(self._bends, cp.Parameter)
            bending = bent or not np.array_equal(bends, self._bends)
            if self._varying is not None:
                if bending == bent and not (varying & ~self._varying).any():
                    return
                varying |= self._varying
            if (sum(new.matrix.shape) + varying.sum()) * len(new.cost) > MOST_PARAMETRISED:
                varying, bending = None, False
        self._compiled, self._varying = None, varying  # in case the build is interrupted
        with compiling():
            self._bends: Any = cp.Parameter(len(bends), nonneg=True) if bending else bends
            self._program = self._build(new)
        self._compiled = new

    def _build(self, cones: Cones) -> Program:
        self._variable = x = cp.Variable(len(cones.cost))
        self._offsets: list[tuple[cp.Parameter, slice]] = []
        self._entries: list[tuple[cp.Parameter, Array]] = []
        self._cost = cones.cost if self._varying is None else cp.Parameter(x.size)
        sizes, start = cones.sizes, 0

        def take(count: int) -> cp.Expression:
            nonlocal start
            start += count
            return self._rows(cones, slice(start - count, start))

        constraints = [cp.Zero(take(sizes.zero))] if sizes.zero else []
        constraints += [cp.NonNeg(take(sizes.nonnegative))] if sizes.nonnegative else []
        constraints += nonlinear_cones(sizes, take)
        cost, hessian = self._cost @ x, cones.hessian
        if isinstance(self._bends, cp.Parameter):
            cost += self._bends @ cp.square(x)
        else:
            hessian = hessian + diagonal(self._bends)
        if hessian.nnz:
            cost += QuadForm(x, cp.psd_wrap(hessian / 2))
        problem = cp.Problem(cp.Minimize(cost), constraints)
        unsymmetric = sizes.exponential or sizes.power
        tuning = UNSYMMETRIC if unsymmetric else {} if sizes.polyhedral else CENTRED
        if self._varying is None:
            return Program(problem, quadratic=False, constant=True, tuning=tuning)
        return _KeptProgram(problem, quadratic=False, tuning=tuning)

    def _rows(self, cones: Cones, rows: slice) -> Any:
        x, matrix = self._variable, taken_rows(cones.matrix, np.arange(rows.start, rows.stop))
        if self._varying is None:
            return matrix @ x + cones.offset[rows]
        offset, first = cp.Parameter(matrix.shape[0]), cones.matrix.indptr[rows.start]
        self._offsets.append((offset, rows))
        moving = np.flatnonzero(self._varying[first : first + matrix.nnz])
        if not len(moving):
            return matrix @ x + offset
        values = cp.Parameter(len(moving))
        self._entries.append((values, first + moving))
        sums = selector(entry_rows(matrix)[moving], matrix.shape[0]).T
        products = cp.multiply(values, selector(matrix.indices[moving], x.size) @ x)
        matrix.data[moving] = 0
        return matrix @ x + sums @ products + offset
