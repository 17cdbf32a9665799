"""Split a CVXPY problem into f, h, A and b."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import cvxpy as cp
import numpy as np

from ..decomposition.prices import Prices
from ..decomposition.two_stage import TwoStage
from ..functions.composite import Composite
from ..functions.nonlinear import NonlinearConstraints, NonlinearTerm
from ..functions.nonsmooth import NonsmoothOracle
from ..functions.smooth import Smooth
from ..functions.terms import Term
from ..linalg.affine import Affine
from ..linalg.arrays import Array, concatenate, selector, to_sparse
from ..linalg.linear import LinearMap
from ..result import Split, SplitRow
from ..strategy.attempt import Policy
from .aggregation import Spans
from .cache import Cache
from .compression import compressed
from .conic import ConicRest
from .facial_reduction import FacialReduction, Forced
from .fixed_entries import RowOperations, without_fixed_entries
from .joining import joined
from .parts import Linear, Losses, Spectra
from .placement import Placement
from .reader import Reader
from .single_precision import with_consistent_totals
from .substitutions import Substitution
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
    substitutions: list[Substitution]
    spans: list[Spans]
    members: dict[int, list[cp.Constraint]]  # what each vectorised constraint stands for, by its id
    forced: Forced | None
    stages: TwoStage | Prices | None = None  # if so, its master is what is solved
    row_operations: RowOperations | None = None  # that made the composite's A

    def presolved(self, cache: Cache) -> "Decomposition":
        found = without_fixed_entries(self.composite, cache)
        return replace(self, composite=found[0], row_operations=found[1]) if found else self

    def row_multipliers(self, y: Array) -> Array:
        """Those of the rows as they are written, given the composite's."""
        return self.row_operations.undone(y) if self.row_operations else y

    @cached_property
    def written_equalities(self) -> list[cp.Constraint]:
        """The user's own, in the order of the rows of A."""
        return [own for each in self.equalities for own in self.members.get(each.id, [each])]

    def with_oracles(self, oracles: tuple[NonsmoothOracle, ...]) -> "Decomposition":
        counts, split = [len(oracle.columns) for oracle in oracles], self.split
        paths = [
            f"cuts for each of {count} components" if count > 1 else "cuts" for count in counts
        ]
        rows = (
            *(SplitRow("f", o.name, path, 1) for o, path in zip(oracles, paths, strict=True)),
            *split.rows,
        )
        split = replace(
            split,
            rows=rows,
            variables=split.variables - sum(counts),
            lifted=split.lifted + sum(counts),
        )
        composite = replace(self.composite, others=self.composite.others + oracles)
        return replace(self, composite=composite, split=split)

    def with_stages(self, stages: TwoStage | Prices, rows: list[SplitRow]) -> "Decomposition":
        return replace(
            self, stages=stages, split=replace(self.split, rows=(*self.split.rows, *rows))
        )

    def completed(self, x: Array) -> Array:
        """x with the values of the variables that a rewrite removed, or that are forced."""
        x = x.copy() if self.substitutions or self.forced else x
        if self.forced:
            x[self.forced.columns] = self.forced.values
        for found in self.substitutions:
            found.restore(x)
        return x


def _widened(terms: list[Any], width: int, cache: Cache, kind: str) -> Iterator[Any]:
    def widen(linear: LinearMap) -> LinearMap:
        return linear.widened(width).compacted()

    for number, term in enumerate(terms):
        old = term.argument.linear
        linear = cache.built((kind, number, width), [old], partial(widen, old))
        yield term.of(Affine(linear, term.argument.offset))


def _nonlinear(
    parts: list[NonlinearTerm], first_row: int, shape: tuple[int, int], cache: Cache
) -> NonlinearConstraints:
    def build() -> NonlinearConstraints:
        rows = (selector(first_row + np.arange(own.shape[0]), shape[0]).T @ own for _, own in parts)
        placed = [*map(NonlinearTerm, (part.term for part in parts), map(to_sparse, rows))]
        terms, sums = zip(*joined(placed, shape[1]), strict=True) if parts else ((), ())
        wide = _widened([*terms], shape[1], cache, "nonlinear")
        return NonlinearConstraints([*map(NonlinearTerm, wide, sums)], shape[0])

    return cache.built(("nonlinear", first_row, shape), parts, build)


def _definitions(placement: Placement, width: int, cache: Cache) -> Affine:
    """Each lifted argument less the variable that stands for it."""

    def build() -> Affine:
        own = Affine.of_columns(np.array(placement.slacks, int), width).scaled(-1.0)
        return Affine.total([Affine.stack(placement.lifted, width), own])

    return cache.built(("definitions", width), placement.lifted, build)


def _smooth(linear: list[Linear], terms: list[Term], width: int, cache: Cache) -> Smooth:
    affine = cache.stack("affine", [part.argument for part in linear], width)
    weights = concatenate([part.weights for part in linear])
    return Smooth(terms, affine.linear.adjoint(weights), float(weights @ affine.offset))


def decompose(reader: Reader, policy: Policy) -> Decomposition:
    inventory, layout, sign = reader.inventory, reader.extractor.layout, reader.sign
    sorter, substitutions = reader.sort(policy)
    if not inventory.parameters:  # so there is seldom another reading
        reader.extractor.release()
    cache = reader.cache
    cache.start_reading()
    terms, placement = sorter.merged_terms(cache), sorter.placement
    conic = reader.conic_rest(sorter)
    width = placement.width + (conic.block.auxiliary if conic else 0)

    slacks = np.array(placement.slacks, int)
    terms = list(_widened(terms, width, cache, "term"))
    matrices = [entries.columns for entries, part in placement.groups if isinstance(part, Spectra)]
    if policy.lift_wide:
        whole = bool(conic) or any(own.max() >= layout.size for own in matrices)
        terms = [compressed(term, cache, k, conic=whole) for k, term in enumerate(terms)]
    f = _smooth(sorter.linear, terms, width, cache)
    prox = cache.built(("prox", width), placement.placed, partial(placement.build, width))
    rewritten = bool(sorter.rewritten or substitutions or prox.implicit) or any(
        t.homogeneous for t in terms
    )
    parts = (part for found in substitutions for part in found.parts())
    norms = any(isinstance(part, Losses) and part.loss.homogeneous for part in parts)
    cones = any(owner and owner.cone for _, owner in placement.bounds)
    flags = rewritten or sorter.for_barriers, norms or cones, cones, sorter.for_barriers
    residuals = [residual for _, residual in sorter.equalities] + sorter.rewriter.zeros
    definitions = [_definitions(placement, width, cache)] if len(slacks) else []

    def with_rows(implied: list[Affine]) -> Composite:
        residual = cache.stack(("rows", bool(implied)), residuals + implied + definitions, width)
        check_finite(residual.offset, "a term or a constraint")
        A, first = residual.linear, residual.size - len(slacks)
        nonlinear = _nonlinear(sorter.rewriter.nonlinear, first, A.shape, cache)
        others = tuple(block for block in (nonlinear, conic and conic.block) if block)
        return Composite(f, prox, others, A, -residual.offset, slacks, *flags)

    composite = with_rows([])
    composite = with_consistent_totals(composite) if policy.lift else composite
    spectra = [part for _, part in placement.groups if isinstance(part, Spectra)]
    face, adds_rows = FacialReduction(composite), not (policy.cones or policy.split)
    if policy.rewrite and adds_rows and (implied := face.implied_equalities(spectra)):
        composite = face.without_summands(replace(with_rows(implied), implied_rows=True))
    composite, forced = FacialReduction(composite).without_edges()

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
    removed = substitutions, sorter.spans, inventory.members, forced
    return Decomposition(
        composite, sign, equalities, inventory.constraints, placement, conic, split, *removed
    )
