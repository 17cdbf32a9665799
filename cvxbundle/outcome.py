"""Put the end of a solve on the user's problem, and into a ``Result``."""

from math import inf
from time import perf_counter

import cvxpy as cp
import numpy as np

from . import cvxpy_internals as internals
from .result import Result
from .session import Session
from .strategy.driver import Driver
from .verdicts.bounds import tangent_bound
from .verdicts.residuals import Residuals
from .verdicts.status import Verdict


def publish(
    problem: cp.Problem, session: Session, ending: Verdict, driver: Driver, setup: float
) -> Result:
    """``setup`` is the seconds spent in decomposing."""
    monitor, backend = driver.monitor, driver.backend
    answer = None if ending.status in (cp.INFEASIBLE, cp.UNBOUNDED) else monitor.answer
    value, duals = session.write_back(ending, answer, driver.context)
    bound = max(monitor.bound, tangent_bound(driver.context.composite, answer) if answer else -inf)
    bound = {cp.INFEASIBLE: inf, cp.UNBOUNDED: -inf}.get(ending.status, bound)
    total = perf_counter() - monitor.started
    timings = {"decompose": setup, "gradient": monitor.gradient_seconds, "qp": backend.seconds}
    result = Result(
        status=ending.status,
        value=value,
        message=ending.message,
        method=monitor.method,
        subproblem=monitor.form,
        notes=tuple(monitor.notes),
        **(answer.residuals if answer else Residuals(np.nan, np.nan, np.nan))._asdict(),
        iterations=monitor.iterations,
        null_steps=monitor.null_steps,
        evaluations=monitor.evaluations,
        qps=backend.count,
        timings=timings | {"other": total - sum(timings.values()), "total": total},
        history={name: np.array(column) for name, column in monitor.history.items()},
        bound=monitor.sign * float(bound),
        algorithm=(answer and answer.candidate.algorithm) or monitor.algorithm,
        interior_point_steps=monitor.steps["interior point"],
        newton_steps=monitor.steps["newton"],
        simplex_steps=monitor.steps["simplex"],
        admm_steps=monitor.steps["admm"],
    )
    stats = {"solver_name": result.method, "num_iters": result.iterations, "extra_stats": result}
    stats |= {"solve_time": total - setup, "setup_time": setup}
    internals.store_duals(session.inventory.pair(duals))
    internals.store_outcome(problem, result.status, np.float64(value), duals, stats)
    return result
