"""The scales that bring a problem's data near one."""

from dataclasses import dataclass

import numpy as np

from .arrays import Array


@dataclass(frozen=True, eq=False)
class Equilibration:
    """The scales of x, of the rows of A and of the cone constraints, and of the objective."""

    columns: Array
    rows: Array
    cone_rows: Array
    objective: float

    @staticmethod
    def none(columns: int, rows: int, cone_rows: int) -> "Equilibration":
        """The user's own units."""
        return Equilibration(np.ones(columns), np.ones(rows), np.ones(cone_rows), 1.0)
