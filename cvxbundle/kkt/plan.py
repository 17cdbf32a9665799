"""Choose the order of an elimination: sparse columns, then a dense core, then a border of rows."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ..linalg.arrays import Array, Matrix, Sparse, concatenate, entry_rows
from ..linalg.cores import DenseCore
from ..linalg.flat import bands_of, covered
from ..linalg.graphs import Sorted, components
from ..linalg.like_rows import DENSE_SHARE, labelled, like_rows
from ..linalg.linear import LinearMap
from .sparse import SMALL_BLOCK

ALL_CORE = 120  # columns, up to which a dense factor is the fastest whatever the pattern
LONG = 40  # nonzeros, past which a column joins the core, and a row the border
BARELY_LONG, VERY_LONG = 12, 400  # other limits for the columns, if that one couples them
MOST_DENSE = 6000  # columns in the core, or rows in the border
WIDE = 2  # dense columns for each dense row, from which those rows may border the factor
BAND_PASSES = 3  # one for the factor of a band, and two for forming it
FEW_EQUALITIES = 200  # equalities that border the system; more are a steep penalty inside it
# The cost of sparse work, in dense flops.
PER_PAIR, PER_COLUMN, PER_SOLVE, PENALTY_REFINEMENT = 300, 3000, 300, 3
PER_LIKE_PAIR = 10  # in rows of one pattern
# From so many flops other plans are made. They must save that factor, as fill is not foreseen.
COSTLY_FLOPS, LEAST_SAVING = 5e8, 1.5
UNSEEN_FILL, MOST_ROW_PAIRS = 4, 6 * 10**7  # the same for a plan with long sparse rows; their pairs
LONG_COLUMNS_FILL = 1.5  # the same for long sparse columns, which tie what may be small blocks
FEW_TIES, FEWEST_TIED = 400, 6  # rows that each would join so many arrays in one dense block
WIDEST_CLIQUE, MOST_CLIQUE_PAIRS = 1000, 2 * 10**7
# In a chain of cliques: the flops of a front and of a solve, over its order cubed and squared.
FRONT_FLOPS, FRONT_SOLVE, PER_FRONT_ENTRY = 4, 8, 100
FEW_PARTS, CHEAP_SHARE = 2, 0.1  # with more arrays, cliques are tried from that share of a cost


class PlacedForm(NamedTuple):
    """The quadratic form ``right.T @ matrix @ right``, up to a factor.

    Of a dense matrix, each factorisation brings its own values.
    """

    matrix: Matrix
    right: Sparse


def are_constant(forms: Sequence[PlacedForm], largest: float) -> bool:
    """Whether each changes only by a factor, and is sparse or at most of that order."""
    return all(sp.issparse(matrix) or 0 < len(matrix) <= largest for matrix, _ in forms)


def _cliques(M: LinearMap, rows: Array, columns: Array) -> list[tuple[Array, Array]]:
    """Among those masks, the sets of rows that no column joins, each with the columns it reads.

    Along a recursion that would be one wide set. Then only an array joins rows, and sets overlap.
    """
    (height, width), own = M.shape, entry_rows(M.sparse)
    inner = rows[own] & columns[M.sparse.indices]
    of_arrays, reads = list[tuple[Array, Array]](), [(own[inner], M.sparse.indices[inner])]
    for product in M.products:
        given, read = (
            np.flatnonzero(np.diff(product.left.indptr) * rows),
            product.right.sparse.indices,
        )
        if len(given):
            of_arrays.append((given, np.full(len(given), given[0])))
            reads.append((np.full(columns[read].sum(), given[0]), read[columns[read]]))
    readers, read = (concatenate(side, int) for side in zip(*reads, strict=True))
    for ends in ([*of_arrays, (readers, height + read)], of_arrays):
        first, second = (concatenate([pair[k] for pair in ends], int) for k in (0, 1))
        labels = components(first, second, height + width)[:height]
        used = np.bincount(labels[rows], minlength=labels.max() + 1) > 0
        labels, count = np.where(used, np.cumsum(used) - 1, -1)[labels], int(used.sum())
        table = sp.csr_array((np.ones(len(read)), (labels[readers], read)), (count, width))
        if np.diff(table.indptr).max(initial=0) <= WIDEST_CLIQUE or not of_arrays:
            break
    by_set = Sorted(labels, count)
    sides = np.split(by_set.order, by_set.starts), np.split(table.indices, table.indptr[:-1])
    return [*zip(sides[0][1:], sides[1][1:], strict=True)]


def _clique_costs(cliques: list[tuple[Array, Array]], orders: list[int]) -> tuple[float, float]:
    """The flops of a factor with those and some dense forms, and of a solve with it."""
    heights = np.array([len(rows) for rows, _ in cliques] + [0] * len(orders), float)
    widths = np.array([len(columns) for _, columns in cliques] + orders, float)
    if not 0 < widths.max(initial=0) <= WIDEST_CLIQUE or widths @ widths > MOST_CLIQUE_PAIRS:
        return np.inf, 0.0
    each = heights + PER_FRONT_ENTRY + FRONT_FLOPS * widths
    return float(each @ widths**2), float(FRONT_SOLVE * widths @ widths)


def _coupling_by_blocks(sparse: Sparse, inner: Array, in_core: Array) -> float:
    """The flops of eliminating the entries in that mask, if they fall into small blocks.

    Their inverse is then sparse. Each block ties the entries that its rows have ``in_core``.
    """
    (height, width), columns = sparse.shape, sparse.indices[inner]
    labels = components(entry_rows(sparse)[inner], height + columns, height + width)
    if np.bincount(labels[height:]).max() > SMALL_BLOCK:
        return np.inf
    tied = np.bincount(labels[:height], in_core)[np.unique(labels[height + columns])]
    return PER_PAIR * float(tied @ tied)


def _ties_of_arrays(sparse: Sparse, arrays: Array) -> Array:
    """Mask of the other rows that read the columns of many, if they are few. -1 is no array's."""
    rows, owners = entry_rows(sparse), np.full(sparse.shape[1], -1)
    inside = ((arrays >= 0) & (np.diff(sparse.indptr) <= WIDEST_CLIQUE))[rows]
    owners[sparse.indices[inside]] = arrays[rows[inside]]
    read = ~inside & (owners[sparse.indices] >= 0)
    pairs = np.unique(rows[read].astype(int) * len(arrays) + owners[sparse.indices[read]])
    ties = np.bincount(pairs // len(arrays), minlength=len(arrays)) >= FEWEST_TIED
    return ties & (ties.sum() <= FEW_TIES)


def only_in_border(M: LinearMap, border: Array, forms: Sequence[PlacedForm]) -> Array:
    """Mask of the columns that nothing else reads, if they are no more than its rows.

    Such is t in ``minimize t`` over long rows. Its pivot would be only its regularisation, whose
    inverse would swamp the rest of the Schur complement.
    """
    mask = M.rows(np.flatnonzero(~border)).column_counts == 0
    for _, right in forms:
        mask[right.indices] = False
    return mask & (mask.sum() <= border.sum())


class Plan:
    """Which columns are core and which rows border, and about how many flops a factor takes.

    Dense rows make their columns core. With ``in_cliques``, each connected set of them adds its
    Gram matrix to the sparse factor instead, which suits a dense matrix for each period. With
    ``wide`` they border it, which suits a few of them beside many small cones.
    """

    risk = 1  # the factor by which fill may raise its flops

    def __init__(
        self,
        M: LinearMap,
        equalities: Array,
        forms: Sequence[PlacedForm],
        longest: int = LONG,
        *,
        in_cliques: bool = False,
        wide: bool = False,
        longest_row: int = LONG,
        arrays: Array | None = None,
    ) -> None:
        """A column with more entries than ``longest`` joins the core, and such a row the border.

        ``arrays`` labels the rows that are known to make up some, and has -1 for the others.
        """
        alike = np.zeros(M.shape[0], bool) if arrays is None else arrays >= 0
        self.in_arrays = bool(alike.any())
        (height, width), sparse, bands = M.shape, M.sparse, bands_of(M)
        dense_rows, dense_columns = covered(M)
        read = [np.unique(right.indices) for matrix, right in forms if not sp.issparse(matrix)]
        in_forms = np.bincount(concatenate(read, int), minlength=width) > 0
        dense_columns &= not (in_cliques or wide)
        core = dense_columns | (width <= ALL_CORE and not bands)
        core = core & ~in_forms if in_cliques else core | in_forms
        long = ~(core | in_forms) & (np.bincount(sparse.indices, minlength=width) > longest)
        core |= long & (long.sum() <= MOST_DENSE)
        rows = entry_rows(sparse)
        local = np.bincount(rows[~core[sparse.indices]], minlength=height)
        in_core = np.diff(sparse.indptr) - local + dense_rows * float(dense_columns.sum())
        border = local > longest_row
        if arrays is not None and self.in_arrays:
            border |= _ties_of_arrays(sparse, arrays)
        border |= dense_rows & wide
        border |= equalities & (equalities.sum() <= max(FEW_EQUALITIES, core.sum()))
        in_border = np.bincount(sparse.indices[border[rows]], minlength=width)[~core].astype(float)
        self.forms, self.core, self.border, self.in_cliques = forms, core, border, in_cliques
        k, n, extra = float(core.sum()), float((~core).sum()), float(border.sum())
        self.cliques, self.flops, per_solve = list[tuple[Array, Array]](), 0.0, float(PER_SOLVE)
        usable, coupled = max(k, extra) <= MOST_DENSE, local[~border].max(initial=0) > 1
        if in_cliques:
            heavy = (dense_rows | (local > LONG)) & ~border
            self.cliques, local = _cliques(M, heavy, ~core), local * ~heavy
            self.flops, solve = _clique_costs(self.cliques, [*map(len, read)])
            per_solve, coupled = per_solve + solve / max(n, 1), True
        per_pair = np.where(dense_rows, 1, PER_PAIR)
        if per_pair @ in_core**2 > CHEAP_SHARE * COSTLY_FLOPS and not local[~border].any():
            per_pair[concatenate(like_rows(sparse), int)] = PER_LIKE_PAIR
        local, pairs = local[~border].astype(float), (per_pair * in_core**2)[~border]
        self.flops += k**3 / 3 + np.minimum(pairs, k * k).sum()
        self.flops += (np.where(alike[~border], PER_LIKE_PAIR, PER_PAIR) * local) @ local
        self.flops += PER_COLUMN * n
        self.flops += extra * (2 * k * k + 2 * extra * k + extra**2)
        if coupled or wide or DENSE_SHARE * extra * n < in_border.sum():
            self.flops += extra * n * (per_solve + 2 * extra)
        else:  # the border stays sparse
            self.flops += PER_PAIR * in_border @ in_border
        self._coupled, self._long = coupled and k > 0, long.any()
        coupling = n * k * (2 * k + per_solve) * coupled
        if coupling > CHEAP_SHARE * COSTLY_FLOPS and not (
            in_cliques or bands or len(read) < len(forms)
        ):
            inner = ~(core[sparse.indices] | border[rows])
            coupling = min(coupling, _coupling_by_blocks(sparse, inner, in_core))
        self.flops += coupling
        self.flops *= PENALTY_REFINEMENT if (equalities & ~border).any() else 1
        for left, kernel, columns in bands:
            self.flops += BAND_PASSES * n * len(kernel.kernel) ** 2
            # A band's rows must meet no other sparse column, and its columns must stay sparse.
            others = local + sum(np.diff(band[0].indptr)[~border] for band in bands) - 1
            shared = np.diff(left.indptr)[~border] * others
            usable &= not (core[columns].any() or shared.any())
        if not usable:
            self.flops = np.inf

    @property
    def safe_flops(self) -> float:
        """To compare it with another plan."""
        return self.risk * self.flops

    @staticmethod
    def best(M: LinearMap, equalities: Array, forms: Sequence[PlacedForm]) -> "Plan":
        """Each column of the core costs a sparse solve, so like ones should all be in, or out."""
        plans = [Plan(M, equalities, forms)]
        if plans[0]._coupled and plans[0]._long:
            plans += [Plan(M, equalities, forms, longest) for longest in (VERY_LONG, BARELY_LONG)]
            plans[1].flops *= LONG_COLUMNS_FILL
        if plans[0]._coupled:  # with every row that couples them in the border, none is needed
            plans.append(Plan(M, equalities, forms, longest_row=1))
        rows, columns = covered(M)
        if 0 < WIDE * rows.sum() < columns.sum() and columns.sum() > ALL_CORE:
            plans.append(Plan(M, equalities, forms, wide=True))
        best = min(plans, key=lambda plan: plan.flops)
        lengths = np.diff(M.sparse.indptr).astype(float)
        if best.flops <= COSTLY_FLOPS or M.products:
            return best
        # Where most rows and columns are long, as a wide blur's are, they may still be local.
        alike = (arrays := labelled(M.sparse)[0]) >= 0
        if lengths @ (lengths * ~alike) > MOST_ROW_PAIRS:
            return best
        longest = WIDEST_CLIQUE if 2 * lengths @ alike > M.sparse.nnz else VERY_LONG
        local = Plan(M, equalities, forms, longest, longest_row=longest, arrays=arrays)
        local.risk = UNSEEN_FILL
        return local if local.safe_flops < best.flops else best

    @staticmethod
    def by_cliques(
        M: LinearMap, equalities: Array, forms: Sequence[PlacedForm], flops: float
    ) -> "Plan | None":
        """None unless that takes clearly fewer than those flops."""
        arrays = all(isinstance(product.core, DenseCore) for product in M.products)
        share = CHEAP_SHARE if len(M.products) + len(forms) > FEW_PARTS else 1
        if not (flops > share * COSTLY_FLOPS and arrays and are_constant(forms, WIDEST_CLIQUE)):
            return None
        # A long sparse row may be a matrix that was written out, or else a sum of each period.
        lengths = WIDEST_CLIQUE, *[LONG] * bool(M.products or forms)
        plans = (
            Plan(M, equalities, forms, VERY_LONG, in_cliques=True, longest_row=n) for n in lengths
        )
        plan = min(plans, key=lambda plan: plan.flops)
        return plan if LEAST_SAVING * plan.flops < flops else None
