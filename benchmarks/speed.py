"""Whole ``solve`` calls against direct solvers, PIQP, fewer cuts, and along a path."""

from time import perf_counter
from unittest.mock import patch

import cvxpy as cp
import numpy as np
import piqp
from matplotlib.figure import Figure
from tqdm import tqdm

import cvxbundle as cb
from cvxbundle.accelerators.finishing import Finisher

from . import families
from .harness import isolated, publish, ratio, save, seconds

MODELS = families.FAMILIES | families.UNFAVOURABLE
PEERS = ("CLARABEL", "SCS", "OSQP")
REPEATS = 5


def timed_solve(name, options):
    problem = MODELS[name]()
    started = perf_counter()
    try:
        problem.solve(**options)
    except cp.SolverError:
        return np.inf, "n/a", np.nan
    return perf_counter() - started, problem.status, problem.value


def later_solve(name):
    """A new problem, in a process that has paid CVXPY's first-call costs."""
    MODELS["small_lasso"]().solve(method="bundle")
    return timed_solve(name, {"method": "bundle"})


def typical(function, *arguments, cap=None):
    """The median run, of several if they are short. A run is a tuple that starts with its time."""
    runs = [isolated(function, *arguments, cap=cap)]
    if runs[0] and runs[0][0] < 2:
        runs += [isolated(function, *arguments) for _ in range(REPEATS - 1)]
    return sorted(runs)[len(runs) // 2]


def against_direct(cap):
    rows, speedups, ours = [], {}, {}
    for name in tqdm(MODELS, desc="direct solvers"):
        ours[name], status, value = typical(timed_solve, name, {"method": "bundle"})
        cells, solved = [], []
        for peer in PEERS:
            # A peer that is far behind another one cannot change the result.
            limit = min([cap, *(1.5 * time + 3 for time, _ in solved)])
            try:
                outcome = typical(timed_solve, name, {"solver": peer}, cap=limit)
            except EOFError:
                outcome = np.inf, "crashed", np.nan
            if outcome and outcome[1] == "optimal":
                solved.append((outcome[0], outcome[2]))
            ended = outcome and (seconds(outcome[0]) if outcome[1] == "optimal" else outcome[1])
            cells.append(ended or f"> {limit:.0f} s")
        speedups[name] = min([cap, *(time for time, _ in solved)]) / ours[name]
        error = f"{abs(value / solved[0][1] - 1):.0e}" if solved else "-"
        mine = seconds(ours[name]) if status == "optimal" else status
        mine += f" ({seconds(typical(later_solve, name)[0])})"
        rows.append([name, mine, *cells, "> " * (not solved) + ratio(speedups[name]), error])
    header = ["model", "bundle", "Clarabel", "SCS", "OSQP", "speed-up", "value differs by"]
    publish("benchmarks.md", "speed", header, rows)
    draw(speedups)
    return ours


def draw(speedups):
    figure = Figure(figsize=(7.5, 4.8), layout="constrained")
    ax, names = figure.subplots(), sorted(speedups, key=speedups.get)
    values = np.array([speedups[name] for name in names])
    ax.barh(names, values - 1, left=1, color=np.where(values >= 1, "C0", "C1"))
    for row, value in enumerate(values):
        ax.text(1.1 * max(value, 1), row, ratio(value), va="center")
    ax.axvline(1, color="black", linewidth=0.8)
    ax.set(xscale="log", xlim=(values.min() / 2, 3 * values.max()))
    ax.set_xlabel("speed-up over the fastest of Clarabel, SCS and OSQP")
    save(figure, "speed")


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


def against_piqp(ours):
    rows = []
    for name in tqdm(("portfolio", "lasso"), desc="PIQP"):
        time, value = typical(timed_piqp, name)
        error = abs(MODELS[name]().solve(method="bundle") / value - 1)
        rows.append(
            [name, seconds(ours[name]), seconds(time), ratio(time / ours[name]), f"{error:.0e}"]
        )
    publish(
        "benchmarks.md", "piqp", ["model", "bundle", "PIQP", "speed-up", "value differs by"], rows
    )


def with_cuts(name, cuts, finishing):
    MODELS["small_lasso"]().solve(method="bundle", primal_bundle_size=cuts)
    problem = MODELS[name]()
    with patch.object(Finisher, "due", Finisher.due if finishing else lambda *_: False):
        result = cb.solve(problem, primal_bundle_size=cuts)
    return result.timings["total"], result.evaluations, result.status


def what_cuts_earn():
    rows = []
    for name in tqdm(("logistic", "kelly", "portfolio", "huber", "lasso", "paper"), desc="cuts"):
        runs = [typical(with_cuts, name, cuts, on) for on in (False, True) for cuts in (1, 10)]
        rows.append([name, *(f"{n}, {seconds(t)}" if s == "optimal" else s for t, n, s in runs)])
    header = ["model", "1 cut", "10 cuts", "1 cut, finishing", "10 cuts, finishing"]
    publish("benchmarks.md", "cuts", header, rows)


def timed_path(name):
    cold, penalty = later_solve(name)[0], cp.Parameter(nonneg=True)
    problem, total = MODELS[name](penalty=penalty), 0.0
    for penalty.value in np.geomspace(1e-1, 1e-3, 20):
        result = cb.solve(problem)
        total += result.timings["total"] if result.status == "optimal" else np.inf
    return total / cold, cold, total


def paths():
    rows = []
    for name in tqdm(("logistic", "lasso"), desc="paths"):
        cost, cold, total = sorted(isolated(timed_path, name) for _ in range(REPEATS))[REPEATS // 2]
        rows.append([name, seconds(cold), seconds(total), f"{cost:.1f}"])
    publish("benchmarks.md", "path", ["model", "cold solve", "path", "in cold solves"], rows)


def run(arguments):
    ours = against_direct(arguments.cap)
    against_piqp(ours)
    paths()
    what_cuts_earn()
