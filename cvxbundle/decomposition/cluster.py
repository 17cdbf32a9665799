"""Find the user's Dask client, and wait for its tasks."""

import sys
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from cvxpy.error import SolverError

from ..interrupts import check_time, seconds_left
from ..process import reraise_interruption

POLL_SECONDS = 2.0
NO_WORKER_POLLS = 15


def current_client() -> Any:
    """None if there is none, or inside a task, which would wait for the thread that it holds.

    Dask is not imported to find that out.
    """
    if not (distributed := sys.modules.get("distributed")):
        return None
    with suppress(ValueError):
        distributed.get_worker()
        return None
    with suppress(ValueError):
        return distributed.default_client()
    return None


def wait_for(client: Any, future: Any, on_idle: Callable[[], None] = lambda: None) -> Any:
    """Dask would wait for ever for a cluster that has lost all its workers."""
    idle_polls = 0
    while idle_polls < NO_WORKER_POLLS:
        try:
            return future.result(timeout=min(POLL_SECONDS, max(seconds_left(), 0.01)))
        except TimeoutError as error:
            reraise_interruption(error)
            if future.done():  # so the error may be the task's own
                return future.result()
            check_time()
            on_idle()
            idle_polls = 0 if client.nthreads() else idle_polls + 1
    raise SolverError("the cluster has no workers left. Start some, and solve again.")
