"""Exponential and power cones, and long geometric means, read as smooth functions."""

import cvxpy as cp
import numpy as np
import pytest
from helpers import assert_matches_direct, composite_of, solve_directly
from scipy.optimize import minimize_scalar
from scipy.special import logsumexp

import cvxbundle as cb
from benchmarks.kinds import market
from benchmarks.mixed import entropic_risk
from cvxbundle.accelerators.interior_point import WITHOUT_CROSSOVER
from cvxbundle.modeling import sorter

COUNT = 24
rng = np.random.default_rng(0)
X, COUNTS = rng.standard_normal((COUNT, 4)), rng.poisson(2, COUNT)
SIZES = rng.uniform(0.5, 2, COUNT)


def poisson(w, t):
    return cp.sum(t) - COUNTS @ X @ w, [cp.ExpCone(X @ w, SIZES, t)]


def in_a_matrix(w, t):
    sides = (cp.reshape(side, (4, 6), order="C") for side in (X @ w, SIZES, t))
    return cp.sum(t) - COUNTS @ X @ w, [cp.ExpCone(*sides)]


def logarithms(w, t):
    return -cp.sum(t), [cp.ExpCone(t, SIZES, 1 + 0.2 * X @ w), cp.sum(w) == 1]


def entropy(w, t):
    p = cp.Variable(COUNT)
    return cp.sum_squares(w) - cp.sum(t), [cp.ExpCone(t, p, SIZES), X.T @ p == w + 1]


def entropic_value_at_risk(w, t):
    level, heat = cp.Variable(), cp.Variable()
    cone = cp.ExpCone(X @ w - level, heat * np.ones(COUNT), t)
    return level - heat * np.log(0.5 * COUNT), [cone, cp.sum(t) <= heat, cp.sum(w) == 1]


def power(w, t):
    return cp.sum(t), [cp.PowCone3D(t, SIZES, X @ w - COUNTS, 0.4)]


def power_of_the_second(w, t):
    return cp.sum(t), [cp.PowCone3D(SIZES, t, X @ w - COUNTS, 0.3)]


def norm_by_hand(w, t):
    norm = cp.Variable()
    return norm, [cp.PowCone3D(t, norm * SIZES, X @ w - COUNTS, 0.4), cp.sum(t) <= norm]


def shared_top(w, t, gain=90):
    base, top = cp.Variable(COUNT), cp.Variable()
    cone = cp.PowCone3D(t, base, top * SIZES, 0.4)
    return cp.sum(t + base) - gain * top + cp.sum_squares(w), [cone, X @ w + base <= 1]


def norm_in_the_first(w, t):
    norm = cp.Variable()
    return cp.sum(t) + norm, [cp.PowCone3D(norm * SIZES, t, X @ w - COUNTS, 0.3)]


def many_exponents(w, t):
    return cp.sum(t), [cp.PowCone3D(t, SIZES, X @ w - COUNTS, SIZES / 3)]


def many_exponents_mostly_slack(w, t):
    cone = cp.PowCone3D(3 + X[::-1] @ w, SIZES, X @ w, SIZES / 3)
    return cp.sum(w) + cp.sum_squares(t), [cone]


def general_power(w, t):
    cone = cp.PowConeND(w[:3] + 1, w[3] - 4, np.array([0.2, 0.3, 0.5]))
    return cp.sum_squares(X @ w - COUNTS) + cp.sum_squares(t), [cone]


def general_power_in_a_mean(w, t):
    mean = cp.geo_mean(w + 1, [1, 2, 3, 4], approx=False)
    return cp.sum_squares(X @ w - COUNTS) + cp.sum_squares(t), [mean >= 2]


def problem_of(model, *more):
    w = cp.Variable(4)
    cost, rules = model(w, cp.Variable(COUNT))
    return cp.Problem(cp.Minimize(cost), rules + [rule(w) for rule in more])


@pytest.fixture(autouse=True)
def every_model_is_large(monkeypatch):
    monkeypatch.setattr(sorter, "SMOOTH_CONES", 0)


@pytest.mark.parametrize(
    "model",
    [
        poisson,
        in_a_matrix,
        logarithms,
        entropy,
        entropic_value_at_risk,
        power,
        power_of_the_second,
        norm_by_hand,
        norm_in_the_first,
        shared_top,
        many_exponents,
        many_exponents_mostly_slack,
        general_power,
        general_power_in_a_mean,
    ],
)
@pytest.mark.usefixtures("as_if_large", "no_fallbacks")
def test_values_and_duals(model):
    result = assert_matches_direct(lambda: problem_of(model), tolerance=1e-3)
    assert result.algorithm == "interior point with crossover"


def test_a_certificate_holds_the_cones_own_multipliers():
    w = cp.Variable(4)
    cone = cp.ExpCone(X @ w + 2, np.ones(COUNT), np.ones(COUNT))
    assert cb.solve(cp.Problem(cp.Minimize(cp.sum(w)), [cone])).status == "infeasible"
    u, v, z = cone.dual_value
    assert np.abs(X.T @ u).max() < 1e-6 * np.abs(u).sum() and (2 * u + v + z).sum() < 0
    assert (-u * np.exp(v / u - 1) <= z + 1e-7).all()


def test_a_solution_on_the_face_of_a_cone():
    def build():
        x, y = cp.Variable(3), cp.Variable(3)
        cost = cp.sum_squares(x + 1) + cp.sum(y)
        return cp.Problem(cp.Minimize(cost), [cp.ExpCone(x, y, y)])

    assert_matches_direct(build, duals=False)


def test_power_cones_at_their_tips():
    """They make an l1 penalty, so some of w vanish."""

    def build():
        w, top, base = cp.Variable(4), cp.Variable(4), cp.Variable(4)
        cost = cp.sum_squares(X @ w - COUNTS) + 40 * cp.sum(top + base)
        return cp.Problem(cp.Minimize(cost), [cp.PowCone3D(top, base, w, 0.4)])

    assert composite_of(build()).constraints
    assert_matches_direct(build, tolerance=1e-3)


@pytest.mark.usefixtures("either_size")
def test_power_cones_whose_shared_top_vanishes():
    problem = problem_of(lambda w, t: shared_top(w, t, gain=40))
    assert cb.solve(problem).status == "optimal"
    assert abs(problem.value) < 1e-7


@pytest.mark.usefixtures("either_size")
def test_power_cones_whose_shared_base_vanishes():
    def build():
        w, top, base = cp.Variable(4), cp.Variable(4), cp.Variable()
        cost = cp.sum_squares(X @ w - COUNTS) + 99 * (cp.sum(top) + base)
        return cp.Problem(cp.Minimize(cost), [cp.PowCone3D(top, base * np.ones(4), w, 0.4)])

    assert_matches_direct(build, duals=False)


@pytest.mark.usefixtures("either_size", "no_fallbacks")
def test_a_long_geometric_mean():
    x, weights = cp.Variable(COUNT), np.arange(1, COUNT + 1)
    budget = SIZES @ x <= 3
    problem = cp.Problem(cp.Maximize(cp.geo_mean(x, weights)), [budget])
    assert not composite_of(problem).prox.groups
    value, best = cb.solve(problem).value, 3 * weights / weights.sum() / SIZES
    np.testing.assert_allclose(x.value, best, rtol=1e-4)
    assert budget.dual_value == pytest.approx(value / 3, rel=1e-4)


def test_a_long_geometric_mean_as_a_limit_and_at_zero():
    x = cp.Variable(10)
    floor = cp.Problem(cp.Minimize(SIZES[:10] @ x), [cp.geo_mean(x) >= 1])
    assert cb.solve(floor).value == pytest.approx(10 * SIZES[:10].prod() ** 0.1)
    at_zero = cp.Problem(cp.Maximize(cp.geo_mean(x) - cp.sum(x)))
    assert cb.solve(at_zero).value == pytest.approx(solve_directly(at_zero).value, abs=1e-6)
    assert cb.solve(cp.Problem(cp.Maximize(cp.geo_mean(x)))).status == "unbounded"


@pytest.mark.usefixtures("no_fallbacks")
def test_cones_whose_last_entries_vanish():
    """Most are below 1e-20 at the optimum, so their rows lag behind the gap."""
    problem = entropic_risk(np.random.default_rng(0))
    result, returns = cb.solve(problem), market(np.random.default_rng(0), 4000, 80)
    losses = -returns @ next(v.value for v in problem.variables() if v.size == 80)
    risk = minimize_scalar(
        lambda t: t * (logsumexp(losses / t) - np.log(200)),
        bounds=(1e-5, 1),
        options={"xatol": 1e-9},
    )
    assert result.status == "optimal" and result.value == pytest.approx(risk.fun, rel=1e-5)
    assert WITHOUT_CROSSOVER in result.notes
