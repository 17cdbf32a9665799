"""One pass through the stages: how it starts, and how it stands when it ends with no verdict."""

from dataclasses import dataclass

from cvxpy.error import SolverError

from ..functions.composite import Composite
from ..linalg.arrays import Array
from ..options import Options
from ..subproblems.backend import SubproblemFailure
from .stage import Stage


@dataclass(frozen=True)
class Policy:
    """What the chosen method lets the decomposition do."""

    lift: bool = True  # add variables for nonsmooth functions of an affine argument
    lift_wide: bool = True  # and for the short argument of a loss with very many features
    quadratic_only: bool = False  # leave every other smooth term in h
    rewrite: bool = True  # add epigraph variables and curved rows, for the row-wise model
    boxes: bool = False  # model every Python function as if it had kinks
    cones: bool = False  # do so for every norm and ball too, and take that model in any case

    @staticmethod
    def of(options: Options) -> "Policy":
        lift = options.adaptive and options.augmented
        return Policy(
            lift=lift, lift_wide=lift and options.chooses_model, rewrite=options.chooses_all
        )


@dataclass(frozen=True, eq=False)
class Attempt:
    """``warm`` starts from the variables, and ``resume`` from the last answer."""

    policy: Policy
    warm: bool = False
    resume: bool = False
    reread: bool = False  # trust nothing that was remembered of the problem
    origin: Array | None = None
    tightening: float = 1.0  # multiplies the tolerances
    compact: bool = False  # whether a small problem may take the compact form


@dataclass(frozen=True, eq=False)
class Standing:
    attempt: Attempt
    composite: Composite
    options: Options
    warm_started: bool
    last_stage: Stage | None
    doubt: "Doubt"
    failure: SolverError | None

    @property
    def compact(self) -> bool:
        return self.last_stage is not None and self.last_stage.form == "compact"


class FillsIn(SubproblemFailure):
    """The sparse factor of a Newton step is too dense to be worth making again."""


@dataclass(eq=False)
class Doubt(Exception):
    """Why a point is not called optimal: a level may hide errors, or the user's problem disagrees.

    ``excess`` is the disagreement, as a multiple of what is allowed.
    """

    origin: Array | None = None
    objection: str = ""
    excess: float = 0.0
