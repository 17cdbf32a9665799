"""What a solve reports: plain data, which holds no CVXPY object and can be pickled."""

from dataclasses import dataclass, field
from math import inf, isfinite, nan
from typing import Any

from .linalg.arrays import Array
from .reporting import plots, tables

HISTORY = ("iteration", "seconds", "value", "feasibility", "stationarity", "gap", "bound")
SHOWN_ROWS = 12  # of each part of a split


@dataclass(frozen=True, eq=False)
class Iterate:
    """What a callback receives. The variables hold the same point while it runs.

    Attributes
    ----------
    iteration : int
        Counted from 1.
    seconds : float
        Since the solve began.
    value, bound, feasibility, stationarity, gap : float
        As in ``Result``.
    x, v : numpy.ndarray
        Read-only. The variables, flattened in Fortran order, and the multipliers of the
        equalities, both in order of first appearance. Lifted entries follow.
    """

    iteration: int
    seconds: float
    value: float
    feasibility: float
    stationarity: float
    gap: float
    x: Array = field(repr=False)
    v: Array = field(repr=False)
    bound: float = -inf


@dataclass(frozen=True)
class SplitRow:
    part: str
    source: str
    path: str
    count: int


@dataclass(frozen=True, repr=False)
class Split:
    """How a problem divides into f, h and A. It is made to be read; its fields may change."""

    sense: str
    rows: tuple[SplitRow, ...]
    variables: int
    lifted: int
    shape: tuple[int, int]
    storage: str

    def _table(self) -> tables.Table:
        lines = []
        for part in ("f", "h", "A", "stages", "blocks"):
            rows = [row for row in self.rows if row.part == part]
            for row in rows[:SHOWN_ROWS]:
                lines.append([part, f"{row.count} x " * (row.count > 1) + row.source, row.path])
            if hidden := sum(row.count for row in rows[SHOWN_ROWS:]):
                lines.append([part, f"and {hidden} more", ""])
            if not (rows or part in ("stages", "blocks") or (part == "A" and self.lifted)):
                lines.append([part, "none" if part == "A" else "zero", ""])
        lifted = f" and {self.lifted} lifted" * (self.lifted > 0)
        negated = " (objective negated)" * (self.sense != "minimize")
        title = (
            f"minimize f(x) + h(x) subject to Ax = b{negated}\n"
            f"x has {self.variables} entries{lifted}; A is {self.shape[0]} x {self.shape[1]}, "
            f"{self.storage}"
        )
        return tables.Table(title, ["part", "from", "why"], lines)

    def __repr__(self) -> str:
        return self._table().text()

    def _repr_html_(self) -> str:
        return self._table().html()


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """The outcome of a solve; also found in ``problem.solver_stats.extra_stats``.

    Attributes
    ----------
    status : str
        As ``problem.status``.
    value : float
        As ``problem.value``.
    message : str
        Why the solve ended.
    method, subproblem : str
        The method and the form of subproblem ("reduced" or "full") that it ended with.
    notes : tuple of str
        What was chosen or changed on the way, and why.
    feasibility, stationarity, gap : float
        Relative residuals of the returned point; NaN if there is none.
    iterations, null_steps, evaluations, qps : int
        Iterations, those among them that did not move, evaluations of f with its gradient,
        and problems handed to OSQP or Clarabel.
    timings : dict
        Seconds spent in "decompose", "gradient", "qp" and "other", and their "total".
    history : dict
        Arrays with an entry for each iteration: "iteration", "seconds", "value",
        "feasibility", "stationarity", "gap" and "bound".
    bound : float
        A proven bound on the optimal value: from below for ``Minimize``, from above for
        ``Maximize``. It is infinite if none is known.
    algorithm : str
        What it ended with: "cutting planes", "interior point with crossover", "interior point with
        a Schur complement", "interior point with conjugate gradients", "interior point with
        semismooth Newton", "simplex", "simplex from the last solution", "ADMM", "one exact
        subproblem", "exact subproblems", "proximal bundle" or "dual bundle". See
        ``docs/methods.md``.
    interior_point_steps, newton_steps, simplex_steps, admm_steps : int
        Steps of the package's own interior-point method; Newton steps in polishing, in crossover
        and on matrix terms; and its own simplex and ADMM steps. None counts what happens inside
        OSQP, Clarabel, SCS or HiGHS.
    """

    status: str
    value: float
    message: str
    method: str
    subproblem: str
    notes: tuple[str, ...]
    feasibility: float
    stationarity: float
    gap: float
    iterations: int
    null_steps: int
    evaluations: int
    qps: int
    timings: dict[str, float]
    history: dict[str, Array]
    # The defaults are for results that were pickled without these: nothing is known.
    bound: float = nan
    algorithm: str = ""
    interior_point_steps: int | None = None
    newton_steps: int | None = None
    simplex_steps: int | None = None
    admm_steps: int | None = None

    def _table(self) -> tables.Table:
        phases = ", ".join(f"{k} {v:.2g}" for k, v in self.timings.items() if k != "total")
        residuals = (f"{name} {getattr(self, name):.1e}" for name in plots.RESIDUALS)
        steps = f"{self.interior_point_steps} interior-point, {self.newton_steps} Newton"
        steps += f", {self.simplex_steps} simplex" if self.simplex_steps else ""
        steps += f", {self.admm_steps} ADMM" if self.admm_steps else ""
        rows = [
            ["value", f"{self.value:.10g}"],
            *([["bound", f"{self.bound:.10g}"]] if isfinite(self.bound) else []),
            [
                "method",
                ", ".join(filter(None, [self.method, f"{self.subproblem} form", self.algorithm])),
            ],
            ["residuals", ", ".join(residuals)],
            ["iterations", f"{self.iterations} ({self.null_steps} null steps)"],
            ["work", f"{self.evaluations} evaluations of f, {self.qps} QPs"],
            *([["steps", steps]] if self.algorithm else []),
            ["seconds", f"{self.timings['total']:.3g} ({phases})"],
            *(["note", note] for note in self.notes),
        ]
        return tables.Table(f"{self.status}: {self.message}", [], rows)

    def __repr__(self) -> str:
        return self._table().text()

    def _repr_html_(self) -> str:
        return self._table().html()

    def plot(self, ax: Any = None, *, x: str = "iterations") -> Any:
        """Draw the residuals on a logarithmic scale, and the value and its bound if there is one.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw; by default, a new figure.
        x : {"iterations", "time"}
            The horizontal axis.

        Returns
        -------
        matplotlib.axes.Axes
        """
        curves = {name: (self.history, self.history[name]) for name in plots.RESIDUALS}
        ax = plots.draw(curves, ax, x, "relative residual")
        plots.add_bound(ax, self.history, x)
        ax.set_title(f"{self.method}: {self.status}")
        return ax
