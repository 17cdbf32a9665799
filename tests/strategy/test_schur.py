"""Blocks that the interior-point method factors, with a Schur complement on what ties them."""

import cvxpy as cp
import numpy as np
import pytest
from helpers import assert_matches_direct, solve_directly

import cvxbundle as cb
from cvxbundle.accelerators import central_path
from cvxbundle.accelerators.central_path import Path
from cvxbundle.kkt import augmented, block_angular
from cvxbundle.strategy import interior_methods

COUNT, SLOTS = 30, 6
RNG = np.random.default_rng(2)
PRICES, LOSSES = RNG.uniform(1, 3, (COUNT, SLOTS)), RNG.uniform(0.8, 1, (COUNT, 1))
ROOTS = RNG.normal(size=(26, 45, 45)) / 9 + np.eye(45)


@pytest.fixture(autouse=True)
def small_models_count_as_large(monkeypatch):
    monkeypatch.setattr(block_angular, "FEWEST_UNKNOWNS", 0)
    monkeypatch.setattr(block_angular, "FAMILY_ENTRIES", 0)
    monkeypatch.setattr(augmented, "FEW_COLUMNS", 0)
    monkeypatch.setattr(interior_methods, "MANY_ENTRIES", 0)
    monkeypatch.setattr(interior_methods.OneSubproblem, "is_possible", lambda _: False)


def stores(cost=lambda flow: 0, limit=14, most=1):
    """Each fills and empties over time, and has a level that is free."""
    flow, level = cp.Variable((COUNT, SLOTS), bounds=[0, most]), cp.Variable((COUNT, SLOTS + 1))
    rules = [level[:, 1:] == cp.multiply(LOSSES, level[:, :-1]) + flow, level[:, 0] == 0]
    rules += [level[:, -1] >= 1.5, cp.sum(flow, axis=0) <= limit]
    return cp.Problem(cp.Minimize(cp.sum(cp.multiply(PRICES, flow)) + cost(flow)), rules)


def agents(risk):
    """A loop, with a dense matrix for each."""
    holdings = [cp.Variable(45, nonneg=True) for _ in ROOTS]
    gain, rules = 0, [cp.abs(sum(holdings)[:4] - 0.5) <= 0.1]
    for w, root in zip(holdings, ROOTS, strict=True):
        charge, limits = risk(root, w)
        gain, rules = gain + root[0] @ w - charge, [*rules, cp.sum(w) == 1, *limits]
    return cp.Problem(cp.Maximize(gain), rules)


def dense_ties():
    rng, flow = np.random.default_rng(0), cp.Variable((400, SLOTS), bounds=[0, 1])
    rules = [cp.sum(flow, axis=1) <= 2, rng.random((8, 400)) @ flow <= 60]
    return cp.Problem(cp.Minimize(cp.sum_squares(flow - rng.random(flow.shape))), rules)


def scenarios():
    plan, more = cp.Variable(3, nonneg=True), cp.Variable((COUNT, SLOTS), nonneg=True)
    met = more[:, :3] + more[:, 3:] / 2 + plan[None] >= PRICES[:, :3]
    cost = 9 * cp.sum(plan) + cp.sum(cp.multiply(PRICES, more)) / 2 + cp.sum_squares(more)
    return cp.Problem(cp.Minimize(cost), [met, cp.sum(more, axis=1) <= 2])


MODELS = {
    "linear": stores,
    "kinks": lambda: stores(lambda flow: cp.norm1(flow - 0.3)),
    "squares": lambda: stores(cp.sum_squares),
    "a squared total": lambda: stores(lambda f: cp.sum_squares(cp.sum(f, axis=0)) / 9),
    "logarithms": lambda: stores(lambda flow: -cp.sum(cp.log(cp.sum(flow, axis=1)))),
    "cones": lambda: agents(lambda root, w: (0, [cp.norm(root @ w) <= 0.25])),
    "forms": lambda: agents(
        lambda root, w: (cp.quad_form(w, root.T @ root), [root[:9] @ w <= 0.03])
    ),
    "a peak": lambda: stores(lambda flow: 9 * cp.max(cp.sum(flow, axis=0))),
    "dense ties in each slot": dense_ties,
    "a first stage": scenarios,
}


@pytest.mark.usefixtures("no_fallbacks", "without_admm")
@pytest.mark.parametrize("name", MODELS)
def test_values_and_duals(name):
    result = assert_matches_direct(MODELS[name], tolerance=1e-3)
    assert result.algorithm == "interior point with a Schur complement"
    assert result.interior_point_steps <= 25


@pytest.mark.usefixtures("no_fallbacks")
@pytest.mark.parametrize("kink", [0, 0.3, 2])
def test_clipped_pairs_still_belong_to_x(monkeypatch, kink):
    clipped, step = [], Path.step

    def checked(path, **options):
        step(path, **options)
        pairs, prox, x = path.pairs, path.composite.prox, path.point.x
        clipped.append(path._clipped)
        assert pairs.s.min() > 0 and pairs.z.min() > 0
        gaps = np.concatenate([x - prox.lower, prox.upper - x])
        gaps = gaps[np.isfinite(gaps) & np.tile(~pairs.fixed, 2)]
        (over, under), z = pairs.s[len(gaps) :].reshape(2, -1), pairs.z[len(gaps) :].reshape(2, -1)
        kinked = np.isfinite(prox.inner_kinks)
        np.testing.assert_allclose(pairs.s[: len(gaps)], gaps, atol=1e-9)
        np.testing.assert_allclose(over - under, (x - prox.kink)[kinked], atol=1e-9)
        np.testing.assert_allclose(z.sum(axis=0), (prox.below + prox.above)[kinked])

    monkeypatch.setattr(Path, "step", checked)
    monkeypatch.setattr(central_path, "SHORT_STEP", 0.9)
    monkeypatch.setattr(central_path, "FEWEST_PAIRS", 1)
    assert_matches_direct(lambda: stores(lambda flow: cp.norm1(flow - kink)), duals=False)
    assert any(clipped)


@pytest.mark.usefixtures("no_fallbacks")
def test_a_logarithm_that_is_finite_on_the_bound():
    assert_matches_direct(lambda: stores(lambda f: -cp.sum(cp.log(f + 0.1))), tolerance=1e-3)


def test_a_linear_model_needs_no_crossover_and_has_a_bound():
    flow = cp.Variable((COUNT, SLOTS), nonneg=True)
    rules = [
        cp.cumsum(flow, axis=1) <= LOSSES * np.arange(1, SLOTS + 1),
        cp.sum(flow, axis=0) <= 14,
    ]
    problem = cp.Problem(cp.Maximize(cp.sum(cp.multiply(PRICES, flow))), rules)
    shown, result = str(cb.decompose(problem)), cb.solve(problem)
    assert "6 tying rows" in shown and "Schur complement" in shown and result.qps == 0
    best = problem.solve(solver="HIGHS")
    assert best * (1 - 1e-12) <= result.bound <= best * (1 + 1e-6)


@pytest.mark.parametrize(
    "build", [lambda: stores(limit=5), lambda: stores(most=0.1), lambda: stores(cp.sum_squares, 5)]
)
def test_conflicts(build):
    assert cb.solve(build()).status == solve_directly(build()).status == "infeasible"


def test_costs_that_span_many_orders():
    """The fitted scales of the cheap entries are far above the bound that their row implies."""
    worth = (
        np.random.default_rng(0).lognormal(size=(300, 1))
        * np.random.default_rng(1).random((300, 9)) ** 6
    )
    share = cp.Variable(worth.shape, nonneg=True)
    spent = cp.sum(cp.multiply(worth**1.1, share), axis=0)
    rules = [cp.sum(share, axis=1) <= 1, spent <= worth.sum(axis=0) / 30]
    problem = cp.Problem(cp.Maximize(cp.sum(cp.multiply(worth, share))), rules)
    result = cb.solve(problem)
    assert result.status == "optimal" and result.interior_point_steps <= 45
    assert result.value == pytest.approx(problem.solve(solver="HIGHS"), rel=1e-6)


def test_a_few_long_chains_are_factored_as_a_band(monkeypatch):
    def build():
        flow, level = cp.Variable((6, 200), bounds=[0, 1]), cp.Variable((6, 201), nonneg=True)
        rules = [level[:, 1:] == 0.9 * level[:, :-1] + flow - 0.4, level[:, 0] == 0]
        prices = np.random.default_rng(0).uniform(1, 3, flow.shape)
        ties = [cp.sum(flow, axis=0) <= 3]
        return cp.Problem(cp.Minimize(cp.sum(cp.multiply(prices, flow))), rules + ties)

    monkeypatch.setattr(block_angular, "BORDER_DEGREE", 6)
    assert "Schur" in assert_matches_direct(build, duals=False).algorithm
    monkeypatch.setattr(block_angular, "COSTLY_FLOPS", 0)
    assert "crossover" in assert_matches_direct(build, duals=False).algorithm
