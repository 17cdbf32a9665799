"""Run a round: one method of every shard, in threads or on the workers of a Dask cluster."""

import os
import pickle
import threading
from collections.abc import Callable, Sequence, Sized
from concurrent.futures import CancelledError, ThreadPoolExecutor, wait
from contextlib import suppress
from contextvars import copy_context
from functools import partial
from itertools import cycle, islice
from time import perf_counter
from typing import Any

import numpy as np

from ..cvxpy_internals import is_compiling
from ..functions.primal import CutsLost
from ..interrupts import POLL_SECONDS, check_time, seconds_left, until
from ..linalg.arrays import Array, concatenate
from ..process import scenario_progress
from .blocks import InfeasibleBlock
from .cluster import current_client, wait_for
from .edges import ScenarioFailure
from .family import Family

MOST_GROUPS = 50  # of scenarios or blocks, each with its own cuts; more make the QP the larger cost
SHARD_WORK = 20_000  # entries, from which a thread pays
# It takes a shard, an argument, and a function that hears how many more pieces are done.
Method = Callable[[Any, Any, Callable[[int], None]], Any]


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def homes_of(client: Any) -> list[str]:
    """A worker's name, once for each of its threads."""
    return [name for name, threads in client.nthreads().items() for _ in range(threads)]


def groups_of(families: Sequence[Family], count: int) -> list[Array]:
    """For each family, its members' groups: at most ``count`` runs of neighbours, of equal work."""
    works = concatenate([np.full(len(family), family.work) for family in families], int)
    groups = (np.cumsum(works) - works) * count // works.sum()
    groups = np.arange(len(groups)) if len(groups) <= count else groups
    return np.split(groups, np.cumsum([len(family) for family in families])[:-1])


def _numbered(method: Method, number: int, *arguments: Any) -> Any:
    try:
        return method(*arguments)
    except (ScenarioFailure, InfeasibleBlock) as failure:
        raise type(failure)(*failure.args, number) from None


def _in_threads(
    method: Method, shards: Sequence[Sized], arguments: Sequence[Any], threads: int
) -> list[Any]:
    done, total, stop = [0] * len(shards), sum(map(len, shards)), threading.Event()
    # While a problem is read, a thread could wait for ever to compile.
    inline, show = threads < 2 or is_compiling(), scenario_progress.get()

    def solve(number: int) -> Any:
        def tick(count: int) -> None:
            done[number] += count
            check_time()
            if stop.is_set():
                raise CancelledError
            if inline:
                show(sum(done), total)

        return _numbered(method, number, shards[number], arguments[number], tick)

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


def _on_worker(number: int, shard: Any, packed: bytes, method: Method, seconds: float) -> Any:
    with until(perf_counter() + seconds):
        return _numbered(method, number, shard, pickle.loads(packed), lambda _: check_time())


class _Moved(Exception):
    """A shard's worker was lost, and it has another."""


class _Placed:
    """Shards that stay on a cluster's workers, with their bases.

    Their tasks are pinned there. Dask would move a shard to an idle worker, as its bare data.
    """

    def __init__(self, client: Any, shards: Sequence[Sized]) -> None:
        self.client, self.shards = client, list(shards)
        self._homes = list(islice(cycle(homes_of(client) or [None]), len(shards)))
        # Each is a task, so that Dask can redo it if its worker is lost.
        self._futures = [
            client.submit(
                pickle.loads,
                pickle.dumps(shard),
                pure=False,
                workers=home,
                allow_other_workers=bool(home),
            )
            for shard, home in zip(shards, self._homes, strict=True)
        ]

    def _check_homes(self) -> None:
        alive = homes_of(self.client)
        lost = [k for k, home in enumerate(self._homes) if home not in alive]
        if alive and lost:
            for k in lost:
                self._homes[k] = min(alive, key=self._homes.count)
            raise _Moved

    def run(self, method: Method, arguments: Sequence[Any]) -> list[Any]:
        while True:
            with suppress(_Moved):
                self._check_homes()
                return self._run(method, arguments)

    def _run(self, method: Method, arguments: Sequence[Any]) -> list[Any]:
        submit = partial(self.client.submit, _on_worker, pure=False)
        packed = map(pickle.dumps, arguments)  # Dask would search containers for futures
        futures = [
            submit(k, shard, own, method, seconds_left(), workers=home)
            for k, (shard, own, home) in enumerate(
                zip(self._futures, packed, self._homes, strict=True)
            )
        ]
        sizes, results = [*map(len, self.shards)], list[Any]()
        for future in futures:
            results.append(wait_for(self.client, future, self._check_homes))
            scenario_progress.get()(sum(sizes[: len(results)]), sum(sizes))
        return results


class Crew:
    """The user's cluster if there is one and it ``may_travel``, or else this machine's cores."""

    def __init__(self, *, may_travel: bool = True) -> None:
        self._may_travel = may_travel
        self._placed: _Placed | None = None

    def client(self) -> Any:
        return current_client() if self._may_travel else None

    def lanes(self) -> int:
        return max(len(homes_of(client)), 1) if (client := self.client()) else cores()

    def shard_count(self, family: Family, lanes: int) -> int:
        wanted = lanes if self.client() else len(family) * family.work // SHARD_WORK
        return min(max(wanted, 1), lanes, len(family))

    def run(
        self, method: Method, shards: list[Any], arguments: Sequence[Any], work: int
    ) -> list[Any]:
        """Each shard has an argument. ``work`` is about the entries that they will go through."""
        if not (client := self.client()):
            self._placed = None
            threads = min(cores(), len(shards), work // SHARD_WORK)
            return _in_threads(method, shards, arguments, threads)
        if not (self._placed and self._placed.client is client and self._placed.shards == shards):
            self._placed = _Placed(client, shards)
        try:
            return self._placed.run(method, arguments)
        except CutsLost:
            self._placed = None  # all begin again, so they are spread over the present workers
            raise
