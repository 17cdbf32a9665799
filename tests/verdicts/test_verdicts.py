"""Known answers, infeasible and unbounded problems, and problems that tempt a false verdict."""

import cvxpy as cp
import numpy as np
import pytest
from helpers import solve_unfinished
from scipy.optimize import nnls

import cvxbundle as cb
from cvxbundle.subproblems.full import FullForm

rng = np.random.default_rng(0)
WIDE, TALL = rng.standard_normal((40, 80)), rng.standard_normal((300, 80))


def solved(objective, constraints=(), **options):
    problem = cp.Problem(objective, list(constraints))
    problem.solve(method="bundle", **options)
    assert problem.status == "optimal"
    return problem


@pytest.mark.usefixtures("either_size")
def test_linear_program_on_the_simplex():
    x = cp.Variable(2)
    problem = solved(cp.Minimize(x[0] + 2 * x[1]), [cp.sum(x) == 1, x >= 0])
    np.testing.assert_allclose(x.value, [1, 0], atol=1e-8)
    assert problem.constraints[0].dual_value == pytest.approx(-1)


def test_constants_on_the_left():
    x = cp.Variable(2)
    constraints = [x[0] - x[1] + 2 == 0, 3 * x[0] + 3 * x[1] + 3 == 0]
    assert solved(cp.Minimize(cp.sum_squares(x) + 5), constraints).value == pytest.approx(7.5)
    np.testing.assert_allclose(x.value, [-1.5, 0.5], atol=1e-6)
    np.testing.assert_allclose([c.dual_value for c in constraints], [2, 1 / 3], atol=1e-6)


@pytest.mark.parametrize("curvature", [1e-4, 1e-10, 1e-16])
@pytest.mark.usefixtures("either_size")
def test_distant_maximum(curvature):
    x = cp.Variable()
    assert solved(cp.Maximize(x - curvature * x**2)).value == pytest.approx(0.25 / curvature)
    assert x.value == pytest.approx(0.5 / curvature)


@pytest.mark.usefixtures("either_size")
def test_redundant_rows():
    x = cp.Variable(3)
    once, twice = x[0] + x[1] == 2, 2 * x[0] + 2 * x[1] == 4
    solved(cp.Minimize(cp.sum_squares(x) / 2 - np.array([1, 2, 3]) @ x), [once, twice])
    np.testing.assert_allclose(x.value, [0.5, 1.5, 3], atol=1e-6)
    assert once.dual_value + 2 * twice.dual_value == pytest.approx(0.5)


@pytest.mark.parametrize("options", [{}, {"subproblem": "full"}])
def test_a_nonneg_variable_has_no_negative_entry(options):
    x = cp.Variable(80, nonneg=True)
    solved(cp.Minimize(cp.sum_squares(TALL @ x - TALL[:, 0] + 1)), [cp.sum(x) == 1], **options)
    assert x.value.min() >= 0


INFEASIBLE = {
    "crossed bounds": lambda x: (x[0], [x <= 0, x >= 1e-4]),
    "inconsistent rows": lambda x: (
        cp.sum_squares(x),
        [x[0] + x[1] == 1, 2 * x[0] + 2 * x[1] == 3],
    ),
    "barely inconsistent": lambda x: (cp.sum_squares(x), [cp.sum(x) == 1, cp.sum(x) == 1.0001]),
    "too many rows": lambda x: (cp.sum(cp.logistic(WIDE @ x)), [TALL @ x == 1]),
    "misses the box": lambda x: (cp.sum_squares(TALL @ x), [cp.sum(x) == 81, x >= 0, x <= 1]),
    "misses the ball": lambda x: (cp.sum_squares(x - 1), [cp.sum(x) == 20, cp.norm(x) <= 1]),
    "misses the domain": lambda x: (-cp.sum(cp.log(x)), [cp.sum(x) == -1]),
    "misses a dense domain": lambda x: (-cp.sum(cp.log(abs(WIDE) @ x)), [x <= -1]),
    "inequalities": lambda x: (cp.sum(x), [WIDE @ x >= 1, WIDE.sum(0) @ x <= 0]),
    "cones": lambda x: (cp.sum(x), [cp.norm1(x) <= 1, cp.SOC(x[0] - 2, x[1:])]),
    "exponential": lambda x: (cp.sum_squares(x), [cp.sum(cp.exp(x)) <= 1, x[0] == 1]),
    "constant": lambda x: (cp.sum_squares(x), [cp.Constant(1) <= 0]),
    "with a ray too": lambda x: (x[0], [x[1] + x[2] == 1, x[1] + x[2] == 2]),
}
UNBOUNDED = {
    "free": lambda x: (cp.sum(x), []),
    "linear program": lambda x: (-x[0], [x[0] == x[1], x >= 0]),
    "flat direction": lambda x: (cp.sum_squares(WIDE @ x) + x[0], [cp.sum(x) == 1]),
    "singular quad_form": lambda x: (cp.quad_form(x, cp.psd_wrap(WIDE.T @ WIDE)) + x[0], []),
    "weak l1": lambda x: (cp.norm1(x) - 1.01 * x[0], [x[1] == 1]),
    "huber": lambda x: (cp.sum(cp.huber(x)) - 3 * x[0], []),
    "logistic": lambda x: (cp.sum(cp.logistic(x)) + x[0] / 2, []),
    "exp": lambda x: (cp.sum(cp.exp(x)) + x[0], []),
    "cone": lambda x: (-x[0], [cp.SOC(x[0], x[1:])]),
}


def scaled_problem(model, scale, sense=1):
    x = cp.Variable(80)
    objective, constraints = model(scale * x)
    goal = cp.Minimize(objective / scale) if sense > 0 else cp.Maximize(-objective / scale)
    return cp.Problem(goal, constraints)


@pytest.mark.parametrize("scale, sense", [(1, 1), (1e-6, -1), (1e6, 1)])
@pytest.mark.parametrize("name", [*INFEASIBLE, *UNBOUNDED])
@pytest.mark.usefixtures("either_size")
def test_verdicts(name, scale, sense):
    problem = scaled_problem((INFEASIBLE | UNBOUNDED)[name], scale, sense)
    problem.variables()[0].value = np.ones(80)
    result = cb.solve(problem, warm_start=False)
    assert problem.status == ("infeasible" if name in INFEASIBLE else "unbounded")
    assert problem.value == sense * (np.inf if name in INFEASIBLE else -np.inf)
    assert problem.variables()[0].value is None
    assert result.iterations <= 100


@pytest.mark.parametrize("adaptive", [True, False])
@pytest.mark.parametrize("method", ["BDA", "BDA-D", "BMM", "BMM-P", "BMM-D"])
def test_named_methods_see_infeasibility(method, adaptive):
    result = cb.solve(scaled_problem(INFEASIBLE["inconsistent rows"], 1), method, adaptive=adaptive)
    assert result.status == "infeasible"
    assert result.iterations <= 100


def test_a_certificate_from_osqp():
    problem = scaled_problem(INFEASIBLE["inequalities"], 1)
    assert cb.solve(problem, solver="OSQP").status == "infeasible"


@pytest.mark.usefixtures("either_size")
def test_the_duals_of_an_infeasible_problem_are_its_certificate():
    x = cp.Variable(3)
    budget, floor = cp.sum(x) == -1, x >= 0
    cp.Problem(cp.Minimize(cp.sum_squares(x)), [budget, floor]).solve(method="bundle")
    assert budget.dual_value > 0
    np.testing.assert_allclose(floor.dual_value, budget.dual_value)


@pytest.mark.parametrize("name", ["inconsistent rows", "misses the box", "flat direction"])
@pytest.mark.usefixtures("as_if_large")  # a small problem gets its certificate before any limit
def test_a_limit_is_not_a_verdict(name):
    problem = scaled_problem((INFEASIBLE | UNBOUNDED)[name], 1)
    assert solve_unfinished(problem, max_iter=1).status == "user_limit"


@pytest.mark.parametrize("extra", [lambda x: 0, lambda x: cp.sum_squares(cp.pos(x[0] - x))])
def test_unbounded_without_a_ray_is_never_optimal(extra):
    x = cp.Variable(3)
    result = solve_unfinished(cp.Problem(cp.Minimize(extra(x) - cp.log(cp.sum(x) + 1))))
    assert result.status == "user_limit"
    assert "may be unbounded" in result.message


@pytest.mark.parametrize("options", [{}, {"method": "BMM-D"}, {"primal_model": "linear"}])
@pytest.mark.usefixtures("either_size")
def test_a_wild_warm_start_does_not_loosen_the_tolerances(options):
    x = cp.Variable(80, value=1e12 * WIDE[0])
    problem = cp.Problem(cp.Minimize(cp.sum_squares(TALL @ x - 1)))
    assert cb.solve(problem, **options).status == "optimal"
    assert problem.value == pytest.approx(np.linalg.lstsq(TALL, np.ones(300))[1][0])


TEMPTING = {
    "steep start": (lambda x: (cp.sum(cp.exp(x + 80)) - cp.sum(x), []), 162),
    "overflowing start": (lambda x: (cp.sum(cp.exp(x + 800)) - cp.sum(x), []), 1602),
    "start on a pole": (lambda x: (cp.sum(cp.inv_pos(x + 1e-12) + x), []), 4),
    "far offset": (lambda x: (cp.sum_squares(x - 1e7) + cp.square(x[0] - x[1] - 3), []), 3),
    "loose bounds": (lambda x: (x[0] - x[1], [x <= 1e15, x >= -1e15, x[0] - x[1] >= 1e-3]), 1e-3),
    "narrow valley": (lambda x: (1e8 * cp.square(x[0] - x[1]) + cp.square(x[0] - 1) + 1, []), 1),
    "far but bounded": (lambda x: (-x[0], [x[0] <= 1e9 * x[1], x[1] <= 1]), -1e9),
    "edge of the domain": (lambda x: (-cp.sum(cp.entr(x)), [x[0] == 0, x[1] == 1]), 0),
    "no interior": (lambda x: (-cp.sum(cp.entr(x)), [x[0] <= 0]), -1 / np.e),
    "flat minimum": (lambda x: (cp.sum((x - 3) ** 4), [x[0] == x[1]]), 0),
    "unattained": (lambda x: (cp.sum(cp.logistic(x)), []), 0),
    "zero": (lambda x: (cp.sum_squares(x), [x[0] == 2 * x[1]]), 0),
    "zero weight keeps its domain": (lambda x: (cp.sum(x) - 0 * cp.sum(cp.sqrt(x - 1)), []), 2),
}


@pytest.mark.parametrize("name", TEMPTING)
@pytest.mark.usefixtures("either_size")
def test_awkward_problems(name):
    model, value = TEMPTING[name]
    objective, constraints = model(cp.Variable(2))
    problem = solved(cp.Minimize(objective), constraints)
    assert problem.value == pytest.approx(value, rel=1e-5, abs=1e-8)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.usefixtures("either_size")
def test_row_scales_do_not_matter(seed):
    scales = 10 ** np.random.default_rng(seed).uniform(-6, 6, (2, 20))
    answers = []
    for equal, unequal in (scales, np.ones((2, 20))):
        x = cp.Variable(80)
        constraints = [
            (equal[:, None] * WIDE[:20]) @ x == equal,
            (unequal[:, None] * WIDE[20:]) @ x <= -unequal,
        ]
        solved(cp.Minimize(cp.sum_squares(TALL @ x) + cp.norm1(x)), constraints)
        duals = [equal * constraints[0].dual_value, unequal * constraints[1].dual_value]
        answers.append(np.concatenate([x.value, *duals]))
    np.testing.assert_allclose(*answers, rtol=1e-4, atol=1e-5)


@pytest.mark.parametrize("difference", [1e-4, 1e-6, 1e-7, 1e-8])
@pytest.mark.usefixtures("either_size")
def test_a_nearly_repeated_column_is_not_overlooked(difference):
    """The gradient is tiny long before the fit has used the difference between the two."""
    X = np.column_stack([TALL[:, :10], TALL[:, 0] + difference * TALL[:, 10]])
    y = TALL[:, 10] + TALL[:, 11]
    problem = cp.Problem(cp.Minimize(cp.sum_squares(X @ cp.Variable(11) - y)))
    solve_unfinished(problem)
    assert problem.value == pytest.approx(np.linalg.lstsq(TALL[:, :11], y)[1][0], rel=1e-5)


def test_a_problem_with_no_variables():
    assert solved(cp.Minimize(3), [cp.Constant(1) <= 2]).value == 3
    assert solved(cp.Maximize(3)).value == 3


@pytest.mark.parametrize("options", [{}, {"dual_model": "linear"}])
@pytest.mark.usefixtures("as_if_large")
def test_a_stall_switches_to_exact_f_and_says_so(options):
    """Convex regression. The reference is a nonnegative sum of ramps; Clarabel alone is 5% off."""
    size = 2000
    x, signal = cp.Variable(size), np.sin(np.linspace(0, 6, size))
    result = cb.solve(
        cp.Problem(cp.Minimize(cp.sum_squares(x - signal)), [cp.diff(x, 2) >= 0]), **options
    )
    ramps = np.maximum(np.arange(size)[:, None] - np.arange(size - 1), 0) / size
    basis = np.column_stack([np.ones(size), -np.ones(size), -ramps[:, 0], ramps])
    assert result.status == "optimal"
    assert result.value == pytest.approx(nnls(basis, signal, maxiter=10**5)[1] ** 2, rel=1e-5)
    # Naming a part of the method rules out the interior-point method.
    expected = "keeps f exact" if options else "interior-point"
    assert any(expected in note for note in result.notes)


def test_the_conic_check_charges_for_what_only_h_sees(monkeypatch):
    """The point is not quite the solver's, as after a projection, and costs more."""
    snapped = FullForm._snapped
    monkeypatch.setattr(FullForm, "_snapped", lambda form, x: snapped(form, x) + moved(x))
    data, x, y = np.random.default_rng(0).normal(size=(9, 3)), cp.Variable(3), cp.Variable(2)
    cost = cp.norm(data @ x) + cp.norm1(y - 7) + cp.abs(x[0] - 1) / 10

    def moved(point):
        return 1e-3 * np.isclose(point, 7)

    result = solve_unfinished(cp.Problem(cp.Minimize(cost)))
    assert result.status != "optimal" or result.value == pytest.approx(0.1, rel=1e-5)
