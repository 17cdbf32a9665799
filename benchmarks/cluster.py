"""Logistic regression on 2 GB of shards: in this process, and on one and two workers."""

from concurrent.futures import ThreadPoolExecutor
from functools import partial
from statistics import median

import cvxpy as cp
import numpy as np
from distributed import Client, wait
from scipy.special import expit
from threadpoolctl import threadpool_limits
from tqdm import tqdm

import cvxbundle as cb

from .harness import publish, ratio, seconds

SHARDS, ROWS, FEATURES = 8, 125_000, 250


def make_shard(seed):
    truth = np.random.default_rng(SHARDS).standard_normal(FEATURES) / np.sqrt(FEATURES)
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((ROWS, FEATURES))
    X *= -np.sign(X @ truth + 0.5 * rng.standard_normal(ROWS))[:, None]
    return X


def loss(w, signed_rows):
    margins = signed_rows @ w
    return np.logaddexp(0, margins).sum(), expit(margins) @ signed_rows


def timed(total_loss):
    runs = []
    for _ in range(3):
        w = cp.Variable(FEATURES)
        objective = total_loss(w) / (SHARDS * ROWS) + 1e-3 * cp.norm1(w)
        runs.append(cb.solve(cp.Problem(cp.Minimize(objective), [cp.sum(w) == 0])))
    return median(result.timings["total"] for result in runs), runs[0]


def in_process():
    """Two plain threads show what the machine's second core can add, with no Dask at all."""
    shards = [make_shard(seed) for seed in range(SHARDS)]
    with ThreadPoolExecutor(2) as pool:

        def threaded(w):
            return tuple(map(sum, zip(*pool.map(partial(loss, w), shards), strict=True)))

        return [timed(partial(cb.sharded, loss, shards)), timed(partial(cb.oracle, threaded))]


def on_workers(count):
    options = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with Client(n_workers=count, **options) as client:
        shards = client.map(make_shard, range(SHARDS))
        wait(shards)
        return timed(partial(cb.sharded, loss, shards))


def run(arguments):
    # One BLAS thread for the client too, whose idle ones would take a worker's core.
    with threadpool_limits(1):
        runs = [on_workers(count) for count in tqdm((1, 2), desc="cluster")] + in_process()
    labels = ("1 worker", "2 workers", "in process, one thread", "two plain threads, no Dask")
    rows = [
        [label, seconds(time), result.evaluations, ratio(runs[0][0] / time), f"{result.value:.8f}"]
        for label, (time, result) in zip(labels, runs, strict=True)
    ]
    publish(
        "benchmarks.md",
        "cluster",
        ["where", "time", "evaluations", "against 1 worker", "value"],
        rows,
    )
