"""The marginal densities of a rate, with ``u`` integrated out."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import special

from countshrink.common.arrays import Array
from countshrink.errors import InputError
from countshrink.models.prior import Prior
from countshrink.theory.quadrature import FixedPrior, checked, for_each, log_total


def _log_prior(fixed: FixedPrior, lam: float) -> float:
    def log_gamma(t: Array) -> Array:
        ratio = np.log(fixed.beta) + np.log(lam) - t
        return fixed.alpha * ratio - np.exp(ratio)

    return log_total(fixed.parts(log_gamma)) - special.gammaln(fixed.alpha) - np.log(lam)


def prior_density(prior: Prior | str, lam: Any) -> Any:
    """The marginal prior density at the positive rates ``lam``.

    Parameters
    ----------
    prior
        A prior with its values, such as ``cs.EH(gamma=1)``.
    lam
        The rates.

    Examples
    --------
    >>> density = cs.theory.prior_density(cs.EH(gamma=1), [0.5, 1, 2])
    """
    fixed = FixedPrior(prior)
    return np.exp(for_each(lambda v: _log_prior(fixed, v), checked("lam", lam, zero=False)))


def posterior_density(prior: Prior | str, lam: Any, y: float) -> Any:
    """The marginal posterior density at the positive rates ``lam``, given one count ``y``.

    Parameters
    ----------
    prior
        A prior with its values, such as ``cs.EH(gamma=1)``.
    lam
        The rates.
    y
        The count.

    Examples
    --------
    >>> density = cs.theory.posterior_density(cs.EH(gamma=1), [5, 10], y=10)
    """
    fixed = FixedPrior(prior)
    lam = checked("lam", lam, zero=False)
    if checked("y", y, zero=True).ndim:
        raise InputError("y must be a single count.")
    log_evidence = log_total(fixed.given_count(y))
    log_evidence += special.gammaln(y + fixed.alpha) - special.gammaln(fixed.alpha)
    log_prior = for_each(lambda v: _log_prior(fixed, v), lam)
    return np.exp(log_prior + y * np.log(lam) - lam - log_evidence)
