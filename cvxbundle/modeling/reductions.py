"""Complex and geometric programs as real convex ones, by CVXPY's own reductions."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.error import DGPError

from .. import cvxpy_internals as internals
from ..result import Iterate, Result
from .inventory import Inventory
from .validate import is_complex


class Reduced:
    """``problem`` is the real DCP problem. Parameters enter it by their present values."""

    def __init__(self, original: cp.Problem, *, gp: bool) -> None:
        if gp and not original.is_dgp():
            advice = "Drop gp=True" if original.is_dcp() else "Declare each variable with pos=True"
            raise DGPError(
                f"The problem does not follow the rules of geometric programming. {advice}; a "
                "direct solve lists the offending subexpressions."
            )
        Inventory(original).changed_parameters()  # it raises if one has no value
        self._original, self._gp = original, gp
        self.problem, self._invert = internals.reduced(original, gp=gp)

    @staticmethod
    def of(problem: cp.Problem, *, gp: bool) -> "Reduced | None":
        """None if it needs no reduction."""
        return Reduced(problem, gp=gp) if gp or is_complex(problem) else None

    def _value(self, value: Any) -> Any:
        return np.exp(value) if self._gp else value

    def _carry_back(self, duals: dict[int, Any]) -> dict[int, Any]:
        """Give the user's variables their values. Return the duals of the user's constraints."""
        values = {v.id: internals.stored_value(v) for v in self.problem.variables()}
        if any(value is None for value in values.values()):
            # A certificate's multipliers are mapped as a solution's are.
            duals = self._invert(
                {v.id: np.zeros(v.shape) for v in self.problem.variables()}, duals
            )[1]
            values = {}
        else:
            values, duals = self._invert(values, duals)
        for variable in self._original.variables():
            internals.set_unchecked(variable, values.get(variable.id))
        return duals

    def watched(self, callback: Callable[[Iterate], Any]) -> Callable[[Iterate], Any]:
        def watch(iterate: Iterate) -> Any:
            self._carry_back({})
            return callback(
                replace(iterate, value=self._value(iterate.value), bound=self._value(iterate.bound))
            )

        return watch

    def publish(self) -> Result:
        """Put the outcome of the last solve on the user's problem."""
        solution, original = self.problem.solution, self._original
        result, duals = solution.attr["extra_stats"], self._carry_back(solution.dual_vars)
        names = "value", "bound"
        history = result.history | {name: self._value(result.history[name]) for name in names}
        values = {name: float(self._value(getattr(result, name))) for name in names}
        result = replace(result, history=history, **values)
        internals.store_duals((item, duals.get(item.id)) for item in original.constraints)
        stats = solution.attr | {"extra_stats": result}
        internals.store_outcome(original, result.status, np.float64(result.value), duals, stats)
        return result
