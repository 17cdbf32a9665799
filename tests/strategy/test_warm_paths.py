"""Loops in which the last solve's path may be of little use to the next."""

import cvxpy as cp
import numpy as np
import pytest
from helpers import solve_directly

import cvxbundle as cb
from cvxbundle.accelerators import interior_point

pytestmark = pytest.mark.usefixtures("as_if_large", "no_fallbacks")


def test_unrelated_costs_take_about_the_steps_of_cold_solves():
    rng, x, direction = np.random.default_rng(0), cp.Variable(60), cp.Parameter(60)
    rules = [rng.normal(size=(2000, 60)) @ x <= 1 + rng.random(2000), cp.norm(x) <= 1]
    problem, steps = cp.Problem(cp.Maximize(direction @ x), rules), {}
    for warm in (False, True):
        results = []
        for direction.value in np.eye(60)[:16]:
            results.append(cb.solve(problem, warm_start=warm))
        steps[warm] = sum(result.interior_point_steps for result in results[8:])
        assert {result.status for result in results} == {"optimal"}
    assert steps[True] <= 1.5 * steps[False]


def test_a_path_that_is_blocked_near_its_end_starts_again(monkeypatch):
    rng, x, weight = np.random.default_rng(0), cp.Variable(20), cp.Parameter(nonneg=True, value=1)
    misfit = rng.normal(size=(200, 20)) @ x - rng.normal(size=200)
    problem = cp.Problem(cp.Minimize(cp.norm1(misfit) + weight * cp.sum(cp.exp(x))))
    monkeypatch.setattr(
        interior_point.InteriorPoint, "remember", lambda *state: None
    )  # no short cut
    cb.solve(problem)
    monkeypatch.setattr(interior_point, "BLOCKED", 2.0)  # as if no warm step were long enough
    weight.value = 1.05
    result = cb.solve(problem)
    assert result.interior_point_steps
    assert not any("turned off" in note for note in result.notes)
    assert result.value == pytest.approx(solve_directly(problem).value, rel=1e-5)
