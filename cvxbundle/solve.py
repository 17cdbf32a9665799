"""The entry points: validate, decompose, run, write back."""

import warnings
from contextlib import ExitStack
from dataclasses import replace
from itertools import product
from time import perf_counter
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.error import DPPError, SolverError

from . import cvxpy_internals as internals
from .blas import single_pool
from .methods import driver
from .methods.context import Context, Memory
from .methods.iteration import LeftDomain
from .methods.monitor import Monitor, Observer, Stop
from .methods.theorems import Constants
from .modeling.decompose import Policy
from .modeling.duals import constraint_duals
from .modeling.validate import check_problem, readable_depth
from .options import METHODS, SOLVERS, Options, parse_options
from .reporting.live import Log, ProgressBar
from .result import Iterate, Result, Split
from .session import Session, session_of
from .subproblems.backend import Backend, SubproblemFailure, TimeUp, rejection


def solve(problem: cp.Problem, method: str = "bundle", **options: Any) -> Result:
    """Solve a CVXPY problem with a primal-dual bundle method.

    This is ``problem.solve(method=method, **options)``, except that it returns the ``Result``.

    Parameters
    ----------
    problem : cvxpy.Problem
        A continuous DCP problem. It receives its status, values and duals as in a native solve.
    method : str
        "bundle" chooses everything. Or one of BDA, BDA-P, BDA-D, BMM, BMM-P and BMM-D.
    **options
        ``solver``, ``solver_options``, ``primal_model``, ``dual_model``, ``primal_bundle_size``,
        ``dual_bundle_size``, ``f_lower_bound``, ``dual_upper_bound``, ``c_p``, ``c_d``, ``rho``,
        ``adaptive``, ``subproblem``, ``eps_abs``, ``eps_rel``, ``max_iter``, ``time_limit``,
        ``warm_start``, ``verbose``, ``progress`` and ``callback``: see ``docs/options.md``.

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
    with np.errstate(all="ignore"), single_pool(), ExitStack() as cleanup:
        return _Solve(problem, parsed, started, cleanup).run()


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
    with np.errstate(all="ignore"), readable_depth():
        check_problem(problem)
        return Session(problem).decompose(problem, Policy()).split


def _backend(options: Options, started: float) -> Backend:
    solver, settings = options.solver, dict(options.solver_options or {})
    if settings:
        reasons = {name: rejection(name, settings) for name in ([solver] if solver else SOLVERS)}
        solver = next((name for name, reason in reasons.items() if reason is None), None)
        if solver is None:
            report = "; ".join(f"{name}: {reason}" for name, reason in reasons.items())
            raise ValueError(f"solver_options were refused ({report}). Check the solver's manual.")
    if options.solver_verbose:
        settings["verbose"] = True
    return Backend(solver, settings, started + options.time_limit)


class _Solve:
    def __init__(
        self, problem: cp.Problem, options: Options, started: float, cleanup: ExitStack
    ) -> None:
        self.problem, self.started, self.cleanup = problem, started, cleanup
        self.backend = _backend(options, started)
        self.options = options = replace(options, solver=self.backend.solver)
        lift = options.adaptive and options.augmented
        self.policy = Policy(lift=lift, lift_wide=lift and options.chooses_model)
        with readable_depth():
            check_problem(problem)
            if options.enforce_dpp and not problem.is_dpp():
                raise DPPError("The problem is not DPP. Bundle methods do not need enforce_dpp.")
            self.session = session_of(problem)
            self.decomposition = self.session.decompose(problem, self.policy)
        self.decompose_seconds = perf_counter() - started
        self.evaluations, self.gradient_seconds = 0, 0.0

        self.bar = ProgressBar(options.eps_rel) if options.progress else None
        if self.bar:
            cleanup.callback(self.bar.close)
        self.log = Log(self.decomposition.split) if options.verbose else None
        observers: list[Observer] = [shown for shown in (self.log, self.bar) if shown]
        if options.callback:
            observers.append(self._call_back)
        self.monitor = Monitor(self.decomposition.sign, started, options.max_iter, observers)

    def _call_back(self, iterate: Iterate) -> object:
        self.session.layout.write(iterate.x)
        return self.options.callback(iterate) if self.options.callback else None

    def run(self) -> Result:
        before = internals.Snapshot(self.problem)
        try:
            ending = self._iterate()
        except KeyboardInterrupt:
            if self.monitor.answer:
                self._finish(Stop(cp.USER_LIMIT, "Interrupted."))
            raise
        except BaseException:
            before.restore()
            raise
        result = self._finish(ending)
        if result.status in (cp.USER_LIMIT, cp.OPTIMAL_INACCURATE):
            warnings.warn(f"Solution may be inaccurate. {result.message}", stacklevel=3)
        return result

    def _iterate(self) -> Stop:
        options, monitor = self.options, self.monitor
        warm = options.adaptive if options.warm_start is None else options.warm_start
        try:
            try:
                self._drive(warm)
            except (driver.NoStart, SubproblemFailure, LeftDomain):
                if not self._may_keep_terms_in_h():
                    raise
            if self._may_keep_terms_in_h():
                monitor.notes.append("Gradients did not settle it, so f's curved terms moved to h.")
                policy = replace(self.policy, quadratic_only=True)
                self.decomposition = self.session.decompose(self.problem, policy)
                monitor.answer = None
                self._drive(warm=False)
        except Stop as verdict:
            ending = verdict
        except TimeUp:
            ending = Stop(cp.USER_LIMIT, f"Stopped at time_limit={options.time_limit:g} seconds.")
        except SubproblemFailure as failure:
            raise SolverError(
                f"{failure} This was at iteration {monitor.iterations + 1} of {monitor.method}. "
                "Try without solver and solver_options, or solve the problem directly."
            ) from failure
        else:
            ending = monitor.verdict_on_stall()
        return ending

    def _may_keep_terms_in_h(self) -> bool:
        """The last resort, for a solution on the edge of f's domain, where it has no gradient."""
        options, composite = self.options, self.decomposition.composite
        free = (
            options.chooses_model and options.solver != "OSQP" and options.subproblem != "reduced"
        )
        return free and composite.explicit and not composite.f.quadratic

    def _drive(self, warm: bool) -> None:
        composite = self.decomposition.composite
        guess, v, memory = None, np.zeros(len(composite.b)), Memory()
        if warm:
            guess, v, memory = self.session.warm_start(self.decomposition)
        if guess is not None:
            self.monitor.notes.append("Warm-started from the values in the variables.")
        if not self.options.adaptive:
            memory = Memory()
        self.context = Context(
            composite, self.options, self.backend, self.monitor, Constants(composite), memory
        )
        f = composite.f
        f.evaluations, f.seconds = 0, 0.0
        try:
            driver.run(self.context, guess, v)
        finally:
            self.evaluations += f.evaluations
            self.gradient_seconds += f.seconds

    def _write_back(self, ending: Stop) -> tuple[float, dict[int, Any]]:
        decomposition, answer = self.decomposition, self.monitor.answer
        if ending.status in (cp.INFEASIBLE, cp.UNBOUNDED) or answer is None:
            self.monitor.answer = None
            self.session.layout.write(None)
            proof = ending.certificate
            duals = constraint_duals(self.problem, decomposition, proof) if proof else {}
            value = {cp.INFEASIBLE: np.inf, cp.UNBOUNDED: -np.inf}.get(ending.status, np.nan)
            return decomposition.sign * value, duals
        x = answer.candidate.point.x
        self.session.layout.write(x)
        self.session.keep(decomposition, x, answer.candidate.y, self.context.memory)
        value = decomposition.sign * answer.value
        composite = decomposition.composite
        # Lifted and epigraph variables match the terms they stand for only to the tolerance.
        if composite.size > self.session.layout.size and composite.f.explicit:
            with internals.compiling():  # for its silence: reading a sparse variable warns
                recomputed = float(np.asarray(self.problem.objective.value).item())
            value = recomputed if np.isfinite(recomputed) else value
        return value, constraint_duals(self.problem, decomposition, answer.multipliers)

    def _finish(self, ending: Stop) -> Result:
        value, duals = self._write_back(ending)
        monitor, answer = self.monitor, self.monitor.answer
        total = perf_counter() - self.started
        timings = {
            "decompose": self.decompose_seconds,
            "gradient": self.gradient_seconds,
            "qp": self.backend.seconds,
        }
        timings |= {"other": total - sum(timings.values()), "total": total}
        result = Result(
            status=ending.status,
            value=value,
            message=ending.message,
            method=monitor.method,
            subproblem=monitor.form,
            notes=tuple(monitor.notes),
            feasibility=answer.feasibility if answer else np.nan,
            stationarity=answer.stationarity if answer else np.nan,
            gap=answer.gap if answer else np.nan,
            iterations=monitor.iterations,
            null_steps=monitor.null_steps,
            evaluations=self.evaluations,
            qps=self.backend.count,
            timings=timings,
            history={name: np.array(column) for name, column in monitor.history.items()},
        )
        stats = {
            "solver_name": result.method,
            "solve_time": total - self.decompose_seconds,
            "setup_time": self.decompose_seconds,
            "num_iters": result.iterations,
            "extra_stats": result,
        }
        internals.store_outcome(self.problem, result.status, np.float64(value), duals, stats)
        if self.bar:
            self.bar.close(result.status == cp.OPTIMAL)
        if self.log:
            self.log.close(result)
        return result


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
