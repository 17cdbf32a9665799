"""Solve one problem in several ways, each from a cold start, and tabulate the outcomes."""

import warnings
from collections.abc import Iterable
from functools import partial
from time import perf_counter
from typing import Any

import cvxpy as cp
import numpy as np

from . import cvxpy_internals as internals
from .linalg.arrays import Array, concatenate, dense, largest
from .modeling.layout import flat
from .modeling.validate import check_problem, readable_depth
from .options import parse_options
from .process import reraise_interruption
from .reporting.comparison import Comparison, Run
from .solve import solve

# How each solver spells its time limit. Any other solver runs to its end.
TIME_LIMITS = {
    "CLARABEL": "time_limit",
    "OSQP": "time_limit",
    "HIGHS": "time_limit",
    "SCS": "time_limit_secs",
    "GUROBI": "TimeLimit",
}


def compare(
    problem: cp.Problem,
    methods: str | Iterable[str] = "bundle",
    solvers: str | Iterable[str] | None = None,
    *,
    time_limit: float | None = None,
    **options: Any,
) -> Comparison:
    """Solve a problem by bundle methods and directly, and tabulate the outcomes.

    Every solve starts cold, and its time includes compilation. The problem is left as it was.

    Parameters
    ----------
    problem : cvxpy.Problem
    methods : str or list of str
        The bundle methods to run.
    solvers : str or list of str, optional
        Any installed CVXPY solvers. By default Clarabel, and OSQP if the problem is a QP.
    time_limit : float, optional
        Seconds for each solve.
    **options
        Passed to each bundle solve; and ``gp`` to every solve.

    Returns
    -------
    Comparison
        Prints as a table, and displays as one in Jupyter. It has ``rows`` (a list of dicts),
        ``to_dataframe()`` and ``plot()``. A solve that fails or times out is a row.
    """
    with readable_depth():
        check_problem(problem, gp=(gp := bool(options.get("gp"))))
    method_names = _names(options.pop("method", methods))
    options |= {"time_limit": time_limit, "warm_start": False}
    for method in method_names:
        parse_options({"method": method, **options})
    default = ["CLARABEL", "OSQP"][: 1 + (not gp and problem.is_qp())]
    solver_names = default if solvers is None else [name.upper() for name in _names(solvers)]

    before = internals.Snapshot(problem)
    runs = []
    try:
        for method in method_names:
            runs.append(_run(problem, method, partial(solve, method=method, **options), False))
            before.restore()
        for name in solver_names:
            limit = {TIME_LIMITS[name]: time_limit} if time_limit and name in TIME_LIMITS else {}
            runs.append(
                _run(problem, name, partial(cp.Problem.solve, solver=name, gp=gp, **limit), True)
            )
    finally:
        before.restore()
    return Comparison(runs)


def _names(names: str | Iterable[str]) -> list[str]:
    return [names] if isinstance(names, str) else list(names)


def _run(original: cp.Problem, name: str, run: Any, direct: bool) -> Run:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # the status says it all
        problem = cp.Problem(original.objective, original.constraints)
        internals.store_duals((constraint, None) for constraint in problem.constraints)
        started = perf_counter()
        try:
            result = run(problem)
        except Exception as error:
            reraise_interruption(error)
            message = f"{type(error).__name__}: {error}"
            return Run(name, direct, "error", perf_counter() - started, message=message)
        seconds = perf_counter() - started
        values = [internals.stored_value(variable) for variable in problem.variables()]
        solved = all(value is not None for value in values)
        duals = [dual.value for c in problem.constraints for dual in c.dual_variables]
        return Run(
            name,
            direct,
            problem.status,
            seconds,
            value=float(problem.value),
            iterations=problem.solver_stats.num_iters,
            violation=_violation(problem) if solved else np.nan,
            primal=_joined(values) if solved else None,
            dual=_joined(duals) if solved else None,
            history=None if direct else result.history,
        )


def _joined(values: list[Any]) -> Array:
    known = [dense(value) for value in values if value is not None]
    known += [value.imag for value in known if np.iscomplexobj(value)]
    return concatenate([flat(value.real) for value in known])


def _violation(problem: cp.Problem) -> float:
    domains = [condition for variable in problem.variables() for condition in variable.domain]
    try:
        return max(
            (largest(abs(dense(c.violation()))) for c in problem.constraints + domains), default=0
        )
    except cp.SolverError:  # CVXPY measures some cones by solving a projection
        return np.nan
