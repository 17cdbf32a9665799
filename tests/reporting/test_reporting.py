"""compare, displays, plots and the progress bar."""

import sys

import cvxpy as cp
import matplotlib
import numpy as np
import pytest
from helpers import regularised_least_squares
from models import builder

import cvxbundle as cb

matplotlib.use("Agg")
build, _ = regularised_least_squares()


def test_default_comparison():
    table = cb.compare(build()).to_dataframe()
    assert list(table.index) == ["bundle", "CLARABEL", "OSQP"]
    assert set(table.status) == {"optimal"}
    assert table.gap["CLARABEL"] == 0 and table.gap["bundle"] < 1e-6
    assert table.loc["bundle", ["violation", "primal_distance", "dual_distance"]].max() < 1e-4
    assert table.speedup["bundle"] == table.time[1:].min() / table.time["bundle"]


def test_osqp_is_left_out_where_it_does_not_apply():
    comparison = cb.compare(builder("logistic")(), ["BMM", "bmm-p"])
    assert [row["solver"] for row in comparison.rows] == ["BMM", "bmm-p", "CLARABEL"]


def test_failures_and_timeouts_are_rows():
    comparison = cb.compare(builder("logistic")(), ["BDA", "BMM"], ["<b>", "OSQP"], time_limit=1e-9)
    assert [row["status"] for row in comparison.rows] == ["error", "user_limit", "error", "error"]
    assert comparison.reference is None
    assert "not strongly convex" in str(comparison)
    assert "&lt;B&gt;" in comparison._repr_html_() and "<B>" not in comparison._repr_html_()


def test_an_infeasible_comparison():
    x = cp.Variable()
    comparison = cb.compare(cp.Problem(cp.Minimize(x), [x >= 1, x <= 0]))
    assert {row["status"] for row in comparison.rows} == {"infeasible"}
    assert not comparison.plot().lines[0].get_xdata().size


def test_a_bad_option_is_an_error_and_not_a_row():
    with pytest.raises(TypeError, match="max_iter"):
        cb.compare(build(), max_iters=3)


@pytest.mark.parametrize("solved", [False, True])
def test_compare_starts_cold_and_leaves_the_problem_as_found(solved):
    problem = build()

    def state():
        held = problem.variables()[0].value, problem.constraints[0].dual_value
        return [problem.status, problem.solver_stats, problem.solution, *held]

    if solved:
        problem.solve(method="bundle")
    before = state()
    comparison = cb.compare(problem)
    assert all(now is then for now, then in zip(state(), before, strict=True))
    assert comparison.rows[0]["iterations"] == cb.solve(build()).iterations


@pytest.mark.parametrize("x, column", [("iterations", "iteration"), ("time", "seconds")])
def test_plots_draw_the_history_on_the_given_axes(x, column):
    result, ax = cb.solve(build()), matplotlib.figure.Figure().subplots()
    assert result.plot(ax, x=x) is ax
    np.testing.assert_array_equal(ax.lines[2].get_xdata(), result.history[column])
    np.testing.assert_allclose(ax.lines[2].get_ydata(), result.history["gap"], atol=1e-15)
    assert len(cb.compare(build()).plot(x=x).lines) == (3 if x == "time" else 1)


def test_a_result_displays():
    result = cb.solve(build())
    for text in (repr(result), result._repr_html_()):
        assert "optimal" in text and f"{result.value:.10g}" in text


def test_progress_bar(capsys):
    cb.solve(build(), progress=True)
    assert "100%" in capsys.readouterr().err


@pytest.mark.parametrize(
    "module, extra, use",
    [
        ("matplotlib.pyplot", "plot", lambda: cb.solve(build()).plot()),
        ("tqdm.auto", "progress", lambda: cb.solve(build(), progress=True)),
        ("pandas", "pandas", lambda: cb.compare(build()).to_dataframe()),
        ("jax", "jax", lambda: cb.from_jax(sum, cp.Variable())),
        ("torch", "torch", lambda: cb.from_torch(sum, cp.Variable())),
    ],
)
def test_a_missing_extra_is_named(monkeypatch, module, extra, use):
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(ImportError, match=rf"cvxbundle\[{extra}\]"):
        use()
