"""Models on ``X @ W``, whose KKT matrix has a block for each column of W."""

import cvxpy as cp
import numpy as np
import pytest
from helpers import assert_matches_direct, composite_of

import cvxbundle as cb
from cvxbundle.kkt.by_copies import ByCopies
from cvxbundle.methods import costs
from cvxbundle.modeling import affine_atoms
from cvxbundle.subproblems.analysis import blocks_by_copies
from cvxbundle.subproblems.system import NewtonSystem

WIDTH, COPIES = 7, 5


@pytest.fixture(autouse=True)
def small_arrays_stay(monkeypatch):
    monkeypatch.setattr(affine_atoms, "SMALL_ENTRIES", 0)


def parts():
    rng = np.random.default_rng(0)
    X = (rng.normal(size=(40, WIDTH)) + 3 * rng.normal(size=(40, 1))) * rng.lognormal(size=WIDTH)
    Y = X @ rng.dirichlet(np.ones(WIDTH), COPIES).T + rng.normal(size=(40, COPIES))
    return X, Y, cp.Variable((WIDTH, COPIES))


def simplex_columns(X, Y, W):
    return cp.norm(X @ W - Y, "fro"), [W >= 0, cp.sum(W, axis=0) == 1]


def both_margins(X, Y, W):
    rules = [W >= 0, cp.sum(W, axis=0) == 1, cp.sum(W, axis=1) <= 0.9]
    return cp.sum_squares(X @ W - Y), rules


def by_rows(X, Y, _):
    W = cp.Variable((COPIES, WIDTH), nonneg=True)
    return cp.sum_squares(W @ X.T - Y.T), [W[0, 0] + W[0, 1] == 0.3, W[1, 0] == W[2, 0]]


def intercepts(X, Y, W):
    misfit = X @ W + cp.Variable((1, COPIES)) - Y
    return cp.sum(cp.huber(misfit)) + cp.sum(cp.abs(W)), []


def kinks_in_other_units(X, Y, W):
    misfit = X @ cp.multiply(np.arange(1.0, W.size + 1).reshape(W.shape), W) - Y
    return cp.sum(cp.abs(misfit)) + cp.sum_squares(W), [cp.sum(W) <= 0.1]


def two_arrays(X, Y, W):
    return cp.sum_squares(X[:25] @ W - Y[:25]), [X[25:] @ W <= np.abs(Y[25:])]


def limit(X, Y, W):
    return cp.sum(cp.abs(W)), [cp.norm(X @ W - Y, "fro") <= 15, W >= -0.01]


def problem_of(model):
    objective, rules = model(*parts())
    return cp.Problem(cp.Minimize(objective), rules)


@pytest.mark.usefixtures("no_fallbacks", "as_if_large")
@pytest.mark.parametrize(
    "model",
    [simplex_columns, both_margins, by_rows, intercepts, kinks_in_other_units, two_arrays, limit],
)
def test_each_column_is_a_block(model):
    composite = composite_of(problem_of(model))
    assert blocks_by_copies(composite).count == COPIES
    assert isinstance(NewtonSystem(composite).kkt.saddle._elimination, ByCopies)
    result = assert_matches_direct(lambda: problem_of(model), tolerance=1e-3)
    assert result.algorithm == "interior point with crossover"
    assert result.interior_point_steps <= 25


def shared_intercept(X, Y, W):
    return cp.sum(cp.abs(X @ W + cp.Variable() - Y)) + cp.sum_squares(W), []


def differences(X, Y, W):
    return cp.sum_squares(X @ W - Y), [cp.diff(X @ W, axis=1) >= 0]


def symmetric(X, _, __):
    W = cp.Variable((WIDTH, WIDTH), symmetric=True)
    return cp.norm(X @ W - np.cos(X), "fro"), [W >= 0]


def two_sided(X, Y, W):
    return cp.norm(X @ W @ np.cos(Y.T) - 1, "fro"), [W >= 0, W <= 0.01]


@pytest.mark.usefixtures("no_fallbacks", "as_if_large")
@pytest.mark.parametrize("model", [shared_intercept, differences, symmetric, two_sided])
def test_columns_that_are_tied_in_the_data_are_not(model):
    assert not blocks_by_copies(composite_of(problem_of(model)))
    assert_matches_direct(lambda: problem_of(model), duals=False, tolerance=1e-3)


def test_the_hessian_of_a_norm_of_a_chain():
    f = composite_of(problem_of(two_sided)).f
    x, columns = np.random.default_rng(0).random(WIDTH * COPIES), np.array([0, 3, 4, 20])
    steps = 1e-6 * np.eye(len(x))[columns]
    changes = [f.evaluate(x + h).gradient - f.evaluate(x - h).gradient for h in steps]
    expected = np.array(changes)[:, columns] / 2e-6
    np.testing.assert_allclose(f.hessian(f.evaluate(x), columns), expected, rtol=1e-5, atol=1e-5)


@pytest.mark.usefixtures("without_admm")
def test_cuts_do_not_give_way_to_blocks_that_groups_would_tie():
    rng, W = np.random.default_rng(0), cp.Variable((80, 30))
    X = rng.normal(size=(200, 80)) + rng.normal(size=(200, 1))
    Y = X @ rng.normal(size=W.shape) / 8 + rng.normal(size=(200, 30))
    result = cb.solve(
        cp.Problem(cp.Minimize(cp.norm(X @ W - Y, "fro")), [cp.norm1(W, axis=0) <= 2])
    )
    assert (result.status, result.algorithm) == ("optimal", "cutting planes")
    # The Frank-Wolfe gap bounds the error.
    gradient = X.T @ (X @ W.value - Y) / result.value
    assert np.sum(gradient * W.value) + 2 * np.abs(gradient).max(axis=0).sum() < 1e-4 * result.value


def wide(cost, rules):
    rng, W = np.random.default_rng(0), cp.Variable((60, COPIES))
    X = rng.normal(size=(12, 60)) * rng.lognormal(size=60)
    Y = X @ rng.dirichlet(np.ones(60) / 5, COPIES).T + rng.normal(size=(12, COPIES)) / 10
    return cp.Problem(cp.Minimize(cost(X @ W - Y, W)), rules(X @ W - Y, W))


WIDE = {
    "sparse coding": (lambda R, W: cp.sum_squares(R) + cp.sum(cp.abs(W)), lambda R, W: []),
    "unmixing": (
        lambda R, W: cp.sum(cp.huber(R, 0.1)) + cp.sum_squares(W),
        lambda R, W: [W >= 0, cp.sum(W, axis=0) == 1, W[0] == 0.01],
    ),
    "basis pursuit": (lambda R, W: cp.sum(cp.abs(W)), lambda R, W: [R == 0]),
    "blending": (
        lambda R, W: cp.sum(np.arange(60) @ W) + cp.sum_squares(W),
        lambda R, W: [W >= 0, cp.sum(W[:20], axis=1) <= 0.1, R <= 0.4, R >= -0.3],
    ),
    "a cost of the totals": (
        lambda R, W: cp.sum_squares(R) + cp.sum(cp.abs(W)) + cp.norm1(cp.sum(W[:15], axis=1)),
        lambda R, W: [cp.sum(W[15:18], axis=1) + cp.Variable() == np.arange(3) / 10],
    ),
    "an intercept": (
        lambda R, W: cp.sum(cp.abs(R + cp.Variable((1, COPIES)))) + cp.sum(cp.abs(W)),
        lambda R, W: [],
    ),
}


@pytest.mark.usefixtures("no_fallbacks", "as_if_large")
@pytest.mark.parametrize("name", WIDE)
def test_a_wide_array_has_its_blocks_on_the_rows(name):
    composite = composite_of(wide(*WIDE[name]))
    saddle = NewtonSystem(composite).kkt.saddle
    assert blocks_by_copies(composite).on_rows and saddle._elimination._blocks.order <= 2 * 12 + 2
    result = assert_matches_direct(lambda: wide(*WIDE[name]), tolerance=1e-3)
    assert 0 < result.interior_point_steps <= 25


def test_total_variation_beside_a_two_sided_blur_is_not_for_admm():
    grid, X = np.arange(16), cp.Variable((16, 16))
    blur = np.exp(-((grid[:, None] - grid) ** 2) / 4)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(blur @ X @ blur - np.eye(16)) + cp.tv(X)))
    composite = composite_of(problem)
    assert composite.has_copies and composite.prox.second_order
    assert not costs.groups_suit_admm(composite)
