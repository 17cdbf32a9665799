"""Compare a bundle solve with a direct one."""

import multiprocessing
import os
import warnings

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp

import cvxbundle as cb
from cvxbundle.cvxpy_internals import stored_value
from cvxbundle.session import Session
from cvxbundle.strategy.attempt import Policy

TIGHT = dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), 1e-11)


def solve_directly(problem):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            problem.solve(solver="CLARABEL", **TIGHT)
        except cp.SolverError:
            problem.solve(solver="CLARABEL", warm_start=False)
    return problem


def solve_unfinished(problem, *args, **options):
    """For runs that are meant to end at a limit, which warns."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Solution may be inaccurate")
        return cb.solve(problem, *args, **options)


def two_workers():
    """A client. Where it can, it forks its workers from a process that has done the imports."""
    distributed, dask = pytest.importorskip("distributed"), pytest.importorskip("dask")
    if "forkserver" in multiprocessing.get_all_start_methods():
        dask.config.set({"distributed.worker.multiprocessing-method": "forkserver"})
        distributed.utils.get_mp_context().set_forkserver_preload(["distributed", "cvxbundle"])
    settings = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    return distributed.Client(n_workers=2, silence_logs=50, **settings)


def solve_and_lose_a_worker(problem, **options):
    """On a cluster of two, one of which is killed after the second iteration."""
    with two_workers() as client:

        def lose_one(iterate):
            if iterate.iteration == 2:
                holder = next(worker for worker, keys in client.has_what().items() if keys)
                os.kill(client.run(os.getpid, workers=[holder])[holder], 9)

        return cb.solve(problem, callback=lose_one, **options)


def composite_of(problem, **policy):
    with np.errstate(all="ignore"):
        return Session(problem).decompose(Policy(**policy)).composite


def assert_close(ours, theirs, tolerance):
    if isinstance(theirs, list):
        for one, other in zip(ours, theirs, strict=True):
            assert_close(one, other, tolerance)
        return
    assert sp.issparse(ours) == sp.issparse(theirs)
    assert isinstance(ours, float) == isinstance(theirs, float)
    if sp.issparse(theirs):
        ours, theirs = ours.toarray(), theirs.toarray()
    assert np.shape(ours) == np.shape(theirs)
    scale = 1 + np.abs(theirs).max(initial=0)
    np.testing.assert_allclose(ours, theirs, rtol=0, atol=tolerance * scale)


def assert_matches_direct(
    build, *, direct=None, solution=True, duals=True, tolerance=2e-4, **options
):
    """Solve ``build()`` both ways. Turn off what the problem does not determine uniquely."""
    direct, problem = direct or solve_directly(build()), build()
    result = cb.solve(problem, **options)
    assert problem.status == result.status == "optimal", result
    assert abs(problem.value - direct.value) <= 1e-5 * abs(direct.value) + 1e-7
    if solution:
        for ours, theirs in zip(problem.variables(), direct.variables(), strict=True):
            assert_close(stored_value(ours), stored_value(theirs), tolerance)
    if duals:
        for ours, theirs in zip(problem.constraints, direct.constraints, strict=True):
            assert_close(ours.dual_value, theirs.dual_value, tolerance)
    return result


def regularised_least_squares(ridge=1.0, l1=0.05, samples=20, size=12, rows=4, seed=0):
    """The paper's problem, small. Returns a builder and the data."""
    rng = np.random.default_rng(seed)
    P, q = rng.standard_normal((samples, size)), rng.standard_normal(samples)
    A, b = rng.standard_normal((rows, size)), rng.standard_normal(rows)

    def build():
        x = cp.Variable(size)
        objective = cp.sum_squares(P @ x - q) / (2 * samples)
        objective += ridge * cp.sum_squares(x) if ridge else 0
        objective += l1 * cp.norm1(x) if l1 else 0
        return cp.Problem(cp.Minimize(objective), [A @ x == b])

    return build, (P, q, A, b)
