"""Models of nine kinds, spelt in many ways. A builder takes a generator and a size.

``size`` multiplies the rows of the data. Tests solve small copies against a direct solve.
"""

import cvxpy as cp
import numpy as np

MODELS = {}


def kind(name):
    def register(build):
        MODELS[build.__name__] = name, build
        return build

    return register


def measurements(rng, rows, columns):
    """Columns in a chain of correlation 0.7, with their own means and units."""
    X = rng.standard_normal((int(rows), columns))
    for j in range(1, columns):
        X[:, j] = 0.7 * X[:, j - 1] + 0.7 * X[:, j]
    return (X + rng.uniform(-2, 2, columns)) * 10 ** rng.uniform(-1, 1.5, columns)


def survey(rng, rows, questions=12, answers=8):
    """A dummy for every answer, so rank deficient, with many equal rows."""
    choices = rng.geometric(0.4, (int(rows), questions)).clip(max=answers) - 1
    return np.eye(answers)[choices].reshape(len(choices), -1)


def signal(rng, X, noise=1.0):
    clean = (X - X.mean(0)) @ (rng.standard_normal(X.shape[1]) / (X.std(0) + 1e-9))
    return clean / clean.std() * 3 + noise * rng.standard_t(4, len(X))


def market(rng, days, assets):
    factors = rng.standard_t(4, (int(days), 5)) @ rng.uniform(-0.3, 1, (5, assets))
    own = rng.standard_t(5, (int(days), assets)) * rng.uniform(0.6, 2, assets)
    return 0.006 * (factors + own) + rng.uniform(0, 1e-3, assets)


def minimize(objective, *constraints):
    return cp.Problem(cp.Minimize(objective), list(constraints))


@kind("kinks")
def median_on_dummies(rng, size=1.0):
    X = survey(rng, 8000 * size)
    w, intercept = cp.Variable(X.shape[1]), cp.Variable()
    return minimize(cp.norm1(X @ w + intercept - np.round(signal(rng, X))))


@kind("kinks")
def split_residuals(rng, size=1.0):
    X = measurements(rng, 5000 * size, 80)
    w, over, under = (
        cp.Variable(80),
        cp.Variable(len(X), nonneg=True),
        cp.Variable(len(X), nonneg=True),
    )
    cost = cp.mean(0.25 * over + 0.75 * under) + 1e-3 * cp.norm1(w)
    return minimize(cost, over - under == signal(rng, X) - X @ w)


@kind("kinks")
def tube_regression(rng, size=1.0):
    X, w = measurements(rng, 4000 * size, 100), cp.Variable(100)
    return minimize(cp.sum(cp.pos(cp.abs(X @ w - signal(rng, X)) - 0.3)) + cp.sum_squares(w))


@kind("kinks")
def wide_margin(rng, size=1.0):
    X = measurements(rng, 300 * size**0.5, int(3000 * size**0.5))
    w, bias, labels = cp.Variable(X.shape[1]), cp.Variable(), np.sign(signal(rng, X))
    return minimize(cp.sum(cp.pos(1 - cp.multiply(labels, X @ w + bias))) + 20 * cp.norm1(w))


@kind("kinks")
def pixel_classes(rng, size=1.0):
    rows = int(1500 * size)
    labels = rng.integers(4, size=rows)
    ink = rng.random((4, 64))[labels] * 0.6 + 0.1
    X = rng.integers(1, 17, (rows, 64)) * (rng.random((rows, 64)) < ink * 0.6)
    W, right = cp.Variable((64, 4)), np.eye(4)[labels]
    scores = X @ W
    loss = cp.max(scores + 1 - right, axis=1) - cp.sum(cp.multiply(right, scores), axis=1)
    return minimize(cp.sum(loss) + cp.sum_squares(W))


@kind("kinks")
def tiered_costs(rng, size=1.0):
    X, w = measurements(rng, 5000 * size, 60), cp.Variable(60)
    miss = X @ w - signal(rng, X)
    return minimize(cp.mean(cp.maximum(-2 * miss, 0.5 * miss, 3 * miss - 2)), cp.norm2(w) <= 1)


@kind("tails")
def worst_days(rng, size=1.0):
    R, w = market(rng, 6000 * size, 120), cp.Variable(120, bounds=[-0.05, 0.2])
    tail = cp.sum_smallest(R @ w, len(R) // 20) / (len(R) // 20)
    return cp.Problem(cp.Maximize(tail + R.mean(0) @ w), [cp.sum(w) == 1, cp.norm1(w) <= 1.5])


@kind("tails")
def two_tail_limits(rng, size=1.0):
    R, w = market(rng, 4000 * size, 80), cp.Variable(80)
    constraints = [cp.sum(w) == 1, w >= 0]
    for share in (0.1, 0.02):
        level, even = cp.Variable(), np.sort(-R.mean(1))[-int(share * len(R)) :].mean()
        constraints.append(level + cp.mean(cp.pos(-R @ w - level)) / share <= 0.9 * even)
    return cp.Problem(cp.Maximize(R.mean(0) @ w), constraints)


@kind("tails")
def envelope_by_hand(rng, size=1.0):
    X, w, width = measurements(rng, 6000 * size, 80), cp.Variable(80), cp.Variable()
    target = signal(rng, X)
    return minimize(width, X @ w - target <= width, target - X @ w <= width)


@kind("tails")
def drawdown_at_risk(rng, size=1.0):
    R, w = market(rng, 2000 * size, 150), cp.Variable(150, nonneg=True)
    drawdown = cp.Variable(len(R) + 1, nonneg=True)
    chain = [drawdown[1:] >= drawdown[:-1] - R @ w, drawdown[0] == 0]
    return minimize(cp.cvar(drawdown[1:], 0.9), cp.sum(w) == 1, *chain)


@kind("linear")
def matrix_game(rng, size=1.0):
    payoff = rng.standard_normal((int(900 * size), 500))
    mix = cp.Variable(500, nonneg=True)
    return cp.Problem(cp.Maximize(cp.min(payoff @ mix)), [cp.sum(mix) == 1])


@kind("linear")
def standard_form(rng, size=1.0):
    A = rng.random((250, 300 + int(2200 * size))) * 10 ** rng.uniform(-2, 2, (250, 1))
    x = cp.Variable(A.shape[1])
    return minimize(rng.uniform(1, 5, x.size) @ x, A @ x == A @ rng.random(x.size), x >= 0)


@kind("linear")
def packing(rng, size=1.0):
    use, x = rng.integers(0, 10, (int(2000 * size), 400)), cp.Variable(400, bounds=[0, 1])
    return cp.Problem(cp.Maximize(rng.integers(1, 20, 400) @ x), [use @ x <= use.sum(1) // 4])


@kind("linear")
def dantzig_selector(rng, size=1.0):
    X = rng.standard_normal((300, int(500 * size**0.5))) / np.sqrt(300)
    w, target = cp.Variable(X.shape[1]), X[:, :10].sum(1) + 0.02 * rng.standard_normal(300)
    return minimize(cp.norm1(w), cp.norm_inf(X.T @ (X @ w - target)) <= 0.05)


@kind("norms")
def robust_fit(rng, size=1.0):
    X, w = measurements(rng, 5000 * size, 300), cp.Variable(300)
    return minimize(cp.norm2(X @ w - signal(rng, X)) + 5 * cp.norm2(w))


@kind("norms")
def many_outputs(rng, size=1.0):
    X, W = measurements(rng, 600 * size, 120), cp.Variable((120, 12))
    Y = np.column_stack([signal(rng, X[:, :15]) for _ in range(12)])
    return minimize(cp.norm(X @ W - Y, "fro") + 3 * cp.sum(cp.norm(W, 2, axis=1)))


@kind("norms")
def mean_less_deviation(rng, size=1.0):
    R = market(rng, 2000 * size, 400)
    w, deviation = cp.Variable(400, nonneg=True), cp.Variable()
    spread = cp.norm((R - R.mean(0)) @ w) / np.sqrt(len(R)) <= deviation
    return cp.Problem(cp.Maximize(R.mean(0) @ w - 0.2 * deviation), [spread, cp.sum(w) == 1])


@kind("norms")
def scenario_fits(rng, size=1.0):
    w, sites = cp.Variable(100), [measurements(rng, 600 * size, 100) for _ in range(6)]
    return minimize(cp.max(cp.hstack([cp.norm(X @ w - signal(rng, X)) for X in sites])))


@kind("limits")
def tracking_error(rng, size=1.0):
    R, w = market(rng, 2000 * size, 400), cp.Variable(400, nonneg=True)
    active = R @ (w - 1 / 400)
    limits = [cp.sum_squares(active) / len(R) <= 1e-6, cp.norm1(w - 1 / 400) <= 1.2]
    return cp.Problem(cp.Maximize(R.mean(0) @ w), [cp.sum(w) == 1, *limits])


@kind("limits")
def false_alarm_limit(rng, size=1.0):
    X, w, bias = measurements(rng, 4000 * size, 80), cp.Variable(80), cp.Variable()
    positive = signal(rng, X) > 0
    misses = cp.mean(cp.logistic(-X[positive] @ w - bias)) + 1e-3 * cp.sum_squares(w)
    return minimize(misses, cp.mean(cp.logistic(X[~positive] @ w + bias)) <= 0.15)


@kind("limits")
def stress_weights(rng, size=1.0):
    X = measurements(rng, 10_000 * size, 30)
    p, even = cp.Variable(len(X)), np.full(len(X), 1 / len(X))
    constraints = [cp.sum(p) == 1, X.T @ p == X.mean(0), cp.sum(cp.kl_div(p, even)) <= 0.1]
    return cp.Problem(cp.Maximize(signal(rng, X) @ p), constraints)


@kind("limits")
def risk_parity(rng, size=1.0):
    assets = int(600 * size**0.5)
    covariance, w = np.cov(market(rng, 2 * assets, assets).T), cp.Variable(assets)
    return minimize(cp.quad_form(w, cp.psd_wrap(covariance)), cp.sum(cp.log(w)) >= 0)


@kind("smooth")
def raw_counts(rng, size=1.0):
    dummies = survey(rng, 4000 * size, questions=6)
    X = np.column_stack([dummies, np.arange(len(dummies)) % 730, np.ones(len(dummies))])
    counts, w = rng.poisson(np.exp(5.5 + 0.15 * signal(rng, X, 0.3))), cp.Variable(X.shape[1])
    return minimize(cp.sum(cp.exp(X @ w) - cp.multiply(counts, X @ w)))


@kind("smooth")
def market_impact(rng, size=1.0):
    n = int(1500 * size)
    F, w, held = 0.04 * rng.standard_normal((n, 30)), cp.Variable(n), np.full(n, 1 / n)
    risk = cp.sum_squares(F.T @ w) + rng.uniform(0.01, 0.1, n) @ cp.square(w)
    cost = cp.sum(5e-4 * cp.abs(w - held) + 0.03 * cp.abs(w - held) ** 1.5 + 1e-3 * cp.neg(w))
    return minimize(3 * risk + cost - 0.01 * rng.standard_normal(n) @ w, cp.sum(w) == 1)


@kind("smooth")
def soft_worst_case(rng, size=1.0):
    X, w = measurements(rng, 3000 * size, 60), cp.Variable(60)
    losses = cp.logistic(-cp.multiply(np.sign(signal(rng, X)), X @ w))
    return minimize(cp.log_sum_exp(0.3 * losses) + 1e-3 * cp.sum_squares(w))


@kind("smooth")
def echo_removal(rng, size=1.0):
    kernel, x = np.exp(-np.arange(150) / 30), cp.Variable(int(4000 * size))
    spikes = rng.exponential(5, x.size) * (rng.random(x.size) < 0.02)
    heard = np.convolve(kernel, spikes) + rng.standard_normal(x.size + 149)
    return minimize(cp.sum_squares(cp.convolve(kernel, x) - heard) + 5 * cp.norm1(x))


@kind("matrix")
def robust_pca(rng, size=1.0):
    n = int(90 * size**0.5)
    M = rng.standard_normal((n, 3)) @ rng.standard_normal((3, n))
    M += 10 * rng.standard_normal((n, n)) * (rng.random((n, n)) < 0.05)
    L, S = cp.Variable((n, n)), cp.Variable((n, n))
    return minimize(cp.normNuc(L) + cp.sum(cp.abs(S)) / np.sqrt(n), L + S == M)


@kind("matrix")
def reduced_rank(rng, size=1.0):
    inputs, outputs = int(60 * size**0.5), int(40 * size**0.5)
    X, B = rng.standard_normal((7 * inputs, inputs)), cp.Variable((inputs, outputs))
    Y = X @ rng.standard_normal((inputs, 3)) @ rng.standard_normal((3, outputs)) / 5
    Y += rng.standard_normal(Y.shape)
    return minimize(cp.sum_squares(X @ B - Y) / len(X) + 2 * cp.normNuc(B))


@kind("matrix")
def experiment_design(rng, size=1.0):
    V = rng.standard_normal((25, 25 + int(500 * size)))
    w = cp.Variable(V.shape[1], nonneg=True)
    return cp.Problem(cp.Maximize(cp.log_det(V @ cp.diag(w) @ V.T)), [cp.sum(w) == 1])


@kind("matrix")
def covariance_repair(rng, size=1.0):
    n = int(200 * size**0.5)
    noise, X = 0.2 * rng.standard_normal((n, n)), cp.Variable((n, n), PSD=True)
    guess = np.corrcoef(market(rng, n, n).T) + (noise + noise.T) / 2
    return minimize(cp.sum_squares(X - guess), cp.diag(X) == 1)


@kind("sparse")
def shipping(rng, size=1.0):
    n = int(200 * size**0.5)
    plan, demand = cp.Variable((n, n), nonneg=True), rng.uniform(0.5, 1.5, n)
    cost = cp.sum(cp.multiply(rng.random((n, n)), plan))
    return minimize(cost, cp.sum(plan, axis=0) == demand, cp.sum(plan, axis=1) <= 1.3)


@kind("sparse")
def reservoir(rng, size=1.0):
    days = int(10_000 * size)
    inflow = rng.gamma(2, 1 + 0.8 * np.sin(np.arange(days) / 58))
    release, stock = cp.Variable(days), cp.Variable(days + 1, bounds=[0, 60])
    cost = cp.sum_squares(cp.pos(2 - release)) + 0.1 * cp.norm1(cp.diff(release))
    return minimize(cost, cp.diff(stock) == inflow - release, stock[0] == 30, release >= 0)


@kind("small")
def small_allocation(rng, size=1.0):
    R, w = market(rng, 250, 15), cp.Variable(15, nonneg=True)
    return minimize(4 * cp.quad_form(w, np.cov(R.T)) - R.mean(0) @ w, cp.sum(w) == 1, w <= 0.3)


@kind("small")
def diet(rng, size=1.0):
    content, amounts = rng.gamma(1, 1, (12, 30)), cp.Variable(30, nonneg=True)
    return minimize(rng.uniform(1, 4, 30) @ amounts, content @ amounts >= 5, amounts <= 3)
