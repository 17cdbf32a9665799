"""Order the methods: the cheapest one that supports the problem runs first."""

from copy import copy

from .alternating_directions import AlternatingDirections
from .bundle_methods import ExactF, FullCuts, ReducedCuts
from .context import Context
from .interior_methods import InteriorPointMethod, OneSubproblem
from .method import Method
from .nonsmooth import ProximalBundle
from .prices import DualBundle

# If none supports the problem, the first of these that is allowed says why.
METHODS = (
    DualBundle,
    ProximalBundle,
    FullCuts,
    ReducedCuts,
    ExactF,
    OneSubproblem,
    InteriorPointMethod,
    AlternatingDirections,
)


def plan(context: Context) -> list[Method]:
    """The first method, then those to go on with if it stalls."""
    if not context.composite.size:
        return [ReducedCuts(context)]
    allowed = [method for kind in METHODS if (method := kind(context)).is_allowed()]
    ranked = sorted(allowed, key=lambda method: method.cost())
    supported = (method for method in ranked if not method.obstacle())
    if (first := next(supported, None)) is None:
        raise next(filter(None, (method.obstacle() for method in allowed)))
    if first.hands_over:
        return [first]

    # Cuts and an exact f fail for different reasons, so each may go on from the other's point.
    others = (m for m in supported if bool(m.cuts) != bool(first.cuts) and not m.hands_over)
    other = next(others, None)
    if (second := other or first.simplified()) is None:
        first.endless = not first.monotone
        return [first]
    last = copy(first)
    second.reason = last.reason = "the last method made too little progress"
    last.endless = other is None
    return [first, second, last]
