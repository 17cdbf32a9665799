"""Decide where each term and constraint goes."""

from collections import Counter
from contextlib import suppress
from dataclasses import replace
from typing import Any

import cvxpy as cp
import numpy as np

from .. import cvxpy_internals as internals
from ..functions.determinants import MatrixTerm
from ..functions.groups import Balls, EuclideanBalls, EuclideanNorms, SecondOrderCones
from ..functions.losses import HighPower, Loss
from ..functions.norms import EuclideanNorm
from ..functions.terms import LossTerm, Term
from ..linalg.affine import Affine
from ..linalg.arrays import Array, concatenate
from ..linalg.linear import MOST_PARTS
from ..methods.costs import FEW_LIFTED, MANY_ROWS
from ..strategy.attempt import Policy
from . import atoms
from .affine_atoms import Unrecognised
from .aggregation import Spans, aggregated, crowded, on_single_entries
from .cache import Cache
from .conic import is_semidefinite
from .constraints import (
    attribute_bounds,
    is_equality,
    norms_below,
    recognise_convex,
    recognise_inequality,
)
from .external import refuse_in_h
from .extract import Extractor
from .group_forms import keep_their_prox
from .inventory import Inventory
from .matrix_atoms import (
    is_small_term,
    recognise_matrix_constraint,
    semidefinite,
    without_smooth_form,
)
from .near_kinks import needs_barriers, with_barriers
from .objective_atoms import recognise, shortfall_norm, weighted
from .parts import (
    Grouped,
    Kinks,
    Largest,
    Linear,
    Losses,
    Nonpositive,
    Part,
    ProxPart,
    RewrittenPart,
    Spectra,
)
from .placement import Placement
from .rewrites import Rewriter
from .shapes import (
    is_smooth_norm,
    is_wide,
    needs_cones,
    repeats_a_sum,
)
from .smooth_cones import smooth_cone
from .substitutions import Substitution
from .trees import variables_of, walk
from .validate import check_bounds, check_finite
from .values import without_dust

SMOOTH_CONES = 20_000  # entries in a model, below which Clarabel takes its cones as they are
REWRITTEN = "rewritten with an epigraph or a nonlinear row"
UNSYMMETRIC_CONES = cp.ExpCone, cp.PowCone3D, cp.PowConeND
SUMMING_ATOMS = atoms.Norm1, atoms.QuadOverLin, internals.Pnorm  # zero for an empty argument


def _label(item: Any) -> str:
    """A short name; ``str(item)`` would print the data."""
    names = [variable.name() for variable in variables_of(item)]
    name = type(item).__name__
    if isinstance(item, internals.Power):
        name = "square" if internals.exponent(item) == 2 else f"power {internals.exponent(item):g}"
    elif isinstance(item, atoms.QuadOverLin) and item.args[1].is_constant():
        name = "sum_squares"
    elif isinstance(item, internals.Pnorm):
        name = f"norm {float(item.p):g}"
    elif isinstance(item, internals.QuadForm):
        name = "quad_form"
    elif isinstance(item, internals.Equality | internals.Inequality):
        name = name.lower()
    name = (
        "semidefinite attribute" if isinstance(item, cp.Variable) else getattr(item, "title", name)
    )
    return f"{name} of {', '.join(names[:3] + ['...'] * (len(names) > 3)) or 'constants'}"


class Sorter:
    """Sends each term and constraint to f, to the prox of h, to its cones, or to A."""

    def __init__(self, extractor: Extractor, policy: Policy, inventory: Inventory) -> None:
        self.inventory = inventory
        self.opaque = inventory.volatile  # whether the model holds a Python function or an operator
        self.policy, self.extractor, self.read_affine = policy, extractor, extractor.affine
        self.placement = Placement(extractor.layout.size, policy.lift)
        self.rewriter = Rewriter(extractor, self.placement)
        self.sole_term: Any = None  # the atom that is the whole objective, if one is
        self.linear: list[Linear] = []
        self.losses: dict[Loss, list[Losses]] = {}
        self.terms: list[Term] = []
        self.equalities: list[tuple[cp.Constraint, Affine]] = []
        self.rest_terms: list[tuple[Any, Any]] = []
        self.rest_constraints: list[cp.Constraint] = []
        self.rest_variables: list[cp.Variable] = []  # whose attribute is a cone
        self.rows: Counter[tuple[str, str, str]] = Counter()
        self._attributes: list[tuple[cp.Variable, Spectra]] = []
        self.rewritten: set[int] = set()
        self.for_barriers = False
        self.spans: list[Spans] = []
        self._grouped: list[tuple[Any, Any, list[Part]]] = []
        self._kinked: list[tuple[Any, Any, list[Part]]] = []
        self._earlier: list[Sorter] = []  # that it has branched from

    def read(self, expression: Any) -> Affine:
        return (self.rewriter.read if self.policy.rewrite else self.read_affine)(expression)

    def _count(self, home: str, item: Any, path: str) -> None:
        self.rows[home, _label(item), path] += self.inventory.counts.get(id(item), 1)

    def branch(self) -> "Sorter":
        """A sorter that goes on from a copy of this one's h, with nothing else in it yet."""
        twin = Sorter(self.extractor, self.policy, self.inventory)
        twin.placement = self.placement.copy()
        twin.rewriter = self.rewriter.copy(twin.placement)
        twin._attributes, twin._grouped = self._attributes.copy(), self._grouped.copy()
        twin.rewritten, twin.sole_term = self.rewritten.copy(), self.sole_term
        twin._earlier = [*self._earlier, self]
        return twin

    @property
    def extent(self) -> int:
        """It grows with every addition to h that may bear on where its groups go."""
        waiting = len(self._attributes) + len(self._grouped)
        return self.placement.width + len(self.placement.placed) + waiting

    def absorb(self, other: "Sorter") -> None:
        """Take over all that is not in the prox."""
        self.linear += other.linear
        self.terms += other.terms
        self.equalities += other.equalities
        self.rest_terms += other.rest_terms
        self.rest_constraints += other.rest_constraints
        self.rest_variables += other.rest_variables
        self.rows += other.rows
        self.spans += other.spans
        for loss, parts in other.losses.items():
            self.losses.setdefault(loss, []).extend(parts)

    def add_variables(self, variables: list[cp.Variable]) -> None:
        part, owners = attribute_bounds(variables, self.extractor.layout)
        if owners:
            self.placement.place(part)
        self.rows.update(("h", f"bound attribute of {owner.name()}", "prox") for owner in owners)
        for variable in filter(is_semidefinite, variables):
            self._add_semidefinite(variable)

    def _add_semidefinite(self, variable: cp.Variable) -> None:
        if self.policy.rewrite and variable.ndim == 2:
            sign = 1.0 if variable.attributes["PSD"] else -1.0
            cone = semidefinite(self.read(variable).scaled(sign), variable.shape[0])
            self._attributes.append((variable, cone))
        else:
            self.rest_variables.append(variable)
            self.rows["h", f"semidefinite attribute of {variable.name()}", "full form: a cone"] += 1

    def add_constraint(self, constraint: cp.Constraint, where: str) -> None:
        try:
            if is_equality(constraint):
                residual = self.read(constraint.expr)
                check_finite(residual.offset, where)
                self.equalities.append((constraint, without_dust(residual, equality=True)))
                self._count("A", constraint, "affine")
                return
            part = self._inequality(constraint)
        except Unrecognised as reason:
            self._leave_in_h(constraint, None, reason)
        else:
            check = check_bounds if isinstance(part, Nonpositive) else check_finite
            check(part.argument.offset, where)
            if isinstance(part, Nonpositive) and all(a.is_affine() for a in constraint.args):
                part = replace(part, argument=without_dust(part.argument, equality=False))
            self._add_parts(constraint, None, [part])

    def _inequality(self, constraint: cp.Constraint) -> Nonpositive | Grouped:
        try:
            return recognise_inequality(constraint, self.read_affine)
        except Unrecognised:
            if not self.policy.rewrite:
                raise
        if matrix := recognise_matrix_constraint(constraint, self.read_affine):
            return matrix
        self.rewritten.add(id(constraint))
        smooth = self.inventory.entries >= SMOOTH_CONES and not (self.policy.cones or self.opaque)
        # The blocks of a split go to Clarabel, whose certificates have the cones' duals.
        if smooth and not self.policy.split and isinstance(constraint, UNSYMMETRIC_CONES):
            return smooth_cone(constraint, self.read)
        return recognise_convex(constraint, self.read)

    def add_term(self, atom: Any, weights: Any) -> None:
        check_finite(weights, "the objective")
        if isinstance(atom, Affine):
            check_finite(atom.offset, "the objective")
            self.linear.append(Linear(atom, weights))
            return
        if isinstance(atom, internals.indicator) and atom.is_constant():  # so it is infinite
            self.placement.place(Nonpositive(Affine.constant(np.ones(1), self.placement.width)))
            return
        try:
            if isinstance(atom, SUMMING_ATOMS) and atom.args[0].size == 0:
                return
            parts = self._parts(atom, weights)
            if self.policy.quadratic_only and any(
                isinstance(part, Losses) and not part.loss.quadratic for part in parts
            ):
                raise Unrecognised("its gradient is of no use at the solution")
        except Unrecognised as reason:
            self._leave_in_h(atom, weights, reason)
        else:
            for part in parts:
                check_finite(part.argument.offset, "the objective")
            size = self.placement.size
            if self.policy.rewrite and any(on_single_entries(part, size) for part in parts):
                self._kinked.append((atom, weights, parts))
            else:
                self._add_parts(atom, weights, parts)

    def place_kinks(self) -> None:
        """Those on single entries wait for one another, as they may be aggregated."""
        policy, size, waiting, self._kinked = self.policy, self.placement.size, self._kinked, []
        kinks = [part for *_, parts in waiting for part in parts if on_single_entries(part, size)]
        if whole := crowded(kinks, self.placement.width):
            near = None if policy.split or self.opaque else policy.exact_near
            beyond, fewer, spans = aggregated(whole, self.inventory.entries, near)
            self.linear.append(beyond)
            self.placement.place(fewer)
            self.spans += [spans] if len(spans.columns) else []
        for atom, weights, parts in waiting:
            if whole:
                parts = [part for part in parts if not on_single_entries(part, size)]
                self.rewritten.add(id(atom))
                self._count("h", atom, "rewritten: its kinks are aggregated")
            self._add_parts(atom, weights, parts)

    def add_substituted(self, found: Substitution) -> None:
        home = "h"
        for part in found.parts():
            check_finite(part.argument.offset, "a cone constraint")
            if isinstance(part, Losses):
                self.losses.setdefault(part.loss, []).append(part)
                home = "f"
            elif isinstance(part, Linear):
                self.linear.append(part)
            else:
                assert isinstance(part, Nonpositive)
                self.placement.place(part)
        for constraint in found.constraints:
            self._count(home, constraint, f"rewritten: {found.reason}")

    def _parts(self, atom: Any, weights: Array) -> list[Part]:
        width = self.placement.width
        rewrites = self.policy.rewrite and not self.opaque
        smooth_norms = rewrites and not self.policy.cones
        try:
            norm = shortfall_norm(atom, weights, self.read_affine) if smooth_norms else None
            parts: list[Part] = [norm] if norm else recognise(atom, weights, self.read)
            if self.inventory.smooth_of_matrices > MOST_PARTS and any(map(is_small_term, parts)):
                parts = [without_smooth_form(atom, float(weights[0]), self.read)]
            tipped = [p for p in parts if isinstance(p, Losses) and p.loss.homogeneous]
            if not smooth_norms and any(needs_cones(p) or not rewrites for p in tipped):
                raise Unrecognised("only the 1-, 2- and infinity-norms have a prox rule")
        except Unrecognised:
            if not self.policy.rewrite:
                raise
            parts = [Linear(self.rewriter.graph(atom), weights)]
        if not self.policy.rewrite and any(
            isinstance(part, Spectra | MatrixTerm) for part in parts
        ):
            raise Unrecognised("it is a semidefinite term")
        result: list[Part] = []
        for part in parts:
            if smooth_norms and is_smooth_norm(part):
                assert isinstance(part, Grouped)
                result += weighted(
                    EuclideanNorm(part.argument.size // len(part.sizes)), part.sizes, part.argument
                )
            elif not isinstance(part, RewrittenPart):
                result.append(part)
            elif not self.policy.rewrite:
                raise Unrecognised("it has no gradient or prox rule")
            elif isinstance(part, Largest):
                threshold, excess = self.rewriter.threshold(part)
                slopes = np.repeat(part.weights, excess.size // threshold.size)
                result += [
                    Linear(threshold, part.count * part.weights),
                    Kinks(excess, 0 * slopes, slopes),
                ]
            else:
                result.append(Linear(self.rewriter.summands(part).affine, part.weights))
        if self.placement.width > width:
            self.rewritten.add(id(atom))
            if all(isinstance(part, Linear) for part in result):
                self._count("h", atom, REWRITTEN)
        return result

    def _add_parts(self, source: Any, weights: Any, parts: list[Part]) -> None:
        if any(isinstance(part, Grouped) for part in parts):
            self._grouped.append((source, weights, parts))
        else:
            self._place(source, weights, parts)

    def place_groups(self) -> None:
        """A group needs its entries to itself, so groups wait until the rest is placed."""
        # The domain of log_det says as much as a PSD attribute.
        definite = [
            source.args[0] for source, *_ in self._grouped if isinstance(source, atoms.LogDet)
        ]
        for variable, cone in self._attributes:
            if not (variable.attributes["PSD"] and any(variable is matrix for matrix in definite)):
                self._grouped.append((variable, None, [cone]))
        waiting = [part for *_, parts in self._grouped for part in parts] + self.rewriter.matrices
        groups = [p for p in waiting if isinstance(p, Grouped) and not isinstance(p, Spectra)]
        sorters = [*self._earlier, self]
        losses = [p.argument for s in sorters for parts in s.losses.values() for p in parts]
        equalities = [residual for sorter in sorters for _, residual in sorter.equalities]
        rewrite = self.policy.rewrite and (
            self.policy.cones or not keep_their_prox(groups, self.placement, losses, equalities)
        )
        # Cones are for the interior-point method, which takes no oracle and no large matrix.
        entries = sum(part.argument.size for part in waiting if isinstance(part, Spectra))
        rows = len(self.placement.slacks) + sum(part.argument.size for part in groups)
        small = max(rows, self.placement.width) > MANY_ROWS * entries
        rewrite &= not self.opaque and (self.policy.cones or small)
        for source, weights, parts in self._grouped:
            if rewrite and not any(isinstance(part, Spectra) for part in parts):
                self.rewritten.add(id(source))
                parts = [self._without_prox(part, source) for part in parts]
            self._place(source, weights, parts)
        for cone in self.rewriter.matrices:
            self.placement.place(cone)

    def _without_prox(self, part: Part, source: Any) -> Part:
        """The interior-point method has no barrier for a group, except as a cone."""
        if not isinstance(part, Grouped) or part.kind is SecondOrderCones:
            return part
        # It could vanish only if the optimum were zero, at a point where all that it reads is too.
        sole = source is self.sole_term and part.kind is EuclideanNorms and len(part.sizes) == 1
        if sole and part.sizes[0] > 0 and not (self.policy.cones or part.argument.offset.any()):
            return Losses(part.argument, part.sizes, EuclideanNorm(part.argument.size))
        if part.kind is EuclideanBalls:
            radii = Affine.constant(part.sizes, self.placement.width)
            return norms_below(part.argument, radii, part.owner)
        norms = self.rewriter.norms(part)
        if issubclass(part.kind, Balls):
            return Nonpositive(norms.shifted(-part.sizes), part.owner)
        self._count("h", source, REWRITTEN)
        return Linear(norms, part.sizes)

    def _place(self, source: Any, weights: Any, parts: list[Part]) -> None:
        try:
            for part in parts:
                if isinstance(part, ProxPart):
                    how = "prox of a lifted variable" if self.placement.place(part) else "prox"
                    how = REWRITTEN if id(source) in self.rewritten else how
                    self._count("h", source, how)
        except Unrecognised as reason:
            self._leave_in_h(source, weights, reason)
            return
        rewrites = self.extractor.adds_variables
        for part in parts:
            if isinstance(part, Linear):
                self.linear.append(part)
            elif isinstance(part, Losses):
                self.losses.setdefault(part.loss, []).append(part)
                if part.loss.positive_domain:
                    self.placement.bound_if_simple(part.argument.scaled(-1.0))
            elif isinstance(part, Term):
                self.terms.append(self.rewriter.on_few_entries(part) if rewrites else part)
        if any(isinstance(part, Losses | Term) for part in parts):
            self._count("f", source, "smooth")

    def _leave_in_h(self, source: Any, weights: Any, reason: Unrecognised) -> None:
        refuse_in_h(source, str(reason))
        self._count("h", source, f"full form: {reason}")
        if weights is None:
            self.rest_constraints.append(source)
            return
        self.rest_terms.append((source, weights))
        # Not every expression has a domain that CVXPY can list.
        plain = all(isinstance(node, internals.Atom) or not node.args for node in walk([source]))
        for condition in source.domain if plain else []:
            if isinstance(condition, internals.Inequality):
                with suppress(Unrecognised):
                    self.placement.bound_if_simple(self.read_affine(condition.expr))

    def _on_kinks(self, argument: Affine) -> Affine:
        """An entry that a kink holds is exactly zero. Beside that, a low power's slope is noise."""
        entries = self.placement.kinked_entries(argument)
        lifted = entries and (entries.columns >= self.placement.size).any()
        return entries.affine(self.placement.width) if entries and lifted else argument

    def _on_own_entries(self, part: Losses) -> Losses:
        """A loss on entries of x that equal its argument, where that serves."""
        loss, argument, placement = part.loss, part.argument, self.placement
        if not (self.policy.rewrite and argument.linear.explicit):
            return part
        if isinstance(loss, HighPower):  # or its rows would be in a factor twice
            return replace(part, argument=placement.lifted_for_domain(argument) or argument)
        if not (loss.positive_domain and (self.policy.outside_domains or repeats_a_sum(part))):
            return part
        # Unlike lifted entries, these need not equal the argument at the start.
        own = placement.new(argument.size)
        placement.place(Nonpositive(own.scaled(-1.0)))
        self.rewriter.zeros.append(Affine.total([argument, own.scaled(-1.0)]))
        self.for_barriers = True
        return replace(part, argument=own)

    def _needs_barriers(self, loss: Loss) -> bool:
        """Whether Newton steps would crawl on it, and the interior-point method can run."""
        placement, policy = self.placement, self.policy
        groups = any(part.kind is not SecondOrderCones for _, part in placement.groups)
        left = self.rest_terms or self.rest_constraints or self.rest_variables or self.rewriter.left
        if not policy.rewrite or self.opaque or groups or left:
            return False
        many = len(placement.slacks) > FEW_LIFTED * placement.size
        return any(
            needs_barriers(
                part,
                many_rows=many,
                cuts_failed=policy.cones,
                has_kinks=bool(placement.kinked_entries(part.argument)),
            )
            for part in self.losses[loss]
        )

    def merged_terms(self, cache: Cache) -> list[Term]:
        """One term for each loss, however many atoms used it."""
        terms = list(self.terms)
        for loss in [*filter(self._needs_barriers, self.losses)]:
            for part in self.losses.pop(loss):
                part = with_barriers(part, self.placement)
                self.losses.setdefault(part.loss, []).append(part)
            self.for_barriers = True
        may_lift = (
            self.policy.lift_wide
            and not self.rewriter.nonlinear
            and all(term.explicit for term in terms)
        )
        kinds = {part.kind for _, part in self.placement.groups if not isinstance(part, Spectra)}
        grouped = bool(kinds - {SecondOrderCones})  # so cuts run, and not the interior-point method
        for loss, written in self.losses.items():
            parts = [*map(self._on_own_entries, written)]
            wide = [may_lift and is_wide(part, by_copies=grouped) for part in parts]
            arguments = [part.argument for part in parts]
            for i in np.flatnonzero(wide):
                columns = self.placement.lift(arguments[i])
                arguments[i] = Affine.of_columns(columns, self.placement.width)
                self.rows["A", "argument of a loss with many features", "lifted"] += 1
            if isinstance(loss, HighPower) and loss.exponent < 2:
                arguments = [*map(self._on_kinks, arguments)]
            argument = cache.stack(loss, arguments, self.placement.width)
            terms.append(LossTerm(loss, concatenate([part.weights for part in parts]), argument))
        return terms
