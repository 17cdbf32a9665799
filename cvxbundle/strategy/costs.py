"""Estimates of what each stage costs, from sizes and nominal speeds. No clock steers a solve."""

import numpy as np

from ..accelerators.finishing import (
    ENTRIES_PER_SECOND,
    FLOPS,
    OVERHEAD_SECONDS,
    READS_OF_A,
    READS_OF_X,
)
from ..functions.composite import Composite
from ..functions.losses import EuclideanNorm
from ..functions.terms import LossTerm, QuadraticFormTerm, Term
from ..linalg.linear import LinearMap
from ..subproblems.epigraphs import is_piecewise_quadratic
from ..subproblems.memory import spectral_blocks

CLARABEL_FLOPS = 2e10
DECOMPOSITION_FLOPS = 100  # in an iteration with a matrix prox, over the order cubed
SECONDS_PER_NONZERO = 1e-6  # of dense data, in each of Clarabel's iterations
# In the whole of a small subproblem.
SECONDS_PER_ENTRY, SECONDS_PER_UNKNOWN, SECONDS_PER_CONE = 2.2e-6, 3e-6, 1e-4
CURVED_EFFORT = 3  # Clarabel's iterations with exponential or power cones, over those without
SMOOTHING_STEPS = 15  # in a typical solve with the row-wise model


def is_norm(term: Term) -> bool:
    return isinstance(getattr(term, "loss", None), EuclideanNorm)


def dense_entries(composite: Composite) -> int:
    in_f = sum(term.entries for term in composite.smooth_terms if term.dense)
    return in_f + composite.A.entries - composite.A.sparse.nnz


def _row_seconds(composite: Composite) -> float:
    """About what the row-wise model takes, if the data is dense."""
    entries, rows = composite.f.entries / 2 + composite.A.entries, len(composite.b)
    side = min(
        composite.size - len(composite.slacks),
        rows + sum(t.argument.size for t in composite.f.terms),
    )
    return SMOOTHING_STEPS * (OVERHEAD_SECONDS + (entries * side + side**3 / 3) / FLOPS)


def cut_budget(composite: Composite) -> float:
    """The same, in iterations with cuts."""
    reads = composite.f.entries + READS_OF_A * composite.A.entries + READS_OF_X * composite.size
    return _row_seconds(composite) / (OVERHEAD_SECONDS + reads / ENTRIES_PER_SECOND)


def full_form_budget(composite: Composite) -> float:
    """What the full form takes for matrix terms, in iterations with their prox."""
    orders = np.array([max(group.shape) for group in composite.prox.spectral], float)
    rows = spectral_blocks(composite) ** 0.5
    full = SMOOTHING_STEPS * (rows**3 / CLARABEL_FLOPS + composite.A.entries * SECONDS_PER_NONZERO)
    return full / (OVERHEAD_SECONDS + DECOMPOSITION_FLOPS * (orders**3).sum() / FLOPS)


def _written_out(linear: LinearMap) -> float:
    """Its entries as one matrix, which may be far more than those of its factors."""
    filled = (p.left.nnz * np.count_nonzero(p.right.column_counts) for p in linear.products)
    return linear.sparse.nnz + sum(filled) / linear.copies


def compact_seconds(composite: Composite) -> float:
    """About what Clarabel takes for one subproblem with f exact."""
    terms, cones = composite.smooth_terms, composite.cones
    entries = sum(map(_written_out, [composite.A, *(term.argument.linear for term in terms)]))
    for term in terms:
        if isinstance(term, QuadraticFormTerm):  # in a limit, it needs a dense factor
            entries += (
                term.matrix.size if term in composite.f.terms else term.argument.size**2
            ) / 2
    entries += cones.matrix.nnz + cones.hessian.nnz if cones else 0
    # Each entry of such an argument takes a cone of its own.
    curved = [t for t in terms if not (is_piecewise_quadratic(t) or is_norm(t))]
    # An entry of a loss's argument takes a variable and a row, as a lifted one does.
    in_losses = sum(term.argument.size for term in terms if isinstance(term, LossTerm))
    unknowns = composite.size + len(composite.b) + 2 * in_losses
    seconds = SECONDS_PER_ENTRY * entries + SECONDS_PER_UNKNOWN * unknowns
    if not curved:
        return seconds
    return CURVED_EFFORT * seconds + SECONDS_PER_CONE * sum(term.argument.size for term in curved)
