"""EH: the paper's extremely heavy-tailed prior."""

from __future__ import annotations

from typing import Any, ClassVar

from countshrink.models.hyperpriors import Hyperprior
from countshrink.models.ops import NUMPY, Ops
from countshrink.models.prior import Params, Prior


def log_eh(t: Any, gamma: Any, xp: Ops) -> Any:
    """The log density of ``log u`` for ``u ~ EH(gamma)``."""
    return xp.log(gamma) - xp.softplus(-t) - (1 + gamma) * xp.log1p(xp.softplus(t))


class EH(Prior):
    """``P(u > x) = (1 + log(1 + x))^-gamma``. Exactly tail-robust, but it hardly shrinks."""

    name = "eh"
    defaults: ClassVar = {"gamma": Hyperprior("LogNormal", 1, 1.5)}
    paper: ClassVar = {"gamma": Hyperprior("Gamma", 1, 1)}
    samplers = ("collapsed", "gibbs", "nuts")

    def log_density(self, t: Any, p: Params, xp: Ops = NUMPY) -> Any:
        return log_eh(t, p["gamma"], xp)

    def center(self, p: Params, xp: Ops = NUMPY) -> Any:
        return -xp.log(p["gamma"])

    def tail_index(self, p: Params) -> Any:
        return -1.0
