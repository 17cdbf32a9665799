"""A step of the homogeneous model (Andersen and Ye), for a point far smaller than the solution.

That model divides x, y and the pairs by a variable tau. Newton steps that the boundary would block
then lower tau, which widens the gap to suit the residuals. Here tau is set back to one after each
step, so that ordinary steps may follow. In the point's own terms, a direction is then
``d + dtau u``, where d is an ordinary one, and u is the predictor with twice its targets.
"""

from collections.abc import Callable, Sequence
from math import inf

from ..functions.barriers import Barrier, Move
from .direction import Direction


def _plus(moves: list[Move], factor: float, others: Sequence[Move | Barrier]) -> list[Move]:
    pairs = zip(moves, others, strict=True)
    return [Move(a.s + factor * b.s, a.z + factor * b.z) for a, b in pairs]


def homogeneous_direction(
    barriers: list[Barrier],
    predictor: Direction,
    solve: Callable[..., Direction],
    worth: Callable[[Direction], float],
    step_for: Callable[[float], float],
) -> Direction | None:
    """Mehrotra's corrector in that model; None if rounding has spoilt its equation for dtau.

    ``worth`` is what a direction adds to the duality gap through the residuals. ``step_for`` gives
    the step to take, from the longest.
    """
    gap = sum(float(barrier.s @ barrier.z) for barrier in barriers)
    unit = solve([2 * target for target in predictor.targets])
    if not (pivot := gap - worth(unit)) > 0:
        return None

    def completed(direction: Direction, second_order: float) -> tuple[float, list[Move], float]:
        """dtau, the moves before they are divided by tau, and the longest step."""
        dtau = (worth(direction) - second_order) / pivot
        moves = _plus(_plus(direction.moves, dtau, unit.moves), dtau, barriers)
        lengths = (min(b.max_steps(move)) for b, move in zip(barriers, moves, strict=True))
        return dtau, moves, min(-1 / dtau if dtau < 0 else inf, *lengths)

    _, predicted, longest = completed(predictor, 0.0)
    sigma = (1 - min(longest, 1)) ** 3
    mu = sigma * gap / sum(barrier.count for barrier in barriers)
    targets = [barrier.target(mu, move) for barrier, move in zip(barriers, predicted, strict=True)]
    corrector = solve(targets, share=1 - sigma)
    dtau, _, longest = completed(corrector, sum(float(move.s @ move.z) for move in predicted))
    tau = 1 + step_for(longest) * dtau
    return corrector._replace(
        x=(corrector.x + dtau * unit.x) / tau,
        y=(corrector.y + dtau * unit.y) / tau,
        moves=[Move(s / tau, z / tau) for s, z in _plus(corrector.moves, dtau, unit.moves)],
        lengths=(longest, longest),
        share=(corrector.share + dtau) / tau,
    )
