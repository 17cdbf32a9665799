"""The time limit and Ctrl-C inside long steps, and the libraries that those steps call."""

import threading
import time
from functools import partial
from pathlib import Path
from types import SimpleNamespace

import cvxpy as cp
import numpy as np
import pytest
import scipy
import scipy.sparse as sp
from helpers import assert_matches_direct, solve_unfinished
from models import builder
from scipy.linalg import LinAlgError

import cvxbundle as cb
from cvxbundle import cvxpy_internals, interrupts
from cvxbundle.kkt import cholesky, sparse
from cvxbundle.linalg import blas, gram
from cvxbundle.linalg.linear import LinearMap
from cvxbundle.subproblems import backend


@pytest.fixture
def all_steps_are_long(monkeypatch):
    for module in (interrupts, cholesky, sparse):
        monkeypatch.setattr(module, "LONG_FLOPS", 0)


def general_factor(monkeypatch, B):
    monkeypatch.setattr(sparse, "BANDED_FLOPS", 0)
    monkeypatch.setattr(sparse, "NARROW_BAND", 0)
    factor = sparse.SparseCholesky(B, [])
    factor.load(B)
    return factor


def test_a_process_is_killed_at_the_limit():
    with interrupts.until(time.perf_counter() + 0.1), pytest.raises(interrupts.TimeUp):
        interrupts.in_process(partial(time.sleep, 600))


def test_a_process_that_fails_says_why():
    with pytest.raises(ChildProcessError, match="ZeroDivisionError"):
        interrupts.in_process(partial(divmod, 1, 0))


def test_a_cone_program_in_a_process_of_its_own(monkeypatch):
    monkeypatch.setattr(backend, "APART_ABOVE", 0)
    assert assert_matches_direct(builder("l1")).qps == 1


@pytest.mark.usefixtures("all_steps_are_long", "as_if_large", "no_fallbacks")
def test_steps_in_threads_give_the_same_answer():
    assert_matches_direct(builder("l1"))
    matrix = np.cov(np.random.default_rng(0).normal(size=(5, 20)))
    np.testing.assert_allclose(cholesky.cholesky(matrix)(matrix), np.eye(5), atol=1e-12)


@pytest.mark.usefixtures("all_steps_are_long", "as_if_large")
def test_a_sparse_factor_is_left_behind(monkeypatch):
    release, rng = threading.Event(), np.random.default_rng(0)
    A = sp.csr_array(rng.normal(size=(400, 600)) * (rng.random((400, 600)) < 0.01))
    x = cp.Variable(600, nonneg=True)
    problem = cp.Problem(cp.Minimize(cp.sum(x)), [A @ x == A @ rng.random(600)])
    monkeypatch.setattr(sparse, "BANDED_FLOPS", 0)
    monkeypatch.setattr(sparse, "FRONTAL_FLOPS", np.inf)
    with monkeypatch.context() as patch:
        patch.setattr(sparse, "_factored", lambda *_: release.wait(600))
        try:
            assert solve_unfinished(problem, time_limit=0.4).status == "user_limit"
        finally:
            release.set()
    assert cb.solve(problem).value == pytest.approx(problem.solve(solver="CLARABEL"), rel=1e-6)


def test_an_interrupted_gram_matrix_is_not_kept():
    array, weights = np.random.default_rng(0).normal(size=(40, 3)), np.ones(40)
    form = gram.Gram(LinearMap(sp.csr_array(array)))
    form(weights)
    weights = np.append(weights[:-2], [0, 5])
    with interrupts.until(0), pytest.raises(interrupts.TimeUp):
        form(weights)
    np.testing.assert_allclose(form(weights), array.T * weights @ array)


def test_a_zero_pivot_in_a_later_factor(monkeypatch):
    monkeypatch.setattr(sparse, "JITTERS", (0, 0))
    factor = general_factor(monkeypatch, sp.csr_array(np.ones((1, 3))))
    factor.factor(factor.entries(np.ones(3), np.ones(1), []))
    with pytest.raises(LinAlgError, match="pivot"):
        factor.factor(factor.entries(np.zeros(3), np.ones(1), []))


def test_osqp_in_a_value_function_hears_ctrl_c(monkeypatch):
    def interrupted(*_, **__):
        assert backend._OSQP_LOCK.locked()
        return SimpleNamespace(info=SimpleNamespace(status="interrupted"))

    y, p, x = cp.Variable(), cp.Parameter(), cp.Variable(value=2.0)
    inner = cp.Problem(cp.Minimize(cp.square(y)), [y >= p])
    term = cb.value_function(inner, {p: x}, solver="OSQP")
    assert term.value == pytest.approx(4, rel=1e-3)
    x.value = 3.0
    monkeypatch.setattr(cvxpy_internals.Compiled, "run", interrupted)
    with pytest.raises(KeyboardInterrupt):
        term.value  # noqa: B018


@pytest.mark.parametrize("method", ["bundle", "BMM", "BDA"])
def test_cvxpy_analyses_only_under_the_lock(method, monkeypatch):
    """In CVXPY 1.8, compiling in one thread changes what is constant in all others."""
    problem, held = builder("l1")(), []
    for name in ("is_dcp", "get_problem_data"):

        def spy(*args, real=getattr(cp.Problem, name), **options):  # noqa: B008
            held.append(cvxpy_internals.is_compiling())
            return real(*args, **options)

        monkeypatch.setattr(cp.Problem, name, spy)
    solve_unfinished(problem, method, max_iter=4)
    assert held and all(held)


def test_scipys_own_blas_is_found():
    if not list(Path(scipy.__file__).parents[1].glob("scipy.libs/*openblas*")):
        pytest.skip("this SciPy shares NumPy's BLAS")
    assert blas._pool("scipy").info() and blas._pool("numpy").info()
