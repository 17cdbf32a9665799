"""A Newton direction on the central path."""

from typing import NamedTuple

from ..functions.barriers import Move
from ..linalg.arrays import Array


class Direction(NamedTuple):
    x: Array
    y: Array
    targets: list[Array]
    moves: list[Move]
    lengths: tuple[float, float]  # the longest primal and dual steps
    slopes: Array  # the change in those of the matrix terms
    share: float  # of the residuals, that a step of length one removes
    second_order: Array | float = 0.0  # the terms of that order in the nonlinear inequalities
