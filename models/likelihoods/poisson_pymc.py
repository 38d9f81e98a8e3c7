"""Poisson counts as PyMC distributions: exact, censored or truncated."""

from __future__ import annotations

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.dist_math import check_parameters
from scipy import special

from countshrink.models.likelihoods.base import LARGEST_COUNT, Observed
from countshrink.models.pymc.tensors import as_double, draw_shape


def _poisson_logp(value: Any, mu: Any) -> Any:
    value = as_double(value)
    result = value * pt.log(pt.where(pt.eq(value, 0), 1.0, mu)) - mu - pt.gammaln(value + 1)
    return check_parameters(pt.where(value < 0, -np.inf, result), mu >= 0, msg="mu >= 0")


def _poisson_logcdf(value: Any, mu: Any, **_: Any) -> Any:
    return pm.logcdf(pm.Poisson.dist(as_double(mu)), pt.floor(as_double(value)))


def _poisson(dtype: str) -> dict[str, Any]:
    def dist(mu: Any, size: Any) -> Any:
        return pm.Poisson.dist(pt.minimum(mu, LARGEST_COUNT), size=size).astype(dtype)

    return {
        "dist": dist,
        "logp": _poisson_logp,
        "logcdf": _poisson_logcdf,
        "support_point": lambda rv, size, mu: pt.zeros_like(rv) + pt.floor(mu).astype(dtype),
        "class_name": "SaturatingPoisson",
    }


class SaturatingPoisson:
    """``pm.Poisson``, except that its draws stop at about 1e18 rather than fail.

    Heavy-tailed priors give such means in most prior predictive samples. ``logp`` and ``logcdf``
    are the Poisson's own.

    Parameters
    ----------
    name
        The variable's name.
    mu
        The mean.
    **kwargs
        As for any PyMC distribution.

    Examples
    --------
    >>> with pm.Model():
    ...     y = cs.SaturatingPoisson("y", [4.0, 1e30])
    """

    def __new__(cls, name: str, mu: Any, **kwargs: Any) -> Any:
        return pm.CustomDist(name, mu, **_poisson("int64"), **kwargs)

    @classmethod
    def dist(cls, mu: Any, **kwargs: Any) -> Any:
        """The same distribution, outside any model."""
        return pm.CustomDist.dist(mu, **_poisson("int64"), **kwargs)


def draw_counts(rng: np.random.Generator, mu: Any, least: int = 0) -> Any:
    """Poisson draws that are at least ``least``, for any mean."""
    shape = np.shape(mu)
    mu = np.clip(np.ravel(mu), 1e-300, LARGEST_COUNT)
    counts = rng.poisson(mu)
    short = np.flatnonzero(counts < least)
    while len(short):
        # From ``least`` upward the probabilities fall at least geometrically when the mean is
        # below it, which gives an envelope. A larger mean passes by itself half of the time.
        ratio = np.minimum(mu[short] / (least + 1), 1.0)
        low = mu[short] < least
        extra = rng.geometric(np.where(low, 1 - ratio, 1.0)) - 1
        log_accept = (
            extra * np.log(least + 1)
            + special.gammaln(least + 1)
            - special.gammaln(least + extra + 1)
        )
        accepted = np.where(-rng.exponential(size=len(short)) < log_accept, least + extra, 0)
        counts[short] = np.where(low, accepted, rng.poisson(mu[short]))
        short = short[counts[short] < least]
    return counts.reshape(shape)


def _log_poisson_range(mu: Any, lower: Any, upper: Any) -> Any:
    """``log P(lower <= Y <= upper)``, from the tail in which the difference keeps its digits."""
    below = np.maximum(lower, 1)
    above = np.where(np.isinf(upper), 1, upper + 1)
    at_least = pt.where(lower > 0, pt.gammainc(below, mu), 1.0)
    beyond = pt.where(np.isinf(upper), 0.0, pt.gammainc(above, mu))
    at_most = pt.where(np.isinf(upper), 1.0, pt.gammaincc(above, mu))
    under = pt.where(lower > 0, pt.gammaincc(below, mu), 0.0)
    mass = pt.where(mu < lower, at_least - beyond, at_most - under)
    # Where that underflows, the nearest end of the range is all of it.
    nearest = pt.where((mu < lower) | np.isinf(upper), lower, above - 1)
    return pt.where(mass > 1e-280, pt.log(pt.maximum(mass, 1e-280)), _poisson_logp(nearest, mu))


def with_ranges(log_exact: Any, value: Any, log_ranges: Any, data: Observed) -> Any:
    """A censored unit's value stands for its whole range, unless it lies outside that range."""
    at = np.flatnonzero(data.censored)
    inside = (value[at] >= data.lower[at]) & (value[at] <= data.upper[at])
    return pt.set_subtensor(log_exact[at], pt.where(inside, log_ranges, log_exact[at]))


def poisson_counts(name: str, mu: Any, data: Observed, log_listed: Any, **kwargs: Any) -> Any:
    """See ``Likelihood.add_to_pymc``."""
    # PyMC would wrap integers past 2**31 on their way in, so it gets floats to convert.
    observed, dtype = data.lower, data.recorded.dtype.name
    censored = np.flatnonzero(data.censored)
    if not len(censored) and not data.truncated:
        return pm.CustomDist(name, mu, **_poisson(dtype), observed=observed, **kwargs)

    def logp(value: Any, mu: Any, log_listed: Any) -> Any:
        result = _poisson_logp(value, mu)
        if len(censored):
            ranges = _log_poisson_range(mu[censored], data.lower[censored], data.upper[censored])
            result = with_ranges(result, value, ranges, data)
        return result - log_listed

    def random(mu: Any, log_listed: Any, rng: Any = None, size: Any = None) -> Any:
        return draw_counts(rng, np.broadcast_to(mu, draw_shape(size, mu)), data.truncated)

    return pm.CustomDist(
        name,
        mu,
        log_listed,
        logp=logp,
        random=random,
        dtype=dtype,
        observed=observed,
        class_name="TruncatedPoisson" if data.truncated else "CensoredPoisson",
        **kwargs,
    )
