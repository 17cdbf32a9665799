"""Scenarios found in an extensive form, however it is spelt."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from helpers import assert_matches_direct, solve_directly, solve_unfinished

import cvxbundle as cb
from benchmarks.two_stage import capacity_plan
from cvxbundle.decomposition.scenarios import Scenarios

COUNT = 12
RNG = np.random.default_rng(4)
W, T = RNG.uniform(0.5, 2, (3, 5)), RNG.uniform(0.5, 2, (3, 2))
DEMAND, PRICES = RNG.uniform(5, 9, (COUNT, 3)), RNG.uniform(2, 4, (COUNT, 5))
YIELDS, CHANCES = RNG.uniform(0.7, 1.3, (COUNT, 3)), RNG.dirichlet(np.full(COUNT, 9))


def first_stage():
    x = cp.Variable(2, nonneg=True, name="x")
    return x, np.array([1.0, 1.2]) @ x + 7, [x[0] + 2 * x[1] <= 3.1, x[0] <= 2]


def as_a_vector():
    (x, cost, rules), y = first_stage(), cp.Variable(5 * COUNT, nonneg=True)
    supply = sp.kron(sp.eye(COUNT), W) @ y + np.tile(T, (COUNT, 1)) @ x
    cost += np.kron(CHANCES, PRICES[0]) @ y
    return cp.Problem(cp.Minimize(cost), [*rules, supply >= DEMAND.ravel()])


def as_a_matrix(risk=cp.mean, extra=lambda x, Y: 0, demand=DEMAND):
    (x, cost, rules), Y = first_stage(), cp.Variable((COUNT, 5), nonneg=True)
    supply = Y @ W.T + cp.multiply(YIELDS, cp.reshape(T @ x, (1, 3), order="C"))
    cost += risk(cp.sum(cp.multiply(PRICES, Y), axis=1)) + extra(x, Y)
    return cp.Problem(cp.Maximize(-cost), [*rules, supply >= demand])


def as_a_loop(cap=np.inf):
    x, cost, rules = first_stage()
    for k in range(COUNT):
        width = 4 + k % 2
        y = cp.Variable(width, bounds=[0, cap])
        rules.append(YIELDS[k, 0] * W[:, :width] @ y + T @ x >= DEMAND[k])
        cost += CHANCES[k] * PRICES[k, :width] @ y
    return cp.Problem(cp.Minimize(cost), rules)


LINEAR = {
    "vector": as_a_vector,
    "matrix": as_a_matrix,
    "loop": as_a_loop,
    "incomplete recourse": lambda: as_a_loop(cap=1.3),
    "cvar": lambda: as_a_matrix(lambda costs: cp.mean(costs) + cp.cvar(costs, 0.7)),
    "kinks": lambda: as_a_matrix(extra=lambda x, Y: cp.norm1(x - 1) + cp.sum(cp.pos(Y - 1)) / 9),
}
CURVED = {
    "squares": lambda x, Y: cp.sum_squares(Y - 1) / 9 + cp.sum_squares(x - 3),
    "huber": lambda x, Y: cp.sum(cp.huber(Y - 2, 0.5)) / 9,
    "norms": lambda x, Y: cp.mean(cp.norm(Y, axis=1)) + cp.norm(x),
    "logarithms": lambda x, Y: -cp.sum(cp.log(Y + 0.1)) / 9,
}


@pytest.mark.usefixtures("no_fallbacks")
@pytest.mark.parametrize("name", LINEAR)
def test_values_and_duals(name):
    result = assert_matches_direct(LINEAR[name], split=True, tolerance=1e-3)
    assert result.algorithm == "proximal bundle" and result.evaluations <= 25
    assert result.bound == pytest.approx(result.value, rel=1e-5)


@pytest.mark.usefixtures("no_fallbacks")
@pytest.mark.parametrize("name", CURVED)
def test_curved_scenarios(name):
    result = assert_matches_direct(
        lambda: as_a_matrix(extra=CURVED[name]), split=True, tolerance=1e-2
    )
    assert result.algorithm == "proximal bundle"


@pytest.mark.usefixtures("no_fallbacks")
@pytest.mark.parametrize("name", ["loop", "cvar"])
def test_a_named_first_stage(name):
    problem = LINEAR[name]()
    x = next(variable for variable in problem.variables() if variable.name() == "x")
    best = solve_directly(LINEAR[name]()).value
    assert cb.solve(problem, split=[x]).value == pytest.approx(best, rel=1e-5)


@pytest.mark.usefixtures("no_fallbacks")
def test_an_infeasible_model_has_a_certificate():
    problem = as_a_loop(cap=0.3)
    assert cb.solve(problem, split=True).status == "infeasible"
    # No point within the variables' bounds makes this sum of the constraints nonpositive.
    total = sum(cp.sum(cp.multiply(c.dual_value, c.expr)) for c in problem.constraints)
    assert (
        solve_directly(cp.Problem(cp.Minimize(total), [problem.variables()[0] <= 1e3])).value > 0.5
    )


def test_an_unbounded_model():
    problem = as_a_matrix(extra=lambda x, Y: -cp.sum(Y))
    assert cb.solve(problem, split=True).status == "unbounded"


def test_a_large_model_is_split_unasked():
    extensive = capacity_plan(200, 6, 12)[1]
    assert "first stage" in str(cb.decompose(extensive()))
    split, whole = cb.solve(extensive()), cb.solve(extensive(), split=False)
    assert split.algorithm == "proximal bundle" != whole.algorithm
    assert split.value == pytest.approx(whole.value, rel=1e-5)


@pytest.mark.usefixtures("no_fallbacks")
def test_a_wide_first_stage_needs_more_scenarios():
    """A relaxed facility location, whose solution lies on its bounds at one."""

    def build():
        rng, served = np.random.default_rng(0), cp.Variable((60, 300), nonneg=True)
        sites, opened = rng.random((60, 1, 2)), cp.Variable((60, 1))
        travel = cp.sum(cp.multiply(np.linalg.norm(sites - rng.random((300, 2)), axis=2), served))
        rules = [cp.sum(served, axis=0) == 1, served <= opened, opened <= 1]
        return cp.Problem(cp.Minimize(travel + 2 * cp.sum(opened)), rules)

    result = cb.solve(build())
    assert result.value == pytest.approx(build().solve(solver="HIGHS"), rel=1e-6)
    assert result.algorithm == "interior point with a Schur complement"
    assert len(result.notes) == 1 and result.interior_point_steps <= 35


def test_a_limit_leaves_a_feasible_point():
    problem = capacity_plan(200, 6, 12)[1]()
    assert solve_unfinished(problem, callback=lambda _: True).status == "user_limit"
    assert max(np.max(rule.violation()) for rule in problem.constraints) < 1e-6


@pytest.mark.usefixtures("no_fallbacks")
def test_a_second_solve_starts_with_the_cuts_of_the_first(monkeypatch):
    demand, known, solve = cp.Parameter(DEMAND.shape, value=DEMAND), [], Scenarios.solve

    def recorded(scenarios, *arguments, **keywords):
        known.append(all(part.minorant for part in scenarios.parts))
        return solve(scenarios, *arguments, **keywords)

    def build():
        (x, cost, rules), Y = first_stage(), cp.Variable((COUNT, 5), nonneg=True)
        supply = Y @ W.T + cp.reshape(T @ x, (1, 3), order="C")
        return cp.Problem(cp.Minimize(cost + cp.mean(Y @ PRICES[0])), [*rules, supply >= demand])

    problem = build()
    cb.solve(problem, split=True)
    demand.value = 1.1 * DEMAND
    monkeypatch.setattr(Scenarios, "solve", recorded)
    assert cb.solve(problem, split=True).value == pytest.approx(solve_directly(build()).value, 1e-5)
    assert known[0]


@pytest.mark.parametrize(
    "options, message",
    [
        ({"split": True}, "cannot be split into scenarios"),
        ({"split": [cp.Variable()]}, "not in the problem"),
        ({"split": "yes"}, "a list of Variables"),
        ({"split": True, "method": "BDA"}, "split chooses its own method"),
    ],
)
def test_bad_input(options, message):
    x = cp.Variable(5)
    with pytest.raises(ValueError, match=message):
        cb.solve(cp.Problem(cp.Minimize(cp.sum(x)), [W @ x >= 1]), **options)
