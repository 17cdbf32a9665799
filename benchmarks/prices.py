"""Many blocks tied by a few rows: against direct solves, at ten times the size, on a cluster."""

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


def cold_stores(rng, limit, count=1500, hours=48):
    """Each store cools itself when power is cheap, and stays between two temperatures."""
    price = 1 + 0.5 * np.sin(np.arange(hours) / 3.8) + 0.1 * rng.normal(size=hours)
    warming, strength = rng.uniform(0.3, 0.6, (count, 1)), rng.uniform(0.9, 1.6, (count, 1))
    power, degrees = cp.Variable((count, hours), bounds=[0, 1]), cp.Variable((count, hours + 1))
    change = warming - 0.02 * degrees[:, :-1] - cp.multiply(strength, power)
    rules = [cp.diff(degrees, axis=1) == change, degrees[:, 0] == 0, degrees >= -2, degrees <= 2]
    rules += [cp.sum(power, axis=0) <= 0.45 * limit * count]
    return cp.Problem(cp.Minimize(cp.sum(power @ price)), rules)


def farms(rng, limit, count=400, crops=50, inputs=12):
    """Each farm limits the spread of its income. All draw on the same water and labour."""
    root = np.linalg.cholesky(np.cov(rng.normal(size=(crops, 150)) + rng.normal(size=150)))
    area, needs = cp.Variable((count, crops), nonneg=True), rng.random((crops, inputs)) ** 2
    even = np.linalg.norm(root.mean(axis=0))
    rules = [
        cp.sum(area, axis=1) == 1,
        cp.norm(area @ root, axis=1) <= even * rng.uniform(1, 1.1, count),
    ]
    rules += [cp.sum(area, axis=0) @ needs <= limit * count * needs.mean(axis=0)]
    income = rng.lognormal(0, 0.3, crops) * rng.lognormal(0, 0.1, area.shape)
    return cp.Problem(cp.Maximize(cp.sum(cp.multiply(income, area))), rules)


MODELS = {
    "40,000 parcels, 15 carriers": parcels,
    "10,000 pumps, 24 hours": pumps,
    "4,000 workshops, 8 materials": workshops,
    "1,500 cold stores, 48 hours": cold_stores,
    "400 farms with cones, 12 inputs": farms,
}


def _timed(problem, **options):
    started = perf_counter()
    problem.solve(**options)
    return perf_counter() - started, problem.value, problem.status


def ours(build, *size):
    """A cold solve, its work, the peak in megabytes, and the seconds after a 2% change."""
    limit = cp.Parameter(value=1.0)
    problem = build(np.random.default_rng(0), limit, *size)
    cold, result = _timed(problem, method="bundle"), problem.solver_stats.extra_stats
    assert result.status == "optimal"
    steps = result.interior_point_steps
    work = f"{steps} interior-point steps" if steps else f"{result.evaluations} rounds of prices"
    peak, limit.value = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024, 1.02
    return *cold[:2], work, peak, _timed(problem, method="bundle")[0]


def direct(build, solver):
    try:
        return _timed(build(np.random.default_rng(0), 1.0), solver=solver)
    except cp.SolverError:
        return None


def against_direct_solves(cap):
    rows = []
    for name, build in MODELS.items():
        (spent, value, rounds, peak, again), best, fastest = isolated(ours, build), cap, None
        for solver in PEERS:
            found = isolated(direct, build, solver, cap=best)
            if found and found[2] == "optimal" and found[0] < best:
                assert np.isclose(value, found[1], rtol=1e-5 if solver in PEERS[:2] else 1e-2)
                best, fastest = found[0], solver
        peer = f"{fastest}: {seconds(best)}" if fastest else f"none within {seconds(cap)}"
        gain = "over " * (not fastest) + ratio(best / spent)
        rows.append([name, f"{seconds(spent)}, {peak:.0f} MB", rounds, seconds(again), peer, gain])
        print(*rows[-1], flush=True)
    header = ["model", "`bundle`", "in", "re-solve", "the fastest direct solve", "speed-up"]
    publish("benchmarks.md", "prices", header, rows)


def at_ten_times_the_size():
    rows = []
    for name, build, count in (("parcels", parcels, 20_000), ("cold stores", cold_stores, 600)):
        runs = [isolated(ours, build, size) for size in (count, 10 * count)]
        shown = (f"{seconds(run[0])}, {run[3]:.0f} MB" for run in runs)
        rows.append([f"{count:,} {name}", *shown, ratio(runs[1][0] / runs[0][0])])
    publish(
        "benchmarks.md", "prices-size", ["model", "as it is", "ten times the blocks", "time"], rows
    )


def on_a_cluster():
    from distributed import Client

    rows = []
    for name, build, size in (("10,000 workshops", workshops, 10_000), ("400 farms", farms, 400)):
        runs = []
        for count in (1, 2):
            with Client(n_workers=count, threads_per_worker=1, dashboard_address=None) as client:
                client.run(lambda: cb.__name__)  # imports are not timed
                runs.append(cb.solve(build(np.random.default_rng(0), 1.0, size), split=True))
        assert np.isclose(runs[0].value, runs[1].value, rtol=2e-6)
        times = [(result.timings["total"], result.timings["gradient"]) for result in runs]
        shown = (
            f"{seconds(total)}, of which {seconds(rounds)} in rounds" for total, rounds in times
        )
        rows.append([name, runs[0].evaluations, *shown, ratio(times[0][0] / times[1][0])])
    publish(
        "benchmarks.md",
        "prices-cluster",
        ["model", "rounds", "1 worker", "2 workers", "gain"],
        rows,
    )


def run(arguments):
    against_direct_solves(2 * arguments.cap)
    at_ten_times_the_size()
    on_a_cluster()
