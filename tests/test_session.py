"""What is remembered between solves, or keyed by id, must still be true."""

import copy
import importlib
import pickle

import cvxpy as cp
import numpy as np
import pytest
from models import builder
from scipy.sparse.linalg import LinearOperator

import cvxbundle as cb

pytestmark = pytest.mark.usefixtures("either_size")


@pytest.mark.parametrize("side", [lambda e: e, lambda e: cp.geo_mean(cp.hstack([e, e]))])
def test_constraints_that_share_an_id(side):
    x = cp.Variable(2)
    first = side(x[0]) >= 1
    second = first.copy([cp.Constant(3), side(x[1])])
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x)), [first, second])
    assert problem.solve(method="bundle") == pytest.approx(10)
    np.testing.assert_allclose([first.dual_value, second.dual_value], [2, 6], rtol=1e-4)


def test_a_parameter_inside_a_perspective():
    x, s, centre = cp.Variable(), cp.Variable(nonneg=True), cp.Parameter(name="centre")
    problem = cp.Problem(cp.Minimize(cp.perspective(cp.square(x - centre) + 1, s)), [s == 2])
    with pytest.raises(cp.error.ParameterError, match="centre"):
        cb.solve(problem)
    for centre.value in (1, -3):
        assert cb.solve(problem).value == pytest.approx(2)
        assert x.value == pytest.approx(2 * centre.value, abs=1e-3)


def test_a_covariance_overwritten_in_place():
    rng = np.random.default_rng(0)
    x, covariance, buffer = cp.Variable(8), cp.Parameter((8, 8), PSD=True), np.empty((8, 8))
    problem = cp.Problem(cp.Minimize(cp.quad_form(x, covariance)), [cp.sum(x) == 1])
    for _ in range(3):
        buffer[:] = np.cov(rng.standard_normal((8, 30)))
        covariance.value = buffer
        assert cb.solve(problem).value == pytest.approx(1 / np.linalg.inv(buffer).sum())


def test_an_operator_that_changes_and_reuses_its_array():
    gains, out, x = np.ones(5), np.empty(5), cp.Variable(5)

    def apply(v):
        return np.multiply(gains, v.ravel(), out=out)

    product = cb.matvec(LinearOperator((5, 5), apply, apply, dtype=float), x - 1)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(product) + cp.sum_squares(x)))
    for gains[:] in (np.arange(1.0, 6), 0.5):
        assert cb.solve(problem).status == "optimal"
        np.testing.assert_allclose(x.value, gains**2 / (1 + gains**2), atol=1e-5)


@pytest.mark.parametrize("name", ["l1", "max", "geo_mean", "semidefinite", "parameters"])
@pytest.mark.parametrize("clone", [copy.deepcopy, lambda p: pickle.loads(pickle.dumps(p))])
def test_a_solved_problem_survives_copying(name, clone):
    problem = builder(name)()
    value = problem.solve(method="bundle")
    assert clone(problem).solve(method="bundle", warm_start=False) == pytest.approx(value)
    assert clone(problem).solve(solver="CLARABEL") == pytest.approx(value, rel=1e-5)


@pytest.mark.parametrize(
    "path",
    [
        *("result.Result", "result.Iterate", "result.Split", "result.SplitRow"),
        *("reporting.comparison.Comparison", "reporting.comparison.Run"),
        *("modeling.external.Oracle", "modeling.external.Matvec", "functions.cores.OperatorCore"),
    ],
)
def test_classes_that_pickles_name_stay_where_they_are(path):
    module, _, name = f"cvxbundle.{path}".rpartition(".")
    assert isinstance(getattr(importlib.import_module(module), name), type)
