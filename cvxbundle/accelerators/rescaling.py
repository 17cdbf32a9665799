"""Keep the curvature and the units true to the iterates."""

from ..functions.smooth import Point
from ..linalg.arrays import Array, largest
from .base import Accelerator, Offer, View
from .scaling import find_units

MAX_RESCALINGS = 3  # units may keep shrinking towards a solution at zero; a large f is not one
FAR_FLATTER, FAR_SMALLER = 1e-3, 1e-2  # past these ratios, old units would loosen the tolerances


class Rescaling(Accelerator):
    def __init__(self, view: View) -> None:
        super().__init__(view)
        self._x, self._curvature, self._count = view.anchor.x, view.curvature, 0
        if (
            self.composite.f.steep
            and self.composite.f.explicit
            and view.anchor is not view.iteration.point
        ):
            self._curvature = self.composite.f.typical_curvature(view.anchor)

    def after_step(self, point: Point) -> Offer | None:
        """New curvature: at each iteration where that is exact and cheap, else at 1, 2, 4, 8..."""
        f = self.composite.f
        if (
            f.quadratic
            or self.iteration.steps.guide
            or not (self.composite.diagonal or (self.view.count + 1).bit_count() == 1)
        ):
            return None
        return Offer(curvature=f.typical_curvature(point))

    def on_passing(self, point: Point, y: Array) -> Offer | None:
        """New units, if the old ones come from a far larger x or a far steeper f."""
        f, view = self.composite.f, self.view
        if self._count >= MAX_RESCALINGS and (point.magnitude <= 1 or not f.steep):
            return None
        curvature = f.typical_curvature(point) if f.steep else view.curvature
        flatter = f.steep and (curvature < FAR_FLATTER * self._curvature).any()
        new, old = (largest(x / view.units.columns) for x in (point.x, self._x))
        if not (flatter or new < FAR_SMALLER * old):
            return None
        self._x, self._curvature, self._count = point.x, curvature, self._count + 1
        return Offer(curvature=curvature, units=find_units(self.composite, point, curvature))
