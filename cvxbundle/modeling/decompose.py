"""Split a CVXPY problem into f, h, A and b."""

from collections import Counter
from contextlib import suppress
from copy import copy
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np

from .. import cvxpy_internals as internals
from ..functions.composite import Composite
from ..functions.losses import Loss
from ..functions.smooth import Smooth
from ..functions.terms import LossTerm, Term
from ..linalg.affine import Affine
from ..linalg.arrays import concatenate
from ..result import Split, SplitRow
from ..strategy.attempt import Policy
from ..strategy.table import WIDE_ENTRIES, WIDE_ROWS
from . import atoms
from .affine_atoms import Unrecognised
from .conic import ConicRest, is_semidefinite
from .constraints import attribute_bounds, is_equality, recognise_inequality
from .external import refuse_in_h
from .extract import Extractor
from .inventory import Inventory, is_infinite_by_convention, walk
from .objective_atoms import recognise
from .parts import Grouped, Linear, Losses, Nonpositive, Part, ProxPart
from .placement import Placement
from .validate import check_bounds, check_finite

SUMMING_ATOMS = atoms.Norm1, atoms.QuadOverLin, internals.Pnorm  # zero for an empty argument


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


def _label(item: Any) -> str:
    """A short name; ``str(item)`` would print the data."""
    names = [variable.name() for variable in item.variables()]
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
    name = getattr(item, "title", name)
    return f"{name} of {', '.join(names[:3] + ['...'] * (len(names) > 3)) or 'constants'}"


class _Sorter:
    """Sends each term and constraint to f, to the prox of h, to its cones, or to A."""

    def __init__(self, extractor: Extractor, policy: Policy) -> None:
        self.read, self.policy = extractor.affine, policy
        self.placement = Placement(extractor.layout.size, policy.lift)
        self.linear: list[Linear] = []
        self.losses: dict[Loss, list[Losses]] = {}
        self.terms: list[Term] = []
        self.equalities: list[tuple[cp.Constraint, Affine]] = []
        self.rest_terms: list[tuple[Any, Any]] = []
        self.rest_constraints: list[cp.Constraint] = []
        self.rows: Counter[tuple[str, str, str]] = Counter()
        self._grouped: list[tuple[Any, Any, list[Part]]] = []

    def add_variable(self, variable: cp.Variable) -> None:
        for part in attribute_bounds(variable, self.read):
            check_bounds(part.argument.offset, f"the bounds of {variable.name()}")
            self.placement.place(part)
            self.rows["h", f"bound attribute of {variable.name()}", "prox"] += 1
        if is_semidefinite(variable):
            self.rows["h", f"semidefinite attribute of {variable.name()}", "full form: a cone"] += 1

    def add_constraint(self, constraint: cp.Constraint, where: str) -> None:
        try:
            if is_equality(constraint):
                residual = self.read(constraint.expr)
                check_finite(residual.offset, where)
                self.equalities.append((constraint, residual))
                self.rows["A", _label(constraint), "affine"] += 1
                return
            part = recognise_inequality(constraint, self.read)
        except Unrecognised as reason:
            self._leave_in_h(constraint, None, reason)
        else:
            check = check_bounds if isinstance(part, Nonpositive) else check_finite
            check(part.argument.offset, where)
            self._add_parts(constraint, None, [part])

    def add_term(self, atom: Any, weights: Any) -> None:
        check_finite(weights, "the objective")
        if isinstance(atom, Affine):
            check_finite(atom.offset, "the objective")
            self.linear.append(Linear(atom, weights))
            return
        try:
            if isinstance(atom, SUMMING_ATOMS) and atom.args[0].size == 0:
                return
            parts = recognise(atom, weights, self.read)
            if self.policy.quadratic_only and any(
                isinstance(part, Losses) and not part.loss.quadratic for part in parts
            ):
                raise Unrecognised("its gradient is of no use at the solution")
        except Unrecognised as reason:
            self._leave_in_h(atom, weights, reason)
        else:
            for part in parts:
                check_finite(part.argument.offset, "the objective")
            self._add_parts(atom, weights, parts)

    def _add_parts(self, source: Any, weights: Any, parts: list[Part]) -> None:
        if any(isinstance(part, Grouped) for part in parts):
            self._grouped.append((source, weights, parts))
        else:
            self._place(source, weights, parts)

    def place_groups(self) -> None:
        """A group needs its entries to itself, so groups wait until the rest is placed."""
        for waiting in self._grouped:
            self._place(*waiting)

    def _place(self, source: Any, weights: Any, parts: list[Part]) -> None:
        try:
            for part in parts:
                if isinstance(part, ProxPart):
                    how = "prox of a lifted variable" if self.placement.place(part) else "prox"
                    self.rows["h", _label(source), how] += 1
        except Unrecognised as reason:
            self._leave_in_h(source, weights, reason)
            return
        for part in parts:
            if isinstance(part, Linear):
                self.linear.append(part)
            elif isinstance(part, Losses):
                self.losses.setdefault(part.loss, []).append(part)
                if part.loss.positive_domain:
                    self._bound_if_simple(part.argument.scaled(-1.0))
            elif isinstance(part, Term):
                self.terms.append(part)
        if any(isinstance(part, Losses | Term) for part in parts):
            self.rows["f", _label(source), "smooth"] += 1

    def _bound_if_simple(self, excess: Affine) -> None:
        """State an implied bound outright, so that the answer obeys it to the last bit."""
        rows = np.flatnonzero(excess.linear.single_entry_rows)
        self.placement.place(Nonpositive(excess.rows(rows)))

    def _leave_in_h(self, source: Any, weights: Any, reason: Unrecognised) -> None:
        refuse_in_h(source, str(reason))
        self.rows["h", _label(source), f"full form: {reason}"] += 1
        if weights is None:
            self.rest_constraints.append(source)
            return
        self.rest_terms.append((source, weights))
        # Not every expression has a domain that CVXPY can list.
        plain = all(isinstance(node, internals.Atom) or not node.args for node in walk([source]))
        for condition in source.domain if plain else []:
            if isinstance(condition, internals.Inequality):
                with suppress(Unrecognised):
                    self._bound_if_simple(self.read(condition.expr))

    def merged_terms(self) -> list[Term]:
        """One term for each loss, however many atoms used it."""
        terms, size = list(self.terms), self.placement.size
        may_lift = self.policy.lift_wide and all(term.explicit for term in terms)
        for loss, parts in self.losses.items():
            wide = [may_lift and _is_wide(part) for part in parts]
            arguments = [part.argument for part in parts]
            for i in np.flatnonzero(wide):
                columns = self.placement.lift(arguments[i])
                arguments[i] = Affine.of_columns(columns, self.placement.width)
                self.rows["A", "argument of a loss with many features", "lifted"] += 1
            argument = Affine.stack(arguments, self.placement.width if any(wide) else size)
            terms.append(LossTerm(loss, concatenate([part.weights for part in parts]), argument))
        return terms


def _is_wide(part: Losses) -> bool:
    """Whether the loss is flat in most directions, so that its few rows belong in A."""
    linear = part.argument.linear
    return (
        bool(linear.products)
        and linear.explicit
        and part.loss.width == 1
        and not part.loss.positive_domain
        and linear.shape[0] <= min(WIDE_ROWS, np.count_nonzero(linear.column_counts) / 2)
        and linear.entries >= WIDE_ENTRIES
    )


def _smooth(linear: list[Linear], terms: list[Term], width: int) -> Smooth:
    affine = Affine.stack([part.argument for part in linear], width)
    weights = concatenate([part.weights for part in linear])
    widened = [copy(term) for term in terms]
    for term in widened:
        term.argument = Affine(
            term.argument.linear.widened(width).compacted(), term.argument.offset
        )
    return Smooth(widened, affine.linear.adjoint(weights), float(weights @ affine.offset))


def decompose(inventory: Inventory, extractor: Extractor, policy: Policy) -> Decomposition:
    layout, sorter = extractor.layout, _Sorter(extractor, policy)
    sign = -1.0 if isinstance(inventory.objective, cp.Maximize) else 1.0
    for variable in layout.variables:
        sorter.add_variable(variable)
    for constraint, name in zip(inventory.constraints, inventory.names, strict=True):
        sorter.add_constraint(constraint, name)
    if not is_infinite_by_convention(inventory.objective.expr):
        for atom, weights in extractor.flatten(inventory.objective.expr, np.array([sign])):
            sorter.add_term(atom, weights)
    sorter.place_groups()
    terms, placement = sorter.merged_terms(), sorter.placement

    conic, width = None, placement.width
    if sorter.rest_terms or sorter.rest_constraints or any(map(is_semidefinite, layout.variables)):
        conic = ConicRest(sorter.rest_terms, sorter.rest_constraints, layout, width)
        width += conic.cones.auxiliary

    slacks = np.arange(layout.size, placement.width)
    residuals = [residual for _, residual in sorter.equalities]
    if len(slacks):
        definitions = Affine.stack(placement.lifted, width)
        residuals.append(Affine.total([definitions, Affine.of_columns(slacks, width).scaled(-1.0)]))
    residual = Affine.stack(residuals, width)
    f, cones = _smooth(sorter.linear, terms, width), conic.cones if conic else None
    composite = Composite(
        f, placement.build(width), cones, residual.linear, -residual.offset, slacks
    )

    if f.slope.any():
        sorter.rows["f", "affine terms", "smooth"] += 1
    storage = "dense" if 3 * composite.A.entries >= np.prod(composite.A.shape) else "sparse"
    split = Split(
        sense="maximize" if sign < 0 else "minimize",
        rows=tuple(SplitRow(*key, count) for key, count in sorter.rows.items()),
        variables=layout.size,
        lifted=len(slacks),
        shape=(len(composite.b), placement.width),
        storage=storage if composite.A.explicit else "operator",
    )
    equalities = [constraint for constraint, _ in sorter.equalities]
    return Decomposition(
        composite, sign, equalities, inventory.constraints, placement, conic, split
    )
