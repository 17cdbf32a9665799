"""Totals that agree only to single precision are solved as if they agreed exactly."""

import cvxpy as cp
import numpy as np
import pytest
from helpers import solve_directly

import cvxbundle as cb


def shares(rng, size, precision):
    masses = np.exp(-10 * rng.random(size)).astype(precision)
    return masses / masses.sum()


def transport(rng, precision, limits=False, excess=0.0):
    a, b, P = shares(rng, 12, precision), shares(rng, 12, precision), cp.Variable((12, 12))
    rows = [P.sum(1) <= a if limits else P.sum(1) == a, P.sum(0) == b * precision(1 + excess)]
    return cp.sum(cp.multiply(rng.random(P.shape), P)), [*rows, P >= 0]


def barycentre(rng, precision):
    plans, centre = [cp.Variable((8, 8), nonneg=True) for _ in range(4)], cp.Variable(8)
    rows = [P.sum(0) == shares(rng, 8, precision) for P in plans]
    cost = sum(cp.sum(cp.multiply(rng.random((8, 8)), P)) for P in plans)
    return cost, rows + [P.sum(1) == centre for P in plans]


def table(rng, precision):
    known, X = rng.lognormal(3, 1, (9, 11)).astype(precision), cp.Variable((9, 11))
    rows = [X.sum(0) == known.sum(0), X.sum(1) == known.sum(1)]
    return cp.sum(cp.kl_div(X, rng.lognormal(3, 1, X.shape))), rows


def chain(rng, precision):
    flow, supplies = cp.Variable(401), np.zeros(400, precision)
    supplies[:20], supplies[-30:] = shares(rng, 20, precision), -shares(rng, 30, precision)
    return cp.sum_squares(flow), [cp.diff(flow) == supplies, flow[0] == 0, flow[-1] == 0]


MODELS = [transport, lambda *data: transport(*data, limits=True), barycentre, table, chain]


def problem_of(model, *arguments, seed=0, **options):
    cost, constraints = model(np.random.default_rng(seed), *arguments, **options)
    return cp.Problem(cp.Minimize(cost), constraints)


@pytest.mark.usefixtures("either_size")
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("model", MODELS)
def test_the_value_is_that_of_exact_totals(model, seed):
    rounded, exact = (problem_of(model, kind, seed=seed) for kind in (np.float32, np.float64))
    solve_directly(exact)
    result = cb.solve(rounded)
    assert result.status == "optimal" and result.value == pytest.approx(exact.value, rel=1e-5)
    for row in rounded.constraints:
        assert np.max(row.violation()) <= 1e-6 * max(1, np.abs(row.args[1].value).max())


@pytest.mark.parametrize("limits", [False, True])
def test_totals_that_really_differ_are_infeasible(limits):
    problem = problem_of(transport, np.float32, limits=limits, excess=1e-5)
    assert cb.solve(problem).status == "infeasible"
