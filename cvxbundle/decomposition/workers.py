"""Run a round: every shard at one point, in threads or on the workers of a Dask cluster."""

import os
import pickle
import threading
from collections.abc import Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor, wait
from contextvars import copy_context
from itertools import cycle
from time import perf_counter
from typing import Any

from ..cvxpy_internals import is_compiling
from ..interrupts import POLL_SECONDS, check_time, seconds_left, until
from ..process import scenario_progress
from .cluster import wait_for
from .edges import ScenarioFailure
from .shard import Outcomes, Query, Shard


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def homes_of(client: Any) -> list[str]:
    """A worker's name, once for each of its threads."""
    return [name for name, threads in client.nthreads().items() for _ in range(threads)]


def _numbered(number: int, shard: Shard, *arguments: Any) -> Outcomes:
    try:
        return shard.solve(*arguments)
    except ScenarioFailure as failure:
        raise ScenarioFailure(*failure.args, number) from None


def in_threads(shards: Sequence[Shard], query: Query, threads: int) -> list[Outcomes]:
    done, total, stop = [0] * len(shards), sum(len(s.family) for s in shards), threading.Event()
    # While a problem is read, a thread could wait for ever to compile.
    inline, show = threads < 2 or is_compiling(), scenario_progress.get()

    def solve(number: int) -> Outcomes:
        def tick(count: int) -> None:
            done[number] += count
            check_time()
            if stop.is_set():
                raise CancelledError
            if inline:
                show(sum(done), total)

        return _numbered(number, shards[number], query, tick)

    if inline:
        return [*map(solve, range(len(shards)))]
    with ThreadPoolExecutor(threads) as pool:
        try:
            futures = [pool.submit(copy_context().run, solve, k) for k in range(len(shards))]
            while wait(futures, POLL_SECONDS).not_done:
                show(sum(done), total)
            show(sum(done), total)
            return [future.result() for future in futures]
        finally:
            stop.set()


def _on_worker(number: int, shard: Shard, query: Query, seconds: float) -> Outcomes:
    with until(perf_counter() + seconds):
        return _numbered(number, shard, query)


class Placed:
    """Shards that stay on a cluster's workers, with their bases."""

    def __init__(self, client: Any, shards: Sequence[Shard]) -> None:
        self.client, self._sizes = client, [len(shard.family) for shard in shards]
        pairs = zip(shards, cycle(homes_of(client) or [None]))
        # Each is a task, so that Dask can redo it if its worker is lost.
        self._shards = [
            client.submit(
                pickle.loads,
                pickle.dumps(shard),
                pure=False,
                workers=home,
                allow_other_workers=bool(home),
            )
            for shard, home in pairs
        ]

    def solve(self, query: Query) -> list[Outcomes]:
        shared = {"query": query, "seconds": seconds_left(), "pure": False}
        futures = self.client.map(_on_worker, range(len(self._shards)), self._shards, **shared)
        outcomes = []
        for future in futures:
            outcomes.append(wait_for(self.client, future))
            scenario_progress.get()(sum(self._sizes[: len(outcomes)]), sum(self._sizes))
        return outcomes
