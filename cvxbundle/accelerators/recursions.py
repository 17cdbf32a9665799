"""Find difference equations, such as ``x[t + 1] - x[t] = h u[t]``, for the equilibration.

The two states nearly cancel, and the small term adds up along the chain. So x is about as large
as u, where the entries alone would make it h times as large, and h^2 after a second such sum.

In ``x[t + 1] = A x[t]`` the small entries of A add up too. Alone, they would make each state
smaller than the last.
"""

import numpy as np

from ..linalg.arrays import Array, Sparse, csr, entry_rows, taken_rows
from ..linalg.flat import covered
from ..linalg.graphs import components
from ..linalg.like_rows import FEWEST_ROWS, labelled
from ..linalg.linear import LinearMap

SMALL_STEP = 0.25  # of the states' entries: with larger terms beside them, the row is as any other


def without_cancellation(matrix: Sparse, signed: Sparse, height: int) -> Sparse:
    """``matrix``, with each pair of states shrunk by the number of steps that add up in them.

    They are looked for in the first ``height`` rows of ``signed``.
    """
    counts = np.diff(signed.indptr[: height + 1])
    values, starts = signed.data[: counts.sum()], signed.indptr[:height][counts > 0]
    if not len(values):
        return matrix
    rows = np.repeat(np.arange(len(starts)), counts[counts > 0])
    top, bottom = np.maximum.reduceat(values, starts), -np.minimum.reduceat(values, starts)
    size = np.maximum(top, bottom)
    large = np.abs(values) > SMALL_STEP * size[rows]
    step = np.maximum.reduceat(np.abs(values) * ~large, starts)
    paired = (np.add.reduceat(large, starts, dtype=int) == 2) & (step > 0)
    step = np.maximum(step, np.abs(top - bottom))  # a decay ends the sum as soon
    places = np.flatnonzero(large & (paired & (step < SMALL_STEP * size))[rows])
    if not len(places):
        return matrix
    ends, own = signed.indices[places].reshape(-1, 2), rows[places[::2]]
    linked = (np.bincount(ends.ravel())[ends] <= 2).all(axis=1)
    ends, own = ends[linked], own[linked]
    chains = components(ends[:, 0], ends[:, 1], signed.shape[1])[ends[:, 0]]
    steps = np.minimum(np.bincount(chains)[chains], size[own] / step[own])
    return _shrunk(matrix, np.flatnonzero(counts)[own], ends, steps)


def _shrunk(matrix: Sparse, rows: Array, ends: Array, factors: Array) -> Sparse:
    pairs, divisors = np.full((2, matrix.shape[0]), -1), np.ones(matrix.shape[0])
    pairs[:, rows], divisors[rows] = ends.T, factors
    own, result = entry_rows(matrix), matrix.copy()
    result.data /= np.where((pairs[:, own] == matrix.indices).any(axis=0), divisors[own], 1)
    return result


def _in_arrays(sketch: Sparse, A: LinearMap, height: int) -> tuple[Array, Array]:
    """For each entry, the number of its row's array or else -1, and whether it lies in that."""
    rows, sets = entry_rows(sketch), np.full(A.shape[0], -1)
    if A.is_recursion:
        sets[:height] += covered(A)[0][:height]
        return sets[rows], A.sparse[rows, sketch.indices] == 0
    sets[:height] = labelled(taken_rows(A.sparse, np.arange(height)))[0]
    used, shared = sets[rows] >= 0, np.zeros(len(rows), bool)
    keys = sets[rows[used]] * A.shape[1] + sketch.indices[used]
    _, places, counts = np.unique(keys, return_inverse=True, return_counts=True)
    shared[used] = counts[places] >= FEWEST_ROWS
    return sets[rows], shared


def without_drift(sketch: Sparse, A: LinearMap, height: int) -> Sparse:
    """With each new state's entry of the size of those of the last state, in so many rows."""
    sets, shared = _in_arrays(sketch, A, height)
    used = (sets >= 0) & (sketch.data > 0)
    kinds = used & shared, used & ~shared
    read = [np.bincount(sketch.indices[kind], minlength=A.shape[1]) > 0 for kind in kinds]
    old, new = (kind & (read[0] & read[1])[sketch.indices] for kind in kinds)
    if not new.any():
        return sketch
    data = sketch.data.copy()
    data[new] *= np.exp(np.log(data[old]).mean() - np.log(data[new]).mean())
    return csr(data, sketch.indices, sketch.indptr, sketch.shape)
