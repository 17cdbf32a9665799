"""The problem that a master in its prices is the dual of, as the dual bundle method sees it."""

from typing import TYPE_CHECKING, Any, NamedTuple, Protocol

from cvxpy.error import SolverError

from ..linalg.arrays import Array

if TYPE_CHECKING:
    from .composite import Multipliers


class Mix(NamedTuple):
    """A weighted mean of the blocks' solutions. By convexity it costs ``value`` at most."""

    value: float
    violation: float  # of the tying rows, relative to their terms
    size: float = 0.0  # of the terms of the value


class CutsLost(SolverError):
    """A worker was lost, and with it the solutions that its cuts stand for."""


class Primal(Protocol):
    block_count: int
    bundle: Any  # that of the last solve, for as long as its cuts hold; or None

    def first_prices(self, backend: Any) -> Array:
        """A point of the master to start from."""

    def mix(self, multipliers: "Multipliers") -> Mix:
        """The point that the multipliers of a master's subproblem give."""

    def stop_if_infeasible(self, direction: Array) -> None:
        """Raise the verdict if prices that grow along this direction of the master prove it."""
