"""The options of a solve, checked before any work is done."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, fields
from difflib import get_close_matches
from numbers import Integral, Real
from typing import Any

import cvxpy as cp
import numpy as np

from .methods.bundle import FIXED_SIZES, MODELS
from .result import Iterate
from .subproblems.backend import knows_setting

METHODS = ("bundle", "BDA", "BDA-P", "BDA-D", "BMM", "BMM-P", "BMM-D")
SOLVERS = ("CLARABEL", "OSQP")
CHOICES = {
    "method": METHODS,
    "solver": SOLVERS,
    "primal_model": MODELS,
    "dual_model": MODELS,
    "subproblem": ("auto", "reduced", "full"),
}
# CVXPY keywords that ask for another kind of problem, and those that steer only its compiler.
UNSUPPORTED = ("qcp", "nlp", "requires_grad")
HARMLESS = ("ignore_dpp", "canon_backend", "bibtex")
# What other solvers call our options.
SYNONYMS = {
    "max_iters": "max_iter",
    "maxiter": "max_iter",
    "tol": "eps_rel",
    **dict.fromkeys(("eps", "abstol", "reltol", "feastol"), "eps_rel"),
    "bundle_size": "primal_bundle_size",
    "timeout": "time_limit",
}
PRIMAL_OPTIONS = {
    "primal_model": "dual_model",
    "primal_bundle_size": "dual_bundle_size",
    "f_lower_bound": "dual_upper_bound",
    "c_p": "c_d",
}


@dataclass(frozen=True)
class Options:
    """See ``cvxbundle.solve``. None leaves the choice to the package."""

    method: str = "bundle"
    solver: str | None = None
    solver_options: Mapping[str, Any] | None = None
    primal_model: str | None = None
    dual_model: str | None = None
    primal_bundle_size: int | None = None
    dual_bundle_size: int | None = None
    f_lower_bound: float | None = None
    dual_upper_bound: float | None = None
    c_p: float | None = None
    c_d: float | None = None
    rho: float | None = None
    adaptive: bool = True
    subproblem: str = "auto"
    split: bool | tuple[int, ...] | None = None  # a tuple has ids of Variables or constraints
    eps_abs: float = 1e-9
    eps_rel: float = 1e-6
    max_iter: int = 10_000
    time_limit: float = np.inf
    warm_start: bool | None = None
    verbose: bool = False
    solver_verbose: bool = False
    enforce_dpp: bool = False
    gp: bool = False
    progress: bool = False
    callback: Callable[[Iterate], Any] | None = None

    @property
    def augmented(self) -> bool:
        return not self.method.startswith("BDA")

    @property
    def warm(self) -> bool:
        return self.adaptive if self.warm_start is None else self.warm_start

    @property
    def exact_primal(self) -> bool:
        return self.method.endswith("-D")

    @property
    def plain_dual(self) -> bool:
        return self.method.endswith("-P")

    @property
    def chooses_all(self) -> bool:
        """Whether nothing of the method is named, so that the package may also rewrite h."""
        named = (self.c_p, self.c_d, self.rho, self.dual_model, self.dual_bundle_size)
        return self.chooses_model and self.subproblem == "auto" and not any(named)

    @property
    def chooses_model(self) -> bool:
        """Whether the package is free to model f as it sees fit."""
        named = any(getattr(self, name) is not None for name in PRIMAL_OPTIONS if name != "c_p")
        return self.method == "bundle" and self.adaptive and not named


def _nearest(word: str, choices: Iterable[str]) -> str:
    lowered = {choice.lower(): choice for choice in choices}
    return lowered[get_close_matches(word.lower(), lowered, n=1, cutoff=0)[0]]


def _choice(name: str, value: Any) -> str:
    choices = CHOICES[name]
    for choice in choices:
        if isinstance(value, str) and value.lower() == choice.lower():
            return choice
    raise ValueError(
        f"{name}={value!r} is not one of {', '.join(choices)}. "
        f"Did you mean {_nearest(str(value), choices)!r}?"
    )


def _checked(name: str, value: Any) -> Any:
    if name in CHOICES:
        return _choice(name, value)
    number = isinstance(value, Real) and not isinstance(value, bool)
    convert: Callable[[Any], Any] = float
    if name in ("primal_bundle_size", "dual_bundle_size", "max_iter"):
        whole = number and (isinstance(value, Integral) or float(value).is_integer())
        valid, wanted, convert = whole and value >= 1, "a whole number, at least 1", int
    elif name in ("c_p", "c_d", "rho"):
        valid, wanted = number and 0 < value < np.inf, "a positive finite number"
    elif name in ("eps_abs", "eps_rel"):
        valid, wanted = number and 0 <= value < np.inf, "a finite number, at least 0"
    elif name == "time_limit":
        valid, wanted = number and value > 0, "a positive number of seconds"
    elif name in ("f_lower_bound", "dual_upper_bound"):
        valid, wanted = number and np.isfinite(float(value)), "a finite number"
    elif name == "solver_options":
        valid, wanted, convert = isinstance(value, Mapping), "a dict of the solver's settings", dict
    elif name == "split" and not isinstance(value, bool | np.bool_):
        items = value if isinstance(value, list | tuple) else [value]
        kinds = cp.Variable, cp.Constraint
        valid = len(items) > 0 and any(all(isinstance(i, kind) for i in items) for kind in kinds)
        wanted = "True, False, a list of Variables or a list of constraints"
        convert = lambda _: tuple(item.id for item in items)  # noqa: E731
    elif name == "callback":
        valid, wanted, convert = callable(value), "a function of one argument", lambda same: same
    else:
        valid = isinstance(value, Integral | np.bool_) and value in (0, 1)
        wanted, convert = "True or False", bool
    if not valid:
        raise ValueError(f"{name} must be {wanted}, not {value!r}.")
    return convert(value)


def _is_setting(solver: Any, name: str) -> bool:
    """Whether it is one of a named solver's settings, which CVXPY takes as keywords."""
    return solver is not None and knows_setting(_choice("solver", solver), name)


def parse_options(given: Mapping[str, Any]) -> Options:
    names = [field.name for field in fields(Options)]
    values, settings = {}, {}
    for name, value in given.items():
        if name in UNSUPPORTED and value:
            raise ValueError(
                f"{name}=True is not supported: bundle methods solve continuous DCP problems and "
                f"do not differentiate through them. Drop method= to use {name} with CVXPY itself."
            )
        if name not in (*names, *UNSUPPORTED, *HARMLESS):
            if name not in SYNONYMS and _is_setting(given.get("solver"), name):
                settings[name] = value
                continue
            nearest = SYNONYMS.get(name) or _nearest(name, names)
            raise TypeError(
                f"Unknown option {name!r}. Did you mean {nearest!r}? "
                "Settings of OSQP or Clarabel need that solver's name in solver=."
            )
        if name in names and value is not None:
            values[name] = _checked(name, value)
    if settings:
        values["solver_options"] = settings | values.get("solver_options", {})
    options = Options(**values)
    _check_method(options)
    _check_model(options, "primal_model", "primal_bundle_size", "f_lower_bound")
    _check_model(options, "dual_model", "dual_bundle_size", "dual_upper_bound")
    return options


def _check_method(options: Options) -> None:
    method, unusable = options.method, {}
    family = method.partition("-")[0]
    if options.split and not options.chooses_all:
        raise ValueError(
            "split chooses its own method, model and steps. Drop those options, or split."
        )
    if options.exact_primal:
        for name, twin in PRIMAL_OPTIONS.items():
            unusable[name] = f"it keeps f exact. Did you mean {twin}, or method={family!r}?"
        if options.subproblem == "reduced":
            raise ValueError(
                f"{method} cannot use subproblem='reduced': it keeps f exact, so it has no cuts "
                f"to reduce to. Use subproblem='full', or method={family!r}."
            )
    if options.plain_dual:
        for twin, name in PRIMAL_OPTIONS.items():
            unusable[name] = f"it has no dual bundle. Did you mean {twin}, or method={family!r}?"
        unusable["c_d"] = "its dual step is rho. Did you mean rho?"
        if not options.augmented:
            del unusable["c_d"]
    if not options.augmented:
        unusable["rho"] = "it has no augmented term. Did you mean c_d, or method='BMM'?"
    for name, reason in unusable.items():
        if getattr(options, name) is not None:
            raise ValueError(f"{method} cannot use {name}: {reason}")


def _check_model(options: Options, model_name: str, size_name: str, bound_name: str) -> None:
    model, size = getattr(options, model_name), getattr(options, size_name)
    fixed_size = FIXED_SIZES.get(model)
    if fixed_size and size not in (None, fixed_size):
        raise ValueError(
            f"{model_name}={model!r} cannot use {size_name}={size}: it always keeps {fixed_size}. "
            f"Did you mean {model_name}='cutting-plane'?"
        )
    if getattr(options, bound_name) is not None and "polyak" not in (model or ""):
        raise ValueError(
            f"Only the Polyak models use {bound_name}. "
            f"Did you mean to set {model_name}='polyak-cutting-plane'?"
        )
