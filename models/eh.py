"""EH: the paper's extremely heavy-tailed prior."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from countshrink.common.arrays import Array
from countshrink.models.hyperpriors import ANY_SHAPE, Hyperprior
from countshrink.models.ops import NUMPY, Ops, undo_softplus
from countshrink.models.prior import Form, Params, Prior

if TYPE_CHECKING:
    import pymc as pm


def log_eh(t: Any, gamma: Any, xp: Ops) -> Any:
    """The log density of ``log u`` for ``u ~ EH(gamma)``."""
    return xp.log(gamma) - xp.softplus(-t) - (1 + gamma) * xp.log1p(xp.softplus(t))


def _at_hazard(hazard: Any, gamma: Any, xp: Ops) -> Any:
    """The ``log u`` that EH passes with probability ``exp(-hazard)``."""
    # With a small gamma even log u can overflow.
    log1p_u = xp.expm1(xp.minimum(hazard / gamma, 600.0))
    return undo_softplus(log1p_u, xp)


def eh_form(gamma: Any, xp: Ops) -> Form:
    """EH's quantile function, from a standard normal."""

    def log_u(z: Any) -> Any:
        tail = xp.maximum(xp.erfc(xp.abs(z) / np.sqrt(2)) / 2, 1e-300)
        return _at_hazard(xp.where(z < 0, -xp.log1p(-tail), -xp.log(tail)), gamma, xp)

    def inverse(t: Any) -> Any:
        hazard = gamma * xp.log1p(xp.softplus(t))
        tail = xp.maximum(xp.minimum(xp.exp(-hazard), -xp.expm1(-hazard)), 1e-300)
        return xp.where(hazard < np.log(2), 1, -1) * xp.ndtri(tail)

    return Form(
        log_u,
        inverse,
        lambda z: -0.5 * (z**2 + np.log(2 * np.pi)) - log_eh(log_u(z), gamma, xp),
        exact=True,
    )


class EH(Prior):
    """The extremely heavy-tailed prior. It is exactly tail-robust, but it hardly shrinks.

    The density, from section 3.1 of Hamura, Irie and Sugasawa (arXiv 1907.01333), is::

        π(u) = gamma / (1 + u) * (1 + log(1 + u))^-(1 + gamma),    u > 0

    :class:`LogEH` is its PyMC distribution.

    Examples
    --------
    >>> other = cs.Model.from_counts(model.counts, prior=cs.EH(gamma=1))
    """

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

    def quantile(self, level: Any, p: Params, xp: Ops = NUMPY) -> Any:
        return xp.where(level < 1, _at_hazard(-xp.log1p(-level), p["gamma"], xp), np.inf)

    def draw(self, rng: np.random.Generator, p: Params, size: tuple[int, ...]) -> Any:
        return eh_form(p["gamma"], NUMPY).log_u(rng.standard_normal(size))

    def tail_index(self, p: Params) -> Any:
        return -1.0


class LogEH:
    """The distribution of ``t = log u`` for ``u ~ EH(gamma)``, as a ``pm.CustomDist``.

    It is declared on the log, since ``u`` itself often exceeds double precision::

        p(t) = gamma * e^t / (1 + e^t) * (1 + log(1 + e^t))^-(1 + gamma),    any real t
        P(log u > t) = (1 + log(1 + e^t))^-gamma

    It has ``logp``, ``logcdf`` and ``icdf``, so ``pm.Truncated`` and ``pm.Censored`` take it.

    Parameters
    ----------
    name
        The variable's name.
    gamma
        Positive. The smaller it is, the heavier the tail. ``u`` has no mean for any value.
    **kwargs
        As for any PyMC distribution.

    Examples
    --------
    >>> with pm.Model(coords={"unit": range(100)}):
    ...     log_u = cs.LogEH("log_u", pm.Gamma("gamma", 1, 1), dims="unit")
    """

    def __new__(cls, name: str, gamma: Any, **kwargs: Any) -> Any:
        import pymc as pm

        from countshrink.models.pymc.local_scale import LocalScale
        from countshrink.models.pymc.tensors import as_double

        log_u = LocalScale(EH(), "gamma")
        variable = pm.CustomDist(
            name,
            as_double(gamma),
            logp=log_u.logp,  # EH.log_density, with a check of the parameters
            logcdf=log_u.logcdf,
            random=log_u.random,
            support_point=log_u.support_point,
            class_name="LogEH",
            **kwargs,
        )
        return log_u.with_icdf(variable)

    @classmethod
    def dist(cls, gamma: Any, **kwargs: Any) -> Any:
        """The same distribution, outside any model."""
        from countshrink.models.pymc.local_scale import LocalScale

        return LocalScale(EH(), "gamma").dist(gamma, **kwargs)


def pymc_model(y: Array, exposure: Array, X: Array) -> pm.Model:
    """The paper's EH model, written out. ``Model.pymc()`` builds the same density.

    That is under ``hyperpriors="paper"``. It adds labels, scales for NUTS and guards on overflow.
    """
    import pymc as pm

    with pm.Model() as model:
        exposure = pm.Data("exposure", exposure)
        X = pm.Data("X", X)
        alpha = pm.Gamma("alpha", 1, 1)
        beta = pm.Gamma("beta", 1, 1)
        gamma = pm.Gamma("gamma", 1, 1)
        coef = pm.Normal("coef", 0, 10, shape=X.shape[1])
        log_u = LogEH("log_u", gamma, shape=len(y))
        lam = pm.Gamma("lam", alpha, beta / pm.math.exp(log_u))
        rate = pm.Deterministic("rate", lam * pm.math.exp(X @ coef))
        pm.Poisson("y", rate * exposure, observed=y)
    return model
