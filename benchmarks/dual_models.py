"""What the model of the dual function earns: rounds of prices, for each of the paper's models.

The paper's dual step is ``v+ = argmax model(v) - c_d |v - v_k|^2 / 2``, here with ``v >= 0``.
"""

import cvxpy as cp
import numpy as np

import cvxbundle as cb
from cvxbundle.decomposition import price_sample
from cvxbundle.methods.bundle import Bundle, Model
from cvxbundle.session import Session
from cvxbundle.strategy.attempt import Policy

from .harness import publish
from .prices import cold_stores, parcels, workshops

GAP, MOST_ROUNDS = 1e-5, 150
PROBLEMS = {
    "4,000 parcels, 15 prices": lambda: parcels(np.random.default_rng(0), 1.0, 4000),
    "150 workshops, 8 prices": lambda: workshops(np.random.default_rng(0), 1.0, 150),
    "60 cold stores, 24 prices": lambda: cold_stores(np.random.default_rng(0), 1.0, 60, 24),
}
MODELS = {
    "one cut (dual ascent)": ("linear", 1),
    "Polyak": ("polyak", 1),
    "two-cut": ("two-cut", 2),
    "10 cuts": ("cutting-plane", 10),
    "Polyak with 10 cuts": ("polyak-cutting-plane", 10),
}


def negated_dual(problem):
    """-q and a subgradient, as a function of the scaled prices; and how many of those there are."""
    policy = Policy(split=(problem.constraints[-1].id,))
    with np.errstate(all="ignore"):
        prices = Session(problem).decompose(policy).stages
    linear, constant = prices.master.f.slope[prices.ties], prices.master.f.constant

    def evaluate(v):
        reply = prices.oracle.reply(v)
        return constant + linear @ v + reply.values.sum(), linear + reply.slopes.sum(axis=0)

    return evaluate, len(prices.ties)


def stepper(rows, width):
    step, top = cp.Variable(width), cp.Variable()
    given = cp.Parameter((rows, width)), cp.Parameter(rows), cp.Parameter(width)
    cuts = top >= given[0] @ step + given[1]
    qp = cp.Problem(cp.Minimize(top + cp.sum_squares(step) / 2), [cuts, step >= -given[2]])

    def solve(bundle, v, c_d):
        own = bundle.cuts()
        copied = np.arange(rows) % len(own.levels)
        given[0].value, given[1].value, given[2].value = (
            own.slopes[copied],
            c_d * own.levels[copied],
            c_d * v,
        )
        qp.solve(solver="CLARABEL")
        bundle.weigh(np.bincount(copied, cuts.dual_value))
        return np.maximum(step.value / c_d, -v)

    return solve


def rounds_of(evaluate, width, model, c_d, least, most):
    """Until the dual value is within the gap, from prices of zero; or inf."""
    bundle, solve = Bundle(model, width, sliding=True), stepper(model.rows, width)
    v, step = np.zeros((2, width))
    for count in range(1, most + 1):
        value, slope = evaluate(v := v + step)
        if value - least <= GAP * abs(least):
            return count
        bundle.move(step, value - bundle.value, slope)
        step = solve(bundle, v, c_d)
    return np.inf


def run(arguments):
    # These problems are small, and the usual sample would be most of each.
    usual, price_sample.SAMPLE_WORK = price_sample.SAMPLE_WORK, 1000
    rows = []
    for title, build in PROBLEMS.items():
        problem, row = build(), [title]
        result = cb.solve(problem, split=problem.constraints[-1:], eps_rel=GAP / 100)
        least = result.value * (1 if isinstance(problem.objective, cp.Maximize) else -1)
        evaluate, width = negated_dual(build())
        value, slope = evaluate(np.zeros(width))
        natural = np.minimum(slope, 0) @ slope / (value - least)  # the first step is then Polyak's
        for name, size in MODELS.values():
            model, best = Model(name, size, least if "polyak" in name else None), np.inf
            for factor in (0.3, 0.1, 1, 0.03, 3):
                most = int(min(best, MOST_ROUNDS))
                best = min(best, rounds_of(evaluate, width, model, factor * natural, least, most))
            row.append(best if best < np.inf else f"over {MOST_ROUNDS}")
        close = np.abs(np.abs(result.history["bound"]) - abs(least)) <= GAP * abs(least)
        rows.append([*row, int(np.argmax(close)) + 2])
        print(*rows[-1], flush=True)
    price_sample.SAMPLE_WORK = usual
    publish("benchmarks.md", "dual-models", ["problem", *MODELS, "`split`"], rows)
