"""What recognising an atom or a constraint produces. Each part is a function of ``argument``."""

from collections.abc import Callable
from dataclasses import dataclass

from ..functions.groups import Groups
from ..functions.losses import Loss
from ..functions.spectra import Rule, Semidefinite
from ..functions.terms import Term
from ..linalg.affine import Affine
from ..linalg.arrays import Array


@dataclass(frozen=True)
class Owner:
    """Multiplier i of a part, times ``factors[i]``, adds to entry ``entries[i]`` of a dual."""

    constraint_id: int
    entries: Array
    factors: Array
    as_vector: bool = False  # a scalar's dual has shape (1,)
    matrix: bool = False  # the dual is the whole matrix of a semidefinite cone
    cone: Callable[[Array, Array], Array] | None = None  # makes a cone's dual from x and those sums


@dataclass(frozen=True)
class Linear:
    argument: Affine
    weights: Array


@dataclass(frozen=True)
class Losses:
    argument: Affine
    weights: Array
    loss: Loss


@dataclass(frozen=True)
class Kinks:
    """``below @ neg(argument) + above @ pos(argument)``."""

    argument: Affine
    below: Array
    above: Array


@dataclass(frozen=True)
class Nonpositive:
    """``argument <= 0``."""

    argument: Affine
    owner: Owner | None = None


@dataclass(frozen=True)
class Grouped:
    """Norms or balls, one for each ``len(sizes)``-th of the argument."""

    argument: Affine
    kind: type[Groups]
    sizes: Array
    owner: Owner | None = None


@dataclass(frozen=True)
class Spectra(Grouped):
    """A function of the spectrum of the one matrix whose entries are the argument."""

    rule: Rule = Semidefinite()
    shape: tuple[int, int] = (0, 0)


@dataclass(frozen=True)
class Peaks:
    """``weights @`` the largest entry in each ``len(weights)``-th of the argument.

    With ``norms``, the entries are the Euclidean norms of so many equal parts of it.
    """

    argument: Affine
    weights: Array
    norms: int = 0


@dataclass(frozen=True)
class Largest:
    """The same for the sum of the ``count`` largest entries, which need not be a whole number."""

    argument: Affine
    weights: Array
    count: float


RewrittenPart = Peaks | Largest
ProxPart = Kinks | Nonpositive | Grouped
Part = Linear | Losses | Term | ProxPart | RewrittenPart
