"""Run benchmarks, and rewrite their tables and plots in docs/."""

import argparse
import warnings

from . import (
    cluster,
    cvxpy_suite,
    dual_models,
    maros,
    nonsmooth,
    oracles,
    paper,
    prices,
    scale,
    specialists,
    speed,
    two_stage,
)

SUITES = {
    "speed": speed.run,
    "tuned": speed.run_tuned,
    "specialists": specialists.run,
    "details": speed.run_details,
    "nonsmooth": nonsmooth.run,
    "two-stage": two_stage.run,
    "prices": prices.run,
    "dual-models": dual_models.run,
    "scale": scale.run,
    "maros": maros.run,
    "cvxpy": cvxpy_suite.run,
    "oracles": oracles.run,
    "cluster": cluster.run,
    "paper": paper.run,
}


def main():
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("suites", nargs="*", help=f"any of {', '.join(SUITES)}; default: all")
    parser.add_argument("--cap", type=float, default=20, help="seconds for a slow peer")
    parser.add_argument("--maros", default=maros.DEFAULT_FOLDER, help="folder of the MAT files")
    arguments = parser.parse_args()
    if unknown := set(arguments.suites) - set(SUITES):
        parser.error(f"unknown suite {unknown.pop()!r}; choose from {', '.join(SUITES)}")
    warnings.simplefilter("ignore")
    for name in arguments.suites or SUITES:
        SUITES[name](arguments)


if __name__ == "__main__":
    main()
