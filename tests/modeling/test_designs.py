"""Smooth functions of a small matrix that is a sum over many weights, or of a diagonal."""

import cvxpy as cp
import numpy as np
import pytest
from helpers import assert_close, assert_matches_direct, composite_of

import cvxbundle as cb

pytestmark = pytest.mark.usefixtures("as_if_large", "no_fallbacks")
POINTS = np.linspace(-1, 1, 1201)
POWERS = np.vander(POINTS, 3)


def design(criterion):
    w = cp.Variable(len(POINTS), nonneg=True)
    information = POWERS.T @ cp.diag(w) @ POWERS
    return w, cp.Problem(cp.Minimize(criterion(information)), [cp.sum(w) == 1])


@pytest.mark.parametrize(
    ("criterion", "masses"),
    [(lambda M: -cp.log_det(M), [1 / 3, 1 / 3, 1 / 3]), (cp.tr_inv, [1 / 4, 1 / 2, 1 / 4])],
)
def test_the_classical_designs_for_a_parabola(criterion, masses):
    w, problem = design(criterion)
    assert [term.argument.size for term in composite_of(problem).f.terms] == [6]
    assert cb.solve(problem).status == cp.OPTIMAL
    assert_close([part.sum() for part in np.array_split(w.value, 3)], masses, 1e-4)


def test_a_limit_on_such_a_term():
    w = cp.Variable(len(POINTS), nonneg=True)
    limit = cp.tr_inv(POWERS.T @ cp.diag(w) @ POWERS) <= 2
    problem = cp.Problem(cp.Minimize(cp.sum(w)), [limit])
    assert cb.solve(problem).status == cp.OPTIMAL
    # One unit of weight gives a trace of 8 at best, so the value is 8 / limit.
    assert problem.value == pytest.approx(4, rel=1e-5)
    assert limit.dual_value == pytest.approx(2, rel=1e-3)


def test_a_diagonal_taken_from_a_constant_matrix(monkeypatch):
    monkeypatch.setattr("cvxbundle.modeling.matrix_atoms.LARGEST_ORDER", 4)
    S = np.corrcoef(np.random.default_rng(0).normal(size=(8, 30)))

    def build():
        d = cp.Variable(8)
        return cp.Problem(cp.Maximize(cp.sum(cp.log(d)) + cp.log_det(2 * S - cp.diag(d))))

    assert any(np.shape(getattr(t, "basis", 0)) == (8, 8) for t in composite_of(build()).f.terms)
    assert_matches_direct(build, tolerance=1e-3)


def test_the_last_check_forms_no_dense_diagonal(monkeypatch):
    w, problem = design(cp.tr_inv)
    monkeypatch.setattr(type(cp.diag(w)), "numeric", lambda *_: pytest.fail("it was formed"))
    assert cb.solve(problem).status == cp.OPTIMAL


def test_a_light_determinant_beside_a_strong_pull():
    rng, x = np.random.default_rng(0), cp.Variable(40)
    basis, data = rng.normal(size=(20, 20, 40)), 30 * rng.normal(size=(200, 40))
    basis += basis.transpose(1, 0, 2)
    M = np.eye(20) + cp.reshape(basis.reshape(400, 40) @ x, (20, 20), order="F")
    result = cb.solve(cp.Problem(cp.Minimize(cp.sum_squares(data @ (x - 1)) - cp.log_det(M))))
    assert result.status == cp.OPTIMAL and result.interior_point_steps <= 40
    pull = 2 * data.T @ data @ (x.value - 1)
    assert_close(np.tensordot(np.linalg.inv(M.value), basis), pull, 1e-4)
