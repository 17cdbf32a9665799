"""What CVXPY has from 1.10 on."""

import cvxpy as cp
import numpy as np
import pytest
from helpers import assert_close, assert_matches_direct, composite_of, solve_directly

import cvxbundle as cb

pytestmark = pytest.mark.skipif(not hasattr(cp, "RSOC"), reason="needs CVXPY 1.10")

ROWS, WIDTH = 48, 5
rng = np.random.default_rng(0)
A = (rng.normal(size=(ROWS, WIDTH)) + rng.normal(size=(ROWS, 1))) * rng.lognormal(size=WIDTH)
b = A @ rng.normal(size=WIDTH) + rng.standard_t(3, ROWS)


def concomitant_scale(x, t):
    return cp.sum(cp.huber(A @ x - b, 1.35, t)) + ROWS * t, []


def fixed_scale(x, _):
    return cp.sum(cp.huber(A @ x - b, 1.35, 0.4)), []


def concave_scale(x, t):
    return np.arange(ROWS) % 3 @ cp.huber(A @ x - b, 2, cp.sqrt(t)) + ROWS * t, []


def limit_on_huber(x, t):
    return cp.sum_squares(x) + t, [cp.sum(cp.huber(A @ x - b, 1.35, t)) + ROWS * t <= 170]


def rotated_cone(x, t):
    u = cp.Variable()
    return t + 3 * u + cp.norm1(x), [cp.RSOC(t, u, A @ x - b)]


def rotated_columns(x, _):
    t, misfits = cp.Variable(12), cp.reshape(A @ x - b, (4, 12), order="F")
    return cp.sum(t), [cp.RSOC(t, 1 + A[:12] @ x / 50, misfits)]


def rotated_rows(x, _):
    t, misfits = cp.Variable(12), cp.reshape(A @ x - b, (12, 4), order="F")
    return cp.sum(t), [cp.RSOC(t, np.arange(1.0, 13), misfits, axis=1)]


def tails_by_column(x, _):
    return cp.sum(cp.cvar(cp.reshape(A @ x - b, (16, 3), order="F"), 0.7, axis=0)), []


def problem_of(model):
    objective, rules = model(cp.Variable(WIDTH), cp.Variable())
    return cp.Problem(cp.Minimize(objective), rules)


@pytest.mark.usefixtures("either_size", "no_fallbacks")
@pytest.mark.parametrize(
    "model",
    [concomitant_scale, fixed_scale, concave_scale, limit_on_huber]
    + [rotated_cone, rotated_columns, rotated_rows, tails_by_column],
)
def test_values_and_duals_with_nothing_left_to_the_full_form(model):
    assert not composite_of(problem_of(model)).constraints
    assert_matches_direct(lambda: problem_of(model), tolerance=1e-3)


@pytest.mark.usefixtures("either_size", "no_fallbacks")
def test_a_scale_that_vanishes_leaves_absolute_deviations():
    x, t = cp.Variable(WIDTH), cp.Variable()
    result = cb.solve(cp.Problem(cp.Minimize(cp.sum(cp.huber(A @ x - b, 0.5, t)) + ROWS * t)))
    least = solve_directly(cp.Problem(cp.Minimize(cp.norm1(A @ cp.Variable(WIDTH) - b)))).value
    assert result.status == "optimal" and result.value == pytest.approx(least, rel=1e-5)


@pytest.mark.usefixtures("either_size")
@pytest.mark.parametrize(("gain", "status"), [(0.9, "optimal"), (1.1, "unbounded")])
def test_a_ray_along_which_the_scale_grows(gain, status):
    """On the ray x = t / 2, the cost without its gain is x."""
    x, t = cp.Variable(), cp.Variable()
    cost = cp.huber(x, 1, t) + t / 4 - gain * x
    assert cb.solve(cp.Problem(cp.Minimize(cost), [t >= 1])).status == status


@pytest.mark.usefixtures("either_size")
def test_a_rotated_cone_follows_its_parameters():
    x, u = cp.Variable(WIDTH), cp.Parameter()
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x)), [cone := cp.RSOC(2, u, A @ x - b)])
    for u.value in (60.0, 90.0):
        value, duals = cb.solve(problem).value, cone.dual_value
        assert value == pytest.approx(solve_directly(problem).value, rel=1e-5)
        assert_close(duals, cone.dual_value, 1e-3)
    u.value = 1e-3
    assert cb.solve(problem).status == "infeasible"
