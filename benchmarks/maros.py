"""Robustness on the Maros-Meszaros QPs, beside direct Clarabel and OSQP."""

from pathlib import Path
from statistics import median
from time import perf_counter

import cvxpy as cp
from tqdm import tqdm

import cvxbundle  # noqa: F401

from .harness import publish, seconds
from .maros_data import DEFAULT_FOLDER, load, references

__all__ = ["DEFAULT_FOLDER", "run"]

SOLVERS = {
    "bundle": {"method": "bundle"},
    "Clarabel": {"solver": "CLARABEL"},
    "OSQP": {"solver": "OSQP"},
}


def attempt(name, folder, reference, options):
    instance = load(name, folder)
    started = perf_counter()
    try:
        instance.problem.solve(time_limit=30, **options)
    except cp.SolverError:
        return "unsolved", perf_counter() - started
    return instance.verdict(reference), perf_counter() - started


def run(arguments):
    if not Path(arguments.maros, "reference.csv").exists():
        print(f"Skipping Maros-Meszaros: no reference.csv in {arguments.maros}. Pass --maros.")
        return
    optima, rows = references(arguments.maros), []
    for label, options in SOLVERS.items():
        outcomes = {
            name: attempt(name, arguments.maros, reference, options)
            for name, reference in tqdm(optima.items(), desc=label)
        }
        verdicts, times = zip(*outcomes.values(), strict=True)
        solved = f"{verdicts.count('solved')} of {len(optima)}"
        rows.append(
            [label, solved, verdicts.count("false"), *map(seconds, (median(times), max(times)))]
        )
    publish("benchmarks.md", "maros", ["solver", "solved", "false", "median time", "longest"], rows)
