"""One set of mathematical functions for NumPy and PyTensor, so that a density is written once."""

from __future__ import annotations

from functools import cache
from types import SimpleNamespace
from typing import Any

import numpy as np
from scipy import special

Ops = SimpleNamespace

_SHARED = "abs arcsinh clip cosh cumsum exp expm1 log log1p maximum minimum sinh sqrt tanh where"

NUMPY = Ops(
    **{name: getattr(np, name) for name in _SHARED.split()},
    asarray=np.asarray,
    erfc=special.erfc,
    gammaln=special.gammaln,
    logaddexp=np.logaddexp,
    logsumexp=special.logsumexp,
    ndtri=special.ndtri,
    sigmoid=special.expit,
    softplus=lambda x: np.maximum(x, 0.0) + np.log1p(np.exp(-np.abs(x))),
)


@cache
def pytensor_ops() -> Ops:
    """The same functions on PyTensor variables."""
    import pytensor.tensor as pt
    from pytensor.gradient import disconnected_grad

    def logaddexp(a: Any, b: Any) -> Any:
        # PyTensor's own is stable only after a rewrite, which its gradient does not get.
        top = disconnected_grad(pt.maximum(pt.maximum(a, b), np.array(-1e300)))
        return top + pt.log(pt.exp(a - top) + pt.exp(b - top))

    special_names = ["erfc", "gammaln", "logsumexp", "sigmoid", "softplus"]
    return Ops(
        **{name: getattr(pt, name) for name in _SHARED.split() + special_names},
        asarray=pt.as_tensor_variable,
        logaddexp=logaddexp,
        ndtri=lambda p: -np.sqrt(2) * pt.erfcinv(2 * p),
    )


def undo_softplus(y: Any, xp: Ops = NUMPY) -> Any:
    """The inverse of ``log(1 + exp(x))``."""
    return y + xp.log(-xp.expm1(-y))


def trigamma(x: Any) -> Any:
    """The variance of the log of a gamma variate with this shape, to a relative 1e-6."""
    r = 1 / (x + 4)
    series = r + r**2 / 2 + r**3 / 6 - r**5 / 30 + r**7 / 42
    return series + sum(1 / (x + k) ** 2 for k in range(4))
