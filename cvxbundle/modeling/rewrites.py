"""Read any convex or concave expression as an affine one, in more variables.

A maximum, a kink or a norm gets an epigraph variable. Smooth parts stay as they are, in a row that
defines a lifted variable. DCP makes each rewrite exact, as whatever reads the new variable gains
from its being tight. The new variables are ours, so no value or dual of the user's is lost.
An atom with no rule gets its conic graph from CVXPY, and the rest of the expression is unaffected.
"""

from collections.abc import Hashable, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from .. import cvxpy_internals as internals
from ..functions.determinants import MatrixTerm
from ..functions.groups import AbsoluteBalls, MaximumNorms
from ..functions.losses import Huber, Square
from ..functions.nonlinear import NonlinearTerm
from ..functions.terms import LossTerm, QuadraticFormTerm, Term
from ..linalg.affine import Affine
from ..linalg.arrays import (
    Array,
    Sparse,
    diagonal,
    identity,
    selector,
    taken_rows,
    to_sparse,
    transposed,
)
from .affine_atoms import Unrecognised, apply_atom, both_signs
from .constraints import norms_below
from .external import refuse_in_h
from .extract import Extractor, is_linear_in_arguments, is_plain_sum, local_map
from .layout import constant_value
from .near_kinks import is_narrow_huber
from .objective_atoms import recognise
from .parts import Grouped, Kinks, Largest, Losses, Nonpositive, Part, Peaks, Spectra
from .placement import Placement
from .sums import are_copied_often, are_far_fewer
from .unknown import Graph, signature


class Expansion(NamedTuple):
    """``affine`` plus nonlinear terms."""

    affine: Affine
    nonlinear: list[NonlinearTerm]

    def premultiplied(self, matrix: Sparse) -> "Expansion":
        nonlinear = [NonlinearTerm(part.term, matrix @ part.rows) for part in self.nonlinear]
        return Expansion(self.affine.premultiplied(matrix), nonlinear)

    @staticmethod
    def total(parts: Sequence["Expansion"]) -> "Expansion":
        nonlinear = [term for part in parts for term in part.nonlinear]
        return Expansion(Affine.total([part.affine for part in parts]), nonlinear)


def _weights(part: Part) -> Array:
    if isinstance(part, Kinks):
        return part.below + part.above
    return part.sizes if isinstance(part, Grouped) else part.weights  # type: ignore[union-attr]


def _group_sums(size: int, count: int) -> Sparse:
    return transposed(selector(np.arange(size) // (size // count), count))


class Rewriter:
    def __init__(self, extractor: Extractor, placement: Placement) -> None:
        self._extractor, self._placement = extractor, placement
        self._known: dict[int, tuple[Any, Affine]] = {}
        # Each use of an atom, as in ``losses[group]``, shares its epigraph.
        self._expanded: dict[int, tuple[Any, Expansion]] = {}
        self._readers: dict[int, float] = {}  # rows so far, of each entry of such an expression
        self._graphs: dict[Hashable, Graph] = {}
        self.nonlinear = list[NonlinearTerm]()  # their rows are numbered as lifted variables are
        self.zeros: list[Affine] = []  # equalities of our own
        self.matrices: list[Spectra] = []  # semidefinite cones of our own, yet to be placed
        # Atoms left to the full form, each with a variable that bounds it and its columns.
        self.left: list[tuple[Any, cp.Variable, Array]] = []

    def copy(self, placement: Placement) -> "Rewriter":
        twin = Rewriter(self._extractor, placement)
        twin._known, twin.nonlinear = self._known.copy(), self.nonlinear.copy()
        twin.zeros, twin.left = self.zeros.copy(), self.left.copy()
        twin.matrices, twin._expanded = self.matrices.copy(), self._expanded.copy()
        twin._readers = self._readers.copy()
        return twin

    def read(self, expression: Any) -> Affine:
        if expression.is_affine() and id(expression) not in self._known:
            with suppress(Unrecognised):
                return self._extractor.affine(expression)
        if id(expression) not in self._known:
            affine, nonlinear = self._expansion(expression)
            if nonlinear and affine.size == 1:  # a row for each entry has its own barrier
                parts = Expansion(affine, []), *map(self._with_kinks, nonlinear)
                affine, nonlinear = Expansion.total(parts)
            if nonlinear:
                first = len(self._placement.slacks)
                affine = self._lifted(affine)
                spread = transposed(selector(first + np.arange(affine.size), first + affine.size))
                self.nonlinear += [
                    NonlinearTerm(part.term, spread @ part.rows) for part in nonlinear
                ]
            self._known[id(expression)] = expression, affine
        return self._known[id(expression)][1]

    def _expand(self, expression: Any, readers: float) -> Expansion:
        """For so many more rows. Long sums of epigraphs or losses that many read are lifted."""
        if expression.is_affine():
            return Expansion(self.read(expression), [])
        key, size = id(expression), expression.size
        self._readers[key] = total = self._readers.get(key, 0) + readers
        if key not in self._known:
            affine, nonlinear = found = self._expansion(expression, readers)
            summands = affine.linear.sparse.nnz + sum(p.term.argument.size for p in nonlinear)
            if not are_copied_often(size, summands, total):
                return found
        sums = self.read(expression)
        if are_copied_often(size, sums.linear.sparse.nnz, total):
            self._known[key] = expression, self._lifted(sums)
        return Expansion(self._known[key][1], [])

    def _expansion(self, expression: Any, readers: float = 1) -> Expansion:
        if id(expression) not in self._expanded:
            self._expanded[id(expression)] = expression, self._expand_anew(expression, readers)
        return self._expanded[id(expression)][1]

    def _expand_anew(self, expression: Any, readers: float) -> Expansion:
        try:
            if not is_linear_in_arguments(expression):
                return self._expand_atom(expression)
            if not self._extractor.is_recursion(expression):
                return self._expand_linear(expression, readers)
        except Unrecognised:
            pass
        try:
            return Expansion(self.graph(expression), [])
        except Unrecognised as reason:
            refuse_in_h(expression, str(reason))
        columns = self._placement.add_columns(expression.size)
        self.left.append((expression, cp.Variable(expression.shape), columns))
        return Expansion(Affine.of_columns(columns, self._placement.width), [])

    def graph(self, atom: Any) -> Affine:
        if (key := signature(atom)) not in self._graphs:
            self._graphs[key] = Graph(atom)
        value, zeros, parts = self._graphs[key].expand(atom, self.read, self._placement.new)
        self.zeros += zeros
        for part in parts:
            if isinstance(part, Spectra):
                self.matrices.append(part)
            else:
                self._placement.place(part)
        return value

    def _lifted(self, argument: Affine) -> Affine:
        return Affine.of_columns(self._placement.lift(argument), self._placement.width)

    def on_few_entries(self, term: Any) -> Any:
        """A quadratic form or a matrix of long sums, as one of new variables."""
        long = isinstance(term, QuadraticFormTerm) and are_far_fewer(term.argument.linear)
        long |= isinstance(term, MatrixTerm) and term.reads_sums
        return term.of(self._lifted(term.argument)) if long else term

    def _expand_linear(self, expression: Any, readers: float) -> Expansion:
        if is_plain_sum(expression):  # the commonest cases, and worth a short cut
            return Expansion.total([self._expand(each, readers) for each in expression.args])
        if isinstance(expression, internals.NegExpression):
            return self._expand(expression.args[0], readers).premultiplied(
                diagonal(-np.ones(expression.size))
            )
        if (
            expression.is_affine()
            and (sums := self._extractor.repeated_sums(expression)) is not None
        ):
            own = self._lifted(self.read(sums))
            inputs = [own if each is sums else constant_value(each) for each in expression.args]
            return Expansion(apply_atom(expression, inputs), [])
        local, children = local_map(expression)
        columns = transposed(to_sparse(local.linear.to_matrix()))
        ends = np.cumsum([child.size for child in children])
        shares = (taken_rows(columns, rows) for rows in np.split(np.arange(ends[-1]), ends[:-1]))
        parts = [
            self._expand(c, readers * s.nnz / max(c.size, 1)).premultiplied(transposed(s))
            for c, s in zip(children, shares, strict=True)
        ]
        affine, nonlinear = Expansion.total(parts)
        return Expansion(affine.shifted(local.offset), nonlinear)

    def _expand_atom(self, atom: Any) -> Expansion:
        sign, size = 1.0 if atom.is_convex() else -1.0, atom.size
        # Rules are linear in the weights, so numbered ones show which entry a summand belongs to.
        parts = recognise(atom, np.full(size, sign), self.read)
        if any(isinstance(part, Spectra) for part in parts):
            raise Unrecognised("it is a semidefinite term")
        if not all(
            part.argument.linear.explicit for part in parts if isinstance(part, Losses | Term)
        ):
            raise Unrecognised("an operator has no Hessian")
        numbered = (
            recognise(atom, sign * np.arange(1.0, size + 1), self.read) if size > 1 else parts
        )
        pieces = [Expansion(Affine.constant(np.zeros(size), self._placement.width), [])]
        for part, twin in zip(parts, numbered, strict=True):
            if isinstance(part, Nonpositive):
                self._placement.place(part)
                continue
            weights = _weights(part)
            numbers = np.divide(
                _weights(twin), weights, out=np.ones(len(weights)), where=weights != 0
            )
            sums = transposed(selector(np.round(numbers).astype(int) - 1, size, sign * weights))
            pieces.append(self.summands(part).premultiplied(sums))
        return Expansion.total(pieces)

    def summands(self, part: Part) -> Expansion:
        """The entries that a part's weights multiply."""
        count, argument = len(_weights(part)), part.argument
        nothing = Affine.constant(np.zeros(count), self._placement.width)
        if isinstance(part, Losses):
            if part.loss.positive_domain:
                self._placement.bound_if_simple(argument.scaled(-1.0))
            return Expansion(
                nothing,
                [NonlinearTerm(LossTerm(part.loss, np.ones(count), argument), identity(count))],
            )
        if isinstance(part, QuadraticFormTerm):
            sign = np.sign(part.weight)
            term = QuadraticFormTerm(part.matrix if sign > 0 else -part.matrix, 1.0, argument)
            return Expansion(
                nothing, [NonlinearTerm(self.on_few_entries(term), sign * identity(1))]
            )
        if isinstance(part, MatrixTerm):
            unit = MatrixTerm(part.base, part.basis, part.sides, 1.0, argument)
            return Expansion(nothing, [NonlinearTerm(self.on_few_entries(unit), identity(1))])
        if isinstance(part, Kinks):
            share = part.below / np.maximum(_weights(part), 1e-300)
            return Expansion(
                Affine.total([self._positive_part(argument), argument.scaled(-share)]), []
            )
        if isinstance(part, Largest):
            threshold, excess = self.threshold(part)
            sums = _group_sums(argument.size, count)
            above = self._positive_part(excess).premultiplied(sums)
            return Expansion(Affine.total([threshold.scaled(part.count), above]), [])
        if isinstance(part, Grouped):
            return Expansion(self.norms(part), [])
        if isinstance(part, Peaks):
            return Expansion(self._peaks(argument, count, part.norms), [])
        return Expansion(argument, [])

    def _with_kinks(self, part: NonlinearTerm) -> Expansion:
        """A narrow Huber loss as ``u^2 + 2 M |a - u|``, whose squares are of the size of M's."""
        term, a = part.term, part.term.argument
        loss = term.loss if isinstance(term, LossTerm) else None
        if not (isinstance(loss, Huber) and is_narrow_huber(loss, a)):
            return Expansion(Affine.constant(np.zeros(1), self._placement.width), [part])
        inner = self._placement.new(a.size)
        rest = self._absolute(Affine.total([a, inner.scaled(-1.0)])).scaled(2 * loss.threshold)
        squares = self.summands(Losses(inner, np.ones(a.size), Square())).nonlinear
        return Expansion(rest, squares).premultiplied(part.rows)

    def _absolute(self, argument: Affine) -> Affine:
        return Affine.total([self._positive_part(argument).scaled(2.0), argument.scaled(-1.0)])

    def _below(self, small: Affine, large: Affine) -> None:
        self._placement.place(Nonpositive(Affine.total([small, large.scaled(-1.0)])))

    def _positive_part(self, argument: Affine) -> Affine:
        top = self._placement.new(argument.size)
        self._placement.place(Nonpositive(top.scaled(-1.0)))
        self._below(argument, top)
        return top

    def _peaks(self, argument: Affine, count: int, norms: int = 0) -> Affine:
        top, size = self._placement.new(count), norms or argument.size
        heads = top.rows(np.arange(size) // (size // count))
        if norms:
            self._placement.place(norms_below(argument, heads))
        else:
            self._below(argument, heads)
        return top

    def threshold(self, part: Largest) -> tuple[Affine, Affine]:
        """A new t for each group, and a - t: the sum is ``min k t + sum(pos(a - t))``."""
        threshold, size = self._placement.new(len(part.weights)), part.argument.size
        spread = threshold.rows(np.arange(size) // (size // threshold.size))
        return threshold, Affine.total([part.argument, spread.scaled(-1.0)])

    def norms(self, part: Grouped) -> Affine:
        """The norm of each group, whether the part is a cost or a ball."""
        count, argument = len(part.sizes), part.argument
        if part.kind is MaximumNorms:
            return self._peaks(both_signs(argument), count)
        if part.kind is AbsoluteBalls:
            return self._absolute(argument).premultiplied(_group_sums(argument.size, count))
        return self._peaks(argument, count, count)
