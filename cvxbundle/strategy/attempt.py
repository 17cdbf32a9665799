"""One pass through the planned methods: how it reads the model, and how it starts."""

from dataclasses import dataclass

from ..linalg.arrays import Array
from ..options import Options

MOST_REFINEMENTS = 4  # of aggregated kinks, after which only ties are merged


@dataclass(frozen=True)
class Policy:
    """What the chosen method lets the decomposition do."""

    lift: bool = True  # add variables for nonsmooth functions of an affine argument
    lift_wide: bool = True  # and for the short argument of a loss with very many features
    quadratic_only: bool = False  # leave every other smooth term in h
    rewrite: bool = True  # add epigraph variables and nonlinear rows, so that more methods apply
    nonsmooth: bool = False  # model every Python function as if it had kinks
    cones: bool = False  # make norms and balls cones, for the interior-point method
    outside_domains: bool = False  # give each logarithm its own variable, so any x is a start
    # Into scenarios or blocks: None where that pays; or the ids of the first stage, or of the ties.
    split: bool | tuple[int, ...] | None = None
    exact_near: tuple[tuple[float, ...], ...] = ()  # points at which no kinks may be aggregated

    @staticmethod
    def of(options: Options) -> "Policy":
        lift = options.adaptive and options.augmented
        split = options.split if options.split is not None or options.chooses_all else False
        return Policy(
            lift, lift and options.chooses_model, rewrite=options.chooses_all, split=split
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
    whole: bool = False  # whether the problem may go to Clarabel as one subproblem
    only_whole: bool = False  # whether it does so whatever that costs
    only_cuts: bool = False  # whether it goes to the reduced form whatever that costs
    admm: bool = False  # whether ADMM may take its matrix terms
    first_order: bool = True  # whether cuts or SCS are worth a try, as they are until ADMM stalls
    simplex: bool = False  # whether HiGHS may take that subproblem, if it is a suitable LP
