"""Huge numbers that stand for no limit or for a ban, and masses that all but vanish."""

import cvxpy as cp
import numpy as np
import pytest
from helpers import assert_matches_direct, solve_directly

import cvxbundle as cb
from cvxbundle.accelerators import working_set

pytestmark = pytest.mark.usefixtures("no_fallbacks", "as_if_large")
RNG = np.random.default_rng(0)
RETURNS, EXPOSURES = 0.01 * RNG.standard_t(4, (400, 20)) + 0.002, RNG.random((30, 20))
LIMITED, COSTS = RNG.random(30) < 0.3, RNG.random((25, 25))
BANNED = (RNG.random((25, 25)) < 0.6) & ~np.eye(25, dtype=bool)


@pytest.mark.parametrize("huge", [1e7, 1e9, 1e15, 1e30])
def test_limits_that_stand_for_none(huge, monkeypatch):
    monkeypatch.setattr(working_set, "LEAST_SAVING", 0)

    def build(none):
        w = cp.Variable(20, nonneg=True)
        limits = [EXPOSURES @ w <= np.where(LIMITED, 0.5, none), EXPOSURES @ w >= -none]
        return cp.Problem(cp.Minimize(cp.cvar(-RETURNS @ w, 0.9)), [cp.sum(w) == 1, *limits])

    result = assert_matches_direct(lambda: build(huge), direct=solve_directly(build(9.0)))
    assert result.interior_point_steps <= 30


@pytest.mark.parametrize("budget", [1e7, 1e12])
def test_huge_limits_that_bind(budget):
    def build(size):
        x = cp.Variable(20, nonneg=True)
        gain = RETURNS.mean(axis=0) @ x - 0.03 * cp.cvar(-RETURNS @ x, 0.9)
        rules = [cp.sum(x) <= size, cp.abs(EXPOSURES @ x) <= 0.55 * size]
        return cp.Problem(cp.Maximize(gain), [*rules, EXPOSURES @ x >= size / budget])

    problem, unit = build(budget), solve_directly(build(1.0))
    result = cb.solve(problem)
    assert result.value == pytest.approx(budget * unit.value, rel=1e-6)
    assert result.interior_point_steps <= 30
    for ours, theirs in zip(problem.constraints, unit.constraints, strict=True):
        np.testing.assert_allclose(ours.dual_value, theirs.dual_value, atol=1e-7)


def tails(width):
    """The costs and the masses of a transport between two normal densities."""
    points = np.linspace(-width, width, 30)
    masses = np.exp(-((points - 2) ** 2)), np.exp(-2 * (points + 2) ** 2)
    return (points[:, None] - points) ** 2, *(each / each.sum() for each in masses)


@pytest.mark.parametrize("width", [3, 5, 9])
def test_entropic_transport_between_masses_that_all_but_vanish(width):
    (costs, a, b), X = tails(width), cp.Variable((30, 30))
    cost = cp.sum(cp.multiply(costs, X) - cp.entr(X))
    result = cb.solve(cp.Problem(cp.Minimize(cost), [X.sum(axis=0) == a, X.sum(axis=1) == b]))
    plan = np.exp(-costs)
    for _ in range(3000):  # Sinkhorn's iteration
        plan *= a / plan.sum(axis=0)
        plan *= (b / plan.sum(axis=1))[:, None]
    assert result.status == "optimal"
    np.testing.assert_allclose(X.value, plan, atol=1e-6)


@pytest.mark.parametrize("huge", [1e5, 1e9])
@pytest.mark.parametrize("extra", [cp.max, cp.sum_squares])
def test_costs_that_stand_for_a_ban(huge, extra):
    def build(ban):
        X = cp.Variable(COSTS.shape, nonneg=True)
        cost = cp.sum(cp.multiply(np.where(BANNED, ban, COSTS), X)) + 0.01 * extra(X)
        return cp.Problem(cp.Minimize(cost), [cp.sum(X, axis=0) == 1, cp.sum(X, axis=1) == 1])

    direct = solve_directly(build(50.0))
    assert assert_matches_direct(lambda: build(huge), direct=direct, duals=False).iterations <= 15
