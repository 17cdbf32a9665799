"""Find the tying rows: a few without which a problem falls into many blocks."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from itertools import islice

import numpy as np

from ..conic.cones import StandardForm
from ..functions.blocks import Ability
from ..functions.composite import Composite
from ..linalg.arrays import Array, concatenate, entry_rows, same_pattern, to_sparse, without_rows
from ..linalg.linear import LinearMap
from .cluster import current_client
from .detection import (
    LARGEST_PIECE,
    MOST_FIRST_STAGE,
    NoSplit,
    check_conic,
    components,
    first_stages,
    pieces_of,
)
from .grouping import MOST_FAMILIES, Pieces
from .prices import Prices
from .whole import Whole

FEWEST_VARIABLES, FEWEST_BLOCKS = 50_000, 100
BLOCKS_PER_TIE = 30  # for a split to pay
# Variables that the master keeps exact: for each tie, some more, and as a share of all at most.
EXACT_PER_TIE, EXACT_BESIDES, MOST_EXACT = 3, 10, 0.4
MOST_ENTRIES = 100  # for each variable; with more, the model is large because its data is dense


def priced(
    composite: Composite,
    *,
    forced: bool,
    named: tuple[Array, Array] | None = None,
    old: Prices | None = None,
) -> Prices:
    """The user has ``named`` entries of x and rows of A. Unless ``forced``, it must also pay.

    Its blocks are the ``old`` ones if it has the same ties and the same matrices.
    """
    check_conic(composite)
    if not (forced or _is_promising(composite)):
        raise NoSplit("it would not pay")
    whole = Whole(composite, old.whole if old else None)
    form = whole.form
    if form.sizes.general_power:
        raise NoSplit("it holds a PowConeND")
    given = None if named is None else whole.program.rows_reading(*named)
    for ties, any_sizes in _candidates(form, given, forced):
        same = old.with_sides(whole, ties) if old else None
        if same and (forced or _pays(same, composite)):
            return same
        inner = replace(form, matrix=without_rows(form.matrix, ties), cost=0 * form.cost)
        if old and _has_pattern(old.pieces.form, inner):
            rows, columns = old.pieces.rows.labels, old.pieces.columns.labels
        else:
            rows, columns = pieces_of(
                inner, np.zeros(len(form.cost), bool), partial(_odd, ties.sum())
            )
        widths = np.bincount(columns + 1)[1:]
        tied = (columns[form.matrix[ties].indices] >= 0).any()
        if not (len(widths) > 1 and tied):
            continue
        most = (0.5 if forced else LARGEST_PIECE) * widths.sum()
        if not any_sizes and max(widths.max(), ties.sum()) > most:
            continue
        pieces = Pieces(inner, rows, columns)
        members = list(islice(pieces.families(), None if forced else MOST_FAMILIES + 1))
        if forced or len(members) <= MOST_FAMILIES:
            prices = Prices(whole, pieces, members)
            if forced or _pays(prices, composite):
                return prices
    raise NoSplit(
        "no few rows hold it together"
        if named is None
        else "the rest does not fall apart without those constraints"
    )


def _has_pattern(old: StandardForm, new: StandardForm) -> bool:
    pairs = (old.matrix, new.matrix), (old.hessian, new.hessian)
    return old.sizes == new.sizes and all(same_pattern(*pair) for pair in pairs)


def _needs_closed_forms(composite: Composite) -> bool:
    """On one machine, the interior-point method is faster than rounds that need a solver."""
    return composite.can(Ability.HESSIAN | Ability.BARRIER) and not current_client()


def _pays(prices: Prices, composite: Composite) -> bool:
    enough = prices.block_count >= _blocks_wanted(len(prices.ties))
    return enough and (not _needs_closed_forms(composite) or all(prices.oracle.closed_forms))


def _odd(ties: int, widths: Array, heights: Array) -> Array:
    """Mask of the pieces of the rarest sizes. As a block, a term of a total is often unbounded."""
    kinds = np.unique(widths * (heights.max() + 1) + heights, return_inverse=True)[1]
    totals = np.bincount(kinds, widths)
    order, taken = np.argsort(totals, kind="stable"), np.zeros(len(totals), bool)
    room = min(EXACT_PER_TIE * ties + EXACT_BESIDES, MOST_EXACT * widths.sum())
    taken[order] = np.cumsum(totals[order]) <= room
    return taken[kinds]


def _candidates(
    form: StandardForm, given: Array | None, forced: bool
) -> Iterator[tuple[Array, bool]]:
    """Masks of whole cones, each with whether blocks of any sizes will do.

    A term of a total has tying rows that the user cannot name, so those are sought as well.
    """
    lengths = np.diff(form.matrix.indptr)
    named = np.zeros(len(lengths), bool) if given is None else form.pooled(1.0 * given) > 0
    if named.any():
        yield named, False
    for mask in first_stages(lengths * ~named, forced=forced):
        yield form.pooled(1.0 * (mask | named)) > 0, False
    if named.any():
        yield named, True


def _row_lengths(linear: LinearMap) -> Array:
    lengths = np.diff(linear.sparse.indptr)
    for product in linear.products:
        width = product.core.shape[1] // getattr(product.core, "copies", 1)
        lengths = lengths + width * np.diff(product.left.indptr)
    return lengths


def _is_promising(composite: Composite) -> bool:
    """A test that costs next to nothing on a model with no blocks."""
    size = composite.size - len(composite.slacks)
    maps = [composite.A, *(a.linear for block in composite.blocks for a in block.arguments)]
    if size < FEWEST_VARIABLES or sum(linear.entries for linear in maps) > MOST_ENTRIES * size:
        return False
    lengths = concatenate([*map(_row_lengths, maps)], int)
    # A row that defines a lifted variable may still bound just one of the user's.
    lengths[composite.slack_rows] -= 1
    curved = (
        sum(term.argument.size for term in composite.smooth_terms) + composite.prox.grouped.sum()
    )
    for ties in first_stages(lengths, forced=False):
        wanted = _blocks_wanted(int(ties.sum()))
        if np.count_nonzero(lengths[~ties] > 1) < wanted:
            continue
        inner = ~ties & (lengths > 1)
        if _needs_closed_forms(composite):  # and so rows that have no variable in common
            if curved <= MOST_FIRST_STAGE and _are_disjoint(maps, inner, composite.size):
                return True
            continue
        matrix = LinearMap.stack(maps, composite.size).rows(np.flatnonzero(inner)).to_matrix()
        matrix = to_sparse(matrix)
        labels = components(entry_rows(matrix), matrix.indices, matrix.shape)[1]
        widths = np.bincount(labels[composite.row_of < 0])
        if widths.max() <= LARGEST_PIECE * size and np.count_nonzero(widths > 1) >= wanted:
            return True
    return False


def _are_disjoint(maps: list[LinearMap], rows: Array, size: int) -> bool:
    """Whether no two of those rows read the same variable, as with knapsacks."""
    masks = np.split(1.0 * rows, np.cumsum([linear.shape[0] for linear in maps])[:-1])
    counts = np.zeros(size)
    for linear, mask in zip(maps, masks, strict=True):
        matrix = linear.sparse
        counts += np.bincount(matrix.indices, mask.repeat(np.diff(matrix.indptr)), len(counts))
        for product in linear.products:  # each row that it gives reads all of one copy
            if np.count_nonzero(mask @ abs(product.left)) > getattr(product.core, "copies", 1):
                return False
    return bool(counts.max() <= 1)


def _blocks_wanted(ties: int) -> int:
    """With fewer it takes about a round for each tie, and no sample gives a good start."""
    return max(FEWEST_BLOCKS, BLOCKS_PER_TIE * ties)
