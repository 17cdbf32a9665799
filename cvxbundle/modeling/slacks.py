"""Find a slack that only stands for a shortfall: ``s >= a(x)``, with its norm or squares as a cost.

That cost is a smooth function of ``pos(a(x))``. Left as it is, every entry of s that ends at zero
would do so with a zero multiplier, which is slow for any method.
"""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np

from ..functions.groups import EuclideanNorms
from ..functions.losses import HighPower, Square
from ..linalg.affine import Affine
from ..linalg.arrays import Array, entry_rows
from ..linalg.linear import LinearMap
from .affine_atoms import Unrecognised
from .constraints import is_equality, recognise_inequality
from .objective_atoms import Reader, one_sided_norm, recognise
from .parts import Grouped, Losses, Part
from .substitutions import NormBound, Substitution, Summands, terms_of

MOST_USES = 3  # its definition, its sign and a cone


@dataclass(frozen=True, eq=False)
class Slack(Substitution):
    """Entry i of the loss's argument is ``gains[i]`` times row ``rows[i]`` of the definition."""

    definition: cp.Constraint
    loss: Losses
    rows: Array
    gains: Array
    entries: Array  # the columns of x, in that order
    factors: Array  # of those entries in the cost as it was written
    cone: NormBound | None
    reason = "its slack stands for a shortfall"

    def parts(self) -> list[Part]:
        return [self.loss, *self._held_still(self.loss.argument)]

    def _image(self, x: Array) -> Array:
        return self.loss.argument(x[: self.loss.argument.linear.shape[1]])

    def restore(self, x: Array) -> None:
        x[self.entries] = np.maximum(self._image(x), 0) / self.factors
        if self.cone:
            self.cone.restore(x)

    def duals(self, x: Array) -> dict[int, Any]:
        found = {item.id: np.zeros(item.shape) for item in self.constraints}
        slopes = self.loss.weights * self.loss.loss.evaluate(self._image(x))[1]
        by_row = np.bincount(self.rows, self.gains * slopes)
        found[self.definition.id] = by_row.reshape(self.definition.shape, order="F")
        return found | (self.cone.duals(x) if self.cone else {})


def may_be_slack(variable: cp.Variable, uses: list[cp.Constraint]) -> bool:
    """What can be told without reading any data."""
    attributes = {
        name
        for name, value in variable.attributes.items()
        if value is not None and value is not False
    }
    plain = variable.size > 1 and attributes <= {"nonneg"}
    return plain and 0 < len(uses) <= MOST_USES and not any(map(is_equality, uses))


def find_slacks(
    candidates: list[tuple[cp.Variable, list[cp.Constraint]]],
    cones: dict[int, NormBound],
    summands: Summands,
    read: Reader,
    *,
    norms: bool,
) -> Iterator[Slack]:
    """``cones`` are by their constraint's id. Without ``norms``, only squares count."""
    taken: set[int] = set()
    for variable, uses in candidates:
        with suppress(Unrecognised):
            slack = _slack(variable, uses, cones, summands, read)
            if slack.definition.id not in taken and (norms or slack.loss.loss.width == 1):
                taken.add(slack.definition.id)
                yield slack


def _one_for_each(linear: LinearMap, columns: Array) -> tuple[Array, Array, LinearMap]:
    """The row that reads each column, its coefficient, and what else the rows read."""
    if linear.shape[0] != len(columns) or (linear.column_counts[columns] != 1).any():
        raise Unrecognised
    rest = linear.sparse.copy()
    own = np.flatnonzero(np.isin(rest.indices, columns))
    own = own[np.argsort(rest.indices[own])]
    rows, coefficients = entry_rows(rest)[own], rest.data[own]
    if len(np.unique(rows)) < len(rows) or not coefficients.all():
        raise Unrecognised
    rest.data[own] = 0
    rest.eliminate_zeros()
    return rows, coefficients, LinearMap(rest, linear.products)


def _slack(
    variable: cp.Variable,
    uses: list[cp.Constraint],
    cones: dict[int, NormBound],
    summands: Summands,
    read: Reader,
) -> Slack:
    columns, definitions = read(variable).linear.sparse.indices, []
    own_cones = [cones[item.id] for item in uses if item.id in cones]
    limits = [item for item in uses if item.id not in cones]
    if not all(side.is_affine() for item in limits for side in item.args):
        raise Unrecognised
    for constraint in limits:
        excess = recognise_inequality(constraint, read).argument
        rows, coefficients, rest = _one_for_each(excess.linear, columns)
        if (coefficients > 0).any() or (excess.offset.any() and not rest.entries):
            raise Unrecognised
        if rest.entries:
            definitions.append((constraint, rows, -coefficients, Affine(rest, excess.offset)))
    if len(definitions) != 1:
        raise Unrecognised
    definition, rows, steepness, floor = definitions[0]
    slopes, terms = terms_of(variable, summands, floor.linear.shape[1])
    costs: list[Part] = [cone.cost() for cone in own_cones]
    costs += [part for atom, weights in terms for part in recognise(atom, weights, read)]
    if len(costs) != 1 or np.any(slopes[columns]) or not np.isfinite(floor.offset).all():
        raise Unrecognised

    cost = costs[0]
    places, factors, others = _one_for_each(cost.argument.linear, columns)
    if others.entries or cost.argument.offset.any():
        raise Unrecognised
    order = np.argsort(places)
    rows, factors, gains = rows[order], np.abs(factors[order]), np.abs(factors / steepness)[order]
    argument = floor.rows(rows).scaled(gains)
    if isinstance(cost, Losses) and cost.loss == Square():
        loss = Losses(argument, cost.weights, HighPower(2.0, one_sided=True))
    elif isinstance(cost, Grouped) and cost.kind is EuclideanNorms and len(cost.sizes) == 1:
        loss = one_sided_norm(argument, cost.sizes)
    else:
        raise Unrecognised
    if not (loss.weights > 0).all():
        raise Unrecognised
    cone = own_cones[0] if own_cones else None
    return Slack(
        uses,
        [atom for atom, _ in terms] + (cone.terms if cone else []),
        np.append(columns, cone.columns) if cone else columns,
        definition,
        loss,
        rows,
        gains,
        columns[order],
        factors,
        cone,
    )
