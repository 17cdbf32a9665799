"""Evidence that a problem is infeasible or unbounded. A solver proposes it; NumPy checks it."""

from functools import cached_property

import cvxpy as cp
import numpy as np

from ..accelerators.base import Hints
from ..accelerators.path_starts import feasibility_path
from ..cvxpy_internals import compiling, set_unchecked
from ..functions.composite import Composite, Multipliers, Units
from ..functions.groups import Conic
from ..functions.spectral import Spectral
from ..linalg.arrays import Array, largest
from ..subproblems.backend import Answer, Backend, Program, SubproblemFailure
from ..subproblems.encoding import Encoding, needs_cones
from ..subproblems.memory import fits
from .rays import LEAST_FALL, RAY_RADIUS, is_ray
from .residuals import FEASIBLE, ROUNDING, Measurement
from .stop import Stop

# A certificate must rule out everything within this many natural units of the origin.
FARKAS_RADIUS = 1e6
USER_RADIUS = 1e3  # the same in the user's units, where those are all that there is to go by
INFEASIBLE = "A certificate shows that the constraints conflict."
UNBOUNDED = "The objective improves without limit along a feasible ray."
CANCELLED = 1e-7  # of its terms: a slope this small is zero
DUST = 1e-10  # of the largest multiplier: what a solver leaves on rows that play no part


def stop_if_bounds_cross(composite: Composite) -> None:
    crossed = (composite.prox.lower > composite.prox.upper).astype(float)
    if crossed.any():
        cone_rows = len(composite.cones.offset) if composite.cones else 0
        proof = Multipliers(np.zeros(len(composite.b)), np.zeros(cone_rows), crossed, crossed)
        raise Stop(cp.INFEASIBLE, "A lower bound lies above an upper bound.", proof)


class Certificates:
    """Each search solves one auxiliary problem, at most once. Neither involves the iterate."""

    def __init__(self, composite: Composite, units: Units, backend: Backend) -> None:
        self.composite, self.units, self.backend = composite, units, backend
        self.known_feasible = self._smoothed = False

    @property
    def _searchable(self) -> bool:
        """Rewritten problems are left to the fallback, which searches the conic form."""
        return not (
            self.composite.curves or self.composite.prox.cones or self.composite.prox.spectral
        ) and fits(self.composite)

    def see(self, measured: Measurement) -> None:
        self.known_feasible |= measured.feasibility <= FEASIBLE

    def farkas(self, y: Array, z: Array) -> Multipliers | None:
        """A checked certificate from these multipliers, as they are or without their dust."""
        sizes = np.abs(y) * self.units.rows, np.abs(z) * self.units.cone_rows
        least, cones = DUST * max(map(largest, sizes)), self.composite.cones
        labels = cones.sizes.labels() if cones else np.zeros(0, int)
        used = np.bincount(labels, sizes[1] > least)[labels] > 0
        return self._checked(y * (sizes[0] > least), z * used) or self._checked(y, z)

    def _checked(self, y: Array, z: Array) -> Multipliers | None:
        """Check that ``y @ (A x - b) - z @ (G x + g)`` is positive wherever the prox is finite."""
        composite, prox, cones = self.composite, self.composite.prox, self.composite.cones
        slope, constants = composite.A.adjoint(y), -y * composite.b
        squares = composite.A.column_squares(y * y)
        if cones:
            slope, constants = slope - cones.matrix.T @ z, np.append(constants, -z * cones.offset)
            squares += cones.matrix.power(2).T @ (z * z)
        corner = np.where(slope > 0, prox.lower, prox.upper)
        for balls in prox.balls:
            corner[balls.columns] = balls.centre + balls.farthest(-slope[balls.columns])
        normals = np.zeros(len(slope))
        for cone in (group for group in prox.groups if isinstance(group, Conic)):
            # The part of the slope that lies inside a cone is least at its tip.
            normal = cone.multiplicity * cone.project(slope[cone.columns] / cone.multiplicity)
            normals[cone.columns], constants = normal, np.append(constants, normal * cone.centre)
            squares[cone.columns] += squares[cone.columns].mean() * isinstance(cone, Spectral)
        slope = slope - normals
        held = np.abs(corner) <= FARKAS_RADIUS * self.units.columns
        terms = np.append(constants, slope[held] * corner[held])
        # Where nothing holds x, the slope must vanish: against the entries that cancel in it, and
        # against the margin. Where only the units say that it is small, so must the user's own.
        cancelled = np.abs(slope) <= CANCELLED * np.sqrt(squares)
        reach = np.where(
            cancelled,
            self.units.columns,
            np.maximum(self.units.columns, USER_RADIUS / FARKAS_RADIUS),
        )
        small = np.abs(slope) * self.units.columns <= DUST * largest(
            np.sqrt(squares) * self.units.columns
        )
        cancels = (held | cancelled | small).all()
        doubt = FARKAS_RADIUS * largest((slope * reach)[~held]) + 1e-9 * np.abs(terms).sum()
        if cones:  # CVXPY has summed these offsets, perhaps from far larger numbers
            doubt += ROUNDING * largest(cones.offset) * np.abs(z).sum()
        doubt += float((np.abs(np.append(y, z)) * composite.row_rounding).sum())
        if not (cancels and terms.sum() > doubt):
            return None
        pushes = -slope * held - normals
        return Multipliers.with_normal(y / terms.sum(), z / terms.sum(), pushes / terms.sum())

    def _solve(self, objective: object, constraints: list[cp.Constraint]) -> Answer | None:
        with compiling():
            problem = cp.Problem(cp.Minimize(objective), [cp.Variable() == 0, *constraints])
        quadratic = not needs_cones(self.composite, with_f=False) and problem.is_qp()
        # A certificate needs cones whenever h has them, whatever solves the subproblems.
        backend = self.backend if quadratic else Backend(deadline=self.backend.deadline)
        try:
            return backend.solve(Program(problem, quadratic), may_be_infeasible=True)
        except SubproblemFailure:
            return None

    @cached_property
    def _feasibility(self) -> tuple[Array | None, Multipliers | None]:
        composite, units = self.composite, self.units
        if not (composite.A.explicit and self._searchable):
            return None, None
        encoding = Encoding(composite, units)
        equalities = [cp.Zero(encoding.equalities())] if len(composite.b) else []
        answer = self._solve(0 * cp.sum(encoding.variable), equalities + encoding.domain)
        if answer is None:
            return None, None
        if not answer.infeasible:
            return composite.prox.project(units.columns * answer.value(encoding.variable)), None
        y = answer.dual(equalities[0]) * units.objective / units.rows if equalities else np.zeros(0)
        return None, self.farkas(y, encoding.cone_solution(answer)[0])

    def feasible_point(self) -> Array | None:
        return self._feasibility[0]

    def stop_if_infeasible(self, *hints: Array) -> None:
        """``hints`` are guesses at the multipliers of the equalities, tried before any solver."""
        if self.known_feasible:
            return
        plain = not (self.composite.cones or self.composite.curves)
        proofs = (self.farkas(hint, np.zeros(0)) for hint in hints if plain)
        if proof := next(filter(None, proofs), None) or self._feasibility[1]:
            raise Stop(cp.INFEASIBLE, INFEASIBLE, proof)

    def stop_if_proven(self, x: Array, hints: Hints) -> None:
        """Check guesses without any solver. Curves enter as their cuts at x: minorants."""
        composite = self.composite
        self._stop_if_one_proves(x, hints.multipliers)
        if hints.multipliers and composite.curves:  # a curve's cuts prove it only at the right x
            self._search_by_smoothing()
        if any(is_ray(composite, self.units, ray) for ray in hints.rays):
            self._search_by_smoothing()
            if self.known_feasible:
                raise Stop(cp.UNBOUNDED, UNBOUNDED)

    def _stop_if_one_proves(self, x: Array, guesses: list[Array]) -> None:
        if self.known_feasible or not guesses:
            return
        curves, linear = (
            self.composite.curves,
            Certificates(self.composite.tangent(x), self.units, self.backend),
        )
        for y in guesses:
            if proof := linear.farkas(
                np.where(curves.signs * y < 0, 0, y) if curves else y, np.zeros(0)
            ):
                raise Stop(cp.INFEASIBLE, INFEASIBLE, proof)

    def _search_by_smoothing(self) -> None:
        """Settle feasibility, if the path of the constraints alone can. It is tried once."""
        if self.known_feasible or self._smoothed:
            return
        self._smoothed, composite = True, self.composite
        for path in feasibility_path(composite, self.units):
            self.backend.check_time()
            x = composite.prox.project(path.point.x)
            if largest(composite.residual(x) / self.units.rows) <= FEASIBLE:
                self.known_feasible = True
                return
            self._stop_if_one_proves(x, [path.y, path.last[1]])

    def stop_if_unbounded(self) -> None:
        if self._unbounded:
            raise Stop(cp.UNBOUNDED, UNBOUNDED)

    @cached_property
    def _unbounded(self) -> bool:
        """Whether there is a feasible point, and a ray from it along which the objective falls."""
        composite, units = self.composite, self.units
        f, prox, cones = composite.f, composite.prox, composite.cones
        boxed = np.isfinite(prox.lower).all() and np.isfinite(prox.upper).all()
        if (
            boxed
            or not (composite.explicit and self._searchable)
            or (f.lower_bound > -np.inf and not cones)
        ):
            return False
        encoding = Encoding(composite, units, recession=True)
        direction = encoding.variable
        slopes, constraints = [encoding.cost_of(f.slope), *encoding.costs], list(encoding.domain)
        for term in f.closed_forms:
            sizes = np.sqrt(term.argument.linear.row_squares(units.columns**2))
            slope, conditions = term.recession(
                encoding.matrix(term.argument.linear) @ direction,
                1 / units.objective,
                np.where(sizes > 0, sizes, 1),
            )
            slopes.append(slope)
            constraints += conditions
        if len(composite.b):
            constraints.append(encoding.equalities() == 0)
        fall = sum(slopes[1:], slopes[0])
        answer = self._solve(fall, [*constraints, direction <= 1, direction >= -1])
        if answer is None or answer.infeasible:
            return False
        set_unchecked(direction, answer.value(direction))
        violation = max((_violation(c, answer) for c in constraints), default=0.0)
        descends = fall.value < -max(RAY_RADIUS * violation, LEAST_FALL)
        return bool(descends) and self.feasible_point() is not None


def _violation(constraint: cp.Constraint, answer: Answer) -> float:
    if isinstance(constraint, cp.ExpCone | cp.PowCone3D | cp.PowConeND):
        # CVXPY would solve a problem to project on these. The solver's slack is such a point.
        data = answer.compiled.data
        return largest(data["b"] - data["A"] @ np.asarray(answer.raw.x) - np.asarray(answer.raw.s))
    return largest(np.asarray(constraint.violation()))
