"""Where the interior-point method starts: from the data alone, or from an earlier solve."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
from scipy.linalg import LinAlgError

from ..backoff import Backoff
from ..functions.barriers import BOX_MARGIN, Move
from ..functions.composite import Composite
from ..functions.smooth import Smooth
from ..functions.terms import LossTerm
from ..linalg.arrays import Array, DiagonalPlusLowRank, largest
from ..linalg.equilibration import Equilibration
from ..methods.costs import INTERIOR_STEPS
from ..subproblems.request import ActiveSetEstimate
from ..subproblems.system import NewtonSystem
from .central_path import BACKTRACK, MOST_BACKTRACKS, SHARE_OF_DECREMENT, Path
from .matrix_terms import MatrixState, MatrixTerms
from .penalties import Penalties
from .start import starting_point

UNDRAWN = 1e-6  # in equilibrated units: the metric of an entry that the start draws nowhere
# In equilibrated units, of a start from the boundary. An exact fit leaves about UNDRAWN.
NO_MARGIN, USUAL_MARGIN = 10 * UNDRAWN, 0.1
LOPSIDED = 0.03  # of the mean distance, weighted by the slopes: a smaller margin counts as none too
NO_MU = 1e-11  # in equilibrated units: rounding, as where the equalities alone settle x
AMPLE_MU = 5  # too large a first mu costs a step or two, and too small a one dozens
# A start that gains this share of f is drawn less firmly, by that factor, up to so many times.
LITTLE_GAIN, LOOSER, MOST_REFITS = 0.1, 1e-3, 3
RUNAWAY = 1e3  # times the length of another step
WORSE_START = 10  # times the size of f, by which a start may be worse than the given point
FEASIBILITY_STEPS, SOLVED_GAP, LONG_STEP = 40, 1e-14, 0.7  # in phase one
BLOCKED, BLOCKED_STEPS = 0.03, 4  # so many steps this short show that the path leads nowhere
WORSE_THAN_COLD = 1.5  # times its steps; those on a working set are the cheaper
WARM_REACH = 3  # times its gap: how far the new data may have moved the value at a kept point


class PathPoint(NamedTuple):
    """A state of the path."""

    gap: float
    x: Array
    y: Array
    pattern: Array
    pairs: list[Move]
    matrices: MatrixState | None

    @staticmethod
    def of(path: Path) -> "PathPoint":
        pairs = [Move(b.s, b.z) for b in path.barriers]
        matrices = path.matrices.state if path.matrices else None
        return PathPoint(path.gap, path.point.x, path.y, path.pairs.pattern, pairs, matrices)

    def restore_pairs(self, path: Path) -> None:
        for barrier, (s, z) in zip(path.barriers, self.pairs, strict=True):
            barrier.s, barrier.z = s, z
        if path.matrices and self.matrices:
            path.matrices.state = self.matrices


def _inside(path: Path, x: Array, goal: Array, family: Array, share: float, least: float) -> Array:
    """Move x off the boundary by what is typical of a family, or by as much as it is outside."""
    columns = path.scales.columns
    typical = np.linalg.norm(((x - goal) / columns)[family]) / max(family.sum(), 1) ** 0.5
    margins = (typical if typical > least else USUAL_MARGIN) * columns
    margins = share * np.maximum(margins, np.abs(x - path.composite.prox.project(x)))
    for barrier in path.barriers:
        x = barrier.inside(x, margins)
    return x


def _is_held_back(path: Path, weights: Array, step: Array) -> bool:
    """Whether the smooth terms drew a step, and the weights kept it from gaining much of them.

    The weights are about the diagonal of f's Hessian. Beside differences, that says little.
    """
    f, start = path.composite.f, path.point
    held, drawn = float(step @ (weights * step)), float((f.slope - start.gradient) @ step)
    room = start.value - f.constant - f.slope @ start.x - sum(t.lower_bound for t in f.terms)
    return bool(drawn / 2 < held <= drawn < LITTLE_GAIN * room)


def _least_squares(
    path: Path, weights: Array, goal: Array, slope: Array
) -> tuple[Array, Array, Array]:
    """The step to the least sum of f, less that slope, and of a weighted distance from the goal.

    Also the slope that was left out, and the sizes of the multipliers that would balance it. The
    rest of f's slope belongs to its smooth terms: without it, a softmax loss has no minimum.
    """
    start, own, columns = path.point, path.composite.f.slope - slope, path.scales.columns
    for refits in range(MOST_REFITS * path.quadratic, -1, -1):
        solve = path.factor(DiagonalPlusLowRank(weights))
        step = solve(weights * (goal - start.x) + slope - start.gradient, -path.residual, np.inf)[0]
        if not (refits and _is_held_back(path, weights, step)):
            break
        weights = LOOSER * weights
    if own.any():  # with it, wide data may have none
        without = step + solve(own, 0 * path.residual, np.inf)[0]
        if largest(step / columns) > RUNAWAY * max(largest(without / columns), 1):
            slope, step = slope + own, without
    pulls = weights * solve(-slope, 0 * path.residual, np.inf)[0]
    return step, slope, np.abs(pulls) + path.composite.prox.slopes()


def _slopes_of_perspectives(path: Path) -> Array | float:
    """Those are linear along each ray, so multipliers must balance them as they do a slope."""
    pairs = zip(path.composite.f.terms, path.point.arguments, strict=True)
    return sum(
        np.abs(term.argument.linear.adjoint(term.evaluate(z)[2]))
        for term, z in pairs
        if isinstance(term, LossTerm) and term.loss.perspective
    )


def _gap_that_holds(path: Path, step: Array, distances: Array) -> float:
    """For multipliers whose curvature keeps a step within the nonlinear constraints.

    At the multiplier y, a row's second-order term is q. At ``y sqrt(q / s)`` it is the slack s.
    """
    composite, nonlinear = path.composite, path.composite.nonlinear
    bends = nonlinear.at(path.point.x + step).values - path.at.values
    bends -= sum(part @ step for part in nonlinear.jacobian(path.at))
    rows = composite.slack_rows
    gaps = np.abs(path.y[rows]) * np.sqrt(np.abs(bends[rows]) * distances[composite.slacks])
    return float(gaps[np.isfinite(gaps)].sum())


def start_cold(path: Path, boldness: float = 1.0) -> None:
    """Mehrotra's start: least-squares fits of x to its breakpoints, and of z to the slope."""
    composite, scales, start = path.composite, path.scales, path.point
    f, slacks, x = composite.f, composite.slacks, start.x
    if path.matrices:
        path.matrices, path.remaining = MatrixTerms(composite, scales), np.inf
    path.damping.restart(central=True)
    goal, drawn = x.copy(), np.zeros(len(x), bool)
    for barrier in path.barriers:
        barrier.attract(x, scales.columns, goal, drawn)
    # The edge of a domain repels.
    domain = path.domain.linear
    edged = domain.rows(np.flatnonzero(domain.single_entry_rows)).sparse.indices
    goal[edged] = x[edged]
    path.y = composite.nonlinear.signs * scales.objective / scales.rows
    weights = path.natural * np.where(drawn, 1, UNDRAWN * ~f.curved)
    step, slope, slopes = _least_squares(path, weights, goal, f.slope * (drawn | ~f.curved))
    slopes += _slopes_of_perspectives(path)
    step *= min(1.0, BACKTRACK * path.room(step))
    goal[edged] = composite.prox.project(0 * x)[edged]

    # With log(x + c), x may start on its bound, and the domain's edge lies beyond that.
    margins = np.where(x == goal, USUAL_MARGIN * scales.columns, BOX_MARGIN * np.abs(x - goal))
    lifted, share = composite.row_of >= 0, boldness
    balanced = float((slopes * scales.columns)[drawn].sum()) or 1.0
    least = max(
        NO_MARGIN, LOPSIDED * float((np.abs(x + step - goal) * slopes)[drawn].sum()) / balanced
    )
    worst = start.value + WORSE_START * start.magnitude + (path.count or len(x)) * scales.objective
    for _ in range(MOST_BACKTRACKS):
        trial = _inside(path, x + step, goal, drawn & ~lifted, share, least)
        trial[edged] = path.pairs.inside(x + step, margins)[edged]
        composite.set_slacks(trial)
        trial = np.where(lifted, _inside(path, trial, goal, drawn & lifted, share, least), trial)
        found = path.evaluate(trial)
        if found and (path.quadratic or found[0].value - slope @ (trial - x) <= worst):
            break
        step, share = BACKTRACK * step, BACKTRACK * share
    else:
        raise LinAlgError("no start lies inside both the bounds and the domain of f")
    distances = np.abs(trial - goal)
    held = _gap_that_holds(path, step, distances * drawn) if composite.nonlinear else 0.0
    path.move_to(*found)
    mu = float(np.sqrt(np.mean((distances * slopes)[drawn] ** 2))) if drawn.any() else 0.0
    mu = max(mu, *(barrier.least_mu(distances, slopes) for barrier in path.barriers))
    if f.terms and path.count:  # a light penalty beside a heavy loss says little of the gap
        decrement = abs(float((start.gradient - slope) @ step))
        if not path.quadratic:  # and leaving the boundary may have cost far more
            decrement = max(decrement, float(np.abs(found[0].gradient - slope) @ np.abs(trial - x)))
        mu = max(mu, SHARE_OF_DECREMENT * decrement / path.count)
    mu = max(mu, held / max(path.count, 1))
    mu = mu if mu > NO_MU * scales.objective else scales.objective
    for barrier in path.barriers:
        barrier.centre(trial, AMPLE_MU * boldness * mu)
    path.y = np.zeros(len(path.y))
    for _ in range(composite.depth):  # a lifted variable takes its multiplier from its readers
        path.y[composite.slack_rows] += path.dual_residual()[slacks]


@dataclass
class WarmStart:
    """What a solve leaves for the next: some points of its path, and its last active set."""

    points: list[PathPoint] = field(default_factory=list)
    active_set: tuple[Array, ActiveSetEstimate] | None = None
    solution: Array | None = None
    penalties: Penalties | None = None  # of ADMM
    crossover: Backoff = field(default_factory=Backoff)  # from that active set
    pivoting: Backoff = field(default_factory=Backoff)  # from that solution
    path: Backoff = field(default_factory=Backoff)  # from those points, or near that solution
    cold_steps: int = INTERIOR_STEPS  # of the last path that started from neither

    def judge(self, steps: int, *, warm: bool) -> None:
        """A warm start has missed if it took clearly more steps than a cold one."""
        if not warm:
            self.cold_steps = steps
        elif steps > WORSE_THAN_COLD * self.cold_steps:
            self.path.missed()
        else:
            self.path.succeeded()


def start_warm(path: Path, points: list[PathPoint]) -> bool:
    """Go back along an earlier path as far as the change in the data calls for, if that is enough.

    The points that were passed over are removed.
    """
    start = path.point, path.at
    while points and np.array_equal((kept := points[-1]).pattern, path.pairs.pattern):
        kept.restore_pairs(path)
        x, path.y = path.composite.set_slacks(kept.x.copy(), passes=1), kept.y
        for barrier in path.barriers:
            x = barrier.rejoin(x)
        if found := path.evaluate(x):
            path.move_to(*found)
            moved = np.abs(path.y) @ np.abs(path.residual) + np.abs(path.dual_residual()) @ np.abs(
                x
            )
            if moved <= WARM_REACH * kept.gap:
                return True
        points.pop()
    points.clear()
    path.move_to(*start)
    return False


def feasibility_path(composite: Composite, scales: Equilibration) -> Iterator[Path]:
    """Phase one: the constraints alone. Inequalities on rows may be broken, at a cost."""
    prox, (kink, below, above) = composite.prox, np.zeros((3, composite.size))
    lower, upper = prox.lower.copy(), prox.upper.copy()
    limited = (composite.row_of >= 0) & (composite.domain().linear.column_counts == 0)
    for bound, slopes, far in ((lower, below, -np.inf), (upper, above, np.inf)):
        soft = limited & np.isfinite(bound) & (below == 0)
        kink[soft], slopes[soft] = bound[soft], scales.objective / scales.columns[soft]
        bound[soft] = far
    elastic = replace(prox, lower=lower, upper=upper, kink=kink, below=below, above=above)
    bare = replace(composite, f=Smooth([], np.zeros(composite.size), 0.0), prox=elastic)
    if start := starting_point(bare):
        with suppress(LinAlgError):
            start_cold(path := Path(bare, NewtonSystem(bare), scales, start))
            lengths = [0.0]
            for _ in range(FEASIBILITY_STEPS):
                # With nothing left to minimise, a smaller mu would only cost accuracy.
                centering = lengths[-1] > LONG_STEP and not elastic.value(path.point.x)
                path.settle() if centering else path.step(far=True)
                yield path
                lengths.append(path.length)
                blocked = len(lengths) > BLOCKED_STEPS and max(lengths[-BLOCKED_STEPS:]) < BLOCKED
                if blocked or 0 < path.gap < SOLVED_GAP * scales.objective:
                    return
