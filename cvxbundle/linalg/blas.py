"""Keep SciPy's BLAS threads out of NumPy's way.

Their wheels each bundle a BLAS whose idle threads spin. Alternating between the two, as a solve
does, makes both several times slower. NumPy does the large products, so SciPy's gets one thread.
"""

import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache
from pathlib import Path

import scipy.linalg  # noqa: F401 (loads the library that is looked for)
from threadpoolctl import ThreadpoolController

_lock = threading.Lock()


@cache
def _scipy_pool() -> ThreadpoolController:
    everything = ThreadpoolController()
    paths = [library["filepath"] for library in everything.info()]
    ours = [path for path in paths if {"scipy", "scipy.libs"} & set(Path(path).parts[-3:-1])]
    return everything.select(filepath=ours)


@contextmanager
def single_pool() -> Iterator[None]:
    """The setting is process-wide, so among concurrent solves only the first one touches it."""
    with ExitStack() as stack:
        if _lock.acquire(blocking=False):
            stack.callback(_lock.release)
            stack.enter_context(_scipy_pool().limit(limits=1))
        yield
