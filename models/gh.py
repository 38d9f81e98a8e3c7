"""GH: Datta and Dunson's Gauss hypergeometric prior."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, ClassVar

from countshrink.common.arrays import Array
from countshrink.models.hyperpriors import ANY_SHAPE, Hyperprior
from countshrink.models.ops import NUMPY, Ops
from countshrink.models.panels import Panels
from countshrink.models.prior import Params, Prior
from countshrink.models.tpb import log_tpb

if TYPE_CHECKING:
    import pymc as pm


def _panels(p: Params, xp: Ops) -> Panels:
    gamma, log_beta = (xp.asarray(v)[..., None, None] for v in (p["gamma"], xp.log(p["beta"])))

    def log_kernel(t: Any) -> Any:
        return t / 2 - gamma * xp.softplus(t) + (gamma - 1) * xp.logaddexp(log_beta, t)

    # This far beyond its last bends, the density is exponential to nine digits.
    reach = xp.log1p(gamma) + 21
    left, right = xp.minimum(log_beta, 0.0) - reach, xp.maximum(log_beta, 0.0) + reach
    return Panels(log_kernel, left, right, 0.5, xp)


class GH(Prior):
    """The Gauss hypergeometric prior of Datta and Dunson (2016). Large counts keep a bias of -1/2.

    The density, from table 1 of Hamura, Irie and Sugasawa (arXiv 1907.01333), is::

        π(u) ∝ u^(-1/2) * (1 + u)^-gamma * (beta + u)^(gamma - 1),    u > 0

    :class:`LogGH` is its PyMC distribution.

    The normaliser is by quadrature: ``hyp2f1`` overflows here, and PyTensor's gradient of it fails.

    Examples
    --------
    >>> other = cs.Model.from_counts(model.counts, prior=cs.GH(gamma=1))
    """

    name = "gh"
    default_alpha = ANY_SHAPE
    defaults: ClassVar = {"gamma": Hyperprior("LogNormal", 1, 1)}
    paper: ClassVar = {"gamma": Hyperprior("Gamma", 1, 1)}
    uses_beta = True

    def log_density(self, t: Any, p: Params, xp: Ops = NUMPY) -> Any:
        # u / beta has the three-parameter beta density, with a = b = 1/2 and phi = beta.
        log_beta = xp.log(p["beta"])
        return log_tpb(t - log_beta, 0.5, 0.5, p["gamma"], log_beta, xp)

    def center(self, p: Params, xp: Ops = NUMPY) -> Any:
        return -xp.log(p["gamma"])

    def log_cdf(self, t: Any, p: Params, xp: Ops = NUMPY) -> Any:
        return _panels(p, xp).log_cdf(t)

    def quantile(self, level: Any, p: Params, xp: Ops = NUMPY) -> Any:
        return _panels(p, xp).quantile(level)

    def tail_index(self, p: Params) -> Any:
        return -1.5


class LogGH:
    """The distribution of ``t = log u`` under the GH prior, as a ``pm.CustomDist``.

    Its ``logp`` includes the normaliser, which depends on both parameters::

        p(t) ∝ e^(t/2) * (1 + e^t)^-gamma * (beta + e^t)^(gamma - 1),    any real t

    Its ``logcdf`` and ``icdf`` are by quadrature. ``pm.Truncated`` and ``pm.Censored`` take it.

    Parameters
    ----------
    name
        The variable's name.
    gamma
        Positive. The larger it is, the more small counts are shrunk.
    beta
        Positive: the same ``beta`` as in the rates' ``Gamma(alpha, beta / u)``.
    **kwargs
        As for any PyMC distribution.

    Examples
    --------
    >>> with pm.Model(coords={"unit": range(100)}):
    ...     beta = pm.Gamma("beta", 1, 1)
    ...     log_u = cs.LogGH("log_u", pm.Gamma("gamma", 1, 1), beta, dims="unit")
    """

    def __new__(cls, name: str, gamma: Any, beta: Any, **kwargs: Any) -> Any:
        import pymc as pm

        from countshrink.models.pymc.local_scale import LocalScale
        from countshrink.models.pymc.tensors import as_double

        log_u = LocalScale(GH(), "gamma", "beta")
        variable = pm.CustomDist(
            name,
            as_double(gamma),
            as_double(beta),
            logp=log_u.logp,  # GH.log_density, with a check of the parameters
            logcdf=log_u.logcdf,
            random=log_u.random,
            support_point=log_u.support_point,
            class_name="LogGH",
            **kwargs,
        )
        return log_u.with_icdf(variable)

    @classmethod
    def dist(cls, gamma: Any, beta: Any, **kwargs: Any) -> Any:
        """The same distribution, outside any model."""
        from countshrink.models.pymc.local_scale import LocalScale

        return LocalScale(GH(), "gamma", "beta").dist(gamma, beta, **kwargs)


def pymc_model(y: Array, exposure: Array, X: Array) -> pm.Model:
    """The GH model, written out. ``Model.pymc()`` builds the same density.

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
        log_u = LogGH("log_u", gamma, beta, shape=len(y))
        lam = pm.Gamma("lam", alpha, beta / pm.math.exp(log_u))
        rate = pm.Deterministic("rate", lam * pm.math.exp(X @ coef))
        pm.Poisson("y", rate * exposure, observed=y)
    return model
