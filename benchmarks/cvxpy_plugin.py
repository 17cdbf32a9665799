"""A pytest plugin that repeats each solve of CVXPY's own tests with ``method="bundle"``.

``python -m benchmarks cvxpy`` runs it. Each continuous, real DCP solve is repeated on a copy, and
one line of JSON for each goes to the file that ``BUNDLE_REPORT`` names.
"""

import json
import os
import threading
import traceback
import warnings
from contextlib import suppress

import cvxpy as cp
import numpy as np

import cvxbundle as cb
from cvxbundle.cvxpy_internals import Snapshot
from cvxbundle.modeling.validate import check_problem

TIME_LIMIT = 20
VERDICTS = (cp.OPTIMAL, cp.INFEASIBLE, cp.UNBOUNDED)
OTHER_KINDS = ("gp", "qcp", "nlp", "requires_grad", "method")
_native, _busy = cp.Problem.solve, threading.local()


def _agree(ours, theirs, tolerance):
    if ours.status != theirs.status.removesuffix("_inaccurate"):
        return False
    if ours.status != cp.OPTIMAL:
        return True
    # CVXPY evaluates a perspective wrongly at s = 0, so the solver's own value counts too.
    values = theirs.value, theirs.solution.opt_val
    return any(
        np.isclose(ours.value, v, rtol=tolerance, atol=tolerance) for v in values if v is not None
    )


def _repeat(problem):
    ours, second = (cp.Problem(problem.objective, problem.constraints) for _ in range(2))
    try:
        cb.solve(ours, warm_start=False, time_limit=TIME_LIMIT)
    except Exception:
        return "raises", traceback.format_exc(limit=-3)
    if _agree(ours, problem, 1e-5):
        return "agrees", ""
    # A test may use a rough solver, or stop one early on purpose.
    with suppress(cp.SolverError):
        _native(second, solver="CLARABEL")
    if second.status and _agree(ours, second, 1e-5):
        return "agrees", ""
    detail = ", ".join(f"{p.status} {p.value}" for p in (ours, problem, second))
    return "differs" if ours.status in VERDICTS else "no verdict", detail


def _eligible(problem, options):
    try:
        check_problem(problem)
    except (cp.SolverError, cp.DCPError):
        return False
    return problem.status and not any(options.get(name) for name in OTHER_KINDS)


def _solve(problem, *arguments, **options):
    if getattr(_busy, "flag", False):
        return _native(problem, *arguments, **options)
    _busy.flag = True
    try:
        value = _native(problem, *arguments, **options)
        if _eligible(problem, options):
            before = Snapshot(problem)
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                outcome, detail = _repeat(problem)
            before.restore()
            row = {
                "test": os.environ.get("PYTEST_CURRENT_TEST"),
                "outcome": outcome,
                "detail": detail,
            }
            with open(os.environ["BUNDLE_REPORT"], "a", encoding="utf-8") as report:
                print(json.dumps(row), file=report)
        return value
    finally:
        _busy.flag = False


def pytest_configure():
    cp.Problem.solve = _solve
