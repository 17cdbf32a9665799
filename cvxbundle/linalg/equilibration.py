"""The scales that bring a problem's data near one."""

from dataclasses import dataclass

from .arrays import Array

# Such a limit often stands for none. It is kept out of its row, as a bound on the lifted variable.
LOOSE_LIMIT = 1e6


@dataclass(frozen=True, eq=False)
class Equilibration:
    """The scales of x, of the rows of A and of the cone constraints, and of the objective."""

    columns: Array
    rows: Array
    cone_rows: Array
    objective: float
