"""Models with no strictly feasible point, against the same models with that written out."""

import cvxpy as cp
import numpy as np
import pytest
from helpers import composite_of, solve_directly

import cvxbundle as cb

RNG = np.random.default_rng(0)
SIZE, ORDER = 12, 6
GAINS, USAGE = RNG.uniform(1, 2, SIZE), RNG.uniform(0.1, 1, (3, SIZE))
DATA, COSTS = RNG.normal(size=(4, SIZE)), RNG.normal(size=(ORDER, ORDER))
OPEN = np.arange(SIZE) >= 3


def assert_same_value(problem, plain):
    assert cb.solve(problem).status == "optimal"
    assert problem.value == pytest.approx(solve_directly(plain).value, rel=1e-6, abs=1e-8)


def through_a_chain(x):
    stock = cp.Variable(4, nonneg=True)
    return [stock[0] == 0, stock[1:] == stock[:-1] - x[:3]]


HOLDS = {
    "equality": lambda x: [x[:3] == 0],
    "bounds": lambda x: [x <= 9.0 * OPEN],
    "forcing row": lambda x: [GAINS[:3] @ x[:3] <= 0],
    "forcing equality": lambda x: [x[0] + x[1] + 3 * x[2] + 2 == 2],
    "zero limit": lambda x: [cp.sum_squares(x[:3]) <= 0],
    "chain": through_a_chain,
}
UTILITIES = {"sqrt": cp.sqrt, "power": lambda x: cp.power(x, 0.7), "entr": cp.entr}


@pytest.mark.usefixtures("either_size", "no_fallbacks")
@pytest.mark.parametrize("hold", HOLDS)
@pytest.mark.parametrize("utility", UTILITIES)
@pytest.mark.sweep
def test_an_argument_that_is_held_at_zero(hold, utility):
    x, rest, utility = cp.Variable(SIZE), cp.Variable(OPEN.sum()), UTILITIES[utility]
    budgets = USAGE @ x <= 1, USAGE[:, OPEN] @ rest <= 1
    hold = HOLDS[hold]
    problem = cp.Problem(cp.Maximize(GAINS @ utility(x)), [budgets[0], *hold(x)])
    assert_same_value(problem, cp.Problem(cp.Maximize(GAINS[OPEN] @ utility(rest)), [budgets[1]]))
    assert not x.value[:3].any()
    np.testing.assert_allclose(*(budget.dual_value for budget in budgets), atol=1e-3)


@pytest.mark.usefixtures("either_size", "no_fallbacks")
def test_roots_in_a_constraint():
    x, rest = cp.Variable(SIZE), cp.Variable(OPEN.sum())
    problem = cp.Problem(cp.Minimize(GAINS @ x), [cp.sum(cp.sqrt(x)) >= 4, x[:3] == 0])
    plain = cp.Problem(cp.Minimize(GAINS[OPEN] @ rest), [cp.sum(cp.sqrt(rest)) >= 4])
    assert_same_value(problem, plain)


@pytest.mark.usefixtures("no_fallbacks")
def test_dense_rows_of_zeros():
    rows, x = np.random.default_rng(1).random((300, SIZE)), cp.Variable(SIZE, nonneg=True)
    padded, plain = (
        cp.Problem(cp.Maximize(cp.sum(cp.sqrt(data @ x))), [cp.sum(x) == 1])
        for data in (np.vstack([rows, np.zeros((5, SIZE))]), rows)
    )
    assert_same_value(padded, plain)


def test_a_little_room_is_not_none():
    x = cp.Variable(2)
    problem = cp.Problem(cp.Maximize(cp.sum(cp.sqrt(x))), [x[0] + x[1] <= 2e-10])
    assert composite_of(problem).f.terms[0].argument.size == 2


MISFITS = {
    "sum_squares": cp.sum_squares,
    "square": cp.square,
    "power": lambda e: cp.sum(cp.power(e, 4)),
    "huber": lambda e: cp.sum(cp.huber(e)),
    "quad_form": lambda e: cp.quad_form(e, DATA @ DATA.T),
}


@pytest.mark.usefixtures("either_size", "no_fallbacks")
@pytest.mark.parametrize("misfit", MISFITS)
def test_a_limit_of_zero(misfit):
    x = cp.Variable(SIZE)
    cost, error = cp.Minimize(cp.norm1(x)), DATA @ x - 1
    assert_same_value(
        cp.Problem(cost, [MISFITS[misfit](error) <= 0]), cp.Problem(cost, [error == 0])
    )


@pytest.mark.usefixtures("no_fallbacks")
def test_a_singular_form_leaves_its_null_space_free():
    x = cp.Variable(SIZE)
    cost, form = cp.Minimize(cp.norm1(x)), cp.psd_wrap(DATA.T @ DATA)
    problem = cp.Problem(cost, [cp.quad_form(x - 1, form) <= 0])
    assert_same_value(problem, cp.Problem(cost, [DATA @ (x - 1) == 0]))


@pytest.mark.usefixtures("either_size")
def test_radii_that_are_zero_in_some_solves():
    p, q, radii = cp.Variable(SIZE), cp.Variable(SIZE), cp.Parameter(SIZE, nonneg=True)
    problem = cp.Problem(cp.Maximize(GAINS @ (3 * p + 4 * q)), [p**2 + q**2 <= radii**2])
    for radii.value in (1.0 * OPEN, GAINS, np.zeros(SIZE), 1.0 * ~OPEN):
        assert cb.solve(problem).status == "optimal"
        assert problem.value == pytest.approx(5 * GAINS @ radii.value, rel=1e-6, abs=1e-8)


VECTORS = np.ones(ORDER), np.eye(ORDER)[0], np.eye(ORDER)[1] - np.eye(ORDER)[2]
TRACES = {
    "sum": (lambda X: cp.sum(X) == 0, VECTORS[0]),
    "inequality": (lambda X: -cp.sum(X) >= 0, VECTORS[0]),
    "diagonal entry": (lambda X: X[0, 0] == 0, VECTORS[1]),
    "bound": (lambda X: X[0, 0] <= 0, VECTORS[1]),
    "distance": (lambda X: X[1, 1] + X[2, 2] == 2 * X[1, 2], VECTORS[2]),
}


@pytest.mark.usefixtures("either_size", "no_fallbacks")
@pytest.mark.parametrize("name", TRACES)
def test_a_semidefinite_matrix_with_a_null_vector(name):
    (rule, null), X = TRACES[name], cp.Variable((ORDER, ORDER), PSD=True)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(X - COSTS - COSTS.T)), [rule(X)])
    assert cb.solve(problem).status == "optimal"
    projector = np.eye(ORDER) - np.outer(null, null) / (null @ null)
    values, vectors = np.linalg.eigh(projector @ (COSTS + COSTS.T) @ projector)
    np.testing.assert_allclose(X.value, (vectors * np.maximum(values, 0)) @ vectors.T, atol=1e-4)


@pytest.mark.parametrize(
    "rule",
    [
        lambda X: X[0, 0] == X[1, 1],
        lambda X: X[0, 0] == X[0, 1],
        lambda X: X[0, 0] + X[1, 1] == 3 * X[0, 1],
        lambda X: cp.sum(X) >= 0,
        lambda X: cp.sum(X) == 1,
    ],
)
def test_other_rows_imply_nothing(rule):
    X = cp.Variable((ORDER, ORDER), PSD=True)
    assert not composite_of(cp.Problem(cp.Minimize(cp.trace(X)), [rule(X)])).implied_rows


@pytest.mark.usefixtures("either_size")
def test_a_certificate_is_in_terms_of_the_written_constraints():
    x = cp.Variable(SIZE)
    limit, floor = cp.sum_squares(x) <= 0, cp.sum(x) >= 1
    assert cb.solve(cp.Problem(cp.Minimize(GAINS @ x), [limit, floor])).status == "infeasible"
    # The least of ``a |x|^2 + b (1 - sum(x))`` is positive.
    a, b = float(np.squeeze(limit.dual_value)), floor.dual_value
    assert a > 0
    assert b - SIZE * b**2 / (4 * a) > 0
