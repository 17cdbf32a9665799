"""Hand a CVXPY problem to OSQP or Clarabel, within the time limit, and recover from failures."""

import threading
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, field
from functools import partial
from time import perf_counter
from typing import Any

import clarabel
import cvxpy as cp
import numpy as np
import osqp
from cvxpy.error import SolverError

from ..conic.cones import ConeSizes
from ..cvxpy_internals import Compiled, Reloadable, compiling, is_compiling
from ..interrupts import TimeUp, check_time, in_process, in_thread, seconds_left
from ..process import reraise_interruption, silenced

# Settings to try in order. Clarabel's first asks for more than it can often reach, and counts
# "almost solved" at its usual accuracy.
SETTINGS: dict[str, tuple[dict[str, Any], ...]] = {
    cp.CLARABEL: (
        {
            **dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), 1e-12),
            **dict.fromkeys(("reduced_tol_gap_abs", "reduced_tol_gap_rel"), 1e-7),
            "reduced_tol_feas": 1e-7,
            "tol_infeas_abs": 1e-11,
            "tol_infeas_rel": 1e-11,
            "max_iter": 100,
        },
        {
            **dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), 1e-9),
            "static_regularization_constant": 1e-11,
            "max_step_fraction": 0.9,
            "iterative_refinement_max_iter": 30,
            "max_iter": 400,
        },
        {},
    ),
    cp.OSQP: (
        {
            **dict.fromkeys(("eps_abs", "eps_rel"), 1e-10),
            **dict.fromkeys(("eps_prim_inf", "eps_dual_inf"), 1e-10),
            "max_iter": 20_000,
            "polishing": True,
        },
        {"eps_abs": 1e-6, "eps_rel": 1e-6, "max_iter": 100_000, "polishing": True, "scaling": 0},
    ),
    # It only takes a whole problem, and Clarabel goes on if it fails.
    cp.SCS: ({"eps_abs": 1e-9, "eps_rel": 1e-9, "eps_infeas": 1e-9},),
}
OWN_SOLVERS = cp.CLARABEL, cp.OSQP
# After one short step on exponential or power cones, Clarabel changes to a dual scaling. That ends
# most runs sooner, but from far off it leads nowhere. Such a run is repeated with a later change.
LATE_SWITCH = {"min_switch_step_length": 1e-3, "max_iter": 200}
# In matrix entries.
BACKGROUND_ABOVE = 20_000
LARGE_ABOVE = 200_000
APART_ABOVE = 3_000_000  # Clarabel's set-up, which holds the GIL, then takes a second or more
# Up to the first, QDLDL is as fast as a supernodal factor. Up to the second, threads slow that.
SMALL_ORDER, THREADED_ORDER = 600, 5000

# OSQP swaps the process's Ctrl-C handler while it runs, so two runs must not overlap.
_OSQP_LOCK = threading.Lock()
_accepted: dict[str, str] = {}  # settings that a solver took, as trying them costs a solve


class SubproblemFailure(SolverError):
    """No solver and no settings gave an answer."""

    remedy = "Try without solver and solver_options, or solve the problem directly."


@dataclass
class Program:
    """A CVXPY problem that is compiled once and re-solved, unless it is marked ``constant``."""

    problem: cp.Problem
    quadratic: bool = True  # whether OSQP can take it
    constant: bool = False
    # Let OSQP keep its factor and iterate. Clarabel would only keep stale settings and scaling.
    warm: bool = False
    tuning: Mapping[str, Any] = field(default_factory=dict)  # changes to the first settings
    retried: bool = True  # with the later settings, after a failure
    symmetric: bool = True  # whether it has no exponential or power cones
    entries: int = 0  # of data, if each solve compiles it anew
    first: str | None = None  # a solver to try before those
    first_tuning: Mapping[str, Any] = field(default_factory=dict)

    def settings(self, solver: str) -> Iterator[tuple[dict[str, Any], bool]]:
        """To try in order, each with whether an answer of reduced accuracy will do."""
        first, *later = SETTINGS[solver]
        if solver not in OWN_SOLVERS:
            yield {**first, **self.first_tuning}, True
            return
        yield {**first, **self.tuning}, solver == cp.CLARABEL
        self.warm = False
        if not self.symmetric:
            yield {**first, **self.tuning, **LATE_SWITCH}, True
        if self.retried:
            yield from ((settings, False) for settings in later)

    def compile(self, solver: str) -> Compiled:
        with compiling():
            return Compiled(self.problem, solver, constant=self.constant)


class KeptProgram(Program):
    """It re-solves faster than CVXPY does. Its Parameters must be vectors."""

    _kept: Reloadable | None = None

    def compile(self, solver: str) -> Compiled:
        if solver != cp.CLARABEL:
            return super().compile(solver)
        if self._kept is None:
            with compiling():
                self._kept = Reloadable(self.problem)
        self._kept.reload()
        return self._kept


@dataclass(frozen=True)
class Answer:
    """A solution, or the solver's certificate that there is none."""

    solution: Any
    raw: Any
    compiled: Compiled

    @property
    def solver(self) -> str:
        return self.compiled.solver

    @property
    def infeasible(self) -> bool:
        return self.solution.status in (cp.INFEASIBLE, cp.INFEASIBLE_INACCURATE)

    @property
    def unbounded(self) -> bool:
        """OSQP's ray is not read."""
        ray = self.solution.status in (cp.UNBOUNDED, cp.UNBOUNDED_INACCURATE)
        return ray and self.solver != cp.OSQP

    def value(self, variable: cp.Variable) -> Any:
        """Or its part of the ray."""
        solution = self.compiled.ray(self.raw) if self.unbounded else self.solution
        return np.asarray(solution.primal_vars[variable.id], dtype=float)

    @property
    def multipliers(self) -> Any:
        """Of the solver's rows, equalities first. CVXPY 1.8 would drop a certificate."""
        if self.solver == cp.CLARABEL:
            return np.array(self.raw.z)
        if self.solver == cp.SCS:
            return np.array(self.raw["y"])
        return np.array(self.raw.prim_inf_cert if self.infeasible else self.raw.y)

    @property
    def slacks(self) -> Any:
        """The solver's points in the cones."""
        return np.nan_to_num(self.raw["s"]) if self.solver == cp.SCS else np.asarray(self.raw.s)


class Backend:
    """The solvers and the count of subproblems for one solve."""

    def __init__(self, solver: str | None = None, options: Mapping[str, Any] | None = None) -> None:
        self.solver, self.options = solver, dict(options or {})
        self.count, self.seconds, self.last_solver = 0, 0.0, ""

    @contextmanager
    def counting(self) -> Iterator[None]:
        """One more subproblem, and its time."""
        started, self.count = perf_counter(), self.count + 1
        try:
            yield
        finally:
            self.seconds += perf_counter() - started

    def solve(self, program: Program, *, or_certificate: bool = False) -> Answer:
        """Try each solver and its settings until one is accurate; else take an inaccurate one."""
        # Where there may be no solution, OSQP takes long to say nothing.
        second = program.quadratic and not or_certificate
        solvers = [self.solver] if self.solver else [*OWN_SOLVERS[: 1 + second]]
        solvers = [program.first, *solvers] if program.first and not self.solver else solvers
        failures: dict[str, str] = {}
        fallback = None
        with self.counting():
            for solver in solvers:
                check_time()
                slow = program.entries > LARGE_ABOVE and not is_compiling()
                compiled = (
                    in_thread(partial(program.compile, solver)) if slow else program.compile(solver)
                )
                for settings, lenient in program.settings(solver):
                    answer, failures[solver] = self._attempt(compiled, settings, program.warm)
                    status = answer.solution.status if answer else None
                    near = status == cp.OPTIMAL_INACCURATE
                    if answer and (
                        status == cp.OPTIMAL
                        or (near and lenient)
                        or (or_certificate and (answer.infeasible or answer.unbounded))
                    ):
                        self.last_solver = solver
                        return answer
                    fallback = fallback or (answer if near and solver in OWN_SOLVERS else None)
                if fallback:
                    return fallback
            check_time()
        report = "; ".join(f"{solver}: {reason}" for solver, reason in failures.items())
        raise SubproblemFailure(f"A subproblem could not be solved ({report}).")

    def _attempt(
        self, compiled: Compiled, defaults: dict[str, Any], warm: bool
    ) -> tuple[Answer | None, str]:
        check_time()
        settings = {**defaults, **self.options}
        if compiled.solver == cp.CLARABEL and compiled.entries < LARGE_ABOVE:
            semidefinite = bool(ConeSizes(*compiled.cone_sizes).semidefinite)
            settings = factor_settings(compiled.data["A"].shape, semidefinite) | settings
        if np.isfinite(remaining := max(seconds_left(), 1e-3)):
            name = "time_limit_secs" if compiled.solver == cp.SCS else "time_limit"
            settings[name] = min(remaining, settings.get(name, np.inf))
        try:
            raw = run(compiled, settings, warm=warm)
            answer = Answer(compiled.invert(raw), raw, compiled)
        except TimeUp:
            raise
        except BaseException as error:  # a panic inside Clarabel is not an Exception
            reraise_interruption(error)
            return None, f"{type(error).__name__}: {error}"
        values = answer.solution.primal_vars or {}
        if not all(np.isfinite(value).all() for value in values.values()):
            return None, "its solution holds NaN or inf"
        return answer, f"status {answer.solution.status}"


def factor_settings(shape: tuple[int, int], dense_blocks: bool = False) -> dict[str, Any]:
    """Clarabel's, for a matrix of that shape. However few its entries, a factor may fill in."""
    if min(shape) <= SMALL_ORDER and not dense_blocks:
        return {"direct_solve_method": "qdldl"}
    return {} if min(shape) > THREADED_ORDER else {"max_threads": 1}


def run(compiled: Compiled, settings: Mapping[str, Any], *, warm: bool = False) -> Any:
    """Call the solver so that Ctrl-C and the time limit are heard."""
    if compiled.solver == cp.OSQP:
        with _OSQP_LOCK, nullcontext() if settings.get("verbose") else silenced():
            raw = compiled.run(settings, warm=warm)
        if raw.info.status == "interrupted":
            raise KeyboardInterrupt
        return raw
    if compiled.solver == cp.SCS:  # it hears Ctrl-C itself
        raw = compiled.run(settings)
        if "interrupted" in raw["info"]["status"]:
            raise KeyboardInterrupt
        return raw
    if compiled.solver == cp.CLARABEL and compiled.entries > APART_ABOVE:
        return in_process(compiled.portable(settings))
    if compiled.entries > BACKGROUND_ABOVE:
        return in_thread(lambda: compiled.run(settings))
    return compiled.run(settings)


def knows_setting(solver: str, name: str) -> bool:
    settings = (
        clarabel.DefaultSettings() if solver == cp.CLARABEL else osqp.OSQP().ext.OSQPSettings()
    )
    return not name.startswith("_") and hasattr(settings, {"polish": "polishing"}.get(name, name))


def choose_backend(solver: str | None, settings: Mapping[str, Any]) -> Backend:
    """Settings without a solver select the one that knows them."""
    if set(settings) - {"verbose"} and (key := repr((solver, settings))) in _accepted:
        solver = _accepted[key]
    elif set(settings) - {"verbose"}:
        reasons = {
            name: _rejection(name, settings) for name in ([solver] if solver else OWN_SOLVERS)
        }
        solver = next((name for name, reason in reasons.items() if reason is None), None)
        if solver is None:
            report = "; ".join(f"{name}: {reason}" for name, reason in reasons.items())
            raise ValueError(f"solver_options were refused ({report}). Check the solver's manual.")
        _accepted[key] = solver
    return Backend(solver, settings)


def _rejection(solver: str, options: Mapping[str, Any]) -> str | None:
    """Why the solver refuses these settings, or None if it takes them."""
    x = cp.Variable()
    trivial = Program(cp.Problem(cp.Minimize(cp.square(x)), [x >= 1]))
    try:
        with _OSQP_LOCK, silenced():
            trivial.compile(solver).run({**options, "verbose": False})
    except Exception as error:
        reraise_interruption(error)
        return str(error)
    return None
