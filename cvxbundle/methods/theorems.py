"""The constants of a problem, and the conditions that the paper's theorems put on the steps."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from cvxpy.error import SolverError
from scipy.sparse.linalg import ArpackError, LinearOperator, eigsh

from ..functions.composite import Composite
from ..functions.terms import ClosedFormTerm
from ..linalg.arrays import Array

DENSE_BELOW = 200
DENSE_HESSIAN_BELOW = 4000
MARGIN = 1.01  # the conditions are strict inequalities


def _extreme_eigenvalue(multiply: Callable[[Array], Array], size: int, which: str) -> float:
    if size < DENSE_BELOW:
        eigenvalues = np.linalg.eigvalsh([multiply(column) for column in np.eye(size)])
        return float(eigenvalues[-1 if which == "LA" else 0])
    start = np.random.default_rng(0).standard_normal(size)
    if not multiply(start).any():
        return 0.0
    # The shift keeps ARPACK's relative tolerance meaningful for an eigenvalue of zero.
    shift = float(start @ multiply(start) / (start @ start))
    operator = LinearOperator((size, size), lambda x: multiply(x) + shift * x, dtype=float)
    found = eigsh(operator, 1, which=which, v0=start, tol=1e-9, maxiter=300, ncv=40)[0]
    return float(found[0]) - shift


@dataclass(frozen=True)
class Condition:
    """``parameter`` must exceed ``bound``, which is NaN when it cannot be computed."""

    parameter: str
    formula: str
    bound: float


class Constants:
    """beta, mu and the norm of A, each computed on demand. NaN means unknown."""

    def __init__(self, composite: Composite) -> None:
        self.composite, self.size = composite, composite.auxiliary.start

    def _curvature(self, terms: list[ClosedFormTerm]) -> Callable[[Array], Array]:
        def multiply(x: Array) -> Array:
            padded, total = np.zeros((2, self.composite.size))
            padded[: self.size] = x
            for term in terms:
                linear = term.argument.linear
                total += linear.adjoint(term.curvature_bound(linear @ padded))
            return total[: self.size]

        return multiply

    @cached_property
    def beta(self) -> float:
        if self.composite.f.steep:
            return np.nan
        return _extreme_eigenvalue(self._curvature(self.composite.f.closed_forms), self.size, "LA")

    @cached_property
    def mu(self) -> float:
        """The strong convexity of the quadratic terms; no other loss is strongly convex."""
        terms = [term for term in self.composite.f.closed_forms if term.quadratic]
        mu = self._quadratic_mu(terms)
        return np.nan if self.composite.f.opaque and not mu > 0 else mu

    def _quadratic_mu(self, terms: list[ClosedFormTerm]) -> float:
        diagonal, ridge = np.zeros((2, self.size))
        for term in terms:
            linear = term.argument.linear
            part = linear.column_squares(term.typical_curvature(term.argument.offset))[: self.size]
            diagonal += part
            ridge += part * (term.elementwise and linear.single_entry_rows.all())
        if not diagonal.all() or sum(term.argument.size for term in terms) < self.size:
            return 0.0
        if self.size < DENSE_HESSIAN_BELOW and all(term.explicit for term in terms):
            columns = np.arange(self.size)
            hessian = np.sum([term.hessian(term.argument.offset, columns) for term in terms], 0)
            # Singularity is judged on a unit diagonal, where the user's units play no part.
            unit = np.linalg.eigvalsh(hessian / np.sqrt(np.outer(diagonal, diagonal)))[0]
            if unit < 1e-11:
                return 0.0
            return float(max(np.linalg.eigvalsh(hessian)[0], unit * diagonal.min()))
        if ridge.all():
            return float(ridge.min())
        try:
            mu = _extreme_eigenvalue(self._curvature(terms), self.size, "SA")
        except ArpackError:
            return np.nan
        return mu if mu > 1e-8 * diagonal.min() else 0.0

    @cached_property
    def norm_squared(self) -> float:
        A = self.composite.A
        if not A.shape[0]:
            return 0.0
        return _extreme_eigenvalue(lambda y: A @ A.adjoint(y), A.shape[0], "LA")

    def check_convexity(self, method: str) -> None:
        if method.startswith("BDA") and self.mu == 0:
            raise SolverError(
                f"{method} needs a strongly convex f, and this one is not strongly convex: its "
                f"quadratic terms are flat in some direction. Use {method.replace('BDA', 'BMM')}, "
                'which needs only convexity, or method="bundle".'
            )

    def condition(self, method: str, parameter: str, rho: float) -> Condition:
        if parameter == "c_p":
            if method.startswith("BMM"):
                return Condition("c_p", "beta", self.beta)
            return Condition("c_p", "2 beta^2 / mu", 2 * self.beta**2 / self.mu)
        if method.startswith("BMM"):
            return Condition("c_d", "1 / rho", 1 / rho)
        if method == "BDA-D":
            return Condition("c_d", "|A|^2 / mu", self.norm_squared / self.mu)
        return Condition("c_d", "2 |A|^2 / mu", 2 * self.norm_squared / self.mu)

    def safe_value(self, method: str, parameter: str, rho: float) -> float:
        condition = self.condition(method, parameter, rho)
        if np.isnan(condition.bound):
            raise ValueError(
                f"With adaptive=False, {method} needs {parameter} > {condition.formula}, and that "
                f"bound is not known for this f. Pass {parameter}, or use adaptive=True."
            )
        if method == "BMM-D":
            return condition.bound  # the one condition that allows equality
        return MARGIN * condition.bound or 1.0

    def violations(self, method: str, given: dict[str, float], rho: float) -> list[str]:
        """A sentence for each parameter that the theorem does not cover."""
        sentences = []
        for parameter, value in given.items():
            condition = self.condition(method, parameter, rho)
            if not value >= condition.bound:
                bound = "unknown here" if np.isnan(condition.bound) else f"{condition.bound:.6g}"
                sentences.append(
                    f"{parameter}={value:.6g} is not above the theorem's bound, "
                    f"{parameter} > {condition.formula} = {bound}."
                )
        return sentences
