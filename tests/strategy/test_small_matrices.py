"""Many small matrix terms are decomposed together, and go to Clarabel as one constraint."""

import cvxpy as cp
import numpy as np
import pytest
from helpers import assert_close, assert_matches_direct, composite_of, solve_directly

import cvxbundle as cb
from cvxbundle.strategy import driver
from cvxbundle.strategy.alternating_directions import AlternatingDirections
from cvxbundle.strategy.bundle_methods import ReducedCuts
from cvxbundle.strategy.interior_methods import OneSubproblem

# Each gives a cost and constraints, for a symmetric S and a positive number.
TERMS = {
    "cone": lambda S, c: (0, [c * S >> np.eye(3) / 4]),
    "cones of two orders": lambda S, c: (0, [S << c * np.eye(3), S[:2, :2] >> 0]),
    "log_det": lambda S, c: (-c * cp.log_det(2 * S), []),
    "largest eigenvalue": lambda S, c: (c * cp.lambda_max(-S), []),
    "tall nuclear norm": lambda S, c: (c * cp.normNuc(S[:, :2] - 1), []),
    "wide spectral norm": lambda S, c: (cp.sigma_max(c * S[:2]), []),
    "nuclear ball": lambda S, c: (0, [cp.normNuc(S) <= c]),
    "spectral ball": lambda S, c: (0, [cp.sigma_max(S[1:]) <= c]),
}


def chain(term, count=6):
    rng, matrices = (
        np.random.default_rng(0),
        [cp.Variable((3, 3), symmetric=True) for _ in range(count)],
    )
    costs, limits = zip(*(term(S, rng.uniform(0.5, 2)) for S in matrices), strict=True)
    misfit = sum(cp.sum_squares(S - 2 * rng.normal(size=S.shape)) for S in matrices)
    changes = sum(cp.sum_squares(matrices[k] - matrices[k - 1]) for k in range(count))
    return cp.Problem(cp.Minimize(misfit + changes + sum(costs)), sum(limits, []))


@pytest.mark.parametrize("name", TERMS)
def test_a_batch_has_the_prox_and_the_value_of_its_members(name):
    prox, rng = composite_of(chain(TERMS[name])).prox, np.random.default_rng(1)
    assert prox.has_many_matrices
    for batch in prox.matrix_batches:
        z, steps = rng.normal(size=(6, batch.lengths[0])), rng.uniform(0.2, 2, (6, 1))
        each = [member.prox(*own) for member, *own in zip(batch.members, z, steps, strict=True)]
        value = sum(member.value(x) for member, x in zip(batch.members, each, strict=True))
        assert batch.value(np.concatenate(each)) == pytest.approx(value)
        result = batch.prox(z.ravel(), steps.ravel())
        assert result == pytest.approx(np.concatenate(each), abs=1e-12)
        assert batch.value(result) == pytest.approx(value)


@pytest.mark.usefixtures("no_fallbacks")
@pytest.mark.parametrize("method", [AlternatingDirections, ReducedCuts, OneSubproblem])
@pytest.mark.parametrize("name", TERMS)
def test_values_and_duals(name, method, monkeypatch):
    monkeypatch.setattr(driver, "plan", lambda context: [method(context)])
    monkeypatch.setattr(ReducedCuts, "budget", 1000)
    result = assert_matches_direct(lambda: chain(TERMS[name]), tolerance=2e-3)
    assert result.admm_steps <= 120


@pytest.mark.usefixtures("no_fallbacks")
@pytest.mark.parametrize("atom", ["matrix_frac", "tr_inv", "log_det"])
def test_many_smooth_functions_of_matrices_leave_f(atom):
    term = {
        "matrix_frac": lambda S, c: (cp.matrix_frac(np.array([c, 1, -c]), S), []),
        "tr_inv": lambda S, c: (c * cp.tr_inv(S[:2, :2]), []),
        "log_det": lambda S, c: (-cp.log_det(np.eye(3) * S[0, 0] + c), []),
    }[atom]
    assert len(composite_of(chain(term, 25)).f.terms) == 1
    assert_matches_direct(lambda: chain(term, 25), tolerance=2e-3)


def _lyapunov(unstable):
    rng, P = np.random.default_rng(0), cp.Variable((3, 3), symmetric=True)
    systems = rng.normal(size=(30, 3, 3)) / 6 - np.eye(3)
    systems[7] += 3 * unstable * np.eye(3)
    decreases = [A.T @ P + P @ A << -np.eye(3) for A in systems]
    return cp.Problem(cp.Minimize(cp.trace(P)), [P >> np.eye(3) / 10, *decreases])


@pytest.mark.usefixtures("no_fallbacks")
def test_many_small_inequalities_with_a_linear_cost_go_to_clarabel():
    result = assert_matches_direct(lambda: _lyapunov(False), duals=False, tolerance=2e-3)
    assert result.algorithm == "one exact subproblem" and "SCS" not in " ".join(result.notes)


def test_one_unstable_system_among_them_is_in_the_certificate():
    problem = _lyapunov(True)
    assert cb.solve(problem).status == cp.INFEASIBLE
    assert np.trace(problem.constraints[8].dual_value) > 0


@pytest.mark.usefixtures("no_fallbacks")
def test_their_one_constraint_serves_re_solves(monkeypatch):
    monkeypatch.setattr(driver, "plan", lambda context: [OneSubproblem(context)])
    floor = cp.Parameter()
    problem, direct = (chain(lambda S, c: (0, [S >> c * floor * np.eye(3)])) for _ in range(2))
    for floor.value in (0.1, 0.5, -0.3, 0.2):
        assert problem.solve(method="bundle") == pytest.approx(
            solve_directly(direct).value, rel=1e-6
        )
        assert_close(problem.constraints[2].dual_value, direct.constraints[2].dual_value, 2e-3)
