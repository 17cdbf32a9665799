"""Solve the inner problem of a value function, for many scenarios, from one compilation."""

import threading
from collections.abc import Sequence
from copy import copy
from functools import cached_property
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy.error import SolverError

from .. import cvxpy_internals as internals
from ..cvxpy_internals import Compiled, compiling, leaving_no_trace, set_unchecked
from ..linalg.arrays import Array, Sparse, largest
from ..subproblems.backend import run
from .inventory import walk
from .layout import flat

ACCURATE = dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), 1e-9) | {
    "direct_solve_method": "qdldl"
}
ON_THE_EDGE = 1e-7  # of the size of the point: this close to the domain counts as in it


class Outcome(NamedTuple):
    """The optimal value and its slope; or, if not ``feasible``, the distance to the domain's.

    The slope is in the point, and goes on in the data if the value is convex in those too.
    """

    value: float
    slope: Array
    feasible: bool = True


class _Parametric:
    """A problem in Clarabel's form, as a function of a point and of a scenario's data.

    Where those only move the vectors of that form, they are applied by two sparse products.
    """

    def __init__(
        self, problem: cp.Problem, inputs: list[cp.Parameter], link: cp.Constraint
    ) -> None:
        self.problem, self.inputs, self.link = problem, inputs, link
        self._lock, self._size = threading.Lock(), sum(item.size for item in inputs)
        self._local = threading.local()
        self._base = self._compile(np.zeros(self._size))
        self._rows = dict(self._base.equality_rows())[link.id]
        self._moves = self._probe() if problem.is_dpp() else None
        # Data that only move the right-hand side could be variables.
        height = len(self._base.data["b"])
        self._joint = self._moves is not None and not self._moves[height:-1].nnz

    def load(self, values: Array) -> None:
        parts = np.split(values, np.cumsum([item.size for item in self.inputs])[:-1])
        for item, part in zip(self.inputs, parts, strict=True):
            set_unchecked(item, part.reshape(item.shape, order="F"))

    def _compile(self, values: Array) -> Compiled:
        with compiling():
            self.load(values)
            return Compiled(self.problem, cp.CLARABEL, constant=not self.problem.is_dpp())

    @staticmethod
    def _vectors(compiled: Compiled) -> Array:
        return np.concatenate([compiled.data["b"], compiled.data["c"], [compiled.offset]])

    def _probe(self) -> Sparse | None:
        self._origin, data = self._vectors(self._base), self._base.data
        other = self._compile(np.random.default_rng(0).uniform(1, 2, self._size)).data
        if (
            any((other[key] != data[key]).nnz for key in "AP" if key in data)
            or not np.isfinite(self._origin).all()
        ):
            return None
        units = (np.eye(1, self._size, k)[0] for k in range(self._size))
        return sp.vstack(
            [
                sp.csr_array((self._vectors(self._compile(unit)) - self._origin)[None])
                for unit in units
            ]
        ).T.tocsr()

    def _quickly(self, b: Array, c: Array) -> Any:
        """Each thread keeps a solver, with its ordering, and leaves out the refinement."""
        if not hasattr(self._local, "solver"):
            self._local.solver = self._base.reusable_clarabel(
                ACCURATE | {"iterative_refinement_enable": False}
            )
        self._local.solver.update(b=b.tolist(), **({} if self._joint else {"q": c.tolist()}))
        return self._local.solver.solve()

    def solve(self, values: Array) -> tuple[str, float, Array]:
        """The status, the value, and its slope in the point."""
        if self._moves is None:
            with self._lock:
                compiled = self._compile(values)
                offset = compiled.offset
        else:
            vectors, compiled = self._origin + self._moves @ values, copy(self._base)
            b, c, (offset,) = np.split(vectors, [len(compiled.data["b"]), -1])
            compiled.data = compiled.data | {"b": b, "c": c}
        for settings in ((None,) if self._moves is not None else ()) + (ACCURATE, {}):
            raw = self._quickly(b, c) if settings is None else compiled.run(settings)
            if (status := CLARABEL_STATUSES.get(str(raw.status))) is not None:
                z = np.asarray(raw.z)
                slope = (
                    np.concatenate([-z, 0 * c, [1]]) @ self._moves
                    if self._joint
                    else -z[self._rows]
                )
                return status, raw.obj_val + offset, slope
        return str(raw.status), np.nan, np.zeros(0)


CLARABEL_STATUSES = {
    "Solved": cp.OPTIMAL,
    "PrimalInfeasible": cp.INFEASIBLE,
    "DualInfeasible": cp.UNBOUNDED,
}


class Recourse:
    """``minimize cost`` over ``constraints`` and ``copy == point``. It can travel to a worker."""

    def __init__(
        self,
        cost: Any,
        constraints: list[Any],
        copies: Any,
        data: list[cp.Parameter],
        solver: str | None,
    ) -> None:
        self._parts, self.solver = (cost, constraints, copies, data), solver

    def __getstate__(self) -> dict[str, Any]:
        return {"_parts": self._parts, "solver": self.solver}

    def _parametric(self, elastic: bool) -> _Parametric:
        cost, constraints, copies, data = self._parts
        with compiling():
            nodes = list(walk([cost, *constraints, copies]))
            internals.reserve_ids(node.id for node in nodes if hasattr(node, "id"))
            point, gap = cp.Parameter(copies.size), cp.Variable(copies.size)
            link = (copies + gap if elastic else copies) == point
            domain = cost.domain if elastic else []
            problem = cp.Problem(
                cp.Minimize(cp.norm1(gap) if elastic else cost), [link, *constraints, *domain]
            )
            with leaving_no_trace(nodes):
                return _Parametric(problem, [point, *data], link)

    @cached_property
    def main(self) -> _Parametric:
        return self._parametric(elastic=False)

    @cached_property
    def _distance(self) -> _Parametric:
        return self._parametric(elastic=True)

    def _solve(self, values: Array) -> tuple[str, float, Array]:
        main = self.main
        if self.solver is None:
            return main.solve(values)
        with compiling():
            main.load(values)
            compiled = Compiled(main.problem, self.solver.upper(), constant=False)
            compiled.unpack(run(compiled, {}, warm=True))
            slope = (
                -flat(main.link.dual_value) if main.problem.status == cp.OPTIMAL else np.zeros(0)
            )
            return main.problem.status, main.problem.value, slope

    def outcome(self, point: Array, data: Array, scenario: int | None) -> Outcome:
        where = "the inner problem" if scenario is None else f"scenario {scenario}"
        status, value, slope = self._solve(np.append(point, data))
        if status == cp.OPTIMAL:
            return Outcome(value, slope)
        if status in (cp.UNBOUNDED, cp.UNBOUNDED_INACCURATE):
            raise SolverError(f"{where} is unbounded. Bound its variables, or check its costs.")
        verdict, distance, normal = self._distance.solve(np.append(point, data))
        normal = normal[: len(point)]
        if verdict == cp.INFEASIBLE:  # at every point
            return Outcome(1.0, np.zeros(len(point)), False)
        nudge = ON_THE_EDGE * max(largest(point), 1.0)
        if verdict == cp.OPTIMAL and distance <= nudge:
            # Its cut, taken just inside, holds here too.
            step = -2 * nudge * normal / max(float(normal @ normal), 1e-300)
            status, value, slope = self._solve(np.append(point + step, data))
            if status == cp.OPTIMAL:
                return Outcome(value - float(slope[: len(step)] @ step), slope)
        if verdict == cp.OPTIMAL and distance > 0:
            return Outcome(distance, normal, False)
        raise SolverError(
            f"{where} could not be solved (status {status}). Rescale it, or name another solver."
        )

    def outcomes(
        self, point: Array, table: Array, scenarios: Sequence[int | None]
    ) -> list[Outcome]:
        return [
            self.outcome(point, row, scenario)
            for row, scenario in zip(table, scenarios, strict=True)
        ]
