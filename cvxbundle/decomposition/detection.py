"""Find a first stage: a few variables without which a problem falls into many pieces."""

from collections.abc import Callable, Iterator

import numpy as np
import scipy.sparse as sp

from ..conic.cones import StandardForm
from ..functions.blocks import Ability
from ..functions.composite import Composite
from ..linalg import graphs
from ..linalg.arrays import Array, Sparse, entry_rows

MOST_FIRST_STAGE = 500  # variables; the master's cuts are dense in them
GAP, MOST_GAPS = 3, 3  # a first-stage variable is in this many times the rows of any other
FEWEST_ROWS, FEWEST_VARIABLES = 20, 3000  # that it is in, and in all, for a split to be sought
LARGEST_PIECE = 0.2  # of the variables
SMALL_PIECE, RARE_SHAPE, MOST_ABSORBED = 0.25, 3, 0.1


class NoSplit(Exception):
    """The argument says why."""


def check_conic(composite: Composite) -> None:
    if composite.oracles or not (composite.explicit and composite.can(Ability.CONIC)):
        raise NoSplit("it holds a Python function, an operator or a value function")


def first_stages(counts: Array, *, forced: bool) -> Iterator[Array]:
    """Masks of the variables that are in many more rows than the rest, the fewest first."""
    most = min(MOST_FIRST_STAGE + 1, len(counts))
    top = -np.sort(np.partition(-counts, most - 1)[:most])
    # A forced split may have as few as two scenarios.
    gaps = top[:-1] > top[1:] if forced else (top[:-1] >= np.maximum(GAP * top[1:], FEWEST_ROWS))
    for least in top[:-1][gaps][: None if forced else MOST_GAPS]:
        yield counts >= least


def components(owners: Array, columns: Array, shape: tuple[int, int]) -> tuple[Array, Array]:
    """The labels of the owners and of the columns, in the graph with those edges.

    Past the owners' numbers come the columns themselves.
    """
    labels = graphs.components(owners, shape[0] + columns, sum(shape))
    return labels[: shape[0]], labels[shape[0] :]


def is_promising(composite: Composite) -> bool:
    """A test that costs next to nothing on a model with no scenarios."""
    if composite.size - len(composite.slacks) < FEWEST_VARIABLES:
        return False
    maps = [composite.A, *(a.linear for block in composite.blocks for a in block.arguments)]
    products = [product for linear in maps for product in linear.products]
    shared = sum(p.core.entries for p in products if getattr(p.core, "copies", 1) == 1)
    if 2 * shared > sum(linear.entries for linear in maps):  # dense data, and not one matrix reused
        return False
    if not (masks := list(first_stages(composite.readers, forced=False))):
        return False
    matrix = sp.vstack([linear.sparse for linear in maps], format="csr")
    f, prox = composite.f, composite.prox
    costly = (f.slope != 0) | f.curved | (prox.slopes() != 0) | prox.grouped
    if composite.constraints:
        costly[:] = True
    # Pieces with no cost give only feasibility cuts.
    for first in (mask for mask in masks if (costly & ~mask).any()):
        inner = ~first[matrix.indices]
        labels = components(entry_rows(matrix)[inner], matrix.indices[inner], matrix.shape)[1]
        if np.bincount(labels).max() <= LARGEST_PIECE * composite.size:
            return True
    return False


def _absorbed(widths: Array, heights: Array) -> Array:
    """Mask of the few small or odd pieces, which hold the first stage's other variables."""
    real, sizes = widths > 0, widths + heights
    usual = np.median(np.repeat(sizes, widths)) if real.any() else 0
    small = real & (sizes < SMALL_PIECE * usual)
    rare = real & (np.bincount(sizes[real], minlength=sizes.max() + 1)[sizes] < RARE_SHAPE)
    for mask in (small | rare, small, rare):
        if widths[mask].sum() <= min(MOST_FIRST_STAGE, MOST_ABSORBED * widths.sum()):
            return mask
    return np.zeros(len(widths), bool)


def pieces_of(
    form: StandardForm, first: Array, absorbed: Callable[[Array, Array], Array] = _absorbed
) -> tuple[Array, Array]:
    """The piece of each row and of each column, or -1 for those of the first stage.

    That takes in the pieces that ``absorbed`` picks by their widths and heights.
    """
    matrix, hessian, cones = form.matrix, form.hessian, form.labels.max(initial=-1) + 1
    if (first[entry_rows(hessian)] != first[hessian.indices]).any():
        raise NoSplit("a quadratic form multiplies the first stage by other variables")

    def edges(entries: Sparse, owners: Array) -> tuple[Array, Array]:
        inner = ~first[entries.indices]
        return owners[entry_rows(entries)[inner]], entries.indices[inner]

    both = edges(matrix, form.labels), edges(hessian, cones + np.arange(len(first)))
    owners, columns = map(np.concatenate, zip(*both, strict=True))
    of_owners, columns = components(owners, columns, (cones, len(first)))
    rows, count = of_owners[form.labels], max(of_owners.max(initial=0), columns.max()) + 1
    widths, heights = (
        np.bincount(columns[~first], minlength=count),
        np.bincount(rows, minlength=count),
    )
    kept = (widths > 0) & ~absorbed(widths, heights)
    numbers = np.where(kept, np.cumsum(kept) - 1, -1)
    return numbers[rows], numbers[columns]
