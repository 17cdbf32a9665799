"""Many kinks on each of a few variables."""

import cvxpy as cp
import numpy as np
import pytest
from helpers import assert_matches_direct, composite_of

import cvxbundle as cb
from cvxbundle.modeling import aggregation

SCENARIOS = 300
rng = np.random.default_rng(0)
DEMAND = rng.lognormal([0, 2, -1], 0.5, (SCENARIOS, 3))
CHANCES, USE = rng.dirichlet(np.ones(SCENARIOS)), np.array([1, 0.3, 2])
REFINED = "Kinks were aggregated"


@pytest.fixture
def few_suffice(monkeypatch):
    monkeypatch.setattr(aggregation, "MANY_KINKS", 100)
    monkeypatch.setattr(aggregation, "FEWEST_IN_ALL", 100)


def sales(order):
    revenue = CHANCES @ cp.minimum(order[None, :], DEMAND) @ [3, 2, 5]
    return cp.sum(order) - revenue


def overage_and_underage(order):
    over, under = cp.pos(order[None, :] - DEMAND), cp.neg(2 * (order[None, :] - DEMAND))
    return CHANCES @ (over @ [1, 0.5, 0] + under @ [1, 2, 3])


def in_a_loop(order):
    return sum(cp.sum(cp.abs(DEMAND[:, k] - order[k])) for k in range(3)) / SCENARIOS


def beside_other_terms(order):
    return overage_and_underage(order) + 0.1 * cp.norm1(order) + 0.2 * cp.norm(order - 1)


def newsvendor(cost, budget=3.0):
    order = cp.Variable(3, nonneg=True)
    return cp.Problem(cp.Minimize(cost(order)), [USE @ order <= budget])


@pytest.mark.usefixtures("few_suffice", "either_size")
@pytest.mark.parametrize("cost", [sales, overage_and_underage, in_a_loop, beside_other_terms])
def test_the_answer_is_that_with_every_kink(cost):
    assert len(composite_of(newsvendor(cost)).slacks) < SCENARIOS / 3
    result = assert_matches_direct(lambda: newsvendor(cost))
    assert any(REFINED in note for note in result.notes)


@pytest.mark.usefixtures("few_suffice")
def test_the_aggregates_are_a_minorant_that_is_exact_outside_their_spans():
    problem = newsvendor(overage_and_underage)
    composite, order = composite_of(problem), problem.variables()[0]

    def shortfall(values):
        order.value, x = values, np.zeros(composite.size)
        x[:3] = values
        return problem.objective.value - composite.value(
            composite.f.evaluate(composite.set_slacks(x))
        )

    shortfalls = [shortfall(values) for values in DEMAND[:20]]
    assert min(shortfalls) > -1e-12
    assert max(shortfalls) > 1e-5
    assert np.allclose([shortfall(np.zeros(3)), shortfall(DEMAND.max(axis=0))], 0)


@pytest.mark.usefixtures("few_suffice")
def test_after_the_last_refinement_all_kinks_are_apart(monkeypatch):
    monkeypatch.setattr(aggregation, "MOST_REFINEMENTS", 0)
    assert assert_matches_direct(lambda: newsvendor(sales)).iterations == 2


@pytest.mark.usefixtures("few_suffice")
def test_a_limit_between_the_solves_is_not_called_optimal():
    problem = newsvendor(sales)
    with pytest.warns(UserWarning, match="max_iter"):
        result = cb.solve(problem, max_iter=1)
    assert result.status == "user_limit"
    assert np.isclose(result.value, problem.objective.value)


@pytest.mark.usefixtures("few_suffice")
def test_a_loop_of_budgets():
    budget = cp.Parameter()
    problem = newsvendor(sales, budget)
    for budget.value in (3.0, 3.01, 1.0, 50.0):
        direct = newsvendor(sales, budget.value).solve(solver=cp.CLARABEL)
        assert np.isclose(problem.solve(method="bundle"), direct, rtol=1e-7)


@pytest.mark.usefixtures("few_suffice")
def test_infeasible_and_unbounded():
    assert cb.solve(newsvendor(sales, -1)).status == "infeasible"
    order = cp.Variable(3)
    problem = cp.Problem(cp.Minimize(sales(order) - 2 * order[0]))
    assert cb.solve(problem).status == "unbounded"


@pytest.mark.usefixtures("no_fallbacks", "as_if_large")
def test_tied_kinks_on_one_variable_are_lifted_once():
    def build():
        rng, order = np.random.default_rng(0), cp.Variable(4, nonneg=True)
        demand = rng.poisson([3, 9, 20, 6], (700, 4))
        left, short = cp.pos(order[None, :] - demand), cp.pos(2 * (demand - order[None, :]))
        cost = cp.sum(left @ [1, 2, 1, 0.5]) + cp.sum(short @ [3, 1, 2, 2.5])
        return cp.Problem(cp.Minimize(cost / 700), [np.array([1, 1.3, 0.7, 2]) @ order <= 35.5])

    assert cb.decompose(build()).lifted < 100
    assert_matches_direct(build)
