"""The last check: the user's own expressions at the answer, with no scaling and no lifting."""

from contextlib import suppress
from functools import cache, cached_property
from itertools import product
from typing import Any

import cvxpy as cp
import numpy as np

from .. import cvxpy_internals as internals
from ..linalg.arrays import Array, dense, largest
from ..verdicts.residuals import ROUNDING, Leeway
from .constraints import is_equality
from .inventory import Inventory
from .layout import Layout, flat
from .unknown import LINEAR
from .values import DATA_ROUNDING, Unknown, Values, rounding_only

PROBES = 3  # random moves of x, by which a constraint's sensitivity is seen
SLACK = 10  # times the tolerances, before the two accounts are said to differ


def _exponential_violation(x: Array, y: Array, z: Array) -> float:
    """Of ``y exp(x / y) <= z``: the least move to the cone in x, in z, or to its face y = 0."""
    inside, positive = np.maximum(y, 1e-300), np.maximum(z, 1e-300)
    in_z = inside * np.exp(np.minimum(x / inside, 700)) - z
    in_x = np.maximum(x - inside * (np.log(positive) - np.log(inside)), -z)
    to_face = np.max([x, np.abs(y), -z], axis=0)
    return float(np.minimum(np.maximum(np.minimum(in_x, in_z), -y), to_face).max())


def _power_violation(bases: Array, z: Array, alpha: Array) -> float:
    """Of ``prod(bases ** alpha) >= |z|`` in each column: the least move of z, or of one base."""
    logs, height = np.log(np.maximum(bases, 1e-300)), np.maximum(np.abs(z), 1e-300)
    mean = (alpha * logs).sum(axis=0)
    in_base = np.exp(np.minimum(logs + (np.log(height) - mean) / alpha, 700)) - np.exp(logs)
    least = np.minimum(height - np.exp(mean), in_base.min(axis=0))
    return float(np.maximum(least, -bases.min(axis=0)).max())


def _violation(constraint: Any, sides: list[Array]) -> float:
    if isinstance(constraint, cp.SOC):
        return float(
            (
                np.linalg.norm(
                    np.atleast_1d(sides[1]), axis=constraint.axis if sides[1].ndim > 1 else 0
                )
                - sides[0]
            ).max()
        )
    if isinstance(constraint, cp.PSD):
        return -float(np.linalg.eigvalsh(sides[0] + sides[0].swapaxes(-1, -2)).min()) / 2
    if is_equality(constraint) or isinstance(constraint, internals.Inequality | cp.NonPos):
        excess = sides[0] - sides[1] if len(sides) == 2 else sides[0]
        return largest(excess) if is_equality(constraint) else float(np.max(excess))
    if isinstance(constraint, cp.NonNeg):
        return -float(sides[0].min())
    if isinstance(constraint, cp.ExpCone):
        return _exponential_violation(*sides)
    if isinstance(constraint, cp.PowCone3D):
        x, y, z, alpha = map(np.ravel, np.broadcast_arrays(*sides, constraint.alpha.value))
        return _power_violation(np.array([x, y]), z, np.array([alpha, 1 - alpha]))
    if isinstance(constraint, cp.PowConeND):
        bases, alpha = (np.reshape(a, (len(a), -1)) for a in (sides[0], constraint.alpha.value))
        turned = constraint.axis == 1
        return _power_violation(
            bases.T if turned else bases, sides[1].ravel(), alpha.T if turned else alpha
        )
    raise Unknown


def _is_linear(constraint: Any) -> bool:
    return isinstance(constraint, LINEAR) and constraint.expr.is_affine()


class Audit:
    """Compares the user's problem at a point with what a solve believes of that point."""

    def __init__(self, inventory: Inventory, layout: Layout, x: Array) -> None:
        self._inventory, self._layout, self._x = inventory, layout, x[: layout.size]
        self._values = Values(layout, self._x)

    @cached_property
    def value(self) -> float:
        """The objective without its Python functions; NaN if it cannot be evaluated."""
        try:
            return float(dense(self._values(self._inventory.objective.expr)).item())
        except Unknown:
            return np.nan

    def objection(self, believed: float, leeway: Leeway) -> tuple[float, str]:
        """The worst disagreement as a multiple of what is allowed, and what it is about."""
        moves = leeway.x[: len(self._x)]

        @cache
        def probe(seed: int) -> Values:
            noise = np.random.default_rng(seed).standard_normal(len(moves))
            return Values(self._layout, self._x + moves * noise)

        def allowance(expressions: list[Any], rounding: float, error: float) -> float:
            """It stops growing once it excuses the error."""
            allowed = rounding
            for seed, expression in product(range(PROBES), expressions):
                if error <= SLACK * allowed:
                    break
                change = dense(probe(seed)(expression)) - dense(self._values(expression))
                allowed = max(allowed, rounding + largest(change[np.isfinite(change)]))
            return allowed

        findings = [(0.0, "")]
        if np.isfinite(error := abs(self.value - believed)):
            text = f"the objective is {self.value:.10g}, not {believed:.10g}"
            findings.append((error / max(leeway.value, 1e-300), text))
        for name, constraint in zip(
            self._inventory.names, self._inventory.constraints, strict=True
        ):
            with suppress(Unknown):
                sides = [dense(self._values(side)) for side in constraint.args]
                if (
                    all(side.size for side in sides)
                    and 0 < (error := _violation(constraint, sides)) < np.inf
                ):
                    rounding = ROUNDING * max(largest(side[np.isfinite(side)]) for side in sides)
                    allowed = allowance(constraint.args, rounding, error)
                    if error > SLACK * allowed and _is_linear(constraint):
                        real = ~rounding_only(
                            constraint.expr, self._layout, 2 * DATA_ROUNDING * self._layout.size
                        )
                        excess = np.where(real, flat(dense(self._values(constraint.expr))), 0)
                        error = _violation(constraint, [excess])
                    findings.append(
                        (error / max(allowed, 1e-300), f"{name} is violated by {error:.3g}")
                    )
        ratio, text = max(findings)
        return ratio / SLACK, text
