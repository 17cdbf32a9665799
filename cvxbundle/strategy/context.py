"""What the stages of one solve share, and what a solve leaves for the next."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from math import inf

from ..accelerators.newton import HessianCache
from ..accelerators.path_starts import Trail
from ..accelerators.scaling import Fit
from ..functions.composite import Composite, Units
from ..functions.smooth import Point
from ..linalg.arrays import Array
from ..methods.bundle import Bundle
from ..methods.theorems import Constants
from ..options import Options
from ..subproblems.backend import Backend
from ..subproblems.compact import Workshop
from ..subproblems.system import NewtonSystem
from ..verdicts.residuals import Gauge, Measurement
from .monitor import Monitor


@dataclass
class Memory:
    """``steps`` is (c_p, stiffness, flatness). The rest holds only while f stays the same."""

    steps: tuple[float, float, float] | None = None
    units: Units | None = None
    curvature: Array | None = None
    hessian: HessianCache = field(default_factory=HessianCache)
    system: NewtonSystem | None = None
    trail: Trail = field(default_factory=Trail)
    bundle: tuple[Bundle, Point] | None = None


@dataclass
class Prepared:
    """What a small problem keeps whatever its start, as CVXPY keeps a compiled problem."""

    workshop: Workshop = field(default_factory=Workshop)
    fit: Fit | None = None
    start: Array | None = None  # inside the domain of f, which takes a search to find
    filled: bool = False  # whether the sparse factor of a Newton step was seen to fill in
    solves: int = 0  # since the compact form last gave a verdict

    def worth_a_try(self) -> bool:
        """Count a solve. After each miss, the compact form is left untried for twice as long."""
        self.solves += 1
        return self.solves.bit_count() == 1


@dataclass
class Context:
    composite: Composite
    options: Options
    backend: Backend
    monitor: Monitor
    memory: Memory
    prepared: Prepared
    confirm: Callable[[Measurement, Gauge], None]  # the last check, which may raise ``Doubt``
    # The least unit of the objective so far. Runaway iterates must not loosen the gap's test.
    value_unit: float = inf

    @cached_property
    def system(self) -> NewtonSystem:
        kept = self.memory.system
        return kept if kept and kept.serves(self.composite) else NewtonSystem(self.composite)

    @cached_property
    def constants(self) -> Constants:
        return Constants(self.composite)
