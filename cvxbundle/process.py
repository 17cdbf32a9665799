"""Be a good guest in the user's process: its signals, its terminal and its memory."""

import io
import os
import sys
import threading
import traceback
from collections.abc import Callable
from contextlib import redirect_stdout, suppress
from contextvars import ContextVar
from functools import cache
from math import inf
from pathlib import Path
from typing import Any

import numpy as np

CONTAINER_LIMITS = "/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"

HEAP_HINT_BYTES = 30 * 2**20  # just below the most that glibc adapts to

# Hears how many scenarios of a round are done, and how many there are.
scenario_progress: ContextVar[Callable[[int, int], None]] = ContextVar(
    "scenario_progress", default=lambda done, total: None
)


def reraise_interruption(error: BaseException) -> None:
    """Let an error pass if it comes from outside the code that it surfaced in.

    A signal handler may raise anything, anywhere. It shows in the traceback as a function that
    was given the frame that it interrupted.
    """
    if isinstance(error, KeyboardInterrupt | SystemExit):
        raise error
    for frame, _ in traceback.walk_tb(error.__traceback__):
        for value in list(frame.f_locals.values()):
            given = value if isinstance(value, tuple) else (value,)
            if frame.f_back and any(item is frame.f_back for item in given):
                raise error


class _DeafToOneThread(io.TextIOBase):
    def __init__(self) -> None:
        self._stream, self._thread = sys.stdout, threading.get_ident()

    def write(self, text: str) -> int:
        return len(text) if threading.get_ident() == self._thread else self._stream.write(text)


def silenced() -> redirect_stdout[Any]:
    """Drop what this thread prints. Uses of it must not overlap."""
    return redirect_stdout(_DeafToOneThread())


@cache
def _machine_bytes() -> float:
    limits = [inf]
    with suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    for path in CONTAINER_LIMITS:
        with suppress(ValueError, OSError):
            limits.append(int(Path(path).read_text()))
    return min(limits)


def memory_limit() -> float:
    """The bytes that this process may use; infinite if the system does not say."""
    if sys.platform == "win32":
        return _machine_bytes()
    import resource

    allowed = resource.getrlimit(resource.RLIMIT_AS)[0]
    return min(_machine_bytes(), inf if allowed == resource.RLIM_INFINITY else allowed)


@cache
def keep_work_arrays_on_the_heap() -> None:
    """glibc returns each large array to the system, until it has once seen a larger one freed.

    Faulting their pages back in took a fifth of an interior-point solve. This block is unused.
    """
    np.empty(HEAP_HINT_BYTES, np.uint8)
