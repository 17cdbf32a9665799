"""The primal subproblem, and its solution, in the terms that both forms share."""

from dataclasses import dataclass, field
from typing import Protocol

import numpy as np

from ..conic.program import Solution
from ..functions.smooth import Point
from ..linalg.arrays import Array


@dataclass(frozen=True, eq=False)
class Cuts:
    """The function ``max(slopes @ step + levels)``, with a guess at the optimal cut weights."""

    slopes: Array
    levels: Array
    weights: Array

    def __call__(self, step: Array) -> float:
        return float((self.slopes @ step + self.levels).max())


@dataclass(frozen=True, eq=False)
class ActiveSetEstimate:
    """What is known near the point that crossover starts from."""

    indicators: Array  # Tapia's, as logarithms: positive for an entry that seems to end active
    cone_holds: Array  # for each cone, whether it seems to end on its edge, and at its tip
    metric: Array
    subgradient: Array
    mu: float  # the product of distance and slope at which an entry is ambiguous
    rounds: int = 3  # in which entries may join the QP, before a better point is cheaper
    most_joining: float = float("inf")  # in one round


@dataclass(frozen=True, eq=False)
class Request:
    """Minimise over x, with d = x - centre and r = A x - b::

        cuts(d) + h(x) + v @ r + rho / 2 * row_weights @ r**2 + c_p / 2 * metric @ d**2

    f itself stands in for the cuts when they are None. The paper's weights are all ones.
    """

    centre: Array
    v: Array
    cuts: Cuts | None
    c_p: float
    rho: float
    metric: Array
    row_weights: Array
    # The duality gap to allow, relative to the proximal terms. Zero asks for full accuracy.
    tolerance: float = 0.0
    point: Point | None = None  # f at the centre
    estimate: ActiveSetEstimate | None = None


@dataclass(frozen=True, eq=False)
class Proposal:
    """The minimiser x, with y = v + rho * row_weights * r and the multipliers of the cuts."""

    x: Array
    y: Array
    weights: Array
    cone_multipliers: Array = field(default_factory=lambda: np.zeros(0))
    cone_slacks: Array = field(default_factory=lambda: np.zeros(0))  # points inside the cones
    effort: int = 1  # Newton steps
    solved: bool = True
    metric: Array | None = None  # of the proximal term, if some entries were spared it
    whole: Solution | None = None  # of the cone program, if that held all of the problem


class PrimalSubproblem(Protocol):
    def solve(self, request: Request) -> Proposal: ...
