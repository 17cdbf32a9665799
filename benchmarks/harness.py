"""Run a measurement in a fresh process, and write results into the docs."""

import multiprocessing
import os
import re
import resource
import sys
import warnings
from pathlib import Path

import matplotlib

matplotlib.use("Agg")
DOCS = Path(__file__).resolve().parents[1] / "docs"


def _child(connection, function, arguments):
    warnings.simplefilter("ignore")
    if sys.platform == "linux":
        # A solver that wants all the memory must not take the machine with it.
        half = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") // 2
        resource.setrlimit(resource.RLIMIT_AS, (half, half))
    connection.send("imported")
    connection.send(function(*arguments))


def isolated(function, *arguments, cap=None, fork=False):
    """The function's result from a new process, or None if that takes over ``cap`` seconds.

    Raises EOFError if the process dies, as it does when it runs out of memory.
    """
    # A fork starts at once, but copies each page that it touches, which adds about 0.1 s.
    context = multiprocessing.get_context("fork" if fork and sys.platform == "linux" else "spawn")
    receiver, sender = context.Pipe(duplex=False)
    process = context.Process(target=_child, args=(sender, function, arguments))
    process.start()
    sender.close()
    try:
        receiver.recv()
        return receiver.recv() if receiver.poll(cap) else None
    finally:
        process.kill()
        process.join()


def seconds(value):
    return f"{value:.3g} s" if value >= 1 else f"{1000 * value:.0f} ms"


def ratio(value):
    return f"{value:.0f}x" if value >= 10 else f"{value:.2f}x"


def publish(page, name, header, rows):
    """Print a table, and put it between ``<!-- name -->`` and ``<!-- end -->`` on a docs page."""
    lines = [header, ["---"] * len(header), *rows]
    table = "\n".join(f"| {' | '.join(map(str, line))} |" for line in lines)
    print(f"\n{table}\n", flush=True)
    path = DOCS / page
    pattern = re.compile(rf"(<!-- {name} -->\n).*?(<!-- end -->)", re.DOTALL)
    text, found = pattern.subn(lambda m: f"{m[1]}{table}\n{m[2]}", path.read_text(encoding="utf-8"))
    if not found:
        raise ValueError(f"{page} has no marker <!-- {name} -->.")
    path.write_text(text, encoding="utf-8")


def save(figure, name):
    (DOCS / "figures").mkdir(exist_ok=True)
    figure.savefig(DOCS / "figures" / f"{name}.png", dpi=90)
