"""The problem in the paper's form."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..linalg.arrays import Array
from ..linalg.linear import LinearMap
from .cones import Cones
from .prox import Prox
from .smooth import Point, Smooth

SHIFT_ROUNDING = 1e-15


@dataclass(frozen=True, eq=False)
class Composite:
    """Minimise ``f(x) + h(x)`` subject to ``A @ x == b``, where h is ``prox`` plus ``cones``.

    The entries ``slacks`` of x are lifted variables, defined in order by the last rows of A.
    """

    f: Smooth
    prox: Prox
    cones: Cones | None
    A: LinearMap
    b: Array
    slacks: Array
    unshifted: "Composite | None" = None  # with ``origin``, what ``shifted`` made this from
    origin: Array | None = None

    @property
    def size(self) -> int:
        return self.A.shape[1]

    @property
    def slack_rows(self) -> Array:
        return np.arange(len(self.b) - len(self.slacks), len(self.b))

    @property
    def explicit(self) -> bool:
        return self.f.explicit and self.A.explicit

    @property
    def auxiliary(self) -> slice:
        return slice(self.size - (self.cones.auxiliary if self.cones else 0), self.size)

    def value(self, point: Point) -> float:
        conic = self.cones.value(point.x) if self.cones else 0.0
        return point.value + self.prox.value(point.x) + conic

    def shifted(self, origin: Array | None) -> "Composite":
        """The same problem in ``x - origin``."""
        if origin is None:
            return self
        f, prox, b = self.f.shifted(origin), self.prox.shifted(origin), self.b - self.A @ origin
        cones = self.cones.shifted(origin) if self.cones else None
        return replace(self, f=f, prox=prox, cones=cones, b=b, unshifted=self, origin=origin)

    def original(self, x: Array) -> Array:
        return self.unshifted.prox.project(x + self.origin) if self.unshifted else x

    def row_sizes(self, x: Array) -> Array:
        """The size of the terms in x, in each row of A and then of the cones."""
        sizes = self.A.row_squares(x * x)
        if self.cones:
            labels = self.cones.sizes.labels()
            sizes = np.append(
                sizes, np.bincount(labels, self.cones.matrix.power(2) @ (x * x))[labels]
            )
        return np.sqrt(sizes)

    @cached_property
    def row_rounding(self) -> Array | float:
        """The error that shifting has left in each of those rows."""
        return 0.0 if self.origin is None else SHIFT_ROUNDING * self.row_sizes(self.origin)

    def with_consistent_slacks(self, x: Array) -> Array:
        """Set the lifted variables from the others, then project on the domain of the prox."""
        x = self.prox.project(x)
        if len(self.slacks):
            x[self.slacks] += (self.A @ x - self.b)[self.slack_rows]
        return self.prox.project(x)


@dataclass(frozen=True, eq=False)
class Multipliers:
    """Of ``A @ x == b``, of the cones, and of the domain of the prox.

    ``upper - lower`` is the normal vector of that domain; both are nonnegative.
    """

    equalities: Array
    cones: Array
    lower: Array
    upper: Array

    @staticmethod
    def with_normal(equalities: Array, cones: Array, normal: Array) -> "Multipliers":
        return Multipliers(equalities, cones, np.maximum(-normal, 0), np.maximum(normal, 0))


@dataclass(frozen=True, eq=False)
class Units:
    """The natural size of each entry of x, each row of A and of the cones, and the objective."""

    columns: Array
    rows: Array
    cone_rows: Array
    objective: float
