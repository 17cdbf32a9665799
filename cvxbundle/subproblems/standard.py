"""A cone program in standard form, as a CVXPY problem of very few nodes.

Compiling takes longer than solving a small one. So the problem is kept, and the numbers that are
seen to change become its Parameters.
"""

from typing import Any

import cvxpy as cp
import numpy as np

from ..conic.cones import ConicPoint, StandardForm
from ..cvxpy_internals import QuadForm, compiling, set_unchecked
from ..functions.blocks import ConicSize
from ..linalg.arrays import (
    Array,
    diagonal,
    entry_rows,
    same_entries,
    same_pattern,
    selector,
    taken_rows,
)
from .backend import Backend, KeptProgram, Program
from .highs import LinearProgram

# CVXPY allocates (parameter entries) x (variables), and the square of the matrix's varying entries.
# Past this, compiling anew is cheaper.
MOST_PARAMETRISED = 5 * 10**6
TOLERANCES = "tol_gap_abs", "tol_gap_rel", "tol_feas"
# Off the central path, a point on a cone has half the digits of the gap. Shorter steps stay on it.
CENTRED = {
    **dict.fromkeys(TOLERANCES, 1e-11),
    **dict.fromkeys(("iterative_refinement_reltol", "iterative_refinement_abstol"), 1e-15),
    "max_step_fraction": 0.9,
    # Wherever it ends, the verdicts judge its point.
    **dict.fromkeys(("reduced_tol_gap_abs", "reduced_tol_gap_rel", "reduced_tol_feas"), 1e-4),
}
# Exponential and power cones need more digits still, which take twice the iterations.
UNSYMMETRIC, FEW_ENTRIES = CENTRED | dict.fromkeys(TOLERANCES, 1e-13), 5000
# Clarabel's own scaling undoes ours. More than one refinement takes a fifth of the time and saves
# no iteration, but then its regularisation keeps the residuals from falling much below this.
EQUILIBRATED = {
    "equilibrate_enable": False,
    "iterative_refinement_max_iter": 1,
    **dict.fromkeys(("tol_feas", "tol_infeas_abs", "tol_infeas_rel"), 1e-9),
}
LARGE_SEMIDEFINITE = 210**2  # entries that cones fill in Clarabel's factor, as one of order 20 does
SMALL_CONE = 100  # rows on average, below which SCS is the slower however many cones there are
# SCS may take as long as Clarabel would: so many iterations for that fill to the power 3/4.
SCS_ITERATIONS, FEWEST_SCS_ITERATIONS = 0.1, 4000
SYMMETRIC_ITERATIONS = 45  # a first try that needs more is held up by an offset in the data


def suits_scs(size: ConicSize) -> bool:
    small = size.semidefinite_cubes < SMALL_CONE * size.semidefinite_entries
    return size.semidefinite_fill >= LARGE_SEMIDEFINITE and not (
        small and size.semidefinite_cones > 1
    )


class StandardProgram:
    """With ``centred``, Clarabel takes more care than pays on a large problem.

    A ``first_try`` trusts our equilibration, and leaves a failure to the next reading of the model.
    With ``scs``, it goes first to SCS if it has large semidefinite cones. An LP goes first to
    HiGHS, for about ``simplex_seconds`` if there are any, and from any ``active`` rows.
    """

    simplex_seconds, scs = 0.0, True

    def __init__(self, *, centred: bool = False, first_try: bool = False) -> None:
        self._centred, self._first_try = centred, first_try
        self._compiled: StandardForm | None = None
        self.simplex = LinearProgram()
        self._varying: Array | None = None  # mask of the matrix's entries; None if all is constant

    def solve(
        self,
        form: StandardForm,
        squares: Array,
        backend: Backend,
        *,
        or_certificate: bool = False,
        active: Array | None = None,
    ) -> ConicPoint:
        linear = form.sizes.polyhedral and not (form.hessian.nnz or squares.any())
        if linear and self.simplex_seconds and not backend.solver:
            verbose = bool(backend.options.get("verbose"))
            with backend.counting():
                point = self.simplex.solve(form, self.simplex_seconds, active, verbose=verbose)
            if point:
                backend.last_solver = cp.HIGHS
                return point
        self._prepare(form, squares)
        if isinstance(self._squares, cp.Parameter):
            set_unchecked(self._squares, squares / 2)
        if self._varying is not None:
            set_unchecked(self._cost, form.cost)
            for parameter, rows in self._offsets:
                set_unchecked(parameter, form.offset[rows])
            for parameter, entries in self._entries:
                set_unchecked(parameter, form.matrix.data[entries])
        self._program.first = cp.SCS if self.scs and self._program.first_tuning else None
        answer = backend.solve(self._program, or_certificate=or_certificate)
        z, signs = answer.multipliers, form.sizes.inequalities
        z[: signs.start] *= -1  # CVXPY gives an equality the other sign
        z[signs] = np.maximum(z[signs], 0)
        slacks = np.zeros(len(z)) if form.sizes.polyhedral else answer.slacks
        if answer.solver == cp.SCS:
            order = form.sizes.rows_in_scs()
            z, slacks = z[order], slacks[order]
        if answer.infeasible:
            return ConicPoint(cp.INFEASIBLE, form, squares, 0 * squares, z, slacks)
        status = cp.UNBOUNDED if answer.unbounded else cp.OPTIMAL
        return ConicPoint(status, form, squares, answer.value(self._variable), z, slacks)

    def _prepare(self, new: StandardForm, squares: Array) -> None:
        old, varying, moving_squares = self._compiled, None, False
        if (
            old
            and len(new.offset)  # CVXPY keeps no map for a matrix with no rows
            and old.sizes == new.sizes
            and same_pattern(old.matrix, new.matrix)
            and same_entries(old.hessian, new.hessian)
        ):
            varying = old.matrix.data != new.matrix.data
            parametrised = isinstance(self._squares, cp.Parameter)
            moving_squares = parametrised or not np.array_equal(squares, self._squares)
            if self._varying is not None:
                if moving_squares == parametrised and not (varying & ~self._varying).any():
                    return
                varying[:], moving_squares = True, True  # it would not be the last surprise
            count = int(varying.sum())
            if (sum(new.matrix.shape) + count) * len(new.cost) + count**2 > MOST_PARAMETRISED:
                varying, moving_squares = None, False
        self._compiled, self._varying = None, varying  # in case the build is interrupted
        with compiling():
            self._squares: Any = (
                cp.Parameter(len(squares), nonneg=True) if moving_squares else squares
            )
            self._program = self._build(new)
        self._compiled = new

    def _build(self, form: StandardForm) -> Program:
        self._variable = x = cp.Variable(len(form.cost))
        self._offsets: list[tuple[cp.Parameter, slice]] = []
        self._entries: list[tuple[cp.Parameter, Array]] = []
        self._cost = form.cost if self._varying is None else cp.Parameter(x.size)
        sizes, start = form.sizes, 0

        def take(count: int) -> cp.Expression:
            nonlocal start
            start += count
            return self._rows(form, slice(start - count, start))

        constraints = list(sizes.constraints(take))
        cost, hessian = self._cost @ x, form.hessian
        if isinstance(self._squares, cp.Parameter):
            cost += self._squares @ cp.square(x)
        else:
            hessian = hessian + diagonal(self._squares)
        if hessian.nnz:
            cost += QuadForm(x, cp.psd_wrap(hessian / 2))
        problem = cp.Problem(cp.Minimize(cost), constraints)
        program = Program(problem, sizes.polyhedral, constant=True)
        if self._varying is None:
            program.entries = form.matrix.nnz + hessian.nnz
        else:
            only_vectors = not (self._entries or isinstance(self._squares, cp.Parameter))
            program = KeptProgram(problem, sizes.polyhedral, warm=only_vectors)
        program.symmetric = not (sizes.exponential or sizes.power or sizes.general_power)
        costly = form.cost.any() or hessian.nnz or isinstance(self._squares, cp.Parameter)
        if self._centred and costly and not sizes.polyhedral:  # a feasible point needs no digits
            small = form.matrix.nnz < FEW_ENTRIES
            program.tuning = UNSYMMETRIC if small and not program.symmetric else CENTRED
            if self._first_try and not small:
                program.tuning, program.retried = CENTRED | EQUILIBRATED, False
                program.tuning |= {"max_iter": SYMMETRIC_ITERATIONS} if program.symmetric else {}
        size = ConicSize.of_semidefinite(sizes.nonlinear_lengths()[1])
        if self._first_try and suits_scs(size) and not sizes.general_power:
            limit = max(FEWEST_SCS_ITERATIONS, int(SCS_ITERATIONS * size.semidefinite_fill**0.75))
            program.first_tuning = {"max_iters": limit}
        return program

    def _rows(self, form: StandardForm, rows: slice) -> Any:
        x, matrix = self._variable, taken_rows(form.matrix, np.arange(rows.start, rows.stop))
        if self._varying is None:
            return matrix @ x + form.offset[rows]
        offset, first = cp.Parameter(matrix.shape[0]), form.matrix.indptr[rows.start]
        self._offsets.append((offset, rows))
        moving = np.flatnonzero(self._varying[first : first + matrix.nnz])
        if not len(moving):
            return matrix @ x + offset
        # CVXPY 1.8 cannot compile this product for a single entry, so that is split in halves.
        moving, share = (moving.repeat(2), 0.5) if len(moving) == 1 else (moving, 1.0)
        values = cp.Parameter(len(moving))
        self._entries.append((values, first + moving))
        sums = share * selector(entry_rows(matrix)[moving], matrix.shape[0]).T
        products = cp.multiply(values, selector(matrix.indices[moving], x.size) @ x)
        matrix.data[moving] = 0
        return matrix @ x + sums @ products + offset
