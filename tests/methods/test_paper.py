"""With adaptive=False the iterates are the paper's."""

from itertools import product

import cvxpy as cp
import numpy as np
import pytest
from helpers import assert_matches_direct, regularised_least_squares, solve_unfinished

import cvxbundle as cb
from cvxbundle.methods.bundle import MODELS

pytestmark = pytest.mark.usefixtures("no_fallbacks")

METHODS = ("BDA", "BDA-P", "BDA-D", "BMM", "BMM-P", "BMM-D")
RHO = 0.3


def iterates(problem, method, count, **options):
    seen = []
    solve_unfinished(
        problem,
        method,
        adaptive=False,
        max_iter=count,
        eps_abs=0,
        eps_rel=0,
        callback=lambda it: seen.append(np.concatenate([it.x, it.v])),
        **options,
    )
    return np.array(seen)


class Quadratic:
    """The smooth test problem, its constants and its solution, all in closed form."""

    def __init__(self, ridge=1.0, samples=20):
        self.build, (P, q, self.A, self.b) = regularised_least_squares(ridge, 0, samples)
        self.H, self.g = P.T @ P / samples + 2 * ridge * np.eye(12), -P.T @ q / samples
        self.mu, self.beta = np.linalg.eigvalsh(self.H)[[0, -1]]
        self.norm, self.sigma = np.linalg.svd(self.A)[1][[0, -1]]
        kkt = np.block([[self.H, self.A.T], [self.A, np.zeros((4, 4))]])
        self.solution = np.linalg.solve(kkt, np.concatenate([-self.g, self.b]))

    def classical(self, count, c_p, c_d, rho, exact):
        x, v, seen = np.zeros(12), np.zeros(4), []
        for _ in range(count):
            matrix = (self.H if exact else c_p * np.eye(12)) + rho * self.A.T @ self.A
            side = -self.g if exact else c_p * x - self.H @ x - self.g
            x = np.linalg.solve(matrix, side - self.A.T @ (v - rho * self.b))
            v = v + (self.A @ x - self.b) / c_d
            seen.append(np.concatenate([x, v]))
        return np.array(seen)


ONE_PRIMAL, ONE_DUAL = {"primal_bundle_size": 1, "c_p": 6.0}, {"dual_bundle_size": 1, "c_d": 15.0}


@pytest.mark.parametrize("form", ["reduced", "full"])
@pytest.mark.parametrize(
    "method, options, c_d",
    [
        ("BDA", ONE_PRIMAL | ONE_DUAL, 15.0),
        ("BDA-P", ONE_PRIMAL | {"c_d": 15.0}, 15.0),
        ("BMM", ONE_PRIMAL | ONE_DUAL | {"rho": RHO}, 15.0),
        ("BMM-P", ONE_PRIMAL | {"rho": RHO}, 1 / RHO),
    ],
)
def test_one_cut_is_the_gradient_method_or_linearized_mm(method, options, c_d, form):
    data = Quadratic()
    expected = data.classical(15, 6.0, c_d, options.get("rho", 0.0), exact=False)
    found = iterates(data.build(), method, 15, subproblem=form, **options)
    np.testing.assert_allclose(found, expected, atol=1e-8)


@pytest.mark.parametrize("method, rho, c_d", [("BDA-D", None, 15.0), ("BMM-D", RHO, 1 / RHO)])
def test_one_cut_is_dual_ascent_or_mm(method, rho, c_d):
    data = Quadratic()
    found = iterates(data.build(), method, 15, dual_model="linear", rho=rho, c_d=c_d)
    np.testing.assert_allclose(found, data.classical(15, 0, c_d, rho or 0, exact=True), atol=1e-8)


def literal_run(model, rho, c_p, c_d, count, lower, upper):
    """Section 2 written out, with a fresh CVXPY problem for each update."""
    _, (P, q, A, b) = regularised_least_squares()
    size = {"linear": 1, "polyak": 1, "two-cut": 2}.get(model, 3)
    x, v, primal_cuts, dual_cuts, seen = np.zeros(12), np.zeros(4), [], [], []

    def f(x):
        return np.sum((P @ x - q) ** 2) / 40 + x @ x

    def step(cuts, floor, z, rest):
        slopes, levels = map(np.array, zip(*cuts[-size:], strict=True))
        top = cp.Variable()
        bundle = slopes @ z + levels <= top
        floors = [floor <= top] if "polyak" in model else []
        tight = {"eps_abs": 1e-9, "eps_rel": 1e-9, "max_iter": 10**5}
        cp.Problem(cp.Minimize(top + rest), [bundle, *floors]).solve(solver="OSQP", **tight)
        if model == "two-cut":
            cuts[:] = [(bundle.dual_value @ slopes, bundle.dual_value @ levels)]
        return z.value

    for _ in range(count):
        gradient = P.T @ (P @ x - q) / 20 + 2 * x
        primal_cuts.append((gradient, f(x) - gradient @ x))
        z = cp.Variable(12)
        rest = 0.05 * cp.norm1(z) + c_p / 2 * cp.sum_squares(z - x) + v @ (A @ z - b)
        x = step(primal_cuts, lower, z, rest + rho / 2 * cp.sum_squares(A @ z - b))
        r = A @ x - b
        dual_cuts.append((-r, -(f(x) + 0.05 * np.abs(x).sum() + rho / 2 * r @ r)))
        z = cp.Variable(4)
        v = step(dual_cuts, -upper, z, c_d / 2 * cp.sum_squares(z - v))
        seen.append(np.concatenate([x, v]))
    return np.array(seen)


@pytest.mark.sweep
@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
@pytest.mark.parametrize("form", ["reduced", "full"])
@pytest.mark.parametrize("method, rho", [("BDA", 0.0), ("BMM", RHO)])
@pytest.mark.parametrize("model", MODELS)
def test_both_forms_follow_the_paper_with_long_steps(model, method, rho, form):
    build, _ = regularised_least_squares()
    optimum = build().solve(solver="CLARABEL")
    # Steps this long make the older cuts and the Polyak bounds bind.
    c_p, c_d = (2.5, 12.0) if model == "linear" else (1.2, 2.0)
    options = {
        "primal_model": model,
        "dual_model": model,
        "c_p": c_p,
        "c_d": c_d,
        "rho": rho or None,
    }
    if "cutting" in model:
        options |= {"primal_bundle_size": 3, "dual_bundle_size": 3}
    if "polyak" in model:
        options |= {"f_lower_bound": 0.3, "dual_upper_bound": optimum + 0.01}
    found = iterates(build(), method, 8, subproblem=form, **options)
    expected = literal_run(model, rho, c_p, c_d, 8, 0.3, optimum + 0.01)
    np.testing.assert_allclose(found, expected, atol=1e-7)


def model_options(method, model):
    sides = {"primal_model": not method.endswith("D"), "dual_model": not method.endswith("P")}
    return {name: model for name, used in sides.items() if used}


@pytest.mark.parametrize("method, model", list(product(METHODS, MODELS)))
def test_every_method_and_model_converges_adaptively(method, model):
    build, _ = regularised_least_squares()
    result = assert_matches_direct(build, method=method, **model_options(method, model))
    assert result.method == method
    assert result.iterations <= 150


@pytest.mark.parametrize("adaptive", [True, False])
@pytest.mark.parametrize("solver", ["OSQP", "CLARABEL"])
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.sweep
def test_both_solvers_serve_every_method(method, solver, adaptive, capfd):
    build, _ = regularised_least_squares()
    assert_matches_direct(build, method=method, solver=solver, adaptive=adaptive)
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize("method", ["BDA", "BMM"])
def test_osqp_in_full_form(method):
    build, _ = regularised_least_squares()
    assert_matches_direct(build, method=method, solver="OSQP", subproblem="full")


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("method", ["BDA", "BMM"])
def test_linear_rate_of_bda_and_bmm(method, model):
    d = Quadratic()
    c_p = 3 * d.beta**2 / d.mu
    if method == "BDA":
        c_d, rho = 3 * d.norm**2 / d.mu, None
        alpha = d.sigma**2 / (6 * c_d * c_p) / 3
    else:
        c_d, rho = 1.5 / RHO, RHO
        alpha = 1 / 3 / (5 * c_p * c_d * (1 / d.sigma**2 + RHO / d.mu))
    z = iterates(d.build(), method, 30, c_p=c_p, c_d=c_d, rho=rho, **model_options(method, model))
    errors = (np.vstack([np.zeros(16), z]) - d.solution) ** 2 @ np.repeat([c_p, c_d], [12, 4])
    assert (errors[1:] <= (1 - alpha) * errors[:-1]).all()


@pytest.mark.parametrize("model", MODELS)
def test_linear_rate_of_bda_d(model):
    d = Quadratic()
    c_d = 2 * d.norm**2 / d.mu
    alpha = d.sigma**2 / (d.beta**2 * c_d) * d.mu / 2
    errors = (iterates(d.build(), "BDA-D", 30, c_d=c_d, dual_model=model) - d.solution) ** 2
    first, decay = d.solution[12:] @ d.solution[12:], (1 - alpha) ** np.arange(31)
    assert (errors[:, 12:].sum(1) <= decay[1:] * first).all()
    assert (errors[:, :12].sum(1) <= 2 * c_d / d.mu * decay[:-1] * first).all()


@pytest.mark.parametrize("model", MODELS)
def test_linear_rate_of_bmm_d_without_strong_convexity(model):
    d, rho = Quadratic(ridge=0, samples=10), 0.05
    alpha = rho / 2 * min(d.sigma**2 / d.beta, 1 / rho)
    z = iterates(d.build(), "BMM-D", 15, rho=rho, c_d=1 / rho, dual_model=model)
    first, decay = d.solution[12:] @ d.solution[12:], (1 + alpha) ** -np.arange(-1.0, 16)
    assert (((z - d.solution)[:, 12:] ** 2).sum(1) <= decay[2:] * first).all()
    assert (((z[:, :12] @ d.A.T - d.b) ** 2).sum(1) <= decay[:-2] * first / rho**2).all()


def test_the_last_iterate_is_returned_and_each_run_starts_at_zero():
    problem = Quadratic().build()
    first, second = (iterates(problem, "BMM", 3) for _ in range(2))
    np.testing.assert_array_equal(first, second)
    np.testing.assert_array_equal(problem.variables()[0].value, first[-1, :12])
    np.testing.assert_array_equal(problem.constraints[0].dual_value, first[-1, 12:])
    assert problem.status == "user_limit"


def test_a_warm_start_goes_on_from_x_and_v():
    problem, options = Quadratic().build(), ONE_PRIMAL | ONE_DUAL
    whole = iterates(problem, "BMM", 6, **options)
    iterates(problem, "BMM", 3, **options)
    np.testing.assert_allclose(iterates(problem, "BMM", 3, warm_start=True, **options), whole[3:])


@pytest.mark.parametrize("method", ["BDA", "BDA-P", "BDA-D"])
def test_bda_names_bmm_without_strong_convexity(method):
    build, _ = regularised_least_squares(ridge=0, samples=8)
    with pytest.raises(cp.SolverError, match="not strongly convex.*BMM"):
        build().solve(method=method)


def test_a_bound_that_cannot_be_derived_is_asked_for():
    x = cp.Variable(2)
    problem = cp.Problem(cp.Minimize(cp.sum(cp.exp(x)) + x[0]), [cp.sum(x) == 1])
    with pytest.raises(ValueError, match="Pass f_lower_bound"):
        cb.solve(problem, primal_model="polyak")
    with pytest.raises(ValueError, match="Pass c_p"):
        cb.solve(problem, "BMM", adaptive=False)
    with pytest.raises(ValueError, match="not a lower bound"):
        cb.solve(problem, primal_model="polyak", f_lower_bound=100)


@pytest.mark.parametrize("form", ["reduced", "full"])
@pytest.mark.parametrize("name, value, bound", [("c_p", 0.1, "beta"), ("c_d", 0.01, "1 / rho")])
def test_divergence_names_the_parameter_and_its_bound(name, value, bound, form):
    data, seen = Quadratic(), []
    number = data.beta if name == "c_p" else 1.0
    with pytest.raises(cp.SolverError, match=f"diverged.*{name} > {bound} = {number:.6g}"):
        cb.solve(
            data.build(),
            "BMM",
            adaptive=False,
            subproblem=form,
            primal_model="linear",
            dual_model="linear",
            rho=1.0,
            callback=seen.append,
            **{name: value},
        )
    assert len(seen) < 30
