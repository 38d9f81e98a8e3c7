"""IGEH: an inverse-gamma bulk with EH's tail. This prior is ours, not the paper's."""

from __future__ import annotations

from functools import reduce
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from countshrink.common.arrays import Array
from countshrink.models.eh import EH, LogEH, eh_form, log_eh
from countshrink.models.hyperpriors import FLAT_SPREAD, Hyperprior
from countshrink.models.ig import IG, inverse_gamma_form, log_ig_dist, log_inverse_gamma
from countshrink.models.ops import NUMPY, Ops, trigamma
from countshrink.models.prior import Component, Form, Params, Prior

if TYPE_CHECKING:
    import pymc as pm


class IGEH(Prior):
    """``u ~ (1 - w) IG(gamma, gamma) + w EH(1)``: shrinks as IG does, with EH's tail.

    ``w`` is the share of units in the tail, which :meth:`Fit.outliers` lists.

    Examples
    --------
    >>> other = cs.Model.from_counts(model.counts, prior=cs.IGEH(w=0.01))
    """

    name = "igeh"
    defaults: ClassVar = {
        "gamma": FLAT_SPREAD,
        "w": Hyperprior("Beta", 1, 19),
    }
    probabilities = ("w",)

    def components(self, p: Params, xp: Ops = NUMPY) -> list[Component]:
        return [
            Component(xp.log1p(-p["w"]), lambda t: log_inverse_gamma(t, p["gamma"], xp)),
            Component(xp.log(p["w"]), lambda t: log_eh(t, 1.0, xp)),
        ]

    def log_density(self, t: Any, p: Params, xp: Ops = NUMPY) -> Any:
        # A subclass with a density of its own has that as its one component, and may call this.
        owner = IGEH if type(self).components is Prior.components else type(self)
        return reduce(xp.logaddexp, (w + f(t) for w, f in owner.components(self, p, xp) if f))

    def forms(self, p: Params, xp: Ops = NUMPY) -> list[Form]:
        return [inverse_gamma_form(p["gamma"], xp), eh_form(1.0, xp)]

    def draw(self, rng: np.random.Generator, p: Params, size: tuple[int, ...]) -> Any:
        bulk = IG().draw(rng, p, size)
        tail = EH().draw(rng, {"gamma": 1.0}, size)
        return np.where(rng.random(size) < p["w"], tail, bulk)

    def bulk_variance(self, p: Params, xp: Ops = NUMPY) -> Any:
        return trigamma(p["gamma"])

    def tail_index(self, p: Params) -> Any:
        return -1.0


def pymc_model(y: Array, exposure: Array, X: Array, reference_rate: float) -> pm.Model:
    """The default model, written out. ``Model.pymc()`` builds the same density.

    It takes the counts' pooled rate for ``reference_rate``, and adds labels and guards on overflow.
    """
    import pymc as pm

    with pm.Model() as model:
        exposure = pm.Data("exposure", exposure)
        X = pm.Data("X", X)
        alpha = pm.InverseGamma("alpha", 0.5, 2)
        gamma = pm.InverseGamma("gamma", 0.5, 2)
        w = pm.Beta("w", 1, 19)
        coef = pm.Normal("coef", 0, 2.5 / X.std(0))
        # The typical rate, alpha / beta at the covariates' means, is LogNormal(reference_rate, 3).
        beta = pm.LogNormal("beta", pm.math.log(alpha / reference_rate) + X.mean(0) @ coef, 3)
        log_u = pm.Mixture("log_u", [1 - w, w], [log_ig_dist(gamma), LogEH.dist(1)], shape=len(y))
        lam = pm.Gamma("lam", alpha, beta / pm.math.exp(log_u))
        rate = pm.Deterministic("rate", lam * pm.math.exp(X @ coef))
        pm.Poisson("y", rate * exposure, observed=y)
    return model
