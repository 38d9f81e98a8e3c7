"""IG: the paper's inverse-gamma prior."""

from __future__ import annotations

from typing import Any, ClassVar

import numpy as np

from countshrink.models.hyperpriors import FLAT_SPREAD, Hyperprior
from countshrink.models.ops import NUMPY, Ops
from countshrink.models.prior import Form, Params, Prior


def log_inverse_gamma(t: Any, shape: Any, xp: Ops) -> Any:
    """The log density of ``log u`` for ``u ~ IG(shape, shape)``."""
    # Below -600 the density is zero in any case, and the exponential would overflow.
    t = xp.maximum(t, -600.0)
    direct = shape * (xp.log(shape) - 1) - xp.gammaln(shape)
    # For a large shape that difference loses its digits, and Stirling's series has them all.
    series = 0.5 * xp.log(shape / (2 * np.pi)) - 1 / (12 * shape)
    return xp.where(shape < 1e4, direct, series) - shape * (t + xp.expm1(-t))


def inverse_gamma_form(shape: Any, xp: Ops) -> Form:
    """``log u`` less its approximate mean, over its approximate deviation."""
    mean, sd = 0.5 / shape, xp.sqrt(1 / shape + 0.5 / shape**2)
    return Form(lambda z: mean + sd * z, lambda t: (t - mean) / sd, lambda z: xp.log(sd))


def draw_log_gamma(rng: np.random.Generator, shape: Any, size: tuple[int, ...]) -> Any:
    """The log of ``Gamma(shape, 1)`` draws, which themselves underflow for a small shape."""
    return np.log(rng.standard_gamma(shape + 1.0, size)) - rng.standard_exponential(size) / shape


class IG(Prior):
    """``u ~ IG(gamma, gamma)``. It shrinks well, and large counts keep a bias of ``-gamma``."""

    name = "ig"
    defaults: ClassVar = {"gamma": FLAT_SPREAD}
    paper: ClassVar = {"gamma": Hyperprior("Uniform", 0.001, 150)}

    def log_density(self, t: Any, p: Params, xp: Ops = NUMPY) -> Any:
        return log_inverse_gamma(t, p["gamma"], xp)

    def forms(self, p: Params, xp: Ops = NUMPY) -> list[Form]:
        return [inverse_gamma_form(p["gamma"], xp)]

    def draw(self, rng: np.random.Generator, p: Params, size: tuple[int, ...]) -> Any:
        return np.log(p["gamma"]) - draw_log_gamma(rng, p["gamma"], size)

    def tail_index(self, p: Params) -> Any:
        return -1 - p["gamma"]
