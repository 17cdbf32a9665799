"""Refuse a subproblem that cannot fit in memory. Clarabel would abort the process."""

from ..functions.blocks import ConicSize
from ..process import memory_limit
from .backend import SubproblemFailure

BYTES_PER_NONZERO, BYTES_PER_SEMIDEFINITE_ENTRY = 150, 50  # at the peak, through CVXPY and Clarabel


class TooLarge(SubproblemFailure):
    remedy = (
        'Solve it directly with solver="SCS", which needs far less memory, or rewrite the terms '
        "that cb.decompose(problem) lists under the full form."
    )


def _bytes(size: ConicSize) -> float:
    return (
        BYTES_PER_NONZERO * size.nonzeros + BYTES_PER_SEMIDEFINITE_ENTRY * size.semidefinite_entries
    )


def fits(size: ConicSize) -> bool:
    return _bytes(size) <= memory_limit()


def check_fits(size: ConicSize) -> None:
    if not fits(size):
        raise TooLarge(
            f"A subproblem in full form would need about {_bytes(size) / 1e9:,.1f} GB of memory, "
            f"and this process may use {memory_limit() / 1e9:,.1f} GB."
        )
