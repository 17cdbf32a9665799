"""Models in their users' units, which should cost no more steps than in units near one."""

from contextlib import nullcontext

import cvxpy as cp
import numpy as np
import pytest

import cvxbundle as cb
from benchmarks.kinds import market
from cvxbundle.interrupts import TimeUp

one_method = pytest.mark.usefixtures("no_fallbacks", "as_if_large")


@one_method
@pytest.mark.parametrize("background", [0, 0.1])
@pytest.mark.parametrize("limit", [None, 0.9])
def test_large_counts(background, limit):
    rng, dose = np.random.default_rng(0), 1e4
    A, truth = rng.random((150, 30)) ** 4, np.repeat(rng.random(3), 10)
    counts = rng.poisson(dose * A @ truth)

    def build(unit):
        x = cp.Variable(30, nonneg=True)
        fit = cp.sum(A @ x) - counts / unit @ cp.log(A @ x + background / unit)
        rules = [cp.sum(x) <= limit * dose / unit * truth.sum()] if limit else []
        return x, cp.Problem(cp.Minimize(fit + 0.1 * cp.tv(x)), rules)

    (x, problem), (small, direct) = build(1), build(dose)
    result = cb.solve(problem)
    direct.solve(solver="CLARABEL")
    assert result.status == "optimal" and result.interior_point_steps <= 20
    assert x.value / dose == pytest.approx(small.value, abs=1e-3)


@one_method
def test_one_row_among_thousands_fixes_the_size():
    """The Omega ratio, made homogeneous: its value is proportional to the limit."""
    returns, results = market(np.random.default_rng(0), 4000, 20), []
    for limit in (1e-3, 1e3):
        y = cp.Variable(20, nonneg=True)
        rules = [cp.mean(cp.pos(-returns @ y)) <= limit, y <= 0.2 * cp.sum(y)]
        results.append(cb.solve(cp.Problem(cp.Maximize(returns.mean(0) @ y), rules)))
    small, large = results
    assert large.status == "optimal" and large.value == pytest.approx(1e6 * small.value, rel=1e-5)
    assert abs(large.interior_point_steps - small.interior_point_steps) <= 3


@pytest.mark.parametrize("mask", [np.ones((12, 12)), 1 - np.eye(12)], ids=["all", "off diagonal"])
def test_a_graphical_lasso_on_daily_returns(mask):
    S = np.cov(market(np.random.default_rng(0), 50, 12).T)

    def build(S):
        X = cp.Variable(S.shape, PSD=True)
        penalty = 0.1 * S[0, 0] * cp.sum(cp.abs(cp.multiply(mask, X)))
        return cp.Problem(cp.Minimize(cp.trace(S @ X) - cp.log_det(X) + penalty))

    result, value = cb.solve(build(S)), build(S / S[0, 0]).solve(solver="CLARABEL")
    assert result.algorithm == "ADMM" and len(result.notes) == 1
    assert result.value == pytest.approx(value + 12 * np.log(S[0, 0]), rel=1e-5)


def huber_fit(spelling, unit, threshold):
    """The same model for each unit, if the threshold grows with it."""
    rng, w = np.random.default_rng(0), cp.Variable(20)
    X = rng.normal(size=(400, 20)) + rng.normal(size=(400, 1))
    y = unit * (X @ rng.normal(size=20) + rng.standard_t(3, 400))
    loss = cp.mean(cp.huber(X @ w - y, threshold)) / threshold
    if spelling == "in a limit":
        return cp.Problem(cp.Minimize(cp.norm1(w)), [loss <= 3 * unit])
    if spelling == "sparse":
        w = cp.Variable(400)
        return cp.Problem(
            cp.Minimize(cp.mean(cp.huber(w - y, threshold)) / threshold), [w[1:] >= w[:-1]]
        )
    return cp.Problem(cp.Minimize(loss), [cp.diff(w[:10]) >= 0] * (spelling == "ordered"))


@pytest.mark.parametrize("spelling", ["plain", "ordered", "sparse", "in a limit"])
def test_the_default_huber_threshold_on_dollars(spelling, as_if_large):
    result = cb.solve(huber_fit(spelling, 1e4, 1.0))
    value = huber_fit(spelling, 1.0, 1e-4).solve(solver="CLARABEL")
    assert result.status == "optimal" and result.value == pytest.approx(1e4 * value, rel=1e-5)
    assert result.algorithm.startswith("interior point") and result.interior_point_steps <= 30


@one_method
def test_a_threshold_may_become_narrow_between_solves():
    rng, w, threshold = np.random.default_rng(0), cp.Variable(20), cp.Parameter(nonneg=True)
    residual = rng.normal(size=(400, 20)) @ w - rng.standard_t(3, 400)
    problem = cp.Problem(cp.Minimize(cp.sum(cp.huber(residual, threshold))), [cp.diff(w) >= 0])
    for threshold.value in (1.0, 1e-3, 2e-3, 0.5):
        value = cp.Problem(problem.objective, problem.constraints).solve(solver="CLARABEL")
        assert cb.solve(problem).value == pytest.approx(value, rel=1e-5)


@pytest.mark.parametrize("sharpness", [10, 300])
def test_a_log_sum_exp_that_is_nearly_a_maximum(sharpness, as_if_large):
    rng = np.random.default_rng(0)
    X, y = rng.normal(size=(500, 20)), rng.normal(size=500)

    def build():
        residual = sharpness * (X @ cp.Variable(20) - y)
        return cp.Problem(cp.Minimize(cp.log_sum_exp(cp.hstack([residual, -residual]))))

    result = cb.solve(build())
    assert result.algorithm.startswith("interior point") and result.interior_point_steps <= 45
    assert result.value == pytest.approx(build().solve(solver="CLARABEL"), rel=1e-5)


@pytest.mark.parametrize("ending", [TimeUp, KeyboardInterrupt])
def test_a_limit_after_another_reading_leaves_the_best_point(ending, monkeypatch, as_if_large):
    def stop(*_, **__):
        raise ending

    monkeypatch.setattr("cvxbundle.accelerators.central_path.Path.step", stop)
    monkeypatch.setattr("cvxbundle.modeling.near_kinks.NARROW", np.inf)  # so cuts try first
    problem = huber_fit("plain", 1e4, 1.0)
    with pytest.raises(ending) if ending is KeyboardInterrupt else nullcontext():
        cb.solve(problem)
    result = problem.solver_stats.extra_stats
    assert result.status == "user_limit" and "took over" in " ".join(result.notes)
    assert problem.objective.value == pytest.approx(result.value)
    assert result.value == pytest.approx(result.history["value"].min(), rel=2e-3)
    monkeypatch.undo()
    assert cb.solve(problem).status == "optimal"
