"""The optimal value of a CVXPY problem, as a term of another."""

import os
import pickle
from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from itertools import cycle
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.error import DCPError

from .. import cvxpy_internals as internals
from ..cvxpy_internals import compiling, is_compiling
from ..functions.nonsmooth import Components, Reply
from ..interrupts import result_of
from ..linalg.arrays import Array, concatenate, selector
from .cluster import current_client, wait_for
from .external import Oracle, affine_argument
from .layout import flat
from .recourse import Outcome, Recourse
from .scenario_cuts import ScenarioCuts
from .validate import check_problem

MOST_GROUPS = 50  # of scenarios, each with cuts of its own; more make the QP the larger cost
BATCHES_PER_THREAD = 3  # on a cluster, so that none waits long for the last
LOCAL_BATCH = 25  # scenarios; Ctrl-C is heard between batches
MOST_FEASIBILITY_CUTS = 5  # from the scenarios that are furthest from feasible


class _Stage(Components):
    errors = 1e-6, 1e-7  # its values come from a solver

    def __init__(
        self,
        recourse: Recourse,
        table: Array,
        weights: Array,
        others: list[cp.Parameter],
        numbers: Array,
    ) -> None:
        self.recourse, self.table, self.others = recourse, table, others
        self.count = min(len(table), MOST_GROUPS)
        self._numbers = numbers  # of the scenarios in errors; None if there is no table
        self._sums = selector(np.arange(len(table)) % self.count, self.count, weights).T
        self._memory = ScenarioCuts(table)
        if recourse.solver:  # its accuracy is the user's choice, and may be low
            self.errors = 1e-3, 1e-3
        self._placed: tuple[Any, Any] | None = None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_placed": None}

    def _shared_values(self) -> Array:
        for parameter in self.others:
            if parameter.value is None:
                raise ValueError(
                    f"the Parameter {parameter.name()} of the inner problem has no value"
                )
        return concatenate([flat(parameter.value) for parameter in self.others])

    def reply(self, array: Array) -> Reply:
        shared, scenarios = self._shared_values(), np.arange(len(self.table))

        def batch(rows: Array) -> tuple[Array, Array, list[int | None]]:
            table = np.hstack([self.table[rows], np.broadcast_to(shared, (len(rows), len(shared)))])
            return array, table, self._numbers[rows].tolist()

        if client := current_client() if len(scenarios) > 1 else None:
            # Left alone, Dask queues every batch on the worker that holds the inner problem.
            homes = [name for name, threads in client.nthreads().items() for _ in range(threads)]
            count = min(BATCHES_PER_THREAD * max(len(homes), 1), len(scenarios))
            if not (self._placed and self._placed[0] is client):  # a task, so that Dask can redo it
                self._placed = (
                    client,
                    client.submit(pickle.loads, pickle.dumps(self.recourse), pure=False),
                )
            futures = [
                client.submit(
                    Recourse.outcomes,
                    self._placed[1],
                    *batch(rows),
                    pure=False,
                    workers=home,
                    allow_other_workers=bool(home),
                )
                for rows, home in zip(np.array_split(scenarios, count), cycle(homes or [None]))
            ]
            parts = [wait_for(client, future) for future in futures]
        else:
            self.recourse.main  # noqa: B018 (compiled before the threads share it)
            batches = np.array_split(scenarios, 1 + len(scenarios) // LOCAL_BATCH)
            pool = ThreadPoolExecutor(min(os.cpu_count() or 1, len(batches)))
            try:
                if is_compiling():  # a constant term, while a problem is read
                    parts = [self.recourse.outcomes(*batch(rows)) for rows in batches]
                else:
                    futures = [
                        pool.submit(self.recourse.outcomes, *batch(rows)) for rows in batches
                    ]
                    parts = [*map(result_of, futures)]
            finally:
                pool.shutdown(cancel_futures=True)
        outcomes = [outcome for part in parts for outcome in part]
        self._memory.learn(array, outcomes, shared)
        return self._summed(
            [outcome._replace(slope=outcome.slope[: len(array)]) for outcome in outcomes]
        )

    def estimate(self, array: Array) -> Reply | None:
        if len(self.table) < 2 or not self._memory.holds_for(self._shared_values()):
            return None
        values, slopes = self._memory.highest(array)
        return Reply(self._sums @ values, self._sums @ slopes, exact=False)

    def _summed(self, outcomes: list[Outcome]) -> Reply:
        values, slopes, feasible = map(np.array, zip(*outcomes, strict=True))
        sums = self._sums
        totals = np.where(
            np.bincount(np.arange(len(values)) % self.count, ~feasible) > 0, np.inf, sums @ values
        )
        worst = np.argsort(np.where(feasible, np.inf, -values))[
            : min(MOST_FEASIBILITY_CUTS, (~feasible).sum())
        ]
        return Reply(totals, sums @ slopes, tuple((slopes[k], float(values[k])) for k in worst))


def _check_keys(problem: cp.Problem, given: Mapping[Any, Any], what: str) -> None:
    if not isinstance(given, Mapping):
        raise TypeError(
            f"{what} must be a dict with Parameters as keys, not {type(given).__name__}."
        )
    for key in given:
        if not any(key is parameter for parameter in problem.parameters()):
            name = key.name() if isinstance(key, cp.Expression) else repr(key)
            raise ValueError(f"{name}, a key of {what}, is not a Parameter of the inner problem.")


def _table(scenarios: Mapping[cp.Parameter, Any]) -> Array:
    """A row for each scenario."""
    columns: list[Array] = []
    for parameter, given in scenarios.items():
        values = np.array(given, dtype=float)
        count = len(columns[0]) if columns else max(len(np.atleast_1d(values)), 1)
        if values.shape != (count, *parameter.shape):
            raise ValueError(
                f"The table for {parameter.name()} has shape {values.shape}. It needs one row for "
                f"each scenario, so shape {(count, *parameter.shape)}."
            )
        columns.append(values.reshape(count, -1, order="F"))
        wrong = (
            ~np.isfinite(columns[-1])
            | (parameter.is_nonneg() & (columns[-1] < 0))
            | (parameter.is_nonpos() & (columns[-1] > 0))
        )
        if wrong.any():
            raise ValueError(
                f"In scenario {wrong.any(axis=1).argmax()}, {parameter.name()} is NaN, infinite or "
                "of the wrong sign. Mend or drop that row."
            )
    return np.hstack(columns) if columns else np.zeros((1, 0))


def _weights(weights: Any, count: int) -> Array:
    values = np.full(count, 1 / count) if weights is None else np.array(weights, dtype=float)
    if values.shape != (count,) or not (np.isfinite(values) & (values >= 0)).all():
        raise ValueError(
            f"weights must be {count} finite numbers, at least 0: one for each scenario."
        )
    return values


def _twin(leaf: Any, kind: Any) -> Any:
    """A new leaf with the same attributes."""
    return kind(
        leaf.shape,
        name=leaf.name(),
        **{k: v for k, v in leaf.attributes.items() if v is not None and v is not False},
    )


def _replaced(problem: cp.Problem, leaves: dict[int, Any]) -> cp.Problem:
    constraints = [internals.with_new_id(item.tree_copy(leaves)) for item in problem.constraints]
    return cp.Problem(problem.objective.tree_copy(leaves), constraints)


def _as_variables(
    problem: cp.Problem, parameters: list[cp.Parameter], leaves: dict[int, Any]
) -> tuple[cp.Problem, list[Any]]:
    """The problem with those Parameters as variables. They keep their signs only if need be."""
    for make in (lambda p: cp.Variable(p.shape), lambda p: _twin(p, cp.Variable)):
        copies = [*map(make, parameters)]
        with suppress(ValueError, TypeError), compiling():
            joint = _replaced(problem, leaves | dict(zip(map(id, parameters), copies, strict=True)))
            if joint.is_dcp() and not any(p is q for p in parameters for q in joint.parameters()):
                return joint, copies
    for parameter in parameters if len(parameters) > 1 else ():
        _as_variables(problem, [parameter], leaves)
    raise DCPError(
        f"The inner problem is not jointly convex in its variables and "
        f"{', '.join(parameter.name() for parameter in parameters)}, so its value is not convex "
        "there. Replace only Parameters that could be variables, such as right-hand sides."
    )


def value_function(
    problem: cp.Problem,
    arguments: Mapping[cp.Parameter, Any],
    scenarios: Mapping[cp.Parameter, Any] | None = None,
    weights: Any = None,
    *,
    solver: str | None = None,
) -> cp.Expression:
    """Make a term from the optimal value of another CVXPY problem.

    Parameters
    ----------
    problem : cvxpy.Problem
        The inner problem. It is copied, and neither it nor its Parameters are changed.
    arguments : dict
        For some of its Parameters, the affine expression that takes the place of each.
    scenarios : dict, optional
        For other Parameters, a table whose first axis runs over the scenarios. Any Parameter that
        is in neither dict keeps the value that it has when the term is evaluated.
    weights : array_like, optional
        A weight for each scenario. By default the term is their mean.
    solver : str, optional
        Any CVXPY solver that gives duals. By default Clarabel.

    Returns
    -------
    cvxpy.Expression
        A scalar: convex if the inner problem minimises, concave if it maximises. It is infinite
        where a scenario is infeasible. For problems solved with ``method="bundle"``.

    Raises
    ------
    cvxpy.error.DCPError
        If the inner problem is not jointly convex in its variables and the replaced Parameters.
    ValueError
        For an argument, a table or weights of the wrong shape.
    """
    check_problem(problem)
    scenarios = {} if scenarios is None else scenarios
    _check_keys(problem, arguments, "arguments")
    _check_keys(problem, scenarios, "scenarios")
    if not arguments:
        raise ValueError("arguments is empty. Map at least one Parameter to an expression.")
    if solver is not None and solver.upper() not in cp.installed_solvers():
        raise ValueError(f"solver={solver!r} is not one of {', '.join(cp.installed_solvers())}.")
    expressions = [
        affine_argument(expression, "value_function") for expression in arguments.values()
    ]
    for parameter, expression in zip(arguments, expressions, strict=True):
        if expression.shape != parameter.shape:
            raise ValueError(
                f"{parameter.name()} has shape {parameter.shape}, but the expression for it has "
                f"shape {expression.shape}."
            )
        if any(parameter is other for other in scenarios):
            raise ValueError(
                f"{parameter.name()} is in both arguments and scenarios. Keep it in one."
            )
    table, given = _table(scenarios), {*map(id, arguments), *map(id, scenarios)}
    others = [parameter for parameter in problem.parameters() if id(parameter) not in given]
    data = [_twin(parameter, cp.Parameter) for parameter in (*scenarios, *others)]
    leaves = dict(zip(map(id, (*scenarios, *others)), data, strict=True))
    leaves |= {id(variable): _twin(variable, cp.Variable) for variable in problem.variables()}
    joint, copies = _as_variables(problem, list(arguments), leaves)

    sign = -1 if isinstance(problem.objective, cp.Maximize) else 1
    stacked = cp.hstack([cp.vec(item, order="F") for item in copies])
    recourse = Recourse(
        sign * joint.objective.expr, joint.constraints, stacked, data, solver and solver.upper()
    )
    stage = _Stage(
        recourse,
        table,
        _weights(weights, len(table)),
        others,
        np.arange(len(table)) if scenarios else np.array([None]),
    )
    term = Oracle(
        cp.hstack([cp.vec(item, order="F") for item in expressions]), stage, "value_function", False
    )
    return term if sign > 0 else -term
