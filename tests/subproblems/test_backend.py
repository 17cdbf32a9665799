"""Subproblems that fail, and solves that are interrupted."""

import threading
from types import SimpleNamespace

import cvxpy as cp
import numpy as np
import pytest
from helpers import assert_matches_direct, regularised_least_squares, solve_unfinished
from scipy.optimize import isotonic_regression

import cvxbundle as cb
from cvxbundle.accelerators.polishing import Polishing
from cvxbundle.cvxpy_internals import Compiled, Reloadable
from cvxbundle.subproblems import backend

build, _ = regularised_least_squares(ridge=0)


@pytest.fixture
def solver_calls(monkeypatch):
    """Record each call of a solver, and let a test interfere through ``fault``."""
    real, calls = Compiled.run, SimpleNamespace(log=[], fault=lambda solver, settings: None)

    def run(self, settings, **how):
        calls.log.append((self.solver, dict(settings), self.problem))
        return calls.fault(self.solver, settings) or real(self, settings, **how)

    monkeypatch.setattr(Compiled, "run", run)
    monkeypatch.setattr(Reloadable, "run", run)
    return calls


@pytest.fixture
def many_subproblems(monkeypatch):
    """Newton steps would end so small a solve after one or two."""
    monkeypatch.setattr(Polishing, "due", lambda *_: False)


def breaks(*solvers):
    def fault(solver, settings):
        if solver in solvers:
            raise RuntimeError("broken on purpose")

    return fault


@pytest.mark.parametrize("form", ["reduced", "full"])
@pytest.mark.parametrize("solver", ["OSQP", "CLARABEL"])
@pytest.mark.usefixtures("many_subproblems")
def test_one_compiled_qp_goes_to_the_named_solver(solver_calls, solver, form):
    result = solve_unfinished(build(), "BMM-P", solver=solver, subproblem=form, max_iter=15)
    names, _, problems = zip(*solver_calls.log, strict=True)
    # The full form is compiled again until it has seen which numbers change.
    assert set(names) == {solver} and len(set(problems)) <= (1 if form == "reduced" else 3)
    assert all(problem.is_qp() and problem.is_dpp() for problem in problems)
    assert 1 < result.qps <= len(solver_calls.log)


@pytest.mark.parametrize("form", ["reduced", "full"])
def test_the_other_solver_takes_over(solver_calls, form):
    solver_calls.fault = breaks("CLARABEL")
    assert_matches_direct(build, subproblem=form)
    assert "OSQP" in {call[0] for call in solver_calls.log}


def test_an_unfinished_subproblem_is_tried_with_other_settings(solver_calls):
    def starve(solver, settings):
        if settings.get("tol_feas") == 1e-12:
            settings["max_iter"] = 1

    solver_calls.fault = starve
    assert_matches_direct(build, subproblem="full", solver="CLARABEL")


@pytest.mark.parametrize(("size", "factor"), [(100, "qdldl"), (1000, None)])
def test_clarabel_chooses_the_factor_of_a_large_sparse_matrix(solver_calls, size, factor):
    x, y = cp.Variable(size), np.random.default_rng(0).normal(size=size)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - y)), [cp.diff(x) >= 0])
    cb.solve(problem, subproblem="full", solver="CLARABEL")
    assert x.value == pytest.approx(isotonic_regression(y).x, abs=1e-4)
    assert {settings.get("direct_solve_method") for _, settings, _ in solver_calls.log} == {factor}


def test_a_reset_bundle_needs_no_qp(solver_calls):
    solver_calls.fault = breaks("CLARABEL", "OSQP")
    assert any("reset" in note for note in assert_matches_direct(build).notes)


def test_a_named_solver_is_not_replaced(solver_calls):
    solver_calls.fault = breaks("CLARABEL")
    problem = build()
    with pytest.raises(cp.SolverError, match="CLARABEL: RuntimeError: broken.*iteration 1"):
        problem.solve(method="BMM", solver="CLARABEL", subproblem="full")
    assert {call[0] for call in solver_calls.log} == {"CLARABEL"}
    assert problem.status is None and problem.variables()[0].value is None


def test_sloppy_subproblems_never_give_a_wrong_optimum():
    optimum, values = build().solve(solver="CLARABEL"), []
    for tolerance in 0.1 ** np.arange(1, 9):
        loose = dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), tolerance)
        result = solve_unfinished(build(), "BMM-D", solver_options=loose)
        values += [result.value] * (result.status == "optimal")
    assert 0 < len(values) < 8
    np.testing.assert_allclose(values, optimum, rtol=1e-5)


@pytest.mark.parametrize("solver", ["OSQP", "CLARABEL"])
@pytest.mark.usefixtures("many_subproblems")
def test_ctrl_c_leaves_the_best_iterate(solver_calls, solver):
    def interrupt(name, settings):
        if len(solver_calls.log) == 4:
            if name == "CLARABEL":
                raise KeyboardInterrupt
            return SimpleNamespace(info=SimpleNamespace(status="interrupted"))

    solver_calls.fault, problem = interrupt, build()
    with pytest.raises(KeyboardInterrupt):
        problem.solve(method="BMM", solver=solver, subproblem="full")
    history = problem.solver_stats.extra_stats.history
    best = np.max([history[name] for name in ("feasibility", "stationarity", "gap")], 0).argmin()
    assert len(solver_calls.log) == 4
    assert problem.status == "user_limit"
    assert problem.objective.value == pytest.approx(history["value"][best])


def test_the_time_limit_reaches_the_solver(solver_calls):
    cb.solve(build(), time_limit=500, subproblem="full")
    limits = [call[1]["time_limit"] for call in solver_calls.log]
    assert 500 > limits[0] > limits[-1] > 0


def test_a_solver_that_overruns_is_left_behind(solver_calls, monkeypatch):
    release = threading.Event()
    monkeypatch.setattr(backend, "BACKGROUND_ABOVE", 0)
    solver_calls.fault = lambda solver, settings: release.wait(60)
    try:
        result = solve_unfinished(build(), "BMM-D", time_limit=0.3)
    finally:
        release.set()
    assert (result.status, result.iterations) == ("user_limit", 0)


def test_an_error_in_a_callback_restores_the_variables():
    problem = build()
    with pytest.raises(ZeroDivisionError):
        problem.solve(method="bundle", callback=lambda iterate: 1 / 0)
    assert problem.variables()[0].value is None


@pytest.mark.parametrize(
    "solver, name, value", [("CLARABEL", "tol_gap_rel", 1e-9), ("OSQP", "alpha", 1.5)]
)
def test_a_named_solvers_settings_are_keywords(solver_calls, solver, name, value):
    build().solve(method="bundle", solver=solver, **{name: value})
    assert {(call[0], call[1][name]) for call in solver_calls.log} == {(solver, value)}


def test_a_failed_run_on_exponential_cones_is_repeated_with_a_later_switch(solver_calls):
    def fault(solver, settings):
        if "min_switch_step_length" not in settings:
            raise RuntimeError("broken on purpose")

    solver_calls.fault, x = fault, cp.Variable(3)
    result = cb.solve(cp.Problem(cp.Maximize(cp.sum(cp.entr(x))), [cp.sum(x) == 1]))
    assert result.value == pytest.approx(np.log(3)) and len(solver_calls.log) == 2
