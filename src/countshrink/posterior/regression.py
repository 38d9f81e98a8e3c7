"""Plain regression, for the methods that plug their coefficients in."""

from __future__ import annotations

from countshrink.common.arrays import Array
from countshrink.errors import InputError
from countshrink.models.likelihoods.poisson import POISSON
from countshrink.models.observations import Observations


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
        eta = data.eta(POISSON.regression(counts, data.exposure, data.X))
        return eta * counts.sum() / eta.sum()

    return data.likelihood.filled(data.lower, data.upper, means_given)


def plain_coefficients(data: Observations) -> Array:
    """The maximum-likelihood coefficients, beside an intercept."""
    return POISSON.regression(filled_counts(data), data.exposure, data.X)
