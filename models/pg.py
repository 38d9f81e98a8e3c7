"""PG: the Poisson-gamma model, with no local scale."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from countshrink.common.arrays import Array
from countshrink.models.ops import NUMPY, Ops
from countshrink.models.prior import Component, Params, Prior

if TYPE_CHECKING:
    import pymc as pm


class PG(Prior):
    """``u = 1``: every unit is shrunk alike, real outliers too.

    The rates are ``lam ~ Gamma(alpha, rate=beta)``, so the counts are negative binomial.

    Examples
    --------
    >>> other = cs.Model.from_counts(model.counts, prior=cs.PG(alpha=2))
    """

    name = "pg"
    local = False

    def components(self, p: Params, xp: Ops = NUMPY) -> list[Component]:
        return [Component(0.0, None)]

    def tail_index(self, p: Params) -> Any:
        return -np.inf


def pymc_model(y: Array, exposure: Array, X: Array) -> pm.Model:
    """The paper's PG model, written out. ``Model.pymc()`` builds the same density.

    That is under ``hyperpriors="paper"``. It adds labels, scales for NUTS and guards on overflow.
    """
    import pymc as pm

    with pm.Model() as model:
        exposure = pm.Data("exposure", exposure)
        X = pm.Data("X", X)
        alpha = pm.Gamma("alpha", 1, 1)
        beta = pm.Gamma("beta", 1, 1)
        coef = pm.Normal("coef", 0, 10, shape=X.shape[1])
        lam = pm.Gamma("lam", alpha, beta, shape=len(y))
        rate = pm.Deterministic("rate", lam * pm.math.exp(X @ coef))
        pm.Poisson("y", rate * exposure, observed=y)
    return model
