"""Python functions with kinks or in constraints, against the same model written out."""

import pickle

import cvxpy as cp
import numpy as np
import pytest
from cvxpy.transforms import indicator
from cvxpy.transforms.partial_optimize import partial_optimize
from helpers import assert_close, solve_directly, solve_unfinished
from scipy.special import expit

import cvxbundle as cb
from benchmarks.nonsmooth_problems import PROBLEMS

pytestmark = pytest.mark.usefixtures("no_fallbacks")

rng = np.random.default_rng(0)
X, Y, C = rng.standard_normal((30, 6)), rng.standard_normal(30), rng.standard_normal((2, 6))


def absolute(z):
    return np.abs(z).sum(), np.sign(z)


def softplus(z):
    return np.logaddexp(0, z).sum(), expit(z)


OURS = (lambda z: cb.oracle(absolute, z, smooth=False), lambda z: cb.oracle(softplus, z))
NATIVE = (cp.norm1, lambda z: cp.sum(cp.logistic(z)))
MODELS = {
    "alone": lambda kinked, smooth, x: (kinked(X @ x - Y), []),
    "equalities and bounds": lambda kinked, smooth, x: (kinked(X @ x - Y), [C @ x == 1, x <= 0.3]),
    "two terms": lambda kinked, smooth, x: (
        kinked(X @ x - Y) + 3 * kinked(x) + cp.sum_squares(x - 1),
        [],
    ),
    "with a smooth one": lambda kinked, smooth, x: (
        kinked(x) + smooth(X @ x - Y),
        [cp.sum(x) == 1],
    ),
    "with a cone": lambda kinked, smooth, x: (
        kinked(X @ x - Y) + cp.norm2(x),
        [cp.SOC(x[0], x[1:] - 0.1)],
    ),
    "in a maximum": lambda kinked, smooth, x: (
        cp.maximum(kinked(X[:15] @ x - 1), kinked(X[15:] @ x + 1)),
        [],
    ),
    "kinked limit": lambda kinked, smooth, x: (C[0] @ x, [kinked(X @ x - Y) <= 30]),
    "smooth limit": lambda kinked, smooth, x: (cp.sum_squares(x - 1), [smooth(X @ x) + x[0] <= 23]),
    "indicator": lambda kinked, smooth, x: (C[0] @ x + indicator([kinked(X @ x - Y) <= 30]), []),
    "idle limit": lambda kinked, smooth, x: (
        cp.sum_squares(x - 1),
        [kinked(x) <= 50, cp.sum(x) == 1],
    ),
    "mixed limit": lambda kinked, smooth, x: (C[0] @ x, [kinked(x) + cp.sum_squares(x) <= 2]),
}


def build(name, terms):
    objective, constraints = MODELS[name](*terms, cp.Variable(6))
    return cp.Problem(cp.Minimize(objective), constraints)


@pytest.mark.parametrize("name", MODELS)
def test_values_duals_and_bounds(name):
    problem, direct = build(name, OURS), solve_directly(build(name, NATIVE))
    result = cb.solve(problem)
    assert (result.status, result.value) == ("optimal", pytest.approx(direct.value, rel=1e-5))
    assert direct.value - 1e-4 * abs(direct.value) <= result.bound <= direct.value
    assert (result.history["bound"] <= direct.value).all() and result.evaluations <= 120
    assert problem.objective.value == pytest.approx(result.value, rel=1e-6)
    for ours, theirs in zip(problem.constraints, direct.constraints, strict=True):
        assert np.max(ours.violation()) <= 1e-5
        assert_close(
            np.ravel(ours.dual_value[0] if isinstance(ours, cp.SOC) else ours.dual_value),
            np.ravel(theirs.dual_value[0] if isinstance(ours, cp.SOC) else theirs.dual_value),
            1e-4,
        )


@pytest.mark.sweep
@pytest.mark.parametrize("name, calls", [("maxquad", 70), ("rosen_suzuki", 45), ("l1hilb", 60)])
@pytest.mark.parametrize("scale", [1, 1e-5, 1e6])
def test_standard_problems(name, calls, scale):
    function, start, best = PROBLEMS[name]()
    x = cp.Variable(len(start), value=start / scale)
    result = cb.solve(cp.Problem(cp.Minimize(cb.oracle(function, scale * x, smooth=False))))
    assert result.status == "optimal" and result.evaluations <= calls
    assert result.bound <= best + 1e-7 and result.value == pytest.approx(best, rel=1e-5, abs=1e-6)


def test_a_function_that_was_declared_smooth(monkeypatch):
    monkeypatch.undo()  # this is a test of a fallback
    function, start, best = PROBLEMS["maxquad"]()
    result = cb.solve(cp.Problem(cp.Minimize(cb.oracle(function, cp.Variable(10, value=start)))))
    assert (result.status, result.value) == ("optimal", pytest.approx(best, rel=1e-5))
    assert any("declared smooth stalled on a kink" in note for note in result.notes)


def test_the_bound_holds_at_a_limit_and_is_shown(capsys):
    x = cp.Variable(6, bounds=[-2, 2])
    problem = cp.Problem(cp.Maximize(-OURS[0](X @ x - Y)))
    result = solve_unfinished(problem, max_iter=6, verbose=True)
    assert result.value < -solve_directly(build("alone", NATIVE)).value < result.bound < np.inf
    assert "bound" in capsys.readouterr().out
    assert [line.get_label() for line in result.plot().figure.axes[1].lines] == ["value", "bound"]


def test_the_bound_of_a_smooth_model():
    x = cp.Variable(6)
    fit = cp.Minimize(cp.sum_squares(X @ x - Y))
    result = cb.solve(cp.Problem(fit, [cp.abs(x) <= 0.1, cp.sum(x) == 0.3]))
    assert result.value - 1e-5 <= result.bound <= result.value
    rough = solve_unfinished(cp.Problem(fit), method="BMM", max_iter=1, warm_start=False)
    assert rough.bound == -np.inf
    least = np.linalg.lstsq(X, Y)[1][0]
    assert cb.solve(cp.Problem(fit)).bound <= least * (1 + 1e-12)


def test_shards_keep_their_own_cuts():
    def on_shard(w, shard):
        value, signs = absolute(shard[0] @ w - shard[1])
        return value, signs @ shard[0]

    shards = list(zip(np.split(X, 10), np.split(Y, 10), strict=True))
    result = cb.solve(
        cp.Problem(cp.Minimize(cb.sharded(on_shard, shards, cp.Variable(6), smooth=False)))
    )
    whole = cb.solve(build("alone", OURS))
    assert (
        result.value == pytest.approx(whole.value, rel=1e-5)
        and result.evaluations < whole.evaluations
    )


def test_a_limit_that_cannot_hold():
    x = cp.Variable(6)
    assert cb.solve(cp.Problem(cp.Minimize(x[0]), [OURS[0](X @ x - Y) <= 1])).status == "infeasible"


def test_an_unbounded_model_is_never_optimal():
    x = cp.Variable(6)
    result = solve_unfinished(cp.Problem(cp.Minimize(OURS[0](x) - 2 * x[0])))
    assert (result.status, result.bound) == ("user_limit", -np.inf)


def test_a_domain():
    def barrier(z):
        return (
            (np.inf, None) if z.min() <= 0 else (-np.log(z).min(), -np.eye(6)[z.argmin()] / z.min())
        )

    x = cp.Variable(6)
    problem = cp.Problem(
        cp.Minimize(cb.oracle(barrier, x, smooth=False)), [np.arange(1, 7) @ x == 1]
    )
    assert problem.solve(method="bundle") == pytest.approx(np.log(21), rel=1e-5)


def test_faults():
    x = cp.Variable(3, bounds=[-1, 2])
    concave = cb.oracle(lambda z: (-np.abs(z - 0.3).sum(), -np.sign(z - 0.3)), x, smooth=False)
    with pytest.raises(cp.SolverError, match="not convex"):
        cb.solve(cp.Problem(cp.Minimize(concave + cp.sum_squares(x - 1))))
    with pytest.raises(cp.SolverError, match="needs adaptive BMM"):
        cb.solve(cp.Problem(cp.Minimize(OURS[0](x))), "BDA")
    with pytest.raises(TypeError, match="smooth must be"):
        cb.oracle(absolute, x, smooth="no")


@pytest.mark.parametrize("package", ["jax", "torch"])
def test_automatic_subgradients(package):
    pytest.importorskip(package)
    term = getattr(cb, f"from_{package}")(
        lambda z: abs(z).sum(), X @ cp.Variable(6) - Y, smooth=False
    )
    best = solve_directly(build("alone", NATIVE)).value
    assert cp.Problem(cp.Minimize(term)).solve(method="bundle") == pytest.approx(best, rel=1e-5)


def length(z):
    return (z * z).sum() ** 0.5


@pytest.mark.parametrize("package", ["jax", "torch"])
@pytest.mark.parametrize("centre, weight", [(0, 1), (0, 9), (1e3, 1)])
def test_a_norm_at_its_kink_after_pickling(package, centre, weight):
    """The chain rule gives NaN there."""
    pytest.importorskip(package)
    x = cp.Variable(3, value=np.full(3, float(centre)))
    term = getattr(cb, f"from_{package}")(length, x - centre, smooth=False)
    problem = cp.Problem(cp.Minimize(weight * term + cp.sum_squares(x - centre - 1)))
    best = 3 - max(3**0.5 - weight / 2, 0) ** 2
    assert pickle.loads(pickle.dumps(problem)).solve(method="bundle") == pytest.approx(best, 1e-5)


def test_a_function_inside_partial_optimize():
    x, y = cp.Variable(2), cp.Variable(2)
    inner = partial_optimize(cp.Problem(cp.Minimize(OURS[0](x - y)), [y >= 1]), [y])
    with pytest.raises(cp.SolverError, match="inside partial_optimize"):
        cb.solve(cp.Problem(cp.Minimize(inner + cp.sum_squares(x))))
