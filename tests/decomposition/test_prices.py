"""Blocks tied by a few rows, split by prices."""

import pickle
import time

import cvxpy as cp
import numpy as np
import pytest
from helpers import (
    assert_matches_direct,
    solve_and_lose_a_worker,
    solve_directly,
    solve_unfinished,
    two_workers,
)

import cvxbundle as cb
from cvxbundle.strategy import interior_methods, prices

COUNT, SLOTS = 24, 4
RNG = np.random.default_rng(1)
WORTH, SIZES = RNG.uniform(1, 3, (2, COUNT, SLOTS))
NEEDS, LIMITS = RNG.uniform(1, 2, COUNT), RNG.uniform(7, 9, SLOTS)
MIXING = RNG.uniform(0.2, 1, (2, SLOTS))


def allocation(cost=lambda Y: 0, tie=lambda total: [total <= LIMITS], units=1.0):
    """Each block is a simplex."""
    Y = cp.Variable((COUNT, SLOTS), nonneg=True, name="Y")
    ties = tie(cp.sum(cp.multiply(SIZES * units, Y), axis=0))
    gain = cp.sum(cp.multiply(WORTH, Y)) - cost(Y) + 5
    return cp.Problem(cp.Maximize(gain), [cp.sum(Y, axis=1) <= 1, *ties])


def charging(term, needs=NEEDS, limits=3 * LIMITS):
    """Each block is a knapsack with bounds of its own."""
    Y = cp.Variable((SLOTS, COUNT), nonneg=True, name="Y")
    total, cost = cp.sum(Y, axis=1), cp.sum(cp.multiply(WORTH.T, Y))
    rules = [Y <= SIZES.T / 2, cp.sum(Y, axis=0) == needs, total <= limits]
    return cp.Problem(cp.Minimize(cost + term(total)), rules)


def plants(limits=LIMITS, cap=2.0, tariff=1.0):
    """A loop over LPs of two sizes, and a variable that is in none."""
    spare, cost, rules, total = cp.Variable(SLOTS, bounds=[0, 1]), 0, [], 0
    for k in range(COUNT):
        y, store = cp.Variable(SLOTS, bounds=[0, cap]), cp.Variable(k % 2 + 1, nonneg=True)
        rules += [MIXING @ y >= SIZES[k, 2:] / 3 - cp.sum(store), y[0] - y[1] <= SIZES[k, 0] / 9]
        cost += tariff * (WORTH[k] @ y) + SIZES[k, : store.size] @ store
        total += y
    return cp.Problem(cp.Minimize(cost + 1.3 * cp.sum(spare)), [*rules, total + spare == limits])


def with_named_total():
    total = cp.Variable(SLOTS)
    return charging(lambda t: cp.sum_squares(total) + cp.sum(cp.pos(t - total)) * 90)


LINEAR = {
    "simplices": allocation,
    "equal ties": lambda: allocation(tie=lambda total: [total == LIMITS]),
    "ties from both sides": lambda: allocation(tie=lambda total: [cp.abs(total - LIMITS) <= 1]),
    "kinks": lambda: allocation(lambda Y: cp.norm1(Y - 0.2) / 3),
    "a loop": plants,
    "unbounded at some prices": lambda: plants(cap=np.inf),
    "a peak": lambda: charging(lambda total: 9 * cp.max(total)),
}
CURVED = {
    "a squared total": lambda: charging(cp.sum_squares),
    "a total of its own": with_named_total,
    "a norm of the total": lambda: charging(lambda total: 9 * cp.norm(total - 5)),
    "a smooth peak": lambda: charging(lambda total: 9 * cp.log_sum_exp(total)),
    "a power of the total": lambda: charging(lambda total: cp.sum(total**1.5)),
    "a ball": lambda: allocation(tie=lambda total: [cp.norm(total) <= 12]),
    "quadratic blocks": lambda: allocation(lambda Y: cp.sum_squares(Y)),
    "conic blocks": lambda: allocation(lambda Y: cp.sum(cp.norm(Y + 0.1, axis=1))),
    "smooth blocks": lambda: allocation(lambda Y: -cp.sum(cp.log(cp.sum(Y, axis=1)))),
}


def tied(problem):
    return problem.constraints[-1:]


def solved_by_prices(build, tolerance, **checks):
    problem = build()
    copies = iter([build(), problem])
    result = assert_matches_direct(
        lambda: next(copies), split=tied(problem), tolerance=tolerance, **checks
    )
    assert (result.method, result.algorithm) == ("BDA-D", "dual bundle")
    assert result.bound == pytest.approx(result.value, rel=2e-6)
    return result


@pytest.mark.usefixtures("no_fallbacks")
@pytest.mark.parametrize("name", LINEAR)
def test_linear_blocks(name):
    assert solved_by_prices(LINEAR[name], 1e-3).evaluations <= 30


@pytest.mark.usefixtures("no_fallbacks")
@pytest.mark.parametrize("name", CURVED)
def test_curved_blocks_and_totals(name):
    solved_by_prices(CURVED[name], 2e-2)


@pytest.fixture(autouse=True)
def small_sample(monkeypatch):
    """Or the sample would be the whole of so small a problem."""
    monkeypatch.setattr("cvxbundle.decomposition.price_sample.SAMPLE_WORK", 100)


@pytest.mark.usefixtures("no_fallbacks")
def test_ties_in_very_different_units():
    units = np.array([1e-6, 1, 1e3, 1e7])
    problem = allocation(tie=lambda total: [total <= LIMITS * units], units=units)
    plain, result = solve_directly(allocation()), cb.solve(problem, split=True)
    assert result.value == pytest.approx(plain.value, rel=2e-6)
    prices = tied(problem)[0].dual_value * units
    np.testing.assert_allclose(prices, tied(plain)[0].dual_value, rtol=1e-3)


@pytest.mark.usefixtures("no_fallbacks")
def test_redundant_ties():
    def build():
        return allocation(tie=lambda t: [cp.hstack([t, cp.sum(t)]) == [*LIMITS, LIMITS.sum()]])

    solved_by_prices(build, 1e-3, duals=False)


@pytest.mark.usefixtures("no_fallbacks")
def test_an_infeasible_block_is_named():
    problem = charging(cp.max, needs=np.where(np.arange(COUNT) == 7, 50, NEEDS))
    result = cb.solve(problem, split=True)
    assert result.status == "infeasible" and "Y[0:4, 7]" in result.message
    assert np.flatnonzero(problem.constraints[1].dual_value).tolist() == [7]


@pytest.mark.usefixtures("no_fallbacks")
@pytest.mark.parametrize(
    "build",
    [
        lambda: charging(cp.sum, limits=LIMITS / 2),
        lambda: charging(cp.sum_squares, limits=np.full(SLOTS, NEEDS.sum() / SLOTS * 0.99)),
        lambda: plants(limits=LIMITS * 9),
    ],
)
def test_ties_that_cannot_be_met(build):
    problem = build()
    result = cb.solve(problem, split=tied(problem))
    assert result.status == solve_directly(build()).status == "infeasible"
    assert "tying rows" in result.message and np.abs(tied(problem)[0].dual_value).max() > 0


def test_an_unbounded_problem():
    Y = cp.Variable((COUNT, 3), nonneg=True)
    rules = [Y[:, 0] <= Y[:, 1] + Y[:, 2] + 1, cp.sum(Y[:, 2]) <= 3]
    result = cb.solve(cp.Problem(cp.Maximize(NEEDS @ Y[:, 0]), rules), split=rules[1:])
    assert result.status == "unbounded" and "solved whole" in " ".join(result.notes)


@pytest.mark.parametrize("rounds", [1, 2, 4])
def test_the_bound_holds_at_a_limit(rounds):
    problem, seen = plants(), []
    options = {"max_iter": rounds, "callback": lambda _: seen.append(problem.objective.value)}
    result = solve_unfinished(problem, split=tied(problem), **options)
    assert -np.inf < result.bound <= solve_directly(plants()).value
    assert seen[-1] == pytest.approx(result.value)
    assert max(np.max(rule.violation()) for rule in problem.constraints[:-1]) < 1e-7
    assert pickle.loads(pickle.dumps(result)).bound == result.bound


@pytest.mark.usefixtures("no_fallbacks")
def test_a_solve_after_a_change_starts_from_the_last_prices():
    limits, tariff = cp.Parameter(SLOTS, value=LIMITS), cp.Parameter(value=1.0)
    problem = plants(limits, tariff=tariff)
    cold = cb.solve(problem, split=tied(problem))
    for limits.value, tariff.value in ((LIMITS * 1.02, 1.0), (LIMITS * 1.02, 1.01)):
        warm = cb.solve(problem, split=tied(problem))
        direct = solve_directly(plants(limits.value, tariff=tariff.value))
        assert warm.value == pytest.approx(direct.value, rel=2e-6)
        assert warm.evaluations <= cold.evaluations


@pytest.mark.usefixtures("no_fallbacks")
def test_cuts_are_kept_only_while_the_blocks_stay_the_same():
    base, weight = cp.Parameter(SLOTS, value=np.zeros(SLOTS)), cp.Parameter(value=1.0)
    needs = cp.Parameter(COUNT, value=NEEDS)

    def build(base, weight, needs):
        return charging(lambda total: cp.sum_squares(total + base) + weight * total[0], needs)

    problem = build(base, weight, needs)
    cold, rounds = cb.solve(problem, split=tied(problem)), []
    for parameter, value in (
        (base, LIMITS / 900),
        (needs, NEEDS * 0.7),
        (weight, 3.0),
        (base, LIMITS),
    ):
        parameter.value = value
        warm = cb.solve(problem, split=tied(problem))
        direct = solve_directly(build(base.value, weight.value, needs.value))
        assert warm.value == pytest.approx(direct.value, rel=2e-6)
        assert warm.bound <= direct.value * (1 + 1e-9)
        assert max(np.max(rule.violation()) for rule in problem.constraints) < 1e-6
        rounds.append(warm.evaluations)
    assert rounds[0] <= cold.evaluations / 2


def test_it_splits_only_where_that_pays():
    def build(count, cost=cp.sum):
        rng, Y = np.random.default_rng(0), cp.Variable((count, 5), nonneg=True)
        rules = [cp.sum(Y, axis=1) <= 1, cp.sum(Y, axis=0) <= count / 9]
        return cp.Problem(cp.Maximize(cost(cp.multiply(rng.random(Y.shape), Y))), rules)

    shown = str(cb.decompose(build(10_000)))
    assert "5 tying rows" in shown and "10000 x block of 5 variables" in shown
    assert "in closed form" in shown and cb.solve(build(10_000)).algorithm == "dual bundle"
    for problem in (build(500), build(10_000, lambda gains: cp.sum(cp.log1p(gains)))):
        assert "priced" not in str(cb.decompose(problem))


def test_wishes_that_cannot_be_met():
    problem = allocation()
    with pytest.raises(ValueError, match="not in the problem"):
        cb.solve(problem, split=tied(allocation()))
    with pytest.raises(ValueError, match="a list of Variables or a list of constraints"):
        cb.solve(problem, split=[*tied(problem), *problem.variables()])
    x = cp.Variable(9)
    chain = cp.Problem(cp.Minimize(cp.sum(x)), [cp.diff(x) >= 0, cp.sum(x) >= 1])
    with pytest.raises(ValueError, match="into blocks: the rest does not fall apart"):
        cb.solve(chain, split=tied(chain))
    assert problem.status is chain.status is None


@pytest.mark.slow
def test_a_lost_worker_does_not_change_the_answer():
    problem = plants()
    result = solve_and_lose_a_worker(problem, split=tied(problem))
    assert result.algorithm == "dual bundle" and "worker was lost" in " ".join(result.notes)
    assert result.value == pytest.approx(solve_directly(plants()).value, rel=2e-6)


def test_a_stalled_split_goes_on_from_its_mix(monkeypatch):
    guesses, start = [], interior_methods.OneSubproblem.start
    monkeypatch.setattr(prices.DualBundle, "most_iterations", 3)
    monkeypatch.setattr(
        interior_methods.OneSubproblem, "start", lambda *a: guesses.append(a[1]) or start(*a)
    )
    problem, seen = plants(), []
    first = problem.variables()[0]
    result = cb.solve(problem, split=tied(problem), callback=lambda _: seen.append(first.value))
    np.testing.assert_allclose(guesses[0][:SLOTS], seen[2])
    assert result.value == pytest.approx(solve_directly(plants()).value, rel=2e-6)
    assert -np.inf < result.bound <= result.value + 1e-9


def test_blocks_stay_on_a_worker_that_is_busy():
    problem = plants()
    with two_workers() as client:
        first, busy = next(iter(client.nthreads())), []

        def occupy(iterate):
            if iterate.iteration in (1, 2):
                busy.extend(
                    client.map(time.sleep, [0.2] * 3, workers=first, pure=False, priority=1)
                )

        result = cb.solve(problem, split=tied(problem), callback=occupy)
    assert result.status == "optimal" and len(result.notes) == 1
