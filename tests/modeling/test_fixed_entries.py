"""Entries that equalities fix leave the other rows, and their duals come back."""

import cvxpy as cp
import numpy as np
import pytest
from helpers import assert_matches_direct, composite_of

import cvxbundle as cb
from cvxbundle.modeling import fixed_entries

RNG = np.random.default_rng(0)
IMAGE, KNOWN = RNG.normal(size=(8, 8)), RNG.random((8, 8)) < 0.3
pytestmark = pytest.mark.usefixtures("no_fallbacks")


@pytest.fixture(autouse=True)
def a_few_are_many(monkeypatch):
    monkeypatch.setattr(fixed_entries, "FEWEST_FIXED", 1)


def inpainting(image=IMAGE):
    U, flow = cp.Variable((8, 8)), cp.Variable((7, 8))
    rules = [cp.multiply(3 * KNOWN, U)[KNOWN] == 3 * image[KNOWN], flow == cp.diff(U), flow <= 5]
    cost = cp.sum_squares(flow) + cp.sum(cp.norm(U + 5, axis=0)) + cp.sum_squares(U - 1)
    return cp.Problem(cp.Minimize(cost), [*rules, cp.sum(U) == 4])


@pytest.mark.parametrize("large", [False, True])
def test_values_and_duals(large, request):
    if large:
        request.getfixturevalue("as_if_large")
    counts = composite_of(inpainting()).A.column_counts[56:120]  # U comes after flow
    assert (counts[KNOWN.ravel(order="F")] == 1).all()
    assert_matches_direct(inpainting)


def test_a_callback_gets_the_multipliers_as_written():
    problem, seen = inpainting(), []
    cb.solve(problem, callback=lambda iterate: seen.append(iterate.v.copy()))
    np.testing.assert_allclose(seen[-1][: KNOWN.sum()], problem.constraints[0].dual_value)


def test_values_that_are_parameters():
    image = cp.Parameter((8, 8))
    problem = inpainting(image)
    for value in (IMAGE, 1 - IMAGE.T):
        image.value, direct = value, inpainting(value)
        assert cb.solve(problem).value == pytest.approx(direct.solve(solver="CLARABEL"), rel=1e-6)
        duals = (each.constraints[0].dual_value for each in (problem, direct))
        np.testing.assert_allclose(*duals, atol=1e-3)


@pytest.mark.parametrize("excess, status", [(0, "optimal"), (1e-3, "infeasible")])
def test_rounding_among_fixed_entries_is_no_conflict(excess, status):
    x = cp.Variable(4)
    rules = [x[:3] == [0.1, 0.2, 0.3 - excess], x[0] + x[1] - x[2] <= x[3], x[3] <= 0]
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x)), [*rules, x[0] + x[1] <= x[2] + excess])
    assert cb.solve(problem).status == status
    if excess:  # Farkas: the rows cancel, and leave a contradiction
        fixing, link, *_, last = (rule.dual_value for rule in problem.constraints)
        np.testing.assert_allclose(fixing, (link + last) * np.array([-1, -1, 1]), rtol=1e-6)
        assert link > 0
