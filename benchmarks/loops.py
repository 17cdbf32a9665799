"""Models that are solved many times. Each gives a problem, a Parameter and its values."""

import cvxpy as cp
import numpy as np

from .kinds import market, measurements, minimize, signal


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


def tail_frontier(rng):
    R, w, target = market(rng, 3000, 100), cp.Variable(100, nonneg=True), cp.Parameter()
    problem = minimize(cp.cvar(-R @ w, 0.95), cp.sum(w) == 1, R.mean(0) @ w >= target)
    return problem, target, np.linspace(*np.quantile(R.mean(0), [0.6, 0.95]), 20)


def risk_frontier(rng):
    R, w, limit = market(rng, 1500, 300), cp.Variable(300, nonneg=True), cp.Parameter(nonneg=True)
    risk = cp.norm(np.linalg.cholesky(np.cov(R.T)).T @ w)
    problem = minimize(-R.mean(0) @ w, cp.sum(w) == 1, risk <= limit)
    return problem, limit, R.mean(1).std() * np.linspace(0.6, 1.3, 20)


def margin_path(rng):
    X, w, penalty = measurements(rng, 2000, 80), cp.Variable(80), cp.Parameter(nonneg=True)
    margins = cp.multiply(np.sign(signal(rng, X)), X @ w + cp.Variable())
    problem = minimize(cp.sum(cp.pos(1 - margins)) / 2000 + penalty * cp.norm1(w))
    return problem, penalty, np.geomspace(0.3, 3e-3, 20)


def rolling_tail(rng):
    R, w, window = market(rng, 1400, 60), cp.Variable(60, nonneg=True), cp.Parameter((1000, 60))
    problem = minimize(cp.cvar(-window @ w, 0.95), cp.sum(w) == 1)
    return problem, window, [R[k : k + 1000] for k in range(0, 400, 20)]


def daily_shipping(rng):
    shipped, demand = cp.Variable((50, 100), nonneg=True), cp.Parameter(100)
    freight = np.linalg.norm(rng.random((50, 1, 2)) - rng.random((100, 2)), axis=2)
    rules = cp.sum(shipped, axis=1) <= rng.uniform(2, 3, 50), cp.sum(shipped, axis=0) >= demand
    problem = minimize(cp.sum(cp.multiply(freight, shipped)), *rules)
    return problem, demand, rng.uniform(0.8, 1.2, (20, 100))


PATHS = tail_frontier, risk_frontier, margin_path
LOOPS = {
    build.__name__: build
    for build in (heating_control, rebalancing, rolling_tail, daily_shipping, *PATHS)
}
