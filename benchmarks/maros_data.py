"""Read the Maros-Meszaros QPs in the MAT form of the qpbenchmark project, and judge answers."""

import csv
from dataclasses import dataclass
from pathlib import Path

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from scipy.io import loadmat

DEFAULT_FOLDER = Path(__file__).resolve().parents[2] / "shared" / "maros_meszaros"


@dataclass
class Instance:
    problem: cp.Problem
    x: cp.Variable
    A: sp.csr_array
    lower: np.ndarray
    upper: np.ndarray

    def verdict(self, reference):
        """Return "solved", "false" (a wrong claim) or "unsolved"."""
        status = self.problem.status
        if status in (cp.INFEASIBLE, cp.UNBOUNDED):
            return "false"
        if status != cp.OPTIMAL:
            return "unsolved"
        image = self.A @ self.x.value
        violation = max((self.lower - image).max(), (image - self.upper).max())
        miss = max(
            abs(self.problem.value - reference) / (1e-5 * (1 + abs(reference))),
            violation / (1e-6 * (1 + np.abs(image).max())),
        )
        return "solved" if miss <= 1 else "unsolved" if miss <= 10 else "false"


def references(folder=DEFAULT_FOLDER):
    with open(Path(folder) / "reference.csv", newline="") as file:
        return {row["name"]: float(row["optimal_value"]) for row in csv.DictReader(file)}


def load(name, folder=DEFAULT_FOLDER):
    data = loadmat(Path(folder) / f"{name}.mat")
    P, A = (sp.csr_array(data[key], dtype=float) for key in "PA")
    q, r, lower, upper = (data[key].astype(float).ravel() for key in "qrlu")
    lower[lower < -9e19], upper[upper > 9e19] = -np.inf, np.inf
    equal = upper - lower < 1e-10
    below, above = np.isfinite(lower) & ~equal, np.isfinite(upper) & ~equal
    x = cp.Variable(len(q))
    constraints = [A[equal] @ x == upper[equal]] if equal.any() else []
    constraints += [A[below] @ x >= lower[below]] if below.any() else []
    constraints += [A[above] @ x <= upper[above]] if above.any() else []
    objective = cp.Minimize(0.5 * cp.quad_form(x, cp.psd_wrap(P)) + q @ x + r[0])
    return Instance(cp.Problem(objective, constraints), x, A, lower, upper)
