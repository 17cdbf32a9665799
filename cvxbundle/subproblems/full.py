"""The primal subproblem as the paper's epigraph QP in (x, t). It takes any h."""

import cvxpy as cp
import numpy as np

from ..cvxpy_internals import compiling, set_unchecked
from ..functions.composite import Composite, Units
from .backend import Backend, Program
from .encoding import Encoding, needs_cones
from .memory import check_fits
from .request import Proposal, Request

# CVXPY's parametrised form can allocate (variables) x (parameter entries). Past this product
# the problem is rebuilt from constants at each solve.
MAX_PARAMETRISED = 5 * 10**5


class FullForm:
    """Solves primal subproblems with ``capacity`` cuts, or with f itself if that is zero.

    The problem is compiled for the first request. Later ones must agree with it on whether
    ``c_p`` and ``rho`` are zero.
    """

    def __init__(
        self,
        composite: Composite,
        units: Units,
        backend: Backend,
        capacity: int,
        *,
        once: bool = False,
    ) -> None:
        self._once = once
        self.composite, self.units, self.backend = composite, units, backend
        self.capacity, size, height = capacity, composite.size, len(composite.b)
        self._root, self._centre, self._pull = (cp.Parameter(size) for _ in range(3))
        if capacity:
            self._slopes, self._levels = cp.Parameter((capacity, size)), cp.Parameter(capacity)
        if height:
            self._give, self._shift = cp.Parameter(height), cp.Parameter(height)
        self._program: Program | None = None

    def _build(self, request: Request) -> Program:
        composite, height = self.composite, len(self.composite.b)
        self._encoding = encoding = Encoding(composite, self.units)
        x, costs, constraints = encoding.variable, list(encoding.costs), []
        if self.capacity:
            top = cp.Variable()
            self._cuts = self._slopes @ x + self._levels <= top
            costs.append(top)
            constraints.append(self._cuts)
        else:
            costs.append(encoding.cost_of(composite.f.slope))
            for term in composite.f.closed_forms:
                costs.append(
                    term.expression(
                        encoding.matrix(term.argument.linear), x, 1 / self.units.objective
                    )
                )
        if request.c_p > 0:
            costs.append(0.5 * cp.sum_squares(cp.multiply(self._root, x) - self._centre))
        if height and request.rho > 0:
            # The excess is y / sqrt(rho), which stays well scaled however large rho is.
            excess = cp.Variable(height)
            self._link = encoding.equalities() + self._shift - cp.multiply(self._give, excess) == 0
            costs.append(0.5 * cp.sum_squares(excess))
            constraints.append(self._link)
        elif height and not self.capacity:
            costs.append(self._pull @ x)
        # Without an active constraint OSQP prints a remark on polishing.
        constraints.append(cp.Variable() == 0)
        problem = cp.Problem(cp.Minimize(sum(costs)), constraints + encoding.domain)
        parameter_entries = sum(parameter.size for parameter in problem.parameters())
        return Program(
            problem,
            quadratic=not needs_cones(composite, with_f=not self.capacity),
            constant=self._once or parameter_entries * (composite.size + height) > MAX_PARAMETRISED,
            warm=not (self.capacity or request.tolerance),  # then only vectors change
        )

    def solve(self, request: Request) -> Proposal:
        if self._program is None:
            check_fits(self.composite, with_f=not self.capacity)
            with compiling():
                self._program = self._build(request)
        self._load(request)
        answer, units = self.backend.solve(self._program), self.units
        x = self.composite.prox.project(units.columns * answer.value(self._encoding.variable))
        y, weights = request.v, np.ones(1)
        if len(y) and request.rho > 0:
            y = answer.dual(self._link) * units.objective / units.rows
        if request.cuts:
            duals, count = np.maximum(answer.dual(self._cuts), 0), len(request.cuts.levels)
            weights = np.bincount(np.arange(self.capacity) % count, duals) / duals.sum()
        return Proposal(x, y, weights, *self._encoding.cone_solution(answer))

    def _load(self, request: Request) -> None:
        units, pull = self.units, np.zeros(self.composite.size)
        root = units.columns * np.sqrt(request.c_p * request.metric / units.objective)
        root[self.composite.auxiliary] = 0
        set_unchecked(self._root, root)
        set_unchecked(self._centre, root * request.centre / units.columns)
        if len(request.v) and request.rho > 0:
            rho = request.rho * request.row_weights
            set_unchecked(self._give, np.sqrt(units.objective / rho) / units.rows)
            set_unchecked(self._shift, request.v / rho / units.rows)
        else:
            pull = self.composite.A.adjoint(request.v)
        set_unchecked(self._pull, pull * units.columns / units.objective)
        if request.cuts:
            # Copies fill the unused rows.
            rows = np.arange(self.capacity) % len(request.cuts.levels)
            slopes = request.cuts.slopes[rows] + pull
            levels = request.cuts.levels[rows] - slopes @ request.centre
            set_unchecked(self._slopes, slopes * units.columns / units.objective)
            set_unchecked(self._levels, levels / units.objective)
