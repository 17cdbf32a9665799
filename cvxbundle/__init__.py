"""Primal-dual bundle methods for CVXPY. Importing this adds ``problem.solve(method="bundle")``.

The methods are those of Zhuoqing Zheng, Tao Liu and Xuyang Wu, "Primal-Dual Bundle Methods for
Linear Equality-Constrained Problems". Only the names exported here are public.
"""

from .compare import compare
from .modeling.autodiff import from_jax, from_torch
from .modeling.external import matvec, oracle
from .modeling.sharded import sharded
from .modeling.value_function import value_function
from .result import Result
from .solve import decompose, solve
from .solve import register_methods as _register_methods

__version__ = "0.1.0"
__all__ = [
    "Result",
    "compare",
    "decompose",
    "from_jax",
    "from_torch",
    "matvec",
    "oracle",
    "sharded",
    "solve",
    "value_function",
]

_register_methods()
