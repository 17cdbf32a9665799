"""Simplex steps on linear and quadratic programs, from the last solution or from cold."""

import cvxpy as cp
import numpy as np
import pytest
from helpers import assert_close, solve_directly

import cvxbundle as cb
from cvxbundle.accelerators import pivoting, simplex

BY_SIMPLEX = "simplex from the last solution"
RNG = np.random.default_rng(0)
X = RNG.normal(size=(330, 16)) * RNG.lognormal(0, 1, 16)
Y = X @ RNG.normal(size=16) + RNG.standard_t(3, 330)
RETURNS = 0.01 * RNG.standard_t(4, (330, 16)) + RNG.normal(1e-3, 1e-3, 16)
COUNTS = RNG.integers(0, 3, (330, 16)).astype(float)


def penalty_path(w, t):
    return cp.norm1(X @ w - Y) + 60 * t * cp.norm1(w), []


def quantiles(w, t):
    misfit = Y - X @ w
    return cp.sum(cp.abs(misfit) + (t - 0.5) * misfit), [w >= -1, w <= 1.5]


def frontier_by_hand(w, t):
    level, excess = cp.Variable(), cp.Variable(330, nonneg=True)
    target = RETURNS.mean(0) @ w == RETURNS.mean() + 1e-3 * t
    rules = [excess >= -RETURNS @ w - level, cp.sum(w) == 1, w >= 0, target]
    return level + cp.sum(excess) / 33.5, rules


def two_sided_rows(w, t):
    return (Y[:16] + t) @ w, [cp.abs(X @ w - 0.1 * np.sin(Y)) <= 1 + t]


def ridge_margin(w, t):
    margins = cp.multiply(np.sign(Y), X @ w)
    return cp.sum(cp.pos(1 - margins)) + 20 * t * cp.sum_squares(w), []


def changing_rows(w, t):
    rows = X + t * COUNTS
    return cp.sum(cp.scalene(rows @ w - Y, 0.8, 0.2)), [cp.sum(w) == 1]


def some_weights_are_zero(w, t):
    return (t * (Y > 0) + (Y < -2)) @ cp.abs(X @ w - Y), []


def ties(w, t):
    return cp.norm1(COUNTS @ w - np.round(COUNTS[:, 0] + np.sin(Y))) + 30 * t * cp.norm1(w), []


def built(model, t):
    cost, rules = model(cp.Variable(16), t)
    return cp.Problem(cp.Minimize(cost), rules)


def path_of(model, values, **options):
    """For each value, the problem as it was solved, and its result."""
    t = cp.Parameter(nonneg=True)
    problem = built(model, t)
    for t.value in values:
        yield t.value, problem, cb.solve(problem, **options)


MODELS = penalty_path, quantiles, frontier_by_hand, two_sided_rows, ridge_margin, changing_rows


@pytest.mark.usefixtures("no_fallbacks", "as_if_large")
@pytest.mark.parametrize("fewest", [800, 100])
@pytest.mark.parametrize("model", [*MODELS, some_weights_are_zero, ties])
def test_values_and_duals(model, fewest, monkeypatch):
    monkeypatch.setattr(simplex, "FEWEST_KINKS", fewest)
    monkeypatch.setattr(pivoting, "MOST_SHARE", 5)
    monkeypatch.setattr(pivoting, "COLD_SHARE", 0)
    for t, problem, result in later_solves(model):
        assert (result.status, result.algorithm) == ("optimal", BY_SIMPLEX)
        assert result.interior_point_steps == 0 and result.simplex_steps <= 100
        direct = solve_directly(built(model, t))
        assert problem.value == pytest.approx(direct.value, rel=1e-7)
        for ours, theirs in zip(problem.constraints, direct.constraints, strict=True):
            assert_close(ours.dual_value, theirs.dual_value, 1e-4)


def later_solves(model):
    solves = path_of(model, [0.3, 0.4, 0.25])
    assert next(solves)[2].simplex_steps == 0
    return solves


def test_it_goes_on_from_one_exact_subproblem():
    results = [result for *_, result in path_of(penalty_path, [0.3, 0.4])]
    assert [result.algorithm for result in results] == ["one exact subproblem", BY_SIMPLEX]
    assert "simplex" in repr(results[1])
    *_, (_, _, cold) = path_of(penalty_path, [0.3, 0.4], warm_start=False)
    assert cold.simplex_steps == 0


def test_verdicts_without_a_solution_come_from_the_other_methods():
    statuses = [result.status for *_, result in path_of(frontier_by_hand, [0.3, 50, 0.4])]
    assert statuses == ["optimal", "infeasible", "optimal"]
    statuses = [result.status for *_, result in path_of(unbounded_past_one, [0.3, 5])]
    assert statuses == ["optimal", "unbounded"]


def unbounded_past_one(w, t):
    return cp.norm1(X @ w - Y) + t * np.abs(X[:, 0]).sum() * w[0], []


@pytest.mark.usefixtures("no_fallbacks", "as_if_large")
def test_after_each_miss_it_waits_twice_as_long(monkeypatch):
    monkeypatch.setattr(pivoting, "MOST_SHARE", 0)
    results = [result for *_, result in path_of(penalty_path, np.linspace(0.1, 2, 6))]
    assert [result.simplex_steps for result in results] == [0, 1, 1, 0, 1, 0]
    assert {result.algorithm for result in results} == {"interior point with crossover"}


def covering(t):
    x = cp.Variable(330, nonneg=True)
    return (2 + np.sin(Y)) @ x, [np.abs(X.T) @ x >= 1 + t * np.arange(16)]


def boxes_and_kinks(t):
    x = cp.Variable(330, bounds=[-1, 2])
    cost = t * np.cos(Y) @ x + cp.sum(cp.maximum(x - 0.5, 0.1 - 0.2 * x)) + cp.abs(cp.sum(x) - 3)
    return cost, [X.T @ x == X.sum(0) / 5, x[0] == 0.25, x[1] >= 0.5, x[2] <= 0, x[2] >= 0]


def envelopment(t):
    weights, level, table = cp.Variable(330, nonneg=True), cp.Variable(), np.abs(X.T) + 1
    unit = table[:, 0] + t * table[:, 1]
    return level, [table[:9] @ weights <= level * unit[:9], table[9:] @ weights >= unit[9:]]


def redundant_rows(t):
    x, rows = cp.Variable(330, nonneg=True), np.vstack([COUNTS.T, COUNTS.sum(1)])
    return (2 + np.sin(Y) + t * np.cos(Y)) @ x, [rows @ x == rows.mean(1)]


@pytest.mark.usefixtures("no_fallbacks", "as_if_large")
@pytest.mark.parametrize("model", [covering, boxes_and_kinks, envelopment, redundant_rows])
def test_wide_programs_by_their_duals(model):
    for t, problem, result in path_of(lambda w, t: model(t), [0.3, 0.4, 2.0]):
        cold = "cutting planes" if model is boxes_and_kinks else "simplex"
        assert (result.status, result.algorithm) == ("optimal", cold if t == 0.3 else BY_SIMPLEX)
        direct = solve_directly(built(lambda w, t: model(t), t))
        assert problem.value == pytest.approx(direct.value, rel=1e-7)
        if model is not redundant_rows:
            assert_close(problem.constraints[0].dual_value, direct.constraints[0].dual_value, 1e-4)


@pytest.mark.usefixtures("no_fallbacks", "as_if_large")
def test_many_limits_on_few_variables_from_cold():
    result = cb.solve(problem := built(two_sided_rows, 0.3))
    assert (result.algorithm, result.notes[-1]) == ("simplex", "Simplex steps did the work.")
    assert problem.value == pytest.approx(solve_directly(built(two_sided_rows, 0.3)).value)


@pytest.mark.usefixtures("as_if_large")
@pytest.mark.parametrize("sign, status", [(1, "infeasible"), (-1, "unbounded")])
def test_wide_programs_without_a_solution(sign, status):
    x = cp.Variable(330, nonneg=True)
    problem = cp.Problem(cp.Minimize(sign * cp.sum(x)), [sign * np.abs(X.T) @ x <= -1])
    assert cb.solve(problem).status == status
