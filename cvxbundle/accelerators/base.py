"""The interface of an accelerator."""

from collections.abc import Iterator
from dataclasses import dataclass
from math import inf
from typing import NamedTuple

from ..functions.composite import Units
from ..functions.smooth import Point
from ..linalg.arrays import Array
from ..methods.iteration import Iteration
from ..subproblems.request import Guide
from .newton import HessianCache
from .path_starts import Trail


@dataclass
class View:
    """What accelerators may read of a running stage. Work is counted in plain iterations."""

    iteration: Iteration
    units: Units
    curvature: Array  # about the diagonal of f's Hessian
    anchor: Point  # where the units were fitted
    hessian: HessianCache
    trail: Trail
    y: Array  # the multipliers of the best recent point
    error: float = inf  # of the last step's point
    count: int = 0
    work: float = 0.0
    left: float = inf  # an estimate of the work still to do


class Hints(NamedTuple):
    """Guesses at certificates of infeasibility, and at rays of descent."""

    multipliers: list[Array]
    rays: list[Array]


@dataclass(frozen=True, eq=False)
class Offer:
    """A centre for the next step, the makings of a metric, or a gain that may still be had."""

    centre: Point | None = None
    curvature: Array | None = None
    units: Units | None = None
    gain: float = 0.0
    multipliers: Array | None = None
    guide: Guide | None = None
    draft: tuple[Point, Array] | None = None  # an answer, should the solve be cut short
    hints: Hints | None = None


class Accelerator:
    """Sees the iterates of one stage. The stage measures whatever it proposes."""

    note = ""  # for the result, once one of its points is taken
    patience = 0  # useless points in a row that it may propose

    def __init__(self, view: View) -> None:
        self.view, self.iteration, self.composite = view, view.iteration, view.iteration.composite

    @staticmethod
    def suits(iteration: Iteration) -> bool:
        return True

    def before_step(self) -> Iterator[Offer]:
        """Prepare the next step. The stage may end the solve at any offer."""
        return iter(())

    def after_step(self, point: Point) -> Offer | None:
        """See the point that a step has moved to, before it is measured."""
        return None

    def on_passing(self, point: Point, y: Array) -> Offer | None:
        """See a point that meets the tolerances. An offer has it measured again."""
        return None

    def points(self) -> Iterator[tuple[Point, Array]]:
        """Propose points, with multipliers, to go on from."""
        return iter(())
