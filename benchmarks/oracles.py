"""Evaluations to reach 1e-6, against SciPy, on smooth problems with equality constraints."""

import cvxpy as cp
import numpy as np
from scipy.optimize import LinearConstraint, minimize
from scipy.special import expit, logsumexp, softmax
from tqdm import tqdm

import cvxbundle as cb

from .harness import publish

TOLERANCE = 1e-6


def problems():
    rng = np.random.default_rng(0)
    for size in (20, 200):
        X, q = rng.standard_normal((10 * size, size)), rng.standard_normal(10 * size)
        A, b = rng.standard_normal((size // 10, size)), rng.standard_normal(size // 10)
        mixed = X * np.geomspace(1, 1 / 30, size)

        def logistic(x, X=X):
            return np.logaddexp(0, X @ x).mean(), expit(X @ x) @ X / len(X)

        def log_sum_exp(x, X=X, q=q):
            return logsumexp(X @ x + q), softmax(X @ x + q) @ X

        def stretched(x, X=mixed, q=q):
            return np.mean((X @ x - q) ** 2), 2 * (X @ x - q) @ X / len(X)

        yield f"logistic, n = {size}", logistic, A, b
        yield f"log-sum-exp, n = {size}", log_sum_exp, A, b
        yield f"least squares, condition 900, n = {size}", stretched, A, b


def by_bundle(fun, A, b):
    x = cp.Variable(A.shape[1])
    cp.Problem(cp.Minimize(cb.oracle(fun, x)), [A @ x == b]).solve(method="bundle")


def by_scipy(method, **options):
    def solve(fun, A, b):
        rows, settings = LinearConstraint(A, b, b), {"maxiter": 3000, **options}
        minimize(fun, np.zeros(A.shape[1]), (), method, True, constraints=rows, options=settings)

    return solve


SOLVERS = {
    "bundle": by_bundle,
    "trust-constr": by_scipy("trust-constr", gtol=1e-10, xtol=1e-14),
    "SLSQP": by_scipy("SLSQP", ftol=1e-14),
}


def calls_of(solve, fun, A, b):
    """The value and the violation at each call."""
    calls = []

    def recorded(x):
        value, gradient = fun(x)
        calls.append((value, np.abs(A @ x - b).max()))
        return value, gradient

    solve(recorded, A, b)
    return np.array(calls).T


def run(arguments):
    rows = []
    for label, fun, A, b in tqdm(list(problems()), desc="oracles"):
        runs = [calls_of(solve, fun, A, b) for solve in SOLVERS.values()]
        optimum = min(values[violations < 1e-9].min(initial=np.inf) for values, violations in runs)
        good = [(abs(v / optimum - 1) <= TOLERANCE) & (off <= TOLERANCE) for v, off in runs]
        counts = [hits.argmax() + 1 if hits.any() else "never" for hits in good]
        rows.append([label, f"{counts[0]} ({len(good[0])})", *counts[1:]])
    publish("benchmarks.md", "oracles", ["problem", *SOLVERS], rows)
