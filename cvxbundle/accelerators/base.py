"""The interface of an accelerator. It proposes points and multipliers, and decides nothing."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from math import inf
from typing import NamedTuple

import numpy as np

from ..conic.program import Solution
from ..functions.smooth import Point
from ..linalg.arrays import Array
from ..linalg.equilibration import Equilibration
from ..methods.iteration import Iteration
from ..subproblems.backend import SubproblemFailure
from ..subproblems.request import ActiveSetEstimate


class OutOfSteps(SubproblemFailure):
    """An accelerator that does most of a method's work would take longer than the next method."""


@dataclass
class View:
    """What accelerators may read of a running method. Work is counted in plain iterations."""

    iteration: Iteration
    scales: Equilibration
    curvature: Array  # about the diagonal of f's Hessian
    anchor: Point  # where the equilibration was fitted
    y: Array  # the multipliers of the best recent point
    steps: Counter[str]  # which they add theirs to: "interior point", "newton", "simplex", "admm"
    error: float = inf  # of the last step's point, or of a finished draft
    passed: bool = False  # whether some point has met the tolerances
    count: int = 0
    work: float = 0.0
    enough: float = 1.0  # the sharp excess from which a passing point needs no further step
    polishing: float = 0.0  # more of it, which no measurement of progress counts
    left: float = inf  # an estimate of the work still to do


@dataclass(frozen=True, eq=False)
class Candidate:
    """A point in the domain of the prox, with multipliers."""

    point: Point
    y: Array
    cone_multipliers: Array = field(default_factory=lambda: np.zeros(0))
    cone_slacks: Array = field(default_factory=lambda: np.zeros(0))
    interior: bool = False  # whether it lies near the breakpoints of h, and not on them
    whole: Solution | None = None  # of the problem as one cone program, if the point came from that
    algorithm: str = ""  # that found it, if the method's own had no part


class Hints(NamedTuple):
    """Guesses at certificates of infeasibility, and at rays of descent."""

    multipliers: list[Array]
    rays: list[Array]
    blocked: bool = False  # whether steps stay short of feasibility, as they do if there is none


class Offer(NamedTuple):
    """A centre for the next step, and what goes with it."""

    centre: Point | None = None
    multipliers: Array | None = None
    estimate: ActiveSetEstimate | None = None
    draft: Candidate | None = None  # an answer, should the solve be cut short
    hints: Hints | None = None
    finished: bool = False  # whether to measure the draft now, as it may make the step needless
    note: str = ""  # for the result, if it does


class Accelerator:
    """Sees the iterates of one method. Whatever it proposes is measured like any other point."""

    note = ""  # for the result, once one of its points is taken
    patience = 0  # useless points in a row that it may propose

    def __init__(self, view: View) -> None:
        self.view, self.iteration, self.composite = view, view.iteration, view.iteration.composite

    def before_step(self) -> Iterator[Offer]:
        """Prepare the next step. The solve may end at any offer."""
        return iter(())

    def after_step(self, point: Point) -> Iterator[Offer]:
        """See the point that a step has moved to, before it is measured."""
        return iter(())

    def points(self) -> Iterator[Candidate]:
        """Propose points, with multipliers, to go on from."""
        return iter(())

    def remember(self, point: Point, y: Array) -> None:
        """See the optimum, to keep what may serve the next solve."""
