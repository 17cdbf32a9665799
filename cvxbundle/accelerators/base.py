"""The interface of an accelerator."""

from collections.abc import Iterator
from dataclasses import dataclass
from math import inf

from ..functions.composite import Units
from ..functions.smooth import Point
from ..linalg.arrays import Array
from ..methods.iteration import Iteration
from .newton import HessianCache


@dataclass
class View:
    """What accelerators may read of a running stage. Work is counted in plain iterations."""

    iteration: Iteration
    units: Units
    curvature: Array  # about the diagonal of f's Hessian
    anchor: Point  # where the units were fitted
    hessian: HessianCache
    y: Array  # the multipliers of the best recent point
    count: int = 0
    work: float = 0.0
    left: float = inf  # an estimate of the work still to do


@dataclass(frozen=True, eq=False)
class Offer:
    """A centre for the next step, the makings of a metric, or a gain that may still be had."""

    centre: Point | None = None
    curvature: Array | None = None
    units: Units | None = None
    gain: float = 0.0


class Accelerator:
    """Sees the iterates of one stage. The stage measures whatever it proposes."""

    note = ""  # for the result, once one of its points is taken
    patience = 0  # useless points in a row that it may propose

    def __init__(self, view: View) -> None:
        self.view, self.iteration, self.composite = view, view.iteration, view.iteration.composite

    @staticmethod
    def suits(iteration: Iteration) -> bool:
        return True

    def after_step(self, point: Point) -> Offer | None:
        """See the point that a step has moved to, before it is measured."""
        return None

    def on_passing(self, point: Point, y: Array) -> Offer | None:
        """See a point that meets the tolerances. An offer has it measured again."""
        return None

    def points(self) -> Iterator[tuple[Point, Array]]:
        """Propose points, with multipliers, to go on from."""
        return iter(())
