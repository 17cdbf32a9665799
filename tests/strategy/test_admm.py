"""Matrix terms by ADMM."""

import cvxpy as cp
import numpy as np
import pytest
from helpers import assert_matches_direct, solve_directly, solve_unfinished
from test_matrix_terms import TERMS, median_fit

import cvxbundle as cb
from cvxbundle.accelerators import admm
from cvxbundle.accelerators.anderson import Anderson
from cvxbundle.linalg.outer import OuterCore
from cvxbundle.strategy import driver
from cvxbundle.strategy.alternating_directions import AlternatingDirections

FITS = {
    "weighted squares": lambda E, W: cp.sum_squares(cp.multiply(W, E)),
    "a norm": lambda E, W: 9 * cp.norm(cp.multiply(W, E), "fro"),
    "huber": lambda E, W: cp.sum(cp.huber(cp.multiply(W, E))),
    "counts": lambda E, W: cp.sum(cp.kl_div(np.round(W) + 1, E + 9)) * 30,
    "exponential": lambda E, W: 9 * cp.sum(cp.multiply(W, cp.exp(E) - E)),
    "columns": lambda E, W: 5 * cp.sum(cp.norm(E, axis=0)),
    "outputs": lambda E, W: cp.sum_squares(np.vstack([W.T, np.eye(len(W))]) @ E),
}


@pytest.fixture
def by_admm(monkeypatch, no_fallbacks):
    monkeypatch.setattr(driver, "plan", lambda context: [AlternatingDirections(context)])


def completion(fit, weight=2.0, unit=1.0):
    rng, X = np.random.default_rng(0), cp.Variable((12, 9))
    M = rng.normal(size=(12, 2)) @ rng.normal(size=(2, 9)) + 0.5 * rng.normal(size=X.shape)
    W = (rng.random(X.shape) < 0.7) * rng.uniform(0.2, 3, X.shape)
    cost = FITS[fit](X / unit - M, W) + weight * cp.normNuc(X / unit)
    return cp.Problem(cp.Minimize(cost), [cp.sum(X[0]) == unit, X[:, 1] >= 0])


def graph(order, share):
    return np.nonzero(np.triu(np.random.default_rng(0).random((order, order)) < share, 1))


def odd_cycle(order):
    X, nodes = cp.Variable((order, order), PSD=True), np.arange(order)
    rules = [cp.trace(X) == 1, X[nodes, np.roll(nodes, 1)] == 0]
    return cp.Problem(cp.Maximize(cp.sum(X)), rules)


@pytest.mark.usefixtures("by_admm")
@pytest.mark.parametrize("name", TERMS)
def test_values_and_duals_beside_kinks(name):
    result = assert_matches_direct(lambda: median_fit(TERMS[name]), tolerance=2e-3)
    assert result.algorithm == "ADMM" and result.admm_steps <= 400


@pytest.mark.usefixtures("by_admm")
@pytest.mark.parametrize("fit", FITS)
def test_values_and_duals_of_fits(fit):
    result = assert_matches_direct(lambda: completion(fit, weight=4), tolerance=2e-3)
    assert result.admm_steps <= 200 and f"{result.admm_steps} ADMM" in repr(result)


@pytest.mark.usefixtures("by_admm")
@pytest.mark.parametrize("unit", [1e-4, 1e5])
def test_units_change_nothing(unit):
    plain, scaled = (cb.solve(completion("weighted squares", unit=u)) for u in (1, unit))
    assert scaled.value == pytest.approx(plain.value, rel=1e-6)
    assert scaled.admm_steps <= 2 * plain.admm_steps


@pytest.mark.usefixtures("by_admm")
def test_the_lovasz_number_of_an_odd_cycle():
    cosine = np.cos(np.pi / 21)
    assert cb.solve(odd_cycle(21)).value == pytest.approx(21 * cosine / (1 + cosine), rel=1e-6)


@pytest.mark.usefixtures("no_fallbacks")
@pytest.mark.parametrize("share, algorithm", [(0.05, "cutting planes"), (0.4, "ADMM")])
def test_few_rows_are_left_to_newton_steps(share, algorithm):
    def build():
        X, (i, j) = cp.Variable((22, 22), PSD=True), graph(22, share)
        return cp.Problem(cp.Maximize(cp.sum(X)), [cp.trace(X) == 1, X[i, j] == 0])

    assert assert_matches_direct(build, solution=False, duals=False).algorithm == algorithm


@pytest.mark.usefixtures("by_admm")
@pytest.mark.parametrize("floor", [0.0, 0.3])
def test_rows_of_different_sizes(floor):
    """With a floor, the cone that is scaled has its tip away from zero."""
    rng, sizes = np.random.default_rng(0), np.logspace(-1, 0.5, 10)
    guess = np.corrcoef(rng.normal(size=(10, 6))) * np.outer(sizes, sizes)

    def build():
        X = cp.Variable((10, 10), symmetric=True)
        misfit = cp.multiply(1 / np.outer(sizes, sizes), X - guess + 0.2 * np.diag(sizes**2))
        return cp.Problem(cp.Minimize(cp.sum_squares(misfit)), [X >> floor * np.diag(sizes**2)])

    assert assert_matches_direct(build, tolerance=2e-3).admm_steps <= 150


@pytest.mark.usefixtures("no_fallbacks")
def test_a_path_starts_from_the_last_solution():
    weight = cp.Parameter(nonneg=True)
    problem, steps = completion("weighted squares", weight), []
    for weight.value in (2.0, 2.001, 9.0):
        steps.append(cb.solve(problem).admm_steps)
        direct = solve_directly(completion("weighted squares", weight.value))
        assert problem.value == pytest.approx(direct.value, rel=1e-6)
    assert 0 < steps[1] < steps[0]


def test_a_norm_that_vanishes_is_read_as_a_cone():
    result = assert_matches_direct(lambda: completion("a norm", 0.02), solution=False, duals=False)
    assert result.admm_steps > 0


@pytest.mark.parametrize("status", ["infeasible", "unbounded"])
def test_a_cone_program_finds_the_certificate(status):
    X, (i, j) = cp.Variable((22, 22), PSD=True), graph(22, 0.4)
    conflict = [cp.trace(X) == 1, X[0, 21] >= 1] * (status == "infeasible")
    result = cb.solve(cp.Problem(cp.Maximize(cp.sum(X)), [X[i, j] == 0, *conflict]))
    assert result.status == status and 0 < result.admm_steps <= 300


@pytest.mark.parametrize("steps, successor", [(2, "another method"), (45, "Newton steps")])
def test_another_method_goes_on_after_a_stall(steps, successor, monkeypatch):
    monkeypatch.setattr(admm.ADMM, "_has_stalled", lambda self: len(self._least) >= steps)
    result = assert_matches_direct(lambda: completion("weighted squares"), tolerance=2e-3)
    assert result.admm_steps == steps and successor in result.notes[1]


def test_the_bundle_goes_on_if_admm_breaks(monkeypatch):
    monkeypatch.setattr(admm.ADMM, "_step", lambda self, z: 1 / 0)
    result = assert_matches_direct(lambda: completion("weighted squares"), tolerance=2e-3)
    assert "ADMM was turned off" in result.notes[1]


def test_a_limit_leaves_its_last_point(monkeypatch):
    calls = iter(range(20))

    def check_time():
        if next(calls, None) is None:
            raise driver.TimeUp

    monkeypatch.setattr(admm, "check_time", check_time)
    result = solve_unfinished(completion("weighted squares"))
    direct = solve_directly(completion("weighted squares"))
    assert result.status == "user_limit" and result.value == pytest.approx(direct.value, rel=0.05)


def test_anderson_solves_a_slow_linear_iteration():
    rates, anderson, z = np.array([0.999, 0.99, 0.9, -0.5]), Anderson(4), np.zeros(4)
    for _ in range(40):
        image = rates * z + 1
        ahead = anderson.extrapolated(image, image - z)
        z = image if ahead is None else ahead
    np.testing.assert_allclose(z, 1 / (1 - rates), rtol=1e-4)


def test_a_weighted_laplacian_is_written_as_a_sparse_matrix():
    first, second = graph(30, 0.2)
    B, weights = np.eye(30)[:, first] - np.eye(30)[:, second], np.arange(1.0, len(first) + 1)
    written = OuterCore(B[:20], 2 * B.T).to_sparse() @ weights
    np.testing.assert_allclose(written, (B[:20] * weights @ B.T * 2).ravel(order="F"))
