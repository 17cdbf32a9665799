"""Keep idle BLAS threads, which spin, from taking the cores that a solve needs.

The wheels of NumPy and SciPy each bundle a BLAS. Alternating between the two, as a solve does,
makes both several times slower. NumPy does the large products, so SciPy's gets one thread.
"""

import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, nullcontext
from functools import cache
from pathlib import Path

import scipy.linalg  # noqa: F401 (loads the library that is looked for)
from threadpoolctl import ThreadpoolController

_LOCKS = {"scipy": threading.Lock(), "numpy": threading.Lock()}
_taken: dict[str, tuple[int, dict[str, int]]] = {}  # by which thread, and the counts before


@cache
def _pool(package: str) -> ThreadpoolController:
    everything, folders = ThreadpoolController(), {package, f"{package}.libs"}
    paths = [library["filepath"] for library in everything.info()]
    return everything.select(filepath=[p for p in paths if folders & set(Path(p).parts[-3:-1])])


@contextmanager
def one_thread(package: str) -> Iterator[None]:
    """The setting is process-wide, so among concurrent solves only the first one touches it."""
    with ExitStack() as stack:
        if _LOCKS[package].acquire(blocking=False):
            stack.callback(_LOCKS[package].release)
            limiter = stack.enter_context(_pool(package).limit(limits=1))
            _taken[package] = threading.get_ident(), limiter.get_original_num_threads()
            stack.callback(_taken.pop, package)
        yield


@contextmanager
def all_threads(package: str) -> Iterator[None]:
    """Give back for one long product what this thread's ``one_thread`` has taken."""
    owner, counts = _taken.get(package, (None, None))
    with _pool(package).limit(limits=counts) if owner == threading.get_ident() else nullcontext():
        yield
