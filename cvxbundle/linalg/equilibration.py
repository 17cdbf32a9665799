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

    def as_given(self) -> "Equilibration":
        """The user's own units."""
        columns, rows, cone_rows = map(np.ones_like, (self.columns, self.rows, self.cone_rows))
        return Equilibration(columns, rows, cone_rows, 1.0)
