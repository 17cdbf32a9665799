"""Calls on standard nonsmooth problems against OSBDO, and a two-stage model."""

import io
import resource
from contextlib import redirect_stdout, suppress
from time import perf_counter

import cvxpy as cp
import numpy as np

import cvxbundle as cb

from .harness import isolated, publish, seconds
from .nonsmooth_problems import PROBLEMS, capacity_plan

MOST_CALLS = 300


class _Reached(Exception):
    pass


def calls_to_reach(name, minimise):
    """Calls until the value is within 1e-5, or None. Both solvers get the same box."""
    function, start, best = PROBLEMS[name]()
    values = []

    def counted(x):
        value, slope = function(x)
        values.append(value)
        if value - best <= 1e-5 * max(1, abs(best)) or len(values) == MOST_CALLS:
            raise _Reached
        return value, slope

    radius = 2 * max(np.abs(start).max(), 2)
    with suppress(_Reached, cp.SolverError), redirect_stdout(io.StringIO()):
        minimise(counted, start, radius)
    return len(values) if values[-1] - best <= 1e-5 * max(1, abs(best)) else None


def with_bundle(function, start, radius):
    x = cp.Variable(len(start), value=start, bounds=[start - radius, start + radius])
    cb.solve(cp.Problem(cp.Minimize(cb.oracle(function, x, smooth=False))))


def with_osbdo(function, start, radius):
    import osbdo

    np.product = np.prod  # OSBDO predates NumPy 2; this is its own process

    class Agent(osbdo.Agent):
        def query(self, *, v, solver=None):
            value, slope = function(v)
            return osbdo.Point(x=v, q=slope, f=value)

        def get_init_minorant(self):
            return cp.Constant(-1e3)

        def _construct_params(self):
            pass

    agent = Agent(
        {"dimension": len(start), "lower_bound": start - radius, "upper_bound": start + radius}
    )
    coupling = osbdo.Coupling(agents=[agent], function=cp.Constant(0), domain=[])
    osbdo.Problem(agents=[agent], g=coupling).solve(
        rel_gap=1e-9, abs_gap=1e-9, max_iter=MOST_CALLS, solver="CLARABEL"
    )


def osbdo_calls(name):
    return calls_to_reach(name, with_osbdo)


def plan(scenarios, direct=False, rounds=10_000):
    problem, extensive = capacity_plan(scenarios)
    problem, started = extensive() if direct else problem, perf_counter()
    problem.solve(
        **({"solver": "CLARABEL"} if direct else {"method": "bundle", "max_iter": rounds})
    )
    count = "" if direct else problem.solver_stats.extra_stats.evaluations
    megabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    return seconds(perf_counter() - started), count, f"{problem.value:.4f}", f"{megabytes:.0f} MB"


def against_osbdo(cap):
    rows = []
    for name in PROBLEMS:
        try:
            theirs = isolated(osbdo_calls, name, cap=cap) or "not reached"
        except EOFError:
            theirs = "fails"
        rows.append([name, calls_to_reach(name, with_bundle), theirs])
        print(*rows[-1], flush=True)
    publish("benchmarks.md", "nonsmooth", ["problem", "bundle", "OSBDO"], rows)


def run(arguments):
    from distributed import Client

    against_osbdo(arguments.cap)
    rows = [
        ["1,000 scenarios", *isolated(plan, 1000)],
        ["the same, extensive form by Clarabel", *isolated(plan, 1000, True)],
        ["10,000 scenarios, the first 3 rounds", *isolated(plan, 10_000, False, 2)],
    ]
    for count in (1, 2):
        with Client(n_workers=count, threads_per_worker=1, dashboard_address=None) as client:
            client.run(lambda: cb.__name__)  # imports are not timed
            label = f"1,000 scenarios, the first 8 rounds, {count} Dask worker{'s' * (count > 1)}"
            rows.append([label, *plan(1000, rounds=7)[:3], ""])
    publish("benchmarks.md", "two-stage", ["run", "time", "rounds", "value", "process peak"], rows)
