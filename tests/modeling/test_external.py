"""Python functions and linear operators inside a model."""

import subprocess
import sys

import cvxpy as cp
import numpy as np
import pytest
from helpers import assert_close, solve_directly
from scipy.sparse.linalg import LinearOperator
from scipy.special import expit

import cvxbundle as cb

rng = np.random.default_rng(0)
X, C = rng.standard_normal((60, 20)), rng.standard_normal((5, 20))


def softplus(z):
    return np.logaddexp(0, z).sum(), expit(z)


def native_softplus(z):
    return cp.sum(cp.logistic(z))


def operator(matrix):
    def refuse(block):
        raise AssertionError("the operator was applied to a matrix")

    return LinearOperator(matrix.shape, matrix.__matmul__, matrix.T.__matmul__, refuse, float)


def assert_same_solution(model, ours, native, **options):
    problems = []
    for part in (ours, native):
        objective, constraints = model(part, cp.Variable(20))
        problems.append(cp.Problem(cp.Minimize(objective), constraints))
    result, direct = cb.solve(problems[0], **options), solve_directly(problems[1])
    assert result.status == "optimal"
    assert result.value == pytest.approx(direct.value, rel=1e-6)
    assert_close(problems[0].variables()[0].value, direct.variables()[0].value, 1e-4)
    for one, other in zip(problems[0].constraints, direct.constraints, strict=True):
        assert_close(one.dual_value, other.dual_value, 1e-4)
    return result, problems[0]


TERM_MODELS = {
    "alone": lambda term, x: (term(X @ x - 1), []),
    "with a prox": lambda term, x: (2 * term(X @ x) + cp.norm1(x), [C @ x == 1, x <= 0.4]),
    "twice": lambda term, x: (term(X @ x) + term(-x) / 3 + cp.sum_squares(x), [C @ x >= 1]),
    "matrix": lambda term, x: (term(cp.reshape(X @ x, (6, 10), order="C")), [cp.sum(x) == 1]),
    "scalar": lambda term, x: (term(x[0]) + cp.sum_squares(x - 1), []),
    "with a cone": lambda term, x: (term(X @ x) + cp.max(x), [cp.SOC(x[0] + 1, x[1:]), C @ x == 1]),
}


@pytest.mark.parametrize("name", TERM_MODELS)
def test_oracle(name):
    result, problem = assert_same_solution(
        TERM_MODELS[name], lambda z: cb.oracle(softplus, z), native_softplus
    )
    assert result.iterations <= 150
    assert problem.objective.value == pytest.approx(problem.value)


@pytest.mark.parametrize("method", ["bundle", "BMM", "BMM-P", "BDA"])
def test_each_point_is_evaluated_once_and_counted(method):
    points = []

    def fun(z):
        points.append(z.tobytes())
        value, gradient = softplus(z)
        z[:] = 0  # the solver's own array must not be at risk
        return value, gradient

    def model(term, x):
        return term(X @ x) + cp.sum_squares(x), [C @ x == 1]

    result, _ = assert_same_solution(
        model, lambda z: cb.oracle(fun, z), native_softplus, method=method
    )
    assert len(set(points)) == len(points) == result.evaluations


def test_infinity_means_outside_the_domain():
    def barrier(z):
        return (np.inf, None) if z.min() <= 0 else (-np.log(z).sum(), -1 / z)

    def model(term, x):
        return term(x) + 40 * X[0] @ x, [cp.sum(x) == 1]

    assert_same_solution(model, lambda z: cb.oracle(barrier, z), lambda z: -cp.sum(cp.log(z)))


def test_no_point_in_the_domain():
    term = cb.oracle(lambda z: (np.inf, z), cp.Variable(2))
    with pytest.raises(cp.SolverError, match="Set each variable's .value"):
        cp.Problem(cp.Minimize(term)).solve(method="bundle")


@pytest.mark.parametrize(
    "answer, message",
    [
        (lambda z: z @ z, "must return a pair"),
        (lambda z: (z, z), "value of shape"),
        (lambda z: (z @ z, z[:, None]), r"gradient of shape \(3, 1\)"),
        (lambda z: (z @ z, None), "real gradient"),
        (lambda z: (np.nan, z), "NaN"),
        (lambda z: (0.0, z * np.nan), "NaN"),
        (lambda z: {}["key"], "raised KeyError"),
        (lambda z: (-z @ z, -2 * z), "not convex, or its gradient is wrong"),
        (lambda z: (np.cos(z).sum(), -np.sin(z)), "not convex"),
        (lambda z: (z @ z, 4 * z), "gradient is wrong"),
        (lambda z: (z @ z, z), "gradient is wrong"),
        (lambda z: (z @ z, 2.01 * z), "gradient is wrong"),
        (lambda z: (z @ z, 2 * z + [0.3, -0.3, 0]), "gradient is wrong"),
    ],
)
def test_a_faulty_function_is_named(answer, message):
    def my_loss(z):
        return answer(z)

    x = cp.Variable(3)
    objective = cb.oracle(my_loss, x) + 2 * cp.sum_squares(x - np.arange(3))
    with pytest.raises(cp.SolverError, match=rf"oracle\[my_loss\].*{message}"):
        cp.Problem(cp.Minimize(objective), [cp.sum(x) == 1]).solve(method="bundle")
    assert x.value is None


EXTERNAL = {
    "oracle": lambda x: cb.oracle(softplus, x),
    "matvec": lambda x: cp.sum_squares(cb.matvec(operator(X), x)),
}


@pytest.mark.parametrize("name", EXTERNAL)
def test_what_needs_a_closed_form_refuses_by_name(name):
    x = cp.Variable(20)
    problem = cp.Problem(cp.Minimize(EXTERNAL[name](x) + cp.sum_squares(x)), [C @ x == 1])
    for solver in (None, "CLARABEL", "SCS"):
        with pytest.raises(cp.SolverError, match='method="bundle"'):
            problem.solve(solver=solver)
    for method in ("BMM-D", "BDA-D"):
        with pytest.raises(cp.SolverError, match=f"{method} needs f in closed form, and {name}"):
            problem.solve(method=method)


def test_an_operator_may_lie_in_a_second_order_cone_but_in_no_other():
    def model(product, x):
        return cp.sum_squares(x - 1), [cp.sum_squares(product(X, x)) + x[0] <= 1]

    assert_same_solution(model, lambda M, x: cb.matvec(operator(M), x), cp.matmul)
    limit = cp.sum(cp.exp(cb.matvec(operator(X), cp.Variable(20)))) <= 1
    with pytest.raises(cp.SolverError, match="matvec.* needs a conic form"):
        cp.Problem(cp.Minimize(0), [limit]).solve(method="bundle")


@pytest.mark.parametrize("method", ["bundle", "BMM", "BDA"])
def test_matvec_in_terms_and_equalities(method):
    def model(product, x):
        objective = cp.sum(cp.huber(product(X, 2 * x + 1))) + 20 * cp.sum_squares(x)
        return objective, [product(C, x) == 1, cp.sum(x) == 1, x >= -0.4]

    assert_same_solution(model, lambda M, x: cb.matvec(operator(M), x), cp.matmul, method=method)


def test_matvec_in_inequalities_and_nonsmooth_terms():
    def model(product, x):
        return cp.norm1(product(X, x) - 1) + cp.sum_squares(x), [product(C, x) >= 1]

    assert_same_solution(model, lambda M, x: cb.matvec(operator(M), x), cp.matmul)


def test_inconsistent_operator_equalities():
    x = cp.Variable(20)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x)), [cb.matvec(operator(X), x) == 1])
    assert cb.solve(problem, max_iter=200).status == "infeasible"


@pytest.mark.parametrize(
    "make, message",
    [
        (lambda x: cb.oracle(3, x), "must be a function"),
        (lambda x: cb.oracle(softplus, cp.abs(x)), "must be affine"),
        (lambda x: cb.matvec("blur", x), "LinearOperator"),
        (lambda x: cb.matvec(operator(X.T), x), "vector of length 60"),
        (lambda x: cb.matvec(LinearOperator(X.shape, X.__matmul__), x), "no rmatvec"),
        (lambda x: cb.matvec(LinearOperator((20, 20), np.cumsum, np.cumsum), x), "transpose"),
    ],
)
def test_bad_arguments(make, message):
    with pytest.raises((TypeError, ValueError), match=message):
        make(cp.Variable(20))


def test_from_jax():
    jax = pytest.importorskip("jax")

    def fun(z):
        assert z.dtype == np.float64
        return jax.numpy.logaddexp(0, z).sum()

    for name in ("with a prox", "matrix"):
        assert_same_solution(
            TERM_MODELS[name], lambda z: cb.from_jax(jax.jit(fun), z), native_softplus
        )
    assert jax.numpy.ones(1).dtype == np.float32


def test_from_torch():
    torch = pytest.importorskip("torch")
    one = torch.ones((), requires_grad=True)

    def fun(z):
        assert z.dtype == torch.float64
        return one * torch.logaddexp(z, torch.zeros_like(z)).sum()

    with torch.no_grad():
        for name in ("with a prox", "matrix"):
            assert_same_solution(
                TERM_MODELS[name], lambda z: cb.from_torch(fun, z), native_softplus
            )
    assert torch.get_default_dtype() == torch.float32 and one.grad is None


def test_optional_packages_are_not_imported():
    names = {"jax", "torch", "dask", "distributed", "matplotlib", "tqdm"}
    code = f"import sys, cvxpy; new = {names} - set(sys.modules); import cvxbundle"
    code += "; print(new & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"
