"""IG: the paper's inverse-gamma prior."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from countshrink.common.arrays import Array
from countshrink.models.hyperpriors import FLAT_SPREAD, Hyperprior
from countshrink.models.ops import NUMPY, Ops, trigamma
from countshrink.models.prior import Form, Params, Prior

if TYPE_CHECKING:
    import pymc as pm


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
    mean = 0.5 / shape
    sd = xp.sqrt(1 / shape + 0.5 / shape**2)
    return Form(lambda z: mean + sd * z, lambda t: (t - mean) / sd, lambda z: xp.log(sd))


def draw_log_gamma(rng: np.random.Generator, shape: Any, size: tuple[int, ...]) -> Any:
    """The log of ``Gamma(shape, 1)`` draws, which themselves underflow for a small shape."""
    return np.log(rng.standard_gamma(shape + 1.0, size)) - rng.standard_exponential(size) / shape


class IG(Prior):
    """``u ~ IG(gamma, gamma)``. It shrinks well, and large counts keep a bias of ``-gamma``.

    The density, from section 3.1 of Hamura, Irie and Sugasawa (arXiv 1907.01333), is::

        π(u) = gamma^gamma / Γ(gamma) * u^-(1 + gamma) * exp(-gamma / u),    u > 0

    Examples
    --------
    >>> other = cs.Model.from_counts(model.counts, prior=cs.IG(gamma=5))
    """

    name = "ig"
    defaults: ClassVar = {"gamma": FLAT_SPREAD}
    paper: ClassVar = {"gamma": Hyperprior("Uniform", 0.001, 150)}

    def log_density(self, t: Any, p: Params, xp: Ops = NUMPY) -> Any:
        return log_inverse_gamma(t, p["gamma"], xp)

    def forms(self, p: Params, xp: Ops = NUMPY) -> list[Form]:
        return [inverse_gamma_form(p["gamma"], xp)]

    def draw(self, rng: np.random.Generator, p: Params, size: tuple[int, ...]) -> Any:
        return np.log(p["gamma"]) - draw_log_gamma(rng, p["gamma"], size)

    def bulk_variance(self, p: Params, xp: Ops = NUMPY) -> Any:
        return trigamma(p["gamma"])

    def tail_index(self, p: Params) -> Any:
        return -1 - p["gamma"]


def log_ig_dist(gamma: Any, size: Any = None) -> Any:
    """``log u`` as a PyMC distribution, outside any model."""
    import pymc as pm

    def dist(gamma: Any, size: Any) -> Any:
        return pm.math.log(pm.InverseGamma.dist(gamma, gamma, size=size))

    return pm.CustomDist.dist(gamma, dist=dist, size=size)


def pymc_model(y: Array, exposure: Array, X: Array) -> pm.Model:
    """The paper's IG model, written out. ``Model.pymc()`` builds the same density.

    That is under ``hyperpriors="paper"``. It adds labels, scales for NUTS and guards on overflow.
    """
    import pymc as pm

    with pm.Model() as model:
        exposure = pm.Data("exposure", exposure)
        X = pm.Data("X", X)
        alpha = pm.Gamma("alpha", 1, 1)
        beta = pm.Gamma("beta", 1, 1)
        gamma = pm.Uniform("gamma", 0.001, 150)
        coef = pm.Normal("coef", 0, 10, shape=X.shape[1])
        log_u = pm.CustomDist("log_u", gamma, dist=log_ig_dist, shape=len(y))
        lam = pm.Gamma("lam", alpha, beta / pm.math.exp(log_u))
        rate = pm.Deterministic("rate", lam * pm.math.exp(X @ coef))
        pm.Poisson("y", rate * exposure, observed=y)
    return model
