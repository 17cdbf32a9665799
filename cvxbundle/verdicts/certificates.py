"""Evidence that a problem is infeasible or unbounded. A solver proposes it; NumPy checks it."""

from dataclasses import replace
from functools import cached_property, partial
from itertools import chain

import cvxpy as cp
import numpy as np

from ..accelerators.base import Hints
from ..accelerators.path_starts import feasibility_path
from ..conic.program import ConeProgram, Solution
from ..conic.refinement import purifications
from ..functions.blocks import Ability
from ..functions.composite import Composite, Multipliers
from ..functions.groups import SelfDualCones
from ..interrupts import check_time
from ..linalg.arrays import Array, concatenate, largest
from ..linalg.equilibration import Equilibration
from ..methods.costs import MUCH_DENSE
from ..subproblems.backend import Backend, SubproblemFailure
from ..subproblems.full import Workspace, plain_rows
from ..subproblems.memory import fits
from .conic import (
    DUST,
    FARKAS_RADIUS,
    LEAST_CONFLICT,
    conflict,
    is_conic_ray,
    leftover_margin,
    primal_residuals,
)
from .rays import LEAST_FALL, cleaned, is_ray
from .residuals import FEASIBLE, ROUNDING, Measurement
from .status import FailedVerification, Verdict

SETTLED_CONFLICT = 1e-10  # a phase one's relative gap, at which it should have given a certificate
NONLINEAR_MISS = 1e-6  # of a row's curved terms, in which a solver's error in a cone grows
INFEASIBLE = "A certificate shows that the constraints conflict."
UNBOUNDED = "The objective improves without limit along a feasible ray."


def stop_if_bounds_cross(composite: Composite) -> None:
    crossed = (composite.prox.lower > composite.prox.upper).astype(float)
    if crossed.any():
        proof = Multipliers(
            np.zeros(len(composite.b)), np.zeros(composite.cone_rows), crossed, crossed
        )
        raise Verdict(cp.INFEASIBLE, "A lower bound lies above an upper bound.", proof)


def _is_feasible(found: Solution) -> bool:
    errors, sizes = primal_residuals(found.point)
    return found.point.status == cp.OPTIMAL and bool((errors <= FEASIBLE * (1 + sizes)).all())


class Certificates:
    """Each search solves one auxiliary problem, at most once. Neither involves the iterate."""

    def __init__(
        self,
        composite: Composite,
        scales: Equilibration,
        backend: Backend,
        *,
        movable: bool = False,
    ) -> None:
        """If the origin is ``movable``, a search may raise ``FailedVerification`` to move it."""
        self.composite, self.scales, self.backend = composite, scales, backend
        self._movable = movable and composite.origin is None
        self.known_feasible = self._tried_phase_one = False

    @property
    def _searchable(self) -> bool:
        """Some rewritten problems are left to the fallback, which reads them as written."""
        composite = self.composite
        plain = not (composite.nonlinear or composite.prox.second_order or composite.prox.implicit)
        return plain and composite.A.explicit and fits(composite.conic_size(composite.h))

    @property
    def _suits_phase_one(self) -> bool:
        """With much dense data, our own interior-point steps are far faster than Clarabel's."""
        composite = self.composite
        barriers = all(
            block.abilities & (Ability.HESSIAN | Ability.BARRIER) for block in composite.h
        )
        arrays = composite.A.entries - composite.A.sparse.nnz
        return barriers and composite.A.explicit and arrays >= MUCH_DENSE

    def see(self, measured: Measurement) -> None:
        self.known_feasible |= measured.residuals.feasibility <= FEASIBLE

    def farkas(self, y: Array, z: Array) -> Multipliers | None:
        """A checked certificate from these multipliers, as they are or without their dust."""
        sizes = np.abs(y) * self.scales.rows, np.abs(z) * self.scales.cone_rows
        least = DUST * max(map(largest, sizes))
        used = [
            block.pooled(sizes[1][rows] > least) > 0 for block, rows in self.composite.constraints
        ]
        return self._checked(y * (sizes[0] > least), z * concatenate(used)) or self._checked(y, z)

    def _checked(self, y: Array, z: Array) -> Multipliers | None:
        """Check that ``y @ (A x - b) - z @ (G x + g)`` is positive wherever the prox is finite."""
        composite, prox, scales = self.composite, self.composite.prox, self.scales.columns
        slope, constants = composite.A.adjoint(y), -y * composite.b
        squares = composite.A.column_squares(y * y)
        for block, rows in composite.constraints:
            slope = slope - z[rows] @ block.matrix
            constants = np.append(constants, -z[rows] * block.offset)
            squares += z[rows] ** 2 @ block.matrix.power(2)
        lowest = np.where(slope > 0, prox.lower, prox.upper)
        for balls in prox.balls:
            lowest[balls.columns] = balls.centre + balls.farthest(-slope[balls.columns])
        normals = np.zeros(len(slope))
        for cone in (group for group in prox.groups if isinstance(group, SelfDualCones)):
            # The part of the slope that lies inside a cone is least at its tip.
            normal = cone.multiplicity * cone.project(slope[cone.columns] / cone.multiplicity)
            normals[cone.columns], constants = normal, np.append(constants, normal * cone.centre)
            squares[cone.columns] += squares[cone.columns].mean() * (cone in prox.implicit)
        slope = slope - normals
        held = np.abs(lowest) <= FARKAS_RADIUS * scales
        terms = np.append(constants, slope[held] * lowest[held])
        margin = leftover_margin(slope, np.sqrt(squares), scales, ~held)
        margin += LEAST_CONFLICT * np.abs(terms).sum() + self._rounding(y, z)
        if not terms.sum() > margin:
            return None
        pushes = -slope * held - normals
        return Multipliers.with_normal(y / terms.sum(), z / terms.sum(), pushes / terms.sum())

    def _rounding(self, y: Array, z: Array) -> float:
        """What the errors in the rows' offsets are worth to a certificate."""
        total = float((np.abs(np.append(y, z)) * self.composite.row_rounding).sum())
        for block, rows in self.composite.constraints:
            # CVXPY has summed these offsets, perhaps from far larger numbers.
            total += ROUNDING * largest(block.offset) * np.abs(z[rows]).sum()
        return total

    def _proof(self, found: Solution | None) -> Multipliers | None:
        """A solver's certificate of infeasibility, if it holds as it is or without its errors."""
        if found is None or found.point.status != cp.INFEASIBLE:
            return None
        versions = chain([found], map(found.program.solution, purifications(found.point)))
        return next(filter(None, map(self._proof_as_given, versions)), None)

    def _proof_as_given(self, found: Solution) -> Multipliers | None:
        y, z, objective = found.y, found.cone_multipliers, found.scales.objective
        if not self.composite.nonlinear and (proof := self.farkas(y, z)):
            return proof
        units, scales = (each.columns[found.columns] for each in (found.scales, self.scales))
        if objective * conflict(found.point, units, scales) > self._rounding(y, z):
            size = -objective * found.point.z @ found.point.form.offset
            return Multipliers.with_normal(y / size, z / size, found.normal / size)
        return None

    def stop_if_confirmed(self, found: Solution) -> None:
        """Check a solver's word that the whole problem has no solution."""
        proof = self._proof(found)
        rays = chain([found.point], purifications(found.point))
        if found.point.status == cp.UNBOUNDED and any(map(is_conic_ray, rays)):
            last, proof = self._settle_domain()
            if last and _is_feasible(last) and self._meets_nonlinear_rows(last.x):
                raise Verdict(cp.UNBOUNDED, UNBOUNDED)
        elif proof and not all(term.positive_domain for term in self.composite.f.terms):
            # A term that is finite everywhere is in no conflict, however vast its bound must be.
            plain = not self.composite.nonlinear and self.farkas(found.y, found.cone_multipliers)
            proof = plain or self._settle_domain()[1]
        if proof:
            raise Verdict(cp.INFEASIBLE, INFEASIBLE, proof)

    def _meets_nonlinear_rows(self, x: Array) -> bool:
        """In their own terms. Beside a large offset, their cones are too large to show a miss."""
        composite, rows = self.composite, self.composite.nonlinear.rows
        if not len(rows):
            return True
        at = composite.nonlinear.at(x := composite.with_consistent_slacks(x))
        curved = np.abs(at.values[rows]) + np.minimum(self.scales.rows[rows], 1)
        allowed = NONLINEAR_MISS * curved + LEAST_CONFLICT * composite.row_sizes(x)[rows]
        # On the edge of a domain they have no value, and the cones' word stands.
        return not (np.abs(composite.residual(x, at)[rows]) > allowed).any()

    def _settle_domain(self) -> tuple[Solution | None, Multipliers | None]:
        """The constraints, with the terms of f that are not finite everywhere."""
        workspace, program = self._begin(self.composite, with_f=True)
        for term in self.composite.f.terms:
            if term.positive_domain:
                term.conic(program)
        return self._settle_feasibility(workspace, program)

    def _settle_feasibility(
        self, workspace: Workspace, program: ConeProgram
    ) -> tuple[Solution | None, Multipliers | None]:
        """The solver's best answer on the constraints alone, and any proof that they conflict."""
        program.drop_costs()
        best = None
        trials = [(workspace, elastic) for elastic in (not program.polyhedral, program.polyhedral)]
        if self.backend.last_solver == cp.SCS:  # so it is far faster here than Clarabel
            trials.insert(0, (Workspace(first_try=True), False))
        for workspace, elastic in trials:
            if not (found := self._solve(workspace, program, elastic=elastic)):
                continue
            if (proof := self._proof(found)) or _is_feasible(found):
                return found, proof
            if found.point.status == cp.OPTIMAL:
                best = found
            elif elastic and self._movable:
                # Large offsets make a conflict look narrow. Near this point they are small.
                raise FailedVerification(found.x)
        return best, None

    def _begin(self, composite: Composite, *, with_f: bool) -> tuple[Workspace, ConeProgram]:
        """A program with h and the equalities. It can read the arguments of f."""
        workspace, rows = Workspace(), plain_rows(composite)
        program = workspace.begin(
            composite, composite.blocks if with_f else composite.h, self.scales
        )
        program.zero(program.residual(rows).times(1 / self.scales.rows[rows]))
        for block in composite.h:
            block.conic(program)
        return workspace, program

    def _solve(
        self, workspace: Workspace, program: ConeProgram, *, elastic: bool = False
    ) -> Solution | None:
        # A certificate needs cones whenever h has them, whatever solves the subproblems.
        backend = self.backend if program.polyhedral else Backend()
        try:
            if elastic:
                return workspace.solve_phase_one(program, backend)
            return workspace.solve(program, backend, or_certificate=True)
        except SubproblemFailure:
            return None

    @cached_property
    def _feasibility(self) -> tuple[Array | None, Multipliers | None]:
        if not self._searchable:
            return None, None
        prox = self.composite.prox
        workspace, program = self._begin(replace(self.composite, prox=prox.domain()), with_f=False)
        found, proof = self._settle_feasibility(workspace, program)
        if found and found.point.status == cp.OPTIMAL:
            return prox.project(found.x), None
        return None, proof

    def feasible_point(self) -> Array | None:
        return self._feasibility[0]

    def stop_if_infeasible(self, *hints: Array) -> None:
        """``hints`` are guesses at the multipliers of the equalities, tried before any solver."""
        if self.known_feasible:
            return
        plain = not (self.composite.constraints or self.composite.nonlinear)
        proofs = (self.farkas(hint, np.zeros(0)) for hint in hints if plain)
        if proof := next(filter(None, proofs), None):
            raise Verdict(cp.INFEASIBLE, INFEASIBLE, proof)
        if self._suits_phase_one:
            self._phase_one()
        if not self.known_feasible and (proof := self._feasibility[1]):
            raise Verdict(cp.INFEASIBLE, INFEASIBLE, proof)

    def stop_if_proven(self, x: Array, hints: Hints) -> None:
        """Check guesses without any solver. Nonlinear constraints enter as their cuts at x."""
        composite = self.composite
        self._stop_if_one_proves(x, hints.multipliers)
        # The cuts prove it only at the right x.
        if hints.blocked or (hints.multipliers and composite.nonlinear):
            self._phase_one()
        rays = (ray for step in hints.rays for ray in cleaned(composite, self.scales, step))
        if any(is_ray(composite, self.scales, ray) for ray in rays):
            self._phase_one()
            if self.known_feasible:
                raise Verdict(cp.UNBOUNDED, UNBOUNDED)

    def _stop_if_one_proves(self, x: Array, guesses: list[Array]) -> None:
        if self.known_feasible or not guesses:
            return
        linear = Certificates(self.composite.tangent(x), self.scales, self.backend)
        for y in guesses:
            if proof := linear.farkas(self.composite.nonlinear.convex_part(y), np.zeros(0)):
                raise Verdict(cp.INFEASIBLE, INFEASIBLE, proof)

    def _phase_one(self) -> None:
        """Try once to settle feasibility by interior-point steps on the constraints alone."""
        if self.known_feasible or self._tried_phase_one or self.composite.prox.implicit:
            return
        self._tried_phase_one, composite = True, self.composite
        for path in feasibility_path(composite, self.scales):
            check_time()
            x = composite.prox.project(path.point.x)
            residuals = map(composite.residual, (x, composite.with_consistent_slacks(x)))
            if min(largest(each / self.scales.rows) for each in residuals) <= FEASIBLE:
                self.known_feasible = True
                return
            self._stop_if_one_proves(x, [path.y, path.last[1]])
            if self._movable and path.gap < SETTLED_CONFLICT * path.composite.value(path.point):
                raise FailedVerification(x)  # large offsets make a conflict look narrow

    def stop_if_unbounded(self) -> None:
        if self._unbounded:
            raise Verdict(cp.UNBOUNDED, UNBOUNDED)

    @cached_property
    def _unbounded(self) -> bool:
        """Whether there is a feasible point, and a ray from it along which the objective falls."""
        composite, scales, f = self.composite, self.scales, self.composite.f
        boxed = np.isfinite(composite.prox.upper - composite.prox.lower).all()
        bounded = boxed or (f.lower_bound > -np.inf and not composite.constraints)
        if bounded or not (
            f.explicit and self._searchable and fits(composite.conic_size(composite.blocks))
        ):
            return False
        workspace, program = self._begin(composite, with_f=True)
        program.homogenise()
        program.charge(program.x(slice(None)).times(f.slope / scales.objective))
        for term in f.closed_forms:
            z = program.argument(term.argument)[0]
            program.charge(program.epigraph_of(partial(term.recession, scales=scales), z))
        for sign in (1, -1):
            program.nonnegative(program.x(slice(None), scales=sign * scales.columns).shifted(1.0))
        found = self._solve(workspace, program)
        if not (
            found
            and found.point.status == cp.OPTIMAL
            and largest(found.x / scales.columns) > LEAST_FALL
        ):
            return False
        return (
            is_ray(composite, scales, found.x, found.cone_slacks)
            and self.feasible_point() is not None
        )
