"""Plain Poisson regression, for the methods that plug their coefficients in."""

from __future__ import annotations

import numpy as np

from countshrink.errors import InputError
from countshrink.models.observations import Array, Observations
from countshrink.models.ranges import filled


def require_every_row(name: str, data: Observations) -> None:
    """Refuse truncated counts, which these recipes do not define."""
    if data.truncated:
        raise InputError(
            f"{name} takes no truncated counts. Use a fully Bayesian prior, such as igeh, the "
            "default."
        )


def filled_counts(data: Observations) -> Array:
    """The counts, with each range at its expectation under the regression."""

    def means_given(counts: Array) -> Array:
        eta = data.eta(_coefficients(data, counts))
        return eta * counts.sum() / eta.sum()

    return filled(data.lower, data.upper, means_given)


def poisson_coefficients(data: Observations) -> Array:
    """The maximum-likelihood coefficients, beside an intercept."""
    return _coefficients(data, filled_counts(data))


def _coefficients(data: Observations, y: Array) -> Array:
    if not data.X.shape[1]:
        return np.zeros(0)
    from scipy.optimize import minimize
    from scipy.special import logsumexp, softmax

    scale = data.X.std(0)
    X, offset = (data.X - data.X.mean(0)) / scale, np.log(data.exposure)
    share = y / max(y.sum(), 1e-300)

    def loss(coef: Array) -> tuple[float, Array]:
        # A faint ridge keeps a category with no events finite.
        linear, ridge = offset + X @ coef, 1e-8 * coef
        value = share.sum() * logsumexp(linear) - share @ linear + ridge @ coef / 2
        return value, (share.sum() * softmax(linear) - share) @ X + ridge

    return minimize(loss, np.zeros(len(scale)), jac=True, options={"gtol": 1e-9}).x / scale
