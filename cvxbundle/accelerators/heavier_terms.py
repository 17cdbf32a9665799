"""Path following for a light smooth matrix term, whose domain has a curved edge.

Newton steps that reach that edge early must creep along it. So when a step is cut far back, such
terms get a larger weight, which falls to their own as full steps return.
"""

from ..functions.composite import Composite
from ..functions.determinants import MatrixTerm
from ..functions.smooth import Point
from ..functions.terms import ClosedFormTerm
from ..linalg.arrays import Array

# A step that is cut by more than the first factor raises the weights, so as to leave the second.
HARMFUL_CUT, HARMLESS_CUT = 8, 4
LIGHTENING = 5  # of the weights, after a full step near the path


class HeavierTerms:
    """Each of those terms of f counts ``factor`` times."""

    def __init__(self, composite: Composite) -> None:
        forms = enumerate(composite.f.closed_forms)
        self._places = {term: place for place, term in forms if isinstance(term, MatrixTerm)}
        self.factor = self._in_hessian = 1.0

    def adapt(self, point: Point, cut: float, decrement: float) -> float:
        """After a step to that point. Return about how far its weights have moved the value."""
        last, worth, mu = self.factor, 0.0, 0.0
        for term, value, _ in self._evaluated(point):
            # Each eigenvalue is as a pair is. Newton's method converges from a decrement of mu.
            each = float(term.weights[0]) if term.sides is None else value / len(term.base)
            worth, mu = worth + each * len(term.base), mu + last * each
        if self._places and cut > HARMFUL_CUT:
            self.factor *= cut / HARMLESS_CUT
        elif cut == 1 and decrement <= mu:
            self.factor = max(1.0, last / LIGHTENING)
        # With the last weight's curvature, a step follows the path and does not overshoot it.
        self._in_hessian = max(last, self.factor)
        return (last - 1) * worth

    def weights(self, term: ClosedFormTerm, weights: Array) -> Array:
        """For the Hessian."""
        return self._in_hessian * weights if term in self._places else weights

    def _evaluated(self, point: Point) -> list[tuple[MatrixTerm, float, Array]]:
        terms = self._places.items() if self.factor > 1 else ()
        return [(term, *term.evaluate(point.arguments[place])[::2]) for term, place in terms]

    def added_slope(self, point: Point) -> Array | float:
        slopes = (term.argument.linear.adjoint(own) for term, _, own in self._evaluated(point))
        return (self.factor - 1) * sum(slopes, 0.0)

    def added_excess(self, old: Point, new: Point) -> float:
        """Over their tangent at the old point."""
        total = 0.0
        pairs = zip(self._evaluated(old), self._evaluated(new), strict=True)
        for (term, before, slopes), (_, after, _) in pairs:
            total += after - before - float(slopes @ (term.argument.linear @ (new.x - old.x)))
        return (self.factor - 1) * total
