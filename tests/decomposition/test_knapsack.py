"""Blocks in closed form, against the same blocks by the simplex method."""

import cvxpy as cp
import numpy as np
import pytest
from helpers import composite_of

from cvxbundle.decomposition.block_solver import BlockSolver
from cvxbundle.decomposition.knapsack import Knapsack
from cvxbundle.decomposition.ties import priced


@pytest.mark.parametrize("relation", ["__le__", "__ge__", "__eq__"])
@pytest.mark.parametrize("kind", ["simplex", "boxed", "mixed signs", "some unbounded", "tied"])
def test_values_and_multipliers(relation, kind):
    rng, shape = np.random.default_rng(0), (30, 5)
    gains, upper = rng.uniform(0.5, 2, shape), rng.uniform(1, 2, shape)
    gains *= rng.choice([-1, 1], shape) if kind == "mixed signs" else 1
    if relation != "__ge__":
        upper[rng.random(shape) < {"simplex": 1, "some unbounded": 0.4}.get(kind, 0)] = np.inf
    Y = cp.Variable(shape, bounds=[np.full(shape, -0.5), upper])
    row = getattr(cp.sum(cp.multiply(gains, Y), axis=1), relation)(rng.uniform(0, 1, 30))
    problem = cp.Problem(cp.Minimize(0), [row, cp.sum(Y) <= 1])
    with np.errstate(all="ignore"):
        (blocks,) = priced(composite_of(problem), forced=True).families
        costs = rng.integers(-1, 2, shape) * gains if kind == "tied" else rng.normal(size=shape)
        ours, theirs = (
            solver.solve(costs, lambda _: None)
            for solver in (Knapsack.of(blocks), BlockSolver(blocks))
        )
    np.testing.assert_allclose(ours.bounds, theirs.bounds, atol=1e-9)
    np.testing.assert_allclose(ours.z, theirs.z, atol=1e-9)
    if kind != "tied":
        np.testing.assert_allclose(ours.y, theirs.y, atol=1e-9)
