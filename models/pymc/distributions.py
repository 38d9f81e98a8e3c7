"""The model's layers as PyMC distributions. All work on the log scale, where EH cannot overflow."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions import transforms
from pymc.distributions.dist_math import check_parameters
from scipy import special

from countshrink.models.eh import EH
from countshrink.models.observations import LARGEST_COUNT, Observations
from countshrink.models.ops import pytensor_ops
from countshrink.models.prior import Params, Prior

#: Drawn rates stop at the exponential of this, which leaves room to multiply by an exposure.
LARGEST_LOG_RATE = 600.0

# PyMC 6 would warn at each predictive sample that these draws come from NumPy, as is intended.
warnings.filterwarnings(
    "ignore",
    r"Numba will use object mode to run (Log\w+|ShrinkageCounts|(Censored|Truncated)Poisson)_rv",
)


def as_double(value: Any) -> Any:
    """A PyTensor variable in double precision, which a plain number would not get."""
    return pt.as_tensor_variable(value).astype("float64")


def draw_shape(size: Any, *params: Any) -> tuple[int, ...]:
    """The shape of a draw, from what PyMC passes to a ``random`` function."""
    return np.broadcast_shapes(*map(np.shape, params)) if size is None else tuple(size)


def log_scale(make: Callable[..., Any], prior: Prior, params: Params, **kwargs: Any) -> Any:
    """``log u`` under any prior. ``make`` is ``pm.CustomDist`` with its name, or its ``.dist``."""
    xp = pytensor_ops()

    def named(values: Any) -> dict[str, Any]:
        return dict(zip(names, values, strict=False))

    def checked(result: Any, values: Any) -> Any:
        return check_parameters(result, *(v > 0 for v in values), msg="hyperparameters > 0")

    def random(*values: Any, rng: Any = None, size: Any = None) -> Any:
        return prior.draw(rng, named(values), draw_shape(size, *values))

    def support_point(rv: Any, size: Any, *values: Any) -> Any:
        return pt.zeros_like(rv) + prior.center(named(values), xp)

    names = list(params)
    return make(
        # CustomDist needs at least one parameter.
        *([as_double(v) for v in params.values()] or [1.0]),
        logp=lambda t, *values: checked(prior.log_density(t, named(values), xp), values),
        logcdf=lambda t, *values, **_: checked(prior.log_cdf(t, named(values), xp), values),
        random=random,
        support_point=support_point,
        class_name=f"Log{type(prior).__name__}",
        **kwargs,
    )


def named_as(name: str) -> Callable[..., Any]:
    """``pm.CustomDist`` with its first argument filled in."""
    return lambda *params, **kwargs: pm.CustomDist(name, *params, **kwargs)


class LogEH:
    """The distribution of ``log u`` for ``u ~ EH(gamma)``, as a ``pm.CustomDist``.

    ``P(u > x) = (1 + log(1 + x))^-gamma``, so ``u`` itself often exceeds double precision.
    Use ``cs.LogEH("log_u", gamma, dims="unit")`` in a model, or ``cs.LogEH.dist(gamma)``.
    """

    def __new__(cls, name: str, gamma: Any, **kwargs: Any) -> Any:
        return log_scale(named_as(name), EH(), {"gamma": gamma}, **kwargs)

    @classmethod
    def dist(cls, gamma: Any, **kwargs: Any) -> Any:
        """The same distribution, outside any model."""
        return log_scale(pm.CustomDist.dist, EH(), {"gamma": gamma}, **kwargs)


def _rate_dist(alpha: Any, scale: Any, size: Any) -> Any:
    alpha, scale = pt.broadcast_arrays(alpha, scale)
    log_rate = pt.log(pm.Gamma.dist(alpha, 1.0, size=size)) + scale
    return pt.exp(pt.minimum(log_rate, LARGEST_LOG_RATE))


def _rate_logp(value: Any, alpha: Any, scale: Any) -> Any:
    ratio = pt.log(value) - scale
    return alpha * ratio - pt.exp(ratio) - pt.log(value) - pt.gammaln(alpha)


def gamma_rate(name: str, alpha: Any, scale: Any, **kwargs: Any) -> Any:
    """Add ``Gamma(alpha, rate=exp(-scale))`` to the current model."""
    return pm.CustomDist(
        name,
        alpha,
        scale,
        dist=_rate_dist,
        logp=_rate_logp,
        support_point=lambda rv, size, alpha, scale: pt.zeros_like(rv) + alpha * pt.exp(scale),
        default_transform=transforms.log,
        class_name="Gamma",
        **kwargs,
    )


def _poisson_logp(value: Any, mu: Any) -> Any:
    value = as_double(value)
    result = value * pt.log(pt.where(pt.eq(value, 0), 1.0, mu)) - mu - pt.gammaln(value + 1)
    return check_parameters(pt.where(value < 0, -np.inf, result), mu >= 0, msg="mu >= 0")


def _poisson(dtype: str) -> dict[str, Any]:
    def dist(mu: Any, size: Any) -> Any:
        return pm.Poisson.dist(pt.minimum(mu, LARGEST_COUNT), size=size).astype(dtype)

    return {
        "dist": dist,
        "logp": _poisson_logp,
        "support_point": lambda rv, size, mu: pt.zeros_like(rv) + pt.floor(mu).astype(dtype),
        "class_name": "SaturatingPoisson",
    }


class SaturatingPoisson:
    """``pm.Poisson``, except that its draws stop at about 1e18 rather than fail.

    Heavy-tailed priors give such means in most prior predictive samples.
    """

    def __new__(cls, name: str, mu: Any, **kwargs: Any) -> Any:
        return pm.CustomDist(name, mu, **_poisson("int64"), **kwargs)

    @classmethod
    def dist(cls, mu: Any, **kwargs: Any) -> Any:
        """The same distribution, outside any model."""
        return pm.CustomDist.dist(mu, **_poisson("int64"), **kwargs)


def draw_counts(rng: np.random.Generator, mu: Any, least: int = 0) -> Any:
    """Poisson draws that are at least ``least``, for any mean."""
    shape, mu = np.shape(mu), np.clip(np.ravel(mu), 1e-300, LARGEST_COUNT)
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
    below, above = np.maximum(lower, 1), np.where(np.isinf(upper), 1, upper + 1)
    at_least = pt.where(lower > 0, pt.gammainc(below, mu), 1.0)
    beyond = pt.where(np.isinf(upper), 0.0, pt.gammainc(above, mu))
    at_most = pt.where(np.isinf(upper), 1.0, pt.gammaincc(above, mu))
    under = pt.where(lower > 0, pt.gammaincc(below, mu), 0.0)
    mass = pt.where(mu < lower, at_least - beyond, at_most - under)
    # Where that underflows, the nearest end of the range is all of it.
    nearest = pt.where((mu < lower) | np.isinf(upper), lower, above - 1)
    return pt.where(mass > 1e-280, pt.log(pt.maximum(mass, 1e-280)), _poisson_logp(nearest, mu))


def with_ranges(log_exact: Any, value: Any, log_ranges: Any, data: Observations) -> Any:
    """A censored unit's value stands for its whole range, unless it lies outside that range."""
    at = np.flatnonzero(data.censored)
    inside = (value[at] >= data.lower[at]) & (value[at] <= data.upper[at])
    return pt.set_subtensor(log_exact[at], pt.where(inside, log_ranges, log_exact[at]))


def poisson_counts(name: str, mu: Any, data: Observations, log_listed: Any, **kwargs: Any) -> Any:
    """Add the observed counts, exact, censored or truncated, to the current model.

    ``log_listed`` is each unit's log probability of passing the truncation, with its rate unknown.
    """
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
