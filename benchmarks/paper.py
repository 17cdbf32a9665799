"""The experiments of the paper's section 4, on uniform and on normal data."""

import multiprocessing
import warnings
from concurrent.futures import ProcessPoolExecutor
from contextlib import suppress
from functools import cache
from typing import NamedTuple

import cvxpy as cp
import numpy as np
from matplotlib.figure import Figure
from threadpoolctl import threadpool_limits
from tqdm import tqdm

import cvxbundle as cb

from .harness import publish, save, seconds

RHO = 0.05
SIZES = (1, 5, 10)
DATA = ("uniform", "normal")
SWEEP = (1, 2, 4, 8, 16)
FLOOR = 1e-12  # about the accuracy of the reference value
CEILING = 1e8  # a run has diverged
# With f exact only vectors change, so OSQP factors once.
EXACT = {"solver": "OSQP", "solver_options": {"polishing": False, "eps_abs": 1e-9, "eps_rel": 1e-9}}


class Experiment(NamedTuple):
    """Steps are (primal, dual), in units of 1 / beta and of rho or mu / |A|^2."""

    method: str
    ridge: int
    small: tuple
    large: tuple
    swept_dual: int | None  # the dual step while panel (c) varies the primal one
    iterations: int
    sweep_iterations: int

    @property
    def title(self):
        return f"{self.method}, {'strongly convex' if self.ridge else 'convex'}"

    def swept(self, factor):
        return (factor, self.swept_dual) if self.swept_dual else (None, factor)


EXPERIMENTS = (
    Experiment("BMM", 0, (1, 1), (4, 2), 2, 200, 50),
    Experiment("BMM-D", 0, (None, 1), (None, 3), None, 200, 50),
    Experiment("BDA", 1, (1, 1), (3, 4), 2, 1000, 1000),
    Experiment("BDA-D", 1, (None, 1), (None, 3), None, 1000, 1000),
    Experiment("BMM", 1, (1, 1), (2, 2), 1, 200, 50),
    Experiment("BMM-D", 1, (None, 1), (None, 2), None, 200, 50),
)
MODELS = {"linear": 1, "polyak": 1, "two-cut": 2, "cutting-plane": 10, "polyak-cutting-plane": 10}


class Instance:
    def __init__(self, data, ridge):
        rng = np.random.default_rng(0)
        draw = rng.random if data == "uniform" else rng.standard_normal
        self.P, self.q, self.A, self.b = map(draw, [(200, 200), 200, (150, 200), 150])
        self.ridge = ridge
        # The paper's constants, which are half the true ones.
        self.mu, self.beta = np.linalg.eigvalsh(self.P.T @ self.P)[[0, -1]] / 400 + ridge
        tight = dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), 1e-13)
        self.optimum = self.problem().solve(solver="CLARABEL", **tight)

    def problem(self):
        x = cp.Variable(200)
        objective = cp.sum_squares(self.P @ x - self.q) / 400 + 1e-3 * cp.norm1(x)
        objective += self.ridge * cp.sum_squares(x) if self.ridge else 0
        return cp.Problem(cp.Minimize(objective), [self.A @ x == self.b])

    def residual(self, value, x):
        return max(abs(value - self.optimum) + np.sum((self.A @ x - self.b) ** 2), FLOOR)


instance = cache(Instance)


class Run(NamedTuple):
    data: str
    ridge: int
    method: str
    steps: tuple
    size: int
    iterations: int
    model: str = "cutting-plane"

    def options(self):
        given, (primal, dual) = instance(self.data, self.ridge), self.steps
        augmented = self.method.startswith("BMM")
        unit = RHO if augmented else given.mu / np.linalg.norm(given.A, 2) ** 2
        options = {"c_d": 1 / (dual * unit), "rho": RHO if augmented else None}
        if self.method == "BMM-P":
            options = {"rho": dual * RHO}
        if not self.method.endswith("P"):
            options |= {"dual_model": self.model, "dual_bundle_size": self.size}
        if primal is None:
            return options | EXACT
        sized = {"primal_model": self.model, "primal_bundle_size": self.size}
        return options | sized | {"c_p": given.beta / primal}


def residuals(run):
    """One for each iteration: infinite after divergence, and the floor once that is reached."""
    warnings.simplefilter("ignore")
    given, seen = instance(run.data, run.ridge), []

    def record(iterate):
        seen.append(given.residual(iterate.value, iterate.x))
        return seen[-1] > CEILING or (seen[-1] <= FLOOR and iterate.feasibility < 1e-8)

    stopping = {"max_iter": run.iterations, "eps_abs": 0, "eps_rel": 0, "callback": record}
    rest = np.inf
    with threadpool_limits(1), suppress(cp.SolverError):
        cb.solve(given.problem(), run.method, adaptive=False, **stopping, **run.options())
        rest = np.inf if seen[-1] > CEILING else FLOOR
    return np.append(seen, np.full(run.iterations - len(seen), rest))


def curve_run(experiment, data, steps, size):
    return Run(data, experiment.ridge, experiment.method, steps, size, experiment.iterations)


def sweep_run(experiment, data, factor, size):
    run = curve_run(experiment, data, experiment.swept(factor), size)
    return run._replace(iterations=experiment.sweep_iterations)


def model_runs():
    """The large steps of BMM (convex) and BDA, with every model and the -P methods."""
    return {
        (method, data): [
            curve_run(experiment, data, experiment.large, size)._replace(method=method, model=model)
            for model, size in MODELS.items()
        ]
        for experiment in EXPERIMENTS[0:3:2]
        for method in (experiment.method, experiment.method + "-P")
        for data in DATA
    }


def draw(number, experiment, curves):
    figure = Figure(figsize=(11, 5.8), layout="constrained")
    figure.suptitle(experiment.title)
    unit = r"\rho" if experiment.method.startswith("BMM") else r"\mu/\|A\|^2"
    for row, data in zip(figure.subplots(2, 3, sharey="row"), DATA, strict=True):
        for size, style in zip(SIZES, ("-", "--", ":"), strict=True):
            for ax, steps in zip(row, (experiment.small, experiment.large), strict=False):
                values = curves[curve_run(experiment, data, steps, size)]
                ax.semilogy(np.arange(len(values)) + 1, values, style, label=f"bundle size {size}")
            finals = [curves[sweep_run(experiment, data, factor, size)][-1] for factor in SWEEP]
            row[2].loglog(SWEEP, np.minimum(finals, 1e5), style, marker="o")
        for ax, panel, (primal, dual) in zip(
            row, "ab", (experiment.small, experiment.large), strict=False
        ):
            first = rf"$1/c_p = {primal}/\beta$, " * bool(primal)
            ax.set(title=rf"({panel}) {first}$1/c_d = {dual}\,{unit}$", xlabel="iteration")
        fixed = rf", $1/c_d = {experiment.swept_dual}\,{unit}$" * bool(experiment.swept_dual)
        swept = r"$1/c_p$ in units of $1/\beta$" if fixed else f"$1/c_d$ in units of ${unit}$"
        row[2].set(title=f"(c) after {experiment.sweep_iterations}{fixed}", xlabel=swept)
        row[2].set_xticks(SWEEP, map(str, SWEEP))
        row[2].minorticks_off()
        row[0].set(
            ylabel=f"residual, {data} data", ylim=(max(row[0].get_ylim()[0], FLOOR / 5), 3e5)
        )
        row[0].legend()
    save(figure, f"paper-{number}")


def final(values):
    """The last residual, or the iteration that reached the floor."""
    if values[-1] <= FLOOR:
        return f"done at {np.flatnonzero(values > FLOOR)[-1] + 2}"
    return "diverges" if values[-1] > 10 * values[0] else f"{values[-1]:.0e}"


def longest_step(experiment, data, size, curves):
    """The largest factor whose run ends with a residual below the starting point's."""
    given = instance(data, experiment.ridge)
    start = given.residual(given.q @ given.q / 400, np.zeros(200))
    ends = {factor: curves[sweep_run(experiment, data, factor, size)][-1] for factor in SWEEP}
    return max((factor for factor, end in ends.items() if end < start), default="none")


def tabulate(curves):
    rows = [
        [
            f"{experiment.title}; {data}",
            *(
                " / ".join(final(curves[curve_run(experiment, data, steps, k)]) for k in SIZES)
                for steps in (experiment.small, experiment.large)
            ),
            " / ".join(str(longest_step(experiment, data, k, curves)) for k in SIZES),
        ]
        for experiment in EXPERIMENTS
        for data in DATA
    ]
    publish(
        "paper.md", "figures", ["experiment", "small steps", "large steps", "longest step"], rows
    )
    rows = [[*key, *(final(curves[run]) for run in runs)] for key, runs in model_runs().items()]
    publish("paper.md", "models", ["method", "data", *MODELS], rows)
    rows = []
    for data in DATA:
        for ridge in (0, 1):
            problem = instance(data, ridge).problem()
            result = cb.solve(problem)
            residual = instance(data, ridge).residual(result.value, problem.variables()[0].value)
            time = seconds(result.timings["total"])
            rows.append([data, ridge, result.status, result.iterations, f"{residual:.0e}", time])
    publish("paper.md", "default", ["data", "λ₂", "status", "iterations", "residual", "time"], rows)


def run(arguments):
    runs = [run for group in model_runs().values() for run in group]
    for experiment in EXPERIMENTS:
        for data in DATA:
            for size in SIZES:
                runs += [
                    curve_run(experiment, data, s, size)
                    for s in (experiment.small, experiment.large)
                ]
                runs += [sweep_run(experiment, data, factor, size) for factor in SWEEP]
    runs = list(dict.fromkeys(runs))
    with ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")) as pool:
        results = tqdm(pool.map(residuals, runs), desc="paper", total=len(runs))
        curves = dict(zip(runs, results, strict=True))
    for number, experiment in enumerate(EXPERIMENTS, 1):
        draw(number, experiment, curves)
    tabulate(curves)
