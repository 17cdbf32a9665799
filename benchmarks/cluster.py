"""Logistic regression on 2 GB of shards: in this process, and on one and two workers."""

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


def timed(shards):
    runs = []
    for _ in range(3):
        w = cp.Variable(FEATURES)
        objective = cb.sharded(loss, shards, w) / (SHARDS * ROWS) + 1e-3 * cp.norm1(w)
        runs.append(cb.solve(cp.Problem(cp.Minimize(objective), [cp.sum(w) == 0])))
    return median(result.timings["total"] for result in runs), runs[0]


def on_workers(count):
    # One thread for the client too, whose idle BLAS threads would take a worker's core.
    with threadpool_limits(1):
        if not count:
            return timed([make_shard(seed) for seed in range(SHARDS)])
        options = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
        with Client(n_workers=count, **options) as client:
            shards = client.map(make_shard, range(SHARDS))
            wait(shards)
            return timed(shards)


def run(arguments):
    runs = [on_workers(count) for count in tqdm((0, 1, 2), desc="cluster")]
    labels = ("in process, one thread", "1 worker", "2 workers")
    rows = [
        [label, seconds(time), result.evaluations, ratio(runs[1][0] / time), f"{result.value:.8f}"]
        for label, (time, result) in zip(labels, runs, strict=True)
    ]
    publish(
        "benchmarks.md",
        "cluster",
        ["where", "time", "evaluations", "against 1 worker", "value"],
        rows,
    )
