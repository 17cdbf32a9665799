"""BDA-D on the prices of the rows that tie many blocks: the proximal bundle method on the dual."""

from ..functions.primal import Primal
from ..linalg.arrays import Array
from ..linalg.equilibration import Equilibration
from ..methods.iteration import Iteration
from ..verdicts.price_criteria import PriceCriteria
from .assembly import plain_iteration
from .context import Context
from .method import Parts
from .nonsmooth import OracleWatch, ProximalBundle, first_probe
from .starts import Start
from .watch import Leave

PATIENCE = 30, 1  # rounds, and rounds for each price, in which the gap must fall


class DualBundle(ProximalBundle):
    algorithm = "dual bundle"

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self.name = "BDA-D"

    def __str__(self) -> str:
        return f"{self.name} keeps a model of the dual function: a few rows tie many blocks"

    @property
    def primal(self) -> Primal:
        assert self.composite.primal
        return self.composite.primal

    def is_allowed(self) -> bool:
        return self.composite.primal is not None

    @property
    def patience(self) -> float:
        return PATIENCE[0] + PATIENCE[1] * int(self.steps.model.read.sum())

    def start(self, guess: Array | None, v: Array) -> Start:
        kept, self.primal.bundle = self.primal.bundle if guess is not None else None, None
        guess = self.primal.first_prices(self.context.backend) if guess is None else guess
        return self.start_at(first_probe(self.composite, guess), v, [kept] if kept else ())

    def remember(self, view: object) -> None:
        if (answer := self.context.monitor.answer) and answer.passes:
            self.primal.bundle = self.steps.model.bundles[0][1]

    def assemble(self, start: Start) -> Parts:
        iteration = plain_iteration(self, start, self.steps, self.steps.form)
        criteria = PriceCriteria(iteration, self.steps, self.context.audit, self.primal)
        return Parts(self._view(start, iteration), criteria, _PriceWatch(self, iteration))


class _PriceWatch(OracleWatch):
    def __init__(self, method: DualBundle, iteration: Iteration) -> None:
        super().__init__(method, iteration)
        self._primal = method.primal

    def check_growth(self, scales: Equilibration) -> None:
        try:
            super().check_growth(scales)
        except Leave:
            self._primal.stop_if_infeasible(self._steps.centre.point.x)
            raise

    def stop_if_infeasible(self) -> None:
        """If no prices are feasible, the whole problem shows whether it is unbounded."""
