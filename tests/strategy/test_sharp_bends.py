"""Smooth losses that are nearly kinks at the size of their data."""

import warnings

import cvxpy as cp
import numpy as np
import pytest
from helpers import assert_matches_direct, composite_of

import cvxbundle as cb
from cvxbundle.accelerators.equilibration import equilibrate
from cvxbundle.functions.losses import Exponential, HighPower, Huber, Logistic, LogSumExp
from cvxbundle.functions.norms import PNorm
from cvxbundle.functions.secants import Secants, slopes_of
from cvxbundle.strategy.attempt import Policy

LOSSES = [Exponential(), Logistic(), LogSumExp(3), Huber(1.0), HighPower(4.0, False), PNorm(5.0, 3)]
Z = np.array([0.3, -0.6, 0.9, 0.2, 0.5, -0.4])


@pytest.fixture
def interior_point(monkeypatch, no_fallbacks, as_if_large):
    monkeypatch.setattr(Policy, "of", lambda options: Policy(cones=True, split=False))


@pytest.mark.parametrize("loss", LOSSES, ids=repr)
def test_secants_tend_to_the_curvature(loss):
    secants = Secants(loss, slopes_of(loss), Z + 1e-4 * np.arange(6), central=False)
    np.testing.assert_allclose(secants.at(Z), loss.curvature(Z), rtol=1e-2)


def test_a_secant_sees_a_bend_from_afar():
    z = np.array([-1e6, 1e6])
    secants = Secants(Logistic(), slopes_of(Logistic()), z, central=True)
    np.testing.assert_allclose(secants.at(z), 0.5e-6)
    secants.advance(np.array([-3.0, 4.0]), 1.0)  # so the slopes stop short, at 0.05 and 0.95
    np.testing.assert_allclose(secants.at(z), 0.05e-6, rtol=1e-4)


def test_a_damped_p_norm_keeps_little_curvature_along_its_argument():
    loss = PNorm(200.0, 6)
    hessian = loss.damped_hessian(Z, np.ones(1), 1.0, loss.curvature(Z))
    assert np.linalg.eigvalsh(np.diag(hessian.diagonal) + hessian.low_rank()).min() > 0
    assert Z @ (hessian @ Z) == pytest.approx(loss.evaluate(Z)[0][0], rel=0.05)


def residuals(size):
    rng, w = np.random.default_rng(0), cp.Variable(20)
    X = rng.normal(size=(600, 20)) + rng.normal(size=(600, 1))
    return X @ w - size * (X @ rng.normal(size=20) + rng.normal(size=600))


# A smooth loss, the kink that it nearly is, the size of the data, and how far the two can differ.
NEARLY_KINKS = {
    "softplus": (lambda r: cp.sum(cp.logistic(r) + cp.logistic(-r)), cp.norm1, 1e6, 1e-5),
    "soft maximum": (lambda r: cp.log_sum_exp(cp.hstack([r, -r])), cp.norm_inf, 1e6, 1e-5),
    "p-norm": (lambda r: cp.pnorm(r, 200, approx=False), cp.norm_inf, 1, 600 ** (1 / 200) - 1),
}


@pytest.mark.usefixtures("as_if_large")
@pytest.mark.parametrize("name", NEARLY_KINKS)
def test_a_loss_that_is_nearly_a_kink(name):
    smooth, kink, size, excess = NEARLY_KINKS[name]
    result = cb.solve(cp.Problem(cp.Minimize(smooth(residuals(size)))))
    least = size * cp.Problem(cp.Minimize(kink(residuals(1)))).solve(solver="HIGHS")
    assert result.status == "optimal" and result.algorithm.startswith("interior point")
    assert result.interior_point_steps <= 70
    assert least * (1 - 1e-6) <= result.value <= least * (1 + excess)


@pytest.mark.usefixtures("interior_point")
def test_choice_constants_whose_soft_maxima_read_one_entry_a_row():
    """The Hessian's diagonal part is then eliminated apart from the part that is taken off it."""

    def build():
        rng, constants = np.random.default_rng(0), cp.Variable(12)
        utilities, shares = 3 * rng.normal(size=(150, 12)), rng.dirichlet(np.ones(12))
        surplus = cp.mean(cp.log_sum_exp(utilities + constants[None], axis=1))
        return cp.Problem(cp.Minimize(surplus - shares @ constants), [cp.sum(constants) == 0])

    assert assert_matches_direct(build, tolerance=1e-3).interior_point_steps <= 12


def test_entries_that_are_negligible_beside_a_curvature_do_not_set_a_scale():
    x, A = cp.Variable(30), np.random.default_rng(0).uniform(1, 2, (8, 30))
    A[:, -3:] *= 1e-12
    composite = composite_of(cp.Problem(cp.Minimize(cp.sum_squares(x)), [A @ x == 1]))
    point = composite.f.evaluate(np.zeros(composite.size))
    columns = equilibrate(composite, point, composite.f.typical_curvature(point)).columns
    assert columns.max() < 100 * columns.min()


PENALTIES = {
    "exponential": lambda excess: cp.sum(cp.exp(1e3 * excess)) / 1e3,
    "square": lambda excess: 1e6 * cp.sum_squares(cp.pos(excess)),
    "cube": lambda excess: 1e9 * cp.sum(cp.pos(excess) ** 3),
}


@pytest.mark.usefixtures("as_if_large")
@pytest.mark.parametrize("penalty", PENALTIES)
def test_a_steep_penalty_in_place_of_inequalities(penalty):
    rng, x = np.random.default_rng(0), cp.Variable(60)
    excess, cost = rng.normal(size=(600, 60)) @ x - 1, rng.normal(size=60) @ x
    result = cb.solve(cp.Problem(cp.Minimize(cost + PENALTIES[penalty](excess))))
    assert result.status == "optimal" and result.iterations <= 100
    least = cp.Problem(cp.Minimize(cost), [excess <= 0]).solve(solver="HIGHS")
    assert result.value == pytest.approx(least, rel=1e-2)


@pytest.mark.usefixtures("as_if_large")
def test_a_cost_that_overflows_wherever_it_is_feasible_is_not_called_infeasible():
    rng, w = np.random.default_rng(0), cp.Variable(5, nonneg=True)
    cost = cp.sum(cp.exp(rng.normal(size=(200, 5)) @ w))
    with (
        pytest.raises(cp.SolverError, match="Scale down"),
        warnings.catch_warnings(action="ignore"),
    ):
        cb.solve(cp.Problem(cp.Minimize(cost), [cp.sum(w) == 1e5]))


@pytest.mark.usefixtures("as_if_large", "no_fallbacks")
def test_a_high_power_of_differences_that_are_mostly_zero_at_the_start():
    """Along a line, any power of the differences is least if they are all equal."""
    u, known = cp.Variable(901), np.arange(0, 901, 100)
    heights = np.random.default_rng(0).uniform(100, 130, 10) * (-1) ** np.arange(10)
    problem = cp.Problem(cp.Minimize(cp.sum(cp.abs(cp.diff(u)) ** 10)), [u[known] == heights])
    result = cb.solve(problem)
    assert result.status == "optimal"
    assert result.value == pytest.approx(100 * np.sum((np.diff(heights) / 100) ** 10), rel=1e-5)


@pytest.mark.usefixtures("as_if_large")
def test_a_p_norm_stays_smooth_when_a_ball_becomes_a_cone():
    residual = residuals(1)
    ball = cp.norm1(residual.variables()[0]) <= 3
    problem = cp.Problem(cp.Minimize(cp.pnorm(residual, 64)), [ball])
    composite = composite_of(problem, cones=True)
    assert [term.loss for term in composite.f.terms] == [PNorm(64.0, 600)]


@pytest.mark.usefixtures("interior_point")
@pytest.mark.parametrize("weight", [1e5, 1e7])
def test_an_exact_penalty_with_a_vast_weight(weight):
    rng, x = np.random.default_rng(0), cp.Variable(300, nonneg=True)
    residual = rng.normal(size=(60, 300)) @ x - 20 * rng.normal(size=60)
    cost = rng.uniform(size=300) @ x
    least = cp.Problem(cp.Minimize(cost), [residual == 0]).solve(solver="HIGHS")
    result = cb.solve(cp.Problem(cp.Minimize(cost + weight * cp.norm1(residual))), warm_start=False)
    assert result.status == "optimal" and result.value == pytest.approx(least, rel=1e-5)
