"""The entry points: validate, decompose, run, write back."""

import warnings
from dataclasses import replace
from itertools import product
from time import perf_counter
from typing import Any

import cvxpy as cp
import numpy as np

from . import cvxpy_internals as internals
from .linalg.blas import one_thread
from .modeling.reductions import Reduced
from .modeling.splitting import shown
from .modeling.validate import check_problem, readable_depth
from .options import METHODS, Options, parse_options
from .outcome import publish
from .process import keep_work_arrays_on_the_heap
from .reporting.live import Display
from .result import Result, Split
from .session import Session, session_of
from .strategy.attempt import Policy
from .strategy.driver import Driver
from .strategy.monitor import Monitor
from .subproblems.backend import choose_backend
from .verdicts.status import at_limit


def solve(problem: cp.Problem, method: str = "bundle", **options: Any) -> Result:
    """Solve a CVXPY problem with a primal-dual bundle method.

    This is ``problem.solve(method=method, **options)``, except that it returns the ``Result``.

    Parameters
    ----------
    problem : cvxpy.Problem
        A continuous DCP problem, real or complex, or with ``gp=True`` a geometric program. It
        receives its status, values and duals as in a native solve.
    method : str
        "bundle" chooses everything. Or one of BDA, BDA-P, BDA-D, BMM, BMM-P and BMM-D.
    **options
        ``solver``, ``solver_options``, ``primal_model``, ``dual_model``, ``primal_bundle_size``,
        ``dual_bundle_size``, ``f_lower_bound``, ``dual_upper_bound``, ``c_p``, ``c_d``, ``rho``,
        ``adaptive``, ``subproblem``, ``split``, ``eps_abs``, ``eps_rel``, ``max_iter``,
        ``time_limit``, ``warm_start``, ``verbose``, ``progress``, ``callback`` and ``gp``: see
        ``docs/options.md``.

    Returns
    -------
    Result

    Raises
    ------
    TypeError, ValueError
        For a bad option, or NaN or infinite data.
    cvxpy.error.DCPError, cvxpy.error.ParameterError
        As in a native solve.
    cvxpy.error.SolverError
        If the method does not suit the problem, diverges, or cannot solve a subproblem.
    """
    started = perf_counter()
    parsed = parse_options({"method": method, **options})
    keep_work_arrays_on_the_heap()
    with np.errstate(all="ignore"), one_thread("scipy"):
        result = _solve(problem, parsed, started)
    if result.status in (cp.USER_LIMIT, cp.OPTIMAL_INACCURATE):
        warnings.warn(f"Solution may be inaccurate. {result.message}", stacklevel=2)
    return result


def _solve(problem: cp.Problem, options: Options, started: float) -> Result:
    with readable_depth(), internals.compiling():
        check_problem(problem, options.enforce_dpp, gp=options.gp)
        reduced = Reduced.of(problem, gp=options.gp)
    if reduced:
        return _solve_reduced(problem, reduced, options, started)
    return _solve_real(problem, options, started)


def _solve_reduced(
    problem: cp.Problem, reduced: Reduced, options: Options, started: float
) -> Result:
    before = internals.Snapshot(problem)
    callback = options.callback and reduced.watched(options.callback)
    try:
        _solve_real(reduced.problem, replace(options, callback=callback), started)
    except BaseException:
        if reduced.problem.status:  # Ctrl-C leaves the best point
            reduced.publish()
        else:
            before.restore()
        raise
    return reduced.publish()


def _solve_real(problem: cp.Problem, options: Options, started: float) -> Result:
    settings = {
        **(options.solver_options or {}),
        **({"verbose": True} if options.solver_verbose else {}),
    }
    backend = choose_backend(options.solver, settings)
    options = replace(options, solver=backend.solver)
    with readable_depth(), internals.compiling():
        session = session_of(problem)
        session.decompose(Policy.of(options))
    setup, before = perf_counter() - started, internals.Snapshot(problem)
    with Display(options, session.current.split, lambda: session.show(monitor.latest)) as display:
        monitor = Monitor(
            session.current.sign,
            started,
            options.max_iter,
            display.observers,
            display.announce,
            session.row_multipliers,
        )
        driver = Driver(session, options, backend, monitor)
        try:
            ending = driver.run()
        except BaseException as error:
            before.restore()
            if isinstance(error, KeyboardInterrupt) and monitor.answer:
                display.conclude(publish(problem, session, at_limit("Interrupted."), driver, setup))
            raise
        return display.conclude(publish(problem, session, ending, driver, setup))


def decompose(problem: cp.Problem) -> Split:
    """Show which terms of a problem become f, h and A under the default options, and why.

    Parameters
    ----------
    problem : cvxpy.Problem
        A continuous DCP problem, which is left as it is.

    Returns
    -------
    object
        Prints as a table, and displays as one in Jupyter.
    """
    with np.errstate(all="ignore"), readable_depth(), internals.compiling():
        check_problem(problem)
        reduced = Reduced.of(problem, gp=False)
        return shown(Session(reduced.problem if reduced else problem).decompose(Policy()))


def register_methods() -> None:
    """Make ``problem.solve(method=...)`` know each method, in every letter case."""

    def entry_point(method: str) -> Any:
        def run(problem: cp.Problem, solver: str | None = None, **options: Any) -> float:
            solve(problem, method, solver=solver, **options)
            return problem.value

        return run

    for method in METHODS:
        function = entry_point(method)
        for letters in product(*({letter.lower(), letter.upper()} for letter in method)):
            cp.Problem.register_solve("".join(letters), function)
