"""Data that misleads a scaling heuristic, a warm start or a solver's own certificates."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from helpers import assert_matches_direct, composite_of, solve_directly, solve_unfinished

import cvxbundle as cb
from cvxbundle.accelerators import equilibration
from cvxbundle.modeling.audit import Audit
from cvxbundle.session import Session
from cvxbundle.verdicts.offsets import local_lengths
from cvxbundle.verdicts.residuals import Leeway

GRID = np.linspace(-1, 1, 401)
BASES = {
    "powers": np.vander(GRID, 9),
    "bumps": np.exp(-(((GRID[:, None] - np.linspace(-1, 1, 9)) / 0.12) ** 2)),
}
FITS = {
    "least absolute": lambda r: (cp.norm1(r), []),
    "minimax": lambda r: (cp.norm_inf(r), []),
    "quantile": lambda r: (cp.sum(cp.scalene(r, 0.8, 0.2)), []),
    "envelope": lambda r: (cp.sum(r), [r >= 0]),
    "squares from above": lambda r: (cp.sum_squares(r), [r >= 0]),
}


@pytest.mark.usefixtures("either_size")
@pytest.mark.parametrize("basis", BASES)
@pytest.mark.parametrize("fit", FITS)
def test_a_basis_with_negligible_entries(fit, basis):
    def build(columns):
        cost, constraints = FITS[fit](columns @ cp.Variable(9) - np.sqrt(np.abs(GRID + 0.3)))
        return cp.Problem(cp.Minimize(cost), constraints)

    best = solve_directly(build(np.linalg.qr(BASES[basis])[0])).value
    result = cb.solve(build(BASES[basis]))
    assert result.status == "optimal" and result.value == pytest.approx(best, rel=1e-5)


@pytest.mark.usefixtures("either_size")
def test_a_control_loop_sees_a_conflict_after_a_state_near_zero():
    rng = np.random.default_rng(3)
    A, B = 1.1 * np.linalg.qr(rng.standard_normal((6, 6)))[0], rng.standard_normal((6, 2))
    X, U, state = cp.Variable((6, 13)), cp.Variable((2, 12)), cp.Parameter(6)
    rules = [X[:, 0] == state, X[:, 1:] == A @ X[:, :-1] + B @ U, cp.abs(U) <= 0.2, cp.abs(X) <= 3]
    problem = cp.Problem(cp.Minimize(cp.sum_squares(X) + cp.sum_squares(U)), rules)
    for size, status in [(1e-7, "optimal"), (2.9, "infeasible"), (0.1, "optimal")]:
        state.value = size * np.array([1, -1, 1, 1, -1, 1])
        assert cb.solve(problem, max_iter=50).status == status
        assert solve_directly(cp.Problem(problem.objective, rules)).status == status


@pytest.mark.usefixtures("either_size")
def test_each_dual_residual_of_an_lp_is_small_against_its_own_terms():
    rng = np.random.default_rng(0)
    G = sp.vstack([sp.random_array((60, 40), density=0.1, rng=rng), -sp.eye_array(40)]).tocsr()
    cost, sides = -(10 ** rng.uniform(-3, 5, 40)), np.append(10 ** rng.uniform(0, 4, 60), [0] * 40)
    x = cp.Variable(40)
    rules = [G @ x <= sides, x <= 1e5]
    assert cb.solve(cp.Problem(cp.Minimize(cost @ x), rules)).status == "optimal"
    y, upper = (rule.dual_value for rule in rules)
    assert (np.abs(cost + y @ G + upper) <= 1e-5 * (np.abs(cost) + y @ abs(G) + upper)).all()


@pytest.mark.parametrize("unit", [1e-6, 1e-13, 1e9])
def test_a_bound_holds_with_one_feature_in_other_units(unit):
    rng = np.random.default_rng(5)
    X, w = rng.standard_normal((40, 3)), cp.Variable(3)
    y = X @ [1, -2, 3] + rng.standard_normal(40) / 10
    best = solve_directly(cp.Problem(cp.Minimize(cp.norm1(X @ w - y)))).value
    residual = X * [1, 1, unit] @ cp.Variable(3) - y
    loss = cb.oracle(lambda r: (np.abs(r).sum(), np.sign(r)), residual, smooth=False)
    result = cb.solve(cp.Problem(cp.Minimize(loss)))
    assert result.status == "optimal" and result.value == pytest.approx(best, rel=1e-5)
    assert result.bound <= best * (1 + 1e-8)


def test_a_tiny_slope_beside_a_kinked_oracle_is_not_optimal():
    x, free = cp.Variable(2), cp.Variable()
    loss = cb.oracle(lambda z: (np.abs(z).sum(), np.sign(z)), x - 2, smooth=False)
    result = solve_unfinished(cp.Problem(cp.Minimize(loss + 5 + 1e-9 * free)), max_iter=60)
    assert result.status in ("unbounded", "user_limit") and result.bound == -np.inf


@pytest.mark.usefixtures("as_if_large")
@pytest.mark.parametrize("shape", [(), (1,)])
@pytest.mark.parametrize("room", [0.0, 3.0], ids=["some shortfall", "none"])
def test_the_duals_of_a_slack_under_a_norm(shape, room):
    rng = np.random.default_rng(2)
    A, b = rng.standard_normal((30, 4)), rng.standard_normal(30) + room

    def build():
        x, s, t = cp.Variable(4), cp.Variable(30), cp.Variable(shape)
        cost = 20 * cp.sum(t) + cp.sum_squares(x - 2)
        return cp.Problem(cp.Minimize(cost), [s >= A @ x - b, 2 * cp.norm(s) <= t])

    assert_matches_direct(build, tolerance=1e-3)


@pytest.mark.parametrize(
    "cone, inside, outside",
    [
        (lambda x: cp.ExpCone(*x), [1, 2, 2 * np.exp(0.5)], [1, 2, 3.29]),
        (lambda x: cp.ExpCone(*x), [-1, 0, 0], [0.001, 0, 1]),
        (lambda x: cp.PowCone3D(*x, 0.25), [16, 1, -2], [16, 1, -2.001]),
        (lambda x: cp.PowConeND(x[:2], x[2], np.array([0.25, 0.75])), [16, 1, 2], [16, -0.001, 0]),
    ],
)
def test_the_last_check_reads_exponential_and_power_cones(cone, inside, outside):
    x = cp.Variable(3)
    session, leeway = Session(cp.Problem(cp.Minimize(0), [cone(x)])), Leeway(np.full(3, 1e-7), 1.0)

    def excess(point):
        audit = Audit(session.inventory, session.layout, np.array(point, float))
        return audit.objection(0.0, leeway)[0]

    assert excess(inside) <= 1 < excess(outside)


def large_fit(seed):
    rng, x = np.random.default_rng(seed), cp.Variable(20)
    return x, rng.standard_normal((150, 20)) @ x - rng.standard_normal(150)


@pytest.mark.usefixtures("as_if_large", "no_fallbacks")
def test_a_ray_that_leaves_a_nonlinear_constraint_as_it_is():
    (x, residual), z = large_fit(0), cp.Variable(2)
    rules = [cp.sum(cp.logistic(residual)) <= 200, z[0] - z[1] <= x[0], z[1] >= 0]
    result = cb.solve(cp.Problem(cp.Minimize(cp.norm1(residual) - z[0]), rules))
    assert result.status == "unbounded" and result.qps == 0


@pytest.mark.usefixtures("either_size")
@pytest.mark.parametrize("level", [0, 1e4, 1e5])
def test_a_ray_does_not_hide_a_narrow_conflict(level):
    (x, residual), z = large_fit(1), cp.Variable()
    near = x[:12] - level
    rules = [cp.sum(cp.huber(near)) <= 1, near[0] >= 1.01, z >= x[0]]
    assert cb.solve(cp.Problem(cp.Minimize(cp.norm1(residual) - z), rules)).status == "infeasible"


@pytest.mark.parametrize("seed", range(3))
def test_a_narrow_conflict_under_a_large_offset(seed):
    rng, x = np.random.default_rng(seed), cp.Variable(40)
    A, B = rng.standard_normal((100, 40)), rng.standard_normal((12, 40))
    near = B @ x - B.sum(axis=1) * 1e5
    cost = cp.norm1(A @ x - A.sum(axis=1) * 1e5 - rng.standard_normal(100))
    result = cb.solve(cp.Problem(cp.Minimize(cost), [cp.norm(near) <= 1, near[0] >= 1.01]))
    assert result.status == "infeasible" and result.qps <= 4


def polynomial_fit(points, degree):
    """Its least absolute error in powers of t, and that value from an orthonormal basis."""
    t, c = np.linspace(0, 10, points), cp.Variable(degree + 1)
    bases = np.vander(t, degree + 1), np.linalg.qr(np.vander(t / 5 - 1, degree + 1))[0]
    raw, nice = (cp.Problem(cp.Minimize(cp.norm1(V @ c - np.abs(t - 4)))) for V in bases)
    return raw, solve_directly(nice).value


@pytest.mark.usefixtures("no_fallbacks", "as_if_large")
def test_a_tall_fit_in_high_powers():
    problem, value = polynomial_fit(2500, 8)
    assert problem.solve(method="bundle") == pytest.approx(value, rel=1e-6)


def test_a_tiny_scale_does_not_excuse_a_multiplier(monkeypatch):
    """In such a scale a residual's cost is below rounding, so the solver holds it at zero."""
    fit, (problem, value) = equilibration.equilibrate, polynomial_fit(200, 3)

    def misfit(composite, *args, **options):
        scales = fit(composite, *args, **options)
        scales.rows[:1] = scales.columns[composite.slacks[:1]] = 1e-22
        return scales

    monkeypatch.setattr(equilibration, "equilibrate", misfit)
    assert problem.solve(method="bundle") == pytest.approx(value, rel=1e-5)


def test_dust_beside_a_lifted_zero_is_no_offset():
    x = cp.Variable(3)
    cost = cp.norm1(1e6 * np.array([[1, 2, 0], [3, 1, 0]]) @ x) + cp.square(x[2] - 1)
    composite = composite_of(cp.Problem(cp.Minimize(cost)))
    point = composite.f.evaluate(np.array([1e-13, 3e-15, 0.5, 0, 0]))
    with np.errstate(invalid="ignore"):
        np.testing.assert_array_equal(local_lengths(composite, point), point.x)
