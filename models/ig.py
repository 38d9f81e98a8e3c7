"""IG: the paper's inverse-gamma prior."""

from __future__ import annotations

from typing import Any, ClassVar

from countshrink.models.hyperpriors import Hyperprior
from countshrink.models.ops import NUMPY, Ops
from countshrink.models.prior import Params, Prior


def log_inverse_gamma(t: Any, shape: Any, xp: Ops) -> Any:
    """The log density of ``log u`` for ``u ~ IG(shape, shape)``."""
    # Below -600 the density is zero in any case, and the exponential would overflow.
    t = xp.maximum(t, -600.0)
    return shape * (xp.log(shape) - 1) - xp.gammaln(shape) - shape * (t + xp.expm1(-t))


class IG(Prior):
    """``u ~ IG(gamma, gamma)``. It shrinks well, and large counts keep a bias of ``-gamma``."""

    name = "ig"
    defaults: ClassVar = {"gamma": Hyperprior("LogUniform", 0.1, 1e6)}
    paper: ClassVar = {"gamma": Hyperprior("Uniform", 0.001, 150)}
    samplers = ("collapsed", "gibbs", "nuts")

    def log_density(self, t: Any, p: Params, xp: Ops = NUMPY) -> Any:
        return log_inverse_gamma(t, p["gamma"], xp)

    def tail_index(self, p: Params) -> Any:
        return -1 - p["gamma"]
