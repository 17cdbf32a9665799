"""Badly conditioned fits, and many limits on the same data."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from helpers import assert_matches_direct, composite_of, solve_directly

import cvxbundle as cb
from cvxbundle.accelerators.equilibration import equilibrate
from cvxbundle.decomposition import detection
from cvxbundle.methods.conditioning import is_stiff
from cvxbundle.strategy.attempt import Policy
from cvxbundle.subproblems.system import NewtonSystem

DIFFERENCES = sp.csr_array(np.diff(np.eye(300), 2, axis=0))
PENALTIES = {
    "differences": lambda x: 1e4 * cp.sum_squares(cp.diff(x, 2)),
    "a sparse form": lambda x: 1e4 * cp.quad_form(x, DIFFERENCES.T @ DIFFERENCES, assume_PSD=True),
    "a ridge": lambda x: cp.sum_squares(cp.diff(x)) + cp.sum_squares(x),
    "kinks": lambda x: cp.sum_squares(cp.diff(x)) + cp.norm1(x - 0.1),
}


def deblurring(penalty, rows=40):
    grid, x = np.linspace(0, 1, 300), cp.Variable(300, nonneg=True)
    kernel = np.exp(-((np.linspace(0, 1, rows)[:, None] - grid) ** 2) / 0.01)
    data = kernel @ np.sin(9 * grid).clip(0) + 0.1 * np.random.default_rng(0).normal(size=rows)
    return cp.Problem(cp.Minimize(cp.sum_squares(kernel @ x - data) + PENALTIES[penalty](x)))


@pytest.mark.parametrize("penalty", PENALTIES)
def test_wide_data_and_differences_are_stiff(penalty):
    assert is_stiff(composite_of(deblurring(penalty))) == (penalty in [*PENALTIES][:2])
    assert not is_stiff(composite_of(deblurring(penalty, 3000)))


@pytest.mark.usefixtures("no_fallbacks", "as_if_large")
@pytest.mark.parametrize("penalty", [*PENALTIES][:2])
def test_a_stiff_fit_goes_straight_to_the_interior_point_method(penalty):
    direct = solve_directly(deblurring("differences"))
    result = assert_matches_direct(lambda: deblurring(penalty), direct=direct, tolerance=1e-3)
    assert result.algorithm.startswith("interior point") and result.iterations <= 5


@pytest.mark.usefixtures("as_if_large")
def test_a_logistic_loss_on_large_residuals():
    rng, w = np.random.default_rng(0), cp.Variable(60)
    X = rng.normal(size=(3000, 60)) + rng.normal(size=(3000, 1))
    residual = X @ w - 1000 * (X @ rng.normal(size=60) + rng.standard_t(3, 3000))
    problem = cp.Problem(cp.Minimize(cp.sum(cp.logistic(2 * residual) - residual)))
    result = cb.solve(problem)
    assert result.status == "optimal" and result.algorithm.startswith("interior point")
    slopes = np.tanh(residual.value)
    assert np.abs(slopes @ X).max() < 1e-4 * np.linalg.norm(X, axis=0).max()


def dominance():
    """The worst days of a portfolio beat those of an index, however many are counted."""
    returns = np.random.default_rng(0).standard_t(4, (100, 25)) / 100
    w, lead, index = cp.Variable(25, nonneg=True), cp.Variable(), np.sort(returns.mean(axis=1))
    rules = [
        cp.sum_smallest(returns @ w, k) / k >= index[:k].mean() + lead for k in range(2, 99, 3)
    ]
    return cp.Problem(cp.Maximize(lead), [cp.sum(w) == 1, *rules])


@pytest.mark.usefixtures("no_fallbacks", "as_if_large")
def test_the_worst_of_many_tails():
    result = cb.solve(dominance())
    assert result.status == "optimal" and result.interior_point_steps <= 45
    assert result.value == pytest.approx(solve_directly(dominance()).value, rel=1e-5)


def test_limits_on_one_array_hold_it_once_and_are_no_scenarios():
    composite = composite_of(dominance())
    assert [product.array.shape for product in composite.A.products] == [(100, 25)]
    assert not detection.is_promising(composite)


@pytest.mark.usefixtures("no_fallbacks", "as_if_large")
def test_limits_on_parts_of_one_loss_share_its_term():
    def build():
        rng, w = np.random.default_rng(0), cp.Variable(10)
        X, groups = rng.normal(size=(300, 10)), np.arange(300) % 5
        losses = cp.logistic(X @ w + rng.normal(size=300))
        limits = [cp.mean(losses[groups == k]) <= 1 + k / 10 for k in range(5)]
        return cp.Problem(cp.Maximize(cp.sum(w)), limits)

    assert len(composite_of(build()).nonlinear.terms) == 1
    assert_matches_direct(build)


@pytest.mark.usefixtures("no_fallbacks", "as_if_large")
def test_a_softmax_loss_starts_near_although_a_shift_leaves_it_as_it_is():
    def build():
        rng, W, b = np.random.default_rng(0), cp.Variable((8, 4)), cp.Variable((1, 4))
        X = rng.random((200, 8))
        scores, labels = X @ W + b, np.eye(4)[(X[:, :4] + rng.random((200, 4))).argmax(axis=1)]
        loss = cp.sum(cp.log_sum_exp(scores, axis=1)) - cp.sum(cp.multiply(labels, scores))
        return cp.Problem(cp.Minimize(loss), [cp.abs(cp.diff(W)) <= 2])

    result = assert_matches_direct(build, solution=False, tolerance=1e-3)
    assert 0 < result.interior_point_steps <= 15


@pytest.mark.usefixtures("as_if_large")
@pytest.mark.parametrize("power", [1.5, 3])
def test_trades_over_many_periods_with_a_risk_in_each(power):
    def build():
        rng, held = np.random.default_rng(0), cp.Variable((60, 45))
        root = rng.normal(size=(45, 45)) + 3
        trades = cp.sum(cp.abs(cp.diff(held)) ** power @ rng.lognormal(size=45))
        rules = [held[0] == 100 * rng.normal(size=45), held[-1] == 0]
        return cp.Problem(cp.Minimize(1e-5 * cp.sum_squares(held @ root) + trades), rules)

    result = cb.solve(build())
    assert result.status == "optimal" and result.iterations < 120
    assert result.value == pytest.approx(build().solve(solver="CLARABEL"), rel=1e-5)


def test_a_narrow_kernel_whose_tails_underflow_has_moderate_scales():
    kernel = np.exp(-((np.linspace(0, 1, 40)[:, None] - np.linspace(0, 1, 1000)) ** 2) / 1e-4)
    x = cp.Variable(1000)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(cp.diff(x))), [kernel @ x == np.arange(40)])
    composite = composite_of(problem)
    point = composite.f.evaluate(np.zeros(1000))
    scales = equilibrate(composite, point, composite.f.typical_curvature(point))
    assert scales.columns.max() < 1e4 * scales.columns.min()


@pytest.mark.usefixtures("no_fallbacks", "as_if_large")
def test_short_steps_that_only_lower_the_dual_residual_are_progress():
    """Boosting by stumps, as an LP. Its start is feasible, and its first gap is small."""
    rng = np.random.default_rng(0)
    X = rng.normal(size=(300, 15)) + 2 * rng.normal(size=(300, 1))
    labels = np.sign(X.sum(axis=1) + 3 * rng.normal(size=300))
    stumps = np.hstack([np.sign(X - level) for level in np.linspace(-4, 4, 40)]) * labels[:, None]
    votes, margin = cp.Variable(1200, nonneg=True), cp.Variable()
    shortfall = cp.sum(cp.pos(margin - np.c_[stumps, -stumps] @ votes))
    problem = cp.Problem(cp.Maximize(margin - shortfall / 30), [cp.sum(votes) == 1])
    assert cb.solve(problem).value == pytest.approx(problem.solve(solver="HIGHS"), rel=1e-5)


def boosting():
    """Wide data, so the free variables are eliminated before the rows."""
    rng, w = np.random.default_rng(0), cp.Variable(400)
    scores = rng.normal(size=(150, 5)) @ rng.normal(size=(5, 400)) + rng.normal(size=(150, 400))
    votes = np.sign(scores + 0.5)
    return cp.Problem(cp.Minimize(cp.log_sum_exp(-votes @ w)), [cp.norm1(w) <= 20])


def smoothest_curve():
    grid, x = np.linspace(0, 1, 4000), cp.Variable(4000)
    kernel = np.exp(-((np.linspace(0, 1, 80)[:, None] - grid) ** 2) / 1e-4)
    roughness = cp.sum_squares(cp.diff(x, 2))
    return cp.Problem(cp.Minimize(roughness), [kernel @ x == kernel @ np.sin(20 * grid)])


def low_power_flow():
    """Some flows are nearly zero, which a Newton step on their cost would only mirror."""
    rng, line = np.random.default_rng(0), sp.csr_array(np.diff(np.eye(50), axis=0))
    arcs = sp.vstack([sp.kron(line, sp.eye_array(50)), sp.kron(sp.eye_array(50), line)])
    flow, supply = cp.Variable(arcs.shape[0]), rng.lognormal(size=2500) * (rng.random(2500) < 0.02)
    supply[0] -= supply.sum()
    cost = rng.lognormal(size=flow.size) @ cp.abs(flow) ** 1.5
    return cp.Problem(cp.Minimize(cost), [arcs.T @ flow == supply])


@pytest.mark.usefixtures("no_fallbacks", "as_if_large")
@pytest.mark.parametrize("build", [boosting, smoothest_curve, low_power_flow])
def test_newton_steps_stay_accurate(build, monkeypatch):
    monkeypatch.setattr(Policy, "of", lambda options: Policy(cones=True, split=False))
    result = assert_matches_direct(build, solution=False, duals=False)
    assert result.interior_point_steps <= 20 and result.iterations <= 2


def test_two_levels_of_epigraphs_on_many_pairs_are_eliminated_pair_by_pair():
    rng, w = np.random.default_rng(0), cp.Variable(150)
    first, second = np.triu_indices(150, 1)
    pairs = cp.sum(cp.maximum(cp.abs(w[first]), cp.abs(w[second])))
    fit = cp.sum_squares(rng.normal(size=(300, 150)) @ w - 1)
    system = NewtonSystem(composite_of(cp.Problem(cp.Minimize(fit + pairs))))
    plan = system.kkt.saddle._plan
    assert plan.core.sum() == 150 and not (plan.in_cliques or plan.border.any())
