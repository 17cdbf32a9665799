"""Small models that are solved many times. Each gives a problem, a Parameter and its values."""

import cvxpy as cp
import numpy as np

from .kinds import market, minimize


def heating_control(rng):
    rooms, steps = 6, 24
    walls = np.eye(rooms, k=1) + np.eye(rooms, k=-1)
    decay = 0.95 * np.eye(rooms) + 0.1 * (walls - np.diag(walls.sum(1)))
    now, heat = cp.Parameter(rooms), cp.Variable((steps, rooms), bounds=[0, 2])
    warmth = cp.Variable((steps + 1, rooms))
    cost = cp.sum_squares(warmth - 20) + cp.sum(rng.uniform(1, 4, steps) @ heat)
    problem = minimize(cost, warmth[0] == now, warmth[1:] == warmth[:-1] @ decay + heat)
    return problem, now, 18 + np.cumsum(0.3 * rng.standard_normal((50, rooms)), axis=0)


def rebalancing(rng):
    R, w, held = market(rng, 250, 25), cp.Variable(25, nonneg=True), cp.Parameter(25)
    cost = 4 * cp.quad_form(w, np.cov(R.T)) - R.mean(0) @ w + 1e-4 * cp.norm1(w - held)
    return minimize(cost, cp.sum(w) == 1), held, rng.dirichlet(np.ones(25), 50)


LOOPS = {build.__name__: build for build in (heating_control, rebalancing)}
