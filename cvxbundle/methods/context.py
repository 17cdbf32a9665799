"""What the stages of one solve share, and what a solve leaves for the next."""

from dataclasses import dataclass, field
from math import inf

from ..bundle import Bundle
from ..functions.arrays import Array
from ..functions.composite import Composite, Units
from ..functions.smooth import Point
from ..options import Options
from ..subproblems.backend import Backend
from .monitor import Monitor
from .newton import HessianCache
from .theorems import Constants


@dataclass
class Memory:
    """``steps`` is (c_p, stiffness, flatness). The rest holds only while f stays the same."""

    steps: tuple[float, float, float] | None = None
    units: Units | None = None
    curvature: Array | None = None
    hessian: HessianCache = field(default_factory=HessianCache)
    bundle: tuple[Bundle, Point] | None = None


@dataclass
class Context:
    composite: Composite
    options: Options
    backend: Backend
    monitor: Monitor
    constants: Constants
    memory: Memory
    # The least unit of the objective so far. Runaway iterates must not loosen the gap's test.
    value_unit: float = inf
