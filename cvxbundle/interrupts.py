"""Hear the time limit and Ctrl-C inside long steps.

Python code calls ``check_time``. Native code hears neither, so it runs where it can be left behind.
"""

import atexit
import os
import pickle
import subprocess
import sys
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Future, wait
from contextlib import contextmanager
from contextvars import ContextVar, copy_context
from math import inf
from pathlib import Path
from tempfile import TemporaryDirectory
from time import perf_counter
from typing import Any, TypeVar

POLL_SECONDS = 0.05
GRACE_SECONDS = 3.0
LONG_FLOPS = 5e9  # about a tenth of a second of BLAS; for less, a thread does not pay
Value = TypeVar("Value")

_deadline = ContextVar("deadline", default=inf)
_CHILD = """import pathlib, pickle, sys
path = pathlib.Path(sys.argv[1])
path.write_bytes(pickle.dumps(pickle.loads(path.read_bytes())()))"""


class TimeUp(Exception):
    """The time limit has passed."""


@contextmanager
def until(deadline: float) -> Iterator[None]:
    """Set the time limit, as a reading of ``perf_counter``."""
    token = _deadline.set(deadline)
    try:
        yield
    finally:
        _deadline.reset(token)


def seconds_left() -> float:
    return _deadline.get() - perf_counter()


def check_time() -> None:
    if seconds_left() <= 0:
        raise TimeUp


def result_of(future: Future[Value]) -> Value:
    while not wait([future], timeout=POLL_SECONDS).done:
        check_time()
    return future.result()


def in_thread(work: Callable[[], Value], flops: float = inf, *, daemon: bool = False) -> Value:
    """For native code that releases the GIL. It must write to nothing that outlives it.

    Python waits at its exit unless ``daemon``: it would abort with a thread inside BLAS or Rust.
    """
    if flops < LONG_FLOPS:
        return work()
    check_time()
    future: Future[Value] = Future()

    def deliver() -> None:
        try:
            future.set_result(work())
        except BaseException as error:
            future.set_exception(error)

    thread = threading.Thread(target=copy_context().run, args=(deliver,), daemon=daemon)
    thread.start()
    try:
        return result_of(future)
    finally:
        if daemon and not future.done():  # it would abort the process by ending during the exit
            atexit.register(thread.join, GRACE_SECONDS)


def in_process(work: Callable[[], Value]) -> Value:
    """For native code that holds the GIL. ``work`` and its result are pickled."""
    if getattr(sys, "frozen", False) or not sys.executable:
        return in_thread(work)
    environment: dict[str, Any] = {**os.environ, "PYTHONPATH": os.pathsep.join(sys.path)}
    with TemporaryDirectory() as folder:
        (path := Path(folder, "work")).write_bytes(pickle.dumps(work))
        command = [sys.executable, "-P", "-c", _CHILD, str(path)]
        with (log := Path(folder, "log")).open("wb") as errors:
            child = subprocess.Popen(command, env=environment, stderr=errors)
        try:
            in_thread(child.wait)
        finally:
            child.kill()
            child.wait()
        if child.returncode:
            complaint = log.read_text(errors="replace").strip().rpartition("\n")[2]
            raise ChildProcessError(complaint or "it was killed, perhaps for want of memory")
        return pickle.loads(path.read_bytes())
