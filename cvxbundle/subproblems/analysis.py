"""Write the KKT matrix of a Newton step, and choose between a factor and conjugate gradients."""

from collections.abc import Sequence
from math import inf
from typing import NamedTuple

import numpy as np

from ..functions.composite import Composite
from ..kkt.augmented import FEW_ROWS, AugmentedKKT
from ..kkt.copies import FEWEST_COPIES, Blocks, blocks_of, blocks_of_rows
from ..kkt.data_split import DataRows, least_flops, may_pay, split_data
from ..kkt.plan import ALL_CORE, LONG, VERY_LONG, PlacedForm
from ..kkt.preconditioned import PreconditionedKKT
from ..linalg.arrays import Array, entry_rows, selector, taken_rows, transposed
from ..linalg.flat import as_one_array, covered, flattened
from ..linalg.linear import MOST_PARTS, LinearMap

MOST_CURVED_ROWS = 500  # nonlinear constraints, whose gradients must all be in a factor
SHORT_ROWS = 2  # entries in the mean, as a divergence or a norm of differences has


class Analysis(NamedTuple):
    """``A`` is the composite's, in the form that the back end has it."""

    kkt: AugmentedKKT
    A: LinearMap
    one_vector: bool


def structure(composite: Composite) -> tuple[list[LinearMap], list[object]]:
    terms = composite.smooth_terms
    return [composite.A, *(t.argument.linear for t in terms)], [t.matrix for t in terms]


def _one_vector_serves(composite: Composite, A: LinearMap) -> bool:
    """For each cone. Its head's diagonal is then negative, until that vector is added.

    So the vector must not border the factor, as a few or long ones do. Nor may a head cancel
    against a tail in a pivot, as in a rotated cone.
    """
    cones = composite.prox.second_order
    if not cones or len(cones.lengths) <= FEW_ROWS:
        return False
    rows, columns = covered(A, object)
    if columns.sum() > rows.sum():
        return False
    core = columns | (np.bincount(A.sparse.indices, minlength=A.shape[1]) > VERY_LONG)
    own = taken_rows(A.sparse, composite.row_of[cones.columns])
    local = ~(core | composite.prox.grouped)[own.indices]
    entries, read = entry_rows(own)[local], own.indices[local]
    in_head = np.isin(entries, cones.starts)
    if np.isin(read[in_head], read[~in_head]).any():
        return False
    few = len(np.unique(read)) + core.sum() <= ALL_CORE
    return bool(few or cones.sums(np.bincount(entries, minlength=own.shape[0])).max() <= LONG)


def _changing_rows(composite: Composite) -> int:
    """Those that the constraints add to each factor."""
    cones = composite.prox.second_order
    return len(composite.nonlinear.rows) + (2 * len(cones.lengths) if cones else 0)


def _hessian_vectors(composite: Composite) -> int:
    """The same for f, whose losses may couple their entries."""
    return sum(len(t.weights) for t in composite.f.closed_forms if not t.elementwise)


def _blocks_without_slacks(M: LinearMap, counts: Array) -> Blocks | None:
    return blocks_of(M.columns(np.flatnonzero(counts > 1)))


def blocks_by_copies(composite: Composite) -> Blocks | None:
    """Those that a factor would have, if the data is of the form ``X @ W``. Quick to find."""
    maps, matrices = structure(composite)
    if max(each.copies for each in maps) < FEWEST_COPIES or not composite.explicit:
        return None
    changing = _changing_rows(composite) + _hessian_vectors(composite)
    if changing > FEW_ROWS or composite.prox.implicit or any(m is not None for m in matrices):
        return None
    M = LinearMap.stack(maps, composite.size)
    ties = M.rows(np.flatnonzero(~M.single_entry_rows))
    on_rows = not changing and blocks_of_rows(ties.columns(np.flatnonzero(ties.column_counts > 1)))
    return on_rows or _blocks_without_slacks(M, M.column_counts)


def _flops_with_cones(composite: Composite, M: LinearMap) -> float:
    """Of a factor with a block for each column of W, which the cones may border; else inf."""
    cones = composite.prox.second_order
    assert cones
    count = len(cones.lengths)
    sums = transposed(selector(cones.spread(np.arange(count)), count))
    reads = sums @ abs(taken_rows(composite.A.sparse, composite.row_of[cones.columns]))
    whole = LinearMap.stack([M, LinearMap(reads)], composite.size)
    blocks = _blocks_without_slacks(whole, M.column_counts)
    return blocks.flops if blocks else inf


def _couples_copies(composite: Composite) -> bool:
    """Whether smooth terms add many rows to each factor, as a softmax loss does."""
    terms = (term for term in composite.nonlinear.terms if term.matrix is None)
    vectors = sum(len(term.weights) for term in terms if not term.elementwise)
    return len(composite.nonlinear.rows) + vectors + _hessian_vectors(composite) > FEW_ROWS


def _residual_variables(composite: Composite) -> tuple[Array, Array]:
    """The rows such as ``r == X @ w - y``, and their r, where only a sum of losses reads that."""
    A, counts = composite.A.sparse, composite.A.column_counts
    in_losses = np.zeros(composite.size, int)
    for linear in (t.argument.linear for t in composite.f.closed_forms if t.elementwise):
        in_losses += linear.rows(np.flatnonzero(linear.single_entry_rows)).column_counts
    plain = (counts == 1) & (in_losses > 0) & (composite.readers == 1 + in_losses)
    places = (plain & ~composite.prox.reads(composite.size))[A.indices] & (A.data != 0)
    places &= (composite.nonlinear.signs == 0)[entry_rows(A)]
    return entry_rows(A)[places], A.indices[places]


def _data_rows(composite: Composite, height: int) -> DataRows:
    """Those of the losses, and the tails of long cones. A barrier's weights vary too widely."""
    allowed, coupled = np.zeros((2, height), bool)
    slacks, start = np.full(height, -1), len(composite.b)
    if cones := composite.prox.second_order:
        tails = cones.spread(cones.lengths > VERY_LONG) & (composite.readers[cones.columns] == 1)
        tails[cones.starts] = False
        rows = composite.row_of[cones.columns[tails]]
        allowed[rows], slacks[rows] = True, cones.columns[tails]
    rows, columns = _residual_variables(composite)
    allowed[rows], slacks[rows] = True, columns
    curved_rows = len(composite.nonlinear.rows) > MOST_CURVED_ROWS
    for term in (term for term in composite.smooth_terms if term.matrix is None):
        size, entries = term.argument.size, term.argument.linear.entries
        own = slice(start, start := start + size)
        if curved_rows and term not in composite.f.terms:
            continue
        coupled[own] = not term.elementwise and entries > SHORT_ROWS * size
        allowed[own] = coupled[own] | term.elementwise
    return DataRows(allowed, coupled, slacks)


def _matrix(composite: Composite, A: LinearMap) -> tuple[LinearMap, Array, Array]:
    """M, with the masks of its free columns and its equalities."""
    nonlinear = composite.nonlinear
    maps = [A.scaled(1.0 * (nonlinear.signs == 0)) if nonlinear else A]
    maps += [term.argument.linear for term in composite.smooth_terms if term.matrix is None]
    M = LinearMap.stack(maps, A.shape[1])
    return M, ~composite.prox.reads(composite.size), np.arange(M.shape[0]) < len(composite.b)


def factored(composite: Composite, forms: Sequence[PlacedForm]) -> Analysis:
    A = composite.A
    # Rows are made of it at each step, so one that must be written out is written once.
    A = flattened(A) if A.copies > MOST_PARTS and _changing_rows(composite) > FEW_ROWS else A
    A = as_one_array(A) if composite.prox.second_order or not A.products else A
    M, free, equalities = _matrix(composite, A)
    return Analysis(AugmentedKKT(M, forms, free, equalities), A, _one_vector_serves(composite, A))


def cheapest(composite: Composite, forms: Sequence[PlacedForm]) -> Analysis:
    maps = structure(composite)[0]
    if composite.prox.implicit or not may_pay(maps):
        return factored(composite, forms)
    M, free, equalities = _matrix(composite, composite.A)
    if not (split := split_data(M, rows := _data_rows(composite, M.shape[0]), forms)):
        return factored(composite, forms)
    exact, data, least = None, split.data, least_flops([M])
    # The plan of a dense factor is quick to make, and may find blocks.
    if data.products and not (data.is_chain or (M.copies > 1 and _couples_copies(composite))):
        exact = factored(composite, forms)
        saddle = exact.kkt.saddle
        if M.copies > 1 and _changing_rows(composite) > FEW_ROWS:  # which that plan lacks
            flops = _flops_with_cones(composite, M) if saddle.M.copies > 1 else inf
            split = split._replace(flops=min(split.flops, flops))
            if flops < least:
                return exact
        elif saddle.is_within(least):
            return exact
        elif any(each.is_recursion for each in maps) and not saddle.too_large:
            return exact  # conjugate gradients would pass along it one step at a time
        elif saddle.M.copies > 1:  # so that they give way to its blocks, once they are slower
            split = split._replace(flops=min(split.flops, saddle.flops))
    kkt = PreconditionedKKT(split, rows.slacks, forms, free, equalities)
    if not kkt.is_cheap:
        return exact or factored(composite, forms)
    return Analysis(kkt, composite.A, _one_vector_serves(composite, composite.A))
