"""Two-stage models, against their extensive forms."""

import cvxpy as cp
import numpy as np
import pytest
from helpers import solve_and_lose_a_worker, solve_directly

import cvxbundle as cb
from benchmarks.two_stage import capacity_plan

TABLE = np.random.default_rng(0).uniform(1, 3, (7, 3))
WEIGHTS = np.arange(7.0)


@pytest.mark.parametrize("scenarios, lost_sales", [(12, True), (12, False), (220, True)])
def test_a_capacity_plan(scenarios, lost_sales):
    problem, extensive = capacity_plan(scenarios, 3, 4, lost_sales=lost_sales)
    result, best = cb.solve(problem), solve_directly(extensive()).value
    assert (result.status, result.value) == ("optimal", pytest.approx(best, rel=1e-5))
    assert best * (1 - 1e-5) <= result.bound <= best and result.evaluations <= 30
    assert problem.objective.value == pytest.approx(best, rel=1e-5)


def sales(stock, demand, price):
    """What a stock earns."""
    sold = cp.Variable(3, nonneg=True)
    return price * cp.sum(sold) - cp.sum_squares(sold) / 9, [sold <= stock, sold <= demand]


def yields(stock, demand, price):
    """The scenario multiplies a variable, so the inner problem's matrix changes."""
    used = cp.Variable(3, nonneg=True)
    return price * cp.sum(cp.sqrt(1 + cp.multiply(demand, used))), [used <= stock]


@pytest.mark.parametrize("inner, solver", [(sales, None), (sales, "OSQP"), (yields, None)])
def test_a_maximum_with_weights_and_another_parameter(inner, solver):
    stock, demand, price = cp.Parameter(3), cp.Parameter(3, nonneg=True), cp.Parameter(nonneg=True)
    gain, limits = inner(stock, demand, price)
    second, x = cp.Problem(cp.Maximize(gain), limits), cp.Variable(3, nonneg=True)
    term = cb.value_function(second, {stock: 2 * x}, {demand: TABLE}, WEIGHTS, solver=solver)
    budget = cp.sum(x) <= 2.5
    problem = cp.Problem(cp.Maximize(term - np.array([9, 5, 7]) @ x), [budget])
    for price.value in (2.0, 1.0):
        value, dual = problem.solve(method="bundle"), budget.dual_value
        assert problem.status == "optimal"
        stages = [inner(2 * x, row, price.value) for row in TABLE]
        total = WEIGHTS @ cp.hstack([gain for gain, _ in stages]) - np.array([9, 5, 7]) @ x
        direct = cp.Problem(cp.Maximize(total), [budget, *(c for _, some in stages for c in some)])
        assert value == pytest.approx(solve_directly(direct).value, rel=1e-4 if solver else 1e-5)
        assert dual == pytest.approx(budget.dual_value, rel=3e-2, abs=1e-3)
    assert second.status is stock.value is demand.value is second.variables()[0].value is None


def covering(sense=1):
    stock, demand, y = cp.Parameter(3, name="stock"), cp.Parameter(3, name="demand"), cp.Variable(3)
    return cp.Problem(cp.Minimize(sense * cp.sum(y)), [y <= stock, y >= demand]), stock, demand


def test_scenarios_that_cannot_all_be_served():
    (second, stock, demand), x = covering(), cp.Variable(3)
    term = cb.value_function(second, {stock: x}, {demand: TABLE})
    assert cb.solve(cp.Problem(cp.Minimize(term), [x <= 2])).status == "infeasible"
    assert cb.solve(cp.Problem(cp.Minimize(term + cp.sum(x)))).status == "optimal"
    np.testing.assert_allclose(x.value, TABLE.max(axis=0), atol=1e-5)


def test_in_a_constraint_with_no_scenarios():
    p, y, x = cp.Parameter(2), cp.Variable(2), cp.Variable(2)
    distance = cb.value_function(cp.Problem(cp.Minimize(cp.norm1(y - p)), [y >= 1]), {p: x})
    assert cp.Problem(cp.Minimize(cp.sum(x)), [distance <= 0.5]).solve(
        method="bundle"
    ) == pytest.approx(1.5)


def test_an_unbounded_scenario_is_named():
    p, cost, y = cp.Parameter(), cp.Parameter(), cp.Variable()
    second, x = cp.Problem(cp.Minimize(cost * y), [y >= p]), cp.Variable(nonneg=True)
    with pytest.raises(cp.SolverError, match="scenario 2 is unbounded"):
        cb.solve(cp.Problem(cp.Minimize(cb.value_function(second, {p: x}, {cost: [1, 2, -1]}))))


@pytest.mark.parametrize(
    "make, message",
    [
        (lambda p, s, d, x: (p, {s: x}, {d: TABLE.T}), "table for demand has shape"),
        (lambda p, s, d, x: (p, {s: x}, {d: TABLE * np.nan}), "scenario 0, demand is NaN"),
        (lambda p, s, d, x: (p, {s: x[:2]}), "stock has shape"),
        (lambda p, s, d, x: (p, {s: cp.abs(x)}), "must be affine"),
        (lambda p, s, d, x: (p, {cp.Parameter(3, name="other"): x}), "other, a key of arguments"),
        (lambda p, s, d, x: (p, {s: x}, {s: TABLE}), "stock is in both"),
        (lambda p, s, d, x: (p, {s: x}, {d: TABLE}, -WEIGHTS), "weights must be 7"),
        (
            lambda p, s, d, x: (
                cp.Problem(cp.Minimize(d @ p.variables()[0]), p.constraints),
                {s: x, d: x},
            ),
            "jointly convex in its variables and demand,",
        ),
    ],
)
def test_bad_input(make, message):
    with pytest.raises((ValueError, cp.DCPError), match=message):
        cb.value_function(*make(*covering(), cp.Variable(3)))


def test_on_a_cluster_that_loses_a_worker():
    problem, extensive = capacity_plan(12, 3, 4)
    result = solve_and_lose_a_worker(problem)
    assert result.value == pytest.approx(solve_directly(extensive()).value, rel=1e-5)
