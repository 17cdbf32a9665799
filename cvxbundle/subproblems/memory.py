"""Refuse a subproblem that cannot fit in memory. Clarabel would abort the process."""

from contextlib import suppress

import numpy as np

from ..functions.composite import Composite
from ..functions.spectra import NegativeLogDeterminant
from ..process import memory_limit
from .backend import SubproblemFailure

# Peak bytes, as measured through CVXPY and Clarabel.
BYTES_PER_NONZERO = 150
BYTES_PER_BLOCK_ENTRY = 50  # a semidefinite cone of k rows fills k x k entries of the system


class TooLarge(SubproblemFailure):
    remedy = (
        'Solve it directly with solver="SCS", which needs far less memory, or rewrite the terms '
        "that cb.decompose(problem) lists under the full form."
    )


def check_fits(composite: Composite, *, with_f: bool) -> None:
    nonzeros, blocks = composite.A.entries + with_f * composite.f.entries / 2, 0.0
    if cones := composite.cones:
        nonzeros += cones.matrix.nnz
        # Clarabel splits a sparse cone into cliques, so rows that are always zero do not count.
        used = (np.diff(cones.matrix.indptr) > 0) | (cones.offset != 0)
        first = cones.sizes.zero + cones.sizes.nonnegative + len(cones.sizes.second_order)
        rows = np.bincount(cones.sizes.labels(), used)[
            first : first + len(cones.sizes.semidefinite)
        ]
        blocks = float(rows @ rows)
    needed, limit = BYTES_PER_NONZERO * nonzeros + BYTES_PER_BLOCK_ENTRY * blocks, memory_limit()
    if needed > limit:
        raise TooLarge(
            f"A subproblem in full form would need about {needed / 1e9:,.1f} GB of memory, "
            f"and this process may use {limit / 1e9:,.1f} GB."
        )


def spectral_blocks(composite: Composite) -> float:
    """The entries that the semidefinite cones of its matrix terms would fill in the full form."""
    orders = [
        sum(group.shape)
        if isinstance(group.rule, NegativeLogDeterminant) or not group.rule.symmetric
        else group.shape[0]
        for group in composite.prox.spectral
    ]
    return float(sum((order * (order + 1) / 2) ** 2 for order in orders))


def spectral_terms_fit(composite: Composite) -> bool:
    return BYTES_PER_BLOCK_ENTRY * spectral_blocks(composite) <= memory_limit()


def fits(composite: Composite) -> bool:
    with suppress(TooLarge):
        check_fits(composite, with_f=False)
        return True
    return False
