"""The scales that bring a problem's data near one."""

from dataclasses import dataclass

from .arrays import Array


@dataclass(frozen=True, eq=False)
class Equilibration:
    """The scales of x, of the rows of A and of the cone constraints, and of the objective."""

    columns: Array
    rows: Array
    cone_rows: Array
    objective: float
