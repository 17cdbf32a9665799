"""When an LP goes first to HiGHS's simplex method, and for how long.

Its steps cannot be foreseen, so it gets a share of the time that interior-point steps would take.
"""

from collections.abc import Callable

import numpy as np

from ..accelerators.pivoting import FEWEST_ENTRIES
from ..functions.composite import Composite
from ..kkt.plan import LONG
from ..methods import costs
from ..subproblems.highs import MANY_ENTRIES, step_seconds
from .context import Context

SPARSE_SHARE = 0.1  # of nonzeros, up to which HiGHS's simplex method beats our dense one
ALLOWANCE = 2  # times the estimate for interior-point steps, which leaves out their sparse work
SHARE_OF_FACTORS = 0.4  # of the time in factors that fill in
# A basis then fills in too. Steps slow down by this power of the entries in a row or a column, less
# one, or two if most are +-1, as those cancel; but by no more than that factor.
SLOWING, MOST_SLOWING = 3, 15
DENSE_SLOWING = 3  # of a long run, if most entries are dense data, as under a limit on a tail
LEAST_FILLED = 1e9  # dense flops of a factor that counts as one
FEWEST_ROWS = 700  # below which even a dense factor is cheap
STEPS_PER_ROW = 2  # from cold


def _is_sparse(composite: Composite) -> bool:
    """Or so small that simplex steps on dense arrays would gain nothing."""
    room = len(composite.b) * (composite.size - len(composite.slacks))
    return composite.A.entries < max(SPARSE_SHARE * room, FEWEST_ENTRIES)


def _is_easy_network(composite: Composite, seconds: float) -> bool:
    """Whether A is as an incidence matrix is. Among long rows, ties may take many costly steps."""
    A = composite.A.sparse
    if A.nnz < FEWEST_ENTRIES or (np.abs(A.data) != 1).any() or composite.A.column_counts.max() > 2:
        return False
    return A.nnz <= LONG * A.shape[0] or STEPS_PER_ROW * A.shape[0] * step_seconds(A) <= seconds


def _factor_seconds(context: Context) -> float:
    """Of all the sparse factors in an interior-point solve; zero unless they fill in."""
    composite = context.composite
    order = min(len(composite.b), composite.size - len(composite.slacks))
    if composite.A.products or order < FEWEST_ROWS:
        return 0.0
    saddle = context.system.kkt.saddle
    flops = order**3 / 3 if saddle.too_large else saddle.general_cost
    return costs.INTERIOR_STEPS * flops / costs.FLOPS * (flops > LEAST_FILLED)


def _slowing(composite: Composite) -> float:
    height, width = len(composite.b), composite.size - len(composite.slacks)
    entries = (composite.A.entries - len(composite.slacks)) / max(height, width)
    units = 2 * np.count_nonzero(np.abs(composite.A.sparse.data) == 1) > composite.A.entries
    return min(max(entries - 1 - units, 1) ** SLOWING, MOST_SLOWING)


def simplex_trial(context: Context, interior_seconds: Callable[[], float]) -> tuple[float, str]:
    """The seconds that HiGHS may take, which are zero if it is not to be tried; and why."""
    composite = context.composite
    if not (composite.is_linear and composite.explicit and _is_sparse(composite)):
        return 0.0, ""
    allowed = ALLOWANCE * interior_seconds()
    if context.prepared.solved and context.options.warm:
        dense = 2 * costs.dense_entries(composite) > max(composite.A.entries, MANY_ENTRIES)
        own = allowed / (DENSE_SLOWING if dense else 1)
        reason = "it is a sparse LP that is solved again"
    elif composite.is_costless:  # every step would be degenerate, and the path is short
        return 0.0, ""
    elif _is_easy_network(composite, allowed):
        own, reason = allowed, "it is an LP on a network"
    else:
        own, reason = 0.0, "its sparse factor fills in"
    if (prepared := context.prepared).factor_seconds is None:
        prepared.factor_seconds = _factor_seconds(context)
    if prepared.factor_seconds:
        own += SHARE_OF_FACTORS * prepared.factor_seconds / _slowing(composite)
    return own, reason
