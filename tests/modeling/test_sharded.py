"""Sums over shards, in this process and on a real cluster on loopback."""

import os

import cvxpy as cp
import numpy as np
import pytest
from helpers import solve_directly, two_workers

import cvxbundle as cb

distributed = pytest.importorskip("distributed")
dask = pytest.importorskip("dask")
da = pytest.importorskip("dask.array")


def functions():
    """Local functions travel to the workers by value, so those need not import this file."""

    def make_shard(seed):
        return np.random.default_rng(seed).standard_normal((30, 8))

    def loss(w, block):
        return np.logaddexp(0, block @ w).sum(), 1 / (1 + np.exp(-block @ w)) @ block

    return make_shard, loss


make_shard, loss = functions()
BLOCKS = [make_shard(seed) for seed in range(20)]


def problem_with(term):
    w = cp.Variable(8)
    return cp.Problem(cp.Minimize(term(w) + cp.norm1(w)), [cp.sum(w) == 1])


@pytest.fixture(scope="module")
def optimum():
    return solve_directly(problem_with(lambda w: cp.sum(cp.logistic(np.vstack(BLOCKS) @ w)))).value


def test_a_plain_list(optimum):
    problem = problem_with(lambda w: cb.sharded(loss, BLOCKS, w))
    assert problem.solve(method="bundle") == pytest.approx(optimum)
    assert problem.objective.value == pytest.approx(optimum)


@pytest.mark.parametrize(
    "shards, message",
    [([], "empty"), (BLOCKS[0], "list or a Dask array"), ([dask.delayed(1)], "no current client")],
)
def test_bad_shards(shards, message):
    with pytest.raises((TypeError, ValueError), match=message):
        cb.sharded(loss, shards, cp.Variable(8))


@pytest.mark.slow
def test_every_kind_of_shard_on_a_cluster(optimum):
    here = os.getpid()

    def remote_loss(w, block):
        assert os.getpid() != here
        return loss(w, block[0] * block[1][:, None] if isinstance(block, tuple) else block)

    with two_workers() as client:
        array = da.from_array(np.vstack(BLOCKS), chunks=(200, 4))
        for shards in (
            client.map(make_shard, range(20)),
            [dask.delayed(make_shard)(seed) for seed in range(20)],
            array,
            (-array, -da.ones(600, chunks=200)),
        ):
            problem = problem_with(lambda w, shards=shards: cb.sharded(remote_loss, shards, w))
            assert problem.solve(method="bundle") == pytest.approx(optimum)

        broken = client.scatter([BLOCKS[0], BLOCKS[1][:, :3]])
        with pytest.raises(cp.SolverError, match=r"sharded\[loss\]: on shard 1.*ValueError"):
            problem_with(lambda w: cb.sharded(loss, broken, w)).solve(method="bundle")


@pytest.mark.parametrize("recomputable", [True, False])
def test_a_worker_is_lost_in_mid_solve(optimum, recomputable):
    with two_workers() as client:
        client.wait_for_workers(2)
        shards = client.map(make_shard, range(20)) if recomputable else client.scatter(BLOCKS)
        problem, killed = problem_with(lambda w: cb.sharded(loss, shards, w)), []

        def kill_a_worker(iterate):
            if iterate.iteration == 3:
                holder = client.who_has(shards[:1])[shards[0].key][0]
                killed.append(client.run(os.getpid, workers=[holder])[holder])
                os.kill(killed[0], 9)

        if recomputable:
            assert problem.solve(method="bundle", callback=kill_a_worker) == pytest.approx(optimum)
        else:
            with pytest.raises(cp.SolverError, match=r"sharded\[loss\].*cannot recompute"):
                problem.solve(method="bundle", callback=kill_a_worker)
        assert killed


def test_a_shard_that_times_out_does_not_hang_the_solve():
    def load():
        raise TimeoutError("the store did not answer")

    with two_workers(), pytest.raises(cp.SolverError, match="the store did not answer"):
        cb.solve(problem_with(lambda w: cb.sharded(loss, [dask.delayed(load)()], w)))
