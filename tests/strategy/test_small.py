"""Small problems: one subproblem with f exact, which a loop compiles twice at most."""

import tracemalloc

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from helpers import (
    assert_close,
    assert_matches_direct,
    composite_of,
    solve_directly,
    solve_unfinished,
)
from models import ALL, builder

import cvxbundle as cb
from benchmarks import maros_data
from benchmarks.kinds import MODELS
from cvxbundle.cvxpy_internals import Compiled
from cvxbundle.kkt import sparse
from cvxbundle.methods import costs
from cvxbundle.strategy import interior_methods
from cvxbundle.subproblems import standard
from cvxbundle.subproblems.full import FullForm

SMALL = "From iteration 1, BMM in full form keeps f exact: the problem is small."
rng = np.random.default_rng(0)
X, Y = rng.standard_normal((40, 8)), rng.standard_normal(40)
COVARIANCE, RANK_THREE = np.cov(X.T), X[:3].T @ X[:3]


def needs_no_compiling(problem):
    composite = composite_of(problem)
    return not composite.conic_size(composite.blocks).compilations


def stages(result):
    return [note for note in result.notes if note.startswith("From iteration")]


@pytest.mark.parametrize("name", [name for name in ALL if needs_no_compiling(builder(name)())])
@pytest.mark.usefixtures("no_fallbacks")
def test_values_and_duals(name):
    result = assert_matches_direct(builder(name))
    assert result.notes[0] == SMALL
    assert result.iterations <= 2


ATOMS = {
    "square": cp.square,
    "huber": lambda z: cp.huber(z, 1.5),
    "one-sided square": lambda z: cp.square(cp.pos(z - 1)),
    "power": lambda z: cp.abs(z - 1) ** 1.5,
    "one-sided power": lambda z: cp.pos(z - 1) ** 3,
    "root": lambda z: -cp.sqrt(z),
    "inverse": cp.inv_pos,
    "exp": cp.exp,
    "logistic": cp.logistic,
    "log": lambda z: -cp.log(z),
    "entropy": lambda z: -cp.entr(z),
    "relative entropy": lambda z: cp.rel_entr(z[:6], z[6:]),
    "log_sum_exp": lambda z: cp.log_sum_exp(cp.reshape(z, (3, 4), order="F"), axis=0),
    "p-norm": lambda z: cp.pnorm(z, 3) + cp.quad_over_lin(z[1:], z[0]),
}


@pytest.mark.parametrize("name", ATOMS)
@pytest.mark.parametrize("limited", [False, True])
@pytest.mark.usefixtures("no_fallbacks")
def test_each_loss_as_a_cost_and_in_limits(name, limited):
    def build():
        w = cp.Variable(8)
        values = ATOMS[name](X[:12] @ w / 3 + 2)
        cost = cp.sum_squares(w - Y[:8])
        if not limited:
            return cp.Problem(cp.Minimize(cost + 3 * cp.sum(values)), [cp.sum(w) == 1])
        w.value = np.full(8, 1 / 8)
        limits, w.value = values.value + 0.05, None
        return cp.Problem(cp.Minimize(cost), [values <= limits, cp.sum(w) == 1])

    assert stages(assert_matches_direct(build, tolerance=1e-3)) == [SMALL]


LOOPS = {
    "budgets": lambda w, p: (cp.quad_form(w, COVARIANCE) - p @ cp.log(w), []),
    "geo_mean": lambda w, p: (-cp.geo_mean(w), [np.abs(X[:8]) @ w <= p]),
    "slope": lambda w, p: (cp.quad_form(w, COVARIANCE) - p @ w, [cp.sum(w) == 1, w >= 0]),
    "right side": lambda w, p: (cp.sum_squares(w), [X[:3] @ w == p[:3], cp.abs(w) <= 5]),
    "bounds": lambda w, p: (cp.sum_squares(X @ w - Y), [w <= p / 9, w >= -p / 9]),
    "risk aversion": lambda w, p: (p[0] * cp.quad_form(w, COVARIANCE) - Y[:8] @ w, [w >= 0]),
    "ridge": lambda w, p: (cp.sum_squares(X @ w - Y) + p[0] * cp.sum_squares(w), []),
    "weights": lambda w, p: (p @ cp.square(w - 1) + cp.norm1(w), [cp.sum(w) == 1]),
    "lasso": lambda w, p: (cp.sum(cp.huber(X @ w - Y)) + p[0] * cp.norm1(w), []),
    "holdings": lambda w, p: (cp.sum_squares(X @ w - Y), [w >= 0, cp.norm1(w - p / 9) <= 0.3]),
    "coefficients": lambda w, p: (cp.sum_squares(w - 1), [p @ w <= 1, X[0] @ w == 0]),
    "limit": lambda w, p: (Y[:8] @ w, [cp.quad_form(w, RANK_THREE) + cp.sum_squares(w) <= p[0]]),
}


def loop(name, parameter):
    objective, constraints = LOOPS[name](cp.Variable(8), parameter)
    return cp.Problem(cp.Minimize(objective), constraints)


@pytest.mark.parametrize("name", LOOPS)
@pytest.mark.parametrize("warm_start", [True, False])
@pytest.mark.usefixtures("no_fallbacks")
def test_a_loop_stops_compiling(name, warm_start, monkeypatch):
    draws, compiled, real = np.random.default_rng(1), [], Compiled.__init__
    monkeypatch.setattr(Compiled, "__init__", lambda *a, **k: compiled.append(real(*a, **k)))
    parameter = cp.Parameter(8, nonneg=True)
    problem = loop(name, parameter)
    for parameter.value in draws.uniform(0.5, 2, (6, 8)):
        result = cb.solve(problem, warm_start=warm_start)
        direct = solve_directly(loop(name, parameter.value))
        assert result.status == "optimal" and stages(result) == [SMALL]
        assert result.value == pytest.approx(direct.value, rel=1e-6)
        assert_close(problem.variables()[0].value, direct.variables()[0].value, 1e-4)
        for ours, theirs in zip(problem.constraints, direct.constraints, strict=True):
            assert_close(ours.dual_value, theirs.dual_value, 1e-4)
    assert len(compiled) == 2


@pytest.mark.parametrize("name", LOOPS)
def test_a_loop_through_many_magnitudes_and_zeros(name):
    draws, parameter = np.random.default_rng(2), cp.Parameter(8, nonneg=True)
    problem = loop(name, parameter)
    for exponent in (0, 0, 1, 3, -3, -3, 0):
        parameter.value = (
            10.0**exponent * draws.uniform(0.5, 2, 8) * np.append(1, draws.random(7) < 0.8)
        )
        direct = solve_directly(loop(name, parameter.value))
        assert cb.solve(problem).status == direct.status.removesuffix("_inaccurate")
        assert problem.value == pytest.approx(direct.solution.opt_val, rel=1e-5, abs=1e-9)


@pytest.mark.parametrize("name", ["limit", "budgets"])
def test_an_answer_with_too_few_digits_is_polished(name, monkeypatch):
    for settings in (standard.CENTRED, standard.UNSYMMETRIC):
        for tolerance in standard.TOLERANCES:
            monkeypatch.setitem(settings, tolerance, 1e-8)
    result = assert_matches_direct(lambda: loop(name, np.linspace(0.5, 2, 8)), eps_rel=1e-9)
    assert stages(result) == [SMALL] and "polished" in result.notes[-1]


CONIC = {
    "semidefinite": lambda w: (
        cp.lambda_max(
            cp.reshape(X[:9] @ w, (3, 3), order="F") + cp.reshape(X[:9] @ w, (3, 3), order="C")
        )
        <= -0.1
    ),
    "exponential": lambda w: cp.ExpCone(X[:3] @ w, np.ones(3), X[3:6] @ w + 1),
    "power": lambda w: cp.PowCone3D(w[:2] + 1, w[2:4] + 1, 9 * w[4:6], 0.3),
}


@pytest.mark.parametrize("name", CONIC)
@pytest.mark.usefixtures("no_fallbacks")
def test_polishing_takes_every_kind_of_cone(name, monkeypatch):
    def build():
        w = cp.Variable(8)
        return cp.Problem(cp.Minimize(cp.norm(X @ w - Y)), [CONIC[name](w)])

    for settings in (standard.CENTRED, standard.UNSYMMETRIC):
        for tolerance in standard.TOLERANCES:
            monkeypatch.setitem(settings, tolerance, 1e-5)
    monkeypatch.setattr(interior_methods.OneSubproblem, "cost", lambda self: 0.0)
    result = assert_matches_direct(build, eps_rel=1e-9, eps_abs=1e-12)
    assert 0 < result.newton_steps <= 4 and result.stationarity < 1e-9


@pytest.mark.usefixtures("no_fallbacks")
def test_a_separable_logistic_fit_ends_at_its_lower_bound():
    features, w = np.random.default_rng(0).standard_normal((30, 60)), cp.Variable(60)
    cone = cp.ExpCone(w[0], 1, w[1] + 1)
    result = cb.solve(cp.Problem(cp.Minimize(cp.mean(cp.logistic(features @ w))), [cone]))
    assert result.status == "optimal" and 0 <= result.value < 1e-9
    assert np.abs(cone.dual_value).max() < 1e-9


def test_zeros_and_bounds_are_exact():
    w = cp.Variable(8, bounds=[-0.05, 1])
    cb.solve(cp.Problem(cp.Minimize(cp.sum_squares(X @ w - Y) + 6 * cp.norm1(w))))
    slopes = 2 * X.T @ (X @ w.value - Y)
    assert np.array_equal(w.value == 0, np.abs(slopes) < 5.99) and (w.value == 0).any()
    assert np.array_equal(w.value == -0.05, slopes > 6.01) and (w.value == -0.05).any()


def test_a_wrong_answer_is_left_for_the_other_routes(monkeypatch):
    monkeypatch.setattr(FullForm, "_snapped", lambda self, x: 0.9 * x)
    result = assert_matches_direct(builder("l1"))
    assert result.subproblem == "reduced" and "did not settle it" in result.notes[1]


def test_a_loop_tries_it_less_often_while_it_misses(monkeypatch):
    problem = loop("slope", Y[:8])
    with monkeypatch.context() as patch:
        patch.setattr(FullForm, "_snapped", lambda self, x: 0.9 * x)
        tried = [SMALL in cb.solve(problem).notes for _ in range(6)]
    tried += [SMALL in cb.solve(problem).notes for _ in range(4)]
    assert np.flatnonzero(tried).tolist() == [0, 1, 3, 7, 8, 9]


@pytest.mark.parametrize("options", [{"solver": "OSQP"}, {"method": "BMM"}, {"rho": 1.0}])
def test_named_options_keep_their_route(options):
    assert assert_matches_direct(builder("l1"), **options).subproblem == "reduced"


@pytest.mark.parametrize("name", ["worst_days", "tracking_error", "reservoir", "echo_removal"])
def test_large_problems_keep_their_routes(name):
    result = solve_unfinished(MODELS[name][1](np.random.default_rng(0)), time_limit=1e-3)
    assert result.subproblem == "reduced"


def test_a_factor_that_fills_in_is_not_tried_again(monkeypatch):
    monkeypatch.setattr(costs, "STEP_SECONDS", 0)
    monkeypatch.setattr(interior_methods, "MOST_FLOPS", 1e5)
    monkeypatch.setattr(sparse, "BANDED_FLOPS", 0)
    draws = np.random.default_rng(0)
    rows = sp.csr_array(draws.random((700, 800)) * (draws.random((700, 800)) < 0.005))
    x, limit = cp.Variable(800, bounds=[0, 1]), cp.Parameter()
    problem = cp.Problem(cp.Maximize(cp.sum(x)), [rows @ x <= limit])
    for limit.value, first in ((1.0, "interior-point"), (0.9, "fills in")):
        result = cb.solve(problem)
        assert first in " ".join(result.notes[:2]) and "fills in" in result.notes[-2]
        assert result.value == pytest.approx(solve_directly(problem).value, rel=1e-7)


@pytest.mark.parametrize("name", ["sparse form", "form in a limit"])
def test_little_data_is_not_written_out_dense(name):
    size = 1500
    x = cp.Variable(size, bounds=[0, 1])
    band = sp.diags_array([-1.0, 3, -1], offsets=[-1, 0, 1], shape=(size, size))
    chain = cp.quad_form(x, cp.psd_wrap(band))
    objective, constraints = {
        "sparse form": (chain - cp.sum(x), []),
        "form in a limit": (-cp.sum(x), [chain <= 9]),
    }[name]
    tracemalloc.start()
    try:
        assert cb.solve(cp.Problem(cp.Minimize(objective), constraints)).status == "optimal"
        assert tracemalloc.get_traced_memory()[1] < 8 * size**2
    finally:
        tracemalloc.stop()


def test_a_product_counts_as_the_matrix_that_it_would_fill():
    x, factor = cp.Variable(400, bounds=[0, 1]), np.random.default_rng(0).standard_normal((400, 2))
    problem = cp.Problem(cp.Maximize(cp.sum(x)), [factor @ (factor.T @ x) <= 1])
    assert "small" not in solve_unfinished(problem, max_iter=1).notes[0]


@pytest.mark.parametrize("curved", [False, True])
def test_a_few_exponential_cones_make_all_the_data_dearer(curved):
    returns, w = np.random.default_rng(0).standard_normal((900, 20)), cp.Variable(20)
    size = cp.sum(cp.log(w)) >= 0 if curved else cp.sum(w) == 1
    problem = cp.Problem(cp.Minimize(cp.norm1(returns @ w)), [size])
    assert (SMALL in cb.solve(problem).notes) != curved


def test_a_long_series_is_not_small_for_having_little_data():
    series, x = np.random.default_rng(0).standard_t(2, 4000), cp.Variable(4000)
    cost = cp.sum(cp.huber(x - series)) + 100 * cp.sum_squares(cp.diff(x, 2))
    result = cb.solve(problem := cp.Problem(cp.Minimize(cost)))
    assert SMALL not in result.notes
    assert result.value == pytest.approx(solve_directly(problem).value, rel=1e-6)


def test_cones_whose_lengths_alternate():
    def build():
        x, points = cp.Variable((6, 3)), np.random.default_rng(0).normal(size=(6, 3))
        rules = [
            cp.SOC(x[k, 0] + 1, x[k, 1 : 2 + k % 2] - x[k - 1, 1 : 2 + k % 2]) for k in range(6)
        ]
        return cp.Problem(cp.Minimize(cp.sum_squares(x - 3 * points)), rules)

    assert assert_matches_direct(build, tolerance=1e-3).algorithm == "one exact subproblem"


SIERRA = maros_data.DEFAULT_FOLDER.with_name("sierra.npz")


@pytest.mark.skipif(not SIERRA.exists(), reason="Netlib's SIERRA is absent")
def test_the_duals_of_an_lp_whose_entries_span_five_digits():
    data = np.load(SIERRA)
    A, cost = sp.csr_array((data["data"], (data["row"], data["col"]))), data["c"]
    x, cut = cp.Variable(len(cost)), A.shape[0] - int(data["equal"])
    rows = [A[:cut] @ x <= data["sides"][:cut], A[cut:] @ x == data["sides"][cut:]]
    assert cb.solve(cp.Problem(cp.Minimize(cost @ x), rows)).status == "optimal"
    y = np.concatenate([row.dual_value for row in rows])
    assert (np.abs(cost + y @ A) <= 1e-4 * (1 + np.abs(cost) + np.abs(y) @ abs(A))).all()
