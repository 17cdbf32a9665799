"""Convergence plots. Matplotlib is imported only when one is drawn."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..extras import require
from ..linalg.arrays import Array

RESIDUALS = ("feasibility", "stationarity", "gap")
AXES = {"iterations": ("iteration", "iteration"), "time": ("seconds", "seconds")}
SMALLEST = 1e-16  # an exact zero is drawn here


def draw(
    curves: Mapping[str, tuple[Mapping[str, Array], Array]], ax: Any, x: str, label: str
) -> Any:
    """Draw each named curve against the iterations or the times of its history."""
    if x not in AXES:
        raise ValueError(f"x must be 'iterations' or 'time', not {x!r}.")
    if ax is None:
        pyplot = require("matplotlib.pyplot", "plot", "plot()")
        ax = pyplot.subplots(figsize=(6.4, 3.8), layout="constrained")[1]
    column, axis_label = AXES[x]
    for name, (history, values) in curves.items():
        marker = "." if len(values) <= 60 else None
        ax.plot(history[column], np.maximum(values, SMALLEST), marker=marker, label=name)
    ax.set(xlabel=axis_label, ylabel=label, yscale="log")
    if x == "iterations":
        ax.xaxis.get_major_locator().set_params(integer=True)
    ax.grid(alpha=0.3)
    if curves:
        ax.legend()
    return ax


def add_bound(ax: Any, history: Mapping[str, Array], x: str) -> None:
    """Draw the value and its bound closing in, on a second scale."""
    known = np.isfinite(history.get("bound", np.zeros(0)))
    if known.any():
        right, steps = ax.twinx(), history[AXES[x][0]][known]
        right.fill_between(
            steps, history["bound"][known], history["value"][known], color="0.5", alpha=0.2
        )
        for name, style in (("value", "-"), ("bound", "--")):
            right.plot(steps, history[name][known], style, color="black", linewidth=1, label=name)
        right.set_ylabel("value and bound")
        right.legend(loc="lower left")
