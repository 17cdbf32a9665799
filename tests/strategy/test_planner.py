"""Which method runs, that it says so, and that no accelerator bears on a verdict."""

import pickle

import cvxpy as cp
import numpy as np
import pytest
from helpers import assert_matches_direct, solve_unfinished

import cvxbundle as cb
from cvxbundle.accelerators.momentum import Momentum
from cvxbundle.accelerators.polishing import Polishing
from cvxbundle.verdicts import criteria

rng = np.random.default_rng(0)
X, Y = rng.standard_normal((1500, 40)), rng.standard_normal(1500)
MODELS = {
    "cutting planes": lambda w: cp.sum(cp.logistic(X @ w - Y)) + cp.norm1(w),
    "interior point with crossover": lambda w: cp.norm1(X @ w - Y),
    "one exact subproblem": lambda w: cp.norm1(X[:50] @ w - Y[:50]),
    "exact subproblems": lambda w: (
        cp.norm1(X @ w - Y) + cp.xexp(cp.pos(w[0])) + 500 * cp.norm1(X[:400] @ w)
    ),
    "proximal bundle": lambda w: cb.oracle(lambda z: (abs(z).sum(), np.sign(z)), w[:3] - 1, False),
}


def model(algorithm):
    return cp.Problem(cp.Minimize(MODELS[algorithm](cp.Variable(40))))


@pytest.mark.parametrize("algorithm", MODELS)
@pytest.mark.usefixtures("no_fallbacks")
def test_the_result_and_the_log_say_what_ran(algorithm, capsys):
    method = "BMM-D" if algorithm == "exact subproblems" else "bundle"
    result = cb.solve(model(algorithm), method, verbose=True)
    assert (result.status, result.algorithm) == ("optimal", algorithm)
    assert (result.interior_point_steps > 0) == ("interior" in algorithm)
    assert (result.newton_steps > 0) == (
        algorithm in ("cutting planes", "interior point with crossover")
    )
    iterations, summary = capsys.readouterr().out.split("Iterations")[1].split("Summary")
    assert result.notes[0] in iterations and algorithm in summary
    assert f"{result.interior_point_steps} interior-point, {result.newton_steps} Newton" in summary


def test_a_result_that_was_pickled_without_the_counts():
    result = cb.solve(model("one exact subproblem"))
    for name in ("algorithm", "interior_point_steps", "newton_steps"):
        del vars(result)[name]
    loaded = pickle.loads(pickle.dumps(result))
    assert loaded.interior_point_steps is None and "Newton" not in repr(loaded).split("note")[0]


@pytest.mark.parametrize("failing", [True, False])
@pytest.mark.usefixtures("as_if_large")
def test_gain_along_a_flat_direction_is_seen_without_accelerators(failing, monkeypatch):
    """Two columns agree to 1e-7, so the gradient is tiny long before the value is right."""
    for kind, hook in ((Polishing, "points"), (Momentum, "after_step")):
        monkeypatch.setattr(kind, hook, (lambda *_: [][0]) if failing else lambda *_: ())
    if failing:  # then no cost may excuse the test
        monkeypatch.setattr(criteria, "DECREMENT_BUDGET", -np.inf)
    data = np.column_stack([X[:200, :3], X[:200, 0] + 1e-7 * Y[:200]])
    target = Y[:200] + X[:200, 5]
    result = solve_unfinished(
        cp.Problem(cp.Minimize(cp.sum_squares(data @ cp.Variable(4) - target))),
        "BMM",
        max_iter=60,
        eps_rel=1e-4,
    )
    best = np.linalg.lstsq(data, target)[1][0]
    assert result.status != "optimal" or result.value == pytest.approx(best, rel=1e-3)
    assert min(result.history["stationarity"]) < 1e-4


@pytest.mark.usefixtures("no_fallbacks")
@pytest.mark.parametrize(
    ("mix", "algorithm"),
    [(np.copy, "cutting planes"), (np.cumsum, "interior point with crossover")],
)
def test_a_curved_fit_on_correlated_columns_takes_interior_point_steps(mix, algorithm):
    def build():
        rng, w = np.random.default_rng(0), cp.Variable(40)
        X = np.apply_along_axis(mix, 1, rng.normal(size=(800, 40)))
        labels = np.sign(X[:, 5] - X[:, 20] + 3 * rng.logistic(size=800))
        return cp.Problem(
            cp.Minimize(cp.sum(cp.logistic(cp.multiply(labels, X @ w))) + cp.norm1(w))
        )

    assert assert_matches_direct(build).algorithm == algorithm
