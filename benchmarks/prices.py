"""Many blocks tied by a few rows, split by prices and solved whole."""

import resource
from time import perf_counter

import cvxpy as cp
import numpy as np

import cvxbundle as cb

from .harness import isolated, publish, ratio, seconds

PEERS = "CLARABEL", "HIGHS", "SCS", "OSQP"


def parcels(rng, limit, count=40_000, carriers=15):
    """Each parcel goes by one carrier, or by the post at a higher price. Carriers fill up."""
    weight = rng.lognormal(0, 0.7, count)
    saving = weight[:, None] ** 0.7 * rng.gamma(2, 1, (count, carriers))
    by = cp.Variable((count, carriers), nonneg=True)
    rules = [
        cp.sum(by, axis=1) <= 1,
        weight @ by <= limit * count * rng.uniform(0.02, 0.06, carriers),
    ]
    return cp.Problem(cp.Maximize(cp.sum(cp.multiply(saving, by))), rules)


def pumps(rng, limit, count=10_000, hours=24):
    """Each pump lifts its day's water when that suits it. Power costs the square of the load."""
    power, bother = rng.uniform(1, 5, (count, 1)), rng.exponential(0.3, (count, hours))
    running = cp.Variable((count, hours), bounds=[0, 1])
    load = cp.sum(cp.multiply(power, running), axis=0) / count
    rules = [cp.sum(running, axis=1) == rng.uniform(3, 12, count), load <= 1.2 * limit]
    others = 1 + 0.6 * np.cos(np.arange(hours) * 2 * np.pi / hours)
    cost = cp.sum_squares(load + others) + cp.sum(cp.multiply(bother, running)) / count
    return cp.Problem(cp.Minimize(cost), rules)


def workshops(rng, limit, count=4000, goods=25, machines=10, materials=8):
    """Each workshop plans its goods on its own machines. All draw on the same materials."""
    made, hours = cp.Variable((count, goods), nonneg=True), rng.random((goods, machines)) ** 3
    recipes = rng.random((goods, materials)) * (rng.random((goods, materials)) < 0.3)
    rules = [made @ hours <= rng.uniform(2, 6, (count, machines)), made <= 2]
    rules += [cp.sum(made, axis=0) @ recipes <= 0.8 * limit * count]
    margins = rng.lognormal(0, 0.4, made.shape)
    return cp.Problem(cp.Maximize(cp.sum(cp.multiply(margins, made))), rules)


MODELS = {
    "40,000 parcels, 15 carriers": parcels,
    "10,000 pumps, 24 hours": pumps,
    "4,000 workshops, 8 materials": workshops,
}


def _timed(problem, **options):
    started = perf_counter()
    problem.solve(**options)
    return perf_counter() - started, problem.value, problem.status


def split(build):
    """A cold solve, its rounds, the peak in megabytes, and the seconds after a 2% change."""
    limit = cp.Parameter(value=1.0)
    problem = build(np.random.default_rng(0), limit)
    cold, result = _timed(problem, method="bundle"), problem.solver_stats.extra_stats
    assert (result.status, result.algorithm) == ("optimal", "dual bundle")
    peak, limit.value = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024, 1.02
    return *cold[:2], result.evaluations, peak, _timed(problem, method="bundle")[0]


def direct(build, solver):
    try:
        return _timed(build(np.random.default_rng(0), 1.0), solver=solver)
    except cp.SolverError:
        return None


def against_direct_solves(cap):
    rows = []
    for name, build in MODELS.items():
        (spent, value, rounds, peak, again), best, fastest = isolated(split, build), cap, None
        for solver in PEERS:
            found = isolated(direct, build, solver, cap=best)
            if found and found[2] == "optimal" and found[0] < best:
                assert np.isclose(value, found[1], rtol=1e-5 if solver in PEERS[:2] else 1e-2)
                best, fastest = found[0], solver
        peer = f"{fastest}: {seconds(best)}" if fastest else f"none within {seconds(cap)}"
        gain = "over " * (not fastest) + ratio(best / spent)
        rows.append([name, f"{seconds(spent)}, {peak:.0f} MB", rounds, seconds(again), peer, gain])
        print(*rows[-1], flush=True)
    header = ["model", "`bundle`", "rounds", "re-solve", "the fastest direct solve", "speed-up"]
    publish("benchmarks.md", "prices", header, rows)


def on_a_cluster():
    from distributed import Client

    runs = []
    for count in (1, 2):
        with Client(n_workers=count, threads_per_worker=1, dashboard_address=None) as client:
            client.run(lambda: cb.__name__)  # imports are not timed
            runs.append(cb.solve(workshops(np.random.default_rng(0), 1.0, 20_000)))
    times = [(result.timings["total"], result.timings["gradient"]) for result in runs]
    rows = [
        [count, seconds(total), seconds(rounds), ratio(times[0][0] / total), f"{result.value:.1f}"]
        for count, ((total, rounds), result) in enumerate(zip(times, runs, strict=True), 1)
    ]
    header = ["workers", "time", "of which in rounds", "against 1 worker", "value"]
    publish("benchmarks.md", "prices-cluster", header, rows)


def run(arguments):
    against_direct_solves(2 * arguments.cap)
    on_a_cluster()
