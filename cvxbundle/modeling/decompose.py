"""Split a CVXPY problem into f, h, A and b."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import cvxpy as cp
import numpy as np

from ..functions.boxes import Box
from ..functions.composite import Composite
from ..functions.curves import Curve, Curves
from ..functions.smooth import Smooth
from ..functions.terms import Term
from ..linalg.affine import Affine
from ..linalg.arrays import Array, Sparse, concatenate, selector
from ..linalg.linear import LinearMap
from ..result import Split, SplitRow
from ..strategy.attempt import Policy
from .affine_atoms import Unrecognised
from .conic import ConicRest
from .disguises import Disguise
from .parts import Linear
from .placement import Placement
from .reader import Reader
from .recall import Recall
from .validate import check_finite


@dataclass(frozen=True)
class Decomposition:
    """The composite problem, and what it takes to carry an answer back."""

    composite: Composite
    sign: float  # the user's objective is sign * (f + h)
    equalities: list[cp.Constraint]  # in the order of the rows of A
    constraints: list[cp.Constraint]
    placement: Placement
    conic: ConicRest | None
    split: Split
    disguises: list[Disguise]

    def with_boxes(self, boxes: tuple[Box, ...]) -> "Decomposition":
        rows = tuple(
            SplitRow(
                "f",
                box.name,
                f"cuts for each of {len(box.columns)} pieces" if len(box.columns) > 1 else "cuts",
                1,
            )
            for box in boxes
        )
        stand_ins = sum(len(box.columns) for box in boxes)
        split = replace(
            self.split,
            rows=rows + self.split.rows,
            variables=self.split.variables - stand_ins,
            lifted=self.split.lifted + stand_ins,
        )
        return replace(self, composite=replace(self.composite, boxes=boxes), split=split)

    def completed(self, x: Array) -> Array:
        """x with the values of the variables that a rewrite removed."""
        x = x.copy() if self.disguises else x
        for found in self.disguises:
            found.restore(x)
        return x


def _widened(terms: list[Any], width: int, recall: Recall, kind: str) -> Iterator[Any]:
    def widen(linear: LinearMap) -> LinearMap:
        return linear.widened(width).compacted()

    for number, term in enumerate(terms):
        old = term.argument.linear
        linear = recall.built((kind, number, width), [old], partial(widen, old))
        yield term.of(Affine(linear, term.argument.offset))


def _curves(
    curves: list[Curve], first_row: int, shape: tuple[int, int], recall: Recall
) -> Curves | None:
    def placed(rows: Sparse) -> Sparse:
        return (selector(first_row + np.arange(rows.shape[0]), shape[0]).T @ rows).tocsr()

    def build() -> Curves | None:
        terms = _widened([curve.term for curve in curves], shape[1], recall, "curve")
        whole = [Curve(term, placed(curve.rows)) for term, curve in zip(terms, curves, strict=True)]
        return Curves(whole) if whole else None

    return recall.built(("curves", first_row, shape), curves, build)


def _definitions(placement: Placement, width: int, recall: Recall) -> Affine:
    """Each lifted argument less the variable that stands for it."""

    def build() -> Affine:
        own = Affine.of_columns(np.array(placement.slacks, int), width).scaled(-1.0)
        return Affine.total([Affine.stack(placement.lifted, width), own])

    return recall.built(("definitions", width), placement.lifted, build)


def _smooth(linear: list[Linear], terms: list[Term], width: int, recall: Recall) -> Smooth:
    affine = recall.stack("affine", [part.argument for part in linear], width)
    weights = concatenate([part.weights for part in linear])
    return Smooth(terms, affine.linear.adjoint(weights), float(weights @ affine.offset))


def decompose(reader: Reader, policy: Policy) -> Decomposition:
    """Rewrites pay only if they leave nothing for the full form, and need every entry of A."""
    if policy.rewrite and not reader.inventory.volatile:
        with suppress(Unrecognised):
            return _decompose(reader, policy)
    return _decompose(reader, replace(policy, rewrite=False))


def _decompose(reader: Reader, policy: Policy) -> Decomposition:
    inventory, layout, sign = reader.inventory, reader.extractor.layout, reader.sign
    sorter, disguises = reader.sort(policy)
    recall = reader.recall
    recall.start_reading()
    terms, placement = sorter.merged_terms(recall), sorter.placement
    conic = reader.conic_rest(sorter)
    width = placement.width + (conic.cones.auxiliary if conic else 0)

    slacks = np.array(placement.slacks, int)
    residuals = [residual for _, residual in sorter.equalities]
    if len(slacks):
        residuals.append(_definitions(placement, width, recall))
    residual = recall.stack("rows", residuals, width)
    terms = list(_widened(terms, width, recall, "term"))
    f, cones = _smooth(sorter.linear, terms, width, recall), conic.cones if conic else None
    check_finite(residual.offset, "a term or a constraint")
    A = residual.linear
    curves = _curves(sorter.rewriter.curves, residual.size - len(slacks), A.shape, recall)
    prox = recall.built(("prox", width), placement.placed, partial(placement.build, width))
    composite = Composite(f, prox, cones, A, -residual.offset, slacks, curves)

    if f.slope.any():
        sorter.rows["f", "affine terms", "smooth"] += 1
    storage = "dense" if 3 * composite.A.entries >= np.prod(composite.A.shape) else "sparse"
    split = Split(
        sense="maximize" if sign < 0 else "minimize",
        rows=tuple(SplitRow(*key, count) for key, count in sorter.rows.items()),
        variables=layout.size,
        lifted=placement.width - layout.size,
        shape=(len(composite.b), placement.width),
        storage=storage if composite.A.explicit else "operator",
    )
    equalities = [constraint for constraint, _ in sorter.equalities]
    return Decomposition(
        composite, sign, equalities, inventory.constraints, placement, conic, split, disguises
    )
