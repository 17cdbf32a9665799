"""Terms whose gradients come from JAX or PyTorch. Neither is imported until it is used."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np

from ..extras import require
from ..linalg.arrays import Array, largest
from .external import named_oracle

# Of the argument's size, tried in turn. The last moves a function in single precision.
NUDGES = 1e-15, 1e-12, 1e-9, 1e-6


@dataclass(frozen=True)
class _Differentiated(ABC):
    """A class, and not a closure, so that a problem can be pickled if ``fun`` can."""

    fun: Callable[[Any], Any]

    @abstractmethod
    def value_and_gradient(self, array: Array) -> tuple[Any, Any]: ...

    def __call__(self, array: Array) -> tuple[Any, Any]:
        """Where the chain rule gives 0/0, as for a norm at zero, take a nearby point's cut."""
        value, gradient = self.value_and_gradient(array)
        if not (np.isfinite(value).all() and np.isnan(gradient).any()):
            return value, gradient
        direction = np.random.default_rng(0).uniform(1, 2, array.shape) * (largest(array) or 1.0)
        for nudge in NUDGES:
            near = array + nudge * direction
            height, slope = self.value_and_gradient(near)
            if np.isfinite(height).all() and np.isfinite(slope).all():
                return np.minimum(value, height + np.sum(slope * (array - near))), slope
        return value, gradient


class _Jax(_Differentiated):
    def value_and_gradient(self, array: Array) -> tuple[Array, Array]:
        jax = require("jax", "jax", "from_jax")
        with jax.enable_x64(True):
            value, gradient = jax.value_and_grad(self.fun)(jax.numpy.asarray(array))
            return np.asarray(value), np.asarray(gradient)


class _Torch(_Differentiated):
    def value_and_gradient(self, array: Array) -> tuple[Array | float, Array | None]:
        torch = require("torch", "torch", "from_torch")
        with torch.inference_mode(False), torch.enable_grad():
            tensor = torch.tensor(array, dtype=torch.float64, requires_grad=True)
            value = self.fun(tensor)
            if torch.as_tensor(value).isposinf().all():
                return np.inf, None
            if not (torch.is_tensor(value) and value.requires_grad):
                raise TypeError("the result must be a tensor computed from the argument by torch")
            (gradient,) = torch.autograd.grad(value, tensor)
        return value.detach().cpu().numpy(), gradient.numpy()


def from_jax(fun: Callable[[Any], Any], x: Any, smooth: bool = True) -> cp.Expression:
    """Make a term from a convex JAX function.

    Parameters
    ----------
    fun : callable
        Maps a float64 JAX array with the shape of ``x`` to a scalar. It is not compiled for
        you: pass ``jax.jit(fun)`` for speed. JAX's global precision setting is left alone.
    x : cvxpy.Expression
        Any affine expression.
    smooth : bool
        False if the function has kinks.

    Returns
    -------
    cvxpy.Expression
        A convex scalar, for problems solved with ``method="bundle"``.
    """
    require("jax", "jax", "from_jax")
    return named_oracle("from_jax", fun, _Jax(fun), x, smooth)


def from_torch(fun: Callable[[Any], Any], x: Any, smooth: bool = True) -> cp.Expression:
    """Make a term from a convex PyTorch function.

    Parameters
    ----------
    fun : callable
        Maps a float64 CPU tensor with the shape of ``x`` to a scalar tensor. PyTorch's default
        dtype, and the ``.grad`` of any tensor that ``fun`` uses, are left alone.
    x : cvxpy.Expression
        Any affine expression.
    smooth : bool
        False if the function has kinks.

    Returns
    -------
    cvxpy.Expression
        A convex scalar, for problems solved with ``method="bundle"``.
    """
    require("torch", "torch", "from_torch")
    return named_oracle("from_torch", fun, _Torch(fun), x, smooth)
