"""Data whose factor would be costly, beside constraints that need the interior-point method."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from helpers import assert_matches_direct, composite_of, solve_unfinished

import cvxbundle as cb
from cvxbundle.accelerators.interior_point import FACTORED
from cvxbundle.kkt import data_split, normal, preconditioned, saddle
from cvxbundle.subproblems.system import NewtonSystem

ITERATIVE = "interior point with conjugate gradients"


@pytest.fixture
def costly_factors(monkeypatch):
    """As if the test's data were far larger."""
    monkeypatch.setattr(data_split, "FEWEST_ITERATIONS", 0)
    monkeypatch.setattr(data_split, "_sparse_flops", lambda *args, **options: 1e12)
    monkeypatch.setattr(data_split, "_form_flops", lambda *args: 1e12)


def sparse_data(height=600, width=150, per_row=6):
    rng = np.random.default_rng(0)
    X = sp.random_array((height, width), density=per_row / width, rng=rng, format="csr")
    X = X @ sp.diags_array(10 ** rng.uniform(-1, 1, width))
    return X, X @ rng.normal(size=width) + rng.normal(size=height), cp.Variable(width)


def in_a_ball(*shape):
    X, y, w = sparse_data(*shape)
    return cp.Problem(cp.Minimize(cp.sum_squares(X @ w - y)), [cp.norm(w) <= 3, w >= 0])


def denoising():
    X, y, w = sparse_data()
    return cp.Problem(cp.Minimize(cp.norm1(w)), [cp.norm(X @ w - y) <= 30])


def limited_loss():
    X, y, w = sparse_data()
    loss = cp.mean(cp.logistic(-cp.multiply(np.sign(y), X @ w)))
    return cp.Problem(cp.Minimize(cp.norm1(w)), [loss <= 0.55, cp.sum(w) == 1])


def smooth_and_fused():
    X, y, w = sparse_data()
    fit = cp.sum_squares(X @ w - y) + 100 * cp.sum_squares(cp.diff(w[:70], 2))
    return cp.Problem(cp.Minimize(fit + cp.tv(w[70:])))


def named_residuals():
    (X, y, w), r = sparse_data(), cp.Variable(600)
    cost = cp.sum(cp.huber(3 * r, 5)) + cp.sum_squares(r) + cp.norm1(w)
    return cp.Problem(cp.Minimize(cost), [2 * r == X @ w - y, cp.norm(w) <= 3])


def sparse_form():
    X, y, w = sparse_data()
    return cp.Problem(cp.Minimize(y @ X @ w), [cp.quad_form(w, X.T @ X, True) <= 9, w >= -0.1])


def sparse_group_softmax():
    rng, W = np.random.default_rng(0), cp.Variable((35, 3))
    X = rng.normal(size=(200, 35)) + rng.normal(size=(200, 1))
    labels = np.eye(3)[(X[:, :3] + rng.gumbel(size=(200, 3))).argmax(axis=1)]
    loss = cp.sum(cp.log_sum_exp(X @ W, axis=1)) - cp.sum(cp.multiply(labels, X @ W))
    return cp.Problem(cp.Minimize(loss + cp.sum(cp.abs(W)) + cp.sum(cp.norm(W, axis=1))))


MODELS = [in_a_ball, denoising, limited_loss, smooth_and_fused]
MODELS += [named_residuals, sparse_form, sparse_group_softmax]


@pytest.mark.usefixtures("costly_factors", "no_fallbacks", "as_if_large", "without_admm")
@pytest.mark.parametrize("build", MODELS)
def test_values_and_duals_are_those_of_a_direct_solve(build):
    result = assert_matches_direct(build, tolerance=1e-3)
    assert result.algorithm == ITERATIVE and FACTORED not in result.notes
    assert result.interior_point_steps <= 30


@pytest.mark.usefixtures("costly_factors", "no_fallbacks", "as_if_large", "without_admm")
@pytest.mark.parametrize("build", MODELS)
def test_a_factor_takes_over_from_slow_iterations(build, monkeypatch):
    outdone = property(lambda kkt: kkt._last > 0)
    monkeypatch.setattr(preconditioned.PreconditionedKKT, "is_outdone", outdone)
    assert FACTORED in assert_matches_direct(build, tolerance=1e-3).notes


@pytest.mark.usefixtures("costly_factors", "as_if_large")
def test_another_method_takes_over_if_no_factor_would_fit(monkeypatch):
    monkeypatch.setattr(data_split, "_sparse_flops", lambda *args, **options: np.inf)
    monkeypatch.setattr(preconditioned, "MOST_ITERATIONS", 1)
    monkeypatch.setattr(preconditioned, "FAILED_SOLVES", 1)
    assert assert_matches_direct(in_a_ball, tolerance=1e-3).algorithm != ITERATIVE


def is_iterative(problem):
    return NewtonSystem(composite_of(problem, cones=True)).iterative


def test_only_a_factor_that_fills_in_is_avoided():
    assert is_iterative(in_a_ball(8000, 3000)) and not is_iterative(in_a_ball())
    w = cp.Variable(3000)
    blur = sp.diags_array(np.ones(7), offsets=range(7), shape=(2994, 3000))
    assert not is_iterative(cp.Problem(cp.Minimize(cp.sum_squares(blur @ w - 1) + cp.tv(w))))


@pytest.mark.parametrize("axis", [0, 1])
def test_cones_across_the_columns_of_a_product_make_its_factor_costly(axis):
    X, W = np.random.default_rng(0).normal(size=(400, 300)), cp.Variable((300, 20), nonneg=True)
    cost = cp.sum_squares(X @ W - 1) + cp.sum(cp.norm(W, axis=axis))
    assert is_iterative(cp.Problem(cp.Minimize(cost))) == (axis == 1)


def margins(X, y, w):
    return cp.multiply(np.sign(y), X @ w)


def svm_with_slacks():
    (X, y, w), slack = sparse_data(4000, 3500), cp.Variable(4000, nonneg=True)
    cost = cp.sum(slack) + cp.sum_squares(w)
    return cp.Problem(cp.Minimize(cost), [margins(X, y, w) >= 1 - slack])


def svm_in_a_ball():
    X, y, w = sparse_data(4000, 3500, 20)
    return cp.Problem(cp.Minimize(cp.sum(cp.pos(1 - margins(X, y, w)))), [cp.norm(w) <= 5])


def graph_total_variation():
    rng, x = np.random.default_rng(0), cp.Variable(4000)
    (first, second), seen = rng.integers(4000, size=(2, 16000)), rng.normal(size=4000)
    return cp.Problem(cp.Minimize(cp.sum_squares(x - seen) + cp.norm1(x[first] - x[second]) / 5))


@pytest.mark.usefixtures("as_if_large")
@pytest.mark.parametrize("build", [svm_with_slacks, svm_in_a_ball, graph_total_variation])
def test_scattered_rows_with_kinks_go_to_cuts_however_they_are_spelt(build):
    assert solve_unfinished(build(), max_iter=1).algorithm == "cutting planes"


@pytest.mark.parametrize("intercept", [False, True])
def test_many_rows_that_share_few_variables_are_not_scattered(intercept):
    x, shift = cp.Variable((4000, 2)), cp.Variable() * intercept
    rules = [cp.sum(x, axis=1) + shift <= 1, cp.norm(x, "fro") <= 5]
    assert composite_of(cp.Problem(cp.Maximize(cp.sum(x) + shift), rules)).prox.second_order


@pytest.mark.usefixtures("no_fallbacks", "as_if_large", "without_admm")
def test_cones_across_a_few_columns_border_their_blocks(monkeypatch):
    def build():
        rng, W = np.random.default_rng(0), cp.Variable((40, 8))
        X = rng.normal(size=(100, 40))
        loss = cp.sum(cp.abs(X @ W - X[:, :8] - rng.normal(size=(100, 8))))
        return cp.Problem(cp.Minimize(loss + 20 * cp.sum(cp.norm(W, axis=1))))

    monkeypatch.delattr(saddle, "Elimination")
    assert_matches_direct(build, tolerance=1e-3)


FITS = {
    "squares": lambda R, seen: (cp.sum_squares(R), []),
    "masked": lambda R, seen: (cp.sum_squares(cp.multiply(seen, R)), []),
    "a ball": lambda R, seen: (0, [cp.norm(R, "fro") <= 5]),
}


@pytest.mark.usefixtures("no_fallbacks", "as_if_large", "without_admm")
@pytest.mark.parametrize("fit", FITS)
def test_many_outputs_on_wide_data_need_no_factor_of_all_the_rows(fit, monkeypatch):
    monkeypatch.delattr(normal.NormalKKT, "_dense_inverse")
    monkeypatch.setattr(normal.NormalKKT, "_direct", None)
    rng, W = np.random.default_rng(0), cp.Variable((150, 12))
    X = rng.normal(size=(60, 150)) + rng.normal(size=(60, 1))
    Y = X[:, :5] @ rng.normal(size=(5, 12)) + 0.2 * rng.normal(size=(60, 12))
    seen = rng.random(Y.shape) < 0.8 if fit == "masked" else 1
    cost, rules = FITS[fit](X @ W - Y, seen)
    problem = cp.Problem(cp.Minimize(cost + 20 * cp.sum(cp.norm(W, axis=1))), rules)
    assert cb.solve(problem).status == "optimal"
    # Each row's slope is at most its weight, and equal to that where W is not zero.
    R = seen * (X @ W.value - Y)
    slopes = X.T @ R * (rules[0].dual_value / np.linalg.norm(R) if rules else 2)
    assert np.linalg.norm(slopes, axis=1).max() == pytest.approx(20, rel=1e-3)
    penalty = 20 * np.linalg.norm(W.value, axis=1).sum()
    assert -(slopes * W.value).sum() == pytest.approx(penalty, rel=1e-3)
