"""Read any convex or concave expression as an affine one, in more variables.

A maximum, a kink or a norm gets an epigraph variable. Smooth parts stay as they are, in a row that
defines a lifted variable. DCP makes each rewrite exact, as whatever reads the new variable gains
from its being tight. The new variables are ours, so no value or dual of the user's is lost.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ..functions.curves import Curve
from ..functions.determinants import MatrixTerm
from ..functions.groups import (
    AbsoluteBalls,
    EuclideanBalls,
    EuclideanNorms,
    MaximumNorms,
    SecondOrderCones,
)
from ..functions.terms import ClosedFormTerm, LossTerm, QuadraticFormTerm, Term
from ..linalg.affine import Affine
from ..linalg.arrays import Array, Sparse, identity, selector, taken_rows, to_sparse, transposed
from . import atoms
from .affine_atoms import Unrecognised, both_signs, grouped_positions, interleaved
from .extract import Extractor, is_linear_in_arguments, local_map
from .objective_atoms import recognise
from .parts import Grouped, Kinks, Largest, Losses, Nonpositive, Owner, Part, Peaks, Ratios
from .placement import Placement


class Expansion(NamedTuple):
    """``affine + sum of curves``."""

    affine: Affine
    curves: list[Curve]

    def premultiplied(self, matrix: Sparse) -> "Expansion":
        curves = [Curve(curve.term, matrix @ curve.rows) for curve in self.curves]
        return Expansion(self.affine.premultiplied(matrix), curves)

    @staticmethod
    def total(parts: Sequence["Expansion"]) -> "Expansion":
        curves = [curve for part in parts for curve in part.curves]
        return Expansion(Affine.total([part.affine for part in parts]), curves)


def _weights(part: Part) -> Array:
    if isinstance(part, Kinks):
        return part.below + part.above
    if isinstance(part, Term) and not isinstance(part, ClosedFormTerm):
        raise Unrecognised("a Python function has no Hessian")
    return part.sizes if isinstance(part, Grouped) else part.weights  # type: ignore[union-attr]


def _group_sums(size: int, count: int) -> Sparse:
    return transposed(selector(np.arange(size) // (size // count), count))


class Rewriter:
    def __init__(self, extractor: Extractor, placement: Placement) -> None:
        self._extractor, self._placement = extractor, placement
        self._known: dict[int, tuple[Any, Affine]] = {}
        self.curves: list[Curve] = []  # their rows are numbered as the lifted variables are

    def copy(self, placement: Placement) -> "Rewriter":
        twin = Rewriter(self._extractor, placement)
        twin._known, twin.curves = self._known.copy(), self.curves.copy()
        return twin

    def read(self, expression: Any) -> Affine:
        if expression.is_affine():
            return self._extractor.affine(expression)
        if id(expression) not in self._known:
            affine, curves = self._expand(expression)
            if curves:
                first = len(self._placement.slacks)
                affine = Affine.of_columns(self._placement.lift(affine), self._placement.width)
                spread = transposed(selector(first + np.arange(affine.size), first + affine.size))
                self.curves += [Curve(curve.term, spread @ curve.rows) for curve in curves]
            self._known[id(expression)] = expression, affine
        return self._known[id(expression)][1]

    def _expand(self, expression: Any) -> Expansion:
        if expression.is_affine() or id(expression) in self._known:
            return Expansion(self.read(expression), [])
        if isinstance(expression, atoms.Cummax):
            return Expansion(self._running_peaks(expression), [])
        if not is_linear_in_arguments(expression):
            return self._expand_atom(expression)
        local, children = local_map(expression)
        columns = transposed(to_sparse(local.linear.to_matrix()))
        ends = np.cumsum([child.size for child in children])
        parts = [
            self._expand(child).premultiplied(
                transposed(taken_rows(columns, np.arange(end - child.size, end)))
            )
            for child, end in zip(children, ends, strict=True)
        ]
        affine, curves = Expansion.total(parts)
        return Expansion(affine.shifted(local.offset), curves)

    def _expand_atom(self, atom: Any) -> Expansion:
        sign, size = 1.0 if atom.is_convex() else -1.0, atom.size
        # Rules are linear in the weights, so numbered ones show which entry a summand belongs to.
        parts = recognise(atom, np.full(size, sign), self.read)
        numbered = (
            recognise(atom, sign * np.arange(1.0, size + 1), self.read) if size > 1 else parts
        )
        pieces = [Expansion(Affine.constant(np.zeros(size), self._placement.width), [])]
        for part, twin in zip(parts, numbered, strict=True):
            if isinstance(part, Nonpositive):
                self._placement.place(part)
                continue
            weights = _weights(part)
            entries = (
                np.round(
                    np.divide(
                        _weights(twin), weights, out=np.ones(len(weights)), where=weights != 0
                    )
                )
                - 1
            )
            sums = transposed(selector(entries.astype(int), size, sign * weights))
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
                nothing, [Curve(LossTerm(part.loss, np.ones(count), argument), identity(count))]
            )
        if isinstance(part, QuadraticFormTerm):
            sign = np.sign(part.weight)
            term = QuadraticFormTerm(part.matrix if sign > 0 else -part.matrix, 1.0, argument)
            return Expansion(nothing, [Curve(term, sign * identity(1))])
        if isinstance(part, MatrixTerm):
            unit = MatrixTerm(part.base, part.basis, part.sides, 1.0, argument)
            return Expansion(nothing, [Curve(unit, identity(1))])
        if isinstance(part, Kinks):
            share = part.below / np.maximum(_weights(part), 1e-300)
            return Expansion(
                Affine.total([self._positive_part(argument), argument.scaled(-share)]), []
            )
        if isinstance(part, Largest):
            level, excess = self.level(part)
            sums = _group_sums(argument.size, count)
            above = self._positive_part(excess).premultiplied(sums)
            return Expansion(Affine.total([level.scaled(part.count), above]), [])
        if isinstance(part, Ratios):
            return Expansion(self._ratios(part), [])
        if isinstance(part, Grouped):
            return Expansion(self.norms(part), [])
        return Expansion(self._peaks(argument, count) if isinstance(part, Peaks) else argument, [])

    def _new(self, count: int) -> Affine:
        return Affine.of_columns(self._placement.add_columns(count), self._placement.width)

    def _below(self, small: Affine, large: Affine) -> None:
        self._placement.place(Nonpositive(Affine.total([small, large.scaled(-1.0)])))

    def _positive_part(self, argument: Affine) -> Affine:
        top = self._new(argument.size)
        self._placement.place(Nonpositive(top.scaled(-1.0)))
        self._below(argument, top)
        return top

    def _peaks(self, argument: Affine, count: int) -> Affine:
        top = self._new(count)
        self._below(argument, top.rows(np.arange(argument.size) // (argument.size // count)))
        return top

    def _running_peaks(self, atom: Any) -> Affine:
        if atom.axis is None and atom.args[0].ndim > 1:
            raise Unrecognised("it runs through a flattened array")
        top, lines = self._new(atom.size), grouped_positions(atom.args[0].shape, atom.axis)
        self._below(self.read(atom.args[0]), top)
        self._below(top.rows(lines[:, :-1].ravel()), top.rows(lines[:, 1:].ravel()))
        return top

    def level(self, part: Largest) -> tuple[Affine, Affine]:
        """A new level for each group, and each entry's excess over its level."""
        level, size = self._new(len(part.weights)), part.argument.size
        spread = level.rows(np.arange(size) // (size // level.size))
        return level, Affine.total([part.argument, spread.scaled(-1.0)])

    def norms(self, part: Grouped) -> Affine:
        """The norm of each group, whether the part is a cost or a ball."""
        count, argument = len(part.sizes), part.argument
        if part.kind is MaximumNorms:
            return self._peaks(both_signs(argument), count)
        if part.kind is AbsoluteBalls:
            ones = np.ones(argument.size)
            sums = _group_sums(argument.size, count)
            return self.summands(Kinks(argument, ones, ones)).affine.premultiplied(2 * sums)
        if part.kind not in (EuclideanNorms, EuclideanBalls):
            raise Unrecognised("its prox has no smoothing")
        top = self._new(count)
        self.add_cones([top, argument], count)
        return top

    def _ratios(self, part: Ratios) -> Affine:
        """|a|^2 / b <= t says that (t + b, t - b, 2 a) lies in a cone."""
        top, below = self._new(len(part.weights)), part.denominator
        heads = [Affine.total([top, below.scaled(sign)]) for sign in (1.0, -1.0)]
        self.add_cones([*heads, part.argument.scaled(2.0)], top.size)
        return top

    def add_cones(self, pieces: list[Affine], count: int, owner: Owner | None = None) -> None:
        """Each piece holds the next entries of each of ``count`` second-order cones."""
        self._placement.place(
            Grouped(interleaved(pieces, count), SecondOrderCones, np.ones(count), owner)
        )
