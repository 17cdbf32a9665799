"""Each cut model meets the paper's assumptions, on both sides."""

import numpy as np
import pytest

from cvxbundle.methods.bundle import MODELS, Bundle, Model, bundle_size
from cvxbundle.methods.dual import DualModel
from cvxbundle.subproblems.backend import Backend
from cvxbundle.subproblems.request import Request


def model_of(name, floor):
    return Model(name, bundle_size(name, 4), floor if "polyak" in name else None)


@pytest.mark.parametrize("sliding", [True, False])
@pytest.mark.parametrize("name", MODELS)
def test_primal_model_lies_between_the_tangent_and_f(name, sliding):
    rng = np.random.default_rng(0)

    def f(x):
        return np.cosh(x).sum()

    x = rng.standard_normal(3)
    bundle = Bundle(model_of(name, 3.0), 3, sliding=sliding)
    bundle.move(0 * x, f(x), np.sinh(x))
    for count in range(30):
        bundle.weigh(rng.dirichlet(np.ones(len(bundle.cuts().levels))))
        step = rng.standard_normal(3) - x
        null = not sliding and count % 3 == 0
        (bundle.add if null else bundle.move)(step, f(x + step) - f(x), np.sinh(x + step))
        x = x if null else x + step
        cuts = bundle.cuts()
        assert len(cuts.levels) <= bundle.model.rows
        for d in rng.standard_normal((20, 3)):
            assert np.sinh(x) @ d - 1e-12 <= cuts(d) <= f(x + d) - f(x) + 1e-12
            assert cuts(d / 2) <= (cuts(d) + cuts(0 * d)) / 2 + 1e-12


@pytest.mark.parametrize("rho", [0.0, 0.7])
@pytest.mark.parametrize("name", MODELS)
def test_dual_model_lies_between_q_and_the_lagrangian(name, rho):
    """Assumptions 3 to 5, for |x|^2 / 2 with a redundant row and inexact primal points."""
    rng = np.random.default_rng(1)
    A = rng.standard_normal((3, 2)) @ rng.standard_normal((2, 5))
    b = A @ rng.standard_normal(5)

    def lagrangian(x, v):
        return x @ x / 2 + v @ (A @ x - b) + rho / 2 * np.sum((A @ x - b) ** 2)

    def q(v):
        return lagrangian(np.linalg.solve(np.eye(5) + rho * A.T @ A, A.T @ (rho * b - v)), v)

    best = np.sum((np.linalg.pinv(A) @ b) ** 2) / 2
    update, v, ones = DualModel(model_of(name, -best), Backend(), True), np.zeros(3), np.ones(3)
    for x in rng.standard_normal((12, 5)):
        request = Request(x, v, None, 1.0, rho, np.ones(5), ones)
        update.update(request, x @ x / 2, A @ x - b)
        following = update.step(request, 5.0, None)
        cuts = update.bundle.cuts()
        for d in rng.standard_normal((20, 3)):
            model = -(update.bundle.value + cuts(np.append(d, 0)))
            assert q(v + d) - 1e-9 <= model <= lagrangian(x, v + d) + 1e-9
        slopes = cuts.slopes[:, :3]
        np.testing.assert_allclose(slopes @ A @ np.linalg.pinv(A), slopes, atol=1e-9)
        v = following


def test_merging_keeps_the_aggregate_cut():
    rng = np.random.default_rng(2)
    bundle = Bundle(Model("cutting-plane", 3), 2)
    bundle.move(np.zeros(2), 0.0, rng.standard_normal(2))
    for _ in range(8):
        bundle.weigh(rng.dirichlet(np.ones(len(bundle.levels))))
        aggregate = bundle.weights @ bundle.slopes
        bundle.move(np.zeros(2), 0.0, rng.standard_normal(2))
        np.testing.assert_allclose(bundle.weights @ bundle.slopes, aggregate)
