"""Where the smoothed problem's path is joined: from the data alone, or from an earlier path."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
from scipy.linalg import LinAlgError

from ..functions.composite import Composite, Units
from ..functions.smooth import Smooth
from ..linalg.arrays import Array, DiagonalPlusLowRank
from ..subproblems.request import Guide
from ..subproblems.system import NewtonSystem
from .barriers import BOX_MARGIN, Move
from .path import BACKTRACK, MOST_BACKTRACKS, Path
from .start import starting_point

UNDRAWN = 1e-6  # in natural units: the metric of an entry that the start does not draw anywhere
NO_MARGIN, USUAL_MARGIN = 1e-8, 0.1  # in natural units, of a start from its corners
AMPLE_WIDTH = 5  # too wide a start costs a step or two, and too narrow a one dozens
WORSE_START = 10  # times the size of f, by which a start may be worse than the given point
FEASIBILITY_STEPS = 40
WARM_REACH = 10  # times its gap: how far the new data may have moved the value at a waypoint


class Waypoint(NamedTuple):
    """A state of the path."""

    gap: float
    x: Array
    y: Array
    cornered: Array
    pairs: list[Move]

    @staticmethod
    def of(path: Path) -> "Waypoint":
        pairs = [Move(b.s, b.z) for b in path.barriers]
        return Waypoint(path.gap, path.point.x, path.y, path.corners.pattern, pairs)


def _inside(path: Path, x: Array, target: Array, family: Array, share: float) -> Array:
    """Move x off its corners by what is typical of a family, or by as much as it is outside."""
    columns = path.units.columns
    typical = (
        float(np.sqrt(np.mean(((x - target) / columns)[family] ** 2))) if family.any() else 0.0
    )
    margins = (typical if typical > NO_MARGIN else USUAL_MARGIN) * columns
    margins = share * np.maximum(margins, np.abs(x - path.composite.prox.project(x)))
    for barrier in path.barriers:
        x = barrier.inside(x, margins)
    return x


def start_cold(path: Path, boldness: float = 1.0) -> None:
    """From the least-squares fits of x to its corners, and of the multipliers to the slope."""
    composite, units, start = path.composite, path.units, path.point
    f, slacks, x = composite.f, composite.slacks, start.x
    target, drawn = path.corners.attractors(x, units.columns)
    # The edge of a domain repels.
    domain = path.domain.linear
    edged = domain.rows(np.flatnonzero(domain.single_entry_rows)).sparse.indices
    target[edged] = x[edged]
    if path.round:
        columns = path.round.cones.columns
        target[columns], drawn[columns] = path.round.cones.centre, True
    if composite.curves:
        path.y = composite.curves.signs * units.objective / units.rows
    weights = path.natural * np.where(drawn, 1, UNDRAWN * ~f.curved)
    factor = path.factor(DiagonalPlusLowRank(weights))
    step = factor.solve(weights * (target - x) + f.slope - start.gradient, -path.residual)[0]
    step *= min(1.0, BACKTRACK * path.room(step))
    slopes = (
        np.abs(weights * factor.solve(-f.slope, 0 * path.residual)[0]) + composite.prox.slopes()
    )
    target[edged] = composite.prox.project(0 * x)[edged]

    lifted, share = composite.row_of >= 0, boldness
    worst = start.value + WORSE_START * start.magnitude + path.count * units.objective
    for _ in range(MOST_BACKTRACKS):
        trial = _inside(path, x + step, target, drawn & ~lifted, share)
        trial[edged] = path.corners.inside(x + step, BOX_MARGIN * np.abs(x - target))[edged]
        for _ in range(composite.depth):
            trial[slacks] += np.nan_to_num(
                composite.residual(trial)[composite.slack_rows], posinf=0, neginf=0
            )
        trial = np.where(lifted, _inside(path, trial, target, drawn & lifted, share), trial)
        found = path.evaluate(trial)
        if found and (path.quadratic or found[0].value - f.slope @ (trial - x) <= worst):
            break
        step, share = BACKTRACK * step, BACKTRACK * share
    else:
        raise LinAlgError("no start lies inside both the bounds and the domain of f")
    path.move_to(found)
    distances = np.abs(trial - target)
    width = float(np.sqrt(np.mean((distances * slopes)[drawn] ** 2))) if drawn.any() else 0.0
    if path.round:
        cones = path.round.cones
        width = max(
            width,
            (cones.norms(distances[cones.columns]) * cones.norms(slopes[cones.columns])).max(),
        )
    for barrier in path.barriers:
        barrier.centre(trial, AMPLE_WIDTH * boldness * (width or units.objective))
    path.y = np.zeros(len(path.y))
    for _ in range(composite.depth):  # a lifted variable takes its multiplier from its readers
        path.y[composite.slack_rows] += path.imbalance()[slacks]


@dataclass
class Trail:
    """What a solve leaves for the next: some waypoints, and the corners that it ended on."""

    waypoints: list[Waypoint] = field(default_factory=list)
    landing: tuple[Array, Guide] | None = None
    misses: int = 0  # solves in a row in which those corners were of no use


def start_warm(path: Path, trail: list[Waypoint]) -> bool:
    """Go back along an earlier path as far as the change in the data calls for, if that is enough.

    The waypoints that were passed over are removed.
    """
    start = path.point, path.bend
    while trail and np.array_equal((waypoint := trail[-1]).cornered, path.corners.pattern):
        for barrier, (s, z) in zip(path.barriers, waypoint.pairs, strict=True):
            barrier.s, barrier.z = s, z
        x, path.y, composite = waypoint.x.copy(), waypoint.y, path.composite
        x[composite.slacks] += np.nan_to_num(
            composite.residual(x)[composite.slack_rows], posinf=0, neginf=0
        )
        for barrier in path.barriers:
            x = barrier.rejoin(x)
        if found := path.evaluate(x):
            path.move_to(found)
            moved = np.abs(path.y) @ np.abs(path.residual) + np.abs(path.imbalance()) @ np.abs(x)
            if moved <= WARM_REACH * waypoint.gap:
                return True
        trail.pop()
    trail.clear()
    path.move_to(start)
    return False


def feasibility_path(composite: Composite, units: Units) -> Iterator[Path]:
    """The steps for the constraints alone. Limits may be broken at a cost, which is minimised."""
    prox, (kink, below, above) = composite.prox, np.zeros((3, composite.size))
    lower, upper = prox.lower.copy(), prox.upper.copy()
    if composite.curves:
        limited = np.isin(composite.row_of, composite.curves.rows)
        for bound, slopes, far in ((lower, below, -np.inf), (upper, above, np.inf)):
            read = composite.domain().linear.column_counts > 0
            soft = limited & np.isfinite(bound) & (below == 0) & ~read
            kink[soft], slopes[soft], bound[soft] = (
                bound[soft],
                units.objective / units.columns[soft],
                far,
            )
    elastic = replace(prox, lower=lower, upper=upper, kink=kink, below=below, above=above)
    bare = replace(composite, f=Smooth([], np.zeros(composite.size), 0.0), prox=elastic)
    if start := starting_point(bare):
        with suppress(LinAlgError):
            start_cold(path := Path(bare, NewtonSystem(bare), units, start))
            for _ in range(FEASIBILITY_STEPS):
                path.step()
                yield path
