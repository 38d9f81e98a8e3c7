"""EH: the paper's extremely heavy-tailed prior."""

from __future__ import annotations

from typing import Any, ClassVar

import numpy as np
from scipy import special

from countshrink.models.hyperpriors import ANY_SHAPE, Hyperprior
from countshrink.models.ops import NUMPY, Ops
from countshrink.models.prior import Form, Params, Prior


def log_eh(t: Any, gamma: Any, xp: Ops) -> Any:
    """The log density of ``log u`` for ``u ~ EH(gamma)``."""
    return xp.log(gamma) - xp.softplus(-t) - (1 + gamma) * xp.log1p(xp.softplus(t))


def eh_form(gamma: Any, xp: Ops) -> Form:
    """EH's quantile function, from a standard normal."""

    def log_u(z: Any) -> Any:
        tail = xp.maximum(xp.erfc(xp.abs(z) / np.sqrt(2)) / 2, 1e-300)
        hazard = xp.where(z < 0, -xp.log1p(-tail), -xp.log(tail))
        # With a small gamma even log u can overflow.
        log1p_u = xp.expm1(xp.minimum(hazard / gamma, 600.0))
        return log1p_u + xp.log(-xp.expm1(-log1p_u))

    return Form(
        log_u,
        lambda t: -special.ndtri_exp(-gamma * np.log1p(NUMPY.softplus(t))),
        lambda z: -0.5 * (z**2 + np.log(2 * np.pi)) - log_eh(log_u(z), gamma, xp),
        exact=True,
    )


class EH(Prior):
    """``P(u > x) = (1 + log(1 + x))^-gamma``. Exactly tail-robust, but it hardly shrinks."""

    name = "eh"
    default_alpha = ANY_SHAPE
    defaults: ClassVar = {"gamma": Hyperprior("LogNormal", 1, 1.5)}
    paper: ClassVar = {"gamma": Hyperprior("Gamma", 1, 1)}

    def log_density(self, t: Any, p: Params, xp: Ops = NUMPY) -> Any:
        return log_eh(t, p["gamma"], xp)

    def center(self, p: Params, xp: Ops = NUMPY) -> Any:
        return -xp.log(p["gamma"])

    def forms(self, p: Params, xp: Ops = NUMPY) -> list[Form]:
        return [eh_form(p["gamma"], xp)]

    def log_cdf(self, t: Any, p: Params, xp: Ops = NUMPY) -> Any:
        return xp.log(-xp.expm1(-p["gamma"] * xp.log1p(xp.softplus(t))))

    def draw(self, rng: np.random.Generator, p: Params, size: tuple[int, ...]) -> Any:
        return eh_form(p["gamma"], NUMPY).log_u(rng.standard_normal(size))

    def tail_index(self, p: Params) -> Any:
        return -1.0
