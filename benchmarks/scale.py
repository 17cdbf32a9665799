"""Time and memory as the data grows, and the largest models."""

import resource
import sys
import tracemalloc
from time import perf_counter
from unittest.mock import patch

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from scipy.ndimage import gaussian_filter
from scipy.sparse.linalg import LinearOperator
from tqdm import tqdm

import cvxbundle as cb
from cvxbundle.linalg.cores import DenseCore
from cvxbundle.session import Session
from cvxbundle.strategy.attempt import Policy
from cvxbundle.subproblems.backend import Backend
from cvxbundle.subproblems.reduced import ReducedForm
from cvxbundle.subproblems.request import Cuts, Request

from . import families
from .harness import isolated, publish, seconds

MEGABYTE = 1e6
TIME_LIMIT = 120


def outcome(result):
    time = seconds(result.timings["total"])
    return time if result.status == "optimal" else f"{result.status} at {time}"


def data_bytes(problem):
    values = (constant.value for constant in problem.constants())
    return sum(12 * value.nnz if sp.issparse(value) else value.nbytes for value in values)


def footprint(build, *arguments):
    """Time, data and peak memory. Tracing slows a solve, so that takes a second one."""
    result = cb.solve(build(*arguments), time_limit=TIME_LIMIT)
    problem = build(*arguments)
    tracemalloc.start()
    cb.solve(problem, time_limit=20)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return [outcome(result), *(f"{size / MEGABYTE:.1f}" for size in (data_bytes(problem), peak))]


def process_peak():
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak * (1 if sys.platform == "darwin" else 1024) / MEGABYTE


def tall_logistic():
    problem, spent = families.logistic(20, features=500), [0.0]

    def clocked(product):
        def run(core, vector):
            started = perf_counter()
            result = product(core, vector)
            spent[0] += (perf_counter() - started) * (len(core.matrix) == 100_000)
            return result

        return run

    with patch.multiple(
        DenseCore, apply=clocked(DenseCore.apply), adjoint=clocked(DenseCore.adjoint)
    ):
        result = cb.solve(problem)
    share = spent[0] / result.timings["total"]
    return ["logistic, 100,000 x 500", outcome(result), f"{share:.0%} of it in the two products"]


def wide_lasso():
    time, data, peak = footprint(families.wide_lasso)
    return ["lasso, 500 x 100,000, 20 equalities", time, f"{peak} MB beyond {data} MB of data"]


def long_sparse():
    rng, size = np.random.default_rng(0), 100_000
    A = sp.random_array((size // 10, size), density=5 / size, rng=rng, format="csr")
    x, target = cp.Variable(size), cp.Parameter(size, value=rng.standard_normal(size))
    objective = cp.Minimize(cp.sum_squares(x - target) + 0.1 * cp.norm1(x))
    result = cb.solve(cp.Problem(objective, [A @ x == A @ rng.random(size), x >= 0]))
    label = "sparse, 100,000 variables and a Parameter that long"
    return [label, outcome(result), f"process peak {process_peak():.0f} MB"]


def loops():
    def split_time(size):
        x = cp.Variable(size + 1)
        objective = cp.Minimize(sum(cp.square(x[i] - i) for i in range(size)))
        problem = cp.Problem(objective, [x[i] + x[i + 1] <= 1 for i in range(size)])
        started = perf_counter()
        cb.decompose(problem)
        return seconds(perf_counter() - started)

    label = "decomposing 10,000 terms and 10,000 constraints written in a loop"
    return [label, split_time(10_000), f"{split_time(2500)} for a quarter as many"]


def deblurring(ridge):
    rng, side = np.random.default_rng(0), 256
    image = np.kron(rng.random((16, 16)).round(1), np.ones((16, 16))).ravel()

    def blur(pixels):
        return gaussian_filter(pixels.reshape(side, side), 2, mode="wrap").ravel()

    x, operator = cp.Variable(side**2), LinearOperator((side**2,) * 2, blur, blur, dtype=float)
    misfit = cp.sum_squares(cb.matvec(operator, x) - blur(image) - rng.normal(0, 0.01, side**2))
    constraints = [x >= 0, x <= 1, cp.sum(x) == image.sum()]
    problem = cp.Problem(cp.Minimize(misfit + ridge * cp.sum_squares(x)), constraints)
    result = cb.solve(problem, time_limit=60)
    label = f"deblurring 256 x 256 through `matvec`, bounds, a fixed total, ridge {ridge:g}"
    return [label, outcome(result), f"process peak {process_peak():.0f} MB"]


def paper_subproblem():
    rng, size = np.random.default_rng(0), 100_000
    problem = cp.Problem(cp.Minimize(cp.norm1(cp.Variable(size))))
    form = ReducedForm(Session(problem).decompose(Policy()).composite, Backend(), 15)
    cuts = Cuts(rng.standard_normal((15, size)), rng.standard_normal(15), np.ones(15) / 15)
    none = np.zeros(0)
    request = Request(rng.standard_normal(size), none, cuts, 1.0, 0.0, np.ones(size), none)
    started = perf_counter()
    steps = form.solve(request).effort
    label = "one BDA subproblem to full accuracy: l1, n = 100,000, 15 cuts"
    aside = f"{steps} QPs; the paper reports 0.1 to 0.2 s with FISTA on an Apple M3"
    return [label, seconds(perf_counter() - started), aside]


def run(arguments):
    rows = [
        [name, *isolated(footprint, build, 1), *isolated(footprint, build, 10)]
        for name, build in tqdm(families.FAMILIES.items(), desc="1x and 10x")
    ]
    header = ["model", "time", "data, MB", "extra, MB", "10x: time", "data, MB", "extra, MB"]
    publish("benchmarks.md", "scale", header, rows)
    cases = [(tall_logistic,), (wide_lasso,), (long_sparse,), (loops,), (deblurring, 1e-3)]
    cases += [(deblurring, 0), (paper_subproblem,)]
    rows = [isolated(*case) for case in tqdm(cases, desc="large models")]
    publish("benchmarks.md", "large", ["model", "time", "also"], rows)
