"""The problem in the paper's form, as a list of blocks and the rows that tie them."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from typing import TypeVar

import numpy as np

from ..linalg.affine import Affine
from ..linalg.arrays import Array, concatenate, selector, transposed
from ..linalg.equilibration import Equilibration
from ..linalg.linear import LinearMap
from .blocks import Ability, Block, ConicSize
from .cone_constraint import ConeConstraint
from .nonlinear import Linearisation, NonlinearConstraints
from .nonsmooth import NonsmoothOracle, Payload
from .primal import Primal
from .prox import Prox
from .smooth import Point, Smooth
from .terms import ClosedFormTerm, Term

SHIFT_ROUNDING = 1e-15
MOST_NESTING = 3  # deeper definitions are left to the iteration
NO_ROWS = np.zeros(0)
Kind = TypeVar("Kind", bound=Block)


@dataclass(frozen=True, eq=False)
class Composite:
    """Minimise the sum of the ``blocks`` subject to ``A @ x == b``.

    f sums those that have a gradient, and the others are h. ``prox`` sums those of h that have a
    prox, and ``others`` have neither. The entries ``slacks`` of x are lifted variables, defined in
    order by the last rows of A.
    """

    f: Smooth
    prox: Prox
    others: tuple[Block, ...]
    A: LinearMap
    b: Array
    slacks: Array
    rewritten: bool = False  # whether reading the model as it is written would give other blocks
    needs_gradient: bool = False  # whether some duals are read from a gradient, which a tip has not
    smooth_cones: bool = False  # whether some are those of cones, which a certificate needs too
    for_barriers: bool = False  # whether it was given more bounds, which suit no other method
    split: bool = (
        False  # whether it is the master of a model that was split into scenarios or blocks
    )
    primal: Primal | None = None  # of which it is the dual, if that was found to have blocks
    unshifted: "Composite | None" = None  # with ``origin``, what ``shifted`` made this from
    origin: Array | None = None
    implied_rows: bool = False  # whether A has some that no constraint has a multiplier for
    offset_rounding: Array | float = 0.0  # that a presolve has left in each row

    @property
    def h(self) -> tuple[Block, ...]:
        return self.prox, *self.others

    @property
    def blocks(self) -> tuple[Block, ...]:
        return *self.f.terms, *self.h

    def can(self, abilities: Ability) -> bool:
        """Whether every block has at least one of these."""
        return all(own & abilities for own in self._abilities)

    @cached_property
    def _abilities(self) -> set[Ability]:
        return {block.abilities for block in self.blocks}

    def _those(self, kind: type[Kind]) -> list[Kind]:
        return [block for block in self.others if isinstance(block, kind)]

    @cached_property
    def nonlinear(self) -> NonlinearConstraints:
        """What some rows that define lifted variables add to ``A @ x``."""
        found = self._those(NonlinearConstraints)
        return found[0] if found else NonlinearConstraints([], len(self.b))

    @cached_property
    def oracles(self) -> list[NonsmoothOracle]:
        return self._those(NonsmoothOracle)

    @cached_property
    def has_copies(self) -> bool:
        """Whether A or f holds a product ``X @ W``."""
        return any(M.copies > 1 for M in (self.A, *(t.argument.linear for t in self.f.terms)))

    @cached_property
    def cost_only(self) -> Array:
        """Mask of the entries of x that no row and no block reads."""
        read = np.any([block.reads(self.size) for block in self.blocks], axis=0)
        return ~read & (self.A.column_counts == 0)

    @cached_property
    def constraints(self) -> list[tuple[ConeConstraint, slice]]:
        """The blocks with multipliers of their own, each with its place among all of those."""
        blocks = self._those(ConeConstraint)
        ends = np.cumsum([len(block.offset) for block in blocks]) if blocks else ()
        return [(b, slice(end - len(b.offset), end)) for b, end in zip(blocks, ends, strict=True)]

    @property
    def cone_rows(self) -> int:
        return sum(len(block.offset) for block, _ in self.constraints)

    def own_units(self) -> Equilibration:
        """The scales that leave everything as the user wrote it."""
        return Equilibration(np.ones(self.size), np.ones(len(self.b)), np.ones(self.cone_rows), 1.0)

    @property
    def auxiliary(self) -> slice:
        """The entries of x that belong to the cone constraints alone."""
        return slice(self.size - sum(block.auxiliary for block, _ in self.constraints), self.size)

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
    def readers(self) -> Array:
        """For each entry of x, how many rows of A and of the blocks' arguments read it."""
        maps = (argument.linear for block in self.blocks for argument in block.arguments)
        return sum((linear.column_counts for linear in maps), self.A.column_counts)

    @cached_property
    def matrix_arguments(self) -> tuple[Array, LinearMap]:
        """The entries of x that settle those of the matrix terms, and the map from them."""
        columns = concatenate([group.columns for group in self.prox.implicit], int)
        lifted = self.row_of[columns] >= 0
        rows = self.A.rows(np.maximum(self.row_of[columns], 0)[lifted])
        spread = transposed(selector(np.flatnonzero(lifted), len(columns)))
        whole = LinearMap.total(
            [LinearMap(selector(columns, self.size)), rows.premultiplied(spread)]
        )
        read = np.flatnonzero(whole.column_counts)
        return read, whole.columns(read)

    @property
    def has_few_matrix_entries(self) -> bool:
        """Fewer than the entries of x that settle them."""
        read, linear = self.matrix_arguments
        return linear.shape[0] < len(read)

    @property
    def smooth_terms(self) -> list[Term]:
        """Those of f, then those in the constraints."""
        return [*self.f.terms, *self.nonlinear.terms]

    @property
    def explicit(self) -> bool:
        return self.f.explicit and self.A.explicit

    @property
    def is_linear(self) -> bool:
        """Whether it is an LP, with kinks or without."""
        return not (self.f.terms or self.others or self.prox.groups)

    @cached_property
    def is_costless(self) -> bool:
        """Whether any feasible point is optimal."""
        costs = self.f.terms or self.constraints or self.oracles or self.f.slope.any()
        return not (costs or self.prox.slopes().any())

    @cached_property
    def diagonal(self) -> bool:
        """Whether f's Hessian, or as good, is a metric that the prox can take."""
        f = self.f
        if not self.prox.implicit:
            return f.separable
        if not all(t.isotropic and t.argument.linear.single_entry_rows.all() for t in f.terms):
            return False
        curvature = f.typical_curvature(f.evaluate(np.zeros(self.size)))
        shares = (curvature[g.columns] / g.multiplicity for g in self.prox.implicit)
        return all(np.ptp(share) <= 1e-9 * share.max() for share in shares)

    def conic_size(self, blocks: Sequence[Block]) -> ConicSize:
        """Of a cone program with A and those blocks."""
        maps = [self.A, *(argument.linear for block in blocks for argument in block.arguments)]
        shared = ConicSize(sum(linear.written_out for linear in maps), self.size + len(self.b))
        return reduce(ConicSize.plus, (block.conic_size() for block in blocks), shared)

    def value(self, point: Point) -> float:
        return point.value + sum(block.value(point.x) for block in self.h)

    @cached_property
    def lower_bound(self) -> float:
        """The sum of the blocks' own minima, or -inf if one of those is not known."""
        prox, costly = self.prox, any(block.cost.any() for block, _ in self.constraints)
        signed = min(prox.below.min(initial=0), prox.above.min(initial=0)) < 0
        if costly or signed or self.oracles or not all(g.is_constraint for g in prox.implicit):
            return -np.inf
        return self.f.lower_bound + sum(block.constant for block, _ in self.constraints)

    @property
    def constant(self) -> float:
        """The part of the value that a cone program leaves out."""
        return sum((block.constant for block, _ in self.constraints), self.f.constant)

    def shifted(self, origin: Array | None) -> "Composite":
        """The same problem in ``x - origin``."""
        if origin is None:
            return self
        f, prox, b = self.f.shifted(origin), self.prox.shifted(origin), self.b - self.A @ origin
        others = tuple(block.shifted(origin) for block in self.others)
        return replace(self, f=f, prox=prox, others=others, b=b, unshifted=self, origin=origin)

    def original(self, x: Array) -> Array:
        return self.unshifted.prox.project(x + self.origin) if self.unshifted else x

    def row_sizes(self, x: Array) -> Array:
        """The size of the terms in x, in each row of A and then of the cone constraints."""
        squares = x * x
        cones = (block.pooled(block.matrix.power(2) @ squares) for block, _ in self.constraints)
        return np.sqrt(concatenate([self.A.row_squares(squares), *cones]))

    @cached_property
    def row_rounding(self) -> Array | float:
        """The error that presolve and shifting have left in each of those rows."""
        shift = 0.0 if self.origin is None else SHIFT_ROUNDING * self.row_sizes(self.origin)
        return self.offset_rounding + shift

    def tangent(self, x: Array) -> "Composite":
        """The problem with each nonlinear constraint replaced by its cut at x."""
        if not self.nonlinear:
            return self
        at = self.nonlinear.at(x)
        A = LinearMap.total([self.A, *self.nonlinear.jacobian(at)])
        others = tuple(block for block in self.others if block is not self.nonlinear)
        return replace(self, A=A, b=A @ x - self.residual(x, at), others=others)

    def residual(self, x: Array, at: Linearisation | None = None) -> Array:
        linear = self.A @ x - self.b
        return linear + (at or self.nonlinear.at(x)).values if self.nonlinear else linear

    def lagrangian_gradient(
        self, point: Point, y: Array, z: Array = NO_ROWS, at: Linearisation | None = None
    ) -> Array:
        """Without the prox. y multiplies the rows of A, and z those of the cone constraints."""
        gradient = point.gradient + self.A.adjoint(y)
        if self.nonlinear:
            gradient += self.nonlinear.adjoint(at or self.nonlinear.at(point.x), y)
        for block, rows in self.constraints:
            gradient += block.gradient(point.x) - z[rows] @ block.matrix
        return gradient

    def weighted_terms(
        self, point: Point, at: Linearisation, y: Array
    ) -> Iterator[tuple[ClosedFormTerm, Array, Array]]:
        """The terms in the Hessian of the Lagrangian, with their arguments and weights."""
        for term, z in zip(self.f.closed_forms, point.arguments, strict=True):
            yield term, z, term.weights
        yield from self.nonlinear.weighted(at, y)

    def domain(self) -> Affine:
        """What must be positive for the smooth terms to be finite."""
        parts = [term.argument for term in self.smooth_terms if term.positive_domain]
        return Affine.stack(parts, self.size) if parts else Affine.constant(np.zeros(0), self.size)

    @cached_property
    def rows_with_constants(self) -> Array:
        """Mask of those with one in b or in a breakpoint of their slack. They bound x's size."""
        found = self.b != 0
        for limits in (self.prox.lower, self.prox.upper, self.prox.kink):
            own = limits[self.slacks]
            found[self.slack_rows] |= np.isfinite(own) & (own != 0)
        return found

    @cached_property
    def depth(self) -> int:
        """How many passes settle the lifted variables, which may be defined by one another."""
        reads = self.A.column_counts[self.slacks] > 1
        return MOST_NESTING if self.nonlinear or reads.any() else min(len(self.slacks), 1)

    def set_slacks(self, x: Array, passes: int | None = None) -> Array:
        """Set the lifted variables from the others, in place."""
        for _ in range(self.depth if passes is None else passes):
            x[self.slacks] += np.nan_to_num(self.residual(x)[self.slack_rows], posinf=0, neginf=0)
        return x

    def with_consistent_slacks(self, x: Array) -> Array:
        """The same between two projections on the domain of the prox."""
        return self.prox.project(self.set_slacks(self.prox.project(x)))


@dataclass(frozen=True, eq=False)
class Multipliers:
    """Of ``A @ x == b``, of the cones, and of the domain of the prox.

    ``upper - lower`` is the normal vector of that domain; both are nonnegative.
    """

    equalities: Array
    cones: Array
    lower: Array
    upper: Array
    cuts: Sequence[tuple[Payload, float]] = ()  # of the oracles' cuts that have payloads

    def with_cuts(self, payloads: Array, weights: Array) -> "Multipliers":
        pairs = zip(payloads, weights.tolist(), strict=True)
        return replace(self, cuts=[pair for pair in pairs if pair[0] and pair[1] > 0])

    @staticmethod
    def with_normal(equalities: Array, cones: Array, normal: Array) -> "Multipliers":
        return Multipliers(equalities, cones, np.maximum(-normal, 0), np.maximum(normal, 0))
