"""The problem in the paper's form."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..linalg.affine import Affine
from ..linalg.arrays import Array
from ..linalg.linear import LinearMap
from .boxes import Box
from .cones import Cones
from .curves import Bend, Curves
from .losses import EuclideanNorm, Square
from .prox import Prox
from .smooth import Point, Smooth
from .terms import Term

SHIFT_ROUNDING = 1e-15
MOST_NESTING = 3  # deeper definitions are left to the iteration


@dataclass(frozen=True, eq=False)
class Composite:
    """Minimise ``f(x) + h(x)`` subject to ``A @ x == b``, where h is ``prox`` plus ``cones``.

    The entries ``slacks`` of x are lifted variables, defined in order by the last rows of A.
    With ``curves``, some of those rows also hold a smooth convex or concave function of x.
    """

    f: Smooth
    prox: Prox
    cones: Cones | None
    A: LinearMap
    b: Array
    slacks: Array
    curves: Curves | None = None
    boxes: tuple[Box, ...] = ()
    unshifted: "Composite | None" = None  # with ``origin``, what ``shifted`` made this from
    origin: Array | None = None

    @property
    def size(self) -> int:
        return self.A.shape[1]

    @property
    def slack_rows(self) -> Array:
        return np.arange(len(self.b) - len(self.slacks), len(self.b))

    @cached_property
    def row_of(self) -> Array:
        """For each entry of x, the row that defines it; -1 if it is not lifted."""
        rows = np.full(self.size, -1)
        rows[self.slacks] = self.slack_rows
        return rows

    @cached_property
    def only_priced(self) -> Array:
        """Mask of the entries of x that have a slope in f, and no other part in the problem."""
        prox = self.prox
        used = (
            self.f.curved
            | (self.A.column_counts > 0)
            | prox.grouped
            | (prox.below + prox.above > 0)
        )
        used |= np.isfinite(prox.lower) | np.isfinite(prox.upper)
        for matrix in (self.cones.matrix, self.cones.hessian) if self.cones else ():
            used[matrix.indices] = True
        return ~used

    @property
    def smooth_terms(self) -> list[Term]:
        """Those of f, then those of the curves."""
        return [
            *self.f.terms,
            *(curve.term for curve in (self.curves.curves if self.curves else ())),
        ]

    @property
    def explicit(self) -> bool:
        return self.f.explicit and self.A.explicit

    @cached_property
    def diagonal(self) -> bool:
        """Whether f's Hessian, or as good, is a metric that the prox can take."""
        f, matrices = self.f, self.prox.spectral
        if not matrices:
            return f.separable
        entrywise = all(term.argument.linear.single_entry_rows.all() for term in f.terms)
        losses = [getattr(term, "loss", None) for term in f.terms]
        isotropic = all(
            isinstance(loss, Square) or (isinstance(loss, EuclideanNorm) and not loss.one_sided)
            for loss in losses
        )
        if not (entrywise and isotropic):
            return False
        bends = f.typical_curvature(f.evaluate(np.zeros(self.size)))
        return all(
            np.ptp(b := bends[g.columns] / g.multiplicity) <= 1e-9 * b.max() for g in matrices
        )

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
        curves = self.curves.shifted(origin) if self.curves else None
        return replace(
            self, f=f, prox=prox, cones=cones, curves=curves, b=b, unshifted=self, origin=origin
        )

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

    def tangent(self, x: Array) -> "Composite":
        """The problem with each curve replaced by its cut at x."""
        if not self.curves:
            return self
        bend = self.curves.at(x)
        A = LinearMap.total([self.A, *self.curves.jacobian(bend)])
        return replace(self, A=A, b=A @ x - self.residual(x, bend), curves=None)

    def residual(self, x: Array, bend: Bend | None = None) -> Array:
        linear = self.A @ x - self.b
        return linear + (bend or self.curves.at(x)).values if self.curves else linear

    def domain(self) -> Affine:
        """What must be positive for f and the curves to be finite."""
        parts = [term.argument for term in self.smooth_terms if term.positive_domain]
        return Affine.stack(parts, self.size) if parts else Affine.constant(np.zeros(0), self.size)

    @cached_property
    def depth(self) -> int:
        """How many passes settle the lifted variables, which may be defined by one another."""
        reads = self.A.column_counts[self.slacks] > 1
        return MOST_NESTING if self.curves or reads.any() else min(len(self.slacks), 1)

    def with_consistent_slacks(self, x: Array) -> Array:
        """Set the lifted variables from the others, then project on the domain of the prox."""
        x = self.prox.project(x)
        for _ in range(self.depth):
            x[self.slacks] += np.nan_to_num(
                self.residual(x)[self.slack_rows], nan=0, posinf=0, neginf=0
            )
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
