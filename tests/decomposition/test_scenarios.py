"""What a value function reads, what it makes of awkward scenarios, and what it tells of each."""

import pickle
from copy import deepcopy

import cvxpy as cp
import numpy as np
import pytest
from helpers import assert_close, solve_directly, solve_unfinished

import cvxbundle as cb
from cvxbundle.decomposition import shard
from cvxbundle.decomposition.evidence import Claim, examine
from cvxbundle.decomposition.simplex import Batch
from cvxbundle.modeling.value_function import _Stage

TABLE = np.random.default_rng(1).uniform(1, 3, (9, 3))


def cost_of_shortage(stock, draw):
    y = cp.Variable(3, nonneg=True)
    return 4 * cp.sum(draw - y), [y <= stock, y <= draw, cp.sum(y) <= 6], y


def in_bounds(stock, draw):
    y = cp.Variable(3, bounds=[0, draw])
    return -4 * cp.sum(y), [y <= stock], y


def in_costs(stock, draw):
    y = cp.Variable(3, nonneg=True)
    return -draw @ y + cp.sum_squares(y) / 4, [y <= stock], y


def in_the_matrix(stock, draw):
    y = cp.Variable(3, bounds=[0, [1, np.inf, 2]])
    return -np.array([5, 4, 6]) @ y, [cp.multiply(draw, y) <= stock, cp.sum(y) <= 3], y


def in_hubers_threshold(stock, draw):
    y = cp.Variable(3)
    return 2 * cp.sum(cp.huber(y - 5, draw[0])), [y <= stock], y


def in_a_cones_exponent(stock, draw):
    y, made = cp.Variable(2), cp.Variable()
    rules = [cp.PowCone3D(y[0], y[1], made, draw[0] / 4), y <= stock[:2], made <= 2]
    return -5 * made + cp.sum_squares(y), rules, y


def not_dpp(stock, draw):
    y = cp.Variable(3)
    return cp.sum_squares(y - cp.multiply(draw, draw)), [cp.SOC(cp.sum(stock), y)], y


def with_a_cost_on_the_first_stage(stock, draw):
    y = cp.Variable(3)
    return cp.sum_squares(stock) / 9 + 3 * cp.norm(y - draw), [y <= stock], y


def with_logarithms(stock, draw):
    y = cp.Variable(3)
    return -draw @ cp.log(y), [y <= stock], y


def with_a_matrix(stock, draw):
    Y = cp.Variable((3, 3), symmetric=True)
    return cp.sum_squares(Y - cp.diag(draw) - 1), [Y >> 0.1 * np.eye(3), cp.diag(Y) <= stock], Y


STAGES = [
    *(cost_of_shortage, in_bounds, in_costs, in_the_matrix, in_hubers_threshold),
    *(in_a_cones_exponent, not_dpp, with_a_cost_on_the_first_stage, with_logarithms, with_a_matrix),
]


def two_stage(stage, table=TABLE, **keywords):
    stock, draw, x = cp.Parameter(3), cp.Parameter(3, nonneg=True), cp.Variable(3, nonneg=True)
    draw.value = np.full(3, 2.0)  # which must not be used
    cost, rules, y = stage(stock, draw)
    inner = cp.Problem(cp.Minimize(cost), rules)
    term = cb.value_function(inner, {stock: x}, {draw: table}, **keywords)
    return cp.Problem(cp.Minimize(cp.sum(x) + term)), term, x, rules, y


def extensive_value(stage, table=TABLE, risk=cp.mean):
    x = cp.Variable(3, nonneg=True)
    costs, rules, _ = zip(*(stage(x, cp.Constant(row)) for row in table), strict=True)
    total = cp.sum(x) + risk(cp.hstack(costs))
    return solve_directly(cp.Problem(cp.Minimize(total), sum(rules, []))).value


@pytest.mark.parametrize("stage", STAGES)
def test_the_optimum_and_each_scenario(stage):
    (problem, term, x, rules, y), best = two_stage(stage), extensive_value(stage)
    result = cb.solve(problem)
    assert result.status == "optimal" and result.value == pytest.approx(best, rel=1e-5)
    assert result.bound <= best + 1e-7 * abs(best) and result.evaluations <= 40

    x.value = np.array([1.7, 2.2, 2.4])  # where no scenario is degenerate
    duals = [term.scenario_duals(rule) for rule in rules]
    for k in (0, 5):
        cost, own_rules, own = stage(cp.Constant(x.value), cp.Constant(TABLE[k]))
        direct = solve_directly(cp.Problem(cp.Minimize(cost), own_rules))
        assert term.scenario_values[k] == pytest.approx(direct.value, rel=1e-6, abs=1e-6)
        if stage is not cost_of_shortage:  # its solution is not unique
            assert_close(term.scenario_solutions(y)[k], own.value, 1e-3)
        for ours, rule in zip(duals, own_rules, strict=True):
            ours = ours if isinstance(ours, list) else [ours]
            for part, theirs in zip(ours, rule.dual_variables, strict=True):
                assert_close(np.ravel(part[k]), np.ravel(theirs.value), 1e-3)


@pytest.mark.parametrize("solver", ["HIGHS", "CLARABEL", "SCS"])
def test_a_named_solver(solver):
    problem = two_stage(cost_of_shortage, solver=solver)[0]
    assert cb.solve(problem).value == pytest.approx(extensive_value(cost_of_shortage), rel=1e-5)


@pytest.mark.parametrize("stage", [cost_of_shortage, in_costs])
def test_cvar(stage):
    best = extensive_value(stage, risk=lambda costs: cp.cvar(costs, 0.75))
    result = cb.solve(two_stage(stage, cvar=0.75)[0])
    assert result.status == "optimal" and result.value == pytest.approx(best, rel=1e-5)
    with pytest.raises(ValueError, match=r"cvar must be a level in \[0, 1\)"):
        two_stage(stage, cvar=95)


def newsvendor(table, money=1.0):
    stock, demand, sold = (
        kind(table.shape[1]) for kind in (cp.Parameter, cp.Parameter, cp.Variable)
    )
    sales = cp.Problem(cp.Maximize(4 * money * cp.sum(sold)), [sold <= stock, sold <= demand])
    order = cp.Variable(table.shape[1], nonneg=True)
    revenue = cb.value_function(sales, {stock: order}, {demand: table})
    quantile = np.quantile(table, 0.75, axis=0, method="inverted_cdf")
    best = money * (4 * np.minimum(table, quantile).sum(1).mean() - quantile.sum())
    return cp.Problem(cp.Maximize(revenue - money * cp.sum(order))), revenue, order, best


@pytest.mark.parametrize(
    "size, money", [(1e7, 1e-4), (1e-6, 1e5), (1e6, 1e6), (np.array([1e6, 1, 1e-3]), 1)]
)
def test_other_units(size, money):
    problem, revenue, order, best = newsvendor(TABLE * size, money)
    result = cb.solve(problem)
    assert result.status == "optimal" and result.value == pytest.approx(best, rel=1e-5)
    sales = np.minimum(TABLE * size, order.value).sum(axis=1)
    np.testing.assert_allclose(revenue.scenario_values, 4 * money * sales, rtol=1e-7)


def test_bunching_spares_nearly_every_simplex_run(monkeypatch):
    runs, solve = [], Batch.solve
    monkeypatch.setattr(Batch, "solve", lambda b, sides: runs.append(len(sides)) or solve(b, sides))
    problem, *_, best = newsvendor(np.random.default_rng(0).lognormal(size=(20_000, 3)))
    assert cb.solve(problem).value == pytest.approx(best, rel=1e-5)
    assert sum(runs) < 100


def test_scenarios_that_do_not_stay_loaded(monkeypatch):
    monkeypatch.setattr(shard, "LOADED_WORK", 0)
    problem, *_, best = newsvendor(np.random.default_rng(0).lognormal(size=(150, 12)))
    assert cb.solve(problem).value == pytest.approx(best, rel=1e-5)


def test_a_wrong_claim_gives_no_value_and_no_wrong_cut():
    _, revenue, order, _ = newsvendor(TABLE)
    family, x = revenue.args[0].function.scenarios.parts[0].family, np.full(3, 2.0)
    true = Batch(family).solve(family.sides(x))
    assert examine(family, slice(None), x, true).exact.all()
    too_much = examine(family, slice(None), x, Claim(true.y + 0.01, true.z))
    assert (too_much.values == np.inf).all() and not too_much.exact.any()
    assert (
        examine(family, slice(None), x, Claim(true.y, 0.9 * true.z)).intercepts == -np.inf
    ).all()


@pytest.mark.slow
@pytest.mark.parametrize("utility", [cp.sqrt, cp.log])
def test_a_start_at_which_the_recourse_is_steep_or_infinite(utility):
    stock, y, x = cp.Parameter(2), cp.Variable(2), cp.Variable(2, nonneg=True, value=np.zeros(2))
    weights = np.array([2.0, 5.0])
    term = cb.value_function(
        cp.Problem(cp.Maximize(weights @ utility(y)), [y <= stock]), {stock: x}
    )
    assert cb.solve(cp.Problem(cp.Maximize(term - cp.sum(x)))).status == "optimal"
    assert_close(x.value, weights if utility is cp.log else weights**2 / 4, 2e-3)


@pytest.mark.parametrize("loss", [cp.norm1, cp.sum_squares])
def test_recourse_that_is_feasible_only_on_a_plane(loss):
    def stage(stock, draw):
        y = cp.Variable(2)
        return 3 * loss(y - draw[:2]), [np.array([[1, 2], [0, 1], [1, -1]]) @ y + 1 == stock], y

    problem, _, x, *_ = two_stage(stage)
    x.value = np.array([5.0, 0, 0])
    result = cb.solve(problem)
    assert result.status == "optimal"
    assert result.value == pytest.approx(extensive_value(stage), rel=1e-5)


def test_a_profit_without_limit_is_not_optimal():
    stock, sold, x = cp.Parameter(), cp.Variable(), cp.Variable(nonneg=True)
    revenue = cb.value_function(cp.Problem(cp.Maximize(1.1 * sold), [sold <= stock]), {stock: x})
    result = solve_unfinished(cp.Problem(cp.Maximize(revenue - x)), max_iter=200)
    assert result.status == "user_limit" and result.bound == np.inf


def test_infeasible_scenarios_are_marked():
    def covering(stock, draw):
        y = cp.Variable(3)
        return cp.sum(y), [y <= stock, y >= draw], y

    _, term, x, rules, y = two_stage(covering)
    with pytest.raises(ValueError, match="no value yet"):
        term.scenario_solutions(y)
    x.value = np.full(3, 2.6)
    served = (TABLE <= 2.6).all(axis=1)
    np.testing.assert_allclose(term.scenario_values, np.where(served, TABLE.sum(axis=1), np.inf))
    assert np.array_equal(np.isnan(term.scenario_solutions(y)).all(axis=1), ~served)
    with pytest.raises(ValueError, match="not a Variable of the inner problem"):
        term.scenario_solutions(x)


def test_another_parameter_in_a_bound():
    limit = cp.Parameter(value=6.0)

    def stage(stock, draw):
        y = cp.Variable(3, bounds=[0, limit / 2.2])
        return 4 * cp.sum(draw - y), [y <= stock, y <= draw, cp.sum(y) <= limit], y

    problem = two_stage(stage)[0]
    for limit.value in (6.0, 5.0):
        assert cb.solve(problem).value == pytest.approx(extensive_value(stage), rel=1e-5)


@pytest.mark.parametrize("copied", [deepcopy, lambda item: pickle.loads(pickle.dumps(item))])
def test_a_copy(copied):
    problem, *_, best = newsvendor(TABLE)
    cb.solve(problem)
    assert cb.solve(copied(problem), warm_start=False).value == pytest.approx(best, rel=1e-5)


def test_the_state_that_earlier_releases_pickled():
    stage, x = two_stage(cost_of_shortage, weights=np.arange(9.0))[1].function, np.full(3, 2.0)
    state = {key: vars(stage)[key] for key in ("recourse", "table", "others", "count")}
    old = object.__new__(_Stage)
    old.__setstate__(state | {"_sums": np.diag(np.arange(9.0)), "_placed": None})
    shortages = TABLE.sum(axis=1) - np.minimum(TABLE, 2).sum(axis=1)
    assert old(x)[0] == pytest.approx(4 * np.arange(9.0) @ shortages)


def test_a_constant_value_function_in_a_cone():
    floor, y, x = cp.Parameter(), cp.Variable(), cp.Variable(2)
    inner = cp.Problem(cp.Minimize(y), [y >= floor])
    term = cb.value_function(inner, {floor: cp.Parameter(value=2.0)}, solver="SCS")
    problem = cp.Problem(cp.Minimize(cp.sum(x)), [cp.geo_mean(x) >= term])
    assert cb.solve(problem).value == pytest.approx(4, rel=1e-5)


def test_a_bar_over_the_scenarios(capsys):
    pytest.importorskip("tqdm")
    cb.solve(newsvendor(TABLE)[0], progress=True)
    assert "scenarios" in capsys.readouterr().err
