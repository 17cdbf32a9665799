"""Estimates of seconds, from sizes and nominal speeds. No clock steers a solve."""

from collections.abc import Sequence
from math import inf

import numpy as np

from ..functions.blocks import Ability, Block
from ..functions.composite import Composite
from ..functions.groups import Groups
from ..functions.spectra import NegativeLogDeterminant
from ..functions.spectral import Spectral
from ..kkt.augmented import FEW_ROWS
from ..kkt.copies import Blocks
from ..kkt.fill import fills_in
from ..kkt.normal import DENSE_ROWS
from ..kkt.plan import FEW_EQUALITIES, LONG, MOST_DENSE
from ..linalg.arrays import taken_rows
from ..linalg.flat import covered
from ..linalg.graphs import spreads_quickly
from ..linalg.linear import LinearMap
from ..subproblems.memory import fits
from ..subproblems.standard import suits_scs
from .conditioning import is_stiff

FLOPS, ENTRIES_PER_SECOND, OVERHEAD_SECONDS = 5e10, 2e9, 2e-3  # the last is Python's, in a step
MATRIX_SECONDS = 2e-3  # Python's in the Newton steps of an iteration, for each further matrix term
READS_OF_A, READS_OF_X = 30, 300  # in one iteration
DECOMPOSITION_FLOPS = 100  # in an iteration with a matrix prox, over the order cubed
INTERIOR_STEPS = 15  # in a typical interior-point solve, ours or Clarabel's
# In the whole of a small cone program.
SECONDS_PER_NONZERO, SECONDS_PER_UNKNOWN, SECONDS_PER_CONE = 2.2e-6, 3e-6, 1e-4
SECONDS_PER_COMPILATION, SECONDS_PER_SEMIDEFINITE, CLARABEL_FLOPS = 0.15, 1e-3, 2e10
STEP_SECONDS = 4e-3  # Python's overhead in one of ours
SCS_SETUP = 0.05  # seconds to compile its problem and factor it
SCS_SECONDS = 5e-6  # in some 700 decompositions, over the fill of their cone to the power 3/4
SCS_SECONDS_PER_NONZERO = 4e-6  # in as many solves with its factor
SCS_SECONDS_PER_CONE = 1e-3  # in as many projections on an exponential or a power cone
SCS_SECONDS_PER_SEMIDEFINITE = 2e-2  # the same for each further small semidefinite cone
FILL_SECONDS = 0.5  # past which fill-in makes the time grow faster than the data
UNSYMMETRIC_EFFORT = 3  # Clarabel's iterations with exponential or power cones, over those without
SPARSE_SHARE = 0.3  # of a dense Hessian's entries, below which a sparse factor of f is cheap
THREADED_SECONDS = 2e-3  # of algebra in a step, below which a second BLAS thread only spins
FEW_LIFTED = 0.1  # kinks and inequalities for each variable, that cuts cope with
FEW_FLAT = 0.01  # of the variables, as intercepts are
MUCH_DENSE = 50_000  # entries of dense data, from which Clarabel is slow however a factor fills in
LARGE_EXPANDER = 3000  # variables, below which even a factor that fills in is cheap
FILLS_IN = 1000  # the same, below which that is no matter even to Clarabel
FILLED_FLOPS = 4e9  # dense ones for a sparse factor, from which another method may be faster
FEW_SUMMANDS = 4  # entries in the row of a lifted variable, its own among them
SHORT_CONE = 4  # entries, as that of a gradient in space has
MANY_ROWS = 2  # for each entry of the matrix terms
# Newton steps on those in an interior-point step, and Python's overhead in one for each term.
ENVELOPE_STEPS, ENVELOPE_SECONDS = 10, 5e-4
TURNING_FLOPS = 10  # for each entry and row of a matrix, to take it to another basis
KINKED_EFFORT = 8  # the time of a large semidefinite program with kinks on dense data, over without
MOST_DIRECTIONS = 2 * 10**7  # their entries, times the variables that they read
# In a step of ADMM: Python's overhead, passes over the data and over x, and for each entry and
# column of a matrix, its decomposition.
ADMM_SECONDS, ADMM_READS, ADMM_READS_OF_X, ADMM_DECOMPOSITION_FLOPS = 3e-4, 3, 90, 50
LAPACK_SECONDS = 1e-5  # for the smallest decomposition
# Its steps for a fit, with a linear f, and with dense kinks or many rows; and its factors.
FIT_STEPS, SEMIDEFINITE_STEPS, KINKED_STEPS, ADMM_FACTORS = 60, 150, 300, 8
GROUP_STEPS = 30  # for a fit without matrix terms
ADMM_NEWTON_STEPS = 2  # in each, where it needs any
NEWTON_ROWS = 2  # for each row of the matrices, up to which Newton steps in a subproblem are easy

# In a simplex step: Python's overhead, passes over the basis and over the rows, and their speed-up.
PIVOT_SECONDS, READS_OF_BASIS, READS_OF_ROW, CACHED_GAIN = 1e-4, 8, 50, 2
CHOICE_SECONDS, READS_IN_CHOICE = 5e-4, 5  # the same in a choice of its working set


def pass_seconds(composite: Composite) -> float:
    """Of reading the data as one iteration does."""
    reads = composite.f.entries + READS_OF_A * composite.A.entries + READS_OF_X * composite.size
    cubes = sum(group.decomposition_size**3 for group in composite.prox.implicit)
    return reads / ENTRIES_PER_SECOND + DECOMPOSITION_FLOPS * cubes / FLOPS


def iteration_seconds(composite: Composite) -> float:
    """Of an iteration in reduced form."""
    further = max(len(composite.prox.implicit) - 1, 0)
    return OVERHEAD_SECONDS + MATRIX_SECONDS * further + pass_seconds(composite)


def dense_entries(composite: Composite) -> int:
    in_terms = sum(term.entries for term in composite.smooth_terms if term.dense)
    return in_terms + composite.A.entries - composite.A.sparse.nnz


def factor_seconds(
    composite: Composite, copies: Blocks | None = None, *, as_if_dense: bool = False
) -> float:
    """Of the dense part of a KKT factor, which may have a block for each of some ``copies``."""
    if copies:  # the Gram matrix of a sum of squares, or of a norm, is formed once
        varying = [t.argument.linear for t in composite.smooth_terms if not t.isotropic]
        entries = sum(linear.entries for linear in (composite.A, *varying))
        return (copies.flops + entries * copies.order) / FLOPS
    rows = len(composite.b) + sum(term.argument.size for term in composite.f.terms)
    side: float = min(composite.size - len(composite.slacks), rows)
    side = side if as_if_dense else min(side, dense_entries(composite) ** 0.5)
    # The Gram matrix of a sum of squares is formed once.
    formed = sum(t.entries / (INTERIOR_STEPS if t.quadratic else 1) for t in composite.f.terms)
    return ((formed / 2 + composite.A.entries) * side + side**3 / 3) / FLOPS


def analysis_seconds(composite: Composite) -> float:
    """Of planning a KKT factor, and of the overhead in the steps that use it."""
    maps = composite.A, *(term.argument.linear for term in composite.smooth_terms)
    entries = composite.size + sum(linear.sparse.nnz for linear in maps)
    return INTERIOR_STEPS * STEP_SECONDS + SECONDS_PER_NONZERO * entries


def envelope_seconds(composite: Composite) -> float:
    """Of the Newton steps on the matrix terms in one interior-point step; inf if too large."""
    groups, order = composite.prox.implicit, min(composite.matrix_arguments[1].shape)
    entries = sum(len(group.columns) for group in groups)
    if not 0 < order <= MOST_DENSE or order * entries > MOST_DIRECTIONS:
        return inf
    products = sum(len(group.columns) * group.decomposition_size for group in groups)
    flops = TURNING_FLOPS * (order + DECOMPOSITION_FLOPS) * products + (entries + order) * order**2
    return ENVELOPE_STEPS * (ENVELOPE_SECONDS * len(groups) + flops / FLOPS)


def is_tame(composite: Composite) -> bool:
    """Whether an old Hessian serves ADMM: all rows are linear, and no loss but a norm is steep."""
    losses = all(term.isotropic or not term.steep for term in composite.f.terms)
    return losses and not composite.nonlinear


def admm_step_seconds(composite: Composite, copies: Blocks | None) -> float:
    factor = copies.count * copies.order**2 if copies else dense_entries(composite)
    reads = ADMM_READS * (factor + composite.f.entries + composite.A.entries)
    reads += ADMM_READS_OF_X * composite.size
    cubes = sum(len(g.columns) ** 2 / g.decomposition_size for g in composite.prox.implicit)
    overhead = ADMM_SECONDS + LAPACK_SECONDS * len(composite.prox.implicit)
    return overhead + reads / ENTRIES_PER_SECOND + ADMM_DECOMPOSITION_FLOPS * cubes / FLOPS


def admm_seconds(composite: Composite, copies: Blocks | None, flops: float | None = None) -> float:
    """``flops`` are those of its factor, if that has been analysed."""
    fit = FIT_STEPS if composite.prox.implicit else GROUP_STEPS
    steps = fit if composite.f.terms else SEMIDEFINITE_STEPS
    steps = KINKED_STEPS if _has_dense_kinks(composite) or _has_many_rows(composite) else steps
    factor = factor_seconds(composite, copies, as_if_dense=composite.has_copies)
    if flops is not None:  # in least squares, one block serves every column of W
        alike = copies and composite.f.quadratic and not composite.prox.has_kink.any()
        factor = flops / FLOPS / (copies.count if copies and alike else 1)
    seconds = steps * admm_step_seconds(composite, copies)
    seconds += ADMM_FACTORS * (OVERHEAD_SECONDS + factor)
    if any(term.positive_domain for term in composite.f.terms):  # near the edge, no factor lasts
        seconds += steps * factor
    return seconds * (1 if is_tame(composite) else ADMM_NEWTON_STEPS)


def pivot_seconds(height: int, width: int) -> float:
    """Of a simplex step on dense data of that shape."""
    entries = (height + READS_OF_BASIS * width) * width + READS_OF_ROW * height
    return PIVOT_SECONDS + entries / ENTRIES_PER_SECOND / CACHED_GAIN


def choice_seconds(height: int, width: int) -> float:
    """Of choosing the simplex method's working set from so many rows."""
    return CHOICE_SECONDS + READS_IN_CHOICE * (width + READS_OF_ROW) * height / ENTRIES_PER_SECOND


def gains_from_threads(composite: Composite) -> bool:
    """Whether BLAS may have products long enough to share out. A user's function may have any."""
    if not (composite.explicit and all(oracle.has_scenarios for oracle in composite.oracles)):
        return True
    return pass_seconds(composite) + factor_seconds(composite) > THREADED_SECONDS


def _has_dense_kinks(composite: Composite) -> bool:
    """Whether many rows of dense data end in a kink or a limit."""
    slacks, dense_rows = composite.slacks, covered(composite.A)[0][composite.slack_rows]
    kinks = dense_rows & ~(composite.f.curved | composite.prox.grouped)[slacks]
    return bool(kinks.sum() > FEW_LIFTED * (composite.size - len(slacks)))


def _has_many_rows(composite: Composite) -> bool:
    entries = sum(len(group.columns) for group in composite.prox.implicit)
    return len(composite.b) > MANY_ROWS * entries > 0


def conic_seconds(
    composite: Composite, blocks: Sequence[Block], cuts: int = 0, *, whole: bool = False
) -> float:
    """Of one cone program with those blocks. If it is the ``whole`` problem, SCS may take it."""
    size = composite.conic_size(blocks)
    seconds = SECONDS_PER_NONZERO * (size.nonzeros + cuts * composite.size)
    seconds += SECONDS_PER_UNKNOWN * size.unknowns
    if size.unsymmetric_cones:
        seconds = UNSYMMETRIC_EFFORT * seconds + SECONDS_PER_CONE * size.unsymmetric_cones
    seconds = (
        seconds * (1 + seconds / FILL_SECONDS) ** 0.5 + SECONDS_PER_COMPILATION * size.compilations
    )
    seconds += SECONDS_PER_SEMIDEFINITE * size.semidefinite_cones
    fill, order = size.semidefinite_fill, _filled_order(composite, FILLS_IN, with_f=not cuts)
    by_clarabel = seconds + INTERIOR_STEPS * (fill**1.5 + order**3 / 3) / CLARABEL_FLOPS
    if not suits_scs(size):
        return by_clarabel
    projections = SCS_SECONDS * fill**0.75 + SCS_SECONDS_PER_CONE * size.unsymmetric_cones
    projections += SCS_SECONDS_PER_SEMIDEFINITE * (size.semidefinite_cones - 1)
    by_scs = SCS_SETUP + size.nonzeros * SCS_SECONDS_PER_NONZERO + projections if whole else inf
    return min(by_clarabel, by_scs) * (KINKED_EFFORT if _has_dense_kinks(composite) else 1)


def semidefinite_seconds(composite: Composite) -> float:
    """Of a cone program with its matrix terms, once it is compiled."""
    fill = composite.prox.conic_size().semidefinite_fill
    return INTERIOR_STEPS * (
        fill**1.5 / CLARABEL_FLOPS + composite.A.entries * SECONDS_PER_NONZERO / 2
    )


def _filled_order(composite: Composite, fewest: int, *, with_f: bool = True) -> float:
    """Of a dense factor, if a few rows lead from one variable to most others, as in text data.

    Zero if they do not, or if there are not that many variables.
    """
    if composite.size < fewest:
        return 0.0
    terms = composite.smooth_terms if with_f else composite.nonlinear.terms
    maps = [composite.A, *(term.argument.linear for term in terms)]
    own = np.flatnonzero((composite.row_of < 0) & (composite.readers > 1))
    if len(own) < fewest or any(linear.products for linear in maps):
        return 0.0
    data = LinearMap.stack(maps, composite.size).columns(own).sparse
    rows = int(np.count_nonzero(np.diff(data.indptr) > 1))
    return float(min(rows, len(own))) if spreads_quickly(data) else 0.0


def _is_expander(composite: Composite) -> bool:
    return _filled_order(composite, LARGE_EXPANDER) > 0


def _is_curved_entrywise(composite: Composite, group: Groups) -> bool:
    """Whether it is a log_det of a variable or a sum of a few, as in a graphical lasso."""
    if not (isinstance(group, Spectral) and isinstance(group.rule, NegativeLogDeterminant)):
        return False
    rows = composite.row_of[group.columns]
    own = composite.A.rows(rows[rows >= 0])
    return not own.products and np.diff(own.sparse.indptr).max(initial=0) <= FEW_SUMMANDS


def _slow_with_matrices(composite: Composite) -> bool:
    f, prox = composite.f, composite.prox
    # Far more rows than entries make a subproblem's Newton steps degenerate.
    many = _has_many_rows(composite)
    # And those for a matrix that is an affine function take many conjugate gradients.
    lifted = composite.row_of >= 0
    curved = [group for group in prox.implicit if _is_curved_entrywise(composite, group)]
    others = (group for group in prox.implicit if group not in curved)
    affine = any(lifted[group.columns].any() for group in others)
    # Kinks or norms on rows are as slow, on dense data or with no curvature.
    if curved:  # which their copies of its entries share
        lifted[composite.slacks] = np.diff(composite.A.sparse.indptr)[composite.slack_rows] > 2
    for group in curved:
        lifted[group.columns] = False
    on_rows = ((prox.has_kink | prox.grouped) & lifted).any()
    kinks = _has_dense_kinks(composite) or (on_rows and not f.terms)
    return bool(many or affine or kinks) and fits(composite.conic_size(composite.blocks))


def has_many_hard_rows(composite: Composite) -> bool:
    """Whether many rows end in a kink or a group, or are equalities that each read little of x."""
    count = int(np.count_nonzero(~composite.f.curved[composite.slacks]))
    if composite.A.copies > 1 or not composite.A.products:
        count += len(composite.b) - len(composite.slacks)
    return count > DENSE_ROWS


def _short_rows_fill_in(composite: Composite) -> bool:
    """Whether the short rows of A make a factor costly. Long ones may border it."""
    rows = abs(composite.A.columns(np.flatnonzero(composite.row_of < 0)).sparse)
    rows = taken_rows(rows, np.flatnonzero(np.diff(rows.indptr) <= LONG))
    return rows.shape[1] >= LARGE_EXPANDER and fills_in(rows.T @ rows, FILLED_FLOPS)


def _cones_lie_on_a_grid(composite: Composite) -> bool:
    """Whether most are short norms of differences, along which ADMM takes thousands of steps."""
    cones = composite.prox.second_order
    assert cones
    entries = np.diff(composite.A.sparse.indptr)[composite.row_of[cones.columns]] - 1
    differences = (cones.lengths <= SHORT_CONE) & (cones.sums(entries) > cones.lengths)
    return bool(2 * differences.sum() > len(differences))


def groups_suit_admm(composite: Composite) -> bool:
    """Whether many groups would tie together what ADMM's factor keeps apart."""
    if sum(len(group.lengths) for group in composite.prox.groups) <= FEW_ROWS:
        return False
    if composite.prox.second_order:
        if not composite.has_copies or composite.A.is_recursion or _cones_lie_on_a_grid(composite):
            return False
        maps = composite.A, *(term.argument.linear for term in composite.f.terms)
        return sum(int(covered(M, object)[0].sum()) for M in maps) > FEW_EQUALITIES  # for a border
    if composite.has_copies or not has_many_hard_rows(composite):
        return composite.has_copies
    return not _short_rows_fill_in(composite)


def suits_semismooth_newton(composite: Composite) -> bool:
    """Whether a few subproblems settle its matrix terms, as for a nearest correlation matrix."""
    orders = sum(group.decomposition_size for group in composite.prox.implicit)
    return (
        not composite.prox.has_many_matrices
        and composite.diagonal
        and len(composite.b) <= NEWTON_ROWS * orders
    )


def has_many_kinks(composite: Composite) -> bool:
    """Whether many rows end in a kink or a limit that barriers can take, beside data in f."""
    lifted = np.count_nonzero(~composite.f.curved[composite.slacks])
    many = lifted > FEW_LIFTED * (composite.size - len(composite.slacks))
    barriers = composite.explicit and composite.can(Ability.HESSIAN | Ability.BARRIER)
    return bool(many and barriers and not composite.f.separable)


def slow_for_cuts(composite: Composite, *, filled: bool, last: bool = False) -> bool:
    """Whether so much is flat, or coupled, that first-order steps take thousands of iterations.

    A sparse factor that has ``filled`` in shows that f's variables are no long chain. Cuts try
    groups before the interior-point method does, but not ``last``, once it has failed.
    """
    f, prox, height = composite.f, composite.prox, len(composite.b)
    if composite.nonlinear or prox.second_order or composite.for_barriers:
        return True
    if composite.constraints or not composite.explicit:
        return False
    if prox.implicit:
        return _slow_with_matrices(composite)
    if any(M.is_recursion for M in (composite.A, *(t.argument.linear for t in f.terms))):
        return True
    groups = bool(prox.groups) and not last
    own, lifted = composite.row_of < 0, np.count_nonzero(~f.curved[composite.slacks])
    flat = ~f.curved & own & (prox.lower < prox.upper)
    if not dense_entries(composite):
        chained = not (f.separable or filled) and f.entries < SPARSE_SHARE * composite.size**2
        # A slack is no flatter than the kink that it spells, and a ball acts as a ridge does.
        shared = flat & ~prox.grouped & (composite.A.column_counts != 1)
        curved = not height or shared.sum() <= FEW_FLAT * own.sum()
        if (chained or height) and curved and ((filled and not lifted) or _is_expander(composite)):
            return False
        coupled = lifted or chained or height > DENSE_ROWS
        fits_norm = (
            t.homogeneous and not t.argument.linear.single_entry_rows.all() for t in f.terms
        )
        coupled = coupled or (composite.size < LARGE_EXPANDER and any(fits_norm))
        return bool((flat.any() and height) or (coupled and not groups))
    # Cuts and a prox do better where an l1 term or f's curvature leaves few rows to settle.
    linear = lifted > FEW_LIFTED * own.sum() or (height and (flat & ~prox.has_kink).any())
    # The Hessian of a norm of ``X @ W`` has far more entries than its data.
    flat_terms = any(term.homogeneous and term.argument.linear.copies == 1 for term in f.terms)
    return not groups and bool(linear or flat_terms or is_stiff(composite))
