"""Foresee that a sparse Cholesky factor would fill in, in far less time than making it takes."""

import numpy as np
from scipy.sparse.csgraph import reverse_cuthill_mckee

from ..linalg.arrays import Array, Sparse, entry_rows
from .ordering import independent

LOW_DEGREE, FEWEST_PIVOTS = 10, 0.03  # of pivots that are eliminated first, and their least share
OVERESTIMATE = 2  # of a minimum-degree factor by the envelope, on grids


def envelope_flops(pattern: Sparse) -> float:
    """Of the factor in a banded ordering. The pattern is symmetric."""
    place = np.argsort(reverse_cuthill_mckee(pattern, symmetric_mode=True))
    reach = np.zeros(pattern.shape[0])
    rows = place[entry_rows(pattern)]
    np.maximum.at(reach, rows, rows - place[pattern.indices].astype(float))
    return float(reach @ reach)


def eliminated(pattern: Sparse, chosen: Array) -> Sparse:
    """That of the Schur complement, after the pivots in a mask of which no two are adjacent."""
    rest = pattern[:, ~chosen]
    pattern = (rest[~chosen] + rest[chosen].T @ rest[chosen]).tocsr()
    pattern.data[:] = 1
    return pattern


def fills_in(pattern: Sparse, flops: float) -> bool:
    """Whether the factor takes more. Trees have a wide envelope and no fill, so they go first."""
    generator = np.random.default_rng(0)
    while pattern.shape[0] and envelope_flops(pattern) > OVERESTIMATE * flops:
        degrees = np.diff(pattern.indptr)
        ranks = degrees + generator.random(len(degrees))
        chosen = independent(entry_rows(pattern), pattern.indices, degrees <= LOW_DEGREE, ranks)
        if chosen.mean() < FEWEST_PIVOTS:
            return True
        pattern = eliminated(pattern, chosen)
    return False
