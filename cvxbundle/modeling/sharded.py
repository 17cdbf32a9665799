"""A term that is a sum over shards of data, in this process or on a Dask cluster."""

from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import CancelledError
from typing import Any
from uuid import uuid4

import cvxpy as cp
import numpy as np
from cvxpy.error import SolverError

from ..decomposition.cluster import wait_for
from ..extras import require
from ..functions.nonsmooth import Components, Reply
from ..functions.oracle import call_checked
from ..linalg.arrays import Array
from .external import named_oracle

FAN_IN = 16  # partial sums that one task adds up
MOST_PIECES = 64  # sums of shards with cuts of their own, where the function has kinks

ShardFunction = Callable[[Array, Any], tuple[float, Array]]
Partial = tuple[float, Array | None]


def _on_shard(fun: ShardFunction, array: Array, index: int, *pieces: Any) -> Partial:
    shard = pieces[0] if len(pieces) == 1 else pieces
    return call_checked(lambda x: fun(x, shard), f"on shard {index}, the function", array)


def _total(*partials: Partial) -> Partial:
    gradients = [gradient for _, gradient in partials if gradient is not None]
    if len(gradients) < len(partials):
        return np.inf, None
    return sum(value for value, _ in partials), np.sum(gradients, axis=0)


def _is_dask(item: Any) -> bool:
    return type(item).__module__.partition(".")[0] in ("dask", "distributed")


def _pieces(shard: Any) -> tuple[Any, ...]:
    """A tuple of Dask objects is one shard, such as features with their labels."""
    several = isinstance(shard, tuple) and len(shard) > 1 and any(map(_is_dask, shard))
    return shard if several else (shard,)


def _row_blocks(arrays: Sequence[Any]) -> list[tuple[Any, ...]]:
    if len({array.chunks[0] for array in arrays}) > 1:
        raise ValueError("The Dask arrays given to sharded must have the same row chunks: rechunk.")
    whole_rows = (array.rechunk(dict.fromkeys(range(1, array.ndim), -1)) for array in arrays)
    return list(zip(*(array.to_delayed().ravel() for array in whole_rows), strict=True))


class _Cluster(Components):
    """Holds the shards on the workers. A call sends x to each, and gets ``count`` sums back."""

    def __init__(self, fun: ShardFunction, shards: list[tuple[Any, ...]], count: int) -> None:
        self.count = count
        self.fun, self._distributed = fun, require("distributed", "dask", "sharded")
        try:
            self.client = self._distributed.get_client()
        except ValueError as error:
            raise ValueError(
                "sharded got Dask objects, but there is no current client. Create a "
                "dask.distributed.Client first, or pass a plain list to run in this process."
            ) from error
        self.shards = [tuple(map(self._held, pieces)) for pieces in shards]

    def _held(self, piece: Any) -> Any:
        if isinstance(piece, self._distributed.Future):
            return piece
        if _is_dask(piece):
            return self.client.compute(piece)
        return self.client.scatter([piece], hash=False)[0]

    def reply(self, array: Array) -> Reply:
        task_spec = require("dask.task_spec", "dask", "sharded")
        task, reference, name = task_spec.Task, task_spec.TaskRef, f"cvxbundle-{uuid4().hex}"
        graph = {}
        for i, pieces in enumerate(self.shards):
            graph[name, 0, i] = task((name, 0, i), _on_shard, self.fun, array, i, *pieces)
        level = list(graph)
        while len(level) > self.count:
            splits = np.array_split(
                np.arange(len(level)), max(-(-len(level) // FAN_IN), self.count)
            )
            groups = [[level[i] for i in split] for split in splits]
            level = [(name, len(graph), i) for i in range(len(groups))]
            for key, group in zip(level, groups, strict=True):
                graph[key] = task(key, _total, *map(reference, group))
        try:
            self._check_shards()
            futures = self.client.get(graph, level, sync=False)
            return Reply.of(
                [wait_for(self.client, f, self._check_shards) for f in futures], array.size
            )
        except (CancelledError, self._distributed.KilledWorker) as error:
            raise SolverError(
                f"a shard was lost with its worker, and Dask cannot recompute it ({error}). Make "
                "shards with delayed, client.submit or a Dask array rather than client.scatter."
            ) from error

    def _check_shards(self) -> None:
        for index, pieces in enumerate(self.shards):
            if any(piece.status == "cancelled" for piece in pieces):
                raise CancelledError(f"shard {index}")


class _InProcess(Components):
    def __init__(self, fun: ShardFunction, shards: list[tuple[Any, ...]], count: int) -> None:
        self.fun, self.shards, self.count = fun, shards, count

    def reply(self, array: Array) -> Reply:
        groups = np.array_split(np.arange(len(self.shards)), self.count)
        totals = [
            _total(*(_on_shard(self.fun, array, i, *self.shards[i]) for i in group))
            for group in groups
        ]
        return Reply.of(totals, array.size)


def sharded(fun: ShardFunction, shards: Any, x: Any, smooth: bool = True) -> cp.Expression:
    """Make a term from a convex sum over shards of data.

    Parameters
    ----------
    fun : callable
        ``fun(array, shard)`` returns ``(value, gradient)`` for one shard, as in `oracle`.
    shards : list, dask.array.Array, or tuple of dask.array.Array
        A list of Dask futures or delayed objects (or of tuples of them) runs on the current
        ``dask.distributed`` client, and so do the row blocks of Dask arrays. They are computed
        once and stay on the workers. A list of anything else runs in this process.
    x : cvxpy.Expression
        Any affine expression.
    smooth : bool
        False if the function has kinks.
        Any subgradient will then do, and each shard gets its own cuts.

    Returns
    -------
    cvxpy.Expression
        A convex scalar, for problems solved with ``method="bundle"``.
    """
    arrays = shards if isinstance(shards, tuple) else (shards,)
    if arrays and all(_is_dask(array) and hasattr(array, "chunks") for array in arrays):
        split = _row_blocks(arrays)
    elif isinstance(shards, Iterable) and not (_is_dask(shards) or hasattr(shards, "shape")):
        split = [_pieces(shard) for shard in shards]
    else:
        raise TypeError(
            f"shards must be a list or a Dask array, not {type(shards).__name__}. "
            "Split an array with np.array_split, or put a single shard in a list."
        )
    if not split:
        raise ValueError("shards is empty. Give sharded at least one shard.")

    remote = any(_is_dask(piece) for pieces in split for piece in pieces)
    return named_oracle(
        "sharded",
        fun,
        (_Cluster if remote else _InProcess)(
            fun, split, 1 if smooth else min(len(split), MOST_PIECES)
        ),
        x,
        smooth,
    )
