"""The curvature that a Newton step on the central path gives to the smooth terms."""

from collections.abc import Iterable

import numpy as np

from ..functions.ratios import Ratios
from ..functions.secants import Secants, slopes_of
from ..functions.terms import ClosedFormTerm, LossTerm
from ..linalg.arrays import Array, DiagonalPlusLowRank, Form

EASING = 4  # of the damping, after a step that was not cut back
FIRST_CUT = 2  # a step cut by no more than this only keeps the damping from falling


class Damping:
    """Secants in place of second derivatives, and a ``share`` of curvature where there is none."""

    def __init__(self, share: float = 0.0) -> None:
        self.share, self._least = share, 0.0
        self.restart(central=False)

    def restart(self, *, central: bool) -> None:
        """Forget the predicted slopes."""
        self._central, self._secants = central, dict[ClosedFormTerm, Secants]()
        self._ratios = dict[ClosedFormTerm, Ratios]()
        self._known = dict[ClosedFormTerm, tuple[Array, Array]]()

    @property
    def has_vanishing_pairs(self) -> bool:
        return any(ratios.vanish for ratios in self._ratios.values())

    def follow(self, relative_gap: float) -> None:
        self.share = min(1.0, max(relative_gap, self._least))

    def adapt(self, cut: float) -> None:
        """Levenberg and Marquardt: a step cut by that factor raises it, and any other eases it."""
        self._least = self.share * cut / FIRST_CUT if cut > 1 else self._least / EASING

    def hessian(self, term: ClosedFormTerm, z: Array, weights: Array) -> DiagonalPlusLowRank | Form:
        if term in self._ratios:
            return term.inner_hessian(self._ratios[term].anchor(z), weights)
        if not (self.share and isinstance(term, LossTerm)):
            return term.inner_hessian(z, weights)
        return term.loss.damped_hessian(z, weights, self.share, self._curvature(term, z))

    def slope_errors(self, terms: Iterable[tuple[ClosedFormTerm, Array, Array]]) -> Array | float:
        """What the model of the perspectives among those adds to the gradient."""
        errors = (
            term.argument.linear.adjoint(self._ratios[term].slope_errors(z, weights))
            for term, z, weights in terms
            if term in self._ratios
        )
        return sum(errors, 0.0) if self._ratios else 0.0

    def _curvature(self, term: LossTerm, z: Array) -> Array:
        if term not in self._secants and (slopes := slopes_of(term.loss)):
            self._secants[term] = Secants(term.loss, slopes, z, central=self._central)
        if term not in self._known or self._known[term][0] is not z:
            secants = self._secants.get(term)
            self._known[term] = z, secants.at(z) if secants else term.loss.curvature(z)
        return self._known[term][1]

    def predict(
        self, term: ClosedFormTerm, z: Array, change: Array, lengths: tuple[float, float]
    ) -> None:
        """A term's slopes after a step, of which the whole would so change its argument.

        The ``lengths`` are those to the boundary, and of the step itself.
        """
        if secants := self._secants.get(term):
            hessian = self.hessian(term, z, np.ones(len(term.weights)))
            secants.advance(term.summands(z)[1] + hessian @ change, lengths[0])
        if isinstance(term, LossTerm) and term.loss.perspective:
            self._ratios.setdefault(term, Ratios(term.loss, z)).advance(z, change, lengths[1])
        self._known.pop(term, None)
