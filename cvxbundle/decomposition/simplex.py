"""Solve linear scenarios by HiGHS's dual simplex method, each from its last basis."""

from typing import Any

import highspy
import numpy as np

from ..interrupts import seconds_left
from ..linalg.arrays import Array
from .evidence import Claim
from .family import Family

DEVEX = 1  # HiGHS's code; the default weights take longer to set up than a warm solve does
SETTINGS = {
    "output_flag": False,
    "presolve": "off",
    "solver": "simplex",
    "simplex_dual_edge_weight_strategy": DEVEX,
    "primal_feasibility_tolerance": 1e-9,
    "dual_feasibility_tolerance": 1e-9,
    "small_matrix_value": 1e-12,
}
STATUS = highspy.HighsModelStatus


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
        family, highs = self.family, highspy.Highs()
        for name, value in SETTINGS.items():
            highs.setOptionValue(name, value)
        matrix = family.G.stacked(family.table)
        (height, width), rowwise = matrix.shape, int(highspy.MatrixFormat.kRowwise)
        vectors = (
            family.cost.at(family.table).flatten(),
            *(np.tile(side, len(family)) for side in (family.lower, family.upper)),
            *np.zeros((2, height)),
        )
        pattern = matrix.indptr[:-1].astype(np.int32), matrix.indices.astype(np.int32)
        sense, continuous = int(highspy.ObjSense.kMinimize), np.zeros(width, np.int32)
        sizes = width, height, matrix.nnz
        highs.passModel(*sizes, rowwise, sense, 0.0, *vectors, *pattern, matrix.data, continuous)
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
        if (seconds := seconds_left()) < np.inf:
            highs.setOptionValue("time_limit", highs.getRunTime() + max(seconds, 1e-3))
        highs.run()
        if seconds < np.inf:
            highs.setOptionValue("time_limit", np.inf)
        if (status := highs.getModelStatus()) == STATUS.kOptimal:
            found = highs.getSolution()
            arrays = (np.fromiter(a, float, len(a)) for a in (found.col_value, found.row_dual))
            return Claim(*(array.reshape(count, len(array) // count) for array in arrays))
        if status == STATUS.kInfeasible and (ray := highs.getDualRay())[1]:
            return np.reshape(ray[2], sides.shape)
        return None
