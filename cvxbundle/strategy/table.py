"""What runs first, and what next: the first route that applies, then each fallback that does."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..accelerators.base import Accelerator
from ..accelerators.finishing import Finisher
from ..accelerators.momentum import Momentum
from ..accelerators.rescaling import Rescaling
from ..functions.composite import Composite
from ..methods.bundle import bundle_size
from ..options import Options
from .attempt import Attempt, Standing
from .stage import Stage

LARGE_SIZE = 10_000  # variables, past which the algebra of ten cuts takes longer than a cheap f
CHEAP_ENTRIES = 500  # of data for each variable, in such an f
COSTLY_ENTRIES = 50_000  # dense data from which a solve with f exact is slow,
COSTLY_RATIO = 20  # if it is also this many times the data of the cones
WIDE_ROWS, WIDE_ENTRIES = 4000, 50_000  # a loss is lifted if that gives a cheap factor, and pays
# A stage has stalled when this much work brings little. A full subproblem costs a direct solve.
EXACT_PATIENCE, FULL_PATIENCE, REDUCED_PATIENCE = 3, 20, (40, 400)
ENTRIES_PER_PATIENCE = 1000  # the larger the data, the more the next stage would cost
TIGHTER = 0.03  # the tolerances, after the last check has objected
ACCELERATORS: tuple[type[Accelerator], ...] = (Momentum, Finisher, Rescaling)


class Route(NamedTuple):
    reason: str
    applies: Callable[[Composite, Options], object]
    cuts: tuple[int | None, ...]  # in each stage: zero keeps f exact, and None is the usual number


class Fallback(NamedTuple):
    note: str
    applies: Callable[[Standing], object]
    next: Callable[[Standing], Attempt]
    times: int = 1


def _exact_is_cheap(composite: Composite, options: Options) -> bool:
    f, cones = composite.f, composite.cones
    dense_f = sum(term.entries for term in f.terms if term.dense)
    if not EXACT.can_run(composite, options):
        return False
    if cones:
        return dense_f <= max(COSTLY_ENTRIES, COSTLY_RATIO * cones.matrix.nnz)
    flat = not np.delete(f.curved, composite.slacks).all()
    return flat and not dense_f and not composite.A.products and len(composite.b) > 0


def _one_cut_serves(composite: Composite, options: Options) -> bool:
    diagonal = composite.f.separable or not composite.A.explicit
    return diagonal and not composite.cones and options.subproblem != "full"


def _cuts_are_costly(composite: Composite, options: Options) -> bool:
    return composite.size > max(LARGE_SIZE, composite.f.entries / CHEAP_ENTRIES)


def _may_keep_terms_in_h(standing: Standing) -> bool:
    """For a solution on the edge of f's domain, where it has no gradient."""
    composite, options = standing.composite, standing.options
    free = options.chooses_model and options.solver != "OSQP" and options.subproblem != "reduced"
    return free and composite.explicit and not composite.f.quadratic


EXACT = Stage("BMM-D", "full", 0, "cutting planes made too little progress")
ROUTES = (
    Route("as asked", lambda _, options: options.exact_primal, (0,)),
    Route("as asked", lambda _, options: not options.chooses_model, (None,)),
    Route("f is cheap or flat, so cuts would gain nothing", _exact_is_cheap, (0, None, 0)),
    Route("one cut and a diagonal metric serve this problem", _one_cut_serves, (1, 0, 1)),
    Route("more cuts would cost more than f does", _cuts_are_costly, (3, 0, 3)),
    Route("f is large, and h has no prox", lambda composite, _: composite.cones, (None, 0, None)),
    Route("h has a prox", lambda *_: True, (None, 0, None)),
)
FALLBACKS = (
    Fallback(
        "The data lie around a large level, so the origin was moved there.",
        lambda standing: standing.doubt.origin is not None,
        lambda s: replace(s.attempt, warm=False, resume=True, reread=False, origin=s.doubt.origin),
        times=3,  # each gains about seven digits
    ),
    Fallback(
        "The last check found that {.objection}, so the solve went on.",
        lambda standing: standing.doubt.excess,
        lambda s: replace(
            s.attempt,
            warm=False,
            resume=True,
            reread=True,
            tightening=s.attempt.tightening * TIGHTER,
        ),
        times=2,
    ),
    Fallback(
        "The warm start led nowhere, so the solve began again without it.",
        lambda standing: standing.warm_started and standing.options.adaptive,
        lambda standing: Attempt(standing.attempt.policy),
    ),
    Fallback(
        "Gradients did not settle it, so f's curved terms moved to h.",
        _may_keep_terms_in_h,
        lambda standing: Attempt(replace(standing.attempt.policy, quadratic_only=True)),
    ),
)


def choose_stages(composite: Composite, options: Options) -> list[Stage]:
    """The first stage, then those to go on with if it stalls."""
    route = next(route for route in ROUTES if route.applies(composite, options))
    method = "BMM" if options.method == "bundle" else options.method
    form = "full" if composite.cones or options.subproblem == "full" else "reduced"
    usual = bundle_size(options.primal_model, options.primal_bundle_size)
    with_cuts = Stage(method, form, usual, "keeping f exact made too little progress")
    if not composite.size:
        return [replace(with_cuts, form="reduced", cuts=1, reason="there are no variables")]
    exact = replace(EXACT, method=method) if options.exact_primal else EXACT
    stages = [exact if n == 0 else replace(with_cuts, cuts=n or usual) for n in route.cuts]
    first = replace(stages[0], reason=route.reason)
    first.check(composite, options)
    return [first, *stages[1:]] if all(s.can_run(composite, options) for s in stages) else [first]


def patience(stage: Stage, composite: Composite, options: Options) -> float:
    if stage.form == "full":
        return EXACT_PATIENCE if stage.soars(options) else FULL_PATIENCE
    entries = composite.f.entries + composite.A.entries
    return float(np.clip(entries / ENTRIES_PER_PATIENCE, *REDUCED_PATIENCE))
