"""Find a variable that only stands for a norm, as in ``SOC(t, a)`` with t squared in the cost.

The square of the norm is then a term of f. The variable and the constraint leave the problem, and
get their value and their dual from the answer.
"""

from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from typing import Any

import cvxpy as cp
import numpy as np

from .. import cvxpy_internals as internals
from ..functions.losses import Square
from ..linalg.affine import Affine
from ..linalg.arrays import Array
from .affine_atoms import Unrecognised
from .constraints import without_factor
from .objective_atoms import Reader, recognise
from .parts import Losses


@dataclass(frozen=True, eq=False)
class Disguise:
    """``|argument| <= gain * x[column]``, at a cost of ``weight * x[column]**2``."""

    constraint: cp.Constraint
    terms: list[Any]  # the atoms of the objective that hold the variable
    column: int
    argument: Affine
    gain: float
    weight: float
    factor: float  # by which the constraint, as written, is that one multiplied

    def part(self) -> Losses:
        return Losses(
            self.argument, np.full(self.argument.size, self.weight / self.gain**2), Square()
        )

    def restore(self, x: Array) -> None:
        x[self.column] = np.linalg.norm(self._image(x)) / self.gain

    def dual(self, x: Array) -> Any:
        pull = 2 * self.weight / self.gain**2 * self._image(x)
        size = float(np.linalg.norm(pull))
        return np.append(size, -pull) if isinstance(self.constraint, cp.SOC) else size / self.factor

    def _image(self, x: Array) -> Array:
        return self.argument(x[: self.argument.linear.shape[1]])


def _multiple(expression: Affine) -> tuple[int, float]:
    """The column and the coefficient, if it is a multiple of one entry of x."""
    if (
        expression.size != 1
        or expression.offset.any()
        or not expression.linear.single_entry_rows[0]
    ):
        raise Unrecognised
    return int(expression.linear.sparse.indices[0]), float(expression.linear.sparse.data[0])


def _sides(constraint: Any) -> tuple[Any, Any, float]:
    """The bound, what is under the norm, and the norm's factor."""
    if isinstance(constraint, cp.SOC):
        return constraint.args[0], constraint.args[1], 1.0
    if isinstance(constraint, internals.Inequality) and constraint.size == 1:
        norm, factors = without_factor(constraint.args[0])
        if isinstance(norm, internals.Pnorm) and norm.p == 2:
            return constraint.args[1], norm.args[0], float(factors[0])
    raise Unrecognised


def find_disguises(
    constraints: list[cp.Constraint], terms: list[tuple[Any, Array]], read: Reader
) -> Iterator[Disguise]:
    """``terms`` are the objective's, as ``Extractor.flatten`` gives them."""
    uses = cache(lambda: Counter(v.id for item in constraints for v in item.variables()))
    for constraint in constraints:
        with suppress(Unrecognised):
            bound, inner, factor = _sides(constraint)
            column, gain = _multiple(read(bound))
            variable, *others = bound.variables()
            plain = variable.size == 1 and not (others or variable.bounds or variable.is_nonpos())
            if not (plain and gain > 0 and uses()[variable.id] == 1) or any(
                v is variable for v in inner.variables()
            ):
                continue
            own, weight = [], 0.0
            for atom, weights in terms:
                if isinstance(atom, Affine):
                    if atom.linear.adjoint(weights)[column]:
                        raise Unrecognised
                elif any(v is variable for v in atom.variables()):
                    parts = recognise(atom, weights, read)
                    if len(parts) != 1 or not (
                        isinstance(part := parts[0], Losses) and part.loss == Square()
                    ):
                        raise Unrecognised
                    own.append(atom)
                    weight += part.weights[0] * _multiple(part.argument)[1] ** 2
            if weight:
                yield Disguise(constraint, own, column, read(inner), gain / factor, weight, factor)
