"""Plain Poisson regression, for the methods that plug their coefficients in."""

from __future__ import annotations

import numpy as np

from countshrink.errors import InputError
from countshrink.models.observations import Array, Observations


def require_plain_counts(name: str, data: Observations) -> None:
    """Refuse censored or truncated counts, which these recipes do not define."""
    if data.censored.any() or data.truncated:
        raise InputError(
            f"{name} takes neither censored nor truncated counts. Use a fully Bayesian prior, "
            "such as igeh, the default."
        )


def poisson_coefficients(data: Observations) -> Array:
    """The maximum-likelihood coefficients, beside an intercept."""
    if not data.X.shape[1]:
        return np.zeros(0)
    from scipy.optimize import minimize
    from scipy.special import logsumexp, softmax

    scale = data.X.std(0)
    X, y, offset = (data.X - data.X.mean(0)) / scale, data.lower, np.log(data.exposure)
    share = y / max(y.sum(), 1e-300)

    def loss(coef: Array) -> tuple[float, Array]:
        # A faint ridge keeps a category with no events finite.
        linear, ridge = offset + X @ coef, 1e-8 * coef
        value = share.sum() * logsumexp(linear) - share @ linear + ridge @ coef / 2
        return value, (share.sum() * softmax(linear) - share) @ X + ridge

    return minimize(loss, np.zeros(len(scale)), jac=True, options={"gtol": 1e-9}).x / scale
