"""A stage of a solve, and what it needs of the problem."""

from contextlib import suppress
from dataclasses import dataclass
from math import inf

from cvxpy.error import SolverError

from ..functions.composite import Composite
from ..options import Options
from ..subproblems.encoding import needs_cones

BOXES = "one has kinks, or lies in a constraint"


@dataclass(frozen=True)
class Stage:
    """A model of f and a form of subproblem. With no ``cuts``, f is kept exact."""

    method: str
    form: str
    cuts: int
    reason: str
    budget: float = inf  # the work after which the next stage would have been cheaper
    most_flops: float = inf  # in a sparse factor, past which it leaves at once
    endless: bool = False  # whether it goes on after a stall, though it is not the only stage

    @property
    def public_form(self) -> str:
        """The row-wise subproblem is solved through its dual too."""
        return {"rows": "reduced", "compact": "full"}.get(self.form, self.form)

    def __str__(self) -> str:
        if self.reason == BOXES:
            return f"{self.method} keeps a model for each function: {self.reason}"
        if self.form == "rows":
            return f"{self.method} keeps a row-wise model: {self.reason}"
        model = f"{self.cuts} cut{'s' * (self.cuts > 1)}" if self.cuts else "f exact"
        return f"{self.method} in {self.public_form} form keeps {model}: {self.reason}"

    def soars(self, options: Options) -> bool:
        """Whether rho grows so fast that a few iterations settle the matter."""
        return options.adaptive and options.augmented and (not self.cuts or self.form == "rows")

    def can_run(self, composite: Composite, options: Options) -> bool:
        with suppress(SolverError, ValueError):
            self.check(composite, options)
            return self.form != "full" or options.subproblem != "reduced"
        return False

    def check(self, composite: Composite, options: Options) -> None:
        if composite.cones and options.subproblem == "reduced":
            raise ValueError(
                "subproblem='reduced' needs an h with a prox, and part of this h has none "
                "(print cb.decompose(problem) to see which). Use subproblem='auto'."
            )
        if self.form != "full":
            return
        hidden = [term.name or "matvec" for term in composite.f.terms if not term.explicit]
        if hidden and not self.cuts:
            raise SolverError(
                f"{self.method} needs f in closed form, and {hidden[0]} gives only values and "
                f"products. Use method={self.method[:3]!r} or 'bundle'."
            )
        if not composite.A.explicit:
            raise SolverError(
                f"{self.method} in full form needs A as a matrix, and a constraint holds a matvec. "
                "Use method='bundle' with subproblem='auto', and only terms that have a prox in h."
            )
        if options.solver == "OSQP" and needs_cones(composite, with_f=not self.cuts):
            raise SolverError(
                f"OSQP solves only QPs, and the subproblems of {self.method} need cones here. "
                "Use solver='CLARABEL'."
            )
