"""Rows that are zero but for rounding are no constraints, and small ones still are."""

import operator

import cvxpy as cp
import numpy as np
import pytest

import cvxbundle as cb


@pytest.mark.usefixtures("either_size")
@pytest.mark.parametrize("unit", [1e-6, 1.0, 1e6])
@pytest.mark.parametrize("count", [2, 8])
def test_the_imaginary_part_of_a_real_trace_is_no_constraint(count, unit):
    rng, X = np.random.default_rng(0), cp.Variable((4, 4), hermitian=True)
    bases = np.linalg.qr(rng.normal(size=(9, 4, 4)) + 1j * rng.normal(size=(9, 4, 4)))[0]
    cost, *data = (bases * rng.random((9, 1, 4))) @ bases.conj().mT  # Hermitian but for rounding

    def build(side):
        rules = [side(cp.trace(H @ X) - np.trace(H).real / 4) == 0 for H in data[:count]]
        return cp.Problem(cp.Minimize(cp.real(cp.trace(cost @ X))), [X >> 0, *rules])

    plain = build(cp.real).solve(solver="CLARABEL")
    result = cb.solve(build(lambda excess: unit * excess))
    assert result.status == "optimal"
    assert result.value == pytest.approx(plain, rel=1e-6)


@pytest.mark.parametrize("relation", [operator.eq, operator.le])
def test_symmetry_that_holds_but_for_rounding_is_no_constraint(relation):
    rng, X = np.random.default_rng(0), cp.Variable((4, 4), symmetric=True)
    A, target = rng.normal(size=(2, 4, 4))
    image = (A / 3) @ X @ (3 * A.T)
    problem = cp.Problem(
        cp.Minimize(cp.sum_squares(X - target - target.T)), [relation(image, image.T)]
    )
    assert cb.solve(problem).status == "optimal"
    np.testing.assert_allclose(X.value, target + target.T, atol=1e-6)


@pytest.mark.parametrize("method", ["bundle", "BMM"])
@pytest.mark.parametrize(
    "term",
    [cp.lambda_max, lambda M: cp.lambda_sum_largest(M, 2), lambda M: 1e3 * cp.norm1(M - M.T)],
)
def test_an_argument_that_is_symmetric_but_for_rounding(term, method):
    rng, X = np.random.default_rng(0), cp.Variable((4, 4), symmetric=True)
    A, target = rng.normal(size=(2, 4, 4))
    image = (A / 3) @ X @ (3 * A.T)
    cost = cp.Minimize(cp.sum_squares(X - target @ target.T) + term(image))
    problem = cp.Problem(cost, [cp.abs(image - image.T) <= 0])
    direct = problem.solve(solver="CLARABEL")
    assert cb.solve(problem, method).value == pytest.approx(direct, rel=1e-5, abs=1e-7)


@pytest.mark.usefixtures("either_size")
def test_a_real_response_at_the_highest_frequency():
    target, taps = np.random.default_rng(0).normal(size=20), cp.Variable(20)
    waves = np.exp(-1j * np.outer([0, np.pi], np.arange(20)))
    problem = cp.Problem(cp.Minimize(cp.sum_squares(taps - target)), [waves @ taps == waves[:, 3]])
    assert cb.solve(problem).status == "optimal"
    step = np.linalg.lstsq(waves.real, waves.real[:, 3] - waves.real @ target)[0]
    np.testing.assert_allclose(taps.value, target + step, atol=1e-6)


@pytest.mark.usefixtures("either_size")
@pytest.mark.parametrize("unit", [1.0, 1e6])
def test_the_imaginary_diagonal_of_hermitian_data(unit):
    X, state = cp.Variable((4, 4), hermitian=True), np.array([[2, 1j], [-1j, 1 + 1e-16j]]) * unit
    rules = [X >> 0, cp.partial_trace(X, [2, 2]) == state]
    result = cb.solve(cp.Problem(cp.Minimize(cp.real(cp.trace(X))), rules))
    assert result.status == "optimal"
    assert result.value == pytest.approx(3 * unit)


def test_a_row_with_no_variable_may_still_conflict():
    x = cp.Variable(2)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x)), [np.diag([1, 0]) @ x == [1, 1e-6]])
    assert cb.solve(problem).status == "infeasible"


def test_a_limit_in_tiny_units_is_a_constraint():
    power = cp.Variable(2, nonneg=True)
    problem = cp.Problem(cp.Maximize(cp.sum(power)), [np.array([1e-15, 2e-15]) @ power <= 3e-15])
    assert cb.solve(problem).value == pytest.approx(3)


def test_a_small_row_beside_a_large_constant_is_a_constraint():
    x = cp.Variable()
    problem = cp.Problem(cp.Minimize(cp.square(x - 1)), [1e-6 * x + 1e8 == 1e8])
    assert cb.solve(problem).value == pytest.approx(1)


@pytest.mark.parametrize("method", ["bundle", "BMM"])
def test_a_norm_of_rounding_held_at_zero(method):
    A, T = np.random.default_rng(0).normal(size=(2, 4, 4))
    X = cp.Variable((4, 4), symmetric=True)
    M = (A / 3) @ X @ (3 * A.T)
    limit = cp.norm(M - M.T, "fro") <= 0
    result = cb.solve(cp.Problem(cp.Minimize(cp.sum_squares(X - T - T.T)), [limit]), method)
    assert result.status == cp.OPTIMAL and limit.dual_value is not None
    assert np.abs(X.value - T - T.T).max() < 1e-4
