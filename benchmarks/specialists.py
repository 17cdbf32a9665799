"""Solvers that are made for one problem, on that problem and at our accuracy."""

from time import perf_counter

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from tqdm import tqdm

import cvxbundle  # noqa: F401

from .harness import isolated, publish, ratio, seconds
from .kinds import market, measurements, minimize, signal

SEEDS, ACCURACY = (0, 1, 2), 1e-5
TOLERANCES = 10.0 ** -np.arange(1, 11)


def lasso(rng):
    """Each model gives its problem, and the specialist as a function of its tolerance."""
    from skglm import Lasso

    X = measurements(rng, 3000, 1000)
    X = np.asfortranarray((X - X.mean(0)) / X.std(0))
    y, w = signal(rng, X[:, :50]), cp.Variable(1000)
    penalty = 0.01 * np.abs(X.T @ y).max() / len(y)
    problem = minimize(cp.sum_squares(X @ w - y) / (2 * len(y)) + penalty * cp.norm1(w))
    return problem, lambda tol: Lasso(penalty, tol=tol, fit_intercept=False).fit(X, y).coef_


def dense_logistic(rng):
    from skglm import SparseLogisticRegression

    X = measurements(rng, 8000, 300)
    X = np.asfortranarray((X - X.mean(0)) / X.std(0))
    y, w = np.sign(signal(rng, X[:, :40])), cp.Variable(300)
    problem = minimize(cp.mean(cp.logistic(-cp.multiply(y, X @ w))) + 2e-3 * cp.norm1(w))

    def specialist(tol):
        return SparseLogisticRegression(2e-3, tol=tol, fit_intercept=False).fit(X, y).coef_[0]

    return problem, specialist


def documents(rng, count=12_000, words=10_000, length=40):
    """Word counts by Zipf's law, and a label for each document."""
    chances = 1 / np.arange(20, words + 20)
    drawn = rng.choice(words, count * length, p=chances / chances.sum()).astype(np.int32)
    rows = np.arange(count, dtype=np.int32).repeat(length)
    X = sp.csr_array((np.ones(len(drawn)), (rows, drawn)), (count, words))
    scores = X @ (rng.standard_normal(words) * (rng.random(words) < 0.2))
    return X, np.sign(scores - np.median(scores) + rng.logistic(size=count))


def text_logistic(rng):
    from sklearn.linear_model import LogisticRegression

    X, y = documents(rng)
    w = cp.Variable(X.shape[1])
    problem = minimize(cp.sum(cp.logistic(-cp.multiply(y, X @ w))) + cp.norm1(w))
    settings = {"l1_ratio": 1, "solver": "liblinear", "fit_intercept": False, "random_state": 0}
    return problem, lambda tol: LogisticRegression(tol=tol, **settings).fit(X, y).coef_[0]


def cvar_limit(rng):
    import cvqp

    R, w = market(rng, 20_000, 200), cp.Variable(200, nonneg=True)
    mean, covariance, limit = R.mean(0), np.cov(R.T), 0.8 * np.sort(-R.mean(1))[-1000:].mean()
    cost = cp.quad_form(w, cp.psd_wrap(covariance)) - mean @ w
    problem = minimize(cost, cp.sum(w) == 1, cp.cvar(-R @ w, 0.95) <= limit)
    rows = np.vstack([np.ones(200), np.eye(200)])
    ends = np.append(1, np.zeros(200)), np.append(1, np.full(200, np.inf))

    def specialist(tol):
        settings = cvqp.Settings(abstol=tol / 10, reltol=tol, time_limit=20)
        return cvqp.solve(2 * covariance, -mean, -R, rows, *ends, 0.95, limit, settings=settings).x

    return problem, specialist


# The specialist, the model, and the specialist's default tolerance.
RACES = {
    "lasso, 3,000 x 1,000": ("skglm", lasso, 1e-4),
    "l1 logistic, 8,000 x 300": ("skglm", dense_logistic, 1e-4),
    "l1 logistic on word counts, 12,000 x 10,000": ("LIBLINEAR", text_logistic, 1e-4),
    "a CVaR limit, 20,000 x 200": ("cvqp", cvar_limit, 1e-3),
}


def timed(function, *arguments, **options):
    started = perf_counter()
    return function(*arguments, **options), perf_counter() - started


def error_of(problem, x, best):
    """The larger of the relative errors in the value and in the constraints."""
    problem.variables()[0].save_value(x)
    sizes = ((c, max(np.abs(side.value).max() for side in c.args)) for c in problem.constraints)
    violations = [np.max(constraint.violation()) / size for constraint, size in sizes]
    return max([abs(problem.objective.value / best - 1), *violations])


def race(build, default, seed):
    """Our time; the specialist's when accurate and at its default; and its two errors."""
    minimize(cp.norm1(cp.Variable(2) - 1)).solve(method="bundle")
    problem, specialist = build(np.random.default_rng(seed))
    best, ours = timed(problem.solve, method="bundle")
    specialist(default)  # skglm compiles its code
    rough, usual = timed(specialist, default)
    for tolerance in TOLERANCES:
        x, theirs = timed(specialist, tolerance)
        if (error := error_of(problem, x, best)) <= ACCURACY or theirs > 15:
            break
    return (
        ours if problem.status == "optimal" else np.inf,
        theirs,
        usual,
        error,
        error_of(problem, rough, best),
    )


def run(arguments):
    rows = []
    for name, (rival, build, default) in tqdm(RACES.items(), desc="specialists"):
        runs = np.array([isolated(race, build, default, seed) for seed in SEEDS])
        ours, theirs, usual, error, rough = np.median(runs, axis=0)
        speedup = ratio(np.median(runs[:, 1] / runs[:, 0]))
        rows.append(
            [
                name,
                seconds(ours),
                rival,
                f"{seconds(theirs)}, {error:.0e}",
                speedup,
                f"{seconds(usual)}, {rough:.0e}",
            ]
        )
    header = ["problem", "bundle", "specialist", "at equal accuracy", "speed-up", "at its default"]
    publish("benchmarks.md", "specialists", header, rows)
