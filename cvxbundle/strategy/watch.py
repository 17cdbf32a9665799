"""Watch an iteration for the signs of an infeasible or unbounded problem, or of bad steps."""

from dataclasses import dataclass
from math import inf

import cvxpy as cp
from cvxpy.error import SolverError

from ..accelerators.base import Candidate
from ..functions.composite import Composite
from ..linalg.arrays import largest
from ..linalg.equilibration import Equilibration
from ..methods.iteration import Iteration
from ..methods.steps import LeftDomain
from ..subproblems.backend import SubproblemFailure
from ..subproblems.full import NoSolution
from ..subproblems.memory import fits
from ..verdicts.certificates import Certificates
from .context import Context
from .starts import Start

SUSPICIOUS_SIZE = 1e6  # in equilibrated units
DIVERGED_GROWTH = 1e10  # over the first iterate; fixed steps never come back from there


def _needs_a_cone_program_for_a_ray(composite: Composite) -> bool:
    return bool(composite.prox.implicit) and fits(composite.conic_size(composite.blocks))


@dataclass(eq=False)
class Leave(Exception):
    """End the run of a method as if it had stalled, or have it begin again."""

    restart: Start | None = None


class Watch:
    searches = True  # for certificates, when a subproblem fails
    gives_way = False  # when the iterates grow, to a method that finds certificates sooner

    def __init__(self, context: Context, iteration: Iteration, certificates: Certificates) -> None:
        self.context, self.iteration, self.certificates = context, iteration, certificates
        self._adaptive, self._first_size = context.options.adaptive, 0.0

    def advance(self) -> Candidate | None:
        """The next iterate, or None after a null step."""
        try:
            step = self.iteration.advance()
        except NoSolution as claim:
            self.certificates.stop_if_confirmed(claim.found)
            self.look_for_certificates(ray=True)
            raise
        except (SubproblemFailure, LeftDomain) as failure:
            if self.searches:
                self.look_for_certificates(ray=True)
            if not self._adaptive and (self._first_size or isinstance(failure, LeftDomain)):
                self._report_divergence(str(failure), certain=isinstance(failure, LeftDomain))
            raise
        if (solver := self.context.backend.last_solver) in (cp.SCS, cp.HIGHS):
            self.context.monitor.note(f"{solver} solved the subproblem.")
        if step is None:
            return None
        y = step.y if self._adaptive else self.iteration.v
        cones = step.cone_multipliers, step.cone_slacks
        return Candidate(self.iteration.point, y, *cones, whole=step.whole)

    def check_growth(self, scales: Equilibration) -> None:
        x_size = largest(self.iteration.point.x / scales.columns)
        v_size = largest(self.iteration.v * scales.rows) / scales.objective
        if not self._adaptive:
            self._first_size = self._first_size or max(x_size, v_size, 1.0)
            if not (growth := max(x_size, v_size) / self._first_size) < SUSPICIOUS_SIZE:
                certain = not growth < DIVERGED_GROWTH
                self._report_divergence("The iterates grew without bound.", certain=certain)
        elif max(x_size, v_size) > SUSPICIOUS_SIZE:
            composite = self.context.composite
            # A sum of squares attains its minimum, however far that lies.
            f = composite.f
            attained = f.quadratic and f.lower_bound > -inf and not composite.constraints
            # Along a ray the value falls. After a Newton step with no curvature, it soars.
            value = composite.value(self.iteration.point) - f.constant
            soared = value > SUSPICIOUS_SIZE * scales.objective
            far = x_size > SUSPICIOUS_SIZE and not (attained or soared)
            self.context.monitor.ran_away |= far
            if self.gives_way or (far and _needs_a_cone_program_for_a_ray(composite)):
                raise Leave
            self.look_for_certificates(ray=far)

    def look_for_certificates(self, *, ray: bool) -> None:
        # When A x cannot reach b, v and the weighted residual each tend to a certificate.
        iteration, composite = self.iteration, self.context.composite
        residual = composite.residual(iteration.point.x)
        self.certificates.stop_if_infeasible(iteration.v, iteration.steps.row_weights * residual)
        if ray:
            self.certificates.stop_if_unbounded()

    def _report_divergence(self, symptom: str, *, certain: bool) -> None:
        options, monitor = self.context.options, self.context.monitor
        given = {name: value for name in ("c_p", "c_d") if (value := getattr(options, name))}
        causes = self.context.constants.violations(monitor.method, given, self.iteration.steps.rho)
        if causes or certain:
            raise SolverError(
                f"{monitor.method} diverged at iteration {monitor.iterations}. {symptom} "
                f"{' '.join(causes)} Raise {' and '.join(given) or 'c_p and c_d'}, keep more cuts, "
                "or use adaptive=True."
            )
