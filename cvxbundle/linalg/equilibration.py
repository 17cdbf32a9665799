"""The scales that bring a problem's data near one."""

from dataclasses import dataclass

from .arrays import Array


@dataclass(frozen=True, eq=False)
class Equilibration:
    """The scale of each entry of x, each row of A and of the cone constraints, and the objective."""

    columns: Array
    rows: Array
    cone_rows: Array
    objective: float
