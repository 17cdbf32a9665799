"""An exact subproblem that is an LP, by HiGHS's simplex method from the last basis."""

from functools import partial
from math import inf
from typing import Any

import cvxpy as cp
import highspy
import numpy as np

from ..backoff import Backoff
from ..conic.cones import ConicPoint, StandardForm
from ..interrupts import check_time, in_thread, seconds_left
from ..linalg.arrays import Array, Sparse, same_entries, taken_rows
from .backend import BACKGROUND_ABOVE, SubproblemFailure

SETTINGS = {
    "output_flag": False,
    "solver": "simplex",
    "primal_feasibility_tolerance": 1e-9,
    "dual_feasibility_tolerance": 1e-9,
    "small_matrix_value": 1e-12,
}
STATUS = highspy.HighsModelStatus
UNSETTLED = STATUS.kUnknown, STATUS.kObjectiveBound
QUIET_HIGHS: Any = highspy.Highs.__base__  # the class itself prints a banner, whatever the options
PRIMAL_OR_DUAL, DUAL = 0, 1  # HiGHS's codes; the first takes whichever the basis is feasible for
# In a step: at least; for each entry of the matrix; and for each of a typical row.
STEP_SECONDS, SECONDS_PER_ENTRY, SECONDS_PER_CANDIDATE = 3e-5, 5e-10, 1.2e-6
AT_LOWER, BASIC, AT_UPPER = range(3)  # HiGHS's codes
# With so many entries, and so many in a row, steps slow down a hundredfold as the dual objective of
# an infeasible LP grows. HiGHS stops once that is this multiple of the equilibrated costs' sum.
MANY_ENTRIES, LONG_ROWS, SOARING = 100_000, 20, 10
FEW_STEPS = 30  # which take no longer than starting again does


class TooManySteps(SubproblemFailure):
    """Another method would be faster than the simplex method."""


def step_seconds(matrix: Sparse) -> float:
    size, row = matrix.nnz + sum(matrix.shape), matrix.nnz / matrix.shape[0]
    return STEP_SECONDS + SECONDS_PER_ENTRY * size + SECONDS_PER_CANDIDATE * row


def loaded(matrix: Sparse, cost: Array, bounds: tuple[Array, Array], **settings: Any) -> Any:
    """HiGHS with that LP. The sides of its rows are left to the caller."""
    highs = QUIET_HIGHS()
    for name, value in (SETTINGS | settings).items():
        highs.setOptionValue(name, value)
    (height, width), rowwise = matrix.shape, int(highspy.MatrixFormat.kRowwise)
    vectors = cost, *bounds, *np.zeros((2, height))
    pattern = matrix.indptr[:-1].astype(np.int32), matrix.indices.astype(np.int32)
    sense, continuous = int(highspy.ObjSense.kMinimize), np.zeros(width, np.int32)
    sizes = width, height, matrix.nnz
    highs.passModel(*sizes, rowwise, sense, 0.0, *vectors, *pattern, matrix.data, continuous)
    return highs


def run(highs: Any) -> Any:
    """Within the time limit; and return the status."""
    if (seconds := seconds_left()) < inf:
        highs.setOptionValue("time_limit", highs.getRunTime() + max(seconds, 1e-3))
    highs.run()
    if seconds < inf:
        highs.setOptionValue("time_limit", inf)
    return highs.getModelStatus()


class _Bounds:
    """The inequalities with one entry, which HiGHS takes as bounds on the columns."""

    def __init__(self, form: StandardForm) -> None:
        matrix, self.mask = form.matrix, np.diff(form.matrix.indptr) == 1
        self.mask[: form.sizes.zero] = False
        self.mask[self.mask] = matrix.data[matrix.indptr[:-1][self.mask]] != 0
        first, self._rows = matrix.indptr[:-1][self.mask], np.flatnonzero(self.mask)
        self._columns, self._gains = matrix.indices[first], matrix.data[first]
        # Each side has the largest of its limits, once those from above have changed their sign.
        self._slots = self._columns + matrix.shape[1] * (self._gains < 0)
        self._limits = -form.offset[self.mask] / np.abs(self._gains)
        self._tightest = np.full(2 * matrix.shape[1], -inf)
        np.maximum.at(self._tightest, self._slots, self._limits)

    @property
    def sides(self) -> tuple[Array, Array]:
        lower, upper = np.split(self._tightest, 2)
        return lower, -upper

    def statuses(self, active: Array) -> Array:
        """Of the columns in a basis, given the rows that are active."""
        lower, upper = np.split(np.bincount(self._slots, active[self.mask], len(self._tightest)), 2)
        return np.where(lower, AT_LOWER, np.where(upper, AT_UPPER, BASIC))

    def explain(self, z: Array, reduced_costs: Array) -> None:
        """Give each of those to one row that sets its bound, as that row's multiplier in z."""
        tight = np.flatnonzero(self._limits == self._tightest[self._slots])
        own = tight[np.unique(self._slots[tight], return_index=True)[1]]
        z[self._rows[own]] = np.maximum(reduced_costs[self._columns[own]] / self._gains[own], 0)


class LinearProgram:
    """It keeps HiGHS's model while the matrix is the same, and its basis while the shape is."""

    def __init__(self) -> None:
        self._kept: tuple[Any, Sparse] | None = None
        self._cold_steps: int | None = None  # of the last solve that began with no basis
        self._steps, self._warm = 0, Backoff()

    @property
    def needs_basis(self) -> bool:
        return self._cold_steps is None

    def _take_basis(self, highs: Any, columns: Array, active: Array) -> None:
        """HiGHS mends one that is singular, or has too many or too few members."""
        basis, codes = highspy.HighsBasis(), np.array([*map(highspy.HighsBasisStatus, range(3))])
        basis.col_status = codes[columns].tolist()
        basis.row_status = codes[np.where(active, AT_LOWER, BASIC)].tolist()
        highs.setBasis(basis)
        self._cold_steps = len(active)  # a guess, until a solve has begun cold

    def _load(self, matrix: Sparse, cost: Array, bounds: tuple[Array, Array]) -> Any:
        kept, self._kept = self._kept, None  # a run that is left behind keeps it
        if kept and same_entries(kept[1], matrix):
            highs, columns = kept[0], np.arange(len(cost), dtype=np.int32)
            highs.changeColsCost(len(cost), columns, cost)
            highs.changeColsBounds(len(cost), columns, *bounds)
            return highs
        highs = loaded(matrix, cost, bounds)
        if kept and kept[1].shape == matrix.shape:
            highs.setBasis(kept[0].getBasis())
        else:
            self._cold_steps, self._steps = None, 0
        return highs

    def _run(self, highs: Any, steps: float) -> Any:
        """After a large change in the costs, the last basis is a worse start than none."""

        def within(limit: float, strategy: int) -> Any:
            highs.setOptionValue("simplex_strategy", strategy)
            highs.setOptionValue("simplex_iteration_limit", int(min(limit, highspy.kHighsIInf)))
            return in_thread(partial(run, highs), inf if highs.getNumNz() > BACKGROUND_ABOVE else 0)

        if self._cold_steps is not None and self._warm.worth_a_try():
            status = within(min(steps, max(self._cold_steps, FEW_STEPS)), PRIMAL_OR_DUAL)
            if status != STATUS.kIterationLimit:
                self._warm.succeeded()
                return status
            self._warm.missed()
        if self._cold_steps is not None:  # or else it goes on from where it was stopped
            highs.clearSolver()
            self._cold_steps, self._steps = None, 0
        highs.setOptionValue("presolve", "off" if steps < inf else "on")
        status = within(steps, DUAL)
        self._steps += highs.getInfo().simplex_iteration_count
        self._cold_steps = None if status == STATUS.kIterationLimit else self._steps
        return status

    def solve(
        self, form: StandardForm, seconds: float, active: Array | None = None, *, verbose: bool
    ) -> ConicPoint | None:
        """None unless it is solved, or has a certificate of infeasibility.

        It raises ``TooManySteps`` after those that would take about so many seconds. A mask
        of rows that are likely to be ``active`` gives the first basis.
        """
        bounds = _Bounds(form)
        rows, sides = np.flatnonzero(~bounds.mask), bounds.sides
        matrix, lower = taken_rows(form.matrix, rows), -form.offset[rows]
        if not (matrix.nnz and np.less_equal(*sides).all()):
            return None
        highs = self._load(matrix, form.cost, sides)
        highs.setOptionValue("output_flag", verbose)
        upper = np.where(rows < form.sizes.zero, lower, inf)
        highs.changeRowsBounds(len(rows), np.arange(len(rows), dtype=np.int32), lower, upper)
        if active is not None:
            self._take_basis(highs, bounds.statuses(active), active[rows])
        dense = seconds < inf and matrix.nnz > max(MANY_ENTRIES, LONG_ROWS * len(rows))
        highs.setOptionValue("objective_bound", SOARING * np.abs(form.cost).sum() if dense else inf)
        status = self._run(highs, seconds / step_seconds(matrix))
        self._kept = highs, matrix
        check_time()
        if status == STATUS.kIterationLimit or (status in UNSETTLED and seconds < inf):
            raise TooManySteps("HiGHS's simplex method took too many steps.")
        z, nothing = np.zeros(len(form.offset)), 0 * form.cost
        if solved := status == STATUS.kOptimal:
            found = highs.getSolution()
            u, z[rows] = (np.fromiter(a, float, len(a)) for a in (found.col_value, found.row_dual))
        elif status == STATUS.kInfeasible and (ray := highs.getDualRay())[1]:
            u, z[rows] = nothing, ray[2]
        else:
            return None
        z[form.sizes.zero :] = np.maximum(z[form.sizes.zero :], 0)
        bounds.explain(z, solved * form.cost - z[rows] @ matrix)
        return ConicPoint(cp.OPTIMAL if solved else cp.INFEASIBLE, form, nothing, u, z, 0 * z)
