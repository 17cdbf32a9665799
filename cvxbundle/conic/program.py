"""Write a cone program row by row, and carry its solution back.

The rows read *entries*: x, the residual ``A x - b``, the blocks' arguments, and new variables.
"""

from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import reduce
from operator import add
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from ..cvxpy_internals import compiling
from ..linalg.affine import Affine
from ..linalg.arrays import Array, Sparse, concatenate, diagonal, entry_rows, from_triplets
from ..linalg.equilibration import Equilibration
from .canonical import Canonical
from .cones import ConeSizes, ConicPoint, StandardForm
from .entries import Entries
from .vector import Vector, stacked

BINDING = 1e-11  # equilibrated: the rounding in a row that holds with equality


class Solution(NamedTuple):
    x: Array
    y: Array  # the multipliers of A x == b
    cone_multipliers: Array  # of the rows from ``add_constraint``
    cone_slacks: Array  # the solver's points in those cones
    multipliers: Array  # of all rows as they were written
    normal: Array  # of the domain of the prox
    point: ConicPoint
    columns: Array  # the entries of x that the point's first variables stand for
    scales: Equilibration  # in which they do
    program: "ConeProgram"

    def cost_terms(self) -> Array:
        """They add up to the program's value, in the user's unit."""
        point = self.point
        terms = point.u * (point.form.cost + point.curvature() / 2)
        return self.scales.objective * np.append(terms, self.program.constant)

    def slope_units(self, scales: Equilibration) -> Array:
        """The scale of a slope, for each of the point's variables."""
        own = np.ones(len(self.point.u) - len(self.columns))
        return scales.objective / np.append(scales.columns[self.columns], own)


class ConeProgram:
    """Constraints and costs. Costs count in the objective's scale; new variables are near one."""

    def __init__(self, entries: Entries, arguments: Sequence[Affine]) -> None:
        self.scales, self._entries = entries.scales, entries
        self._offsets = entries.offsets(arguments)
        self._starts = dict(zip(map(id, arguments), entries.starts, strict=False))
        self._count, self._height = len(self._offsets), 0
        self._rows: list[tuple[Vector, ConeSizes]] = []
        self._costs: list[Vector] = []
        self._squares: list[Vector] = []
        self._forms: list[tuple[Array, Sparse]] = []  # new variables, and their Hessian
        self._epigraphs: dict[Hashable, tuple[StandardForm, int]] = {}
        self._constraint_rows = np.zeros(0, int)
        self._domain_rows: list[slice] = []
        self.constant = 0.0  # what the standard form leaves out of the cost

    def x(self, columns: Any, origins: Array | float = 0.0, scales: Array | float = 1.0) -> Vector:
        """``(x[columns] - origins) / scales``."""
        return Vector.of(self._entries.of_x[columns], origins, scales)

    def residual(self, rows: Array) -> Vector:
        return Vector.of(self._entries.starts[0] + rows)

    def argument(self, argument: Affine) -> tuple[Vector, Array]:
        """A block's argument, and the size of each of its entries."""
        entries = self._starts[id(argument)] + np.arange(argument.size)
        return Vector.of(entries), self._entries.sizes[entries]

    def new(self, count: int) -> Vector:
        self._count += count
        return Vector.of(np.arange(self._count - count, self._count))

    def require(self, z: Vector, cones: ConeSizes) -> slice:
        """Keep z in the cones. Return its place among the multipliers."""
        self._rows.append((z, cones))
        self._height += z.size
        return slice(self._height - z.size, self._height)

    def zero(self, z: Vector) -> slice:
        return self.require(z, ConeSizes(zero=z.size))

    def nonnegative(self, z: Vector) -> slice:
        return self.require(z, ConeSizes(nonnegative=z.size))

    def add_constraint(self, z: Vector, cones: ConeSizes) -> None:
        """The next rows that have multipliers of their own in the solution."""
        scales = self.scales.cone_rows[len(self._constraint_rows) :][: z.size]
        rows = self.require(z.times(1 / scales), cones)
        self._constraint_rows = np.append(self._constraint_rows, np.arange(rows.start, rows.stop))

    @contextmanager
    def domain(self) -> Iterator[None]:
        """The rows written within are those of the domain of the prox."""
        start = self._height
        yield
        self._domain_rows.append(slice(start, self._height))

    def charge(self, z: Vector) -> None:
        """Add the sum of its rows to the cost."""
        self._costs.append(z)

    def charge_squares(self, z: Vector) -> None:
        """Add half the sum of its squares. Each row must read one entry, which is a variable."""
        self._squares.append(z)
        self.charge(z.times(z.offset))

    def charge_form(self, z: Vector, form: Sparse) -> None:
        """Add half of ``z @ form @ z``."""
        self._forms.append((self.variable_for(z).entries, form))

    def charge_kinks(self, z: Vector, below: Array, above: Array) -> None:
        self.charge(self._positive_part(z).times(below + above))
        self.charge(z.times(-below))

    def variable_for(self, z: Vector, scales: Array | float = 1.0) -> Vector:
        """New variables that equal ``z / scales``."""
        image = self.new(z.size)
        self.zero(z.plus(image.times(-scales)))
        return image

    def above(self, z: Vector) -> Vector:
        top = self.new(z.size)
        self.nonnegative(top.minus(z))
        return top

    def _positive_part(self, z: Vector) -> Vector:
        self.nonnegative(top := self.above(z))
        return top

    def absolute(self, z: Vector) -> Vector:
        return self._positive_part(z).times(2.0).minus(z)

    def add_norms(self, heads: Vector, tails: Vector, lengths: Array) -> None:
        """Each head is at least the norm of the next ``lengths`` tails."""
        firsts, size = np.cumsum(lengths + 1) - lengths - 1, heads.size + tails.size
        others = np.arange(tails.size) + np.repeat(np.arange(1, heads.size + 1), lengths)
        z = heads.added_into(firsts, size).plus(tails.added_into(others, size))
        self.require(z, ConeSizes(second_order=tuple((lengths + 1).tolist())))

    def add_triples(self, a: Vector, b: Vector, c: Vector, cones: ConeSizes) -> None:
        """A cone for each row of the three."""
        places = (3 * np.arange(a.size) + np.arange(3)[:, None]).ravel()
        self.require(stacked([a, b, c]).added_into(places, 3 * a.size), cones)

    def epigraph_of(
        self,
        build: Callable[[cp.Variable], tuple[Any, list[Any]]],
        z: Vector,
        *,
        nonneg: bool = False,
        key: Hashable = None,
    ) -> Vector:
        """Bounds on a CVXPY expression of z. ``build`` returns it, and any constraints.

        Expressions that share a ``key`` are compiled once.
        """
        if key is None or key not in self._epigraphs:
            with compiling():
                variable = cp.Variable(z.size, nonneg=nonneg)
                values, constraints = build(variable)
                tops = cp.Variable(np.size(values) if np.isscalar(values) else values.size)
                form = Canonical(0, [*constraints, values <= tops], [variable, tops]).form
            self._epigraphs[key] = form, tops.size
        form, count = self._epigraphs[key]
        own = self.new(len(form.cost) - z.size)
        self.require(stacked([z, own]).premultiplied(form.matrix).shifted(form.offset), form.sizes)
        return Vector.of(own.entries[:count])

    def homogenise(self) -> None:
        """Make what is written so far a program for directions of recession."""
        self._offsets = np.zeros(len(self._offsets))
        self._rows = [(z.shifted(-z.offset), cones) for z, cones in self._rows]
        while self._forms:
            entries, form = self._forms.pop()
            self.zero(Vector.of_matrix(form, entries, np.zeros(len(entries))))

    def drop_costs(self) -> None:
        self._costs, self._squares, self._forms = [], [], []

    @property
    def polyhedral(self) -> bool:
        return all(cones.polyhedral for _, cones in self._rows)

    def standard_form(self, far: float) -> tuple[StandardForm, Array]:
        """The program, and what its squares add to the diagonal of the Hessian.

        An inequality with more room than ``far`` would set the scale of a solver's tolerances, so
        it is scaled down to that.
        """
        entries, known = self._entries, len(self._offsets)
        cones = [ConeSizes(), *(cones for _, cones in self._rows)]
        sizes = ConeSizes(*(reduce(add, family) for family in zip(*cones, strict=True)))
        counts = np.array([each.family_rows() for each in cones])
        families = np.repeat(np.tile(np.arange(len(sizes)), len(cones)), counts.ravel())
        # Symmetric cones go by their length, as CVXPY takes one constraint for each run.
        lengths = np.zeros(self._height, int)
        for name, own in zip(
            ("second_order", "semidefinite"), sizes.nonlinear_lengths(), strict=False
        ):
            lengths[families == ConeSizes._fields.index(name)] = np.repeat(own, np.array(own, int))
        sizes = sizes._replace(
            second_order=tuple(sorted(sizes.second_order)),
            semidefinite=tuple(sorted(sizes.semidefinite)),
        )
        self._places = np.empty(self._height, int)
        self._places[np.lexsort((lengths, families))] = np.arange(self._height)
        rows = stacked([z for z, _ in self._rows]).added_into(self._places, self._height)
        constants = np.append(self._offsets, np.zeros(self._count - known))[rows.entries]
        rows = rows.shifted(np.bincount(rows.rows, rows.coefficients * constants, rows.size))
        self._far = np.ones(rows.size)
        self._far[sizes.inequalities] = np.maximum(rows.offset[sizes.inequalities] / far, 1)
        self._matrix = rows = rows.times(1 / self._far)

        self._slopes, squares = self._summed(self._costs, 1), self._summed(self._squares, 2)
        self.constant = float(self._slopes[:known] @ self._offsets)
        self.constant += sum(z.offset.sum() for z in self._costs)
        self.constant -= sum(z.offset @ z.offset for z in self._squares) / 2
        cost = np.append(entries.transposed @ self._slopes[:known], self._slopes[known:])
        squares = np.append(
            (squares[: len(entries.of_x)] * self.scales.columns**2)[entries.kept], squares[known:]
        )
        forms = [(places + len(cost) - self._count, form) for places, form in self._forms]
        hessian = from_triplets(
            concatenate([places[entry_rows(form)] for places, form in forms], int),
            concatenate([places[form.indices] for places, form in forms], int),
            concatenate([form.data for _, form in forms]),
            (len(cost), len(cost)),
        )
        matrix = entries.read_by(rows, self._count)
        return StandardForm(matrix, rows.offset, sizes, cost, hessian), squares

    def folded_form(self) -> StandardForm:
        """The same with no row scaled, and the squares in its Hessian."""
        form, squares = self.standard_form(np.inf)
        hessian = sp.csr_array(form.hessian + diagonal(squares))
        hessian.eliminate_zeros()
        return replace(form, hessian=hessian)

    def rows_reading(self, columns: Array, rows: Array) -> Array:
        """Mask of the standard form's rows that read those entries of x, or of ``A x - b``."""
        read = np.append(self._entries.of_x[columns], self._entries.starts[0] + rows)
        hits = np.isin(self._matrix.entries, read)
        return np.bincount(self._matrix.rows[hits], minlength=self._height) > 0

    def active_rows(self, x: Array) -> Array:
        """Mask of an LP's rows that bind at x, with each new variable as low as it can be.

        Lifted entries count as they are given, so x may be the solution for other data.
        """
        rows, values = self._matrix, np.zeros(self._count)
        values[self._entries.of_x] = x
        values[: len(self._offsets)] -= self._offsets
        room: Array = rows.offset + np.bincount(
            rows.rows, rows.coefficients * values[rows.entries], rows.size
        )
        new = (rows.entries >= len(self._offsets)) & (rows.coefficients > 0)
        at, tops, gains = rows.rows[new], rows.entries[new], rows.coefficients[new]
        np.maximum.at(values, tops, -room[at] / gains)
        room[at] += gains * values[tops]
        return room <= BINDING

    def x_at(self, u: Array, *, ray: bool = False) -> Array:
        entries = self._entries
        image = entries.matrix @ u[: len(entries.kept)]
        return (image if ray else image + self._offsets)[entries.of_x]

    def _summed(self, vectors: list[Vector], power: int) -> Array:
        coefficients = concatenate([z.coefficients for z in vectors]) ** power
        return np.bincount(
            concatenate([z.entries for z in vectors], int), coefficients, self._count
        )

    def solution(self, point: ConicPoint) -> Solution:
        """A certificate has no part from the costs, and a ray none from the offsets."""
        entries, scales, rows, own = self._entries, self.scales, self._matrix, self._constraint_rows
        x = self.x_at(point.u, ray=point.status != cp.OPTIMAL)
        in_domain = np.zeros(self._height)
        for written in self._domain_rows:
            in_domain[self._places[written]] = 1

        def pulls(z: Array) -> Array:
            return -np.bincount(rows.entries, rows.coefficients * z[rows.rows], self._count)

        slopes = self._slopes * (point.status == cp.OPTIMAL) + pulls(point.z)
        y = scales.objective * slopes[entries.starts[0] : entries.starts[1]]
        normal = scales.objective * pulls(point.z * in_domain)[entries.of_x]
        z, slacks = (point.z / self._far)[self._places], (point.slacks * self._far)[self._places]
        cones = z[own] * scales.objective / scales.cone_rows, slacks[own] * scales.cone_rows
        return Solution(x, y, *cones, z, normal, point, entries.kept, scales, self)
