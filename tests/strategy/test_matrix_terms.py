"""Matrix terms beside kinks, in the interior-point method."""

import cvxpy as cp
import numpy as np
import pytest
from helpers import assert_matches_direct, composite_of, solve_directly

import cvxbundle as cb
from cvxbundle.accelerators import matrix_terms
from cvxbundle.kkt import normal
from cvxbundle.modeling.sandwiches import diagonal_sandwich
from cvxbundle.strategy import bundle_methods, driver, interior_methods
from cvxbundle.strategy.interior_methods import InteriorPointMethod
from cvxbundle.subproblems import backend, standard

ALGORITHM = "interior point with semismooth Newton"
# Each gives a cost and constraints, for a symmetric S.
TERMS = {
    "nuclear norm": lambda S: (9 * cp.normNuc(S[:, :3]), []),
    "largest eigenvalue": lambda S: (20 * cp.lambda_max(S), []),
    "log_det": lambda S: (-cp.log_det(S), []),
    "cone": lambda S: (0, [S >> 0, cp.trace(S) == 2]),
    "two cones": lambda S: (0, [S >> -np.eye(4), S[:2, :2] + S[2:, 2:] << 0]),
    "spectral ball": lambda S: (0, [cp.sigma_max(S) <= 1]),
    "and a ball": lambda S: (0, [S >> 0, cp.norm(np.tri(4) @ S[0]) <= 0.5]),
    "and a curved row": lambda S: (0, [S >> 0, cp.sum(cp.exp(cp.diag(S))) <= 6]),
    "sum of eigenvalues": lambda S: (15 * cp.lambda_sum_largest(S, 2), []),
    "inside a constraint": lambda S: (0, [cp.normNuc(S) + cp.norm1(S[0]) <= 3]),
    "matrix_frac": lambda S: (cp.matrix_frac(S[0, 1:] + 1, S[1:, 1:] + 9 * np.eye(3)), []),
}


def median_fit(term, rows=60, shift=0.0):
    rng, S = np.random.default_rng(0), cp.Variable((4, 4), symmetric=True)
    X = (rng.normal(size=(rows, 16)) + rng.normal(size=(rows, 1))) * rng.lognormal(size=16)
    misfit = X @ cp.vec(S, order="F") - X @ rng.normal(size=16) - rng.laplace(size=rows) + shift
    cost, constraints = term(S)
    return cp.Problem(cp.Minimize(cp.norm1(misfit) + cp.sum_squares(S) + cost), constraints)


@pytest.fixture
def by_interior_point(monkeypatch, as_if_large, no_fallbacks):
    monkeypatch.setattr(driver, "plan", lambda context: [InteriorPointMethod(context)])


@pytest.mark.usefixtures("by_interior_point")
@pytest.mark.parametrize("name", TERMS)
def test_values_and_duals(name):
    result = assert_matches_direct(lambda: median_fit(TERMS[name]), tolerance=2e-3)
    assert result.algorithm == ALGORITHM and result.interior_point_steps <= 25


@pytest.mark.usefixtures("by_interior_point")
def test_re_solves():
    shift = cp.Parameter()
    problem = median_fit(TERMS["cone"], shift=shift)
    for shift.value in (0.0, 0.01, 3.0):
        direct = solve_directly(median_fit(TERMS["cone"], shift=shift.value))
        assert problem.solve(method="bundle") == pytest.approx(direct.value, rel=1e-6)


@pytest.mark.usefixtures("no_fallbacks")
def test_tall_data_take_this_route():
    assert cb.solve(median_fit(TERMS["nuclear norm"], rows=6000)).algorithm == ALGORITHM


def test_one_exact_subproblem_takes_over_from_failed_newton_steps(monkeypatch):
    monkeypatch.setattr(matrix_terms, "MOST_ROUNDS", 0)
    monkeypatch.setattr(InteriorPointMethod, "cost", lambda method: 1e-9)
    result = assert_matches_direct(lambda: median_fit(TERMS["cone"]), tolerance=2e-3)
    assert result.algorithm == "one exact subproblem" and "interior-point" in result.notes[0]


def test_a_matrix_that_ends_singular_is_left_to_the_fallbacks(monkeypatch):
    """There the value of ``matrix_frac`` is sensitive to rounding, and the last check objects."""
    monkeypatch.setattr(InteriorPointMethod, "cost", lambda method: 1e-9)

    def term(S):
        return cp.matrix_frac(S[0, 1:] + 1, S[1:, 1:]), []

    assert_matches_direct(lambda: median_fit(term), tolerance=2e-3)


@pytest.mark.parametrize("status", ["infeasible", "unbounded"])
def test_no_solution(monkeypatch, status):
    monkeypatch.setattr(InteriorPointMethod, "cost", lambda method: 1e-9)
    S, X = cp.Variable((3, 3), PSD=True), np.random.default_rng(0).normal(size=(40, 3))
    rules = [cp.trace(S) <= -1] if status == "infeasible" else []
    problem = cp.Problem(cp.Minimize(cp.norm1(X @ S[0] - 1) - S[2, 2]), rules)
    assert cb.solve(problem).status == status


@pytest.mark.parametrize("name", ["sum of eigenvalues", "inside a constraint", "matrix_frac"])
def test_the_cones_of_an_atom_with_no_rule_keep_a_prox(name):
    composite = composite_of(median_fit(TERMS[name]))
    assert composite.prox.implicit and not composite.constraints


def few_measurements(order=12):
    """Robust phase retrieval: kinks on far fewer rows than the matrix has entries."""
    rng, X = np.random.default_rng(0), cp.Variable((order, order), PSD=True)
    A = rng.normal(size=(3 * order, order))
    seen = (A @ rng.normal(size=order)) ** 2 + 0.1 * rng.normal(size=len(A))
    misfit = cp.norm1(cp.sum(cp.multiply(A @ X, A), axis=1) - seen)
    return cp.Problem(cp.Minimize(misfit + cp.trace(X)), [X[0, 1] == 0.1])


def nuclear_norm_with_few_rows():
    rng, W = np.random.default_rng(0), cp.Variable((9, 6))
    A = rng.normal(size=(20, 54))
    return cp.Problem(cp.Minimize(cp.normNuc(W)), [A @ cp.vec(W, order="C") == A[:, 0]])


@pytest.mark.usefixtures("no_fallbacks", "as_if_large")
@pytest.mark.parametrize("build", [few_measurements, nuclear_norm_with_few_rows])
def test_few_rows_are_factored_once_conjugate_gradients_stall(monkeypatch, build):
    monkeypatch.setattr(normal, "IMPLICIT_SOLVES", (1, 1e-9))
    monkeypatch.setattr(bundle_methods, "DEGENERATE_STEPS", 0)
    result = assert_matches_direct(build, tolerance=2e-3)
    assert result.algorithm == "cutting planes" and result.iterations <= 60


def test_newton_steps_go_on_where_scs_stops(monkeypatch):
    monkeypatch.setattr(standard, "LARGE_SEMIDEFINITE", 0)
    monkeypatch.setattr(InteriorPointMethod, "cost", lambda self: np.inf)
    monkeypatch.setitem(backend.SETTINGS, cp.SCS, ({"eps_abs": 1e-4, "eps_rel": 1e-4},))
    monkeypatch.setattr(interior_methods.OneSubproblem, "_is_futile", lambda self: True)
    result = assert_matches_direct(few_measurements, tolerance=2e-3)
    assert result.algorithm == "cutting planes" and "subproblem stopped short" in " ".join(
        result.notes
    )


SAMPLES = np.random.default_rng(0).normal(size=(80, 4))
INFORMATION = {
    "diagonal": lambda w: SAMPLES.T @ cp.diag(w) @ SAMPLES,
    "rows": lambda w: SAMPLES.T @ cp.multiply(w[:, None], SAMPLES),
    "columns": lambda w: cp.multiply(SAMPLES.T, w) @ SAMPLES,
    "transposed": lambda w: cp.multiply(SAMPLES, cp.reshape(w, (80, 1), order="F")).T @ SAMPLES,
}


@pytest.mark.usefixtures("by_interior_point")
@pytest.mark.parametrize("spelling", INFORMATION)
def test_a_small_matrix_of_many_variables(spelling):
    def build():
        w = cp.Variable(80, nonneg=True)
        cost = np.linspace(1, 3, 80) @ w + cp.sum_squares(w)
        return cp.Problem(cp.Minimize(cost), [INFORMATION[spelling](w) >> 9 * np.eye(4)])

    assert composite_of(build()).has_few_matrix_entries
    assert assert_matches_direct(build, tolerance=2e-3).interior_point_steps <= 20


@pytest.mark.parametrize("spelling", INFORMATION)
def test_each_spelling_of_a_weighted_gram_matrix_is_found(spelling):
    left, w, right = diagonal_sandwich(INFORMATION[spelling](cp.Variable(80)))
    assert w.size == 80 and np.array_equal(left.T, SAMPLES) and np.array_equal(right, SAMPLES)


def test_weights_along_the_outer_side_are_no_sandwich():
    square = SAMPLES[:4]
    assert not diagonal_sandwich(square @ cp.multiply(square, cp.Variable(4)))
    assert not diagonal_sandwich(cp.multiply(cp.Variable((4, 1)), square) @ square)


@pytest.mark.usefixtures("by_interior_point")
def test_a_matrix_that_starts_at_zero_and_ends_far_away():
    def build():
        rng, x = np.random.default_rng(0), cp.Variable(200)
        M = cp.reshape(rng.normal(size=(64, 200)) @ x, (8, 8), order="F")
        return cp.Problem(cp.Minimize(cp.norm1(x - rng.normal(size=200))), [M + M.T >> np.eye(8)])

    assert_matches_direct(build, solution=False, duals=False)
