"""Slacks that stand for a shortfall leave the problem, and get their values and duals back."""

import cvxpy as cp
import numpy as np
import pytest
from helpers import assert_matches_direct

import cvxbundle as cb

rng = np.random.default_rng(0)
R, GAINS = rng.standard_normal((60, 5)) + 0.1, rng.uniform(0.5, 2, 60)
SLACKS = {
    "squares": lambda w, s, t: (cp.sum_squares(s), [R @ w + s >= 0, s >= 0]),
    "no sign": lambda w, s, t: (GAINS @ cp.square(s), [cp.NonNeg(R @ w + 3 * s - 1)]),
    "reordered": lambda w, s, t: (
        cp.sum_squares(cp.multiply(-GAINS, s[::-1])),
        [cp.multiply(GAINS, s)[np.roll(np.arange(60), 7)] >= -R @ w],
    ),
    "norm": lambda w, s, t: (cp.norm2(s) / 7 + cp.sum_squares(w), [s >= -R @ w, s >= 0]),
    "cone": lambda w, s, t: (2 * t, [R @ w + s >= 0, cp.SOC(3 * t, s)]),
    "bound": lambda w, s, t: (t - w[0], [R @ w + s >= 0, s >= 0, 2 * cp.norm2(s) <= t]),
    "squared cone": lambda w, s, t: (t**2, [R @ w + s >= 0, cp.SOC(t, 2 * s)]),
}
OTHERS = {
    "priced": lambda w, s, t: (cp.sum_squares(s) - cp.sum(s), [R @ w + s >= 0]),
    "shifted": lambda w, s, t: (cp.sum_squares(s - 1) + cp.sum_squares(w), [R @ w + s >= 0]),
    "from above": lambda w, s, t: (cp.sum_squares(s), [R @ w - s >= 0]),
    "two floors": lambda w, s, t: (cp.sum_squares(s), [R @ w + s >= 0, s >= 0.1]),
    "capped": lambda w, s, t: (cp.sum_squares(s), [R @ w + s >= 0, s <= 1.2]),
    "chained": lambda w, s, t: (cp.norm2(s), [s[1:] >= s[:-1] - R[1:] @ w, s[0] >= 1]),
    "limited": lambda w, s, t: (
        cp.sum_squares(w - GAINS[:5]),
        [R @ w + s >= 0, cp.norm2(s) <= 2.5],
    ),
    "two costs": lambda w, s, t: (cp.sum_squares(s) + cp.max(s), [R @ w + s >= 0]),
}


def builder(model):
    def build():
        w = cp.Variable(5)
        objective, constraints = model(w, cp.Variable(60), cp.Variable())
        return cp.Problem(cp.Minimize(objective), [*constraints, cp.sum(w) == 1])

    return build


@pytest.mark.usefixtures("either_size")
@pytest.mark.parametrize("name", SLACKS | OTHERS)
def test_values_and_duals(name):
    build = builder((SLACKS | OTHERS)[name])
    assert ("shortfall" in str(cb.decompose(build()))) == (name in SLACKS)
    assert assert_matches_direct(build, tolerance=1e-3).iterations <= 15


def test_one_constraint_defines_one_slack():
    def build():
        s, u = cp.Variable((2, 3), nonneg=True), cp.Variable((2, 3))
        cost = cp.sum_squares(s) + 3 * cp.sum_squares(u)
        return cp.Problem(cp.Minimize(cost), [s + u >= R[:2, :3]])

    assert_matches_direct(build, tolerance=1e-3)


@pytest.mark.usefixtures("either_size")
@pytest.mark.parametrize("scale", [1e-6, 1, 1e6])
@pytest.mark.parametrize("level", [0, 1.0, 50])
def test_the_norm_of_a_shortfall_in_any_unit(level, scale):
    """At the highest level it vanishes."""
    w = cp.Variable(5, nonneg=True)
    cost = cp.norm2(cp.pos(-R @ w - level))
    best = cp.Problem(cp.Minimize(cost), [cp.sum(w) == 1]).solve(solver="CLARABEL")
    result = cb.solve(cp.Problem(cp.Minimize(scale * cost), [cp.sum(w) == 1]), warm_start=False)
    assert result.status == "optimal"
    assert result.value / scale == pytest.approx(best, rel=1e-5, abs=1e-7)


@pytest.mark.usefixtures("as_if_large")
@pytest.mark.parametrize("cost", [cp.sum_squares, cp.norm2])
def test_many_entries_that_end_on_a_bound_with_no_force(cost):
    returns = np.random.default_rng(1).standard_normal((300, 8)) + 0.3

    def build():
        w, fall = cp.Variable(8), cp.Variable(301)
        steps = [fall[1:] >= fall[:-1] - returns @ w, fall[1:] >= 0, fall[0] == 0]
        return cp.Problem(cp.Minimize(cost(fall[1:])), [*steps, cp.sum(cp.log(w)) >= 0])

    result = assert_matches_direct(build, duals=False, tolerance=1e-3)
    assert result.subproblem == "reduced" and result.iterations <= 3


@pytest.mark.usefixtures("either_size")
@pytest.mark.parametrize("scale", [1e-6, 1, 1e6])
@pytest.mark.parametrize("floor", [1, -1])
def test_a_norm_that_is_the_whole_objective(floor, scale):
    """With the lower floor it vanishes."""
    w = cp.Variable(5)
    constraints = [np.abs(R) @ w >= floor]
    best = cp.Problem(cp.Minimize(cp.norm2(R[:7] @ w)), constraints).solve(solver="CLARABEL")
    problem = cp.Problem(cp.Minimize(scale * cp.norm2(R[:7] @ w)), constraints)
    assert "f     norm 2" in str(cb.decompose(problem))
    assert cb.solve(problem, warm_start=False).status == "optimal"
    assert problem.value / scale == pytest.approx(best, rel=1e-5, abs=1e-7)
