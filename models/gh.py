"""GH: Datta and Dunson's Gauss hypergeometric prior."""

from __future__ import annotations

from typing import Any, ClassVar

from countshrink.models.hyperpriors import ANY_SHAPE, Hyperprior
from countshrink.models.ops import NUMPY, Ops
from countshrink.models.prior import Params, Prior
from countshrink.models.tpb import log_tpb


class GH(Prior):
    """``π(u) ∝ u^(-1/2) (1 + u)^-gamma (beta + u)^(gamma-1)``. Large counts keep a bias of -1/2.

    The normaliser is by quadrature: ``hyp2f1`` overflows here, and PyTensor's gradient of it fails.
    """

    name = "gh"
    default_alpha = ANY_SHAPE
    defaults: ClassVar = {"gamma": Hyperprior("LogNormal", 1, 1)}
    paper: ClassVar = {"gamma": Hyperprior("Gamma", 1, 1)}
    uses_beta = True

    def log_density(self, t: Any, p: Params, xp: Ops = NUMPY) -> Any:
        log_beta = xp.log(p["beta"])
        return log_tpb(t - log_beta, 0.5, 0.5, p["gamma"], log_beta, xp)

    def center(self, p: Params, xp: Ops = NUMPY) -> Any:
        return -xp.log(p["gamma"])

    def tail_index(self, p: Params) -> Any:
        return -1.5
