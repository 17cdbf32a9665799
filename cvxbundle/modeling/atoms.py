"""The classes of CVXPY's atoms, each found from an instance.

A name such as ``cp.huber`` is a class in one version of CVXPY and a function in the next.
"""

from inspect import signature
from typing import Any

import cvxpy as cp
import numpy as np

_x = cp.Variable(3, nonneg=True)

Abs: Any = type(cp.abs(_x))
Cumsum: Any = type(cp.cumsum(_x))
Entr: Any = type(cp.entr(_x))
Exp: Any = type(cp.exp(_x))
Huber: Any = type(cp.huber(_x))
KlDiv: Any = type(cp.kl_div(_x, _x))
Log: Any = type(cp.log(_x))
Log1p: Any = type(cp.log1p(_x))
Logistic: Any = type(cp.logistic(_x))
LogSumExp: Any = type(cp.log_sum_exp(_x))
Maximum: Any = type(cp.maximum(_x, 0))
Minimum: Any = type(cp.minimum(_x, 0))
Multiply: Any = type(cp.multiply(_x, 2))
Norm1: Any = type(cp.norm1(_x))
NormInf: Any = type(cp.norm_inf(_x))
QuadOverLin: Any = type(cp.quad_over_lin(_x, 1))
RelEntr: Any = type(cp.rel_entr(_x, _x))


Convolve: Any = type(cp.convolve(np.ones(2), _x))
Max: Any = type(cp.max(_x))
Min: Any = type(cp.min(_x))
Reshape: Any = type(cp.reshape(_x, (3, 1), order="F"))
SumLargest: Any = type(cp.sum_largest(_x, 2))


_X = cp.Variable((2, 2), symmetric=True)

LambdaMax: Any = type(cp.lambda_max(_X))
LogDet: Any = type(cp.log_det(_X))
MatrixFrac: Any = type(cp.matrix_frac(np.ones(2), _X))
NuclearNorm: Any = type(cp.normNuc(_X))
SigmaMax: Any = type(cp.sigma_max(_X))
TraceOfInverse: Any = type(cp.tr_inv(_X))
SMOOTH_OF_MATRICES = LogDet, MatrixFrac, TraceOfInverse


class _Absent:
    """For what CVXPY has only from 1.10 on."""


HuberPerspective: Any = (
    type(cp.huber(_x, t=1)) if "t" in signature(cp.huber).parameters else _Absent
)
RotatedCone: Any = getattr(cp, "RSOC", _Absent)
