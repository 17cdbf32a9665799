"""Seeded benchmark models. Each builder returns a fresh problem; ``size`` multiplies its data."""

import cvxpy as cp
import numpy as np
import scipy.sparse as sp


def equalities(rng, x, count, point):
    A = rng.standard_normal((count, x.size))
    return A @ x == A @ point


def regression_data(rng, samples, features):
    X = rng.standard_normal((samples, features))
    return X, rng.standard_normal(features) / np.sqrt(features)


def classification_data(rng, samples, features):
    X, truth = regression_data(rng, samples, features)
    return X, truth, np.sign(X @ truth + 0.5 * rng.standard_normal(samples))


def logistic(size=1.0, seed=0, features=200, penalty=1e-3):
    rng = np.random.default_rng(seed)
    X, truth, labels = classification_data(rng, int(5000 * size), features)
    x = cp.Variable(features)
    loss = cp.sum(cp.logistic(-cp.multiply(labels, X @ x))) / len(X)
    return cp.Problem(cp.Minimize(loss + penalty * cp.norm1(x)), [equalities(rng, x, 10, truth)])


def kelly(size=1.0, seed=0):
    rng = np.random.default_rng(seed)
    drift = 0.02 * rng.standard_normal(100)
    returns = np.exp(drift + 0.3 * rng.standard_normal((int(10_000 * size), 100)))
    x = cp.Variable(100)
    growth = cp.sum(cp.log(returns @ x)) / len(returns)
    return cp.Problem(cp.Maximize(growth), [cp.sum(x) == 1, x >= 0])


def portfolio_data(size=1.0, seed=0):
    rng = np.random.default_rng(seed)
    n = int(2000 * np.sqrt(size))
    factors = rng.standard_normal((n, 30)) / np.sqrt(30)
    covariance = factors @ factors.T
    covariance[np.diag_indices(n)] += rng.uniform(0.1, 1.0, n)
    A = np.vstack([np.ones(n), rng.standard_normal((10, n))])
    return covariance, 0.01 * rng.standard_normal(n), A, A @ np.full(n, 1 / n)


def portfolio(size=1.0, seed=0):
    covariance, mean, A, b = portfolio_data(size, seed)
    x = cp.Variable(len(mean))
    risk = cp.quad_form(x, cp.psd_wrap(covariance))
    constraints = [cp.sum(x) == 1, A[1:] @ x == b[1:], x >= 0, x <= 0.05]
    return cp.Problem(cp.Minimize(risk - mean @ x), constraints)


def portfolio_by_factors(seed=0):
    """The same problem with the covariance as factors and a diagonal."""
    covariance, mean, A, b = portfolio_data(seed=seed)
    factors = np.random.default_rng(seed).standard_normal((len(mean), 30)) / np.sqrt(30)
    own, x = covariance.diagonal() - (factors**2).sum(axis=1), cp.Variable(len(mean))
    risk = cp.sum_squares(factors.T @ x) + cp.sum_squares(cp.multiply(np.sqrt(own), x))
    return cp.Problem(cp.Minimize(risk - mean @ x), [A @ x == b, x >= 0, x <= 0.05])


def huber(size=1.0, seed=0):
    rng = np.random.default_rng(seed)
    X, truth = regression_data(rng, int(5000 * size), 200)
    target = X @ truth + rng.standard_t(2, len(X))
    x = cp.Variable(200)
    loss = cp.sum(cp.huber(X @ x - target)) / len(X)
    return cp.Problem(cp.Minimize(loss + 1e-3 * cp.norm1(x)), [equalities(rng, x, 10, truth)])


def least_squares(P, q, A, b, penalty=1e-3):
    """The paper's objective."""
    x = cp.Variable(P.shape[1])
    loss = cp.sum_squares(P @ x - q) / (2 * len(P))
    return cp.Problem(cp.Minimize(loss + penalty * cp.norm1(x)), [A @ x == b])


def normal_data(samples, features, rows, seed):
    rng = np.random.default_rng(seed)
    shapes = [(samples, features), samples, (rows, features), rows]
    return [rng.standard_normal(shape) for shape in shapes]


def lasso_data(size=1.0, seed=0):
    P, q, A, b = normal_data(int(2000 * size), 1000, 100, seed)
    for column in range(1, 1000):
        P[:, column] = 0.9 * P[:, column - 1] + np.sqrt(1 - 0.9**2) * P[:, column]
    return P, q, A, b


def lasso(size=1.0, seed=0, penalty=1e-3):
    return least_squares(*lasso_data(size, seed), penalty)


def lasso_by_gram(seed=0):
    """The same problem with the Gram matrix formed beforehand."""
    (P, q, A, b), x = lasso_data(seed=seed), cp.Variable(1000)
    loss = cp.quad_form(x, cp.psd_wrap(P.T @ P)) - 2 * (q @ P) @ x + q @ q
    return cp.Problem(cp.Minimize(loss / (2 * len(P)) + 1e-3 * cp.norm1(x)), [A @ x == b])


def paper(size=1.0, seed=0):
    n = int(200 * np.sqrt(size))
    return least_squares(*normal_data(n, n, 3 * n // 4, seed))


def wide_lasso(size=1.0, seed=0):
    return least_squares(*normal_data(500, int(100_000 * size), 20, seed))


def softmax(size=1.0, seed=0):
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((int(2000 * size), 50))
    scores = X @ rng.standard_normal((50, 5)) / 4 + rng.gumbel(size=(len(X), 5))
    chosen = np.eye(5)[scores.argmax(axis=1)]
    W = cp.Variable((50, 5))
    loss = cp.sum(cp.log_sum_exp(X @ W, axis=1)) - cp.sum(cp.multiply(chosen, X @ W))
    objective = cp.Minimize(loss / len(X) + 1e-3 * cp.sum(cp.abs(W)))
    return cp.Problem(objective, [cp.sum(W, axis=1) == 0])


def group_lasso(size=1.0, seed=0):
    rng = np.random.default_rng(seed)
    X, truth = regression_data(rng, int(2000 * size), 500)
    truth[100:] = 0
    target = X @ truth + 0.5 * rng.standard_normal(len(X))
    x = cp.Variable(500)
    groups = sum(cp.norm2(x[start : start + 10]) for start in range(0, 500, 10))
    loss = cp.sum_squares(X @ x - target) / (2 * len(X))
    return cp.Problem(cp.Minimize(loss + 0.04 * groups), [equalities(rng, x, 10, truth)])


def total_variation(size=1.0, seed=0):
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((int(2000 * size), 500))
    truth = np.repeat(rng.standard_normal(20), 25) / 10
    target = X @ truth + rng.standard_normal(len(X))
    x = cp.Variable(500)
    loss = cp.sum_squares(X @ x - target) / (2 * len(X))
    limits = rng.standard_normal((50, 500))
    constraints = [cp.sum(x) == truth.sum(), limits @ x <= limits @ truth + 0.1]
    return cp.Problem(cp.Minimize(loss + 0.05 * cp.tv(x)), constraints)


def hinge(size=1.0, seed=0):
    rng = np.random.default_rng(seed)
    X, _, labels = classification_data(rng, int(5000 * size), 200)
    x = cp.Variable(200)
    loss = cp.sum(cp.pos(1 - cp.multiply(labels, X @ x))) / len(X)
    return cp.Problem(cp.Minimize(loss + 1e-2 * cp.sum_squares(x)), [cp.sum(x) == 0])


def network_flow(size=1.0, seed=0):
    """Flows on a square grid, with capacities and a quadratic cost."""
    rng = np.random.default_rng(seed)
    side = int(250 * np.sqrt(size))
    path = sp.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(side - 1, side))
    identity = sp.eye_array(side)
    incidence = sp.vstack([sp.kron(path, identity), sp.kron(identity, path)]).T.tocsr()
    edges = incidence.shape[1]
    flow = cp.Variable(edges)
    cost = rng.uniform(0.5, 2, edges) @ cp.square(flow) + rng.uniform(0, 1, edges) @ flow
    supply = incidence @ rng.uniform(0, 1, edges)
    return cp.Problem(cp.Minimize(cost), [incidence @ flow == supply, flow >= 0, flow <= 1])


FAMILIES = {
    build.__name__: build
    for build in (
        logistic,
        kelly,
        portfolio,
        huber,
        lasso,
        paper,
        softmax,
        group_lasso,
        total_variation,
        hinge,
        network_flow,
    )
}


def small_lasso():
    return least_squares(*normal_data(30, 20, 5, seed=0))


def sparse_lp(seed=0):
    rng = np.random.default_rng(seed)
    A = sp.diags_array(rng.uniform(0.5, 2, (3, 20_000)), offsets=[0, 1, 7], shape=(19_990, 20_000))
    x = cp.Variable(20_000)
    constraints = [A.tocsr()[::2] @ x == 1, x >= 0]
    return cp.Problem(cp.Minimize(rng.uniform(0, 1, 20_000) @ x), constraints)


def denoising():
    rng = np.random.default_rng(0)
    signal = np.repeat(rng.standard_normal(100), 1000) + rng.standard_normal(100_000)
    x = cp.Variable(100_000)
    return cp.Problem(cp.Minimize(cp.sum_squares(x - signal) + 5 * cp.tv(x)))


def max_cut():
    weights = np.random.default_rng(0).standard_normal((40, 40))
    X = cp.Variable((40, 40), PSD=True)
    return cp.Problem(cp.Minimize(cp.sum(cp.multiply(weights, X))), [cp.diag(X) == 1])


# Small, sparse or conic: the ground of the direct solvers.
UNFAVOURABLE = {build.__name__: build for build in (small_lasso, sparse_lp, denoising, max_cut)}
