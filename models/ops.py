"""One set of mathematical functions for NumPy and PyTensor, so that a density is written once."""

from __future__ import annotations

from functools import cache
from types import SimpleNamespace

import numpy as np
from scipy import special

Ops = SimpleNamespace

_SHARED = "abs arcsinh clip cosh exp expm1 log log1p logaddexp maximum minimum sinh sqrt tanh where"

NUMPY = Ops(
    **{name: getattr(np, name) for name in _SHARED.split()},
    asarray=np.asarray,
    erfc=special.erfc,
    gammaln=special.gammaln,
    logsumexp=special.logsumexp,
    sigmoid=special.expit,
    softplus=lambda x: np.maximum(x, 0.0) + np.log1p(np.exp(-np.abs(x))),
)


@cache
def pytensor_ops() -> Ops:
    """The same functions on PyTensor variables."""
    import pytensor.tensor as pt

    special_names = ["erfc", "gammaln", "logsumexp", "sigmoid", "softplus"]
    return Ops(
        **{name: getattr(pt, name) for name in _SHARED.split() + special_names},
        asarray=pt.as_tensor_variable,
    )
