"""Find difference equations, such as ``x[t + 1] - x[t] = h u[t]``, for the equilibration.

The two states nearly cancel, and the small term adds up along the chain. So x is about as large
as u, where the entries alone would make it h times as large, and h^2 after a second such sum.
"""

import numpy as np

from ..linalg.arrays import Array, Sparse, entry_rows
from ..linalg.graphs import components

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
