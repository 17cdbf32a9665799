"""skfolio's models, by default and with method="bundle": ``python -m benchmarks.libraries``.

It needs skfolio, installed as docs/libraries.md says, and matplotlib.
"""

import warnings
from statistics import median
from time import perf_counter
from unittest.mock import patch

import cvxpy as cp
import numpy as np
from skfolio import RiskMeasure
from skfolio.datasets import load_sp500_dataset
from skfolio.optimization import MeanRisk, RiskBudgeting
from skfolio.preprocessing import prices_to_returns

import cvxbundle  # noqa: F401

from .harness import publish, ratio, seconds
from .kinds import market

BUNDLE = {"solver_params": {"method": "bundle"}}
DAYS, WINDOWS = 750, 3
MEASURES = [measure for measure in RiskMeasure if not measure.name.startswith(("ANNUAL", "GINI"))]


def timed_fit(model, returns):
    """Seconds in ``fit``, and in ``Problem.solve`` alone. NaN if it fails."""
    real, inside = cp.Problem.solve, []

    def solve(*arguments, **options):
        started = perf_counter()
        value = real(*arguments, **options)
        inside.append(perf_counter() - started)
        return value

    started = perf_counter()
    try:
        with patch.object(cp.Problem, "solve", solve):
            model.fit(returns)
    except cp.SolverError:
        return np.nan, np.nan
    return perf_counter() - started, sum(inside)


def paired(kind, measure, samples):
    """Ours and then the default on each sample, so that a drift in speed meets both."""
    both = BUNDLE, {}
    return np.array(
        [[timed_fit(kind(risk_measure=measure, **way), X) for way in both] for X in samples]
    )


def slowdown(kind, measure, windows):
    ours, theirs = paired(kind, measure, windows)[:, :, 0].T
    if np.isnan(ours).any():
        return "fails"
    return "the default fails" if np.isnan(theirs).all() else f"{np.nanmedian(ours / theirs):.1f}"


def twenty_assets():
    returns = prices_to_returns(load_sp500_dataset())[::-1]
    windows = [returns[k * DAYS : (k + 1) * DAYS][::-1] for k in range(WINDOWS)]
    slowdown(MeanRisk, RiskMeasure.CVAR, windows)  # it pays for late imports
    rows = [
        [m.name.lower(), *(slowdown(kind, m, windows) for kind in (MeanRisk, RiskBudgeting))]
        for m in MEASURES
    ]
    publish("libraries.md", "twenty", ["risk measure", "MeanRisk", "RiskBudgeting"], rows)


def five_hundred_assets():
    markets, rows = [market(np.random.default_rng(seed), 2500, 500) for seed in range(3)], []
    for measure in (RiskMeasure.VARIANCE, RiskMeasure.CVAR):
        ours, theirs = paired(MeanRisk, measure, markets)[:, :, 1].T
        speedup = ratio(median(np.divide(theirs, ours)))
        rows.append([measure.name.lower(), seconds(median(ours)), seconds(median(theirs)), speedup])
    publish("libraries.md", "large", ["risk measure", "bundle", "default", "speed-up"], rows)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    twenty_assets()
    five_hundred_assets()
