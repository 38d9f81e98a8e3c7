"""Exact one-sided Poisson tests, and Benjamini and Hochberg's rule for a list of them."""

from __future__ import annotations

import numpy as np
from scipy import special

from countshrink.models.observations import Array


def at_least(count: Array, mean: Array, truncated: int) -> Array:
    """The chance of this count or more, given that it is listed, from ``truncated`` up."""
    with np.errstate(all="ignore"):
        chance = special.gammainc(count, mean)
        if truncated:
            listed = special.gammainc(truncated, mean)
            # Where both underflow, each is nearly its first term.
            terms = special.xlogy(count - truncated, mean) - special.gammaln(count + 1)
            first = np.exp(terms + special.gammaln(truncated + 1))
            chance = np.where(listed > 1e-280, chance / listed, first)
    return np.where(count <= truncated, 1.0, np.where(count == np.inf, 0.0, chance))


def p_values(lower: Array, upper: Array, mean: Array, truncated: int, direction: str) -> Array:
    """For counts from ``lower`` to ``upper``, each taken at its end that is nearer to chance."""
    if direction == "high":
        p = at_least(lower, mean, truncated)
    elif truncated:
        p = 1 - at_least(upper + 1, mean, truncated)
    else:
        p = np.where(upper == np.inf, 1.0, special.gammaincc(upper + 1, mean))
    return np.where(np.isnan(mean), np.nan, p)


def adjusted(p: Array) -> Array:
    """The least false-discovery rate that lists each test. NaN counts as a test that failed."""
    known = np.nan_to_num(p, nan=1.0)
    order, q = np.argsort(-known), np.empty(len(p))
    q[order] = np.minimum.accumulate(known[order] * len(p) / np.arange(len(p), 0, -1))
    return np.where(np.isnan(p), np.nan, q)
