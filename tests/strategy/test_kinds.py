"""Small copies of the benchmark's models, against a direct solve."""

import cvxpy as cp
import numpy as np
import pytest
from helpers import assert_close, assert_matches_direct, solve_directly, solve_unfinished

import cvxbundle as cb
from benchmarks.kinds import MODELS
from cvxbundle.accelerators.interior_point import InteriorPoint
from cvxbundle.methods import costs
from cvxbundle.strategy.bundle_methods import ReducedCuts
from cvxbundle.subproblems import memory

# Ties, or limits that are linearly dependent, leave these without unique duals.
DEGENERATE = {
    "median_on_dummies",
    "wide_margin",
    "drawdown_at_risk",
    "reservoir",
    "packing",
    "robust_pca",
}
SIZES = {"dantzig_selector": 0.02, "wide_margin": 0.02, "stress_weights": 0.02, "shipping": 0.02}
SIZES |= {"robust_pca": 0.03, "covariance_repair": 0.02}


def builder(name, seed=0):
    return lambda: MODELS[name][1](np.random.default_rng(seed), SIZES.get(name, 0.08))


@pytest.mark.sweep
@pytest.mark.parametrize("name", MODELS)
@pytest.mark.usefixtures("as_if_large", "no_fallbacks")
def test_values_and_duals(name):
    result = assert_matches_direct(
        builder(name), solution=False, duals=name not in DEGENERATE, tolerance=1e-3
    )
    assert result.subproblem == "reduced"
    assert result.iterations <= 80 and result.interior_point_steps <= 40


@pytest.mark.parametrize(
    "name", ["split_residuals", "tiered_costs", "worst_days", "envelope_by_hand"]
)
@pytest.mark.usefixtures("as_if_large", "no_fallbacks")
def test_tall_data_ends_in_a_bundle_step_with_a_qp(name):
    problem, direct = builder(name, 1)(), solve_directly(builder(name, 1)())
    result = cb.solve(problem)
    assert result.algorithm == "interior point with crossover" and result.qps > 0
    assert result.iterations <= 3 and 0 < result.interior_point_steps <= 25 and result.newton_steps
    for ours, theirs in zip(problem.variables(), direct.variables(), strict=True):
        assert_close(ours.value, theirs.value, 1e-4)


@pytest.mark.usefixtures("as_if_large")
def test_it_converges_without_the_interior_point_steps(monkeypatch):
    monkeypatch.setattr(InteriorPoint, "before_step", lambda _: ())
    assert_matches_direct(builder("envelope_by_hand"), duals=False)


rng = np.random.default_rng(0)
X, Y = rng.standard_normal((400, 12)), rng.standard_normal(400)
INFEASIBLE = {
    "dense rows": lambda w: (cp.sum(w), [X @ w <= -1]),
    "tail limit": lambda w: (cp.sum(w), [cp.cvar(X @ w + Y, 0.9) <= 0]),
    "tube": lambda w: (cp.norm1(w), [cp.norm_inf(X @ w - Y) <= 0.5]),
    "ball": lambda w: (cp.norm1(w), [cp.norm2(X @ w - Y) <= 1]),
    "variance": lambda w: (w[0], [cp.quad_form(w, X.T @ X) <= 1, cp.sum(w) == 5]),
    "logistic loss": lambda w: (cp.sum_squares(w), [cp.mean(cp.logistic(X @ w)) <= 0.1]),
    "with a ray too": lambda w: (-cp.Variable(), [X @ w <= -1]),
}
UNBOUNDED = {
    "dense rows": lambda w: (cp.sum(w), [np.abs(X) @ w <= 1]),
    "quantile": lambda w: (cp.mean(cp.pos(X @ w - Y)) - 3 * w[0], []),
    "tail": lambda w: (cp.cvar((X + 5) @ w, 0.9), []),
    "norm": lambda w: (cp.norm2(X @ w) / 100 - w[0], [w[1:] <= 1]),
}


@pytest.mark.parametrize(
    "status, name",
    [*(("infeasible", n) for n in INFEASIBLE), *(("unbounded", n) for n in UNBOUNDED)],
)
@pytest.mark.usefixtures("as_if_large", "no_fallbacks")
def test_verdicts_need_no_full_form(status, name):
    objective, constraints = (INFEASIBLE if status == "infeasible" else UNBOUNDED)[name](
        cp.Variable(12)
    )
    result = cb.solve(cp.Problem(cp.Minimize(objective), constraints))
    assert (result.status, result.qps) == (status, 0)


@pytest.mark.usefixtures("as_if_large", "no_fallbacks")
def test_a_warm_start_rejoins_the_path():
    w, target = cp.Variable(12), cp.Parameter(400, value=Y)
    problem = cp.Problem(cp.Minimize(cp.sum(cp.scalene(X @ w - target, 0.9, 0.1))))
    cold = cb.solve(problem)
    target.value = Y + 1e-3 * X[:, 0] ** 2
    warm = cb.solve(problem)
    assert warm.evaluations < 0.7 * cold.evaluations
    assert warm.value == pytest.approx(solve_directly(problem).value, rel=1e-7)


@pytest.mark.usefixtures("either_size")
def test_a_frontier_of_limits():
    w, limit = cp.Variable(12, nonneg=True), cp.Parameter(nonneg=True)
    risk = cp.quad_form(w, np.cov(X.T)) <= limit
    problem = cp.Problem(cp.Maximize(Y[:12] @ w), [risk, cp.sum(w) == 1])
    for limit.value in (0.1, 0.12, 0.3, 5.0, 0.2):
        value, dual = problem.solve(method="bundle"), risk.dual_value
        assert value == pytest.approx(solve_directly(problem).value, rel=1e-6)
        assert_close(dual, risk.dual_value, 1e-4)


@pytest.mark.usefixtures("as_if_large")
def test_a_residual_that_vanishes():
    w = cp.Variable(12)
    result = cb.solve(cp.Problem(cp.Minimize(cp.norm2(X @ w - X @ Y[:12]) + cp.norm1(w))))
    assert (result.status, result.subproblem) == ("optimal", "reduced")
    np.testing.assert_allclose(w.value, Y[:12], atol=1e-7)


def test_an_infeasible_semidefinite_model():
    X = cp.Variable((30, 30), symmetric=True)
    cone = X >> 0
    result = cb.solve(
        cp.Problem(cp.Minimize(cp.sum_squares(X)), [cone, cp.diag(X) == 1, X[0, 1] == 2])
    )
    assert (result.status, result.qps) == ("infeasible", 0)
    assert np.linalg.eigvalsh(cone.dual_value).min() > -1e-9 and cone.dual_value[0, 1] < 0


@pytest.mark.usefixtures("without_admm")
@pytest.mark.parametrize("limit, status", [(1e10, "optimal"), (1e3, "user_limit")])
def test_a_stalled_prox_moves_on_if_the_full_form_fits(limit, status, monkeypatch):
    monkeypatch.setattr(memory, "memory_limit", lambda: limit)
    monkeypatch.setattr(ReducedCuts, "budget", 0.0)
    B = cp.Variable((12, 3))
    fit = cp.sum_squares(X[:14] @ B - X[20:34, :3])
    result = solve_unfinished(cp.Problem(cp.Minimize(fit + cp.normNuc(B) / 9)))
    assert result.status == status
    assert result.subproblem == "full" if status == "optimal" else "SCS" in result.message


@pytest.mark.parametrize("seed", range(6))
def test_entries_that_sink_towards_the_edge_of_a_logarithm_settle(seed, monkeypatch):
    monkeypatch.setattr(costs, "DENSE_ROWS", 0)  # the interior-point method, as for a larger plan
    rng, plan = np.random.default_rng(seed), cp.Variable((90, 90))
    here, there = rng.random((2, 90, 2))
    kernel = np.exp(-((here[:, None] - there) ** 2).sum(-1) / 0.02)
    supply, demand = rng.dirichlet(np.full(90, 5.0), 2)
    margins = [cp.sum(plan, axis=1) == supply, cp.sum(plan, axis=0) == demand]
    cost = -cp.sum(cp.multiply(np.log(kernel), plan) + cp.entr(plan))
    result = cb.solve(cp.Problem(cp.Minimize(cost), margins))
    assert result.status == "optimal" and result.iterations <= 4
    for _ in range(3000):  # Sinkhorn's iteration
        kernel *= (supply / kernel.sum(axis=1))[:, None]
        kernel *= demand / kernel.sum(axis=0)
    assert np.allclose(plan.value, kernel, atol=1e-7)
