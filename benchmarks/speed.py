"""Whole ``solve`` calls against direct solvers, PIQP, fewer cuts, and along a path."""

from contextlib import suppress
from statistics import geometric_mean, median
from time import perf_counter
from unittest.mock import patch

import cvxpy as cp
import numpy as np
import piqp
from matplotlib.figure import Figure
from tqdm import tqdm

import cvxbundle as cb
from cvxbundle.accelerators.polishing import Polishing

from . import families, kinds
from .harness import isolated, publish, ratio, save, seconds
from .kinds import minimize
from .loops import LOOPS, PATHS
from .mixed import MIXED

MODELS = families.FAMILIES | families.UNFAVOURABLE
PEERS = ("SCS", "CLARABEL", "HIGHS", "OSQP")
TUNED_PEERS = {
    "dense PIQP": {"solver": "PIQP", "backend": "dense"},
    "dense SCS": {"solver": "SCS", "linear_solver": "cpu_dense"},
    "HiPO": {"solver": "HIGHS", "highs_options": {"solver": "hipo", "run_crossover": "off"}},
}
DENSE_KINDS = "kinks", "tails", "linear", "norms", "cones", "limits", "smooth", "matrix"
REPEATS, SEEDS = 5, (0, 1, 2)
# Names from the modules of models. A tuple adds a faster direct spelling.
SUITE = {
    "kinks": ["median_on_dummies", "pixel_classes", "hinge", "dose_limits"],
    "tails": ["worst_days", "envelope_by_hand", "drawdown_at_risk", "tail_limit", "dominance"],
    "linear": ["matrix_game", "packing", "dantzig_selector"],
    "norms": [
        "robust_fit",
        "many_outputs",
        "group_lasso",
        "unmixing",
        "shared_sources",
        "robust_outputs",
    ],
    "cones": ["entropic_risk", "fourth_power_fit", "ellipsoids", "fastest_averaging"],
    "limits": ["tracking_error", "stress_weights", "risk_parity"],
    "smooth": [
        "logistic",
        "raw_counts",
        "smooth_inversion",
        ("portfolio", "portfolio_by_factors"),
        ("lasso", "lasso_by_gram"),
    ],
    "matrix": [
        "robust_pca",
        "reduced_rank",
        "experiment_design",
        "covariance_repair",
        "low_rank_median_fit",
    ],
    "loops": ["tail_frontier", "risk_frontier", "margin_path", "rolling_tail"],
    "sparse": [
        "shipping",
        "reservoir",
        "sparse_lp",
        "word_counts",
        "fewest_words",
        "image_denoising",
        "colour_inpainting",
        "convex_clustering",
        "dense_dynamics",
        "daily_shipping",
    ],
    "small": ["small_allocation", "diet", "heating_control", "rebalancing"],
}


def build(name, seed=0):
    """A problem, with a Parameter and the values that it is solved for."""
    rng = np.random.default_rng(seed)
    if name in LOOPS:
        return LOOPS[name](rng)
    if name in MIXED:
        return MIXED[name](rng), cp.Parameter(), [0.0]
    known = name in kinds.MODELS
    problem = kinds.MODELS[name][1](rng) if known else getattr(families, name)(seed=seed)
    return problem, cp.Parameter(), [0.0]


def timed_solve(name, options, seed=0):
    """After one tiny solve, which pays for what CVXPY imports late."""
    x = cp.Variable(2)
    cp.Problem(cp.Minimize(cp.norm1(x - 1)), [x[0] <= 0]).solve(**options)
    problem, parameter, values = build(name, seed)
    started = perf_counter()
    try:
        for parameter.value in values:
            problem.solve(**options)
            if problem.status != "optimal":
                break
    except cp.SolverError:
        return np.inf, "n/a", np.nan, "n/a"
    time, last, qps = perf_counter() - started, problem.solver_stats.extra_stats, "n/a"
    if isinstance(last, cb.Result):
        qps = f"{last.qps}, {last.timings['qp'] / last.timings['total']:.0%}"
    return time, problem.status, problem.value, qps


def typical(function, *arguments, cap=None):
    """The median run, of several if they are short. A run is a tuple that starts with its time."""
    runs = [isolated(function, *arguments, cap=cap)]
    if runs[0] and runs[0][0] < 2:
        runs += [isolated(function, *arguments) for _ in range(REPEATS - 1)]
    return sorted(runs)[len(runs) // 2]


def fastest(name, seed, peers, value, cap):
    """The time and the name of the first peer to end optimal, and near our value."""
    best = cap, None
    for peer in peers:
        with suppress(EOFError):
            options = TUNED_PEERS.get(peer, {"solver": peer})
            run = isolated(timed_solve, name, options, seed, cap=best[0] + 0.3, fork=len(peers) > 1)
            if run and run[1] == "optimal" and np.isclose(run[2], value, rtol=1e-2):
                best = min(best, (run[0], peer), key=lambda pair: pair[0])
    return best


def measure(kind, entry, cap, peers=PEERS):
    """The median speed-up, and the row of the table."""
    name, spelling = entry if isinstance(entry, tuple) else (entry, entry)
    ours, direct, qps = [], [], {}
    for seed in SEEDS:
        time, status, value, qps[seed] = isolated(timed_solve, name, {"method": "bundle"}, seed)
        ours.append(time if status == "optimal" else np.inf)
        time, peer = fastest(spelling, seed, peers, value, cap)
        direct.append(time)
        if seed == SEEDS[0]:  # its winner, if there is one, runs the other seeds
            peers = [peer] if peer else []
    speedup, over = median(np.divide(direct, ours)), "> " * (median(direct) >= cap)
    label, peer = name + "*" * (name != spelling), peers[0] if len(peers) == 1 else "none in time"
    times = seconds(median(ours)), over + seconds(median(direct))
    return speedup, [kind, label, *times, peer, over + ratio(speedup), qps[SEEDS[0]]]


def report(measured):
    rows = [row for _, row in measured]
    header = ["kind", "model", "bundle", "direct", "by", "speed-up", "QPs"]
    publish("benchmarks.md", "speed", header, rows)
    speedups = {kind: [speedup for speedup, row in measured if row[0] == kind] for kind in SUITE}
    summary = [
        [kind, ratio(geometric_mean(v)), ratio(min(v)), ratio(max(v))]
        for kind, v in speedups.items()
    ]
    publish("../README.md", "kinds", ["kind", "geometric mean", "worst", "best"], summary)
    draw(speedups)


def draw(speedups):
    figure = Figure(figsize=(7, 3.6), layout="constrained")
    ax, names = figure.subplots(), sorted(speedups, key=lambda k: geometric_mean(speedups[k]))
    means = np.array([geometric_mean(speedups[name]) for name in names])
    ax.barh(names, means - 1, left=1, color=np.where(means >= 1, "C0", "C1"), alpha=0.6)
    for row, name in enumerate(names):
        ax.plot(speedups[name], [row] * len(speedups[name]), "k.")
    ax.axvline(1, color="black", linewidth=0.8)
    ax.set(xscale="log", xlabel="speed-up over the fastest direct solve (dots are models)")
    save(figure, "speed")


def run_tuned(arguments):
    """One seed. A model that none of these peers takes or finishes counts at the cap."""
    rows = []
    for kind in tqdm(DENSE_KINDS, desc="tuned peers"):
        found = []
        for entry in SUITE[kind]:
            name, spelling = entry if isinstance(entry, tuple) else (entry, entry)
            ours, _, value, _ = isolated(timed_solve, name, {"method": "bundle"})
            time, peer = fastest(spelling, 0, [*TUNED_PEERS], value, arguments.cap)
            found.append((time / ours, f"{name}, by {peer or 'none in time'}"))
        worst, which = min(found)
        rows.append([kind, ratio(geometric_mean(v for v, _ in found)), ratio(worst), which])
    publish("benchmarks.md", "tuned", ["kind", "geometric mean", "worst", "on"], rows)


def timed_piqp(name):
    """Forming the Hessian counts as part of the solve. The l1 norm splits x in two."""
    data = families.portfolio_data() if name == "portfolio" else families.lasso_data()
    started, constant = perf_counter(), 0.0
    if name == "portfolio":
        covariance, mean, A, b = data
        hessian, slope, upper = 2 * covariance, -mean, 0.05
    else:
        P, q, A, b = data
        gram, pull, constant = P.T @ P / len(P), P.T @ q / len(P), q @ q / (2 * len(P))
        hessian, slope = np.block([[gram, -gram], [-gram, gram]]), 1e-3 + np.append(-pull, pull)
        A, upper = np.hstack([A, -A]), np.inf
    solver, size = piqp.DenseSolver(), len(slope)
    bounds = {"x_l": np.zeros(size), "x_u": np.full(size, upper)}
    solver.setup(np.asfortranarray(hessian), slope, np.asfortranarray(A), b, **bounds)
    solver.solve()
    return perf_counter() - started, solver.result.info.primal_obj + constant


def against_piqp():
    rows, ours = [], {}
    for name in tqdm(("portfolio", "lasso"), desc="PIQP"):
        ours[name] = typical(timed_solve, name, {"method": "bundle"})[0]
        time, value = typical(timed_piqp, name)
        error = abs(MODELS[name]().solve(method="bundle") / value - 1)
        rows.append(
            [name, seconds(ours[name]), seconds(time), ratio(time / ours[name]), f"{error:.0e}"]
        )
    publish(
        "benchmarks.md", "piqp", ["model", "bundle", "PIQP", "speed-up", "value differs by"], rows
    )


def with_cuts(name, cuts, polishing):
    MODELS["small_lasso"]().solve(method="bundle", primal_bundle_size=cuts)
    problem = MODELS[name]()
    with patch.object(Polishing, "due", Polishing.due if polishing else lambda *_: False):
        result = cb.solve(problem, primal_bundle_size=cuts)
    return result.timings["total"], result.evaluations, result.status


def what_cuts_earn():
    rows = []
    for name in tqdm(("logistic", "kelly", "portfolio", "huber", "lasso", "paper"), desc="cuts"):
        runs = [typical(with_cuts, name, cuts, on) for on in (False, True) for cuts in (1, 10)]
        rows.append([name, *(f"{n}, {seconds(t)}" if s == "optimal" else s for t, n, s in runs)])
    header = ["model", "1 cut", "10 cuts", "1 cut, polishing", "10 cuts, polishing"]
    publish("benchmarks.md", "cuts", header, rows)


def timed_path(name):
    def seconds_for(last_only):
        if name in LOOPS:
            problem, parameter, values = build(name)
        else:
            parameter, values = cp.Parameter(nonneg=True), np.geomspace(1e-1, 1e-3, 20)
            problem = MODELS[name](penalty=parameter)
        total = 0.0
        for parameter.value in values[-1 if last_only else 0 :]:
            result = cb.solve(problem)
            total += result.timings["total"] if result.status == "optimal" else np.inf
        return total

    minimize(cp.norm1(cp.Variable(2) - 1)).solve(method="bundle")
    cold, total = seconds_for(last_only=True), seconds_for(last_only=False)
    return total / cold, cold, total


def paths():
    rows = []
    for name in tqdm(["logistic", "lasso", *(path.__name__ for path in PATHS)], desc="paths"):
        cost, cold, total = sorted(isolated(timed_path, name) for _ in range(REPEATS))[REPEATS // 2]
        rows.append([name, seconds(cold), seconds(total), f"{cost:.1f}"])
    publish("benchmarks.md", "path", ["model", "cold solve", "path", "in cold solves"], rows)


def run(arguments):
    models = [(kind, entry) for kind, entries in SUITE.items() for entry in entries]
    report([measure(*model, arguments.cap) for model in tqdm(models, desc="models")])


def run_details(arguments):
    against_piqp()
    paths()
    what_cuts_earn()
