"""Many norms or balls go to ADMM, where their cones would tie a factor together."""

import cvxpy as cp
import numpy as np
import pytest
from helpers import assert_matches_direct, composite_of, solve_directly

import cvxbundle as cb
from cvxbundle.accelerators import admm
from cvxbundle.modeling import group_forms


@pytest.fixture(autouse=True)
def as_if_many_variables(monkeypatch, as_if_large):
    monkeypatch.setattr(group_forms, "FEWEST_TIED", 0)


def clustering(order=2, offset=0.0):
    rng, U = np.random.default_rng(0), cp.Variable((20, 8))
    points = offset + rng.normal(size=U.shape) + 4 * rng.integers(2, size=(20, 1))
    first, second = rng.integers(20, size=(2, 60))
    spread = cp.sum(cp.norm(U[first] - U[second], order, axis=1))
    return cp.Problem(cp.Minimize(cp.sum_squares(U - points) + 0.8 * spread))


def outputs():
    rng, W = np.random.default_rng(0), cp.Variable((30, 4))
    X = rng.normal(size=(70, 30)) + 3 * rng.normal(size=(70, 1))
    return X @ W - X[:, :4] - rng.normal(size=(70, 4)), W


def multitask():
    misfit, W = outputs()
    return cp.Problem(cp.Minimize(cp.sum_squares(misfit) + 40 * cp.sum(cp.norm(W, axis=1))))


def robust_multitask():
    misfit, W = outputs()
    cost = cp.sum(cp.norm(misfit, axis=1)) + 8 * cp.sum(cp.norm(W, axis=1))
    return cp.Problem(cp.Minimize(cost), [cp.sum(W, axis=0) == 1])


def in_balls(radius=2.6):
    misfit, W = outputs()
    return cp.Problem(cp.Minimize(cp.sum_squares(W)), [cp.norm(misfit, axis=1) <= radius])


def overlapping_groups():
    rng, w = np.random.default_rng(0), cp.Variable(90)
    X, groups = rng.normal(size=(120, 90)), rng.integers(90, size=(30, 9))
    misfit = cp.sum_squares(X @ w - X[:, groups[0]].sum(axis=1) - rng.normal(size=120))
    return cp.Problem(cp.Minimize(misfit + 15 * cp.sum(cp.norm(w[groups], axis=1))), [w <= 0.5])


MODELS = {
    "clustering": clustering,
    "clustering by the largest difference": lambda: clustering("inf"),
    "multitask": multitask,
    "robust multitask": robust_multitask,
    "balls": in_balls,
    "overlapping groups": overlapping_groups,
}


@pytest.mark.usefixtures("no_fallbacks")
@pytest.mark.parametrize("name", MODELS)
def test_values_and_duals(name):
    result = assert_matches_direct(MODELS[name], tolerance=1e-3)
    assert result.algorithm == "ADMM" and result.admm_steps <= 200


@pytest.mark.usefixtures("no_fallbacks")
def test_a_large_offset_moves_the_origin():
    result = cb.solve(clustering(offset=1e6))
    assert (result.status, result.algorithm) == ("optimal", "ADMM") and result.admm_steps <= 200
    assert result.value == pytest.approx(solve_directly(clustering()).value, rel=1e-6)


def test_cones_take_over_from_a_stall(monkeypatch):
    monkeypatch.setattr(admm.ADMM, "_has_stalled", lambda self: True)
    result = assert_matches_direct(robust_multitask, tolerance=1e-3)
    assert result.admm_steps and result.algorithm.startswith("interior point")


def test_balls_that_do_not_meet():
    assert cb.solve(in_balls(0.5)).status == "infeasible"


@pytest.mark.parametrize("width, as_cones", [(3, True), (12, False)])
def test_short_groups_along_a_chain_stay_cones(width, as_cones):
    U = cp.Variable((100, width))
    jumps = cp.sum(cp.norm(cp.diff(U, axis=0), axis=1))
    problem = cp.Problem(cp.Minimize(cp.sum_squares(U - 1) + jumps))
    assert bool(composite_of(problem).prox.second_order) == as_cones


@pytest.mark.usefixtures("no_fallbacks")
def test_two_arrays_on_the_same_rows_are_one():
    def build():
        rng, V, W = np.random.default_rng(0), cp.Variable((5, 40)), cp.Variable((5, 50))
        X, Z, Y = (rng.normal(size=(height, 300)) for height in (40, 50, 5))
        misfit = cp.sum_squares(V @ (X + 2 * X[0]) - Y + W @ Z)
        return cp.Problem(cp.Minimize(misfit + 30 * cp.sum(cp.norm(V, axis=0))), [W >= 0])

    (product,) = composite_of(build()).f.terms[0].argument.linear.products
    assert product.array.shape == (300, 90)
    assert_matches_direct(build, tolerance=1e-3)
