"""The table that ``compare`` returns."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..extras import require
from ..linalg.arrays import Array
from . import plots
from .tables import Table

FORMATS = {
    "solver": "{}",
    "status": "{}",
    "value": "{:.8g}",
    "gap": "{:.1e}",
    "violation": "{:.1e}",
    "primal_distance": "{:.1e}",
    "dual_distance": "{:.1e}",
    "iterations": "{:.0f}",
    "time": "{:.3g} s",
    "speedup": "{:,.2f}x",
}


@dataclass(frozen=True, eq=False)
class Run:
    name: str
    direct: bool
    status: str
    seconds: float
    value: float = np.nan
    iterations: int | None = None
    violation: float = np.nan
    primal: Array | None = None
    dual: Array | None = None
    history: Mapping[str, Array] | None = None
    message: str = ""


def _distance(ours: Array | None, reference: Array | None) -> float:
    if ours is None or reference is None or ours.shape != reference.shape:
        return np.nan
    return float(np.linalg.norm(ours - reference) / (np.linalg.norm(reference) or 1.0))


class Comparison:
    """The outcomes of several solves of one problem.

    Attributes
    ----------
    rows : list of dict
        One for each solve, with the keys "solver", "status", "value", "gap", "violation",
        "primal_distance", "dual_distance", "iterations", "time", "speedup" and "message".
        The gap and the distances are relative to the reference. NaN means not available.
    reference : str or None
        The first direct solver that reached "optimal", or else the first method that did.
        The speed-up is over the fastest direct solver that did.
    """

    def __init__(self, runs: Sequence[Run]) -> None:
        self._runs = list(runs)
        optimal = sorted((r for r in runs if r.status == "optimal"), key=lambda r: not r.direct)
        best = optimal[0] if optimal else Run("", False, "", np.nan)
        self.reference = best.name or None
        fastest = min((run.seconds for run in optimal if run.direct), default=np.nan)
        self.rows: list[dict[str, Any]] = [
            {
                "solver": run.name,
                "status": run.status,
                "value": run.value,
                "gap": abs(run.value - best.value) / (abs(best.value) or 1.0),
                "violation": run.violation,
                "primal_distance": _distance(run.primal, best.primal),
                "dual_distance": _distance(run.dual, best.dual),
                "iterations": np.nan if run.iterations is None else run.iterations,
                "time": run.seconds,
                "speedup": fastest / run.seconds if run.status == "optimal" else np.nan,
                "message": run.message,
            }
            for run in runs
        ]

    def _table(self) -> Table:
        def cell(value: Any, layout: str) -> str:
            return "-" if isinstance(value, float) and np.isnan(value) else layout.format(value)

        title = f"Gap and distances are relative to {self.reference}."
        return Table(
            title if self.reference else "No solve reached an optimum.",
            [name.replace("_", " ") for name in FORMATS],
            [[cell(row[name], layout) for name, layout in FORMATS.items()] for row in self.rows],
            tuple(f"{run.name}: {run.message}" for run in self._runs if run.message),
        )

    def __repr__(self) -> str:
        return self._table().text()

    def _repr_html_(self) -> str:
        return self._table().html()

    def to_dataframe(self) -> Any:
        """The rows as a table.

        Returns
        -------
        pandas.DataFrame
            Indexed by solver.
        """
        pandas = require("pandas", "pandas", "to_dataframe()")
        return pandas.DataFrame(self.rows, columns=[*FORMATS, "message"]).set_index("solver")

    def plot(self, ax: Any = None, *, x: str = "time") -> Any:
        """Draw each bundle method's largest residual, and mark where each direct solve ended.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw; by default, a new figure.
        x : {"time", "iterations"}
            The horizontal axis. Direct solves are marked only against time.

        Returns
        -------
        matplotlib.axes.Axes
        """
        curves = {
            run.name: (run.history, np.max([run.history[name] for name in plots.RESIDUALS], axis=0))
            for run in self._runs
            if run.history
        }
        ax = plots.draw(curves, ax, x, "largest relative residual")
        ended = [run for run in self._runs if run.direct and run.status != "error"]
        if x == "time" and ended:
            for number, run in enumerate(ended, len(curves)):
                label = f"{run.name}: {run.status}"
                ax.axvline(run.seconds, color=f"C{number}", linestyle="--", label=label)
            ax.set_xscale("log")
            ax.legend()
        return ax
