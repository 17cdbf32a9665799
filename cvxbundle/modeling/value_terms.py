"""The expressions that ``value_function`` returns, which tell each scenario's outcome."""

from collections.abc import Iterator
from typing import Any

import cvxpy as cp
import numpy as np

from .. import cvxpy_internals as internals
from ..decomposition.part import Part, Solved
from ..linalg.arrays import Array
from .external import Oracle
from .layout import flat
from .recourse import Compilation


class _ByScenario:
    """What the term of a value function tells of each scenario, at the variables' values."""

    args: list[Any]

    def _solutions(self) -> Iterator[tuple[Compilation, Part, Solved]]:
        if (x := self._oracle.args[0].value) is None:
            raise ValueError("The term's arguments have no value yet. Solve the problem first.")
        return self._oracle.function.solutions(flat(x))

    @property
    def _oracle(self) -> Any:
        return self if isinstance(self, Oracle) else self.args[0]

    def _twin(self, item: Any, kind: Any, what: str) -> Any:
        twin = self._oracle.function.recourse.twins.get(item.id) if isinstance(item, kind) else None
        if twin is None:
            raise ValueError(f"That is not a {what} of the inner problem. Pass one of its own.")
        return twin

    def _table(self, shape: tuple[int, ...]) -> Array:
        return np.zeros((len(self._oracle.function.table), *shape))

    @property
    def scenario_values(self) -> Array:
        """Each scenario's optimal value, unweighted. It is infinite if that is infeasible."""
        values = self._table(())
        for found, part, solved in self._solutions():
            values[found.scenarios] = solved.values[part.places]
        return values if isinstance(self, Oracle) else -values

    def scenario_solutions(self, variable: cp.Variable) -> Array:
        """The values of an inner variable in each scenario.

        Parameters
        ----------
        variable : cvxpy.Variable
            A variable of the inner problem.

        Returns
        -------
        numpy.ndarray
            Of shape ``(scenarios, *variable.shape)``, with NaN where a scenario is infeasible.
        """
        shape = self._twin(variable, cp.Variable, "Variable").shape
        values = self._table(shape)
        for found, part, solved in self._solutions() if variable.size else ():
            assert solved.y is not None
            y = np.where(np.isfinite(solved.values)[:, None], solved.y, np.nan)[part.places]
            entries = y @ found.readings[variable.id].T
            values[found.scenarios] = entries.reshape((len(y), *shape), order="F")
        return values

    def scenario_duals(self, constraint: cp.Constraint) -> Any:
        """The duals of an inner constraint in each scenario, unweighted.

        Parameters
        ----------
        constraint : cvxpy.Constraint
            A constraint of the inner problem.

        Returns
        -------
        numpy.ndarray or list of numpy.ndarray
            As its ``dual_value`` after a solve of one scenario, with the scenarios as a first
            axis. They are NaN where a scenario is infeasible.
        """
        twin, duals = self._twin(constraint, cp.Constraint, "constraint"), list[Array]()
        for found, part, solved in self._solutions():
            z = part.multipliers(solved.cuts.z[solved.cuts.vertices], solved.y)
            z[~np.isfinite(solved.values)[part.places]] = np.nan
            own = found.duals(twin, z)
            duals = duals or [self._table(values.shape[1:]) for values in own]
            for table, values in zip(duals, own, strict=True):
                table[found.scenarios] = values
        return duals[0] if len(duals) == 1 else duals


class Minimum(_ByScenario, Oracle):
    """The value function of a minimisation."""


class Maximum(_ByScenario, internals.NegExpression):
    """That of a maximisation: the negative of an oracle."""
