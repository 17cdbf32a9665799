"""Terms whose gradients come from JAX or PyTorch. Neither is imported until it is used."""

from collections.abc import Callable
from typing import Any

import cvxpy as cp
import numpy as np

from ..extras import require
from ..linalg.arrays import Array
from .external import named_oracle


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
    jax = require("jax", "jax", "from_jax")

    def value_and_gradient(array: Array) -> tuple[Array, Array]:
        with jax.enable_x64(True):
            value, gradient = jax.value_and_grad(fun)(jax.numpy.asarray(array))
            return np.asarray(value), np.asarray(gradient)

    return named_oracle("from_jax", fun, value_and_gradient, x, smooth)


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
    torch = require("torch", "torch", "from_torch")

    def value_and_gradient(array: Array) -> tuple[Array | float, Array | None]:
        with torch.inference_mode(False), torch.enable_grad():
            tensor = torch.tensor(array, dtype=torch.float64, requires_grad=True)
            value = fun(tensor)
            if torch.as_tensor(value).isposinf().all():
                return np.inf, None
            if not (torch.is_tensor(value) and value.requires_grad):
                raise TypeError("the result must be a tensor computed from the argument by torch")
            (gradient,) = torch.autograd.grad(value, tensor)
        return value.detach().cpu().numpy(), gradient.numpy()

    return named_oracle("from_torch", fun, value_and_gradient, x, smooth)
