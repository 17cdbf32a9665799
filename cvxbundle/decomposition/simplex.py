"""Solve linear scenarios by HiGHS's dual simplex method, each from its last basis."""

from typing import Any

import numpy as np

from ..linalg.arrays import Array
from ..subproblems.highs import STATUS, loaded, run
from .evidence import Claim
from .family import Family

DEVEX = 1  # HiGHS's code; the default weights take longer to set up than a warm solve does
SETTINGS = {"presolve": "off", "simplex_dual_edge_weight_strategy": DEVEX}


class Batch:
    """A few scenarios as one LP, which spreads HiGHS's cost for each call."""

    basis: Any = None

    def __init__(self, family: Family) -> None:
        self.family, self._highs = family, None
        self._equal = np.tile(np.arange(family.G.shape[0]) < family.sizes.zero, len(family))
        self._rows = np.arange(len(self._equal), dtype=np.int32)

    @property
    def highs(self) -> Any:
        if self._highs is None:
            self._highs = self._loaded()
        return self._highs

    def _loaded(self) -> Any:
        family = self.family
        lower, upper = (np.tile(side, len(family)) for side in (family.lower, family.upper))
        matrix, cost = family.G.stacked(family.table), family.cost.at(family.table).flatten()
        highs = loaded(matrix, cost, (lower, upper), **SETTINGS)
        if self.basis is not None:
            highs.setBasis(self.basis)
        return highs

    @property
    def cold(self) -> bool:
        return self._highs is None and self.basis is None

    def last_basis(self) -> Any:
        return self.basis if self._highs is None else self._highs.getBasis()

    def unload(self) -> None:
        """Keep only the basis."""
        self.basis, self._highs = self.last_basis(), None

    def charge(self, costs: Array) -> None:
        self.highs.changeColsCost(
            costs.size, np.arange(costs.size, dtype=np.int32), costs.flatten()
        )

    def solve(self, sides: Array) -> Claim | Array | None:
        """The solutions; or a guess at a ray, with a row for each scenario; or neither."""
        highs, lower, count = self.highs, -sides.ravel(), len(sides)
        highs.changeRowsBounds(len(lower), self._rows, lower, np.where(self._equal, lower, np.inf))
        if (status := run(highs)) == STATUS.kOptimal:
            found = highs.getSolution()
            arrays = (np.fromiter(a, float, len(a)) for a in (found.col_value, found.row_dual))
            return Claim(*(array.reshape(count, len(array) // count) for array in arrays))
        if status == STATUS.kInfeasible and (ray := highs.getDualRay())[1]:
            return np.reshape(ray[2], sides.shape)
        return None
