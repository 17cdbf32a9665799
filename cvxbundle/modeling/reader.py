"""Sort a problem's terms and constraints, and later again only those that hold a Parameter."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import cvxpy as cp
import numpy as np

from .. import cvxpy_internals as internals
from ..linalg.affine import Affine
from ..linalg.linear import MOST_PARTS, SMALL_ENTRIES
from ..strategy.attempt import Policy
from .cache import Cache
from .conic import ConicRest
from .epigraphs import find_epigraphs
from .extract import Extractor
from .inventory import Inventory, is_infinite_by_convention
from .layout import Layout
from .slacks import find_slacks, may_be_slack
from .sorter import Sorter
from .substitutions import Substitution, Summands, find_norm_bounds
from .trees import is_a, variables_of


@dataclass
class _Fixed:
    """What has no Parameter in it, sorted without the ``removed`` items."""

    removed: set[int]
    sorter: Sorter

    def serves(self, policy: Policy, removed: set[int], sole_term: Any) -> bool:
        sorter = self.sorter
        return sorter.policy == policy and self.removed == removed and sorter.sole_term is sole_term

    @cached_property
    def with_groups(self) -> Sorter:
        placed = self.sorter.branch()
        placed.place_groups()
        return placed


def _sole_term(summands: Summands) -> Any:
    """The one atom that is not a constant, or None."""
    terms = [atom for atom, _ in summands if not isinstance(atom, Affine) or atom.linear.entries]
    return terms[0] if len(terms) == 1 and not isinstance(terms[0], Affine) else None


class Reader:
    def __init__(self, inventory: Inventory, layout: Layout) -> None:
        self.inventory, self.extractor = inventory, Extractor(layout)
        self.sign = -1.0 if isinstance(inventory.objective, cp.Maximize) else 1.0
        self._fixed: _Fixed | None = None
        self._conic: tuple[Any, ConicRest] | None = None
        self.cache = Cache()

    def sort(self, policy: Policy) -> tuple[Sorter, list[Substitution]]:
        """Every term and constraint in its place, and the variables that only stand for norms."""
        self.extractor.adds_variables = policy.rewrite and not self.inventory.volatile
        summands = self._summands(varying=True)
        everything = self._fixed_summands + summands
        substitutions, sole = self._substitutions(everything, policy), _sole_term(everything)
        removed = {
            id(item) for found in substitutions for item in (*found.constraints, *found.terms)
        }
        fixed = self._fixed
        if not (fixed and fixed.serves(policy, removed, sole)):
            sorter = Sorter(self.extractor, policy, self.inventory)
            sorter.sole_term = sole
            self._add(sorter, self._fixed_summands, removed, varying=False)
            fixed = self._fixed = _Fixed(removed, sorter)
        rest = fixed.sorter.branch()
        self._add(rest, summands, removed, varying=True)
        for found in substitutions:
            rest.add_substituted(found)
        parts = [fixed.sorter, rest]
        if rest.extent == fixed.sorter.extent:
            parts.append(fixed.with_groups)
        else:
            rest.place_groups()
        whole = parts[-1].branch()
        for part in parts:
            whole.absorb(part)
        whole.equalities.sort(key=lambda pair: self._places[id(pair[0])])
        return whole, substitutions

    def conic_rest(self, sorter: Sorter) -> ConicRest | None:
        """The part of h that has no prox, if there is one."""
        layout, width = self.extractor.layout, sorter.placement.width
        terms, constraints = sorter.rest_terms, sorter.rest_constraints
        left, semidefinite = sorter.rewriter.left, sorter.rest_variables
        if not (terms or constraints or semidefinite or left):
            return None
        ids = [
            id(item)
            for item in (*(atom for atom, *_ in (*terms, *left)), *constraints, *semidefinite)
        ]
        key = width, ids, [weights.tolist() for _, weights in terms], [own[0] for *_, own in left]
        varying = self.inventory.varying.intersection([*ids, *map(id, layout.variables)])
        if varying or not self._conic or self._conic[0] != key:
            self._conic = key, ConicRest(terms, constraints, semidefinite, left, layout, width)
        return self._conic[1]

    def _substitutions(self, summands: Summands, policy: Policy) -> list[Substitution]:
        if not policy.rewrite:
            return []
        read, constraints = self.extractor.affine, self.inventory.constraints
        bounds = find_norm_bounds(constraints, self._uses, summands, read)
        cones = {bound.constraints[0].id: bound for bound in bounds}
        slacks = list(
            find_slacks(
                self._candidates,
                cones,
                summands,
                read,
                norms=not (policy.cones or self.inventory.volatile),
            )
        )
        # A norm by itself may vanish, so it stays a cone.
        absorbed = [slack.cone for slack in slacks]
        found = [
            *slacks,
            *(cone for cone in cones.values() if cone.weight and cone not in absorbed),
        ]
        taken = {constraint.id for each in found for constraint in each.constraints}
        if self.inventory.entries < SMALL_ENTRIES:  # so there are no dense data
            return found
        return [*found, *find_epigraphs(self._candidates, taken, summands, read)]

    @cached_property
    def _uses(self) -> dict[int, list[cp.Constraint]]:
        uses = defaultdict(list)
        for constraint in self.inventory.constraints:
            for variable in variables_of(constraint):
                uses[variable.id].append(constraint)
        return uses

    @cached_property
    def _candidates(self) -> list[tuple[cp.Variable, list[cp.Constraint]]]:
        pairs = [
            (variable, self._uses[variable.id]) for variable in self.extractor.layout.variables
        ]
        # A substitution takes whole constraints, which then have to be about one variable.
        joint = (c for c in self.inventory.constraints if c.id in self.inventory.members)
        shared = {c.id for c in joint if len(variables_of(c)) > MOST_PARTS}
        own = (pair for pair in pairs if shared.isdisjoint(use.id for use in pair[1]))
        return [pair for pair in own if may_be_slack(*pair)]

    @cached_property
    def _places(self) -> dict[int, int]:
        return {id(item): place for place, item in enumerate(self.inventory.constraints)}

    @cached_property
    def _fixed_summands(self) -> Summands:
        return self._summands(varying=False)

    @cached_property
    def _pieces(self) -> list[tuple[Any, float]]:
        return list(self._split(self.inventory.objective.expr, self.sign))

    def _split(self, node: Any, sign: float) -> Iterator[tuple[Any, float]]:
        """The objective as a signed sum, so that its fixed terms stand apart."""
        negated = isinstance(node, internals.NegExpression)
        if self._varies(node) and (negated or isinstance(node, internals.AddExpression)):
            for argument in node.args:
                yield from self._split(argument, -sign if negated else sign)
        else:
            yield node, sign

    def _summands(self, *, varying: bool) -> Summands:
        if is_infinite_by_convention(self.inventory.objective.expr):
            return []
        pieces = [(node, sign) for node, sign in self._pieces if self._varies(node) == varying]
        flatten = self.extractor.flatten
        return [summand for node, sign in pieces for summand in flatten(node, np.array([sign]))]

    def _varies(self, item: Any) -> bool:
        return id(item) in self.inventory.varying

    def _add(self, sorter: Sorter, summands: Summands, removed: set[int], *, varying: bool) -> None:
        if own := [v for v in self.extractor.layout.variables if self._varies(v) == varying]:
            sorter.add_variables(own)
        cones = [
            c for c in self.inventory.constraints if is_a(c, cp.PSD) and self._varies(c) == varying
        ]
        self.extractor.read_ahead([*cones, *(a for a, _ in summands if not isinstance(a, Affine))])
        for constraint, name in zip(self.inventory.constraints, self.inventory.names, strict=True):
            if self._varies(constraint) == varying and id(constraint) not in removed:
                sorter.add_constraint(constraint, name)
        for atom, weights in summands:
            if id(atom) not in removed:
                sorter.add_term(atom, weights)
        sorter.place_kinks()
