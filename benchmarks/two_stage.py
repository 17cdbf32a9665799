"""A capacity plan under uncertain demand, split into scenarios and solved whole."""

import resource
from time import perf_counter

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

import cvxbundle as cb

from .harness import isolated, publish, seconds

# The cost of unmet demand, which has a row for each scenario.
SHORTAGE = {
    "linear": cp.sum,
    "quadratic": lambda unmet: cp.sum_squares(unmet) / 4,
    "conic": lambda unmet: cp.sum(cp.norm(unmet, axis=1)),
}
# Scenarios, plants and markets.
SIZES = {"linear": (1000, 15, 30), "quadratic": (2000, 8, 16), "conic": (2000, 8, 16)}
ON_A_CLUSTER = 3000, 15, 30


def capacity_plan(scenarios, plants=15, markets=30, seed=0, lost_sales=True, recourse="linear"):
    """A two-stage plan with ``value_function``, and a builder of its extensive form."""
    rng = np.random.default_rng(seed)
    distance = np.linalg.norm(rng.random((plants, 1, 2)) - rng.random((markets, 2)), axis=2)
    build, freight = rng.uniform(1, 2, plants), 0.2 + 3 * distance
    table = rng.uniform(5, 15, markets) * rng.lognormal(
        0.25 * rng.standard_normal((scenarios, 1)), 0.3, (scenarios, markets)
    )
    price = 8.0

    capacity, demand = cp.Parameter(plants, name="capacity"), cp.Parameter(markets, name="demand")
    ship, unmet = cp.Variable((plants, markets), nonneg=True), cp.Variable(markets, nonneg=True)
    served = cp.sum(ship, axis=0) + lost_sales * unmet >= demand
    cost = cp.sum(cp.multiply(freight, ship)) + price * SHORTAGE[recourse](unmet[None, :])
    second = cp.Problem(cp.Minimize(cost), [cp.sum(ship, axis=1) <= capacity, served])
    x = cp.Variable(plants, bounds=[0, 200])
    problem = cp.Problem(
        cp.Minimize(build @ x + cb.value_function(second, {capacity: x}, {demand: table}))
    )

    def extensive():
        x, ship = (
            cp.Variable(plants, bounds=[0, 200]),
            cp.Variable((scenarios, plants * markets), nonneg=True),
        )
        unmet = cp.Variable((scenarios, markets), nonneg=True)
        out, into = (
            sp.kron(sp.eye(plants), np.ones((markets, 1))),
            sp.kron(np.ones((plants, 1)), sp.eye(markets)),
        )
        cost = cp.sum(ship @ freight.ravel()) + price * SHORTAGE[recourse](unmet)
        limits = [ship @ out <= x[None, :], ship @ into + lost_sales * unmet >= table]
        return cp.Problem(cp.Minimize(build @ x + cost / scenarios), limits)

    return problem, extensive


def timed(sizes, recourse="linear", whole=False, options=(("method", "bundle"),)):
    """The seconds, the value, the rounds and the process's peak in megabytes."""
    problem, extensive = capacity_plan(*sizes, recourse=recourse)
    problem, started = extensive() if whole else problem, perf_counter()
    problem.solve(**dict(options))
    spent, rounds = (
        perf_counter() - started,
        getattr(problem.solver_stats.extra_stats, "evaluations", ""),
    )
    return spent, problem.value, rounds, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


def against_direct_solves():
    rows = []
    for recourse, sizes in SIZES.items():
        ours, plain = (isolated(timed, sizes, recourse, whole) for whole in (False, True))
        direct = {"CLARABEL": isolated(timed, sizes, recourse, True, [("solver", "CLARABEL")])}
        if recourse == "linear":
            cap = direct["CLARABEL"][0]
            direct["HIGHS"] = isolated(timed, sizes, recourse, True, [("solver", "HIGHS")], cap=cap)
        name, best = min(((k, v) for k, v in direct.items() if v), key=lambda pair: pair[1][0])
        assert all(np.isclose(each[1], best[1], rtol=1e-5) for each in (ours, plain))
        cells = [f"{seconds(e[0])} ({best[0] / e[0]:.1f}x), {e[3]:.0f} MB" for e in (ours, plain)]
        label = "{}: {:,} scenarios, {} x {}".format(recourse, *sizes)
        rows.append([label, *cells, f"{name}: {seconds(best[0])}, {best[3]:.0f} MB"])
        print(*rows[-1], flush=True)
    header = ["recourse", "`value_function`", "the extensive form", "the faster direct solve"]
    publish("benchmarks.md", "two-stage", header, rows)


def on_a_cluster():
    from distributed import Client

    runs = []
    for count in (1, 2):
        with Client(n_workers=count, threads_per_worker=1, dashboard_address=None) as client:
            client.run(lambda: cb.__name__)  # imports are not timed
            runs.append(timed(ON_A_CLUSTER))
    rows = [
        [count, seconds(spent), rounds, f"{runs[0][0] / spent:.2f}x", f"{value:.4f}"]
        for count, (spent, value, rounds, _) in enumerate(runs, 1)
    ]
    print(*rows, sep="\n")
    header = ["workers", "time", "rounds", "against 1 worker", "value"]
    publish("benchmarks.md", "two-stage-cluster", header, rows)


def run(arguments):
    against_direct_solves()
    on_a_cluster()
