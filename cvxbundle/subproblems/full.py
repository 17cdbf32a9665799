"""The primal subproblem as one cone program: the paper's epigraph QP in (x, t), for any h."""

from collections.abc import Iterator, Sequence
from math import inf

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from ..conic.cones import ConicPoint, StandardForm
from ..conic.entries import Entries
from ..conic.program import ConeProgram, Solution
from ..conic.refinement import refinements
from ..conic.sparsification import sparsified
from ..conic.vector import Vector
from ..functions.blocks import Block
from ..functions.composite import Composite
from ..linalg.affine import Affine
from ..linalg.arrays import Array, diagonal, entry_rows, taken_rows
from ..linalg.equilibration import Equilibration
from .backend import Backend, SubproblemFailure
from .memory import check_fits
from .request import Cuts, Proposal, Request
from .standard import StandardProgram

ON_BREAKPOINT = 1e-9  # equilibrated: what an interior-point solver leaves of an active distance
NO_CONFLICT = 1e-9  # equilibrated: what it leaves of a violation
FEW_ENTRIES = 3000  # with which a subproblem is solved as soon as its cuts are made sparse
FAR_IN_A_LOOP = 1e3  # scaling nearer bounds would change a small problem's matrix with its vectors


class NoSolution(SubproblemFailure):
    """The solver finds a cone program infeasible or unbounded. That has yet to be checked."""

    def __init__(self, found: Solution) -> None:
        super().__init__(f"The solver finds a subproblem {found.point.status}.")
        self.found = found


class Workspace:
    """Writes and solves cone programs. Each leaves its matrices for the next, as CVXPY does.

    ``tops`` are entries of x that only cuts read. The next LP's simplex steps may start from
    ``vertex``.
    """

    vertex: Array | None = None

    def __init__(
        self, *, centred: bool = False, first_try: bool = False, tops: Array | None = None
    ) -> None:
        self._tops = tops
        self.standard = StandardProgram(centred=centred, first_try=first_try)
        self._far = FAR_IN_A_LOOP if centred else 1.0
        self._entries: Entries | None = None

    def begin(
        self, composite: Composite, blocks: Sequence[Block], scales: Equilibration
    ) -> ConeProgram:
        """An empty program that can read those blocks' arguments."""
        arguments, defined_by = _readings(composite, blocks)
        if not (self._entries and self._entries.serves(arguments, defined_by, scales)):
            check_fits(composite.conic_size(blocks))
            self._entries = Entries(arguments, defined_by, scales)
        return ConeProgram(self._entries, arguments)

    def solve(self, program: ConeProgram, backend: Backend, *, or_certificate: bool) -> Solution:
        form, squares = program.standard_form(self._far)
        solved, change = form, None
        if self._entries and self._tops is not None and form.matrix.nnz > FEW_ENTRIES:
            tops = np.searchsorted(self._entries.kept, self._tops)
            solved, change = sparsified(form, tops) or (form, None)
        (vertex, self.vertex), active = (self.vertex, None), None
        if vertex is not None and self.standard.simplex.needs_basis:
            active = program.active_rows(vertex)
        point = self.standard.solve(
            solved, squares, backend, or_certificate=or_certificate, active=active
        )
        if change is not None:
            point = point._replace(form=form, u=change @ point.u)
        return program.solution(point)

    def solve_phase_one(self, program: ConeProgram, backend: Backend) -> Solution:
        """Minimise ``t + t**2 / 2``, where t moves every row towards the inside of its cone.

        This has a solution however narrowly the rows conflict. If t is positive there, the
        multipliers are a certificate.
        """
        form, squares = program.standard_form(self._far)
        inner, last = form.sizes.inner_point(), np.append(0 * squares, 1.0)
        matrix = sp.hstack([form.matrix, sp.csr_array(inner[:, None])], format="csr")
        relaxed = StandardForm(matrix, form.offset, form.sizes, last, diagonal(last))
        found = self.standard.solve(relaxed, 0 * last, backend, or_certificate=True)
        t = found.u[-1]
        status = cp.INFEASIBLE if t > NO_CONFLICT else found.status
        slacks = found.slacks - min(t, 0) * inner
        return program.solution(ConicPoint(status, form, squares, found.u[:-1], found.z, slacks))


def _readings(composite: Composite, blocks: Sequence[Block]) -> tuple[list[Affine], Array]:
    arguments = [Affine(composite.A, -composite.b), *(a for b in blocks for a in b.arguments)]
    return arguments, np.where(substituted(composite), composite.row_of, -1)


def whole_program(
    composite: Composite, *, bounds: bool = True, known: Entries | None = None
) -> tuple[ConeProgram, Entries]:
    """The problem in the user's units, and the entries that it reads, which may be ``known``.

    Without ``bounds``, those of its first variables are left out.
    """
    prox = composite.prox
    arguments, defined_by = _readings(composite, composite.blocks)
    if not (known and known.serves(arguments, defined_by, known.scales)):
        known = Entries(arguments, defined_by, composite.own_units())
    program = ConeProgram(known, arguments)
    program.charge(program.x(slice(None)).times(composite.f.slope))
    program.zero(program.residual(plain_rows(composite)))
    if not bounds:
        written = defined_by >= 0
        prox = prox.with_bounds(*np.where(written, [prox.lower, prox.upper], [[-inf], [inf]]))
    for block in (*composite.f.terms, prox, *composite.others):
        block.conic(program)
    return program, known


def substituted(composite: Composite) -> Array:
    """Mask of the lifted variables that only the prox reads. Their definitions stand for them."""
    mask = (composite.row_of >= 0) & (composite.readers == 1)
    mask[composite.slacks] &= composite.nonlinear.signs[composite.slack_rows] == 0
    return mask


def plain_rows(composite: Composite) -> Array:
    """The rows of A that are still equalities in a cone program."""
    plain = composite.nonlinear.signs == 0
    plain[composite.row_of[substituted(composite)]] = False
    return np.flatnonzero(plain)


def _under_their_epigraphs(composite: Composite, x: Array) -> Array:
    """Raise each variable that only bounds a norm to that norm. A projection would break rows."""
    cones = composite.prox.second_order
    if not cones or composite.row_of[cones.columns].min() < 0:
        return x
    A, heads, x = composite.A, cones.columns[cones.starts], x.copy()
    rows = taken_rows(A.sparse, composite.row_of[heads])
    owners, tops = entry_rows(rows), rows.indices
    alone = (composite.readers == 1) & ~composite.prox.reads(composite.size)
    free = alone[tops] & (np.bincount(owners, alone[tops])[owners] == 1)
    free &= (composite.readers[heads] == 1)[owners]
    lack = np.maximum(-cones.axes(x[cones.columns] - cones.centre)[0], 0)[owners[free]]
    x[heads[owners[free]]] += lack
    x[tops[free]] += lack / rows.data[free]
    return x


class FullForm:
    """Solves primal subproblems with ``capacity`` cuts, or with f itself if that is zero."""

    _whole: tuple[Request, Solution] | None = None

    def __init__(
        self,
        composite: Composite,
        scales: Equilibration,
        backend: Backend,
        capacity: int = 0,
        workspace: Workspace | None = None,
    ) -> None:
        self.composite, self.scales, self.backend = composite, scales, backend
        self.capacity, self.workspace = capacity, workspace or Workspace()
        self._rows, self._proximal = plain_rows(composite), ~substituted(composite)
        self._proximal[composite.auxiliary] = False

    def solve(self, request: Request) -> Proposal:
        composite, objective = self.composite, self.scales.objective
        blocks = composite.h if request.cuts else composite.blocks
        program = self.workspace.begin(composite, blocks, self.scales)
        if request.cuts:
            cut_rows = self._write_cuts(program, request.cuts, request.centre)
        else:
            program.charge(program.x(slice(None)).times(composite.f.slope / objective))
        roots = np.sqrt(request.c_p * request.metric[self._proximal] / objective)
        program.charge_squares(
            program.x(self._proximal, request.centre[self._proximal]).times(roots)
        )
        self._write_rows(program, request)
        for block in blocks:
            block.conic(program)

        # With no penalty and no proximal term it is the problem, which may have no solution.
        found = self.workspace.solve(program, self.backend, or_certificate=request.rho == inf)
        if found.point.status != cp.OPTIMAL:
            raise NoSolution(found)
        weights: Array = np.ones(1)
        if request.cuts:
            copied = np.arange(self.capacity) % len(request.cuts.levels)
            weights = np.bincount(copied, found.multipliers[cut_rows])
        self._whole = (request, found) if request.rho == inf else None
        return self._proposal(request, found, weights / weights.sum())

    def refined(self) -> Iterator[Proposal]:
        """More accurate answers to the last subproblem, if that was the whole problem."""
        if self._whole:
            request, found = self._whole
            for better in refinements(found.point):
                yield self._proposal(request, found.program.solution(better), np.ones(1))

    def _proposal(self, request: Request, found: Solution, weights: Array) -> Proposal:
        x, metric = self._snapped(found.x), request.metric * self._proximal
        cones = found.cone_multipliers, found.cone_slacks
        whole = found if request.rho == inf else None
        return Proposal(x, found.y, weights, *cones, metric=metric, whole=whole)

    def _write_cuts(self, program: ConeProgram, cuts: Cuts, centre: Array) -> slice:
        """Copies fill the unused rows, so that one compiled problem serves a bundle as it fills."""
        rows, size = np.arange(self.capacity) % len(cuts.levels), len(centre)
        heights = Vector(
            np.repeat(np.arange(self.capacity), size),
            np.tile(program.x(slice(None)).entries, self.capacity),
            cuts.slopes[rows].ravel(),
            (cuts.levels - cuts.slopes @ centre)[rows],
        )
        program.charge(top := program.new(1))
        tops = Vector.of(np.repeat(top.entries, self.capacity))
        return program.nonnegative(tops.plus(heights.times(-1 / self.scales.objective)))

    def _write_rows(self, program: ConeProgram, request: Request) -> None:
        rows, objective = self._rows, self.scales.objective
        residual, v, scales = program.residual(rows), request.v[rows], self.scales.rows[rows]
        if not request.rho:
            program.charge(residual.times(v / objective))
        elif request.rho == inf:
            program.zero(residual.times(1 / scales))
        elif len(rows):
            # The new variable is y / sqrt(rho), which stays well scaled however large rho is.
            rho = request.rho * request.row_weights[rows]
            shifted = residual.shifted(v / rho).times(1 / scales)
            program.charge_squares(program.variable_for(shifted, np.sqrt(objective / rho) / scales))

    def _snapped(self, x: Array) -> Array:
        composite, near = self.composite, ON_BREAKPOINT * self.scales.columns
        x = _under_their_epigraphs(composite, x)
        x = (
            composite.with_consistent_slacks(x)
            if composite.nonlinear
            else composite.prox.project(x)
        )
        given = x
        for breakpoints in composite.prox.breakpoints:
            x = np.where(np.abs(x - breakpoints) < near, breakpoints, x)
        cones = composite.prox.second_order
        if cones and (rows := composite.row_of[cones.columns]).min() >= 0 and (x != given).any():
            # At its tip, a cone's rows have no terms beside which that move would be small.
            x[cones.columns] += (composite.A @ (x - given))[rows]
            x = composite.prox.project(_under_their_epigraphs(composite, x))
        return x
