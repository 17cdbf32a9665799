"""Calls on standard nonsmooth problems against OSBDO."""

import io
from contextlib import redirect_stdout, suppress

import cvxpy as cp
import numpy as np

import cvxbundle as cb

from .harness import isolated, publish
from .nonsmooth_problems import PROBLEMS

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
    against_osbdo(arguments.cap)
