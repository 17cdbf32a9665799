"""Large problems with no solution, on which a certificate must not wait for Clarabel."""

import cvxpy as cp
import numpy as np
import pytest

import cvxbundle as cb
from cvxbundle.subproblems import backend

RISKS = {
    "tail": lambda returns: cp.sum_largest(-returns, 75) / 75,
    "deviation": lambda returns: cp.mean(cp.abs(returns)),
    "worst": lambda returns: cp.max(-returns),
}


@pytest.fixture
def without_clarabel(monkeypatch):
    def run(compiled, *args, real=backend.run, **options):
        assert compiled.solver != cp.CLARABEL
        return real(compiled, *args, **options)

    monkeypatch.setattr(backend, "run", run)


@pytest.mark.usefixtures("no_fallbacks", "as_if_large")
@pytest.mark.parametrize("share", [0.3, 0.97, 1.03])
@pytest.mark.parametrize("risk", RISKS)
def test_a_limit_near_the_least_risk(risk, share):
    rng, w = np.random.default_rng(0), cp.Variable(60, nonneg=True)
    common = rng.normal(size=(1500, 8)) @ rng.normal(size=(8, 60)) / 3
    R = (common + 0.6 * rng.normal(size=(1500, 60))) * rng.uniform(0.005, 0.02, 60)
    R += 0.008 * rng.standard_t(4, (1500, 1)) + 4e-4
    rules, measure = [cp.sum(w) == 1, cp.norm(w) <= 0.4], RISKS[risk](R @ w)
    least = cp.Problem(cp.Minimize(measure), rules).solve(solver="CLARABEL")
    problem = cp.Problem(cp.Maximize(R.mean(axis=0) @ w), [*rules, measure <= share * least])
    result = cb.solve(problem, warm_start=False)
    assert result.status == ("infeasible" if share < 1 else "optimal")
    assert share > 0.5 or result.interior_point_steps <= 15


def test_a_frontier_that_runs_past_the_least_risk():
    rng, w, limit = np.random.default_rng(2), cp.Variable(60, nonneg=True), cp.Parameter()
    R = 0.01 * (rng.normal(size=(2000, 60)) + rng.standard_t(4, (2000, 1))) + 5e-4
    risk = cp.sum_largest(-R @ w, 100) / 100
    problem = cp.Problem(cp.Maximize(R.mean(axis=0) @ w), [cp.sum(w) == 1, risk <= limit])
    even = np.sort(-R.mean(axis=1))[-100:].mean()
    for share, status in (1.2, "optimal"), (1.1, "optimal"), (0.3, "infeasible"), (1, "optimal"):
        limit.value = share * even
        assert cb.solve(problem).status == status


@pytest.mark.usefixtures("no_fallbacks", "as_if_large", "without_clarabel")
def test_a_blocked_step_may_be_a_ray():
    rng, w = np.random.default_rng(0), cp.Variable(600)
    X = rng.normal(size=(300, 8)) @ rng.normal(size=(8, 600)) / 3
    X += 0.5 * rng.normal(size=X.shape)
    ray = np.linalg.lstsq(X, -np.ones(300))[0]
    assert np.abs(ray).sum() / 1000 < 1
    result = cb.solve(cp.Problem(cp.Minimize(cp.log_sum_exp(X @ w) + cp.norm1(w) / 1000)))
    assert result.status == "unbounded"


@pytest.mark.usefixtures("without_clarabel")
def test_a_ray_from_scs():
    costs, X = np.random.default_rng(0).normal(size=(30, 30)), cp.Variable((30, 30), PSD=True)
    problem = cp.Problem(cp.Minimize(cp.trace(costs @ X)), [cp.diag(X)[:5] == 1])
    assert np.linalg.eigvalsh((costs + costs.T)[5:, 5:])[0] < 0
    assert cb.solve(problem).status == "unbounded"
